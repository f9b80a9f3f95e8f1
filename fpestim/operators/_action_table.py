"""The rewards and next states of finite actions, found once for states that stay where they are.

What follows a choice is then valued once for each distinct next state. If ``transition`` does not
look at the state, that is once for each action and value of the chain.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics.arrays import Array, row_blocks, take_rows
from ..problems._bellman import BellmanEquations
from ._batch import Batch, Function, averaged

#: The most pairs of a state and an action, and the most numbers of their next states.
_MAX_PAIRS, _MAX_NUMBERS = 20_000_000, 20_000_000
#: The next states that are looked at to see whether at most half of them are distinct.
_SAMPLE = 4000

#: ``next_states(batch, y)``, with one row per state and node.
NextStates = Callable[[Batch, Array], Array]


def action_table(
    equations: BellmanEquations, batch: Batch, f: Function, next_states: NextStates
) -> "ActionTable | None":
    """The batch's table, if one pays. Most do only at a second step on the same states."""
    if not equations.only_actions or equations.aggregates:
        return None
    assert equations.actions is not None
    seen, table = batch.memory.get("table", (None, None))
    if seen is not batch.X:
        table = None
    by_action = not equations.transition_uses("x") and equations.space.chances is None
    holds = equations.space.chain is not None and not equations.transition_uses("eps")
    holds = holds and not (by_action or equations.transforms) and averaged(f) is not None
    if table is None or table.holds != holds:
        n_pairs, table = len(batch.X) * len(equations.actions), None
        q = (batch.holding_the_chain() if holds else batch).n_nodes
        fits = by_action or (seen is batch.X and n_pairs * q * equations.width <= _MAX_NUMBERS)
        if fits and n_pairs <= _MAX_PAIRS and batch.realized is None:
            table = ActionTable(equations, batch, next_states, by_action, holds)
    batch.memory["table"] = batch.X, table
    return table


class ActionTable:
    """If it ``holds`` the chain, f is averaged over the chain before it is looked up."""

    def __init__(
        self,
        equations: BellmanEquations,
        batch: Batch,
        next_states: NextStates,
        by_action: bool,
        holds: bool,
    ) -> None:
        assert equations.actions is not None
        self._equations, self._actions = equations, equations.actions
        self.holds, self._by_action = holds, by_action
        self._now = np.zeros(len(batch.X), np.intp) if batch.now is None else batch.now
        self._rewards, self._discounts = self._tabulate(batch.X)
        going = self._rewards > -np.inf
        if not np.all(self._discounts):
            going &= self._discounts != 0
        if by_action:
            self._places, self._moves, y = self._one_for_each_action(batch, going)
        else:
            self._places = np.flatnonzero(going)
            rows, actions = np.divmod(self._places, len(self._actions))
            self._moves = (batch.holding_the_chain() if holds else batch)[rows]
            y = take_rows(self._actions, actions)
        self._points, self._same = batch.X[:0], None
        if len(y):
            self._points, self._same = self._distinct(next_states(self._moves, y))

    def __reduce__(self) -> tuple[Any, ...]:
        """It is not worth sending to another process, where it arrives as ``None``."""
        return type(None), ()

    def _tabulate(self, X: Array) -> tuple[Array, Any]:
        equations, n_actions = self._equations, len(self._actions)
        rewards = np.empty((len(X), n_actions))
        discounts = np.empty_like(rewards) if equations.discount is None else equations.discount
        blocks = row_blocks(len(X), 4 * n_actions)
        actions = np.tile(self._actions.T, max(rows.stop - rows.start for rows in blocks))
        for rows in blocks:
            x = np.repeat(X[rows].T, n_actions, axis=1).T
            y = actions[:, : len(x)].T
            rewards[rows] = block = equations.reward(x, y).reshape(-1, n_actions)
            if not block.max() < np.inf:
                rewards[rows] = np.where(block < np.inf, block, -np.inf)
            if isinstance(discounts, np.ndarray):
                discounts[rows] = np.reshape(equations.discount_at(x, y), (-1, n_actions))
        return rewards, discounts

    def _one_for_each_action(self, batch: Batch, going: Array) -> tuple[Array, Batch, Array]:
        """A state at which each action is taken, under each value of the chain."""
        space, takers = self._equations.space, np.full(going.shape[1], -1)
        for rows in row_blocks(*going.shape):
            new = np.flatnonzero((takers < 0) & going[rows].any(0))
            takers[new] = rows.start + going[rows, new].argmax(0)
        actions = np.flatnonzero(takers >= 0)
        chain = np.empty((1, 0)) if space.chain is None else space.chain.values
        X = np.tile(batch.X[takers[actions]], (len(chain), 1))
        X[:, space.n_dims - chain.shape[1] :] = np.repeat(chain, len(actions), axis=0)
        places = (np.arange(len(chain))[:, None] * len(self._actions) + actions).ravel()
        y = np.tile(self._actions[actions], (len(chain), 1))
        return places, Batch.of(space, X, batch.rule), y

    def _distinct(self, points: Array) -> tuple[Array, Array | None]:
        """The distinct points and each one's place among them; all, if few are repeated."""
        space = self._equations.space
        if space.cells is not None and not space.domain.n_dims:
            few = len(points) < space.n_cells or np.isnan(points).any()
            return (points, None) if few else (space.cells.values, space.cells.index_of(points))
        key = points @ np.sqrt(np.arange(points.shape[1]) + np.pi)
        if 2 * len(np.unique(key[:_SAMPLE])) > len(key[:_SAMPLE]):
            return points, None
        _, first, same = np.unique(key, return_index=True, return_inverse=True)
        distinct = take_rows(points, first)
        return (distinct, same) if (take_rows(distinct, same) == points).all() else (points, None)

    def worth_under(self, f: Function) -> Callable[[Array], Array]:
        """The function that gives what each action is worth at consecutive rows, ``(a, r)``."""
        equations, n_actions = self._equations, len(self._actions)
        n_values = 1 if equations.space.chain is None else len(equations.space.chain.values)
        future = np.zeros((n_values if self._by_action else len(self._rewards), n_actions))
        if len(self._places):
            values = equations.risk_transform(((self.holds and averaged(f)) or f)(self._points))
            values = values if self._same is None else values[self._same]
            future.flat[self._places] = equations.inverse_risk_transform(
                self._moves.average(values)
            )[:, 0]
        finite = bool(np.isfinite(future).all() and np.isfinite(self._discounts).all())
        if equations.discount is not None:
            future = _discounted(future, equations.discount, finite)

        def worth(rows: Array) -> Array:
            some = slice(rows[0], rows[-1] + 1)
            found = future[self._now[some]] if self._by_action else future[some].copy()
            if equations.discount is None:
                found = _discounted(found, self._discounts[some], finite)
            found += self._rewards[some]
            return (found if finite else np.where(found < np.inf, found, -np.inf)).T

        return worth


def _discounted(future: Array, discounts: Any, finite: bool) -> Array:
    """Where the problem ends, the future need not be defined."""
    return future * discounts if finite else np.where(discounts == 0, 0.0, future * discounts)
