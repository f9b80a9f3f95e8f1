"""Parameters as JSON, and whether two such descriptions agree.

They are compared by name where both sides have the name, so that a file outlives the addition of
a parameter.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from functools import partial
from numbers import Real
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from ..spaces._base import Value
from ..spaces._laws import as_law

#: An object is looked into this many levels deep, since it may refer to itself.
DEPTH = 4


def describe(value: Any, depth: int = 0) -> Any:
    """Describe a value as JSON. Without ``depth``, one with no parameters is known by its name."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return repr(float(value))
    if isinstance(value, Value):
        return _named(value, value.arguments, depth)
    if hasattr(value, "get_params") and not isinstance(value, type):
        return _named(value, value.get_params(deep=False), depth)
    if isinstance(value, list | tuple | range):
        return [describe(item, depth) for item in value]
    if isinstance(value, dict):
        return [[str(k), describe(v, depth)] for k, v in value.items()]
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "fiub":
        array = np.ascontiguousarray(value, dtype="<f8")
        return f"{array.shape}:{_digest(array.tobytes())}"
    name = getattr(value, "__name__", type(value).__name__)
    contents = _contents(value) if depth else {}
    return _named(value, contents, depth - 1) | {"class": name} if contents else name


def _named(value: Any, fields: dict[str, Any], depth: int) -> dict[str, Any]:
    return {"class": type(value).__name__} | {k: describe(v, depth) for k, v in fields.items()}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _contents(value: Any) -> dict[str, Any]:
    """Return what tells an object from another of the same name."""
    if isinstance(value, np.random.Generator):
        return {"state": value.bit_generator.state}
    if isinstance(value, np.random.RandomState):
        return {"state": value.get_state(legacy=False)}
    if type(value).__module__.startswith("scipy.stats"):
        return _quantiles(value)
    if isinstance(value, partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, MethodType):
        return {"self": value.__self__}
    if isinstance(value, FunctionType):
        return _function(value)
    if isinstance(value, type) or inspect.ismodule(value):
        return {}
    return {k: v for k, v in getattr(value, "__dict__", {}).items() if "_" not in (k[0], k[-1])}


def _quantiles(distribution: Any) -> dict[str, Any]:
    try:
        law = as_law(distribution)
    except (TypeError, ValueError):
        return {}
    points = law.from_uniform(np.linspace(0.01, 0.99, 9 * law.n_dims).reshape(9, -1))
    return {"quantiles": [f"{point:.8g}" for point in points.ravel()]}


def _function(function: FunctionType) -> dict[str, Any]:
    """Describe a function's code and what it reads, unless it can be imported by its name."""
    if "<" not in function.__qualname__ and function.__module__ != "__main__":
        return {}
    found = inspect.getclosurevars(function)
    read = {
        name: value
        for name, value in {**found.globals, **found.nonlocals}.items()
        if isinstance(value, Real | str | tuple | np.ndarray | np.ufunc | FunctionType)
    }
    code = _digest(repr(list(_instructions(function.__code__))).encode())
    return {
        "defaults": [function.__defaults__, function.__kwdefaults__],
        "reads": dict(sorted(read.items())),
        f"code on {sys.implementation.cache_tag}": code,  # Only one Python can compare it.
    }


def _instructions(code: CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
        else:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant


def agree(stored: Any, given: Any, ignored: tuple[str, ...] = ()) -> bool:
    """Compare two descriptions, in the keys that both have and that are not ``ignored``."""
    if isinstance(stored, dict) and isinstance(given, dict):
        shared = (stored.keys() & given.keys()) - set(ignored)
        return all(agree(stored[key], given[key], ignored) for key in shared)
    if isinstance(stored, list) and isinstance(given, list):
        return len(stored) == len(given) and all(agree(*p, ignored) for p in zip(stored, given))
    if isinstance(stored, str) and isinstance(given, dict):  # Version 1 had only the name.
        return bool(stored == given["class"])
    return bool(stored == given)
