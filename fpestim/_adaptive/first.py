"""The approximators from which refinement starts, and their first knots."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import LOCATED, MAX_MESH_DIMS, inner_box
from .._parts import has_actions, is_finite_lived, knots_of, make_rule, own_line
from .._records import Scheme
from ..approximators import ChebyshevCollocation, SplineCollocation
from ..operators import Batch, BoundOperator
from ..operators._reachable import reachable_values
from ..problems._stages import trial_choices
from ..spaces._shocks import n_shocks

#: By the number of variables: even knots that show a function's shape, and cost little.
FIRST_KNOTS = {1: 33, 2: 13}
#: The first knots of a broken line that is to be kept, and of one that is only a start.
_LINE_KNOTS, _START_KNOTS = 300, 50
#: The shares of the width by which a face is moved in, until the problem is defined on it: for
#: a value, and for a policy, whose differences need more room.
_OFFSETS = {True: (1e-10, 1e-8, 1e-6, 1e-4), False: (1e-5, 1e-4)}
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
        return [own_line(operator, n_knots), cubic, linear]
    if finite_horizon or is_finite_lived(operator):  # Terminal functions often have kinks.
        return [cubic, linear]
    # A broken line keeps the Bellman operator a contraction, which a cubic need not.
    return [ChebyshevCollocation(), *([] if operator.traits.maximizes else [cubic]), linear]


def with_first_knots(scheme: Scheme) -> Scheme:
    """Place the knots of the solver's own first spline where the model shows that it needs them."""
    knots, operator = knots_of(scheme.approximator, scheme.box), scheme.operator
    if knots is None or operator.equations is None:
        return scheme
    if has_actions(operator):
        knots = [_on_reachable_values(operator, j, axis) for j, axis in enumerate(knots)]
    box = inner_box(scheme.box, partial(_is_defined, operator), _OFFSETS[operator.traits.maximizes])
    lists = [_closing_in(operator, *ends) for ends in zip(knots, box.lower, box.upper)]
    spline = SplineCollocation(knots=lists, degree=scheme.approximator.degree)
    return replace(scheme, approximator=spline, box=box)


def _closing_in(operator: BoundOperator, knots: Array, lower: float, upper: float) -> list[float]:
    """Make the knots end at these values, and let them close in on an end that has moved.

    A value function falls without bound towards a singular side, and a policy does not.
    """
    n_gaps = FIRST_KNOTS[operator.space.domain.n_dims] - 1
    for end in (lower, upper):
        side, width = knots[0], knots[-1] - knots[0]
        if offset := (end - side) / width:
            reach = 2 / n_gaps if operator.traits.maximizes else offset
            shares = np.geomspace(offset, reach, int(np.log(reach / offset) / np.log(_CLOSING)) + 1)
            kept = knots[(knots - side) / width > 1.25 * reach]
            knots = np.concatenate([[end], side + shares[1:] * width, kept])
        knots = knots[::-1]
    return knots.tolist()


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


def _on_reachable_values(operator: BoundOperator, j: int, even: Array) -> Array:
    """Add a knot on each value that variable j reaches under finite actions, if those are few.

    The value function may jump there, as an action becomes feasible, so two more knots stand
    right beside it. A variable that only moves between its two ends gets no other knots.
    """
    values, lower, upper = reachable_values(operator, j), even[0], even[-1]
    if values is None or len(values) == 2:
        return even if values is None else even[[0, -1]]
    beside = values + np.array([[-1], [0], [1]]) * (LOCATED / 3 * (upper - lower))
    far = abs(even[:, None] - values).min(1) > np.diff(even[:2]) / 2
    return np.unique(np.append(beside, even[far]).clip(lower, upper))
