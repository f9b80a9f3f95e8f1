"""Array types, and the helpers that keep memory bounded and contiguous.

Tables of points are ``(n, d)`` but column-major wherever the library builds them: a variable is
then one contiguous vector, and NumPy's inner loops run over ``n`` instead of over a few columns.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rows = slice | Array

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
ALL = slice(None)

#: Numbers in one block's largest temporary: 1 MB, about a level-2 cache.
BLOCK_SIZE = 2**17
#: Up to this many, a loop over the columns beats NumPy's over the rows.
_FEW_COLUMNS = 8
#: Comparing with every edge beats a search for up to this many, from this many points on.
_FEW_EDGES, _MANY_POINTS = 24, 1000


def row_blocks(n_rows: int, width: int, min_rows: int = 1) -> list[slice]:
    """Split rows of ``width`` numbers each into even, cache-sized blocks."""
    most = max(BLOCK_SIZE // max(width, 1), min_rows)
    if n_rows <= most:
        return [slice(0, n_rows)]
    return even_slices(n_rows, -(-n_rows // most))


def even_slices(n_rows: int, n_slices: int) -> list[slice]:
    """That many, or fewer if one would be empty."""
    n_slices = min(n_slices, n_rows)
    edges = [n_rows * i // n_slices for i in range(n_slices + 1)]
    return [slice(edges[i], edges[i + 1]) for i in range(n_slices)]


def map_blocks(func: Callable[[slice], Array], n_rows: int, width: int, min_rows: int = 1) -> Array:
    """Stack the ``(rows, m)`` results of ``func`` over cache-sized blocks of rows."""
    blocks = row_blocks(n_rows, width, min_rows)
    first = func(blocks[0])
    if len(blocks) == 1:
        return first
    out = np.empty((n_rows, *first.shape[1:]), order="F")
    out[blocks[0]] = first
    for block in blocks[1:]:
        out[block] = func(block)
    return out


def tile_rows(X: Array, times: int) -> Array:
    """``times`` copies of the whole table, one below another, column-major."""
    n, d = X.shape
    out = np.empty((d, times, n))
    out[...] = X.T[:, None]
    return out.reshape(d, times * n).T


def take_rows(X: Array, rows: Rows) -> Array:
    """``X[rows]``, column-major. Indexing such a table by rows is several times slower."""
    if isinstance(rows, slice) or not X.flags.f_contiguous:
        return X[rows]
    return (X.T.compress(rows, axis=1) if rows.dtype == bool else X.T.take(rows, axis=1)).T


def row_max(table: Array) -> Array:
    """``table.max(1)``, which is many times slower on short rows that are contiguous."""
    return table.max(1) if table.shape[1] > _FEW_COLUMNS else reduce(np.maximum, table.T)


def count_true(table: Array) -> Array:
    """In each column. Bytes add up several times faster than Booleans that must be widened."""
    if len(table) > np.iinfo(np.uint8).max:
        return table.sum(0)
    return np.add.reduce(table.view(np.uint8), axis=0, dtype=np.uint8).astype(np.intp)


def count_passed(edges: Array, x: Array) -> Array:
    """How many of the sorted ``edges`` lie below each x. A search mispredicts its branches."""
    if len(edges) > _FEW_EDGES or len(x) < _MANY_POINTS:
        return edges.searchsorted(x)
    return count_true(np.ascontiguousarray(x) > edges[:, None])


def cartesian(axes: Sequence[Array]) -> Array:
    """Every combination of one value per axis, the last axis varying fastest."""
    sizes = [len(axis) for axis in axes]
    out = np.empty((len(axes), *sizes), dtype=np.result_type(*axes))
    for j, axis in enumerate(axes):
        out[j] = axis.reshape(-1, *[1] * (len(axes) - j - 1))
    return out.reshape(len(axes), -1).T


def row_product(tables: Sequence[Array]) -> Array:
    """Every combination of one row per table, side by side, the last varying fastest."""
    sizes = [len(table) for table in tables]
    out = np.empty((sum(table.shape[1] for table in tables), *sizes))
    columns = iter(out)
    for j, table in enumerate(tables):
        for column in table.T:
            next(columns)[...] = column.reshape(-1, *[1] * (len(tables) - j - 1))
    return out.reshape(len(out), math.prod(sizes)).T


def squeeze_outputs(Y: Array) -> Array:
    """The public shape of an ``(n, m)`` result: ``(n,)`` for one output."""
    return Y[:, 0] if Y.shape[1] == 1 else Y


def nonzero(scale: Array) -> Array:
    """A scale that is safe to divide by: zeros become ones."""
    return np.where(scale > 0, scale, 1.0)


def read_only(values: Any) -> Array:
    """A float64 copy that nobody can change."""
    out = np.array(values, dtype=float, order="F")
    out.flags.writeable = False
    return out
