"""Solving one scheme by iteration: assemble its objects, start, iterate, and collect."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._parts import Homogeneous, is_finite_lived, scoring_rule, unwrapped
from .._records import Ending, Failure, Fit, Progress, Record, Run, Scheme
from .._validation import REFUSALS
from ..operators import BoundOperator
from .beginning import Beginning, Services
from .discretization import Discretization, Effort, Settings, Workers, discretize, is_long_series
from .loop import Loop, Stop, failure
from .monitors import Monitor, NoisyMonitor
from .neutral import settle
from .starts import FromOperator, FromValues
from .steppers import make_stepper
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

    try:
        found = _solve(scheme, settings, services, save if services.save else None)
    except REFUSALS as error:
        if not scheme.changes:
            raise
        found = Failure(
            error
        )  # The solver's own choice, such as a wider box, is no user's mistake.
    return Run(scheme, failure=found) if isinstance(found, Failure) else found


def recall(scheme: Scheme, settings: Settings, record: Record, workers: Workers) -> Run:
    """Rebuild the run that ended with this record, without taking a step."""
    gamma = discretize(scheme, settings, workers)
    stop = Stop(gamma.restore(record.iterate), record.reason, record.progress)
    run = _collect(scheme, settings, gamma, stop, record.start_size)
    sized = replace(record.iterate, size=gamma.snapshot(stop.values).size)
    return replace(run, record=replace(record, iterate=sized))


def _solve(
    scheme: Scheme, settings: Settings, services: Services, save: _Save | None
) -> Run | Failure:
    """Find the start and whatever follows from it directly, and leave the rest to the loop."""
    gamma = discretize(scheme, settings, services.workers)
    start = scheme.start.begin(
        gamma, partial(_solve_roughly, scheme, settings, gamma, services, save)
    )
    if _is_open(start) and has_stages(gamma):
        start = _sweep(scheme, settings, gamma, start, services, save is not None)
    if _is_open(start) and isinstance(scheme.operator, Homogeneous):
        start = settle(gamma, start, settings.tol)
    if isinstance(start, Failure):
        return start
    if start.finished:
        return _collect(scheme, settings, gamma, Stop(start.values, "tolerance", start.past))

    def report(values: Array, monitor: Monitor) -> None:
        if save:
            save(gamma, values, monitor.progress)
        services.show(monitor.error)

    allowed = settings.max_iter - start.spent
    limit = min(allowed, scheme.max_steps or allowed)
    loop = _make_loop(scheme, settings, gamma, start, report)
    stop = loop.iterate(start.values, len(start.past.history) + limit)
    return _conclude(scheme, settings, loop, stop, services, cut_short=limit < allowed)


def _is_open(start: Beginning | Failure) -> bool:
    return isinstance(start, Beginning) and not start.finished


def _conclude(
    scheme: Scheme,
    settings: Settings,
    loop: Loop,
    stop: Stop | Failure,
    services: Services,
    cut_short: bool,
) -> Run | Failure:
    """Turn the loop's end into a run. ``cut_short`` says that it had less than ``max_iter``."""
    if isinstance(stop, Failure):
        return stop
    n_steps = len(stop.progress.history)
    if stop.reason == "max_iter":
        if cut_short:
            return failure(n_steps, "it had not yet converged", gave_up=True)
        return _collect(scheme, settings, loop.gamma, stop)
    services.show(stop.progress.error)
    if obstacle := loop.gamma.obstacle():
        return failure(n_steps, obstacle)
    return _collect(scheme, settings, loop.gamma, stop, float(loop.monitor.weights.max()))


