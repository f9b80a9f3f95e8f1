"""Which runs a ``fit`` makes: usually one, and more only where the defaults call for it.

Starts. A model is first solved roughly with a low-degree polynomial, which is cheap and rarely
unstable. If the run from there fails, the model's guess, its linear solution and a rough time
iteration are tried, and last of all plain linear extrapolation. The middle two are also tried if
a run ends at a root whose paths leave the box. Value iteration starts, where it can, from the
reward of holding the state still.

Approximators. A default Chebyshev series whose coefficients do not die out is followed by a
spline, as is a value function that looks spurious, and the better is kept.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._numerics.arrays import Array, nonzero
from ..approximators import ChebyshevCollocation
from ..exceptions import DivergenceError
from ..operators import Operator, TimeIteration
from ..operators._base import Effort
from ..operators._rest import reward_at_rest
from ..problems._equations import EquilibriumEquations
from ._base import digits, first_iterate, residuals_of
from ._checkpoint import Checkpoint, Record
from ._defaults import coarse_approximator, default_approximators, linear_outside
from ._linear import LinearizationError, misplaced_domain
from ._loop import iterate
from ._parts import bind_operator
from ._run import Run, Settings
from ._workers import Workers

_COARSE, _BY_TIME_ITERATION, _BY_GUESS = object(), object(), object()


@dataclass
class Strategy:
    settings: Settings
    operator: Operator
    workers: Workers
    store: Checkpoint | None
    show: Callable[[float], None]
    seed: int
    init: Any
    #: Whether ``init`` is an earlier solution, rather than a guess.
    warm: bool

    def solve(self) -> Run:
        saved = self.store.load() if self.store else None
        self.seed = saved.seed if saved else self.seed
        candidates = default_approximators(
            self.operator, self.settings.approximator, self.settings.sampler
        )
        first, failure = min(saved.attempt, len(candidates) - 1) if saved else 0, None
        for attempt in range(first, len(candidates)):
            last = attempt == len(candidates) - 1
            try:
                run = self._try_starts(
                    candidates[attempt], attempt, last, saved if attempt == first else None
                )
            except DivergenceError as error:
                failure = failure or error
                continue
            reopened = saved is not None and saved.reason == "tolerance"
            if not (
                last
                or reopened
                or attempt
                or run.reason == "max_iter"
                or run.simulates
                or (_resolved(run) and (_sound(run) or not self.operator._maximizes))
            ):
                run = self._second_opinion(run, candidates[1])
            if self.store:
                self.store.save(run.record(run.values, run.reason))
            return run
        raise DivergenceError(f"{failure}{misplaced_domain(self.operator._equations)}") from None

    def _second_opinion(self, first: Run, approximator: Any) -> Run:
        unsaved = replace(self, store=None)  # Meanwhile the checkpoint keeps the first.
        try:
            # A maximiser would seize on the series' ripples, and can make them permanent.
            if self.operator._maximizes:
                second = unsaved._try_starts(approximator, 1, False, None)
            else:
                second = self._new_run(approximator, 1)
                unsaved._iterate(second, unsaved._begin(second, first.function, True), True)
        except DivergenceError:
            return first
        if second.reason != "tolerance":
            return first
        return max(first, second, key=lambda run: (_sound(run), _digits(run)))

    def _new_run(self, approximator: Any, attempt: int) -> Run:
        return Run(self.settings, self.operator, approximator, self.seed, self.workers, attempt)

    def _starts(self, approximator: Any) -> Iterator[tuple[Any, Any]]:
        settings, equations = self.settings, self.operator._equations
        free = self.init is None and settings.acceleration is not None and equations is not None
        coarse = (
            free and settings.retune == "auto" and coarse_approximator(self.operator, approximator)
        )
        if coarse:
            order = [_COARSE, None]
            on_nodes = settings.sampler is None and hasattr(approximator, "nodes")
            # A maximiser does better from the state at rest than from a cubic's wrong slopes.
            if self.operator._maximizes and on_nodes and isinstance(coarse, ChebyshevCollocation):
                order = (
                    order if reward_at_rest(equations, equations.probes) is None else order[::-1]
                )
            yield from ((approximator, start) for start in order)
        else:
            yield approximator, self.init
        if free and self.operator._maximizes and equations.has_bounds:
            yield approximator, _BY_GUESS
        if free and isinstance(equations, EquilibriumEquations):
            yield approximator, "linear"
            if not isinstance(self.operator, TimeIteration):
                yield approximator, _BY_TIME_ITERATION
        if equations is not None and (tamer := linear_outside(approximator)) is not None:
            yield tamer, self.init

    def _try_starts(self, approximator: Any, attempt: int, last: bool, saved: Record | None) -> Run:
        starts, failure, stalled = list(self._starts(approximator)), None, None
        if saved is not None:
            starts = [
                (starts[-1 if saved.iterate.progress.get("linear_extrapolation") else 0][0], saved)
            ]
        strayed: Run | None = None
        for number, (variant, start) in enumerate(starts, 1):
            if strayed and start != "linear" and start is not _BY_TIME_ITERATION:
                continue
            run = self._new_run(variant, attempt)
            run.linear_extrapolation = variant is not approximator
            try:
                values = run.resume(saved) if saved else self._begin(run, start, self.warm)
                if saved and saved.reason == "tolerance" and saved.error <= self.settings.tol:
                    return run.finish(values, saved.reason)
                self._iterate(run, values, not last or number < len(starts) or bool(strayed))
                if strayed and (run.reason != "tolerance" or run.complaint):
                    continue
                # Either the box is misplaced, or this root is not the stable one: see if one is.
                if run.reason == "tolerance" and self.init is None and run.complaint:
                    strayed = run
                    continue
                # Below these errors the noise is the approximator's own, and no other start helps.
                natural = 1e-10 if isinstance(variant, ChebyshevCollocation) else 1e-5
                if run.reason != "noise_floor" or run.gamma.noisy or run.stopping.error < natural:
                    return run
                stalled = stalled or run
            except DivergenceError as error:
                failure = error if failure is None or isinstance(failure, _NoProgress) else failure
            except LinearizationError:
                if self.init is not None:
                    raise
        if kept := strayed or stalled:
            return kept
        if (
            isinstance(failure, _NoProgress) and last
        ):  # Nothing better is left: use the whole budget.
            run = self._new_run(approximator, attempt)
            return self._iterate(run, self._begin(run, self.init, self.warm), may_give_up=False)
        assert failure is not None
        raise failure

    def _begin(self, run: Run, init: Any, solved: bool) -> Array:
        if init is _COARSE:
            rough = self._solve_roughly(
                run, self.operator, coarse_approximator(self.operator, run.approximator)
            )
            # Hyperparameters are best chosen on true targets, not on a polynomial's values.
            plain = isinstance(run.approximator, ChebyshevCollocation) and not run.resamples
            start = rough(run.gamma.batch.X) if plain else rough
            run.gamma.effort = Effort.EXACT if run.gamma.noisy else Effort.BEFORE_LINEARIZING
        elif init is _BY_GUESS:
            start = self.operator._start(run.gamma.batch, self.operator._equations.guess)
        elif init is _BY_TIME_ITERATION:
            robust = bind_operator(TimeIteration(self.operator._equations.model), None)
            start = self.operator._start(
                run.gamma.batch, self._solve_roughly(run, robust, ChebyshevCollocation())
            )
        else:
            start = first_iterate(self.operator, run.gamma.batch, init)
        values = run.gamma.begin(start, solved)
        if not np.isfinite(values).all():
            raise DivergenceError(
                f"At iteration 0, the start is not finite{run.gamma.locate(values)}. Check init, "
                "or the model's initial_guess."
            )
        return values

    def _solve_roughly(self, run: Run, operator: Operator, series: Any) -> Any:
        """Its iterations count as the run's own."""
        settings = self.settings.roughly(operator, run.rule is not None)
        rough = Run(settings, operator, series, self.seed, Workers(operator, 1), 0)
        rough.stopping.trusting, rough.gamma.effort = True, Effort.ROUGH

        def report(values: Array) -> None:
            run.stopping.history = rough.stopping.history
            if self.store and not run.resamples and operator is self.operator:
                rough.gamma.fit(values)
                self.store.save(run.record(rough.function(run.gamma.batch.X)))
            self.show(rough.stopping.error)

        budget = min(60, self.settings.max_iter - 1)
        values, reason = iterate(
            rough.gamma.begin(operator._start(rough.gamma.batch), True),
            rough.stopping,
            budget,
            report,
        )
        if reason == "max_iter" and budget == 60:
            raise _NoProgress("At iteration 60, the rough solution was still far off.")
        if reason != "max_iter":
            report(values)
        run.stopping.history, run.spent = rough.stopping.history, len(rough.stopping.history)
        return rough.finish(values, reason).function

    def _iterate(self, run: Run, values: Array, may_give_up: bool) -> Run:
        stopping = run.stopping

        def report(values: Array) -> None:
            if self.store:
                self.store.save(run.record(values))
            self.show(stopping.error)
            if (
                may_give_up
                and self.settings.acceleration
                and not run.gamma.noisy
                and stopping.hopeless()
            ):
                raise _NoProgress(f"At iteration {len(stopping.history)}, progress had ceased.")

        limit = len(stopping.history) - run.spent + self.settings.max_iter
        values, reason = iterate(values, stopping, limit, report)
        if reason != "max_iter":
            self.show(stopping.error)
        return run.finish(values, reason)


class _NoProgress(DivergenceError):
    pass


def _resolved(run: Run) -> bool:
    """Whether a Chebyshev series' coefficients have died out, as a smooth function's do."""
    series = run.function.estimator
    size = nonzero(abs(np.atleast_2d(series.coef_)).sum(1))
    return run.gamma.noisy or bool((series.truncation_error_ / size < 1e-5).all())


def _sound(run: Run) -> bool:
    """Whether it converged, or all but did, to a solution whose paths stay in the box."""
    return (run.reason == "tolerance" or run.stopping.error < 1e-7) and not run.complaint


def _digits(run: Run) -> float:
    X = run.operator._space.spread(500)
    return digits(residuals_of(run.operator, run.function, run.gamma.batch.X, X))
