"""Noticing edits in place, such as ``model.costs["fixed"] = 2``, which call no ``__setattr__``."""

from collections.abc import Iterator
from functools import cached_property
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

#: Edits are noticed in arrays and containers up to this size, which are nested this deep.
_MAX_SIZE, _MAX_DEPTH = 10_000, 4
_ATOMS = (int, float, str, np.generic, type(None), type, ModuleType, FunctionType, MethodType)


class Watch:
    """Remembers what a value holds, and what that holds in turn.

    ``seen`` has the ids of the objects that are watched already. Those are left out, and the
    others are added to it.
    """

    def __init__(self, value: Any, seen: set[int]) -> None:
        self.value = value
        self._held = list(_holders(value, seen, _MAX_DEPTH))

    def sees_an_edit(self) -> bool:
        return not all(_same_items(items, _items(holder)) for holder, items in self._held)


def _holders(value: Any, seen: set[int], depth: int) -> Iterator[tuple[Any, list[Any]]]:
    if not depth or isinstance(value, _ATOMS) or id(value) in seen:
        return
    seen.add(id(value))
    yield value, (items := _items(value))
    for item in items:
        yield from _holders(item, seen, depth - 1)


def _items(holder: Any) -> list[Any]:
    """List what an object holds. Private, fitted and cached attributes are not the user's edits."""
    if isinstance(holder, np.ndarray):
        return [holder.tobytes()] if holder.size <= _MAX_SIZE else []
    if isinstance(holder, dict):
        return [*holder, *holder.values()] if len(holder) <= _MAX_SIZE else []
    if isinstance(holder, list | tuple | set):
        return list(holder) if len(holder) <= _MAX_SIZE else []
    return [
        value
        for name, value in getattr(holder, "__dict__", {}).items()
        if name == name.strip("_") and not is_cached(holder, name)
    ]


def _same_items(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and all(map(is_same, old, new))


def is_same(a: Any, b: Any) -> bool:
    """Tell whether these are one object, or equal numbers or strings of one type."""
    return a is b or (type(a) is type(b) and isinstance(a, int | float | str | bytes) and a == b)


def is_cached(holder: Any, name: str) -> bool:
    """Tell whether an attribute is a ``cached_property``."""
    return isinstance(getattr(type(holder), name, None), cached_property)
