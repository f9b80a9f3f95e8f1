"""Fresh states at every step."""

import numpy as np

from ..._estimators import derive_seed, fill_in
from ..._numerics.arrays import Array
from ..._parts.approximation import Approximation
from ..._parts.binding import draw_states
from ..._records import Iterate
from ...operators import Batch
from ...operators._batch import Function
from .fixed import Discretization
from .retuning import Retuning
from .types import BoundParts, Effort, Refresh
from .workers import Workers

#: Enough states to measure a change in L² to a few per cent.
_YARDSTICK_SIZE = 2000


class Resampled(Discretization):
    """The loop sees the function on a separate, fixed sample. Damping is done here."""

    noisy = resamples = True

    def __init__(
        self, parts: BoundParts, workers: Workers, retuning: Retuning, damping: float, seed: int
    ) -> None:
        super().__init__(parts, workers, retuning)
        self._damping, self._seed, self._n_draws = damping, seed, 0
        draws = self.space.domain.draw(_YARDSTICK_SIZE, np.random.default_rng(seed))
        self._yardstick = self.space.complete(draws)

    def begin(self, start: Function | Array, solved: bool = False) -> Array:
        if not callable(start):
            return self._fit_training(start)
        self._raw_start = start
        return start(self._yardstick)

    def _fit_training(self, values: Array) -> Array:
        self._training = values
        return super().fit(values)(self._yardstick)

    def apply(self, values: Array, effort: Effort, smoothly: bool = False) -> Array:
        """Draw fresh states, step there, fit the result, and return it on the fixed sample."""
        raw = self.starts_raw
        f, self._raw_start = self._raw_start or self.function, None
        self._n_draws += 1
        sampler = fill_in(self.parts.sampler, random_state=derive_seed(self._seed, self._n_draws))
        states = draw_states(sampler, self.space)
        self.batch = Batch.of(self.space, self.space.complete(states), self.parts.rule)
        self._workers.place(self.operator, self.batch)
        old = f(self.batch.X)
        targets = self._workers.step(f, old, effort)
        self._check_shape(targets, old, raw)
        if not np.isfinite(targets).all():
            return targets
        self.place(states, self.function.tuning)
        return self._fit_training(targets + self._damping * (old - targets))

    def _rows_of(self, values: Array) -> Array:
        return self.batch.X if len(values) == len(self.batch.X) else self._yardstick

    def fit(self, values: Array, smoothly: bool = False) -> Approximation:
        """Return the function, which each step has fitted already."""
        return self.function

    def refresh(self, iteration: int, values: Array, error: float) -> Refresh | None:
        if super().refresh(iteration, self._training, error) is None:
            return None
        return Refresh(self.function(self._yardstick))

    def snapshot(self, values: Array) -> Iterate:
        return super().snapshot(self._training)

    def _progress(self) -> dict[str, float]:
        return {"draws": self._n_draws}

    def restore(self, iterate: Iterate) -> Array:
        self._n_draws = int(iterate.progress["draws"])
        return self._fit_training(super().restore(iterate))
