"""Solving one scheme by iteration: assemble its objects, start, iterate, and collect."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._parts.defaults import is_finite_lived, scoring_rule
from .._parts.wrappers import Homogeneous, unwrapped
from .._records import Ending, Failure, Fit, Progress, Record, Run, Scheme, Searches
from .._refusals import REFUSALS, raise_if_ours
from ..operators import BoundOperator
from .discretization.assembly import discretize
from .discretization.corrected import is_long_series
from .discretization.fixed import Discretization
from .discretization.types import Effort, Settings
from .discretization.workers import Workers
from .loop import Loop, Stop, failure
from .monitors.monitor import Monitor
from .monitors.noisy import NoisyMonitor
from .neutral import settle
from .starts import Beginning, FromOperator, FromValues, Services
from .steppers.safeguarded import make_stepper
from .sweep import Sweep, has_stages

#: A rough solution is this close to its limit: nearer than its own approximation error.
_ROUGH_TOL = 1e-2
#: A small problem that needs more accelerated steps is not the easy one that it was meant to be.
_ROUGH_STEPS = 60
#: A step that fails has tried many starts. A scheme that is on trial affords this many.
_ROUGH_FAILURES = 3

#: Is handed the map, the values that the loop goes on from, and the progress so far.
_Save = Callable[[Discretization, Array, Progress], None]


def iterate(scheme: Scheme, settings: Settings, services: Services) -> Run:
    """Solve a scheme. Parts that cannot work together are refused; a divergence is a failed run."""

    def save(gamma: Discretization, values: Array, progress: Progress) -> None:
        assert services.save is not None
        services.save(Record(gamma.snapshot(values), progress))

    searches = Searches()
    try:
        runner = _Runner(scheme, settings, services, save if services.save else None)
        found, searches = runner.solve(), runner.gamma.searches
    except REFUSALS as error:
        raise_if_ours(error)
        if not scheme.changes:
            raise
        found = Failure(error)  # A choice of the solver, such as a wider box, is not a mistake.
    run = Run(scheme, failure=found) if isinstance(found, Failure) else found
    return replace(run, searches=searches)


def recall(scheme: Scheme, settings: Settings, services: Services, record: Record) -> Run:
    """Rebuild the run that ended with this record, without taking a step."""
    runner = _Runner(scheme, settings, services)
    values = runner.gamma.restore(record.iterate)
    run = runner.collect(Stop(values, record.reason, record.progress), record.start_size)
    sized = replace(record.iterate, size=runner.gamma.snapshot(values).size)
    return replace(run, record=replace(record, iterate=sized))


class _Runner:
    """One solve of one scheme, whose map is ``gamma``."""

    def __init__(
        self, scheme: Scheme, settings: Settings, services: Services, save: _Save | None = None
    ) -> None:
        self._scheme, self._settings, self._services, self._save = scheme, settings, services, save
        self.gamma = discretize(scheme, settings, services.workers)

    def solve(self) -> Run | Failure:
        """Find the start and whatever follows from it directly, and leave the rest to the loop."""
        start = self._scheme.start.begin(self.gamma, self._solve_roughly)
        if isinstance(start, Beginning) and not start.finished and has_stages(self.gamma):
            start = self._sweep(start)
        homogeneous = isinstance(self._scheme.operator, Homogeneous)
        if isinstance(start, Beginning) and not start.finished and homogeneous:
            start = settle(self.gamma, start, self._settings.tol)
        if isinstance(start, Failure):
            return start
        if start.finished:
            return self.collect(Stop(start.values, "tolerance", start.past))
        return self._iterate(start)

    def _iterate(self, start: Beginning) -> Run | Failure:
        """Run the loop for as many iterations as the scheme may take."""
        allowed = self._settings.max_iter - start.spent
        limit, loop = min(allowed, self._scheme.max_steps or allowed), self._make_loop(start)
        stop = loop.iterate(start.values, len(start.past.history) + limit)
        if isinstance(stop, Failure):
            return replace(stop, n_failed=loop.monitor.n_failures + 1)
        if stop.reason == "max_iter" and limit < allowed:
            slow = failure(len(stop.progress.history), "it had not yet converged", gave_up=True)
            return replace(slow, n_failed=loop.monitor.n_failures)
        if stop.reason == "max_iter":
            return self.collect(stop)
        self._services.show(stop.progress.error)
        if obstacle := self.gamma.obstacle():
            return failure(len(stop.progress.history), obstacle)
        return self.collect(stop, float(loop.monitor.weights.max()))

    def _make_loop(self, start: Beginning) -> Loop:
        """Choose the stepper and the monitor that suit the map."""
        gamma, settings = self.gamma, self._settings
        effort = Effort.ROUGH if settings.rough else start.effort
        stepper = make_stepper(gamma, settings, effort, start.has_accelerated)
        known = settings.tol, start.past, gamma.operator.traits.rate or 0.0
        monitor = NoisyMonitor(*known) if gamma.noisy else Monitor(*known, not settings.rough)
        # The plain iteration may well need more than a hundred steps for a digit.
        may_give_up = self._scheme.may_give_up and settings.acceleration is not None
        return Loop(
            gamma, stepper, monitor, settings, may_give_up, self._report, self._scheme.patience
        )

    def _report(self, values: Array, monitor: Monitor) -> None:
        if self._save:
            self._save(self.gamma, values, monitor.progress)
        self._services.show(monitor.error)

    def _sweep(self, start: Beginning) -> Beginning | Failure:
        """Solve the stages one after another, each by a loop of its own if it needs one."""
        gamma, services, tol = self.gamma, self._services, self._settings.tol
        n_loops = sum(stage.cyclic for stage in gamma.operator.stages) or 1
        each = replace(self._settings, tol=tol / n_loops, watched=None, keeps=False)

        def solve(operator: BoundOperator, values: Array) -> Fit | Failure:
            stage = replace(
                self._scheme, operator=operator, start=FromValues(values), prepared=None
            )
            found = _Runner(stage, each, services).solve()
            return found if isinstance(found, Failure) else found.fit

        def save(values: Array, n_solved: int) -> None:
            assert services.save is not None
            now = gamma.snapshot(values)
            now = replace(now, tuning={}, progress=now.progress | {"stages": n_solved})
            services.save(Record(now, start.past))

        saves = self._save and not self._settings.rough
        swept = Sweep(gamma, start, tol, tunes=True).run(solve, save if saves else None)
        exact = is_finite_lived(gamma.operator) and gamma.function.can.has_basis
        if isinstance(swept, Beginning) and not swept.finished and exact:
            again = replace(swept, n_solved_stages=0)
            swept = Sweep(gamma, again, tol, tunes=False).run(solve, None)
        gamma.reclaim_workers()
        services.show(np.nan if isinstance(swept, Failure) else swept.past.error)
        return swept

    def collect(self, stop: Stop, start_size: float = 0.0) -> Run:
        """Fit the function to the last values, and gather what the later layers need."""
        gamma, parts, batch = self.gamma, self.gamma.parts, self.gamma.batch
        keeps = self._settings.keeps and not (gamma.noisy or gamma.simulates)
        function = gamma.finish(stop.values, keeps)
        rule = parts.rule or scoring_rule(parts.space)  # Realised shocks serve only their states.
        ending = Ending(stop.reason, stop.progress, self._settings.tol, True, start_size)
        fit = Fit(parts.operator, function, rule, batch.X, ending, gamma.simulates, batch.realized)
        if self._scheme.box != parts.operator.space.domain:
            fit = replace(fit, box=self._scheme.box)
        noisy = bool(gamma.noisy or stop.rough)
        record = Record(gamma.snapshot(stop.values), stop.progress, stop.reason, noisy, start_size)
        run = Run(self._scheme, [fit], sampler=parts.sampler, integrator=parts.integrator)
        return replace(run, record=record, prepared=gamma.function if keeps else None)

    def _solve_roughly(self, operator: BoundOperator, approximator: Any) -> Fit | Failure:
        """Solve quickly on a simple approximator's own nodes, as a start for this map."""
        fine, scheme, save = self.gamma, self._scheme, self._save
        # Realised shocks, which have no rule, need simulated states.
        rule = None if fine.parts.rule is None else scheme.integrator
        rough = Scheme(operator, approximator, None, rule, scheme.box, scheme.seed)
        rule = rule if is_long_series(rough) else unwrapped(rule)
        rough = replace(rough, integrator=rule, start=FromOperator())
        n_steps = min(_ROUGH_STEPS, self._settings.max_iter - 1)
        settings = Settings(
            self._settings.acceleration, self._settings.damping, _ROUGH_TOL, n_steps, ()
        )
        settings = replace(settings, rough=True, max_failures=scheme.max_steps and _ROUGH_FAILURES)

        def save_as_fine(gamma: Discretization, values: Array, progress: Progress) -> None:
            assert save is not None
            save(fine, gamma.fit(values)(fine.batch.X), Progress(progress.history))

        saves = save is not None and operator is fine.operator and not fine.resamples
        alone = replace(self._services, workers=Workers(1))
        found = _Runner(rough, settings, alone, save_as_fine if saves else None).solve()
        if isinstance(found, Failure):
            return found
        if found.fit.ending.reason == "max_iter" and n_steps == _ROUGH_STEPS:
            return failure(_ROUGH_STEPS, "the rough solution was still far off", gave_up=True)
        return found.fit
