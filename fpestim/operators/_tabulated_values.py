"""``PostDecision`` for a ``BellmanModel``."""

from functools import partial
from typing import Any

import numpy as np

from .._numerics.arrays import Array, map_blocks, tile_rows
from ._batch import Batch, Function
from ._bound_bellman import relative_slope
from ._choosing import Chooser
from ._tabulated import BoundPostDecision, Expecting
from ._value import BoundValueIteration


class TabulatedValues(BoundPostDecision, BoundValueIteration):
    """The table has the value."""

    def tabulated(self, X: Array, values: Array) -> Array:
        return values

    def _expected(self, f: Any, batch: Batch, y: Array) -> Array:
        if not isinstance(f, Expecting):
            return super()._expected(f, batch, y)
        values = f.W(self._next_states(batch, y), self._kernels(batch, y))
        return batch.average(self.equations.risk_transform(values))

    def choose(self, W: Any, batch: Batch, in_step: bool) -> tuple[Array, Array]:
        """Return the best controls under W, and their value. The batch must be ``at_median``."""
        worth = partial(self.worth, Expecting(W), batch)
        return self._remember(
            Chooser(self.equations, batch, worth, None, in_step).choose(None), batch
        )

    def respond(self, W: Any, batch: Batch) -> Array:
        return self.choose(W, batch, in_step=True)[1][:, None]

    def _maximize(self, f: Function, batch: Batch, in_step: bool) -> tuple[Array, Array]:
        if self.mesh is None:
            return super()._maximize(f, batch, in_step)
        return self.choose(self._kept_expectation(f, batch), self.at_median(batch), in_step)

    def predict(self, f: Function, batch: Batch) -> Array:
        return self._maximize(f, batch, in_step=False)[1][:, None]

    def residuals(self, f: Function, batch: Batch, following: Function, size: Array) -> Array:
        """What the policy is worth under the batch's own rule, less the value that is predicted."""
        if self.mesh is None:
            return super().residuals(f, batch, following, size)

        def value(X: Array) -> Array:
            predict = partial(self.predict, following)
            return map_blocks(lambda at: predict(Batch.of(self.space, X[at], None)), len(X), 4)

        options, chances = self.options(following, batch)
        W, median = Expecting(self.expectation(following, {})), self.at_median(batch)
        gaps = [self.worth(value, batch, y) - self.worth(W, median, y) for y in options]
        return np.where(chances > 0, chances * gaps, 0.0).sum(0)[:, None] / size

    def _weights(self, W: Any, batch: Batch, targets: Array) -> tuple[Array, Any, Array]:
        """By the envelope theorem, the options and their probabilities may be held fixed."""
        parts = [self._of_option(W, batch, *option) for option in zip(*batch.memory["options"])]
        points, kernels, weights = map(np.concatenate, zip(*parts))
        return points, kernels, weights

    def _of_option(self, W: Any, batch: Batch, y: Array, chance: Array) -> tuple[Array, ...]:
        equations, q, n = self.equations, batch.n_nodes, len(y)
        points, kernels = tile_rows(batch.X, q), np.zeros(q * n, int)
        weights, rows = np.zeros((q, n, 1, 1)), np.flatnonzero((chance > 0) & np.isfinite(y).all(1))
        if len(rows):
            rows = rows[~equations.ends(batch.X[rows], y[rows])]
        if not len(rows):
            return points, kernels, weights
        part, y, at = batch[rows], y[rows], (np.arange(q)[:, None] * n + rows).ravel()
        factor = chance[rows, None] * equations.discount_at(part.X, y)
        points[at], kernels[at] = self._next_states(part, y), self._kernels(part, y)
        by_value = np.ones((len(at), 1))
        if not equations.is_linear:
            values, g = W(points[at], kernels[at]), equations.risk_transform
            certain = equations.inverse_risk_transform(part.average(g(values)))
            by_value = relative_slope(g, values)
            factor = factor / relative_slope(g, certain)
            if equations.aggregates:
                factor *= relative_slope(partial(equations.aggregate, part.X, y), certain)
        weights[:, rows] = part.weigh(by_value[:, :, None]) * factor[:, :, None]
        return points, kernels, weights
