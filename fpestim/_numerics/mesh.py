"""Building meshes: products of one sorted axis per variable.

Knots, the states at which errors are sampled, histograms and tables of a policy all use these.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .arrays import Array, cartesian

#: Beyond this many variables a mesh is too large.
MAX_MESH_DIMS = 2
#: A gap below this share of the box's width holds a jump that has been located.
LOCATED = 3e-9
#: A curve jumps where it moves by this many times what the slopes beside the gap account for.
_ABRUPT = 4.0


def subdivided(axis: Array, pieces: Array | int) -> Array:
    """Cut each gap of an axis into its number of equal pieces. No point is moved."""
    gaps = np.diff(axis)
    pieces = np.where(gaps > 0, pieces, 1)
    gap = np.repeat(np.arange(len(gaps)), pieces)
    place = np.arange(len(gap)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(axis[gap] + place * (gaps / pieces)[gap], axis[-1])


def extended(axis: Array, beyond: Callable[..., Array], *ends: Sequence[float]) -> Array:
    """Add points at both ends of an axis, by a rule that is written for the upper end.

    ``beyond(axis, *numbers)`` returns the points above an axis. Each of ``ends`` gives one of those
    numbers for the lower end and one for the upper. The lower end is mirrored, numbers and all.
    """
    below = beyond(-axis[::-1], *(-pair[0] for pair in ends))
    return np.concatenate([-below[::-1], axis, beyond(axis, *(pair[1] for pair in ends))])


def growing_gaps(axis: Array, end: float, growth: float, most: int) -> Array:
    """Return at most so many points above an axis, up to ``end``, at gaps that grow.

    Towards zero, where a function may blow up, they shrink with the distance to it instead.
    """
    last, gap = axis[-1], axis[-1] - axis[-2]
    if not end > last:
        return np.empty(0)
    if last / 2 < end < 0:
        n = int(np.ceil(np.log(last / end) / np.log(growth)))
        return np.geomspace(last, end, min(n, most) + 1)[1:]
    n = int(np.ceil(np.log1p((end - last) / gap * (growth - 1)) / np.log(growth)))
    steps = np.cumsum(growth ** np.arange(min(n, most)))
    return np.append(last + (end - last) * steps[:-1] / steps[-1], end)


def jumps(curves: Array, axis: Array, least: Array) -> Array:
    """Return the move of some curves ``(points, ...)`` in each gap where they jump, and else 0.

    A jump is a move by more than ``least`` beyond what the slopes beside the gap account for.
    """
    moves = np.nan_to_num(abs(np.diff(curves, axis=0)))
    gaps = np.diff(axis).reshape(-1, *[1] * (curves.ndim - 1))
    slopes = np.pad(moves / gaps, [(1, 1)] + [(0, 0)] * (curves.ndim - 1))
    return moves * (moves > least + _ABRUPT * gaps * np.maximum(slopes[2:], slopes[:-2]))


def inner_box(box: Any, is_defined: Callable[[int, float], bool], offsets: Sequence[float]) -> Any:
    """Move in each side of a box on which a problem is undefined, such as zero wealth.

    It moves by the first of the ``offsets``, as shares of the width, that leads to a value of its
    variable j at which ``is_defined(j, value)``.
    """
    ends = np.array([box.lower, box.upper])
    for side, j in np.ndindex(ends.shape):
        places = ends[side, j] + (1 - 2 * side) * 2 * box.half_width[j] * np.array([0, *offsets])
        ends[side, j] = next((x for x in places if is_defined(j, x)), places[0])
    return type(box)(*ends)


def box_without(box: Any, points: Array, margin: float) -> Any:
    """Move in the sides of a box until it keeps a ``margin`` from some points.

    The margin is a share of the width. Each move removes the most points for the volume that it
    takes. The result is ``None`` if that would cut off the centre.
    """
    depths = np.hstack([points - box.lower, box.upper - points]) / np.tile(2 * box.half_width, 2)
    cuts = np.zeros(depths.shape[1])
    while len(depths := depths[(depths + margin > cuts).all(1)]):
        trials = np.sort(depths, axis=0) + margin
        merit = np.arange(1, len(depths) + 1)[:, None] / (trials - cuts) * (trials < 0.5)
        if not merit.any():
            return None
        row, side = np.unravel_index(merit.argmax(), merit.shape)
        cuts[side] = trials[row, side]
    lower, upper = np.split(cuts, 2) * (2 * box.half_width)
    return type(box)(box.lower + lower, box.upper - upper)


def along(table: Array, j: int) -> Array:
    """Return a table on a mesh with one row per point of axis j."""
    return np.moveaxis(table, j, 0).reshape(table.shape[j], -1)


def grid_axes(X: Array) -> list[Array] | None:
    """Return the points of each variable, if ``X`` is their ordered product."""
    axes = [np.unique(column) for column in X.T]
    is_product = math.prod(map(len, axes)) == len(X) and np.array_equal(cartesian(axes), X)
    return axes if is_product else None
