"""Keeping what a user's ``__init__`` derives from its parameters in step with them.

``set_params`` changes ``beta``, but not an ``ab = 0.3 * beta`` that ``__init__`` has stored.
"""

import copy
import inspect
import pickle
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self, TypeVar

import joblib
from sklearn.base import BaseEstimator

Part = TypeVar("Part")


class Rebuildable(BaseEstimator):
    """Remembers the arguments that it was made with."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if cls.__init__ is object.__init__ and (args or kwargs):
            raise TypeError(f"{cls.__name__}() takes no arguments, since it has no __init__.")
        self = super().__new__(cls)
        vars(self)["_made_with"] = args, kwargs
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Arguments that have been replaced are carried along only if they may be needed."""
        state = dict(super().__getstate__())
        if not vars(self).keys() - {*_parameter_names(type(self)), "_made_with"}:
            state.pop("_made_with", None)
        return state


def _parameter_names(kind: Any) -> tuple[str, ...]:
    code = getattr(kind.__init__, "__code__", None)
    return () if code is None else code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount]


def _same(a: Any, b: Any) -> bool:
    if inspect.ismethod(a) and inspect.ismethod(b):  # Each is bound to its own object.
        return a.__func__ is b.__func__
    try:
        return a is b or joblib.hash(a) == joblib.hash(b)
    except (pickle.PicklingError, AttributeError, TypeError):  # Such as two lambdas.
        return type(a) is type(b) and getattr(a, "__code__", 0) == getattr(b, "__code__", 0)


def up_to_date(part: Part) -> Part:
    """The part; or a copy with its derived attributes renewed, if its parameters have changed.

    An attribute that was assigned after ``__init__`` is kept.
    """
    if not isinstance(part, Rebuildable):
        return part
    own, kind = vars(part), type(part)
    others = own.keys() - {*_parameter_names(kind), "_made_with"}
    rebuilt = _rebuilt(part) if others else None
    if rebuilt is None:
        return part
    old, new = rebuilt
    renewed: Any = copy.copy(part)
    for name in others:
        cached = isinstance(getattr(kind, name, None), cached_property)
        if cached or (name in old and _same(own[name], old[name])):
            del vars(renewed)[name]
    vars(renewed).update({**new, **vars(renewed), "_made_with": new["_made_with"]})
    return renewed


def _rebuilt(part: Rebuildable) -> tuple[Mapping[str, Any], Mapping[str, Any]] | None:
    """What ``__init__`` stores for the first arguments and for today's, if those differ."""
    own, kind = vars(part), type(part)
    args, kwargs = own.get("_made_with", ((), {}))
    try:
        call = inspect.signature(kind.__init__).bind(part, *args, **kwargs)
    except TypeError:  # It was not made by a call of its class.
        return None
    call.apply_defaults()
    stored = [name for name in _parameter_names(kind) if name in own and name in call.arguments]
    changed = {name: own[name] for name in stored if own[name] is not call.arguments[name]}
    if not changed:
        return None
    old = vars(kind(*args, **kwargs))
    changed = {name: value for name, value in changed.items() if not _same(value, old.get(name))}
    if not changed:
        return None
    call.arguments.update(changed)
    new = vars(kind(*call.args[1:], **call.kwargs))
    # An ``__init__`` that transforms an argument cannot be given it back.
    return (old, new) if all(_same(new.get(name), own[name]) for name in changed) else None
