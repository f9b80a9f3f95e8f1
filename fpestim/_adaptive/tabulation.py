"""The strategy for a solution on the post-decision state: a coarse mesh, then finer and wider."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._error.tabulated.tables import finer_rule
from .._indicators import ErrorIndicators
from .._iteration.starts import FromCoarserMesh, FromInit, FromOperator, Start
from .._numerics.arrays import Array, nonzero
from .._numerics.mesh import inner_box
from .._parts.capabilities import ask_to_refine, offered
from .._records import Change, ErrorMap, Run, Scheme
from ..approximators import SplineCollocation
from ..spaces import Box
from .budget import Budget, Freedom
from .driver import Method, Strategy
from .first import OFFSETS, is_defined
from .first_mesh import first_knots
from .request import Request
from .work import affordable_steps, fits_in_memory

#: By the number of variables, the knots of the first mesh in each.
_FIRST_KNOTS = {1: 33, 2: 17, 3: 9, 4: 5, 5: 2, 6: 2}
#: The same for a mesh that will not be refined.
_ONLY_KNOTS = {1: 257, 2: 49, 3: 17, 4: 7, 5: 5, 6: 3}
#: A refinement splits each gap whose error is within this factor of the worst gap's. It takes the
#: first of these that it can afford.
_GAINS = (30.0, 12.0, 6.0, 3.0, 1.5)
#: Unless it is the mildest, it may multiply the work of a run by as much as the error must fall,
#: within these limits.
_GROWTH = 2.0, 3.5
#: The most pieces into which it splits a gap.
_MAX_PIECES = 3
#: The most nodes in one cell. Only a budget far above the default comes near it.
_MAX_TERMS = 3_000_000
#: Each source is brought down to this share of the goal, so that their sum meets it.
_SHARE = 0.4
#: A source is refined along with the largest if it has at least this share of that.
_COMPANION = 0.15
#: A first solve that needs more steps is not on its way to a solution. A refinement gets what the
#: budget affords, within these limits.
_FIRST_STEPS, _REFINEMENT_STEPS = 30, (16, 25)
#: Equations that were nearly solved, and gain nothing in so many steps on a wider box, will not.
_PATIENCE = 4
#: A solution with a smaller error keeps its box, once a wider one has failed.
_NEARLY = 0.02
#: A variable's error is slight if it is below this share of the largest.
_SLIGHT = 0.01
#: The ripples are taken to be this many times the error of the variables that cause them, but to
#: leave this share of a variable's own.
_RIPPLE, _OWN_SHARE = 2.0, 0.3
#: A run that multiplies the error by this is not built on.
_SETBACK = 5.0
#: A solution that errs by more says where the paths go, but little else.
FAR_OFF = 0.2


class Hint(NamedTuple):
    """What another method's solution says: where to start, and how far the mesh must reach."""

    start: Start
    box: Box


