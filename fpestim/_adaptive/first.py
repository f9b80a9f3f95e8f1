"""The parts from which refinement starts: approximators, their knots, and any shortcuts."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from .._iteration.discretization.corrected import is_long_series
from .._iteration.discretization.types import Settings
from .._numerics.arrays import Array
from .._numerics.mesh import LOCATED, MAX_MESH_DIMS, inner_box
from .._numerics.terms import count_terms
from .._parts.binding import make_rule
from .._parts.capabilities import Sampling, is_series, knots_of
from .._parts.defaults import has_actions, is_finite_lived, own_line
from .._parts.wrappers import FrozenCorrection, Stencil
from .._records import Scheme
from ..approximators import ChebyshevCollocation, SplineCollocation
from ..operators import Batch, BoundOperator
from ..operators._reachable import reachable_values
from ..problems._equations import EquilibriumEquations
from ..problems._stages import has_choices
from ..spaces._shocks import n_shocks

#: By the number of variables: even knots that show a function's shape, and cost little.
FIRST_KNOTS = {1: 33, 2: 13, 3: 7, 4: 4, 5: 3}
MAX_SPLINE_DIMS = max(FIRST_KNOTS)
#: The first knots of a linear spline that is to be kept, and of one that is only a start.
_LINE_KNOTS, _START_KNOTS = 300, 50
#: The shares of the width by which a face is moved in, until the problem is defined on it: for
#: a value, and for a policy, whose differences need more room.
OFFSETS = {True: (1e-10, 1e-8, 1e-6, 1e-4), False: (1e-5, 1e-4)}
#: Towards such a face, each gap is narrower by this factor.
_CLOSING = 1.5
#: A rule with fewer nodes is hardly dearer than the mean.
_MANY_NODES = 8
#: From this many states on, the factorisation is a large part of a quadratic's fit.
_MANY_STATES = 24


def keeps_a_line(operator: BoundOperator) -> bool:
    """Tell whether steps on a linear spline are cheap, with no rule to integrate its kinks."""
    return operator.traits.takes_line and not n_shocks(operator.space.law)


def first_approximators(operator: BoundOperator, finite_horizon: bool = False) -> list[Any]:
    """List the small approximators to try, in order, until one gives a solution."""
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
    # A linear spline keeps the Bellman operator a contraction, which a cubic need not.
    return [ChebyshevCollocation(), *([] if operator.traits.maximizes else [cubic]), linear]


def with_first_knots(scheme: Scheme) -> Scheme:
    """Place the knots of the solver's own first spline where the model shows that it needs them."""
    knots, operator = knots_of(scheme.approximator, scheme.box), scheme.operator
    if knots is None or operator.equations is None:
        return scheme
    if has_actions(operator):
        knots = [_on_reachable_values(operator, j, axis) for j, axis in enumerate(knots)]
    box = inner_box(scheme.box, partial(is_defined, operator), OFFSETS[operator.traits.maximizes])
    lists = [closing_in(operator, *ends) for ends in zip(knots, box.lower, box.upper)]
    spline = SplineCollocation(knots=lists, degree=scheme.approximator.degree)
    return replace(scheme, approximator=spline, box=box)


def closing_in(operator: BoundOperator, knots: Array, lower: float, upper: float) -> list[float]:
    """Make the knots end at these values, and let them close in on an end that has moved.

    A value function falls without bound towards a singular side, and a policy does not.
    """
    n_gaps = FIRST_KNOTS.get(operator.space.domain.n_dims, max(len(knots), 5)) - 1
    for end in (lower, upper):
        side, width = knots[0], knots[-1] - knots[0]
        if offset := (end - side) / width:
            reach = 2 / n_gaps if operator.traits.maximizes else offset
            shares = np.geomspace(offset, reach, int(np.log(reach / offset) / np.log(_CLOSING)) + 1)
            kept = knots[(knots - side) / width > 1.25 * reach]
            knots = np.concatenate([[end], side + shares[1:] * width, kept])
        knots = knots[::-1]
    return knots.tolist()


def is_defined(operator: BoundOperator, j: int, value: float) -> bool:
    """Tell whether every cell has some choice, with the continuous state j at this value."""
    equations, space = operator.equations, operator.space
    X = space.complete(np.array([space.domain.center]))
    X[:, j] = value
    if operator.traits.maximizes:
        return has_choices(equations, X)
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


def with_shortcuts(scheme: Scheme, settings: Settings, assessed: bool) -> Scheme | None:
    """Put the scheme on a stencil, give it a frozen correction, or both; ``None`` if neither pays.

    The stencil changes the result, so it is only for a solve that is ``assessed``.
    """
    operator, sampling, space = scheme.operator, Sampling(scheme.sampler), scheme.operator.space
    fixed = not (sampling.simulates or sampling.resamples or settings.retune == "always")
    large = (
        isinstance(operator.equations, EquilibriumEquations) and scheme.box.n_dims > MAX_MESH_DIMS
    )
    if not (large and fixed and settings.acceleration in ("auto", "anderson")):
        return None
    quick = scheme
    if assessed and scheme.sampler is None and (quadratic := _as_wide_quadratic(scheme)):
        quick = replace(quick, approximator=quadratic, sampler=Stencil())
    rule = make_rule(scheme.integrator, space, scheme.seed)[1]
    costly = n_shocks(space.law) > 0 and rule is not None and len(rule.weights) >= _MANY_NODES
    if costly and operator.traits.linearizes and not space.n_discrete and is_long_series(quick):
        quick = replace(quick, integrator=FrozenCorrection(scheme.integrator))
    return None if quick is scheme else quick


def _as_wide_quadratic(scheme: Scheme) -> Any:
    """Return the approximator as a complete quadratic in many variables, if it may be one."""
    series, box, d = scheme.regressor, scheme.box, scheme.box.n_dims
    if d < _MANY_STATES or not is_series(series, box) or getattr(series, "domain", None):
        return None
    if getattr(series, "degree", 2) is None:  # The default is 1 where factorising costs too much.
        series = clone(series).set_params(degree=2)
    try:
        terms = series.basis_layout(box).exponents
    except ValueError:  # More than its own limit.
        return None
    complete = len(terms) == count_terms("complete", (2,) * d) and terms.sum(1).max() == 2
    return series if complete else None
