"""A series at states under many shocks, with each endogenous factor computed once.

Next period's endogenous variables are chosen today, and so are the same at every shock node. A term
is a product of a part in those and a part in the others, the exogenous ones. The first is summed
out once per state, which leaves a far shorter series for the nodes.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .arrays import Array, row_blocks
from .terms import Terms, make_terms, selected_table

#: ``table(points, variables)``: the univariate functions ``(degree + 1, k, n)`` at points
#: ``(k, n)`` of the k variables that a mask picks.
Univariate = Callable[[Array, Array], Array]

#: Beside one in a table, a multiplication in a large matrix product costs the first share, and one
#: in a stack of small products the second.
_IN_PRODUCT, _IN_STACK = 0.1, 0.2
#: What each of the stack's products costs in itself, and what a call does.
_PER_PRODUCT, _PER_CALL = 150, 100_000


def exogenous(points: Array) -> Array:
    """For points ``(d, q, n)``: the variables that differ from node to node."""
    moves = (points[:, -1] != points[:, 0]).any(1)
    moves[~moves] = (points[~moves] != points[~moves, :1]).any((1, 2))
    return moves


class _Part:
    """The distinct parts that some terms have in some variables, and each term's own."""

    def __init__(self, exponents: Array, whole: bool) -> None:
        _, first, same = np.unique(exponents, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)  # The terms' own order is the quickest to tabulate.
        self.exponents, self.of_term = exponents[first[order]], np.argsort(order)[same.ravel()]
        self._terms = Terms(self.exponents) if whole else None

    def __len__(self) -> int:
        return len(self.exponents)

    def table(self, univariate: Array) -> Array:
        if self._terms is None:
            return selected_table(univariate, self.exponents)
        return self._terms.table(univariate)


@lru_cache(maxsize=32)
def split_terms(kind: str, degrees: tuple[int, ...]) -> "SplitSeries":
    """For ``make_terms(kind, degrees)``."""
    return SplitSeries(make_terms(kind, degrees).exponents)


class SplitSeries:
    """Terms with these exponents. They are ``whole`` if they make a set of ``Terms``."""

    def __init__(self, exponents: Array, whole: bool = True) -> None:
        self._exponents, self._whole = exponents, whole
        self._parts: dict[bytes, tuple[_Part, _Part]] = {}

    def __reduce__(self) -> tuple[type, tuple[Array, bool]]:
        """A copy starts without the cache, which another thread may be filling."""
        return SplitSeries, (self._exponents, self._whole)

    def values(
        self, points: Array, coef: Array, table: Univariate, usual_cost: float
    ) -> Array | None:
        """``(q n, m)`` at points ``(d, q, n)``; ``None`` if ``usual_cost`` a point is less."""
        (_, q, n), m = points.shape, len(coef)
        if q * n * usual_cost < 2 * _PER_CALL or not 0 < (moves := exogenous(points)).mean() < 1:
            return None
        if (key := moves.tobytes()) not in self._parts:
            self._parts[key] = (
                _Part(self._exponents[:, ~moves], self._whole),
                _Part(self._exponents[:, moves], self._whole),
            )
        inner, outer = self._parts[key]
        cost = len(inner) * (1 + _IN_PRODUCT * m * len(outer)) + _PER_PRODUCT + _PER_CALL / n
        if cost + q * len(outer) * (1 + _IN_STACK * m) > q * usual_cost:
            return None
        spread = np.zeros((len(inner), m, len(outer)))
        spread[inner.of_term, :, outer.of_term] = coef.T
        out = np.empty((m, q, n))
        for rows in row_blocks(n, len(outer) * (q + m) // 2, 16):
            once = inner.table(table(points[~moves, 0, rows], ~moves))
            shorter = (once.T @ spread.reshape(len(inner), -1)).reshape(-1, m, len(outer))
            by_state = points[moves, :, rows].transpose(0, 2, 1).reshape(moves.sum(), -1)
            each = outer.table(table(by_state, moves)).reshape(len(outer), -1, q)
            out[:, :, rows] = (shorter @ each.transpose(1, 0, 2)).transpose(1, 2, 0)
        return out.reshape(m, -1).T
