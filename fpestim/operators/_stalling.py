"""Choosing among equally good actions when the future is not discounted.

An action that changes nothing is then worth as much as the best, but whoever always takes it never
collects that value. So of the best actions, one is taken that can lead nearer to the end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._numerics.arrays import Array, row_blocks
from ..problems._bellman import BellmanEquations
from ._batch import Batch

#: Actions tie if their worth differs by this share of the largest: about the iteration's error.
_TIE = 1e-9


class Stalling:
    """``worth(batch, y)`` is what some controls are worth at a batch's states."""

    def __init__(
        self, equations: BellmanEquations, worth: Callable[..., Array], batch: Batch
    ) -> None:
        self._equations, self._worth, self._batch = equations, worth, batch
        self._actions: Any = equations.actions

    def best_actions(self, chosen: Array, f: Any) -> Array:
        """Exchange each of the ``chosen`` actions for an equal one, if that ends sooner."""
        batch = self._batch
        rows = np.flatnonzero(self._is_undiscounted(batch.X, chosen))
        if not len(rows):
            return chosen
        owners, actions, _ = self._ties(batch[rows])
        contested = np.bincount(owners)[owners] > 1
        if not contested.any():
            return chosen
        owners, actions = rows[owners[contested]], actions[contested]
        distance = self._distance_after(batch[owners], actions, f)
        order = np.lexsort((actions != chosen[owners], distance, owners))
        first = order[np.unique(owners[order], return_index=True)[1]]
        chosen = np.array(chosen)
        chosen[owners[first]] = actions[first]
        return chosen

    def _is_undiscounted(self, x: Array, actions: Array) -> Array:
        return np.ravel(self._equations.discount_at(x, self._actions[actions]) >= 1 - _TIE)

    def _ties(self, batch: Batch) -> tuple[Array, Array, Array]:
        """List the best actions, as their rows and their numbers; and return each row's value."""
        n_actions, found = len(self._actions), []
        for block in row_blocks(len(batch.X), n_actions):
            rows = np.repeat(np.arange(len(batch.X))[block], n_actions)
            y = np.tile(self._actions, (len(rows) // n_actions, 1))
            worth = np.nan_to_num(self._worth(batch[rows], y), nan=-np.inf).reshape(-1, n_actions)
            best = worth.max(1, keepdims=True)
            owners, actions = np.nonzero(worth >= best - _TIE * abs(best))
            found.append((owners + block.start, actions, best[:, 0]))
        owners, actions, values = map(np.concatenate, zip(*found))
        return owners, actions, values

    def _moves(self, batch: Batch, actions: Array) -> tuple[Array, Array]:
        """Return next period's states after undiscounted actions, and the row of each."""
        rows = np.flatnonzero(self._is_undiscounted(batch.X, actions))
        if not len(rows):
            return batch.X[:0], rows
        part = batch[rows]
        ahead = self._equations.transition(*part.expand(self._actions[actions[rows]]))
        possible = part.possible()
        return ahead[possible], np.tile(rows, part.n_nodes)[possible]

    def _distance_after(self, batch: Batch, actions: Array, f: Any) -> Array:
        """Count the fewest periods until the future is discounted, after each action.

        Among continuous states it is only known whether the action changes the state.
        """
        ahead, rows = self._moves(batch, actions)
        cells = self._equations.space.cells
        if cells is None or self._equations.space.domain.n_dims:
            later = np.where((ahead == batch.X[rows]).all(1), np.inf, 0.0)
        else:
            known = self._batch.memory.get("distances")
            if known is None or known[0] is not f:
                known = self._batch.memory["distances"] = f, self._distances(cells)
            later = known[1][cells.index_of(ahead)]
        distance = np.zeros(len(actions))
        distance[rows] = np.inf
        np.minimum.at(distance, rows, 1 + later)
        return distance

    def _distances(self, cells: Any) -> Array:
        """Count those periods from each cell, by best actions. A value of 0 needs no more."""
        batch = Batch.of(self._equations.space, cells.values, self._batch.rule)
        owners, actions, values = self._ties(batch)
        ahead, rows = self._moves(batch[owners], actions)
        edges = np.ones(len(rows)), (cells.index_of(ahead), owners[rows])
        ends = np.union1d(np.delete(owners, rows), np.flatnonzero(values == 0))
        if not len(ends):
            return np.zeros(cells.size)
        backward = sparse.csr_matrix(edges, (cells.size, cells.size))
        return dijkstra(backward, indices=ends, unweighted=True, min_only=True)
