"""Building meshes: products of one sorted axis per variable.

Knots, the states at which errors are sampled, histograms and tables of a policy all use these.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Array, cartesian

#: Beyond this many variables a mesh is too large.
MAX_MESH_DIMS = 2
#: A gap below this share of the box's width holds a jump that has been located.
LOCATED = 3e-9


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


def marked_ends(marked: Array, j: int) -> Array:
    """Turn numbers on the gaps along axis j into the larger of the two beside each point."""
    padded = np.pad(marked, [(int(k == j),) * 2 for k in range(marked.ndim)])
    along = np.moveaxis(padded, j, 0)
    return np.moveaxis(np.maximum(along[1:], along[:-1]), 0, j)


def along(table: Array, j: int) -> Array:
    """Return a table on a mesh with one row per point of axis j."""
    return np.moveaxis(table, j, 0).reshape(table.shape[j], -1)


def grid_axes(X: Array) -> list[Array] | None:
    """Return the points of each variable, if ``X`` is their ordered product."""
    axes = [np.unique(column) for column in X.T]
    is_product = math.prod(map(len, axes)) == len(X) and np.array_equal(cartesian(axes), X)
    return axes if is_product else None
