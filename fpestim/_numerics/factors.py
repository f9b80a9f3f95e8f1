"""Sparse factorisation in an order that the caller knows to be good."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import Array


class Factors:
    """The LU factors of a matrix whose entries, in the given orders, lie near a monotone curve.

    That is so when states are ordered along a line and each leads to a few others. SuperLU's own
    orderings then fill in several times more. A singular matrix raises ``RuntimeError``.
    """

    def __init__(self, matrix: Any, rows: Array, columns: Array) -> None:
        self._rows, self._columns = rows, columns
        ordered = sparse.csc_array(sparse.csr_array(matrix)[rows][:, columns])
        self._factors = splu(ordered, "NATURAL", diag_pivot_thresh=0.01)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        given, found = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        out = np.empty_like(right)
        out[found] = self._factors.solve(right[given], "T" if transposed else "N")
        return out
