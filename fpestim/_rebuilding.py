"""Keeping what a user's ``__init__`` derives from its parameters in step with them.

``set_params`` changes ``beta``, but not an ``ab = 0.3 * beta`` that ``__init__`` has stored.
"""

import copy
import inspect
import pickle
from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self, TypeVar

import joblib
import numpy as np
from sklearn.base import BaseEstimator

Part = TypeVar("Part")

#: Edits in place are noticed in arrays up to this size, and in containers nested this deep.
_MAX_SIZE, _MAX_DEPTH = 10_000, 3


class Rebuildable(BaseEstimator):
    """Remembers the arguments that it was made with."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if cls.__init__ is object.__init__ and (args or kwargs):
            raise TypeError(f"{cls.__name__}() takes no arguments, since it has no __init__.")
        self = super().__new__(cls)
        named = {name: _snapshot(value) for name, value in kwargs.items()}
        vars(self)["_made_with"] = tuple(map(_snapshot, args)), named
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Arguments that have been replaced are carried along only if they may be needed."""
        state = dict(super().__getstate__())
        if not _maybe_derived(self):
            state.pop("_made_with", None)
        return state

    def __sklearn_clone__(self) -> Self:
        """The clone is given all parameters, and must know which ``__init__`` had filled in."""
        current = up_to_date(self)
        twin = super(Rebuildable, current).__sklearn_clone__()
        vars(twin)["_made_with"][1].update(dict.fromkeys(_filled_in(current)))
        return twin


def _snapshot(value: Any, depth: int = _MAX_DEPTH) -> Any:
    """A copy of plain data, which the user may go on to edit in place. Anything else as it is."""
    if isinstance(value, np.ndarray) and value.size <= _MAX_SIZE:
        return value.copy()
    if depth and type(value) is list and len(value) <= _MAX_SIZE:
        return [_snapshot(item, depth - 1) for item in value]
    if depth and type(value) is dict and len(value) <= _MAX_SIZE:
        return {key: _snapshot(item, depth - 1) for key, item in value.items()}
    if depth and _is_record(value):
        twin = copy.copy(value)
        vars(twin).update(_snapshot(vars(value), depth))
        return twin
    return value


def _is_record(value: Any) -> bool:
    if isinstance(value, type | BaseEstimator) or not hasattr(value, "__dict__"):
        return False
    return isinstance(value, SimpleNamespace) or is_dataclass(value)


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if inspect.ismethod(a) and inspect.ismethod(b):  # Each is bound to its own object.
        return a.__func__ is b.__func__
    if type(a) is type(b) is dict:
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if type(a) is type(b) and _is_record(a):
        return _same(vars(a), vars(b))
    try:
        return joblib.hash(a) == joblib.hash(b)
    except (pickle.PicklingError, AttributeError, TypeError):  # Such as two lambdas.
        return type(a) is type(b) and getattr(a, "__code__", 0) == getattr(b, "__code__", 0)


def _parameter_names(kind: type) -> list[str]:
    """Those of ``__init__``, and of the ones to which it may pass its ``**kwargs``."""
    names: list[str] = []
    for base in kind.__mro__:
        if code := getattr(vars(base).get("__init__"), "__code__", None):
            names += code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount]
            if not code.co_flags & inspect.CO_VARKEYWORDS:
                break
    return names


def _first_call(part: Rebuildable) -> inspect.BoundArguments | None:
    args, kwargs = vars(part).get("_made_with", ((), {}))
    try:
        call = inspect.signature(type(part).__init__).bind(part, *args, **kwargs)
    except TypeError:  # It was not made by a call of its class.
        return None
    call.apply_defaults()
    return call


def _filled_in(part: Rebuildable) -> list[str]:
    """The parameters that were given as ``None``, for ``__init__`` to choose."""
    own = vars(part)
    call = _first_call(part) if "_made_with" in own else None
    given = {} if call is None else call.arguments
    return [name for name, value in given.items() if value is None and own.get(name) is not None]


def _maybe_derived(part: Rebuildable) -> set[str]:
    return vars(part).keys() - {*_parameter_names(type(part)), "_made_with"} | {*_filled_in(part)}


def up_to_date(part: Part) -> Part:
    """The part; or a copy with its derived attributes renewed, if its parameters have changed.

    An attribute that was assigned after ``__init__`` is kept.
    """
    if not isinstance(part, Rebuildable):
        return part
    own, kind, derived = vars(part), type(part), _maybe_derived(part)
    rebuilt = _rebuilt(part) if derived else None
    if rebuilt is None:
        return part
    old, new = rebuilt
    renewed: Any = copy.copy(part)
    for name in derived:
        cached = isinstance(getattr(kind, name, None), cached_property)
        if cached or (name in old and _same(own[name], old[name])):
            del vars(renewed)[name]
    vars(renewed).update({**new, **vars(renewed), "_made_with": new["_made_with"]})
    return renewed


def _rebuilt(part: Rebuildable) -> tuple[Mapping[str, Any], Mapping[str, Any]] | None:
    """What ``__init__`` stores for the first arguments and for today's, if those differ."""
    own, kind, call = vars(part), type(part), _first_call(part)
    if call is None:
        return None
    given = call.kwargs | call.arguments
    stored = [name for name in _parameter_names(kind) if name in own]
    changed = [name for name in stored if name not in given or not _same(own[name], given[name])]
    if not changed:
        return None
    old = vars(kind(*call.args[1:], **call.kwargs))
    now = {name: own[name] for name in changed if not _same(own[name], old.get(name))}
    if not now:
        return None
    named = {name: value for name, value in now.items() if name in call.arguments}
    passed_on = {name: value for name, value in now.items() if name not in named}
    call.arguments.update(named)
    try:
        new = vars(kind(*call.args[1:], **call.kwargs | passed_on))
    except TypeError:
        if not passed_on:
            raise
        return None  # This ``__init__`` gives its parent that argument itself.
    # An ``__init__`` that transforms an argument cannot be given it back.
    return (old, new) if all(_same(new.get(name), own[name]) for name in now) else None
