"""Sparse factorisation in an order that the caller knows to be good."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import ALL, Array

#: A band is narrow if its factorisation takes no more operations than this, with this many
#: exceptions; and a matrix with fewer rows than this is quick in any order.
_MAX_OPERATIONS, _N_DEFERRED, _SMALL = 3e9, 64, 2000


def narrow_order(matrix: Any) -> Array | None:
    """The given order, with the most linked unknowns last, if the rest then form a narrow band."""
    n, (rows, columns) = matrix.shape[0], matrix.nonzero()
    deferred = np.zeros(n, bool)
    deferred[np.argsort(-np.bincount(np.append(rows, columns), minlength=n))[:_N_DEFERRED]] = True
    width = abs(rows - columns)[~(deferred[rows] | deferred[columns])].max(initial=0)
    narrow = n * (float(width) + _N_DEFERRED) ** 2 < _MAX_OPERATIONS
    return np.argsort(deferred, kind="stable") if narrow else None


class Factors:
    """The LU factors of a matrix whose entries, in the given orders, lie near a monotone curve.

    That is so when states are ordered along a line and each leads to a few others. SuperLU's own
    ordering, which is used if none is given or found, then fills in several times more. A singular
    matrix raises ``RuntimeError``.
    """

    def __init__(
        self, matrix: Any, rows: Array | None = None, columns: Array | None = None
    ) -> None:
        if rows is None and matrix.shape[0] > _SMALL:
            rows = columns = narrow_order(matrix)
        self._rows, self._columns = (ALL if order is None else order for order in (rows, columns))
        if not np.isfinite(matrix.data).all():
            raise RuntimeError("The matrix is not finite.")
        if rows is None or columns is None:
            self._factors = splu(sparse.csc_array(matrix))
        else:
            if (np.diff([rows, columns]) < 0).any():
                matrix = sparse.csr_array(matrix)[rows][:, columns]
            self._factors = splu(sparse.csc_array(matrix), "NATURAL", diag_pivot_thresh=0.01)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        given, found = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        out = np.empty_like(right)
        out[found] = self._factors.solve(right[given], "T" if transposed else "N")
        return out


class BlockFactors:
    """Solves with I − A, where each block of unknowns depends only on itself and earlier ones.

    ``factor(own, i)`` factorises I − ``own`` for block i. If A is not of that form,
    ``RuntimeError`` is raised.
    """

    def __init__(self, A: Any, blocks: list[Array], factor: Callable[[Any, int], Factors]) -> None:
        self._order = np.concatenate(blocks)
        ordered = sparse.csr_array(A)[self._order][:, self._order]
        ordered.eliminate_zeros()
        ends = np.cumsum([0, *map(len, blocks)])
        self._blocks = []
        for i, (start, end) in enumerate(pairwise(ends)):
            rows = ordered[start:end]
            reach = rows.indices.max(initial=-1)
            if reach >= end:
                raise RuntimeError("A block depends on a later one.")
            own = factor(rows[:, start:end], i) if reach >= start else None
            first = min(rows.indices.min(initial=start), start)
            self._blocks.append((slice(start, end), own, slice(first, start), rows[:, first:start]))

    def solve(self, right: Array, transposed: bool = False) -> Array:
        x = right[self._order]
        for block, own, earlier, links in self._blocks[:: -1 if transposed else 1]:
            if not transposed:
                x[block] += links @ x[earlier]
            if own is not None:
                x[block] = own.solve(x[block], transposed)
            if transposed:
                x[earlier] += links.T @ x[block]
        out = np.empty_like(x)
        out[self._order] = x
        return out
