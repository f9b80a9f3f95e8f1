"""The states that are never interpolated: listed values, and the values of a Markov chain.

A *combination* is one value of each discrete state. A *cell* is a combination with one value of
the chain. Both are numbered with the last variable varying fastest.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._numerics.arrays import Array, cartesian, row_product
from ..spaces import MarkovChain

#: A number stands for a listed value if it is within this share of the list's range,
_TOLERANCE = 1e-6
#: and within this share of the way to the next value.
_SHARE_OF_GAP = 1e-3


class Listed:
    """The distinct values of one discrete state, in the user's order."""

    def __init__(self, values: Array) -> None:
        self.values, self._order = values, values.argsort()
        ranked = values[self._order]
        gaps = np.diff(ranked)
        self._midpoints = ranked[:-1] + gaps / 2
        even = len(gaps) > 0 and abs(np.diff(values) - gaps[0]).max() < 1e-12 * gaps[0]
        self._step = gaps[0] if even else None
        nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        self._slack = np.empty(len(values))
        self._slack[self._order] = np.minimum(
            _TOLERANCE * np.maximum(np.ptp(values), abs(ranked)), _SHARE_OF_GAP * nearest
        )

    def index_of(self, x: Array) -> Array:
        """The place of the value that is nearest to each number."""
        if self._step is None:
            return self._order[np.searchsorted(self._midpoints, x)]
        place = x - (self.values[0] - self._step / 2)
        if self._step != 1:
            place /= self._step
        return np.fmin(np.fmax(place, 0, out=place), len(self.values) - 1, out=place).astype(
            np.intp
        )

    def match(self, x: Array) -> tuple[Array, Array | None]:
        """The nearest values, and which numbers are not theirs; ``None`` if all are exact."""
        index = self.index_of(x)
        nearest = self.values.take(index)
        if (nearest == x).all():
            return nearest, None
        return nearest, ~(abs(x - nearest) <= self._slack[index])


class Cells:
    """They fill the last columns of a state. ``kept`` restricts them to some combinations."""

    def __init__(
        self, lists: Sequence[Listed], chain: MarkovChain | None, kept: Array | None = None
    ) -> None:
        self.lists, self.chain, self.kept = lists, chain, kept
        self.n_dims = len(lists) + (0 if chain is None else chain.n_dims)
        self.per_combination = 1 if chain is None else len(chain.values)
        self._shape = [len(listed.values) for listed in lists]
        self.n_combinations = math.prod(self._shape) if kept is None else len(kept)
        self.size = self.n_combinations * self.per_combination

    def __deepcopy__(self, memo: object) -> "Cells":
        return self

    def only(self, combinations: Array) -> "Cells":
        """The cells of some combinations, which are given in increasing order."""
        return Cells(self.lists, self.chain, combinations)

    @cached_property
    def combinations(self) -> Array:
        """Their values, one row each."""
        if not self.lists:
            return np.empty((1, 0))
        if self.kept is None:
            return cartesian([listed.values for listed in self.lists])
        places = np.unravel_index(self.kept, self._shape)
        return np.column_stack([listed.values[i] for listed, i in zip(self.lists, places)])

    @cached_property
    def values(self) -> Array:
        """The cells' values, one row each."""
        chain = self.chain
        return (
            self.combinations if chain is None else row_product([self.combinations, chain.values])
        )

    def combination_of(self, X: Array) -> Array:
        """For each state, the number of the nearest among all combinations."""
        if not self.lists:
            return np.zeros(len(X), np.intp)
        columns = X.T[-self.n_dims :]
        index = self.lists[0].index_of(columns[0])
        for listed, column in zip(self.lists[1:], columns[1:]):
            index = index * len(listed.values) + listed.index_of(column)
        return index

    def index_of(self, X: Array) -> Array:
        """For each state, the number of its cell; of some cell, if its own is not kept."""
        if self.chain is not None and self.n_combinations == 1:
            return self.chain.index_of(X)
        index = self.combination_of(X)
        if self.kept is not None:
            index = np.searchsorted(self.kept[:-1], index)
        return (
            index if self.chain is None else index * self.per_combination + self.chain.index_of(X)
        )

    def numbers(self, combinations: Array) -> Array:
        """The cells of some combinations."""
        per = self.per_combination
        return (combinations[:, None] * per + np.arange(per)).ravel()

    def match(self, table: Array) -> tuple[Array, Array | None]:
        """Columns of the discrete states with their listed values made exact; and what is not."""
        matches = [listed.match(column) for listed, column in zip(self.lists, table.T)]
        if all(wrong is None for _, wrong in matches):
            return table, None
        none = np.zeros(len(table), bool)
        wrong = np.column_stack([none if wrong is None else wrong for _, wrong in matches])
        exact = np.where(wrong, table, np.column_stack([nearest for nearest, _ in matches]))
        return exact, wrong if wrong.any() else None