class Tabulation(Strategy):
    """The way that follows a ``hint`` is tried first."""

    #: Its estimate of a kinked policy is less sure than a series', so it aims lower for longer.
    cheap = 0.2

    def __init__(self, method: Method, request: Request, hint: Hint | None = None) -> None:
        self._request, self._ways = request, _ways(request, hint)
        super().__init__(method, self._ways[0], Freedom.of(request.given))

    def next(self, runs: list[Run], budget: Budget | None) -> Scheme | None:
        if not self.solutions(runs):
            return self._ways[len(runs)] if len(runs) < len(self._ways) else None
        return self.refine(runs, budget) if budget and self._request.refines else None

    def solutions(self, runs: list[Run]) -> list[Run]:
        first = next((n for n, run in enumerate(runs) if not run.failure), len(runs))
        return runs[first:]

    def refine(self, runs: list[Run], budget: Budget) -> Scheme | None:
        """Propose the boldest refinement that the budget affords; after a failure, a safer one."""
        solutions = self.solutions(runs)
        base, n_failed = _base(solutions)
        left = self._work_left(runs, solutions, budget)
        if not (left > 0 and base.estimates and base.estimate.locate and self.may_refine(base)):
            return None
        found, smooths = base.estimate.locate(), self._may_smooth(solutions, base)
        # The model may have no solution where a wider box has failed, and knots can still gain.
        failed = [run.scheme.box for run in solutions if _failed_further_out(run)]
        stays = base.error < _NEARLY and bool(failed) and failed[-1] != base.scheme.box
        if stays:
            n_failed -= sum(map(_failed_further_out, solutions[len(solutions) - n_failed :]))
        wider = base.scheme.box if stays else found.wider
        errors = ErrorMap(_without_ripples(found.inside, base), wider=wider)
        aim = budget.aim(sum(map(self.method.spent, [*runs, base])), self.cheap)
        growth = np.clip(base.error / aim, *_GROWTH)
        for gain in _GAINS:
            try:
                finer = self._finer(base, errors, _SHARE * aim, gain, smooths)
                scheme = self._attempt(finer, base, n_failed)
                work = self.method.work(finer, base)
            except ValueError:  # It has more terms than the spline's own limit.
                continue
            if scheme is None or not scheme.changes:
                return None
            most = growth * self.method.work(base.scheme, base) if gain > _GAINS[-1] else left
            if work <= min(most, left) and fits_in_memory(finer, base):
                return self._limited(scheme, base, left)
        return None

    def _limited(self, scheme: Scheme, base: Run, left: float) -> Scheme:
        """Say when a refinement is to be given up."""
        n_steps, patience = affordable_steps(scheme, base, left), None
        if self._request.settings.acceleration is not None:
            n_steps = np.clip(n_steps, *_REFINEMENT_STEPS)
            patience = _PATIENCE if base.error < _NEARLY and _widens_equations(scheme) else None
        return replace(scheme, may_give_up=True, max_steps=int(n_steps), patience=patience)

    def _may_smooth(self, solutions: list[Run], base: Run) -> bool:
        """Tell whether a cubic is to replace a linear spline: unless it has proved worse."""
        worse = any(
            Change.LINEAR in run.scheme.changes or _SETBACK * base.error < run.error < np.inf
            for run in solutions
            if Change.CUBIC in run.scheme.changes
        )
        return self.freedom.family and base.fit.function.piecewise_linear and not worse

    def _finer(
        self, base: Run, errors: ErrorMap, goal: float, gain: float, may_smooth: bool
    ) -> Scheme:
        """Refine each source that matters. The box comes first, if a maximiser is far off."""
        scheme, sources = replace(base.scheme, changes=frozenset()), base.estimate.sources
        free = self.freedom
        least = max(goal / 2, _COMPANION * max(sources.values()))
        widens = free.box and sources["domain"] > least and errors.wider != scheme.box
        waits = widens and base.error > FAR_OFF and scheme.operator.traits.maximizes
        coarse = free.size and sources["approximation"] > least and not waits
        if may_smooth and (coarse or not widens):
            cubic = _spline(base.fit.function.knots, smooth=True)
            scheme = scheme.changed(Change.CUBIC, approximator=cubic)
        elif coarse:
            needed = max(2 * sources["approximation"] / goal, _GAINS[-2])
            scheme = self._with_more_knots(scheme, base, errors, min(gain, needed))
        if widens:
            scheme = _on_wider_box(scheme, errors.wider, free.family)
        # Much of a rule's error comes from the kinks of a linear spline, which is about to go.
        passing = may_smooth and scheme.changes
        if free.rule and sources["integration"] > least and not passing:
            mesh = base.fit.operator.mesh  # type: ignore[attr-defined]
            scheme = scheme.changed(Change.RULE, integrator=finer_rule(base.integrator, mesh))
        return scheme

    def _with_more_knots(self, scheme: Scheme, base: Run, errors: ErrorMap, gain: float) -> Scheme:
        """Ask the spline to split each gap whose error is within ``gain`` of the worst."""
        target = errors.inside.values.max() / gain
        inside = replace(errors.inside, target=target, reduction=gain, max_growth=_MAX_PIECES)
        finer = ask_to_refine(base.fit.function.fitted_part, inside, ("fit", "predict"))
        if finer is None:
            return scheme
        if self.freedom.family:
            by_variable = errors.inside.by_variable.max(0)
            smooth = not base.fit.function.piecewise_linear
            slight = by_variable < _SLIGHT * by_variable.max()
            slight |= np.equal(scheme.regressor.degree, 2)
            finer = _spline(finer.knots, smooth, finer.extrapolate, slight)
        elif self.freedom.box:
            finer.set_params(domain=None)  # The solver had filled it in.
        return scheme.changed(Change.KNOTS, approximator=finer)

    def _attempt(self, scheme: Scheme, base: Run, n_failed: int) -> Scheme | None:
        """Give a refinement its start. After failures, try another start and safer splines."""
        near = replace(scheme, start=FromCoarserMesh(base.fit))
        afresh = replace(scheme, start=self._request.given.start or FromOperator())
        first, second = (afresh, near) if base.error > 1 else (near, afresh)
        traits, safer = scheme.operator.traits, []
        if self.freedom.family and scheme.changes:
            knots = scheme.regressor.knots
            splines = [_spline(knots, False)] + [_spline(knots, False, "clip")] * traits.monotone
            safer = [first.changed(Change.LINEAR, approximator=spline) for spline in splines]
        # Policy iteration converges from anywhere. Equations need a good start more than a cubic.
        ways = [first, second, *safer]
        if not (traits.maximizes or base.error > 1):
            ways = [near, *safer] + [afresh] * bool(base.error > _NEARLY)
        return replace(ways[n_failed], way=n_failed) if n_failed < len(ways) else None


