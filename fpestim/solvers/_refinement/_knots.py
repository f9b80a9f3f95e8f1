"""Placing knots where the error is."""

import numpy as np
from scipy import ndimage

from ..._numerics.arrays import Array

#: The error falls like this power of the spacing: between a kink's 1 and a smooth cubic's 4.
_ORDER = 2.5
#: A broken line's gaps aim this much lower: their errors add up, and a gap's middle shows only part
#: of the error at a kink.
_MARGIN = 3.5
#: A gap holds a kink if its error is this many times the median of this many gaps around it.
_KINK, _NEIGHBOURHOOD = 1.5, 9
#: At a face that bears more blame than its neighbour, the gap is halved this many times. A singular
#: edge needs knots in geometric progression.
_EDGE_HALVINGS = 7
#: The gaps over which a cubic spreads an error.
_RIPPLE = 3
#: A smooth spline ripples unless each gap is within this factor of the next.
_GRADING = 3.2
#: Beyond the old box, each gap is this many times the one before.
_GROWTH = 1.3
#: The most knots that one widening adds on one side.
_MAX_ADDED = 120
#: Gaps below this share of a knot's own size are rounding.
_FINEST = 1e-11


def blame_gaps(knots: Array, points: Array, radius: Array, blame: Array) -> Array:
    """The largest blame in each gap between knots. A point stands for its ``radius``."""
    worst = np.zeros(len(knots) - 1)
    inside = (points >= knots[0]) & (points <= knots[-1])
    for place in (points - radius, points, points + radius):
        np.maximum.at(worst, np.searchsorted(knots[1:-1], place[inside]), blame[inside])
    return worst


def pieces_for(excess: Array) -> Array:
    """Into how many pieces to split each gap, to cut its error by the factor ``excess``."""
    return excess ** (1 / _ORDER)


def pieces_of_a_line(excess: Array) -> Array:
    """For a broken line, whose error falls like the spacing at a kink, and elsewhere its square."""
    excess = _MARGIN * excess
    smooth = np.minimum(ndimage.median_filter(excess, _NEIGHBOURHOOD, mode="nearest"), excess)
    return np.maximum(np.sqrt(excess), (excess - smooth) * (excess > _KINK * smooth))


def split(knots: Array, worst: Array, pieces: Array, max_pieces: int, finest: float) -> Array:
    """More knots, given each gap's error and the pieces that it calls for. None is moved."""
    gaps = np.diff(knots)
    pieces = np.clip(np.ceil(pieces), 1, max_pieces).astype(int)
    pieces[gaps < np.maximum(finest, _FINEST * abs(knots[1:]))] = 1
    added = [
        np.linspace(knots[i], knots[i + 1], pieces[i] + 1)[1:-1] for i in np.flatnonzero(pieces > 1)
    ]
    for end, inward in ((0, 1), (-1, -1)):
        if _is_singular(gaps[::inward], worst[::inward], pieces[::inward] == max_pieces):
            first = inward * gaps[end] / max_pieces
            added.append(knots[end] + first * 0.5 ** np.arange(1, _EDGE_HALVINGS))
    return np.unique(np.concatenate([knots, *added]))


def _is_singular(gaps: Array, worst: Array, bad: Array) -> bool:
    """Whether the face before the first gap bears more blame than what lies behind it."""
    # Once the knots close up towards a face, a cubic's error there shows in the next gaps too.
    closing = len(gaps) > 2 * _RIPPLE and gaps[_RIPPLE] > 2 * gaps[0]
    n = _RIPPLE if closing else 1
    return bool(len(gaps) > 1 and bad[:n].any() and worst[:n].max() > 2 * worst[n : 2 * n].max())


def graded(knots: Array) -> Array:
    """With further knots wherever a wide gap lies beside a narrow one."""
    while True:
        gaps = np.diff(knots)
        beside = np.minimum(np.append(gaps[1:], np.inf), np.append(np.inf, gaps[:-1]))
        wide = gaps > _GRADING * beside
        if not wide.any():
            return knots
        knots = np.sort(np.append(knots, knots[:-1][wide] + gaps[wide] / 2))


def extended(knots: Array, lower: float, upper: float) -> Array:
    """With knots out to the faces of a wider box."""
    below = -_outward(-knots[0], -lower, knots[1] - knots[0])
    return np.concatenate([below[::-1], knots, _outward(knots[-1], upper, knots[-1] - knots[-2])])


def _outward(old: float, new: float, gap: float) -> Array:
    if not new > old:
        return np.empty(0)
    if new < 0 and old < 2 * new:  # Towards zero, where a function that keeps its sign may blow up.
        n = int(np.ceil(np.log(old / new) / np.log(_GROWTH)))
        return np.geomspace(old, new, min(n, _MAX_ADDED) + 1)[1:]
    n = int(np.ceil(np.log1p((new - old) / gap * (_GROWTH - 1)) / np.log(_GROWTH)))
    steps = np.cumsum(np.geomspace(1, _GROWTH ** (n - 1), min(n, _MAX_ADDED)))
    return np.append(old + (new - old) * steps[:-1] / steps[-1], new)
