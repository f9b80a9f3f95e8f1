"""The rules that choose the next attempt, and the choice among the outcomes.

The attempts with one approximator make a stage; they differ in their start. A rule is a function
of the request and the outcomes so far. The first that proposes an attempt decides.
"""

from dataclasses import replace

from ...exceptions import DivergenceError
from .._attempts import Attempt, Failure, FromInit, FromSolution, Result
from ._assess import Assessed, accuracy, is_resolved
from ._request import Request

Outcomes = list[Assessed]


def plan(request: Request, outcomes: Outcomes) -> Attempt | None:
    if not outcomes:
        return request.ways(0)[0] if request.saved is None else request.resumption(request.saved)
    rules = (
        try_another_start,
        seek_the_stable_root,
        persist_when_all_gave_up,
        try_the_next_approximator,
        ask_a_second_opinion,
    )
    attempt = next(filter(None, (rule(request, outcomes) for rule in rules)), None)
    if attempt and any(o.attempt.stage < attempt.stage and not o.failed for o in outcomes):
        return replace(attempt, saved=False)  # Meanwhile the checkpoint keeps the first opinion.
    return attempt


def try_another_start(request: Request, outcomes: Outcomes) -> Attempt | None:
    """A run that fails or stalls may do better from elsewhere."""
    last = outcomes[-1]
    if not (last.failed or last.stalled) or _strayed(request, _stage(outcomes)):
        return None
    return next(iter(_ways_left(request, last)), None)


def seek_the_stable_root(request: Request, outcomes: Outcomes) -> Attempt | None:
    """If paths leave the box, either it is misplaced or this root is not the stable one."""
    last = outcomes[-1]
    if not _strayed(request, _stage(outcomes)) or (last.converged and last.sound):
        return None
    ways = (way for way in _ways_left(request, last) if way.start.seeks_stable_root)
    return next((replace(way, may_give_up=True) for way in ways), None)


def persist_when_all_gave_up(request: Request, outcomes: Outcomes) -> Attempt | None:
    """With nothing better left, a slow run gets all of ``max_iter``."""
    last, stage = outcomes[-1], _stage(outcomes)
    if last.attempt.stage < request.last_stage or not all(o.failed for o in stage):
        return None
    if not all(failure.gave_up for failure in _divergences(stage)) or not _divergences(stage):
        return None
    attempt = request.attempt(last.attempt.stage, request.start or FromInit(None))
    return replace(attempt, way=len(request.ways(last.attempt.stage)))


def try_the_next_approximator(request: Request, outcomes: Outcomes) -> Attempt | None:
    """A series can fail at a kink, and a cubic spline at a jump."""
    stage = outcomes[-1].attempt.stage
    if stage == request.last_stage or not all(outcome.failed for outcome in outcomes):
        return None
    return request.ways(stage + 1)[0] if _divergences(outcomes) else None


def ask_a_second_opinion(request: Request, outcomes: Outcomes) -> Attempt | None:
    """A spline follows a series that has not resolved its function, or a suspect value."""
    if outcomes[-1].attempt.stage > 0 or request.last_stage == 0 or request.reopens:
        return None
    first = _kept(request, outcomes)
    if first is None or not isinstance(first.result, Result):
        return None
    fit = first.result.fit
    maximizes = fit.operator.traits.maximizes
    trusted = fit.simulated or (is_resolved(first.result) and (first.sound or not maximizes))
    if trusted or fit.ending.reason == "max_iter":
        return None
    if maximizes:  # It would seize on the series' ripples, and can make them permanent.
        return request.ways(1)[0]
    attempt = request.attempt(1, FromSolution(fit.function))
    return replace(attempt, way=len(request.ways(1)), may_give_up=True)


def best(request: Request, outcomes: Outcomes) -> Assessed:
    """The solution to return; or, if there is none, the failure that says the most."""
    stages = sorted({outcome.attempt.stage for outcome in outcomes})
    kept = [_kept(request, [o for o in outcomes if o.attempt.stage == stage]) for stage in stages]
    opinions = [outcome for outcome in kept if outcome is not None]
    if not opinions:
        return min(outcomes, key=_vagueness)
    opinions = [opinions[0], *(second for second in opinions[1:] if second.converged)]
    return opinions[0] if len(opinions) == 1 else max(opinions, key=_merit)


def _merit(outcome: Assessed) -> tuple[bool, float]:
    assert isinstance(outcome.result, Result)
    return outcome.sound, accuracy(outcome.result)


def _vagueness(outcome: Assessed) -> tuple[bool, bool]:
    """A run that diverged says more than one that gave up, and that more than a missing start."""
    assert isinstance(outcome.result, Failure)
    return not isinstance(outcome.result.error, DivergenceError), outcome.result.gave_up


def _stage(outcomes: Outcomes) -> Outcomes:
    return [o for o in outcomes if o.attempt.stage == outcomes[-1].attempt.stage]


def _ways_left(request: Request, last: Assessed) -> list[Attempt]:
    ways = request.ways(last.attempt.stage)[last.attempt.way + 1 :]
    # A start that the user gave and that does not exist is not cured by another approximator.
    return ways if request.start is None or not last.failed or _divergences([last]) else []


def _divergences(outcomes: Outcomes) -> list[Failure]:
    """The failures of runs, as opposed to starts that do not exist."""
    failures = [o.result for o in outcomes if isinstance(o.result, Failure)]
    return [failure for failure in failures if isinstance(failure.error, DivergenceError)]


def _strayed(request: Request, stage: Outcomes) -> Assessed | None:
    """The first root that the solver found by itself, and whose paths leave the box."""
    if request.start is not None or request.reopens:
        return None
    return next((outcome for outcome in stage if outcome.converged and outcome.leaves_box), None)


def _kept(request: Request, stage: Outcomes) -> Assessed | None:
    """The solution that a stage ends with, if it has any."""
    solved = [outcome for outcome in stage if not outcome.failed]
    if strayed := _strayed(request, stage):
        return next((o for o in solved if o.converged and o.sound), strayed)
    return min(solved, key=lambda outcome: outcome.stalled, default=None)
