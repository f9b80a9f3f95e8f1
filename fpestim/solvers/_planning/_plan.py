"""The rules that choose the next attempt, and the choice among the outcomes.

The attempts with one approximator make a stage; they differ in their start. A rule is a function
of the request and the outcomes so far. The first that proposes an attempt decides.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...approximators import ChebyshevCollocation
from ...exceptions import DivergenceError
from .._accuracy import MAX_MESH_DIMS
from .._attempts import (
    Attempt,
    Failure,
    FromInit,
    FromOtherOperator,
    FromRecord,
    FromRoughSolution,
    FromSolution,
    Start,
)
from .._parts import is_finite_lived, linear_outside
from .._refinement import Refiner, first_approximators, round_work, step_work
from ._assess import Assessed
from ._request import Request

#: From a nearby solution, an accelerated run that needs more steps is not on its way to a better
#: one.
_REFINEMENT_STEPS = 100
#: The same for policy iteration, whose steps gain more.
_POLICY_STEPS = 30

#: The most terms for which scattered states are affordable.
_MAX_FACTORED = 10_000

#: If the box may be widened, a smaller error from beyond it is taken at its word.
_SPURIOUS = 0.1
#: Estimates within this factor of each other do not tell which solution is better.
_TIE = 1.2

Outcomes = list[Assessed]
Rule = Callable[[Request, Outcomes], Attempt | None]


def plan(request: Request, outcomes: Outcomes) -> Attempt | None:
    if not outcomes:
        return request.first_attempt()
    # Once there is a first solution, every further attempt changes something about it.
    rules: tuple[Rule, ...] = (leave_a_spurious_root, leave_the_stencil, refine)
    if not outcomes[-1].attempt.changes:
        rules = (*_FINDING_A_SOLUTION, *rules)
    return next(filter(None, (rule(request, outcomes) for rule in rules)), None)


def try_another_start(request: Request, outcomes: Outcomes) -> Attempt | None:
    """A run that fails or stalls may do better from elsewhere."""
    last = outcomes[-1]
    if not (last.failed or last.stalled) or _strayed(request, _stage(outcomes)):
        return None
    return next(iter(_ways_left(request, last)), None)


def seek_the_stable_root(request: Request, outcomes: Outcomes) -> Attempt | None:
    """If paths leave the box, either it is misplaced or this root is not the stable one."""
    last = outcomes[-1]
    if not _strayed(request, _stage(outcomes)) or (last.converged and not last.leaves_box):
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


_FINDING_A_SOLUTION = (
    try_another_start,
    seek_the_stable_root,
    persist_when_all_gave_up,
    try_the_next_approximator,
)


def leave_a_spurious_root(request: Request, outcomes: Outcomes) -> Attempt | None:
    """A value that feeds on its own extrapolation solves the equations, but not the problem.

    Its error comes from beyond the box. A broken line, or in many variables a plane, is the
    start that is least likely to lead there again; a tangent is the extrapolation that is.
    """
    solutions, operator = _solutions(request, outcomes), request.parts.operator
    if not solutions or not request.refines or request.start or not operator.traits.maximizes:
        return None
    if is_finite_lived(operator):  # Then there is only one.
        return None
    first, restarts = solutions[0], solutions[1:]
    if any(one.attempt.changes != {"start"} for one in restarts) or not first.converged:
        return None
    assert request.target is not None
    suspect = _SPURIOUS if request.freedom.box else request.target.limit
    judgement = min((one.as_round for one in solutions), key=lambda one: one.error).judgement
    if judgement is None or first.fit.piecewise_linear:
        return None
    found = judgement.assessment
    if not found.sources["domain"] > max(suspect, found.error / 2):
        return None
    return next(iter(_safer_starts(request, first.attempt)[len(restarts) :]), None)


def _safer_starts(request: Request, attempt: Attempt) -> list[Attempt]:
    operator = request.parts.operator
    on_mesh = operator.space.domain.n_dims <= MAX_MESH_DIMS
    safe = first_approximators(operator)[-1] if on_mesh else ChebyshevCollocation(1)
    again = replace(
        attempt,
        start=FromRoughSolution(safe),
        changes=frozenset({"start"}),
        step_limit=_POLICY_STEPS,
        may_give_up=True,
    )
    tamer = linear_outside(attempt.parts.approximator)
    if tamer is None or request.freedom.family:
        return [again]
    return [again, replace(again, parts=replace(attempt.parts, approximator=tamer), tangent=True)]


def leave_the_stencil(request: Request, outcomes: Outcomes) -> Attempt | None:
    """Twice as many states, scattered over the box, may suit the model better."""
    solutions = _solutions(request, outcomes)
    if len(solutions) != 1 or not request.refines or not solutions[0].attempt.parts.on_stencil:
        return None
    first = solutions[0]
    assert request.target is not None
    if not first.as_round.error > request.target.goal or len(first.fit.states) > _MAX_FACTORED:
        return None
    return replace(
        first.attempt,
        parts=replace(first.attempt.parts, on_stencil=False),
        start=FromSolution(first.fit.function),
        changes=frozenset({"states"}),
    )


def refine(request: Request, outcomes: Outcomes) -> Attempt | None:
    """Solve again, from the last solution, with the parts that the assessment blames made finer."""
    solutions = _solutions(request, outcomes)
    if not solutions or not request.refines or solutions[0].fit.ending.reason == "max_iter":
        return None
    if solutions[0].fit.function.can.is_opaque and not solutions[0].converged:
        return None  # The regressor's noise would drown any gain.
    assert request.target is not None
    refiner, rounds = Refiner(request.freedom, request.target), [o.as_round for o in solutions]
    if not rounds[0].error > request.target.goal:
        return None
    trials = {outcome: one.trials for outcome, one in zip(solutions, rounds)}
    spent = sum(_work(outcome, trials.get(outcome)) for outcome in outcomes)
    proposal = refiner.propose(rounds, spent)
    if proposal is None:
        return None
    maximizes = request.parts.operator.traits.maximizes
    start: Start = FromSolution(proposal.start.function)
    if proposal.parts.neutral and request.start:  # Only the start itself has the right mass.
        start = request.start
    elif "operator" in proposal.changes:
        start = FromOtherOperator(proposal.start.policy)
    elif not proposal.start_error < 1 and ("spline" in proposal.changes or not maximizes):
        # That is no solution at all, and may hold a root from which there is no way back.
        start = request.start or _afresh(outcomes, solutions[0])
    affordable = int(min(proposal.n_steps, request.settings.max_iter))
    if request.settings.acceleration is not None:
        affordable = min(
            affordable, _POLICY_STEPS if request.iterates_on_policies else _REFINEMENT_STEPS
        )
    return replace(
        solutions[0].attempt,
        parts=proposal.parts,
        start=start,
        may_give_up=True,
        step_limit=affordable,
        changes=proposal.changes,
    )


def is_short_of_work(request: Request, outcomes: Outcomes) -> bool:
    assert request.target is not None
    return refine(replace(request, target=request.target.with_ample_work()), outcomes) is not None


def _afresh(outcomes: Outcomes, first: Assessed) -> Start:
    """The operator's own start; or, if that has failed, the one that gave the first solution."""
    starts = [outcome.attempt.start for outcome in outcomes if outcome.failed]
    tried = any(isinstance(start, FromInit) and start.init is None for start in starts)
    stored = isinstance(first.attempt.start, FromRecord)  # It fits only the parts that it holds.
    return first.attempt.start if tried and not stored else FromInit(None)


