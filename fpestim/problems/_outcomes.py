"""The terms of an expectation: every way in which the shocks can turn out, with its weight.

The outcomes are the product of the chain's moves, the lottery's values, the other finite laws'
values and the rule's nodes, the last varying fastest. Rows are ordered by outcome, then by state.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array, row_product
from ..spaces._shocks import Shocks

#: ``chances(x, y)``: the lottery's probabilities, ``(n, S)``.
Chances = Callable[[Array, Array], Array]


class Outcomes:
    """``rule`` is the nodes and weights for ``shocks.law``; without one, each state has its own.

    If ``held``, the chain stays at its present value.
    """

    def __init__(
        self,
        shocks: Shocks,
        rule: tuple[Array, Array] | None,
        chances: Chances | None = None,
        held: bool = False,
    ) -> None:
        self.shocks, self.rule, self.chances, self.held = shocks, rule, chances, held

    @cached_property
    def _moves(self) -> tuple[Array, Array]:
        chain = self.shocks.chain
        assert chain is not None
        if self.held:
            return np.arange(len(chain.values))[:, None], np.ones((len(chain.values), 1))
        return chain.possible_moves

    @cached_property
    def _factors(self) -> dict[str, tuple[Array, Array]]:
        """Each group's values, and those of its weights that are the same for all states."""
        shocks, factors = self.shocks, {}
        if shocks.chain is not None:
            n_moves = self._moves[0].shape[1]
            factors["chain"] = shocks.chain.values[:n_moves], np.ones(n_moves)
        if shocks.lottery is not None:
            factors["lottery"] = shocks.lottery.values, np.ones(len(shocks.lottery.values))
        if shocks.finite is not None:
            possible = shocks.finite.probabilities > 0
            factors["finite"] = (
                shocks.finite.values[possible],
                shocks.finite.probabilities[possible],
            )
        if self.rule is not None or shocks.law is not None or not factors:
            width = 1 if shocks.law is None else shocks.law.n_dims
            factors["law"] = self.rule or (np.zeros((1, width)), np.ones(1))
        return factors

    @cached_property
    def _nodes(self) -> Array:
        tables = [values for values, _ in self._factors.values()]
        if len(tables) == 1:
            return tables[0]
        ends = np.cumsum([table.shape[1] for table in tables])[:-1]
        return self.shocks.assemble(
            **dict(zip(self._factors, np.hsplit(row_product(tables), ends)))
        )

    @cached_property
    def _fixed_weights(self) -> Array:
        weights = [weights for _, weights in self._factors.values()]
        return row_product([w[:, None] for w in weights]).prod(1) if weights[1:] else weights[0]

    @cached_property
    def size(self) -> int:
        return len(self._fixed_weights)

    def eps(self, n: int, now: Any, realized: Array | None = None) -> Array:
        """The shocks for n states, whose chain is at the values numbered ``now``."""
        eps, shocks = np.repeat(self._nodes.T, n, axis=1), self.shocks
        if shocks.chain is not None and self._moves[0].shape[1] < len(shocks.chain.values):
            following = self._moves[0].T.take(now, axis=1)
            for j, values in zip(shocks.columns["chain"], shocks.chain.values.T):
                eps[j].reshape(len(following), -1, n)[:] = values.take(following)[:, None]
        if realized is not None:
            eps[shocks.columns["law"]] = np.tile(realized.T, self.size)
        return eps.T

    def one_each(self, now: Any, realized: Array | None, n: int) -> Array:
        """Like ``eps``, but each state gets only one of the outcomes, in turn."""
        turn, chain = np.arange(n) % self.size, self.shocks.chain
        eps = self._nodes[turn]
        if chain is not None:
            moves = self._moves[0]
            following = moves[now, turn * moves.shape[1] // self.size]
            eps[:, self.shocks.columns["chain"]] = chain.values[following]
        if realized is not None:
            eps[:, self.shocks.columns["law"]] = realized
        return eps

    def weights(self, x: Array, y: Array | None, now: Any) -> Array:
        """``(q,)`` if they are the same for all states, and otherwise ``(q, n)``."""
        weights, n = None, len(x)
        if self.shocks.chain is not None and not self.held:
            weights = self._moves[1].T.take(now, axis=1)
        if self.chances is not None:
            if y is None:
                raise ValueError("The probabilities depend on the controls: call expand first.")
            chances = self.chances(x, y).T
            weights = chances if weights is None else (weights[:, None] * chances).reshape(-1, n)
        if weights is None:
            return self._fixed_weights
        if len(weights) == self.size:
            return weights
        return (weights[:, None] * self._fixed_weights.reshape(len(weights), -1, 1)).reshape(-1, n)
