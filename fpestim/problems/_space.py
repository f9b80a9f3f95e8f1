"""The states of a problem: their box, their names, and the shocks that move them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._validation import check_states, describe_state
from ..spaces import Box, MarkovChain
from ..spaces._base import Law


@dataclass(frozen=True)
class StateSpace:
    """``domain`` covers the continuous states; a chain's value follows them in each row."""

    domain: Box
    law: Law | None = None
    chain: MarkovChain | None = None
    names: tuple[str, ...] | None = None

    @property
    def n_dims(self) -> int:
        return self.domain.n_dims + (0 if self.chain is None else self.chain.n_dims)

    def check(self, X: Any, caller: str, argument: str = "X") -> Array:
        states = check_states(X, self.n_dims, self.names, caller, argument)
        return states if self.chain is None else self.snap(states)

    def snap(self, X: Array) -> Array:
        """``X`` with the chain's exact values last; a value that the chain lacks is refused."""
        chain = self.chain
        assert chain is not None
        nearest, given = chain.values[chain.index_of(X)], X[:, -chain.n_dims :]
        wrong = (abs(given - nearest) > 1e-6 * np.maximum(chain.value_range, abs(nearest))).any(1)
        if wrong.any():
            row, labels = int(wrong.argmax()), (self.names or ())[-chain.n_dims :]
            raise ValueError(
                f"{describe_state(given[row], labels)} (row {row}) is not a value of the Markov "
                f"chain. The nearest is {describe_state(nearest[row], labels)}; see shocks.values."
            )
        return np.hstack([X[:, : -chain.n_dims], nearest])

    def complete(self, X: Array) -> Array:
        """Full states from continuous ones: each with every value of the chain, in turn."""
        if self.chain is None:
            return X
        values = self.chain.values
        return np.hstack([np.repeat(X, len(values), axis=0), np.tile(values, (len(X), 1))])

    def spread(self, n: int) -> Array:
        """``n`` fixed, well-spread full states, starting from the centre."""
        d = self.domain.n_dims
        unit = (0.5 + np.outer(np.arange(n), 0.6180339887 + np.sqrt(np.arange(d) * np.e))) % 1
        X = self.domain.from_uniform(unit)
        if self.chain is None:
            return X
        values = self.chain.values
        middle = int(((values - self.chain.mean) ** 2).sum(1).argmin())
        return np.hstack([X, values[(middle + np.arange(n)) % len(values)]])

    def draw(self, n_periods: int, n_paths: int, rng: np.random.Generator) -> Array:
        """Random inputs ``(n_periods, n_paths, s)`` for ``shocks``."""
        if self.law is not None:
            draws = self.law.draw(n_periods * n_paths, rng)
            return draws.reshape(n_periods, n_paths, self.law.n_dims)
        shape = (n_periods, n_paths, 1)
        return np.zeros(shape) if self.chain is None else rng.random(shape)

    def shocks(self, x: Array, draws: Array) -> Array:
        """The ``eps`` that one period's draws give at the states ``x``."""
        chain = self.chain
        if chain is None:
            return draws
        thresholds = np.cumsum(chain.transition_matrix, axis=1)[chain.index_of(x), :-1]
        return chain.values[(draws >= thresholds).sum(1)]

    def typical_shocks(self, x: Array) -> Array:
        """One ``eps`` per state: the law's mean, or the chain's median next value."""
        if self.law is not None:
            return np.tile(self.law.mean, (len(x), 1))
        return self.shocks(x, np.full((len(x), 1), 0.5)) if self.chain else np.zeros((len(x), 1))
