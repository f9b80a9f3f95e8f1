"""A scheme as JSON: the ``parts`` of a checkpoint of version 3.

A file holds no code. A part is stored as the parameters in which it differs from the one that the
user gave; if it is of another class, as that class's name and all of its parameters. Every size is
written out, so that no default of the library is part of the format.
"""

import inspect
import sys
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .._parts.binding import integrator_for_each_shock, make_rule
from .._parts.wrappers import Capped, FrozenCorrection, Homogeneous, Stencil, Wrapper, unwrapped
from .._records import Scheme
from ..approximators._tables import Table
from ..spaces import Box
from .description import DEPTH, describe

#: For each wrapper, its name in a file and the part that it wraps.
_WRAPPERS: dict[type[Wrapper], tuple[str, str]] = {
    Capped: ("capped", "approximator"),
    FrozenCorrection: ("frozen_correction", "integrator"),
    Homogeneous: ("homogeneous", "operator"),
}
#: A file may name only a class that has one of these, and never causes an import.
_MARKS_OF_A_PART = ("get_params", "predict", "rule")


class Unstorable(Exception):
    """A part has a parameter that is code, or a class that cannot be found by its name."""


def describe_scheme(scheme: Scheme, given: Scheme) -> dict[str, Any]:
    """Describe a scheme's parts, beside those that the user has ``given``."""
    integrator, chosen = unwrapped(scheme.integrator), scheme.chosen_operator
    if integrator is None and scheme.operator.traits.tabulates:
        integrator = integrator_for_each_shock(None, scheme.operator, scheme.seed)
    elif integrator is None:
        integrator = make_rule(None, scheme.operator.space, scheme.seed)[0]
    on_stencil = isinstance(scheme.sampler, Stencil)
    wrappers = [n for kind, (n, part) in _WRAPPERS.items() if type(getattr(scheme, part)) is kind]
    approximator = scheme.regressor if scheme.box.n_dims else None
    return {
        "operator": chosen and _describe(chosen, None, without="model"),
        "approximator": _describe(approximator, given.approximator),
        "sampler": "stencil" if on_stencil else _describe(scheme.sampler, given.sampler),
        "integrator": _describe(integrator, given.integrator),
        "box": [scheme.box.lower.tolist(), scheme.box.upper.tolist()],
        "wrappers": wrappers,
        "candidate": scheme.candidate,
    }


def with_size(parts: dict[str, Any], scheme: Scheme, size: dict[str, Any]) -> dict[str, Any]:
    """Add to a description the size that the approximator has chosen for itself."""
    if not size or not isinstance(size, dict):  # A regressor may mean something else by the name.
        return parts
    own, described = _parameters(scheme.regressor), parts["approximator"]
    chosen = {name: _encode(value) for name, value in size.items() if name in own}
    return parts | {"approximator": described | {"params": described["params"] | chosen}}


def build_scheme(parts: dict[str, Any], given: Scheme) -> Scheme:
    """Rebuild the scheme that ``describe_scheme`` described."""
    scheme = given
    if parts["operator"] is not None:
        scheme = with_stored_operator(
            given, _build(parts["operator"], None, model=given.chosen_operator.model)
        )
    stencil = parts["sampler"] == "stencil"
    approximator = _build(parts["approximator"], given.approximator)
    scheme = replace(
        scheme,
        approximator=Table() if approximator is None else approximator,
        sampler=Stencil() if stencil else _build(parts["sampler"], given.sampler),
        integrator=_build(parts["integrator"], given.integrator),
        box=Box(*parts["box"]),
        candidate=parts["candidate"],
    )
    return wrapped(scheme, parts["wrappers"])


def with_stored_operator(given: Scheme, stored: Any) -> Scheme:
    """Give a model the operator that it was solved with, whichever it would get today."""
    same = _describe(stored, None, "model") == _describe(given.chosen_operator, None, "model")
    return given if same else given.with_operator(stored)


def wrapped(scheme: Scheme, names: list[str]) -> Scheme:
    """Put a scheme's parts into the wrappers of these names."""
    chosen = {part: kind for kind, (name, part) in _WRAPPERS.items() if name in names}
    return replace(scheme, **{part: kind(getattr(scheme, part)) for part, kind in chosen.items()})  # type: ignore[arg-type]


def _parameters(part: Any) -> dict[str, Any]:
    """Return the arguments that would construct a part."""
    if hasattr(part, "get_params"):
        return part.get_params(deep=False)
    try:
        return {name: getattr(part, name) for name in inspect.signature(type(part)).parameters}
    except (AttributeError, ValueError) as error:
        raise Unstorable(f"{type(part).__name__} does not keep its arguments") from error


def _describe(part: Any, given: Any, without: str = "") -> dict[str, Any] | None:
    """Describe one part. ``None`` stands for a default that needs no description."""
    if part is None or part is given:
        return None if part is None else {"params": {}}
    params, kind = _parameters(part), type(part)
    if kind is type(given):
        old = _parameters(given)
        new = {k: v for k, v in params.items() if describe(v, DEPTH) != describe(old[k], DEPTH)}
        return {"params": {name: _encode(value) for name, value in new.items()}}
    module = kind.__module__
    if module.startswith("fpestim."):  # Only the public package is sure to last.
        module = ".".join(module.split(".")[:2])
    if _find(name := f"{module}:{kind.__qualname__}") is not kind:
        raise Unstorable(f"the class {kind.__qualname__} cannot be found by its name")
    return {"class": name, "params": {k: _encode(v) for k, v in params.items() if k != without}}


def _find(name: str) -> Any:
    """Return the class of a part by its name, if its module has been imported."""
    module, path = name.split(":")
    kind = reduce(
        lambda at, part: getattr(at, part, None), path.split("."), sys.modules.get(module)
    )
    is_part = isinstance(kind, type) and any(hasattr(kind, mark) for mark in _MARKS_OF_A_PART)
    return kind if is_part else None


def _build(stored: dict[str, Any] | None, given: Any, **more: Any) -> Any:
    """Rebuild one part."""
    if stored is None:
        return None
    params = {name: _decode(value) for name, value in stored["params"].items()}
    if "class" not in stored:
        return type(given)(**_parameters(given) | params) if params else given
    if (kind := _find(stored["class"])) is None:
        raise ValueError(
            f"The checkpoint holds a part of the class {stored['class']}, which is not known. It "
            "was left untouched: import that class first, or choose another path."
        )
    return kind(**params, **more)


def _encode(value: Any) -> Any:
    """Turn a parameter into JSON. What JSON lacks becomes an object with one key, its kind."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, list | tuple):
        items = list(map(_encode, value))
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return {"array": value.tolist()}
    if isinstance(value, dict):
        return {"dict": _encode(list(map(list, value.items())))}
    if isinstance(value, Box):
        return {"box": [value.lower.tolist(), value.upper.tolist()]}
    if hasattr(value, "get_params") and not isinstance(value, type):
        return {"part": _describe(value, None)}
    raise Unstorable(f"a parameter is a {type(value).__name__}")


def _decode(value: Any) -> Any:
    """Undo ``_encode``."""
    if not isinstance(value, dict):
        return list(map(_decode, value)) if isinstance(value, list) else value
    ((kind, content),) = value.items()
    if kind == "part":
        return _build(content, None)
    makers: dict[str, Any] = {"tuple": tuple, "array": np.array, "dict": dict}
    return Box(*content) if kind == "box" else makers[kind](_decode(content))
