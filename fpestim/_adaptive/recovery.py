"""The strategy for a fixed point: find a first solution, make sure of it, and then refine it.

An iteration may diverge, stall, or reach a root that is not the solution. Each rule here answers
one of these with another scheme. The first that proposes one decides.
"""

from dataclasses import replace

from .._iteration.starts import (
    FromInit,
    FromOtherOperator,
    FromRecord,
    FromRoughSolution,
    FromSolution,
    Start,
)
from .._numerics.mesh import MAX_MESH_DIMS
from .._parts.capabilities import offered
from .._parts.defaults import is_finite_lived
from .._parts.wrappers import Homogeneous, Stencil
from .._records import Change, Failure, Run, Scheme
from ..approximators import ChebyshevCollocation
from ..exceptions import DivergenceError
from .budget import Budget
from .driver import Method, Strategy
from .first import first_approximators
from .remedies import Outlook
from .request import Request
from .work import affordable_steps

#: From a nearby solution, an accelerated run that needs more steps is not on its way to a better
#: one; and the same for policy iteration, whose steps gain more.
_REFINEMENT_STEPS, _POLICY_STEPS = 100, 30
#: The most terms for which scattered states are affordable.
_MAX_FACTORED = 10_000
#: If the box may be widened, a smaller error from beyond it is taken at its word.
_SPURIOUS = 0.1
#: A noise floor below these is the approximator's own: rounding for a series, and an inexact
#: fit for any other. No other start would lower it.
_SERIES_NOISE, _REGRESSOR_NOISE = 1e-10, 1e-5
_REOPENED = "A stored solution is refined only if accuracy is a number: pass accuracy=1e-3."


def stalled(run: Run) -> bool:
    """Tell whether a run stopped at a noise floor that another start may avoid."""
    if run.record is None or run.record.noisy or run.record.reason != "noise_floor":
        return False
    natural = _REGRESSOR_NOISE if run.fit.function.exponents is None else _SERIES_NOISE
    return run.record.progress.error >= natural