def _sweep(
    scheme: Scheme,
    settings: Settings,
    gamma: Discretization,
    beginning: Beginning,
    services: Services,
    saves: bool,
) -> Beginning | Failure:
    """Solve the stages one after another, each by a loop of its own if it needs one."""
    n_loops = sum(stage.cyclic for stage in gamma.operator.stages) or 1
    each = replace(settings, tol=settings.tol / n_loops, watched=None, keeps=False)

    def solve(operator: BoundOperator, values: Array) -> Fit | Failure:
        stage = replace(scheme, operator=operator, start=FromValues(values), prepared=None)
        found = _solve(stage, each, services, None)
        return found if isinstance(found, Failure) else found.fit

    def save(values: Array, n_solved: int) -> None:
        assert services.save is not None
        now = gamma.snapshot(values)
        now = replace(now, tuning={}, progress=now.progress | {"stages": n_solved})
        services.save(Record(now, beginning.past))

    sweep = Sweep(gamma, beginning, settings.tol, tunes=True)
    swept = sweep.run(solve, save if saves and not settings.rough else None)
    if _is_open(swept) and is_finite_lived(gamma.operator) and gamma.function.can.has_basis:
        assert isinstance(swept, Beginning)
        again = replace(swept, n_solved_stages=0)
        swept = Sweep(gamma, again, settings.tol, tunes=False).run(solve, None)
    gamma.reclaim_workers()
    services.show(np.nan if isinstance(swept, Failure) else swept.past.error)
    return swept


def _make_loop(
    scheme: Scheme,
    settings: Settings,
    gamma: Discretization,
    beginning: Beginning,
    report: Callable[[Array, Monitor], None],
) -> Loop:
    """Choose the stepper and the monitor that suit the map."""
    rate, past = gamma.operator.traits.rate or 0.0, beginning.past
    effort = Effort.ROUGH if settings.rough else beginning.effort
    stepper = make_stepper(gamma, settings, effort, beginning.has_jumped)
    monitor = (
        NoisyMonitor(settings.tol, past, rate)
        if gamma.noisy
        else Monitor(settings.tol, past, rate, measures=not settings.rough)
    )
    # The plain iteration may well need more than a hundred steps for a digit.
    may_give_up = scheme.may_give_up and settings.acceleration is not None
    return Loop(
        gamma, stepper, monitor, settings.watched, may_give_up, settings.max_failures, report
    )


def _collect(
    scheme: Scheme, settings: Settings, gamma: Discretization, stop: Stop, start_size: float = 0.0
) -> Run:
    """Fit the function to the last values, and gather what the later layers need."""
    parts, batch = gamma.parts, gamma.batch
    keeps = settings.keeps and not (gamma.noisy or gamma.simulates)
    fit = Fit(
        parts.operator,
        gamma.finish(stop.values, keeps),
        parts.rule or scoring_rule(parts.space),  # Realised shocks serve only their own states.
        batch.X,
        Ending(stop.reason, stop.progress, settings.tol, True, start_size),
        gamma.simulates,
        batch.realized,
        box=None if scheme.box == parts.operator.space.domain else scheme.box,
    )
    noisy = bool(gamma.noisy or stop.rough)
    return Run(
        scheme,
        [fit],
        sampler=parts.sampler,
        integrator=parts.integrator,
        record=Record(gamma.snapshot(stop.values), stop.progress, stop.reason, noisy, start_size),
        prepared=gamma.function if keeps else None,
    )


def _solve_roughly(
    scheme: Scheme,
    settings: Settings,
    fine: Discretization,
    services: Services,
    save: _Save | None,
    operator: BoundOperator,
    approximator: Any,
) -> Fit | Failure:
    """Solve quickly on a simple approximator's own nodes, as a start for the map ``fine``."""
    # Realised shocks, which have no rule, need simulated states.
    integrator = None if fine.parts.rule is None else scheme.integrator
    rough = Scheme(
        operator, approximator, None, integrator, scheme.box, scheme.seed, None, FromOperator()
    )
    if not is_long_series(rough):
        rough = replace(rough, integrator=unwrapped(integrator))
    settings = replace(
        settings,
        tol=_ROUGH_TOL,
        max_iter=min(_ROUGH_STEPS, settings.max_iter - 1),
        retune=(),
        keeps=False,
        watched=None,
        rough=True,
        max_failures=None if scheme.max_steps is None else _ROUGH_FAILURES,
    )

    def save_as_fine(gamma: Discretization, values: Array, progress: Progress) -> None:
        assert save is not None
        save(fine, gamma.fit(values)(fine.batch.X), Progress(progress.history))

    saves = save is not None and operator is fine.operator and not fine.resamples
    alone = replace(services, workers=Workers(1))
    found = _solve(rough, settings, alone, save_as_fine if saves else None)
    if isinstance(found, Failure):
        return found
    if found.fit.ending.reason == "max_iter" and settings.max_iter == _ROUGH_STEPS:
        return failure(_ROUGH_STEPS, "the rough solution was still far off", gave_up=True)
    return found.fit
