"""Handing a model that was passed alone from a series to the post-decision state.

A series is the quickest way to a smooth solution, so it is tried first. Where it meets a kink, or
a box that is too small, ``PostDecision`` takes over.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from .._iteration.starts import FromSolution
from .._numerics.mesh import MAX_MESH_DIMS
from .._parts.capabilities import is_series
from .._parts.defaults import is_finite_lived
from .._records import Change, Run, Scheme
from .._refusals import REFUSALS, raise_if_ours
from .._simulation.reach import reached_box
from ..operators import PostDecision
from ..operators._post_decision import post_decision_for
from ..operators._tabulated import MAX_TABULATED_DIMS
from .budget import Budget
from .driver import Method, drive, most_accurate
from .evidence import Evidence
from .family import series_has_met_a_kink
from .recovery import Recovery
from .request import Request
from .tabulation import FAR_OFF, Hint, Tabulation

#: Policy iteration on a series that needs more steps has met a kink, or has run away.
_POLICY_STEPS = 12
#: Where that is costly, it gets this many starts.
_COSTLY_STARTS = 2
#: The general method gets this share of the budget, so that little is added to the other's time.
_FIRST_SHARE = 0.3
#: A function that errs by more is no solution at all.
_NO_SOLUTION = 1.0
#: A series that errs by less may owe its error to the box alone, and gets a wider one first. It
#: gets another if that has cut its error to this share.
_NEARLY, _GAINED = 0.03, 0.3


def best_run(request: Request, method: Method, verbose: int) -> Run:
    """Drive the strategy that suits the request; for a model alone, maybe one after another."""
    run_of, budget = partial(drive, method, budget=request.budget, verbose=verbose), request.budget
    if request.given.operator.traits.tabulates:
        return run_of(Tabulation(method, request))
    if request.resumed and request.resumed.operator.traits.tabulates:
        return run_of(Tabulation(method, _tabulated_request(request) or request))
    if budget is None or not _may_hand_over(request):
        return run_of(Recovery(method, request))
    smooth, general = _WhileSmooth(method, request), run_of
    if 0 < request.given.box.n_dims <= MAX_TABULATED_DIMS:
        general = partial(run_of, budget=replace(budget, share=_FIRST_SHARE))
    runs = [general(smooth)] if smooth.next([], budget) else []
    if not (smooth.has_stopped or budget.missed(runs[0])) or smooth.successor is None:
        return runs[0]
    try:
        tabulation = Tabulation(method, smooth.successor, _hint_from(*runs))
        # In more variables a series takes shortcuts, and far less work than is counted for it.
        on_mesh = request.given.box.n_dims <= MAX_MESH_DIMS
        spent = min(smooth.spent, _FIRST_SHARE * budget.max_work) * on_mesh
        runs.append(run_of(tabulation, budget=replace(budget, spent=spent)))
    except REFUSALS as refusal:
        # The model may refuse the states beyond its box, where a mesh must reach.
        raise_if_ours(refusal)
        return run_of(Recovery(method, request)) if smooth.has_stopped else runs[0]
    # The structure may not hold. And in one variable the general method often costs little.
    cheap = request.given.box.n_dims == 1 and (
        method.work(smooth.first, Run(smooth.first)) < smooth.cheap * budget.max_work
    )
    if smooth.has_stopped and not runs[-1].error <= (budget.limit if cheap else _NO_SOLUTION):
        runs[:-1] = [general(Recovery(method, request))]
    solved = [run for run in runs if not run.failure]
    return most_accurate(solved, budget) if solved else runs[0]


def _tabulated_request(request: Request) -> Request | None:
    """Return the same request under ``PostDecision``, if that applies to its model."""
    model = request.given.chosen_operator.model
    if (operator := post_decision_for(model)) is None:
        return None
    given = replace(request.given, operator=operator, chosen_operator=PostDecision(model))
    return replace(request, given=given)


def _may_hand_over(request: Request) -> bool:
    """Tell whether all was left to the solver."""
    given, free, settings = request.given, request.freedom, request.settings
    if given.chosen_operator is None or not (request.chooses_family and free.rule):
        return False
    return settings.acceleration in ("auto", "newton") and settings.retune != "always"


class _WhileSmooth(Recovery):
    """It stops where a series no longer serves, if there is a ``successor`` to go on with."""

    def __init__(self, method: Method, request: Request) -> None:
        super().__init__(method, request)
        self.has_stopped, self.spent = False, 0.0

    @cached_property
    def successor(self) -> Request | None:
        return _tabulated_request(replace(self._request, resumed=None))

    def next(self, runs: list[Run], budget: Budget | None) -> Scheme | None:
        assert budget is not None
        scheme = super().next(runs, budget)
        is_kinked = not self._series_serves(scheme, runs, budget) and self._hands_over
        if is_kinked or self._needs_a_long_rule(scheme, runs, budget):
            self.has_stopped = True
            return None
        searches = self.first.operator.traits.maximizes and self._is_costly
        if scheme and not scheme.changes and searches and self.successor:
            return replace(scheme, max_steps=_POLICY_STEPS)
        return scheme

    def conclude(self, runs: list[Run], budget: Budget | None) -> Run:
        self.spent = sum(map(self.method.spent, runs))
        return super().conclude(runs, budget)

    @property
    def _hands_over(self) -> bool:
        """Whether the successor comes before a spline of f itself.

        In one variable it does only if a shock smooths kinks: all that come from a maximiser's
        actions, or any in a finite life, where a spline of f costs most.
        """
        operator, in_several = self.first.operator, self.first.box.n_dims > 1
        may_pay = operator.traits.maximizes or is_finite_lived(operator)
        if in_several or operator.traits.takes_line or not may_pay or self.successor is None:
            return in_several and self.successor is not None
        tabulated: Any = self.successor.given.operator
        smoothed = [bool(kernel.own[0]) for kernel in tabulated.structure.kernels]
        if is_finite_lived(operator):
            return any(smoothed)
        return all(smoothed) and tabulated.equations.actions is not None

    def _needs_a_long_rule(self, scheme: Scheme | None, runs: list[Run], budget: Budget) -> bool:
        """Tell whether the rule must grow once more, where the successor's would cost nothing."""
        if not (scheme and runs and Change.RULE in scheme.changes & runs[-1].scheme.changes):
            return False
        tabulated: Any = budget.missed(runs[-1]) and self.successor
        return bool(tabulated) and not tabulated.given.operator.structure.enumerated

    @property
    def _is_costly(self) -> bool:
        """Whether a series has so many variables that a futile start takes long."""
        most = 1 if self.first.operator.traits.maximizes else MAX_MESH_DIMS
        return self.first.box.n_dims > most

    def _series_serves(self, scheme: Scheme | None, runs: list[Run], budget: Budget) -> bool:
        """Tell whether the next scheme is a series that may yet reach the accuracy."""
        if scheme is None:
            return True
        if not is_series(scheme.regressor, scheme.box) or Change.OPERATOR in scheme.changes:
            return False
        equations = scheme.operator.equations
        if equations.actions is not None and equations.taste_shock is None and self._is_costly:
            return False  # The value has a kink wherever the best action changes.
        if not (solutions := runs and self.solutions(runs)):
            return not self._is_costly or len(runs) < _COSTLY_STARTS
        base, setbacks = self._sort_out(solutions)
        if scheme.box.n_dims <= MAX_MESH_DIMS or not (base.estimates and budget.missed(base)):
            return True
        promising = _GAINED * solutions[-2].error if len(solutions) > 1 else _NEARLY
        if Change.BOX in scheme.changes:
            return solutions[-1].error < promising
        evidence = Evidence(self.freedom, solutions, setbacks, base, budget.goal, budget.goal)
        return not (evidence.error_from("domain") > budget.limit or series_has_met_a_kink(evidence))


def _hint_from(run: Run | None = None) -> Hint | None:
    """Return a series' solution as a start, with the box to which its policy leads."""
    if run is None or run.failure or not run.error < FAR_OFF:
        return None
    return Hint(FromSolution(run.fit.function), reached_box(run.fit, 1, shocked=False))