class Recovery(Strategy):
    """The runs with one candidate for the approximator differ in their way of starting."""

    def __init__(self, method: Method, request: Request) -> None:
        super().__init__(method, request.first_scheme(), request.freedom)
        self._request = request

    def next(self, runs: list[Run], budget: Budget | None) -> Scheme | None:
        if runs and not runs[-1].scheme.changes and (scheme := self._find_a_solution(runs)):
            return scheme
        solutions = self.solutions(runs) if runs and self._request.refines else []
        if not (solutions and budget):
            return None if runs else self.first
        return (
            self._leave_a_spurious_root(solutions, budget)
            or self._leave_the_stencil(solutions, budget)
            or self.refine(runs, budget)
        )

    def _find_a_solution(self, runs: list[Run]) -> Scheme | None:
        """Try another start, and when there is none left, the next approximator."""
        request, last, same = self._request, runs[-1], _with_last_candidate(runs)
        candidate = last.scheme.candidate
        if self._strayed(same):  # Either the box is misplaced, or this is not the stable root.
            if last.converged and not last.leaves_box():
                return None
            ways = (way for way in self._ways_left(last) if way.start.seeks_stable_root)
            return next((replace(way, may_give_up=True) for way in ways), None)
        if (last.failure or stalled(last)) and (left := self._ways_left(last)):
            return left[0]
        if not request.is_last(candidate):  # A series can fail at a kink, and a cubic at a jump.
            hopeless = all(run.failure for run in runs) and _divergences(runs)
            return request.ways(candidate + 1)[0] if hopeless else None
        divergences = _divergences(same)
        if all(run.failure for run in same) and divergences and all(f.gave_up for f in divergences):
            # With nothing better left, a slow run gets all of max_iter.
            return replace(request.scheme(candidate), way=len(request.ways(candidate)))
        return None

    def _ways_left(self, last: Run) -> list[Scheme]:
        """List the ways after a run's; none if the user's own start does not exist."""
        if self._request.given.start is not None and last.failure and not _divergences([last]):
            return []
        return self._request.ways(last.scheme.candidate)[last.scheme.way + 1 :]

    def _strayed(self, runs: list[Run]) -> Run | None:
        """Return the first root that the solver found by itself, and whose paths leave the box."""
        given = self._request.given
        if given.start is not None or self._request.reopens or given.operator.traits.maximizes:
            return None
        return next((run for run in runs if run.converged and run.leaves_box()), None)

    def solutions(self, runs: list[Run]) -> list[Run]:
        searches = [run for run in runs if not run.scheme.changes]
        solved = [run for run in _with_last_candidate(searches) if not run.failure]
        if not solved:
            return []
        if strayed := self._strayed(solved):
            first = next((run for run in solved if run.converged and not run.leaves_box()), strayed)
        else:
            first = min(solved, key=stalled)
        return [first, *runs[len(searches) :]]

    def _leave_a_spurious_root(self, solutions: list[Run], budget: Budget) -> Scheme | None:
        """Start again if a value feeds on its own extrapolation, and so solves only the equations.

        Its error then comes from beyond the box. The start that is least likely to lead there
        again is a linear spline, or in many variables a plane. The safest extrapolation is linear.
        """
        (first, *restarts), given = solutions, self._request.given
        if given.start or not given.operator.traits.maximizes or is_finite_lived(given.operator):
            return None
        if any(run.scheme.changes != {Change.START} for run in restarts) or not first.converged:
            return None
        best = min(solutions, key=lambda run: run.error)
        suspect = max(_SPURIOUS if self.freedom.box else budget.limit, best.error / 2)
        if first.fit.function.piecewise_linear or not best.estimate.sources["domain"] > suspect:
            return None
        on_mesh = given.box.n_dims <= MAX_MESH_DIMS
        safe = first_approximators(given.operator)[-1] if on_mesh else ChebyshevCollocation(1)
        again = first.scheme.changed(Change.START, start=FromRoughSolution(safe))
        ways = [replace(again, max_steps=_POLICY_STEPS, may_give_up=True)]
        tamer = None if self.freedom.family else offered(again.regressor, "linear_outside")
        ways += [] if tamer is None else [ways[0].changed(Change.START, approximator=tamer)]
        return next(iter(ways[len(restarts) :]), None)

    def _leave_the_stencil(self, solutions: list[Run], budget: Budget) -> Scheme | None:
        """Try twice as many states, scattered over the box, if the stencil misses the goal."""
        first = solutions[0]
        if len(solutions) > 1 or not isinstance(first.scheme.sampler, Stencil):
            return None
        if not first.error > budget.goal or len(first.fit.states) > _MAX_FACTORED:
            return None
        return first.scheme.changed(
            Change.STATES, sampler=None, start=FromSolution(first.fit.function)
        )

    def may_refine(self, first: Run) -> bool:
        # The noise of a regressor that the solver cannot improve would drown any other gain.
        drowned = first.fit.function.can.is_opaque and not (first.converged or self.freedom.size)
        return self._request.refines and super().may_refine(first) and not drowned

    def started(self, scheme: Scheme, base: Run, runs: list[Run], left: float) -> Scheme:
        """Start from the base solution unless that would mislead, and limit the iterations."""
        request, own = self._request, self._request.given.start
        start: Start = FromSolution(base.fit.function)
        rebuilt = Change.SPLINE in scheme.changes or not scheme.operator.traits.maximizes
        if isinstance(scheme.operator, Homogeneous) and own:  # Only that has the right mass.
            start = own
        elif Change.OPERATOR in scheme.changes:
            start = FromOtherOperator(base.fit.policy)
        elif rebuilt and not base.error < 1:
            # That is no solution at all, and may hold a root from which there is no way back.
            start = own or self._fresh_start(runs)
        n_steps = min(affordable_steps(scheme, base, left), request.settings.max_iter)
        if request.settings.acceleration is not None:
            n_steps = min(
                n_steps, _POLICY_STEPS if request.iterates_on_policies else _REFINEMENT_STEPS
            )
        return replace(scheme, start=start, may_give_up=True, max_steps=int(n_steps))

    def _fresh_start(self, runs: list[Run]) -> Start:
        """Return the operator's own start; if that has failed, the one of the first solution."""
        starts, first = [run.scheme.start for run in runs if run.failure], self.solutions(runs)[0]
        tried = any(isinstance(start, FromInit) and start.init is None for start in starts)
        stored = isinstance(first.scheme.start, FromRecord)  # It fits only the parts that it holds.
        return first.scheme.start if tried and not stored else FromInit(None)

    def remedy(self, run: Run, outlook: Outlook) -> str:
        if self.freedom.size and not self._request.refines:
            return _REOPENED
        return super().remedy(run, outlook)


def _with_last_candidate(runs: list[Run]) -> list[Run]:
    return [run for run in runs if run.scheme.candidate == runs[-1].scheme.candidate]


def _divergences(runs: list[Run]) -> list[Failure]:
    """Return the failures of iterations, as opposed to starts that do not exist."""
    failures = [run.failure for run in runs if run.failure]
    return [failure for failure in failures if isinstance(failure.error, DivergenceError)]
