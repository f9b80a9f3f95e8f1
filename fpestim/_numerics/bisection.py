"""Where many functions of one variable change their sign, be it at a root or at a jump."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array

#: ``g(points, which)``: values ``(copies, k)`` at trials of that shape, for k of the problems.
Curve = Callable[[Array, Array], Array]

#: A change of sign is looked for at these shares of a variable's size from the start.
_RUNGS = np.array([1e-3, 0.01, 0.05, 0.2, 0.5, 0.9, 3.0])
#: Each round cuts a bracket into so many pieces, and so many rounds take it to rounding.
_PIECES, _ROUNDS = 8, 17
#: Across the last bracket, a function changes by less than this share of its change across the
#: first if it is continuous, and by more than this multiple if it has a pole.
_CONTINUOUS, _POLE = 1e-7, 1e3
#: A smaller jump is taken for the noise of a solve inside the function.
_NOISE = 1e-5
#: A jump that was found before is still there if the sign changes within this share of the size.
_BESIDE = 1e-12


class Crossings(NamedTuple):
    #: NaN where there is none.
    places: Array
    jumps: Array


def find_crossings(g: Curve, start: Array, size: Array, lower: Array, upper: Array) -> Crossings:
    """Find the change of sign that is nearest to each start, or a bound that excuses the sign."""
    n, rungs = len(start), np.concatenate([-_RUNGS[::-1], [0], _RUNGS])[:, None]
    points = np.clip(start + rungs * size, lower, upper)
    values = g(points, np.arange(n))
    values[((points == lower) & (values > 0)) | ((points == upper) & (values < 0))] = 0
    distance = np.where(values[1:] * values[:-1] <= 0, abs(rungs[1:] + rungs[:-1]), np.inf)
    places, jumps = np.full(n, np.nan), np.zeros(n, bool)
    if not len(rows := np.flatnonzero(np.isfinite(distance).any(0))):
        return Crossings(places, jumps)
    pair = distance[:, rows].argmin(0) + np.array([[0], [1]])
    ends, heights = points[pair, rows], values[pair, rows]
    first, each = np.ptp(heights, axis=0), np.arange(len(rows))
    for _ in range(_ROUNDS):
        points = np.linspace(ends[0], ends[1], _PIECES + 1)
        values = np.vstack([heights[:1], g(points[1:-1], rows), heights[1:]])
        pair = (values[1:] * values[:-1] <= 0).argmax(0) + np.array([[0], [1]])
        ends, heights = points[pair, each], values[pair, each]
        if not (np.ptp(heights, axis=0) <= _POLE * first).any():
            break
    last, nearer = np.ptp(heights, axis=0), abs(heights).argmin(0)
    found = (heights[0] * heights[1] <= 0) & (last <= _POLE * first)
    places[rows[found]] = ends[nearer, each][found]
    jumps[rows] = found & (last > np.maximum(_CONTINUOUS * first, _NOISE)) & heights.all(0)
    return Crossings(places, jumps)


def still_cross(g: Curve, places: Array, size: Array) -> Array:
    """Mark the functions whose sign changes at these places."""
    left, right = g(places + np.array([[-_BESIDE], [_BESIDE]]) * size, np.arange(len(places)))
    return left * right < 0
