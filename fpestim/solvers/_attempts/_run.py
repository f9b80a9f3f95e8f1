"""Running an attempt: assemble its objects, start, iterate, and collect the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..._validation import REFUSALS
from ...operators import BoundOperator
from .._discretization import Discretization, Effort, Workers, discretize, is_long_series
from .._monitors import Monitor, NoisyMonitor, Progress
from .._parts import is_finite_lived, scoring_rule
from .._solution import Ending, Fit
from .._steppers import make_stepper
from ._attempt import Attempt, Beginning, Failure, Outcome, Result, Services
from ._loop import Loop, Stop, failure
from ._neutral import settle
from ._records import Ended
from ._starts import FromOperator, FromValues
from ._sweep import Sweep, has_stages

#: A rough solution is this close to its limit: nearer than its own approximation error.
_ROUGH_TOL = 1e-2
#: A small problem that needs more accelerated steps is not the easy one that it was meant to be.
_ROUGH_STEPS = 60
#: A step that fails has tried many starts. An attempt that is on trial affords this many.
_ROUGH_FAILURES = 3

#: Is handed the map, the values that the loop goes on from, and the progress so far.
_Save = Callable[[Discretization, Array, Progress], None]


def run(attempt: Attempt, services: Services) -> Outcome:
    """Parts that cannot work together are refused; a run that fails is an outcome."""
    save = partial(_save, attempt, services) if services.save else None
    try:
        return Outcome(attempt, _solve(attempt, services, save))
    except REFUSALS as error:
        if not attempt.changes:
            raise
        # The solver's own choice, such as a wider box, is not the user's mistake.
        return Outcome(attempt, Failure(error))


def recall(attempt: Attempt, ended: Ended, workers: Workers) -> Result:
    """The result of an attempt that has been run before."""
    record = ended.record
    assert record is not None
    gamma = discretize(attempt.parts, attempt.settings, workers)
    stop = Stop(gamma.restore(record.iterate), record.reason, record.progress, ended.noisy)
    return replace(_collect(attempt, gamma, stop, ended.start_size), record=record)


def _save(
    attempt: Attempt, services: Services, gamma: Discretization, values: Array, progress: Progress
) -> None:
    assert services.save is not None
    services.save(attempt.record(gamma.snapshot(values), progress))


def _begin(
    attempt: Attempt, gamma: Discretization, services: Services, save: _Save | None
) -> Beginning | Failure:
    """The start, and whatever can be solved from it without the loop."""
    beginning = attempt.start.begin(gamma, partial(_solve_roughly, attempt, gamma, services, save))
    if isinstance(beginning, Beginning) and not beginning.finished and has_stages(gamma):
        beginning = _sweep(attempt, gamma, beginning, services, saves=save is not None)
    if isinstance(beginning, Beginning) and not beginning.finished and attempt.parts.neutral:
        beginning = settle(gamma, beginning, attempt.settings.tol)
    return beginning


def _solve(attempt: Attempt, services: Services, save: _Save | None) -> Result | Failure:
    gamma = discretize(attempt.parts, attempt.settings, services.workers)
    beginning = _begin(attempt, gamma, services, save)
    if isinstance(beginning, Failure):
        return beginning
    if beginning.finished:
        return _collect(attempt, gamma, Stop(beginning.values, "tolerance", beginning.past))

    def report(values: Array, monitor: Monitor) -> None:
        if save:
            save(gamma, values, monitor.progress)
        services.show(monitor.error)

    allowed = attempt.settings.max_iter - beginning.spent
    limit = min(allowed, attempt.step_limit or allowed)
    loop = _make_loop(attempt, gamma, beginning, report)
    stop = loop.iterate(beginning.values, len(beginning.past.history) + limit)
    if isinstance(stop, Failure):
        return stop
    if stop.reason == "max_iter" and limit < allowed:
        return failure(len(stop.progress.history), "it had not yet converged", gave_up=True)
    if stop.reason != "max_iter":
        services.show(stop.progress.error)
        if obstacle := gamma.obstacle():
            return failure(len(stop.progress.history), obstacle)
    converged = stop.reason != "max_iter"
    return _collect(attempt, gamma, stop, loop.monitor.weights.max() if converged else 0.0)


def _sweep(
    attempt: Attempt, gamma: Discretization, beginning: Beginning, services: Services, saves: bool
) -> Beginning | Failure:
    n_loops = sum(stage.cyclic for stage in gamma.operator.stages) or 1
    settings = replace(
        attempt.settings, tol=attempt.settings.tol / n_loops, watched=None, keeps=False
    )

    def solve(operator: BoundOperator, values: Array) -> Fit | Failure:
        parts = replace(attempt.parts, operator=operator, ready=None)
        stage = replace(attempt, parts=parts, start=FromValues(values), settings=settings)
        result = _solve(stage, services, None)
        return result if isinstance(result, Failure) else result.fit

    def save(values: Array, n_solved: int) -> None:
        assert services.save is not None
        iterate = gamma.snapshot(values)
        iterate = replace(iterate, tuning={}, progress=iterate.progress | {"stages": n_solved})
        services.save(attempt.record(iterate, beginning.past))

    sweep = Sweep(gamma, beginning, attempt.settings.tol, tunes=True)
    swept = sweep.run(solve, save if saves and not attempt.rough else None)
    unfinished = isinstance(swept, Beginning) and not swept.finished
    if unfinished and is_finite_lived(gamma.operator) and gamma.function.can.has_basis:
        assert isinstance(swept, Beginning)
        again = replace(swept, n_solved_stages=0)
        swept = Sweep(gamma, again, attempt.settings.tol, tunes=False).run(solve, None)
    gamma.reclaim_workers()
    services.show(np.nan if isinstance(swept, Failure) else swept.past.error)
    return swept


def _make_loop(
    attempt: Attempt,
    gamma: Discretization,
    beginning: Beginning,
    report: Callable[[Array, Monitor], None],
) -> Loop:
    settings, rate = attempt.settings, gamma.operator.traits.rate or 0.0
    effort = Effort.ROUGH if attempt.rough else beginning.effort
    stepper = make_stepper(gamma, settings, effort, beginning.has_jumped)
    monitor = (
        NoisyMonitor(settings.tol, beginning.past, rate)
        if gamma.noisy
        else Monitor(settings.tol, beginning.past, rate, measures=not attempt.rough)
    )
    # The plain iteration may well need more than a hundred steps for a digit.
    may_give_up = attempt.may_give_up and settings.acceleration is not None
    return Loop(
        gamma, stepper, monitor, settings.watched, may_give_up, attempt.max_failures, report
    )


def _collect(
    attempt: Attempt, gamma: Discretization, stop: Stop, start_size: float = 0.0
) -> Result:
    parts, batch = gamma.parts, gamma.batch
    keeps = attempt.settings.keeps and not (gamma.noisy or gamma.simulates)
    fit = Fit(
        parts.operator,
        gamma.finish(stop.values, keeps),
        parts.rule or scoring_rule(parts.space),  # Realised shocks serve only their own states.
        batch.X,
        Ending(stop.reason, stop.progress, attempt.settings.tol, True, start_size),
        gamma.simulates,
        batch.realized,
        box=None if attempt.parts.box == parts.operator.space.domain else attempt.parts.box,
        neutral=attempt.parts.neutral,
        two_valued=attempt.parts.two_valued,
        predicts_policy=attempt.parts.predicts_policy
        and parts.operator.traits.represents != "policy",
    )
    record = attempt.record(gamma.snapshot(stop.values), stop.progress, stop.reason)
    return Result(
        fit,
        record,
        parts.sampler,
        parts.integrator,
        gamma.noisy or stop.rough,
        gamma.function if keeps else None,
    )


def _solve_roughly(
    attempt: Attempt,
    fine: Discretization,
    services: Services,
    save: _Save | None,
    operator: BoundOperator,
    approximator: Any,
) -> Fit | Failure:
    """A quick solution on the approximator's own nodes, as a start for the map ``fine``."""
    parts = replace(
        attempt.parts,
        operator=operator,
        approximator=approximator,
        sampler=None,
        capped=False,
        on_stencil=False,
    )
    parts = replace(parts, corrected=parts.corrected and is_long_series(parts))
    if fine.parts.rule is None:  # Realised shocks need simulated states.
        parts = replace(parts, integrator=None)
    settings = replace(
        attempt.settings,
        tol=_ROUGH_TOL,
        max_iter=min(_ROUGH_STEPS, attempt.settings.max_iter - 1),
        retune=(),
        keeps=False,
        watched=None,
    )

    def save_as_fine(gamma: Discretization, values: Array, progress: Progress) -> None:
        assert save is not None
        save(fine, gamma.fit(values)(fine.batch.X), Progress(progress.history))

    max_failures = None if attempt.step_limit is None else _ROUGH_FAILURES
    saves = save is not None and operator is fine.operator and not fine.resamples
    result = _solve(
        Attempt(parts, FromOperator(), settings, rough=True, max_failures=max_failures),
        replace(services, workers=Workers(1)),
        save_as_fine if saves else None,
    )
    if isinstance(result, Failure):
        return result
    if result.fit.ending.reason == "max_iter" and settings.max_iter == _ROUGH_STEPS:
        return failure(_ROUGH_STEPS, "the rough solution was still far off", gave_up=True)
    return result.fit
