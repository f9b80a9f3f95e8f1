"""The operator as a map between arrays: values at the training states in, targets out.

    values --fit--> f --operator--> targets

The loop finds a fixed point of this map. Now and then the map itself is refreshed: the
approximator is retuned, or the states are simulated again.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._validation import describe_state
from ..approximators._base import Tuning
from ..integrators import Rule
from ..operators._base import Effort
from ..operators._batch import Batch, Function
from ._approximation import Approximation
from ._parts import derive_seed, draw_states
from ._workers import Workers


@dataclass
class Iterate:
    """Everything that determines the current function, and so everything a checkpoint needs."""

    states: Array
    values: Array
    tuning: Tuning = field(default_factory=dict)
    progress: dict[str, float] = field(default_factory=dict)
    realized: Array | None = None


class Retuning:
    """When to choose hyperparameters again: at a few milestones, so that they end up frozen."""

    _ERRORS, _ITERATIONS, _AT_THE_END = (3e-2, 1e-3, 1e-5), (10, 20, 40), 4

    def __init__(self, plan: Any, tol: float) -> None:
        self.plan, self.tol, self.level, self.n_final = plan, tol, np.inf, 0

    def due(self, iteration: int, error: float) -> bool:
        if not isinstance(self.plan, str):
            return iteration in self.plan
        passed = [level for level in self._ERRORS if error <= level < self.level]
        self.level = min([self.level, *passed])
        if error <= self.tol and self.n_final < self._AT_THE_END:
            self.n_final += 1
            return True
        return bool(passed) or (iteration in self._ITERATIONS and self.level > 1e-3)


class Discretization:
    """The map on states that stay where they are."""

    #: A noisy map is not quite the same twice: it cannot be accelerated or differentiated.
    noisy = False
    #: Counts the times that the states were replaced by unrelated ones.
    generation = 0

    def __init__(
        self, workers: Workers, function: Approximation, rule: Rule | None, retuning: Retuning
    ) -> None:
        self.workers, self.operator = workers, workers.operator
        self.function, self.rule, self.retuning = function, rule, retuning
        self.space, self.effort = self.operator._space, Effort.EXACT
        self.afresh = retuning.plan == "always"
        self.noisy |= self.afresh
        #: The user's start, which the first step uses as it is, without fitting it.
        self.start: Function | None = None
        self.cache: dict[str, Any] = {}

    def place(
        self, states: Array, tuning: Tuning | None = None, realized: Array | None = None
    ) -> None:
        self.states, self.realized, self.cache = states, realized, {}
        self.function.place(states, tuning)
        self.batch = Batch.of(self.space, self.space.complete(states), self.rule, realized)
        self.workers.place(self.batch)

    def begin(self, start: Function | Array, fitted: bool = False) -> Array:
        """The first values. A ``fitted`` start is a solution, and gains nothing from a raw step."""
        if not callable(start):
            return start
        self.start = None if fitted else start
        values = start(self.batch.X)
        if values.shape[1] > 1:
            self.operator._n_outputs = values.shape[1]
        return values

    def __call__(self, values: Array) -> Array:
        f, self.start = self.start, None
        if f is not None:
            targets = self.workers.step(f, values, self.effort)
            self.operator._n_outputs = targets.shape[1]
            return targets
        self.fit(values)
        return self.workers.step(self.function, values, self.effort)

    def fit(self, values: Array) -> None:
        self.function.fit(values, afresh=self.afresh)

    def refresh(self, iteration: int, values: Array, error: float) -> Array | None:
        """The values to go on from if the map has just changed; otherwise ``None``."""
        before = self.function.tuning
        if self.afresh or not before or not self.retuning.due(iteration, error):
            return None
        self.function.fit(values, tune=True)
        after = self.function.tuning
        return None if all(np.array_equal(before[key], after[key]) for key in after) else values

    def obstacle(self) -> str | None:
        """Why a fixed point of this map is not yet a solution, if it is not."""
        return None

    def explain(self, targets: Array) -> str:
        """Where and how a step failed."""
        if np.isfinite(targets).all():
            return f"the iterate exploded, reaching {abs(targets).max():.3g}{self.locate(targets)}"
        return self.operator._failure() + self.locate(targets)

    def locate(self, values: Array) -> str:
        """Name the first state whose value is not finite, or else the one with the largest."""
        X, bad = self._rows_of(values), ~np.isfinite(values).all(1)
        state = describe_state(
            X[bad.argmax() if bad.any() else abs(values).max(1).argmax()], self.space.names
        )
        return f" at the state {state}" + f" ({bad.sum()} of {len(X)} states)" * bool(bad.any())

    def _rows_of(self, values: Array) -> Array:
        return self.batch.X

    def snapshot(self, values: Array) -> Iterate:
        progress = {"tuned_at": self.retuning.level, "final_tunings": self.retuning.n_final}
        return Iterate(self.states, values, self.function.tuning, progress, self.realized)

    def restore(self, iterate: Iterate) -> Array:
        self.retuning.level = iterate.progress["tuned_at"]
        self.retuning.n_final = int(iterate.progress["final_tunings"])
        self.place(iterate.states, iterate.tuning, iterate.realized)
        self.operator._n_outputs = iterate.values.shape[1]
        return iterate.values


class Resampled(Discretization):
    """Fresh states at every step. The loop sees the function on a separate, fixed sample."""

    noisy = True

    def configure(self, sampler: Any, damping: float, seed: int) -> None:
        self.sampler, self.damping, self.seed, self.n_draws = sampler, damping, seed, 0
        self.yardstick = self.space.complete(
            self.space.domain.draw(2000, np.random.default_rng(seed))
        )

    def begin(self, start: Function | Array, fitted: bool = False) -> Array:
        if callable(start):
            self.start = start
            return start(self.yardstick)
        return self._fit_training(start)

    def _fit_training(self, values: Array) -> Array:
        self.training = values
        super().fit(values)
        return self.function(self.yardstick)

    def __call__(self, values: Array) -> Array:
        f, self.start = self.start or self.function, None
        self.n_draws += 1
        self.sampler.random_state = derive_seed(self.seed, self.n_draws)
        states = draw_states(self.sampler, self.space)
        batch = Batch.of(self.space, self.space.complete(states), self.rule)
        self.workers.place(batch)
        old = f(batch.X)
        targets = self.workers.step(f, old, self.effort)
        self.operator._n_outputs, self.batch = targets.shape[1], batch
        if not np.isfinite(targets).all():
            return targets
        self.place(states, self.function.tuning)
        return self._fit_training(targets + self.damping * (old - targets))

    def _rows_of(self, values: Array) -> Array:
        return self.batch.X if len(values) == len(self.batch.X) else self.yardstick

    def fit(self, values: Array) -> None:
        """Each step has fitted the function already."""

    def refresh(self, iteration: int, values: Array, error: float) -> Array | None:
        if super().refresh(iteration, self.training, error) is None:
            return None
        return self.function(self.yardstick)

    def snapshot(self, values: Array) -> Iterate:
        iterate = super().snapshot(self.training)
        iterate.progress["draws"] = self.n_draws
        return iterate

    def restore(self, iterate: Iterate) -> Array:
        self.n_draws = int(iterate.progress["draws"])
        return self._fit_training(super().restore(iterate))