def best(request: Request, outcomes: Outcomes) -> Assessed:
    """The most accurate solution; or, if there is none, the failure that says the most."""
    solutions = _solutions(request, outcomes)
    if not solutions:
        return min(outcomes, key=_vagueness)
    if len(solutions) == 1:
        return solutions[0]
    errors = np.nan_to_num([one.as_round.error for one in solutions], nan=np.inf, posinf=np.inf)
    assert request.target is not None
    if request.target.limit < errors.min() < np.inf:
        # One spot that resists all refinement hides what has been gained everywhere else.
        tied = [one for one, error in zip(solutions, errors) if error <= _TIE * errors.min()]
        return min(tied, key=lambda one: one.judgement.error_of_f)
    return solutions[errors.argmin()]


def _solutions(request: Request, outcomes: Outcomes) -> Outcomes:
    """The first solution, if there is one, and all refinements of it."""
    first = [outcome for outcome in outcomes if not outcome.attempt.changes]
    kept = _kept(request, _stage(first))
    return [] if kept is None else [kept, *outcomes[len(first) :]]


def _work(outcome: Assessed, trials: float | None) -> float:
    parts, result = outcome.attempt.parts, outcome.result
    if isinstance(result, Failure):
        return result.n_steps * step_work(parts, trials)
    return round_work(parts, trials, len(result.fit.ending.progress.history))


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
    if request.start is not None or request.reopens or request.parts.operator.traits.maximizes:
        return None
    return next((outcome for outcome in stage if outcome.converged and outcome.leaves_box), None)


def _kept(request: Request, stage: Outcomes) -> Assessed | None:
    """The solution that a stage ends with, if it has any."""
    solved = [outcome for outcome in stage if not outcome.failed]
    if strayed := _strayed(request, stage):
        return next((o for o in solved if o.converged and not o.leaves_box), strayed)
    return min(solved, key=lambda outcome: outcome.stalled, default=None)
