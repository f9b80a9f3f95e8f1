"""Keeping what a user's ``__init__`` derives from its parameters in step with them.

``set_params`` changes ``beta``, but not an ``ab = 0.3 * beta`` that ``__init__`` has stored. So
each object records what its ``__init__`` stored, and every assignment after that. If a parameter
is among those, a solve uses a new object, which is given the other assigned attributes.
"""

import copy
import inspect
from collections.abc import Callable
from dataclasses import FrozenInstanceError, dataclass, field, replace
from functools import lru_cache, wraps
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from ._edits import Watch, is_cached, is_same
from ._warnings import warn

Part = TypeVar("Part")

#: The attribute that holds an object's history, under a name that no user's class has.
_KEY = "_fpestim_history"


@dataclass(frozen=True, eq=False)
class _History:
    """An object's history. It is replaced and never changed, since shallow copies share it."""

    #: The names of the arguments of ``__init__``, and of the attributes that it stored.
    arguments: tuple[str, ...]
    stored: tuple[str, ...]
    #: The arguments that it did not store as they were, such as a ``None`` that it filled in.
    unstored: dict[str, Any]
    #: What it took as ``*args``.
    extra: tuple[Any, ...] = ()
    assigned: tuple[str, ...] = ()
    watches: dict[str, Watch] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the watches behind. They know objects by identity, which a copy does not keep."""
        return vars(self) | {"watches": {}}

    @property
    def derived(self) -> set[str]:
        """The attributes whose values ``__init__`` worked out."""
        filled_in = {name for name, value in self.unstored.items() if value is None}
        return set(self.stored) - (set(self.arguments) - filled_in)

    def with_assigned(self, *names: str) -> Self:
        return replace(self, assigned=tuple(sorted({*self.assigned, *names})))

    def with_edits(self, part: Any) -> Self:
        """Count as assigned what was changed in place, or through ``__dict__``."""
        own = vars(part)
        return self.with_assigned(
            *(
                name
                for name, watch in self.watches.items()
                if not is_same(own.get(name, self), watch.value) or watch.sees_an_edit()
            )
        )

    def watching(self, part: Any) -> Self:
        """Watch the parameters first, so that an edit to what others share with them is theirs."""
        own, seen = vars(part), {id(part)}
        names = sorted(own.keys() & self.stored, key=lambda name: name not in self.arguments)
        return replace(self, watches={name: Watch(own[name], seen) for name in names})


class Rebuildable(BaseEstimator):
    """Records what its ``__init__`` stores, and what is assigned to it afterwards."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Not in __init_subclass__, which runs before @dataclass has written an __init__.
        init: Any = cls.__init__
        if init is object.__init__:
            if args or kwargs:
                raise TypeError(f"{cls.__name__}() takes no arguments, since it has no __init__.")
        elif getattr(init, "records_history", None) is not init:
            owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
            target: Any = owner if issubclass(owner, Rebuildable) else cls
            target.__init__ = _recording(init)
        return super().__new__(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        own = vars(self)
        changes = name not in own or not is_same(own[name], value)
        super().__setattr__(name, value)
        if (history := own.get(_KEY)) and (changes or name in history.derived):
            self.__dict__[_KEY] = history.with_assigned(name)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also nested ones, as in scikit-learn."""
        try:
            return super().set_params(**params)
        except FrozenInstanceError as error:
            if error.__cause__ is not None:  # A nested part has named itself.
                raise
            raise FrozenInstanceError(
                f"{type(self).__name__} is a frozen dataclass, so set_params {error}. Remove "
                "frozen=True, or give the solver a whole new one from dataclasses.replace."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if history := state.get(_KEY):
            if not _is_needed(history):  # Then the arguments need not be picklable.
                history = replace(history, unstored=dict.fromkeys(history.unstored, ...))
            state[_KEY] = history.with_edits(self)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if history := vars(self).get(_KEY):
            self.__dict__[_KEY] = history.watching(self)

    def __sklearn_clone__(self) -> Self:
        """The clone is given all parameters, and must know which ``__init__`` had filled in."""
        current = up_to_date(self)
        twin = super(Rebuildable, current).__sklearn_clone__()
        old, new = vars(current).get(_KEY), vars(twin).get(_KEY)
        if old and new:
            filled_in = old.derived & set(old.arguments) - set(old.with_edits(current).assigned)
            vars(twin)[_KEY] = replace(new, unstored=new.unstored | dict.fromkeys(filled_in))
        return twin


def _recording(init: Callable[..., None]) -> Any:
    """Wrap an ``__init__`` so that the object's history begins when it returns."""

    @wraps(init)
    def recorder(self: Any, /, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        if type(self).__init__ is recorder:  # Otherwise a subclass's __init__ is still under way.
            self.__dict__[_KEY] = _first_history(self, args, kwargs)

    # It names itself, since functools.wraps would hand a mere flag on to a further wrapper.
    recorder.records_history = recorder  # type: ignore[attr-defined]
    return recorder


@lru_cache(maxsize=256)
def _signatures(kind: Any) -> list[inspect.Signature]:
    """Return that of ``__init__``, and of each one to which it may pass its ``**kwargs``."""
    found = []
    for base in kind.__mro__[:-1]:
        if "__init__" in vars(base):
            found.append(inspect.signature(vars(base)["__init__"]))
            if all(p.kind is not p.VAR_KEYWORD for p in found[-1].parameters.values()):
                break
    return found


def _named(signature: inspect.Signature) -> list[inspect.Parameter]:
    """List the parameters but for ``self``, ``*args`` and ``**kwargs``."""
    after_self = list(signature.parameters.values())[1:]
    return [p for p in after_self if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _positional(kind: type) -> list[str]:
    return [p.name for p in _named(_signatures(kind)[0]) if p.kind is not p.KEYWORD_ONLY]


def _first_history(part: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> _History:
    own, kind = vars(part), part.__class__
    positional = _positional(kind)
    defaults = {p.name: p.default for p in _named(_signatures(kind)[0]) if p.default is not p.empty}
    given = defaults | dict(zip(positional, args)) | kwargs
    unstored = {
        name: copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        for name, value in given.items()
        if name not in own or own[name] is not value
    }
    stored = tuple(name for name in own if name != _KEY)
    return _History(tuple(given), stored, unstored, args[len(positional) :]).watching(part)


def _is_needed(history: _History) -> bool:
    """Tell whether ``__init__`` is to be called again when a parameter changes.

    One that has derived nothing may do so at other values. But one that only converts its
    arguments need not accept what it has made of them.
    """
    return bool(history.derived) or not history.unstored


def up_to_date(part: Part) -> Part:
    """Return the part; or, if its parameters have changed, a new one that is built from them.

    Any other attribute that was assigned after ``__init__`` is kept.
    """
    if not isinstance(part, Rebuildable) or _KEY not in vars(part):
        return part
    own, history = vars(part), vars(part)[_KEY].with_edits(part)
    kind: Any = type(part)
    inherited = {p.name for signature in _signatures(kind) for p in _named(signature)}
    changed = {
        name: getattr(part, name)
        for name in history.assigned
        if (name in history.arguments or name in inherited) and hasattr(part, name)
    }
    if not changed:
        return part
    new = _rebuilt(part, history, changed) if _is_needed(history) else None
    if new is None:
        return _without_cache(part, history)
    # Whatever is neither stored by __init__ nor cached has been assigned in some way.
    added = {name for name in own if name not in history.stored and not is_cached(part, name)}
    kept = {*history.assigned, *added} - (changed.keys() & vars(new).keys()) - {_KEY}
    for name in kept:
        vars(new).pop(name, None)
    vars(new).update({name: own[name] for name in kept & own.keys()})
    vars(new)[_KEY] = vars(new)[_KEY].with_assigned(*kept - changed.keys())
    return new


def _rebuilt(part: Any, history: _History, changed: dict[str, Any]) -> Any:
    """Call the class with today's parameters. Return ``None`` if it cannot be given them."""
    kind, own = part.__class__, vars(part)
    given = {name: own.get(name) for name in history.arguments} | history.unstored | changed
    # Arguments go by position only if they must, since a decorator may insist on names.
    only = any(p.kind is p.POSITIONAL_ONLY for p in _named(_signatures(kind)[0]))
    first = [given.pop(name) for name in _positional(kind)] if only or history.extra else []
    try:
        new = kind(*first, *history.extra, **given)
    except TypeError:
        if changed.keys() <= set(history.arguments):
            raise
        return None  # This __init__ gives its parent that argument itself.
    altered = [name for name, value in changed.items() if _differ(value, vars(new).get(name))]
    if altered and history.derived:
        warn(
            f"{kind.__name__}.__init__ does not store {altered[0]} as it is given, so what it "
            f"derives ({', '.join(sorted(history.derived))}) is not computed again for the new "
            f"value. Store it unchanged, or make a new {kind.__name__}."
        )
    return None if altered else new


def _differ(given: Any, stored: Any) -> bool:
    """Tell whether these are different numbers. A list that was made an array is no different."""
    if stored is given or stored is None or given is None:
        return False
    try:
        a, b = np.broadcast_arrays(np.asarray(given, float), np.asarray(stored, float))
    except (TypeError, ValueError):
        return False
    return not np.array_equal(a, b, equal_nan=True)


def _without_cache(part: Any, history: _History) -> Any:
    """Return a copy that computes each ``cached_property`` again."""
    twin = copy.copy(part)
    for name in vars(part).keys() - set(history.assigned):
        if is_cached(part, name):
            del vars(twin)[name]
    return twin
