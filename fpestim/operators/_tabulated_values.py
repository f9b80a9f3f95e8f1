"""``PostDecision`` for a ``BellmanModel``."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._numerics.arrays import ALL, Array, map_blocks, tile_rows
from ..problems._stages import trial_choices
from ..problems._structure import Structure
from ._batch import Batch, Function, by_outcome
from ._choosing import Choice, Chooser
from ._tabulated import BoundPostDecision, Expecting
from ._value import BoundValueIteration

#: The states at which it is asked whether the reward or the discount reads a shock.
_N_PROBES = 200
#: A short rule pays if it has less than this share of the outcomes. A trial costs as much as so
#: many outcomes beside its own.
_WORTH_SHORTENING, _SEARCH_ITSELF = 0.3, 3


class TabulatedValues(BoundPostDecision, BoundValueIteration):
    """The table has the value."""

    def tabulated(self, X: Array, values: Array) -> Array:
        return values

    def _find_structure(self) -> None:
        self.structure = Structure(self.equations, self._is_read)

    def _is_read(self, columns: Array) -> bool:
        """Tell whether the reward or the discount takes these columns of eps."""
        if not self.equations.sees_shocks:
            return False
        x, y = trial_choices(self.equations, self.space.spread(_N_PROBES))
        one = self.space.trial_eps(x, y)
        other = np.array(one)
        other[:, columns] = np.random.default_rng(0).permutation(one[:, columns])
        return bool(self.equations.sees_other_shocks(x, y, one, other).any())

    def misfit(self, x: Array, y: Array, rng: np.random.Generator) -> Array:
        wrong = super().misfit(x, y, rng)
        if self.equations.sees_shocks:
            wrong |= self.equations.sees_other_shocks(x, y, *self.structure.draw(x, rng))
        return wrong

    def _discount(self, batch: Batch, y: Array) -> Array | float:
        """Doing nothing for ever is worth nothing.

        With a discount of 1 it would be worth the table's own value, and so keep any error in it.
        """
        equations, discount = self.equations, super()._discount(batch, y)
        if self.mesh is None or np.ndim(discount) == 0 or equations.sees_shocks:
            return discount
        if not len(rows := np.flatnonzero(np.ravel(discount) == 1)) or not self._may_stay:
            return discount
        discount = np.array(discount)
        discount[rows[equations.does_nothing(batch.X[rows], y[rows])]] = 0
        return discount

    def _values_ahead(self, f: Any, batch: Batch, y: Array) -> Array:
        if not isinstance(f, Expecting):
            return super()._values_ahead(f, batch, y)
        return f.W(self._next_states(batch, y), self._kernels(batch, y))

    def choose(self, W: Any, batch: Batch, in_step: bool) -> tuple[Array, Array]:
        """Return the best controls under W, and their value. The batch must be ``at_median``."""
        return self._remember(self._choice(Expecting(W), batch, in_step), batch)

    def _choice(self, W: Expecting, batch: Batch, in_step: bool) -> Choice:
        """Several controls are searched under a short rule first, and then climb under the full."""
        assert self.mesh is not None
        equations, trials = self.equations, 0.0
        several = equations.n_controls - equations.n_action_columns > 1
        short = self.mesh.short_outcomes if several and not batch.hasty else batch.outcomes
        if (share := short.size / batch.n_nodes) < _WORTH_SHORTENING:
            rough = replace(batch[ALL], outcomes=short, memory=dict(batch.memory))
            first = self._search(W, rough, in_step)
            batch = replace(batch, hasty=True, memory={"starts": first.starts})
            trials = first.trials * (share + _SEARCH_ITSELF / batch.n_nodes)
        found = self._search(W, batch, in_step)
        return replace(found, trials=found.trials + trials)

    def _search(self, W: Expecting, batch: Batch, in_step: bool) -> Choice:
        worth = partial(self.worth, W, batch)
        return Chooser(self.equations, batch, worth, None, in_step).choose(None)

    def respond(self, W: Any, batch: Batch) -> Array:
        return self.choose(W, batch, in_step=True)[1][:, None]

    def _maximize(self, f: Function, batch: Batch, in_step: bool) -> tuple[Array, Array]:
        if self.mesh is None:
            return super()._maximize(f, batch, in_step)
        W, median = Expecting(self._kept_expectation(f, batch)), self.at_median(batch)
        found = self._choice(W, median, in_step)
        return self._remember(found if in_step else self._without_stalling(W, median, found), batch)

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
        q, n = batch.n_nodes, len(y)
        points, kernels = tile_rows(batch.X, q), np.zeros(q * n, int)
        weights, rows = np.zeros((q, n, 1, 1)), np.flatnonzero((chance > 0) & np.isfinite(y).all(1))
        if len(rows) and not self.equations.random_discount:
            rows = rows[~self.equations.ends(batch.X[rows], y[rows])]
        if not len(rows):
            return points, kernels, weights
        part, y, at = batch[rows], y[rows], by_outcome(rows, q, n)
        factor = chance[rows, None] * self._discount(part, y)
        points[at], kernels[at] = self._next_states(part, y), self._kernels(part, y)
        weights[:, rows] = self._weights_ahead(Expecting(W), part, y, factor)
        return points, kernels, weights
