"""Telling whether a checkpoint belongs to this problem, and to these settings.

Code cannot be compared, so a problem is known by what it computes: the file holds some inputs
and the results that the problem gave for them. Parameters are compared by name where both sides
have the name, so that a file outlives the addition of a parameter.
"""

import hashlib
from numbers import Real
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ...integrators import Rule
from ...operators import Batch, BoundOperator
from ...problems._equations import BellmanEquations
from ...spaces._base import Value
from ...spaces._laws import SciPyLaw
from .._parts import scoring_rule


def describe(value: Any) -> Any:
    """A parameter as JSON."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return repr(float(value))
    if isinstance(value, Value):
        return {"class": type(value).__name__} | {
            k: describe(v) for k, v in value.arguments.items()
        }
    if hasattr(value, "get_params") and not isinstance(value, type):
        parameters = value.get_params(deep=False)
        return {"class": type(value).__name__} | {k: describe(v) for k, v in parameters.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return [[str(k), describe(v)] for k, v in value.items()]
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "fiub":
        array = np.ascontiguousarray(value, dtype="<f8")
        return f"{array.shape}:{hashlib.sha256(array.tobytes()).hexdigest()[:16]}"
    return getattr(value, "__name__", type(value).__name__)


def agree(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return all(agree(a[key], b[key]) for key in a.keys() & b.keys())
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(agree, a, b))
    return bool(a == b)


def describe_problem(operator: BoundOperator) -> dict[str, Any]:
    space, equations = operator.space, operator.equations
    found = {"kind": "function", "n_states": space.n_dims}
    if equations is None:
        return found
    parameters = describe(equations.model)
    del parameters["class"]
    return found | {
        "kind": equations.kind.__name__,
        "n_controls": equations.n_controls,
        "model": parameters,
    }


def make_inputs(operator: BoundOperator, states: Array, values: Array) -> dict[str, Array]:
    """Inputs on which to record what the problem computes."""
    space, equations = operator.space, operator.equations
    if equations is None:
        rule = scoring_rule(space)
        inputs = {"x": states, "low": values.min(0), "high": values.max(0)}
        return inputs if rule is None else inputs | rule._asdict()
    x = space.spread(64)
    eps = space.shocks(x, space.draw(1, 64, np.random.default_rng(0))[0])
    y = equations.guess(x) + 0.01 * equations.scale * np.sin(np.arange(64))[:, None]
    actions = equations.actions
    return {
        "x": x,
        "y": y if actions is None else actions[np.arange(64) % len(actions)],
        "eps": eps,
    }


def signature(operator: BoundOperator, inputs: dict[str, Array]) -> Array:
    """The numbers that identify a problem. This function is part of the file format."""
    space, equations, x = operator.space, operator.equations, inputs["x"]
    parts: list[Any] = [space.domain.lower, space.domain.upper]
    if space.chain is not None:
        parts += [space.chain.values, space.chain.transition_matrix]
    if isinstance(space.law, Value):
        parts += space.law.arguments.values()
    elif isinstance(space.law, SciPyLaw):
        parts.append(space.law.distribution.ppf([0.01, 0.3, 0.5, 0.9]))
    if equations is None:

        def wave(X: Array) -> Array:
            phase = space.domain.to_cube(X).T.sum(0)[:, None] + np.arange(len(inputs["low"]))
            span = inputs["high"] - inputs["low"]
            return inputs["low"] + (2 + np.sin(phase)) / 4 * np.where(span > 0, span, 1e-3)

        rule = Rule(inputs["nodes"], inputs["weights"]) if "nodes" in inputs else None
        parts.append(operator.step(wave, Batch.of(space, x, rule)))
    else:
        y = inputs["y"]
        x_next = equations.transition(x, y, inputs["eps"])
        parts += [x_next, *(equations.bounds(x) or ())]
        if isinstance(equations, BellmanEquations):
            parts += [
                equations.reward(x, y),
                equations.discount,
                () if equations.actions is None else equations.actions,
            ]
        else:
            e = equations.integrand(x, y, x_next, y[::-1])
            parts += [e, equations.residual(x, y, e)]
    return np.concatenate([np.ravel(part) for part in parts])


def same_signature(a: Array, b: Array) -> bool:
    if a.shape != b.shape:
        return False
    typical = np.median(abs(b[np.isfinite(b)])) if np.isfinite(b).any() else 0.0
    return bool(np.allclose(a, b, rtol=1e-10, atol=1e-13 * typical, equal_nan=True))
