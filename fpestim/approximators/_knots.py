"""Placing a spline's knots where the error is."""

from functools import partial

import numpy as np
from scipy import ndimage

from .._indicators import ErrorIndicators
from .._numerics.arrays import Array
from .._numerics.mesh import LOCATED, extended, growing_gaps, subdivided

#: The error falls like this power of the spacing: between a kink's 1 and a smooth cubic's 4.
_ORDER = 2.5
#: Whatever the target, a gap is split if it has this share of the worst gap's error.
_WORST = 0.75
#: If a gap may get more pieces than this, it matters at what rate its own error falls.
_FEW_PIECES = 5
#: A linear spline's gaps then aim this much lower: their errors add up, and a gap's middle shows
#: only part of the error at a kink.
_MARGIN = 3.5
#: A gap holds a kink if its error is this many times the median of this many gaps around it.
_KINK, _NEIGHBOURHOOD = 1.5, 9
#: At a singular boundary the gap is halved this many times, for knots in geometric progression.
_BOUNDARY_HALVINGS = 7
#: The gaps over which a cubic spreads an error.
_RIPPLE = 3
#: A smooth spline ripples unless each gap is within this factor of the next.
_GRADING = 3.2
#: Beyond the old box, each gap is this many times the one before: on a line or a plane, and in more
#: variables, where a knot costs more.
_GROWTH = 1.3, 1.7
#: The most knots that one widening adds on one side.
_MAX_ADDED = 120
#: Gaps below this share of a knot's own size are rounding.
_FINEST = 1e-11


def split_by_error(knots: list[Array], errors: ErrorIndicators, linear: bool) -> list[Array]:
    """Split the gaps whose error is above the target, in each variable. No knot is moved."""
    if not errors.measured:
        return [subdivided(axis, 2) for axis in knots]
    worst = list(map(_by_gap, knots, errors.points.T, errors.radius.T, errors.by_variable.T))
    target = min(errors.target, _WORST * max(each.max() for each in worst)) or 1.0
    most, found = errors.max_growth, []
    for j, axis in enumerate(knots):
        excess = worst[j] / target
        pieces = _linear_pieces(excess) if linear and most > _FEW_PIECES else excess ** (1 / _ORDER)
        pieces = np.clip(np.ceil(pieces), 1, most).astype(int)
        # Only a linear spline can hold a jump. Others need far narrower gaps at a singularity.
        located = LOCATED * errors.domain.half_width[j] if linear and errors.domain else 0.0
        pieces[np.diff(axis) < np.maximum(located, _FINEST * abs(axis[1:]))] = 1
        found.append(_split(axis, worst[j], pieces, most))
    return found


def _by_gap(knots: Array, points: Array, radius: Array, errors: Array) -> Array:
    """Return the largest error in each gap between knots. A point stands for its ``radius``."""
    worst = np.zeros(len(knots) - 1)
    inside = (points >= knots[0]) & (points <= knots[-1])
    for place in (points - radius, points, points + radius):
        np.maximum.at(worst, np.searchsorted(knots[1:-1], place[inside]), errors[inside])
    return worst


def _linear_pieces(excess: Array) -> Array:
    """Count the pieces that cut a linear spline's error in each gap by the factor ``excess``.

    That error falls like the spacing at a kink, and like its square elsewhere.
    """
    excess = _MARGIN * excess
    smooth = np.minimum(ndimage.median_filter(excess, _NEIGHBOURHOOD, mode="nearest"), excess)
    return np.maximum(np.sqrt(excess), (excess - smooth) * (excess > _KINK * smooth))


def _split(knots: Array, worst: Array, pieces: Array, most: int) -> Array:
    """Cut each gap into its pieces, and close in on an end that looks singular."""
    gaps, found = np.diff(knots), [subdivided(knots, pieces)]
    for end, inward in ((0, 1), (-1, -1)):
        if _is_singular(gaps[::inward], worst[::inward], pieces[::inward] == most):
            first = inward * gaps[end] / most
            points = knots[end] + first * 0.5 ** np.arange(1, _BOUNDARY_HALVINGS)
            found.append(np.setdiff1d(points, np.concatenate(found)))
    return np.sort(np.concatenate(found))


def _is_singular(gaps: Array, worst: Array, bad: Array) -> bool:
    """Tell whether the error in the first gap is large, and far above that in the next."""
    # Once the knots close up towards an end, a cubic's error there shows in the next gaps too.
    closing = len(gaps) > 2 * _RIPPLE and gaps[_RIPPLE] > 2 * gaps[0]
    n = _RIPPLE if closing else 1
    return bool(len(gaps) > 1 and bad[:n].any() and worst[:n].max() > 2 * worst[n : 2 * n].max())


def graded(knots: Array) -> Array:
    """Halve every gap that is far wider than one beside it, until there is none."""
    while True:
        gaps = np.diff(knots)
        sizes = np.pad(np.where(gaps > 0, gaps, np.inf), 1, constant_values=np.inf)
        wide = gaps > _GRADING * np.minimum(sizes[2:], sizes[:-2])
        if not wide.any():
            return knots
        knots = subdivided(knots, 1 + wide)


def extended_knots(knots: list[Array], lower: Array, upper: Array) -> list[Array]:
    """Add knots out to the sides of a wider box, at gaps that grow."""
    outward = partial(growing_gaps, growth=_GROWTH[len(knots) > 2], most=_MAX_ADDED)
    return [extended(axis, outward, ends) for axis, *ends in zip(knots, lower, upper)]
