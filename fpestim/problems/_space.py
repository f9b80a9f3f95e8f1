"""The states of a problem: their box, their listed values, and the shocks that move them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._numerics.arrays import Array, row_product
from .._validation import check_states, describe_state
from ..spaces import Box, MarkovChain
from ..spaces._shocks import Shocks
from ._cells import Cells
from ._outcomes import Chances, Outcomes


@dataclass(frozen=True)
class StateSpace:
    """``domain`` covers the continuous states; in each row the values of a cell follow them."""

    domain: Box
    shocks: Shocks = field(default_factory=Shocks)
    names: tuple[str, ...] | None = None
    cells: Cells | None = None
    chances: Chances | None = None
    #: Whether actions are drawn at random.
    draws_actions: bool = False

    @property
    def law(self) -> Any:
        """What the integrator covers."""
        return self.shocks.law

    @property
    def chain(self) -> MarkovChain | None:
        return self.shocks.chain

    @property
    def n_dims(self) -> int:
        return self.domain.n_dims + (0 if self.cells is None else self.cells.n_dims)

    @property
    def n_discrete(self) -> int:
        """The number of states with listed values."""
        return 0 if self.cells is None else len(self.cells.lists)

    @property
    def n_cells(self) -> int:
        return 1 if self.cells is None else self.cells.size

    def outcomes(self, rule: tuple[Array, Array] | None) -> Outcomes:
        return Outcomes(self.shocks, rule, self.chances)

    def check(self, X: Any, caller: str, argument: str = "X") -> Array:
        states = check_states(X, self.n_dims, self.names, caller, argument)
        if self.chain is not None:
            states = self.snap(states)
        if self.cells is None or not self.cells.lists:
            return states
        d = self.domain.n_dims
        exact, wrong = self.cells.match(states[:, d : d + self.n_discrete])
        if wrong is not None:
            row, j = np.argwhere(wrong)[0]
            raise ValueError(f"{caller}: {self.describe_unlisted(exact[row, j], j)} (row {row}).")
        return np.hstack([states[:, :d], exact, states[:, d + self.n_discrete :]])

    def describe_unlisted(self, value: float, j: int) -> str:
        assert self.cells is not None and self.names is not None
        name, listed = self.names[self.domain.n_dims + j], self.cells.lists[j]
        nearest = listed.match(np.array([value]))[0][0]
        return (
            f"{name}={value:.10g} is not a value that `discrete` lists; "
            f"the nearest is {nearest:.10g}"
        )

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
        """Full states from continuous ones: each in every cell, in turn."""
        return X if self.cells is None else row_product([X, self.cells.values])

    def spread(self, n: int) -> Array:
        """``n`` fixed, well-spread full states.

        The first is the centre of the box, with the first listed values and the chain's middle one.
        """
        d, steps = self.domain.n_dims, np.arange(n)
        unit = (0.5 + np.outer(steps, 0.6180339887 + np.sqrt(np.arange(d) * np.e))) % 1
        columns = [self.domain.from_uniform(unit)]
        for j, listed in enumerate(() if self.cells is None else self.cells.lists):
            share = steps * np.sqrt(2 + np.pi * j) % 1
            columns.append(listed.values[(share * len(listed.values)).astype(int), None])
        if self.chain is not None:
            values = self.chain.values
            middle = int(((values - self.chain.mean) ** 2).sum(1).argmin())
            columns.append(values[(middle + steps) % len(values)])
        return np.hstack(columns)

    def draw(self, n_periods: int, n_paths: int, rng: np.random.Generator) -> Array:
        """Random inputs ``(n_periods, n_paths, ·)`` for ``eps``.

        The law's values come first, then a uniform number for each other group of shocks, and last
        one for the action.
        """
        shape, parts = (n_periods, n_paths), []
        if self.law is not None:
            parts.append(self.law.draw(n_periods * n_paths, rng).reshape(*shape, self.law.n_dims))
        if n_uniform := len(self.shocks.columns) - len(parts) + self.draws_actions:
            parts.append(rng.random((*shape, n_uniform)))
        return np.concatenate(parts, axis=2) if parts else np.zeros((*shape, 1))

    def eps(self, x: Array, y: Array, draws: Array) -> Array:
        """The shocks that one period's draws give, at the states ``x`` under the controls ``y``."""
        shocks, width = self.shocks, 0 if self.law is None else self.law.n_dims
        if shocks.is_plain:
            return draws[:, :width] if width else np.zeros((len(x), 1))
        groups, uniform = {"law": draws[:, :width]}, iter(draws.T[width:])
        if (chain := shocks.chain) is not None:
            groups["chain"] = chain.next_values(x, next(uniform))
        if shocks.lottery is not None and self.chances is not None:
            groups["lottery"] = shocks.lottery.values[pick(self.chances(x, y), next(uniform))]
        if shocks.finite is not None:
            groups["finite"] = shocks.finite.from_uniform(next(uniform)[:, None])
        return shocks.assemble(**groups)

    def trial_eps(self, x: Array, y: Array) -> Array:
        """One shock per state, drawn at random but the same at every call."""
        return self.eps(x, y, self.draw(1, len(x), np.random.default_rng(0))[0])

    def typical_eps(self, x: Array, y: Array) -> Array:
        """One shock per state: the law's mean, and the median of each other group."""
        mean = [] if self.law is None else self.law.mean
        return self.eps(x, y, np.tile([*mean, 0.5, 0.5, 0.5], (len(x), 1)))


def pick(probabilities: Array, uniform: Array) -> Array:
    """For each row of probabilities, the place that a uniform number selects."""
    totals = np.cumsum(probabilities, axis=1)
    return (uniform[:, None] * totals[:, -1:] >= totals[:, :-1]).sum(1)
