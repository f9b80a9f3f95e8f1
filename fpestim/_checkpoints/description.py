"""Parameters as JSON, and whether two such descriptions agree.

They are compared by name where both sides have the name, so that a file outlives the addition of
a parameter.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from enum import Enum
from functools import partial
from numbers import Integral, Real
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from ..spaces._base import Value
from ..spaces._laws import as_law

#: An object is looked into this many levels deep, since it may refer to itself.
DEPTH = 4
#: From here on, different integers may be the same float.
_LARGE = 2**53


def describe(value: Any, depth: int = 0, within: tuple[int, ...] = ()) -> Any:
    """Describe a value as JSON. Without ``depth``, one with no parameters is known by its name.

    ``within`` has the ids of the containers that hold the value, which may be one of them.
    """
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return _number(value)
    if isinstance(value, Value):
        return _named(value, value.arguments, depth)
    if hasattr(value, "get_params") and not isinstance(value, type):
        return _named(value, value.get_params(deep=False), depth)
    if id(value) in within:
        return "..."
    if isinstance(value, list | tuple | range):
        return [describe(item, depth, (*within, id(value))) for item in value]
    if isinstance(value, dict):
        return [[str(k), describe(v, depth, (*within, id(value)))] for k, v in value.items()]
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "fiub":
        return _array(np.asarray(value))
    name = getattr(value, "__name__", type(value).__name__)
    contents = _contents(value) if depth else {}
    return _named(value, contents, depth - 1) | {"class": name} if contents else name


def _number(value: Any) -> Any:
    """A large integer has its float under ``class``, which is all that older files hold of it."""
    if isinstance(value, Integral) and abs(whole := int(value)) >= _LARGE:
        rounded = float(whole) if whole.bit_length() < sys.float_info.max_exp else np.inf
        return {"class": repr(rounded), "exactly": hex(whole)}
    return repr(float(value))


def _array(array: np.ndarray) -> Any:
    floats = np.ascontiguousarray(array, dtype="<f8")
    rounded = f"{floats.shape}:{_digest(floats.tobytes())}"
    if array.dtype.kind in "iu" and (abs(floats) >= _LARGE).any():
        return {"class": rounded, "exactly": _digest(repr(array.tolist()).encode())}
    return rounded


def _named(value: Any, fields: dict[str, Any], depth: int) -> dict[str, Any]:
    return {"class": type(value).__name__} | {k: describe(v, depth) for k, v in fields.items()}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _contents(value: Any) -> dict[str, Any]:
    """Return what tells an object from another of the same name."""
    if (state := _random_state(value)) is not None:
        return {"state": state}
    if isinstance(value, set | frozenset):
        return {"items": sorted(repr(describe(item)) for item in value)}
    if isinstance(value, bytes | complex | Enum | PurePath | slice):
        return {"text": repr(value)}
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


def _random_state(value: Any) -> Any:
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, np.random.RandomState):
        return value.get_state(legacy=False)
    if isinstance(value, np.random.SeedSequence):
        return value.generate_state(4)
    return value.state if isinstance(value, np.random.BitGenerator) else None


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
    # A key of their own keeps the rest from being compared with files that do not have them.
    names = function.__globals__.keys() & set(_global_names(function.__code__))
    captured = {name: function.__globals__[name] for name in names} | dict(found.nonlocals)
    code = _digest(repr(list(_instructions(function.__code__))).encode())
    return {
        "defaults": [function.__defaults__, function.__kwdefaults__],
        "reads": dict(sorted(read.items())),
        "captures": {name: captured[name] for name in sorted(captured.keys() - read.keys())},
        f"code on {sys.implementation.cache_tag}": code,  # Only one Python can compare it.
    }


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (one.argval for one in dis.get_instructions(code) if one.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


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
