"""``PostDecision`` for an ``EquilibriumModel``."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.arrays import ALL, Array, Rows, map_blocks
from .._numerics.derivatives import chain
from .._numerics.newton import clip
from ..problems._factors import Expanded, factorize
from ._batch import Batch, Function
from ._equilibrium import BoundTimeIteration
from ._tabulated import BoundPostDecision, Expecting


class TabulatedPolicies(BoundPostDecision, BoundTimeIteration):
    """The table has tomorrow's part of the integrand, or else the controls."""

    def _find_structure(self) -> None:
        self.structure, self._factors = factorize(self.equations)
        x = self.space.spread(2)
        #: The outputs of the table.
        self.n_tabulated = self.tabulated(x, self.equations.guess(x)).shape[1]

    def tabulated(self, X: Array, values: Array) -> Array:
        table = self._factors.tomorrow(X, values)
        if self.equations.has_bounds and len(rows := np.flatnonzero(np.isnan(table).any(1))):
            # A fast step may cross a bound beyond which the model is not defined.
            table, within = np.array(table), clip(values[rows], self.equations.bounds(X[rows]))
            table[rows] = self._factors.tomorrow(X[rows], within)
        return table

    def misfit(self, x: Array, y: Array, rng: np.random.Generator) -> Array:
        return super().misfit(x, y, rng) | self._factors.misfit(x, y, y, rng)

    def _ahead(self, W: Any, batch: Batch, y: Array) -> tuple[Expanded, Array, Array, Any]:
        """Return the arguments of the factors' ``integrand``, and the rows at which life ends."""
        today = batch.expand(y)
        points, unlisted = self.equations.advance(*today)
        values = W(points, self._kernels(batch, y))
        if unlisted is not None:
            self.equations.refuse_unlisted(*today, points, unlisted & batch.possible())
            values = np.where(unlisted[:, None], self._factors.after_the_end(today[1]), values)
        return today, points, values, unlisted

    def expect(self, f: Any, batch: Batch, y: Array) -> Array:
        if not isinstance(f, Expecting):
            return super().expect(f, batch, y)
        return batch.average(self._factors.integrand(*self._ahead(f.W, batch, y)[:3]))

    def residual_at(self, f: Function, batch: Batch, y: Array, rows: Rows = ALL) -> Array:
        """As the base's, in blocks that fit the cache, since a mesh has so many states."""
        whole, numbers = super().residual_at, np.arange(len(batch.X))[rows]
        return map_blocks(
            lambda at: whole(f, batch, y[at], at if rows is ALL else numbers[at]),
            len(y),
            batch.n_nodes * self.equations.width * 2,
        )

    def respond(self, W: Any, batch: Batch) -> Array:
        return BoundTimeIteration.step(self, Expecting(W), batch)

    def policy(self, f: Function, batch: Batch) -> Array:
        if self.mesh is None:
            return super().policy(f, batch)
        fresh = replace(self.at_median(batch), memory={}, guess=f(batch.X), slack=0.0)
        return self.respond(self._kept_expectation(f, batch), fresh)

    def residuals(self, f: Function, batch: Batch, following: Function, size: Array) -> Array:
        """The model's residual under the batch's own rule, with the exact policy tomorrow."""
        memory: dict[str, Any] = {}

        def exact(X: Array) -> Array:
            return self.policy(following, replace(Batch.of(self.space, X, None), memory=memory))

        return super().residuals(following, batch, exact, size)

    def _weights(self, W: Any, batch: Batch, targets: Array) -> tuple[Array, Any, Array]:
        x, y, f = batch.X, targets, Expecting(W)
        today, points, values, unlisted = self._ahead(W, batch, y)
        expected = batch.average(self._factors.integrand(today, points, values))

        by_e = map_blocks(
            lambda rows: self.slopes_by_expectation(x[rows], y[rows], expected[rows]),
            len(y),
            4 * self.equations.width,
        )
        response = chain(self._newton(f, batch).sensitivity(y), by_e[None])
        by_value = batch.weigh(self._factors.slopes(today, points, values))
        if unlisted is not None:
            by_value = by_value * ~unlisted.reshape(-1, len(y), 1, 1)
        return points, self._kernels(batch, y), chain(response[0], by_value)
