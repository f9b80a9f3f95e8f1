"""The map on states that stay where they are."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._numerics.arrays import ALL, Array, Rows, even_slices
from ..._numerics.lstsq import LeastSquares
from ..._parts.approximation import Approximation
from ..._records import Iterate, Searches
from ..._validation import describe_state
from ...approximators._base import Tuning
from ...operators import Batch, BoundOperator, Sensitivity
from ...operators._batch import Function
from ...problems._space import StateSpace
from .retuning import Retuning
from .types import BoundParts, Effort, Point, Refresh
from .workers import Workers


class Design:
    """A linear approximator's basis at the training states, computed when it is first needed."""

    def __init__(self, function: Approximation, X: Array) -> None:
        self._function, self._X = function, X

    @cached_property
    def first_row(self) -> Any:
        return self._function.basis_matrix(self._X[:1])

    @cached_property
    def matrix(self) -> Any:
        return self._function.basis_matrix(self._X)

    @cached_property
    def inverse(self) -> Array:
        return LeastSquares(self.matrix).pseudo_inverse()


class Discretization:
    """The map on fixed states. Subclasses move them."""

    #: A noisy map is not quite the same twice: it cannot be accelerated or differentiated.
    noisy = False
    simulates = resamples = False

    def __init__(self, parts: BoundParts, workers: Workers, retuning: Retuning) -> None:
        self.parts, self.operator, self.space = parts, parts.operator, parts.space
        self.function = parts.function_type(
            parts.estimator, self.space, self.operator.traits.maximizes
        )
        self._workers, self._retuning = workers, retuning
        self._afresh = retuning.plan == "always"
        self.noisy |= self._afresh
        self._raw_start: Function | None = None
        self._fitted_to: Array | None = None

    def place(
        self, states: Array, tuning: Tuning | None = None, realized: Array | None = None
    ) -> None:
        """Put the map on these continuous states."""
        self.function.place(states, tuning)
        self._move_to(states, realized)

    def place_as_before(self, states: Array, earlier: Approximation) -> None:
        """Place the map with an earlier one's hyperparameters, and its factors if they fit."""
        if earlier.serve_again(self.space, states):
            self.function = earlier
        else:
            self.function.place(states, earlier.tuning)
        self._move_to(states, None)

    def _move_to(self, states: Array, realized: Array | None) -> None:
        self.states, self._fitted_to, self.searches = states, None, Searches()
        self._realized = realized
        if realized is not None and self.space.cells is not None:
            realized = np.repeat(realized, self.space.n_cells, axis=0)
        batch = Batch.of(self.space, self.space.complete(states), self.parts.rule, realized)
        on_line = self.operator.traits.takes_line and self.function.joins_its_values
        self.batch = replace(batch, line=states[:, 0] if on_line and states.shape[1] == 1 else None)
        self.design = Design(self.function, self.batch.X)
        self._workers.place(self.operator, self.batch)

    def begin(self, start: Function | Array, solved: bool = False) -> Array:
        """Return the first values.

        The first step acts on a callable start as it is, without fitting it, unless it is
        ``solved``: a solution gains nothing from that.
        """
        if not callable(start):
            return start
        self._raw_start = None if solved else start
        return start(self.batch.X)

    @property
    def starts_raw(self) -> bool:
        """Whether the next step acts on the start itself, and so is not yet this map."""
        return self._raw_start is not None

    def reclaim_workers(self) -> None:
        """Give the workers this map's states again, after they have served another."""
        self._workers.place(self.operator, self.batch)

    def apply(self, values: Array, effort: Effort, smoothly: bool = False) -> Array:
        """Return the targets for ``values``."""
        f, self._raw_start = self._raw_start, None
        raw = f is not None
        targets = self._step(f or self.fit(values, smoothly), values, effort)
        self._check_shape(targets, values, raw)
        return targets

    def _step(self, f: Function, values: Array, effort: Effort) -> Array:
        targets = self._workers.step(f, values, effort)
        self._note_the_searches(ALL, climbed=effort is Effort.CLIMBING)
        return targets

    def _note_the_searches(self, rows: Rows, climbed: bool) -> None:
        if starts := self._workers.recall("starts"):
            trials = float(np.mean(self._workers.recall("trials")))
            self.searches.note(np.concatenate(starts, 1), rows, len(self.batch.X), trials, climbed)

    def _check_shape(self, targets: Array, values: Array, raw: bool) -> None:
        """Refuse targets of another shape. Only a start's one output may stand for several."""
        widens = raw and values.shape[1] == 1 and np.ndim(targets) == 2
        if np.shape(targets) != values.shape and not (widens and len(targets) == len(values)):
            raise ValueError(
                f"The step of {self.operator.name} returned shape {np.shape(targets)}; expected "
                f"{values.shape}, one row per state and one column per output of f."
            )

    def fit(self, values: Array, smoothly: bool = False) -> Approximation:
        """Return the working approximator, fitted to ``values``. It lasts until the next fit."""
        smoothly &= self.function.is_piecewise
        if smoothly or values is not self._fitted_to:
            self._fitted_to = None
            self.function.fit(values, afresh=self._afresh, smoothly=smoothly)
            self._fitted_to = None if smoothly else values
        return self.function

    def fit_anew(self, values: Array) -> Approximation:
        """Fit with hyperparameters that are chosen for these values."""
        self._fitted_to = None
        self.function.fit(values, tune=True)
        return self.function

    def step_from(self, f: Function) -> Array:
        """Return the targets for a function that is given as it is."""
        return self._workers.step(f, None, Effort.EXACT)

    def take_start(self, values: Array) -> Function:
        """Return the function that the first step would act on, for use outside this map."""
        f, self._raw_start = self._raw_start, None
        return f or self.fit(values).copy()

    def step_on(
        self, operator: BoundOperator, rows: Array, f: Function, guess: Array
    ) -> tuple[Array, list[dict[str, Any]]]:
        """Return another operator's targets in some of the cells, and what its step remembers."""
        batch = replace(self.batch[rows], line=self.batch.line)
        found = self._workers.step_elsewhere(operator, batch, f, guess)
        self._note_the_searches(rows, climbed=False)
        return found

    def function_on(self, space: StateSpace, values: Array, tune: bool) -> Approximation:
        """Fit an approximator like the working one to the values in some of the cells."""
        shares = self.function.can.has_basis and self.function.can.prepares
        estimator = self.function.estimator
        if shares:  # Its factorisation serves any number of outputs.
            (self.fit_anew if tune else self.fit)(values)
            estimator = copy.deepcopy(estimator)
        own = estimator if shares else clone(self.parts.estimator, safe=False)
        guarded, n_outputs = self.operator.traits.maximizes, values.shape[1] * shares
        function = self.parts.function_type(own, space, guarded, n_outputs)
        if not shares:
            function.place(self.states)
            function.fit(values)
            function.release()
        return function

    def sensitivities(self, point: Point) -> list[list[Sensitivity]]:
        """Return the operator's derivative at ``point``, for each worker's share of the states."""
        f = self.fit(point.values)
        shares = self._workers.shares()
        return [self.operator.linearize(f, part, point.targets[rows]) for part, rows in shares]

    def product_on_mesh(self, point: Point, flat: bool) -> Callable[[Array], Array]:
        """Return the derivative of an operator that tabulates, as its product with a change."""
        operator: Any = self.operator
        f, shares = self.fit(point.values), self._workers.shares()
        slopes = [operator.slopes_on_mesh(f, part, point.targets[rows]) for part, rows in shares]
        by_value = operator.table_slopes(self.batch.X, point.values)
        return operator.product_on_mesh(slopes, self.batch.X, by_value, flat)

    def sensitivities_in_blocks(self, point: Point, n_rows: int) -> Iterator[list[Sensitivity]]:
        """Yield the derivative for ``n_rows`` states at a time, which costs one more step."""
        f, n = self.fit(point.values), len(self.batch.X)
        for rows in even_slices(n, -(-n // n_rows)):
            part = replace(self.batch[rows], guess=point.targets[rows])
            yield self.operator.linearize(f, part, self.operator.step(f, part))

    def refresh(self, iteration: int, values: Array, error: float) -> Refresh | None:
        """Change the map, if that is due."""
        before = self.function.tuning
        if self._afresh or not before or not self._retuning.due(iteration, error):
            return None
        after = self.fit_anew(values).tuning
        unchanged = all(np.array_equal(before[key], after[key]) for key in after)
        return None if unchanged else Refresh(values)

    def obstacle(self) -> str | None:
        """Say why a fixed point of this map is not yet a solution, if it is not."""
        return None

    def explain(self, targets: Array) -> str:
        """Say where and how a step failed."""
        if np.isfinite(targets).all():
            return f"the iterate exploded, reaching {abs(targets).max():.3g}{self.locate(targets)}"
        return self.operator.describe_failure() + self.locate(targets)

    def locate(self, values: Array) -> str:
        """Name the first state whose value is not finite, or else the one with the largest."""
        X, bad = self._rows_of(values), ~np.isfinite(values).all(1)
        state = describe_state(
            X[bad.argmax() if bad.any() else abs(values).max(1).argmax()], self.space.names
        )
        return f" at the state {state}" + f" ({bad.sum()} of {len(X)} states)" * bool(bad.any())

    def holes(self, targets: Array) -> Array:
        """Return the states at which a step has failed."""
        return self._rows_of(targets)[~np.isfinite(targets).all(1)]

    def _rows_of(self, values: Array) -> Array:
        return self.batch.X

    def snapshot(self, values: Array) -> Iterate:
        progress = {"tuned_at": self._retuning.level, "final_tunings": self._retuning.n_final}
        size = getattr(self.function.estimator, "chosen_params_", {})
        progress |= self._progress()
        return Iterate(self.states, values, self.function.tuning, progress, self._realized, size)

    def _progress(self) -> dict[str, float]:
        """Return a subclass's counters, for a snapshot."""
        return {}

    def restore(self, iterate: Iterate) -> Array:
        """Go back to a snapshot, and return its values."""
        old, progress = self._retuning, iterate.progress
        self._retuning = Retuning(
            old.plan, old.tol, progress["tuned_at"], int(progress["final_tunings"])
        )
        self.place(iterate.states, iterate.tuning, iterate.realized)
        return iterate.values

    def finish(self, values: Array, keep: bool) -> Approximation:
        """Hand over the function for ``values``: a copy, if the working one is to be kept."""
        if keep:
            return self.fit(values).copy()
        self.fit(values).release()
        return self.function
