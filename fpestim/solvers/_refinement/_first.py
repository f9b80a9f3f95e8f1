"""The approximators from which refinement starts, and the states that finite actions reach."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ...approximators import ChebyshevCollocation, SplineCollocation
from ...operators import BoundOperator
from ...spaces import Discrete
from .._accuracy import LOCATED, MAX_MESH_DIMS
from .._discretization import Parts
from .._parts import has_actions, is_finite_lived

#: By the number of variables: even knots that show a function's shape, and cost little.
FIRST_KNOTS = {1: 33, 2: 13}
#: A variable that reaches more values than this is as good as continuous.
_MAX_VALUES = 300
#: The states and shocks with which each value is tried, and the most rows in all.
_N_TRIALS, _MAX_ROWS = 16, 2_000_000
#: Values that agree to this share of the box's width are one.
_SAME = 1e-11


def first_approximators(operator: BoundOperator, finite_horizon: bool = False) -> list[Any]:
    """What to try until one gives a solution. Each is cheaper than it is accurate."""
    d = operator.space.domain.n_dims
    if d > MAX_MESH_DIMS:
        return [ChebyshevCollocation()]
    cubic, linear = (SplineCollocation(FIRST_KNOTS[d], degree=k) for k in (3, 1))
    if has_actions(operator):
        return [linear]
    if finite_horizon or is_finite_lived(operator):  # Terminal functions often have kinks.
        return [cubic, linear]
    # A broken line keeps the Bellman operator a contraction, which a cubic need not.
    return [ChebyshevCollocation(), *([] if operator.traits.maximizes else [cubic]), linear]


def with_reachable_states(parts: Parts) -> Parts:
    """With finite actions, a knot on each value that a variable reaches, if those are few.

    The value function may jump there, as an action becomes feasible, so two more knots stand
    right beside it. A variable that only moves between its two faces gets no others.
    """
    operator, box = parts.operator, parts.box
    if not has_actions(operator) or box.n_dims > MAX_MESH_DIMS:
        return parts
    knots, two_valued = [], []
    for j, (lower, upper) in enumerate(zip(box.lower, box.upper)):
        values, even = _reachable(operator, j), np.linspace(lower, upper, FIRST_KNOTS[box.n_dims])
        if values is None:
            knots.append(even)
        elif len(values) == 2:
            knots.append(np.array([lower, upper]))
            two_valued.append(j)
        else:
            beside = values + np.array([[-1], [0], [1]]) * (LOCATED / 3 * (upper - lower))
            far = abs(even[:, None] - values).min(1) > np.diff(even[:2]) / 2
            knots.append(np.unique(np.append(beside, even[far]).clip(lower, upper)))
    spline = SplineCollocation(knots=[points.tolist() for points in knots], degree=1)
    return replace(parts, approximator=spline, two_valued=tuple(two_valued))


def _reachable(operator: BoundOperator, j: int) -> Array | None:
    """The values of variable j that can follow its faces; ``None`` if many, or it is fixed."""
    space, equations, rng = operator.space, operator.equations, np.random.default_rng(0)
    lower, upper = space.domain.lower[j], space.domain.upper[j]
    unit = _SAME * (upper - lower)
    values = fresh = np.array([lower, upper])
    moved, leaves = False, False
    finite = isinstance(space.law, Discrete) or space.law is None
    outcomes = space.outcomes(
        (space.law.values, space.law.probabilities) if finite and space.law else None
    )
    n_trials = max(_N_TRIALS, outcomes.size)
    while len(fresh):
        if len(values) > _MAX_VALUES or len(fresh) * n_trials * len(equations.actions) > _MAX_ROWS:
            return None
        x = np.tile(space.spread(n_trials), (len(fresh), 1))
        x[:, j] = np.repeat(fresh, n_trials)
        now = None if space.chain is None else space.chain.index_of(x)
        drawn = None if finite else space.law.draw(len(x), rng)
        eps = outcomes.one_each(now, drawn, len(x))
        y = np.repeat(equations.actions, len(x), axis=0)
        x, eps = (np.tile(table, (len(equations.actions), 1)) for table in (x, eps))
        feasible = equations.feasible(x, y)
        found = equations.move_on(x, y, eps, x)[feasible, j]
        moved |= bool((abs(found - x[feasible, j]) > unit).any())
        inside = (found >= lower - unit) & (found <= upper + unit)
        leaves |= not inside.all()
        steps, first = np.unique(np.round((found[inside] - lower) / unit), return_index=True)
        fresh = found[inside][first][~np.isin(steps, np.round((values - lower) / unit))]
        values = np.append(values, fresh)
    values = np.sort(values)
    values = values[np.append(True, np.diff(values) > LOCATED * (upper - lower))]
    return values if moved and not (leaves and len(values) == 2) else None
