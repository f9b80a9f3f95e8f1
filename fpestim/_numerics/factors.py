"""Sparse factorisation whose cost is counted before it is begun.

Elimination fills in only the *envelope* of a matrix: each row from its first entry on, and each
column from its first entry down. One pass over the entries therefore bounds the time and the
memory of a factorisation in a given order, apart from the few rows that pivoting exchanges.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .arrays import Array

#: A matrix with no more rows than this is quick in any order, even if it fills in completely.
_SMALL = 700
#: A Krylov solve takes about as long as this many operations for each entry of the matrix.
_KRYLOV_OPERATIONS = 500
#: No factorisation may take more operations or entries: a few seconds, and about 400 MB.
_MAX_OPERATIONS, _MAX_ENTRIES = 1e10, 3e7
#: The most linked unknowns, such as a state after a reset, which may be eliminated last.
_N_DEFERRED = 64


class Cost(NamedTuple):
    """Upper bounds on the multiplications of a factorisation, and on the entries that it adds."""

    operations: float
    entries: float

    @property
    def is_affordable(self) -> bool:
        return self.operations <= _MAX_OPERATIONS and self.entries <= _MAX_ENTRIES


def elimination_cost(rows: Array, columns: Array, n: int) -> Cost:
    """Bound the cost of factorising, in its own order, a matrix with entries at these places."""

    def front(lines: Array, places: Array) -> Array:
        """Count the later lines that have begun, at each pivot."""
        first = np.arange(n, dtype=places.dtype)
        np.minimum.at(first, lines, places)
        return np.cumsum(np.bincount(first, minlength=n)) - np.arange(1.0, n + 1)

    below, beside = front(rows, columns), front(columns, rows)
    operations = float(below @ beside)
    return Cost(operations, min(float(below.sum() + beside.sum()), operations))


def _orders(matrix: Any) -> Iterator[Array]:
    """Yield the given order and Cuthill and McKee's, each with the most linked unknowns last.

    The second is within groups of unknowns that lead to each other, which it keeps together.
    """
    n = matrix.shape[0]
    links = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=n)
    deferred = np.zeros(n, bool)
    deferred[np.argsort(-links)[:_N_DEFERRED]] = True
    yield np.argsort(deferred, kind="stable")
    rest, places = np.flatnonzero(~deferred), np.arange(n)
    places[rest[reverse_cuthill_mckee(matrix[rest][:, rest] != 0)]] = rest
    yield np.lexsort((places, deferred, -connected_components(matrix, connection="strong")[1]))


class Factors:
    """The LU factors of a matrix, which are found at the first solve if they are affordable.

    The matrix is ``ordered`` if its entries lie near a monotone curve. That is so when states are
    ordered along a line and each leads to a few others. Otherwise a better order is looked for.
    """

    def __init__(self, matrix: Any, ordered: bool) -> None:
        self._matrix, self._ordered, n = matrix, ordered, matrix.shape[0]
        self._order: Array | None = None
        self.cost = Cost(n**3 / 3, n**2)
        #: Whether the factorisation takes no longer than a Krylov solve usually does.
        self.is_cheap = n <= _SMALL
        if self.is_cheap:
            return
        self._ordered, enough = True, max(_SMALL**3 / 3, _KRYLOV_OPERATIONS * matrix.nnz)
        entries = matrix.tocoo(copy=False)
        self.cost = elimination_cost(entries.row, entries.col, n)
        if not ordered and self.cost.operations > enough:
            for order in _orders(sparse.csr_array(matrix)):
                place = np.argsort(order).astype(entries.row.dtype)
                if (
                    cost := elimination_cost(place[entries.row], place[entries.col], n)
                ) < self.cost:
                    self._order, self.cost = order, cost
        self.is_cheap = self.cost.operations <= enough and self.cost.is_affordable

    @cached_property
    def _factors(self) -> Any:
        matrix, order = self._matrix, self._order
        if not (self.cost.is_affordable and np.isfinite(matrix.data).all()):
            return None
        if not (abs(matrix).sum(0).all() and abs(matrix).sum(1).all()):
            return None  # On an empty row or column SuperLU prints errors before it gives up.
        matrix = sparse.csc_array(matrix if order is None else matrix[order][:, order])
        try:
            return (
                splu(matrix, "NATURAL", diag_pivot_thresh=0.01) if self._ordered else splu(matrix)
            )
        except RuntimeError:  # It is singular.
            return None

    def solve(self, right: Array, transposed: bool = False) -> Array | None:
        """Return the solution, or ``None`` if the factors cost too much or do not exist."""
        if self._factors is None:
            return None
        order, out = slice(None) if self._order is None else self._order, np.empty_like(right)
        out[order] = self._factors.solve(right[order], "T" if transposed else "N")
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
        factors = [own for _, own, _, _ in self._blocks if own is not None]
        self.cost = Cost(*map(sum, zip((0.0, 0.0), *(own.cost for own in factors))))
        self.is_cheap = self.cost.is_affordable and all(own.is_cheap for own in factors)

    def solve(self, right: Array, transposed: bool = False) -> Array | None:
        """Return the solution, or ``None`` if the factors cost too much or do not exist."""
        if not self.cost.is_affordable:
            return None
        x = right[self._order]
        for block, own, earlier, links in self._blocks[:: -1 if transposed else 1]:
            if not transposed:
                x[block] += links @ x[earlier]
            if own is not None:
                if (found := own.solve(x[block], transposed)) is None:
                    return None
                x[block] = found
            if transposed:
                x[earlier] += links.T @ x[block]
        out = np.empty_like(x)
        out[self._order] = x
        return out
