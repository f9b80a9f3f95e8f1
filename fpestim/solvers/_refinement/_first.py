"""The approximators from which refinement starts, and their first knots."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._numerics.arrays import Array
from ...approximators import ChebyshevCollocation, SplineCollocation
from ...operators import Batch, BoundOperator
from ...problems._stages import trial_choices
from ...spaces import Box, Discrete
from .._accuracy import LOCATED, MAX_MESH_DIMS
from .._discretization import Parts
from .._parts import graded_line, has_actions, is_finite_lived, make_rule, n_shocks

#: By the number of variables: even knots that show a function's shape, and cost little.
FIRST_KNOTS = {1: 33, 2: 13}
#: The first knots of a broken line that is to be kept, and of one that is only a start.
_LINE_KNOTS, _START_KNOTS = 300, 50
#: A variable that reaches more values than this is as good as continuous.
_MAX_VALUES = 300
#: The states and shocks with which each value is tried, and the most rows in all.
_N_TRIALS, _MAX_ROWS = 16, 2_000_000
#: Values that agree to this share of the box's width are one.
_SAME = 1e-11
#: The shares of the width by which a face is moved in, until the problem is defined on it: for
#: a value, and for a policy, whose differences need more room.
_HAIRS = {True: (1e-10, 1e-8, 1e-6, 1e-4), False: (1e-5, 1e-4)}
#: Towards such a face, each gap is narrower by this factor.
_CLOSING = 1.5


def keeps_a_line(operator: BoundOperator) -> bool:
    """Whether its steps on a broken line are cheap, and no rule has to integrate over the kinks."""
    return operator.traits.takes_line and not n_shocks(operator.space.law)


def first_approximators(operator: BoundOperator, finite_horizon: bool = False) -> list[Any]:
    """What to try until one gives a solution. Each is cheaper than it is accurate."""
    d = operator.space.domain.n_dims
    if d > MAX_MESH_DIMS:
        return [ChebyshevCollocation()]
    cubic, linear = (SplineCollocation(FIRST_KNOTS[d], degree=k) for k in (3, 1))
    if has_actions(operator):
        return [linear]
    if operator.traits.takes_line:
        n_knots = _LINE_KNOTS if keeps_a_line(operator) else _START_KNOTS
        return [graded_line(operator.space.domain, n_knots), cubic, linear]
    if finite_horizon or is_finite_lived(operator):  # Terminal functions often have kinks.
        return [cubic, linear]
    # A broken line keeps the Bellman operator a contraction, which a cubic need not.
    return [ChebyshevCollocation(), *([] if operator.traits.maximizes else [cubic]), linear]


def first_parts(parts: Parts) -> Parts:
    """With the first approximator's knots placed where the model shows that they are needed."""
    if not isinstance(parts.approximator, SplineCollocation):
        return parts
    parts = _with_reachable_states(parts)
    return _off_singular_faces(parts) if parts.operator.equations is not None else parts


def _off_singular_faces(parts: Parts) -> Parts:
    """A face on which the problem is undefined moves in."""
    box, given = parts.box, parts.approximator.knots
    even = map(np.linspace, box.lower, box.upper, [FIRST_KNOTS[box.n_dims]] * box.n_dims)
    knots = [
        _moved_in(parts.operator, j, _moved_in(parts.operator, j, np.array(axis))[::-1])[::-1]
        for j, axis in enumerate(even if given is None else given)
    ]
    inner = Box(*np.transpose([axis[[0, -1]] for axis in knots]))
    if inner == box:
        return parts
    spline = clone(parts.approximator).set_params(n_knots=None, knots=[k.tolist() for k in knots])
    return replace(parts, approximator=spline, box=inner)


def _moved_in(operator: BoundOperator, j: int, knots: Array) -> Array:
    """The knots, with the first at a state where the problem is defined."""
    face, width, maximizes = knots[0], knots[-1] - knots[0], operator.traits.maximizes
    hairs = (h for h in (0.0, *_HAIRS[maximizes]) if _is_defined(operator, j, face + h * width))
    if not (hair := next(hairs, 0.0)):
        return knots
    # A value falls without bound towards such a face, and a policy does not.
    reach = 2 / (FIRST_KNOTS[operator.space.domain.n_dims] - 1) if maximizes else hair
    shares = np.geomspace(hair, reach, int(np.log(reach / hair) / np.log(_CLOSING)) + 1)
    return np.append(face + shares * width, knots[(knots - face) / width > 1.25 * reach])


def _is_defined(operator: BoundOperator, j: int, value: float) -> bool:
    """Whether every cell has some choice, with the continuous state j at this value."""
    equations, space = operator.equations, operator.space
    X = space.complete(np.array([space.domain.center]))
    X[:, j] = value
    if operator.traits.maximizes:
        return len(np.unique(trial_choices(equations, X)[0], axis=0)) == len(X)
    bounds = equations.bounds(X)
    if bounds is None or (bounds[0] < bounds[1]).all():
        return True
    batch = Batch.of(space, X, make_rule(None, space, 0)[1])
    start = operator.start(batch)
    has_room = bool((bounds[0] <= bounds[1]).all())
    return has_room and callable(start) and bool(np.isfinite(operator.step(start, batch)).all())


def _with_reachable_states(parts: Parts) -> Parts:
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