def _without_ripples(errors: ErrorIndicators, base: Run) -> ErrorIndicators:
    """Discount the errors of the variables that no shock moves.

    A kink that falls between the nodes of a variable that shocks move leaves ripples in W along
    the other variables. They show in those too, but only the first one's nodes remove them.
    """
    operator: Any = base.fit.operator
    smoothed = np.any([list(map(bool, kernel.own)) for kernel in operator.structure.kernels], 0)
    whole = errors.by_variable.max(0)
    own = np.maximum(whole - _RIPPLE * whole[smoothed].sum() * ~smoothed, _OWN_SHARE * whole)
    each = errors.by_variable * own / nonzero(whole)
    return replace(errors, values=each.max(1), by_variable=each)


def _on_wider_box(scheme: Scheme, box: Box, own: bool) -> Scheme:
    """Widen the box. In the solver's ``own`` spline, a variable without inner knots gets none."""
    wider = offered(scheme.regressor, "widened", scheme.box, box)
    if own:
        pairs = zip(scheme.regressor.knots, wider.knots)
        wider.set_params(knots=[[new[0], new[-1]] if len(old) == 2 else new for old, new in pairs])
    return scheme.changed(Change.BOX, approximator=wider, box=box)


def _failed_further_out(run: Run) -> bool:
    return bool(run.failure) and _widens_equations(run.scheme)


def _widens_equations(scheme: Scheme) -> bool:
    return Change.BOX in scheme.changes and not scheme.operator.traits.maximizes


def _ends(box: Box) -> Array:
    return np.array([box.lower, box.upper])


def _base(solutions: list[Run]) -> tuple[Run, int]:
    """Return the latest run that can be built on, and the number of failures since."""
    base, n_failed = solutions[0], 0
    for run in solutions[1:]:
        # A wider box may reveal an error that was there before.
        usable = run.error < (np.inf if Change.BOX in run.scheme.changes else _SETBACK * base.error)
        base, n_failed = (run, 0) if usable else (base, n_failed + 1)
    return base, n_failed


def _spline(
    knots: Any, smooth: bool, extrapolate: str = "linear", slight: Array | None = None
) -> SplineCollocation:
    """Return a cubic or a linear spline.

    A variable without inner knots needs only a parabola, if its error is ``slight``.
    """
    knots = [np.asarray(axis).tolist() for axis in knots]
    bare = np.array([len(axis) == 2 for axis in knots]) & (False if slight is None else slight)
    degrees = np.where(smooth, 3 - bare, 1).tolist()
    degree = degrees[0] if len(set(degrees)) == 1 else degrees
    return SplineCollocation(
        knots=knots, degree=degree, extrapolate=extrapolate, terms="tensor", max_terms=_MAX_TERMS
    )


def _ways(request: Request, hint: Hint | None) -> list[Scheme]:
    """List the first schemes, in the order in which they are tried."""
    given, operator = request.given, request.given.operator
    maximizes, starts = operator.traits.maximizes, [given.start]
    if given.start is None:
        starts = [FromOperator()] if maximizes else [FromOperator(), FromInit("linear")]
    splines, box = [given.approximator], given.box
    if given.approximator is None:
        box = inner_box(box, partial(is_defined, operator), OFFSETS[maximizes])
        n_knots = (_FIRST_KNOTS if request.refines else _ONLY_KNOTS)[box.n_dims]
        knots = first_knots(operator, box, n_knots)
        linear, cubic = _spline(knots, False), _spline(knots, True)
        # On a line, a linear spline costs little, and may be exact where a cubic never is.
        equations = operator.equations
        one_control = equations.n_controls - equations.n_action_columns <= 1
        on_a_line = maximizes and request.refines and box.n_dims == 1 and one_control
        # It also keeps the Bellman operator monotone, and a flat end makes that contract.
        splines = [linear, cubic] if on_a_line else [cubic, linear]
        splines += [_spline(knots, False, "clip")] * maximizes
    ways = [
        replace(given, approximator=spline, box=box, start=start)
        for spline in splines
        for start in starts
    ]
    if hint is not None:
        wider = Box(*np.where(_ends(hint.box) == _ends(given.box), _ends(box), _ends(hint.box)))
        hinted = _on_wider_box(ways[0], wider, own=True)
        ways.insert(0, replace(hinted, start=hint.start, changes=frozenset()))
    hasty = request.settings.acceleration is not None and len(ways) > 1
    limits = {"may_give_up": True, "max_steps": _FIRST_STEPS} if hasty else {}
    ways = [replace(way, way=n, **limits) for n, way in enumerate(ways)]  # type: ignore[arg-type]
    return ways if request.resumed is None else [replace(request.resumed, way=-1), *ways]
