"""Telling whether a checkpoint belongs to this problem.

Code cannot be compared, so a problem is known by what it computes: the file holds some inputs
and the results that the problem gave for them.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.newton import clip
from .._parts.defaults import scoring_rule
from ..integrators import Rule
from ..operators import Batch, BoundOperator
from ..problems._bellman import BellmanEquations
from ..spaces._base import Value
from ..spaces._laws import SciPyLaw
from ..spaces._shocks import Independent
from .description import describe

#: How many states are recorded. In one or two variables they fill the gaps between a series' nodes.
_N_DENSE, _N_SPARSE = 256, 64


def describe_problem(operator: BoundOperator) -> dict[str, Any]:
    space, equations = operator.space, operator.equations
    found = {"kind": "function", "n_states": space.n_dims}
    if equations is None:
        return found
    parameters = describe(equations.model)
    del parameters["class"]
    kind = equations.kind.__name__
    return found | {"kind": kind, "n_controls": equations.n_controls, "model": parameters}


def fingerprint(
    operator: BoundOperator, states: Array, values: Array
) -> tuple[dict[str, Array], Array]:
    """Choose some inputs, and return them with the problem's signature on them."""
    space, equations = operator.space, operator.equations
    x = space.spread(_N_DENSE if space.domain.n_dims <= 2 else _N_SPARSE)
    if equations is None:
        rule = scoring_rule(space)
        inputs = {"x": states, "low": values.min(0), "high": values.max(0)}
        inputs |= {} if rule is None else rule._asdict()
        wider = inputs | {"x": np.vstack([states, x])}
        with suppress(Exception):  # An operator may work only on its own states.
            return wider, signature(operator, wider)
        return inputs, signature(operator, inputs)
    rows, guess = np.arange(len(x)), equations.guess(x)
    y = guess + 0.01 * equations.scale * np.sin(rows)[:, None]
    if (actions := equations.actions) is not None:
        y[:, : actions.shape[1]] = actions[rows % len(actions)]
    inputs = {"x": x, "y": y, "eps": space.trial_eps(x, guess)}
    return inputs, signature(operator, inputs)


def signature(operator: BoundOperator, inputs: dict[str, Array]) -> Array:
    """Compute the numbers that identify a problem. This function is part of the file format."""
    space, equations, x = operator.space, operator.equations, inputs["x"]
    parts: list[Any] = [space.domain.lower, space.domain.upper]
    if space.chain is not None:
        parts += [space.chain.values, space.chain.transition_matrix]
    parts += _numbers_of(space.law)
    if equations is None:

        def wave(X: Array) -> Array:
            phase = space.domain.to_cube(X).T.sum(0)[:, None] + np.arange(len(inputs["low"]))
            span = inputs["high"] - inputs["low"]
            return inputs["low"] + (2 + np.sin(phase)) / 4 * np.where(span > 0, span, 1e-3)

        rule = Rule(inputs["nodes"], inputs["weights"]) if "nodes" in inputs else None
        parts.append(operator.step(wave, Batch.of(space, x, rule)))
    else:
        parts += _model_numbers(equations, x, inputs["y"], inputs["eps"])
    return np.concatenate([np.ravel(part) for part in parts])


def _numbers_of(law: Any) -> list[Any]:
    if isinstance(law, Independent):
        return [numbers for part in law.parts for numbers in _numbers_of(part)]
    if isinstance(law, SciPyLaw):
        return [law.distribution.ppf([0.01, 0.3, 0.5, 0.9])]
    return list(law.arguments.values()) if isinstance(law, Value) else []


def _model_numbers(equations: Any, x: Array, y: Array, eps: Array) -> list[Any]:
    """Evaluate every member of a model at the stored states, controls and shocks."""
    space, maximizes = equations.space, isinstance(equations, BellmanEquations)
    # A problem that ends need not have a transition there.
    x_next = equations.move_on(x, y, eps, x) if maximizes else equations.transition(x, y, eps)
    parts = [x_next, *(equations.bounds(x, y) or ())]
    if maximizes:
        actions = () if equations.actions is None else equations.actions
        parts += [equations.reward(x, y), equations.discount_at(x, y), actions]
        parts += [equations.taste_shock] * space.draws_actions
        if not equations.is_linear:
            values = equations.level * np.linspace(0.5, 2, len(x))[:, None]
            transformed = equations.risk_transform(values)
            parts += [transformed, equations.inverse_risk_transform(transformed[::-1])]
            parts.append(equations.aggregate(x, y, values))
    else:
        e = equations.integrand(x, y, x_next, y[::-1], eps)
        parts += [e, equations.residual(x, y, e)]
    parts += _numbers_of(space.shocks.finite) + _numbers_of(space.shocks.lottery)
    if space.chances is not None:
        parts.append(space.chances(x, clip(y, equations.bounds(x, y))))
    if len(space.shocks.columns) > 1:
        parts += [space.shocks.columns[group] for group in sorted(space.shocks.columns)]
    return parts + [listed.values for listed in (space.cells.lists if space.cells else ())]


def same_signature(a: Array, b: Array) -> bool:
    if a.shape != b.shape:
        return False
    typical = np.median(abs(b[np.isfinite(b)])) if np.isfinite(b).any() else 0.0
    return bool(np.allclose(a, b, rtol=1e-10, atol=1e-13 * typical, equal_nan=True))
