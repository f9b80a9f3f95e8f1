"""Policies that lead, in however many periods, to states at which the model is not defined.

A maximiser can borrow from an extrapolated value: consume more than the economy makes, and count on
a future that does not exist. The value then solves its equation in the box, and is still wrong.
"""

from collections.abc import Callable

import numpy as np

from .._numerics.arrays import Array
from .._numerics.newton import clip
from .._parts.defaults import is_finite_lived
from .._records import ErrorEstimate, Fit
from .._refusals import REFUSALS, raise_if_ours
from .._validation import describe_state
from ..operators import Batch
from ..spaces import Box
from .probes import spread_to_boundary

#: The paths, and the most periods of each.
_N_PATHS, _N_PERIODS = 32, 300
#: A path is at rest once a period moves it by less than this share of the box's width.
_AT_REST = 1e-4
#: The value counts on a step if its equation holds there to this share of its size.
_BELIEVED = 0.01


def dead_end(fit: Fit) -> ErrorEstimate | None:
    """Return an infinite error if a maximiser's paths from the user's box meet a dead end."""
    operator, space = fit.operator, fit.space
    if not (operator.traits.maximizes and operator.equations and space.domain.n_dims):
        return None
    if is_finite_lived(operator) or not operator.equations.has_bounds:
        return None
    try:
        if not _may_meet_one(fit):
            return None
        found = _last_steps(fit, _starts(fit, space.domain), lambda x, _: fit.policy(x), True)
    except REFUSALS as refusal:
        # A model that refuses states far from its box is seen to do so elsewhere.
        raise_if_ours(refusal)
        return None
    if found is None:
        return None
    start, end = found
    obstacle = (
        f"its policy leads to {describe_state(end, space.names)}, where {operator.name} is not "
        "defined, on a path that begins"
    )
    remedy = "Let the bounds rule out choices that lead there, or give them a reward of -inf."
    return ErrorEstimate.infinite("domain", start, obstacle, remedy)


def _starts(fit: Fit, box: Box) -> Array:
    X = fit.space.spread(_N_PATHS)
    X[:, : box.n_dims] = spread_to_boundary(box, _N_PATHS)
    return np.where(fit.beyond(X)[:, None], X[-1], X)


def _may_meet_one(fit: Fit) -> bool:
    """Look quickly: follow only the paths that leave the mesh, with their controls held."""
    x, equations = _starts(fit, fit.solved_box), fit.equations
    first = fit.policy(x)

    def held(x: Array, paths: Array) -> Array:
        y = clip(first[paths], equations.bounds(x, first[paths]))
        return np.where(equations.feasible(x, y)[:, None], y, np.nan)

    return _last_steps(fit, x, held, False) is not None


def _last_steps(
    fit: Fit, starts: Array, policy: Callable[[Array, Array], Array], inside: bool
) -> tuple[Array, Array] | None:
    """Find a path that ends on a step which the value counts on. Return its start and its end.

    The paths meet typical shocks. Unless ``inside``, only those beyond the mesh go on.
    """
    equations, d, width = fit.equations, fit.space.domain.n_dims, 2 * fit.space.domain.half_width
    x, paths = starts, np.arange(len(starts))
    before = x
    for period in range(_N_PERIODS):
        y = policy(x, paths)
        ahead, chosen = np.full(x.shape, np.nan), np.isfinite(y).all(1)
        if chosen.any():
            some = x[chosen], y[chosen]
            ahead[chosen] = equations.move_on(*some, fit.space.typical_eps(*some), x[chosen])
        lost = ~np.isfinite(ahead).all(1)
        if period and lost.any() and (wrong := _is_believed(fit, before[lost])).any():
            return starts[paths[lost][wrong][0]], x[lost][wrong][0]
        going = ~lost & (abs(ahead - x)[:, :d] > _AT_REST * width).any(1)
        going &= inside | fit.beyond(ahead)
        if not going.any():
            break
        x, before, paths = ahead[going], x[going], paths[going]
    return None


def _is_believed(fit: Fit, X: Array) -> Array:
    targets = fit.operator.step(fit.function, Batch.of(fit.space, X, fit.rule))
    return np.all(abs(targets - fit.function(X)) < _BELIEVED * fit.scale, axis=1)
