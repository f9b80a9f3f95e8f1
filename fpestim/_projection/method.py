"""Solving by weighted residuals, under the driver.

A model has an operator, so its error is estimated like that of any fixed point. An equation has
none: it is solved again with a finer approximator, and the two are compared.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._adaptive.budget import Budget, Freedom
from .._adaptive.driver import MAX_RUNS, Method, Strategy, drive
from .._adaptive.fixed_point import EXPECTED_STEPS
from .._adaptive.remedies import Outlook
from .._adaptive.work import UNIT, run_work
from .._error.effects import SAFETY
from .._error.estimate import estimate_error
from .._error.probes import spread_to_boundary
from .._numerics.arrays import Array
from .._records import SOURCES, ErrorEstimate, ErrorMap, Failure, Fit, Run, Scheme
from ..exceptions import DivergenceError
from .equation import BoundEquation
from .projector import Projector
from .search import (
    attempt,
    by_lengthening,
    finer_than,
    first_solution,
    system_work,
    truncation_error,
    unknown_errors,
)

#: The points at which two solutions are compared: per coefficient on a line, and in all elsewhere.
_POINTS_PER_TERM, _N_POINTS = 3, 2048


def solve_by_projection(
    projector: Projector,
    given: Scheme,
    budget: Budget | None,
    max_work: float,
    show: Callable[[float], None],
    verbose: int,
) -> Run:
    """Return the best run. The size and the rule may be refined, but not the family or the box."""
    freedom = replace(Freedom.of(given), family=False, box=False)
    if isinstance(given.operator, BoundEquation):
        orders, part = given.operator.highest_orders, projector.approximator
        if hasattr(part, "for_derivatives"):
            projector = replace(projector, approximator=part.for_derivatives(orders(), given.box))
    kind = _Projection if given.operator.equations else _Comparison
    method = kind(projector, max_work * freedom.size, show)
    strategy = (_ForModels if given.operator.equations else _ForEquations)(
        method, projector.scheme(given.operator, given.seed), freedom
    )
    return drive(method, strategy, budget, verbose)


class _Projection(Method):
    """The method for a model. ``search_work`` is what a first solution may spend on other sizes."""

    def __init__(
        self, projector: Projector, search_work: float, show: Callable[[float], None]
    ) -> None:
        self._projector, self._search_work, self._show = projector, search_work, show

    def solve(self, scheme: Scheme) -> Run:
        operator, seed = scheme.operator, scheme.seed
        if not scheme.changes:
            return first_solution(self._projector, operator, seed, self._search_work, self._show)
        found = self._solve_finer(scheme)
        failure = Failure(DivergenceError("The finer parts gave no solution."))
        return Run(scheme, failure=failure) if found is None else replace(found, scheme=scheme)

    def _solve_finer(self, scheme: Scheme) -> Run | None:
        parts = {"approximator": scheme.approximator, "integrator": scheme.integrator}
        projector = replace(self._projector, init=scheme.start.function, **parts)
        return attempt(projector, scheme.operator, scheme.seed)

    def estimate(self, run: Run) -> Sequence[ErrorEstimate]:
        return [estimate_error(run.fit)]

    def work(self, scheme: Scheme, like: Run) -> float:
        system = system_work(scheme.approximator, scheme.operator)
        return run_work(scheme, like, EXPECTED_STEPS) + UNIT * system


class _Comparison(_Projection):
    """The method for an equation. The finer solution that measures a run is also the next one."""

    _finer: Run | None = None
    _error = 0.0

    def _solve_finer(self, scheme: Scheme) -> Run | None:
        return self._finer

    def estimate(self, run: Run) -> Sequence[ErrorEstimate]:
        fit, self._finer = run.fit, self._solve_for_comparison(run)
        estimate = _compare(fit, self._finer.fit) if self._finer else _on_its_own(fit)
        self._error = estimate.error
        return [estimate]

    def _solve_for_comparison(self, run: Run) -> Run | None:
        """Solve with an approximator that is finer everywhere, on its own points."""
        given, operator, seed = self._projector, run.scheme.operator, run.scheme.seed
        finer = finer_than(run.fit.function.estimator, operator)
        if finer is None:
            return None
        inner = given.inner_product if self._search_work else None
        trial = replace(given, approximator=finer, sampler=None, inner_product=inner)
        # A solution that was far off is a worse start than the user's.
        init = run.fit.function if self._error < 1 else given.init
        found = attempt(replace(trial, init=init), operator, seed)
        if found is None and given.init is None:
            return by_lengthening(trial, operator, seed, self._search_work)
        return found

    def work(self, scheme: Scheme, like: Run) -> float:
        """The scheme is solved already, so its work is that of the next comparison."""
        finer = self._finer and finer_than(self._finer.fit.function.estimator, scheme.operator)
        return UNIT * system_work(finer, scheme.operator)

    def affords(self, scheme: Scheme, like: Run, work: float) -> bool:
        return self.work(scheme, like) <= work

    def spent(self, run: Run) -> float:
        finer = finer_than(run.fit.function.estimator, run.scheme.operator)
        return 0.0 if finer is None else UNIT * system_work(finer, run.scheme.operator)

    @property
    def has_met_rounding(self) -> bool:
        """Whether the finer solution stopped short of its tolerance."""
        return self._finer is not None and not self._finer.converged


class _ForModels(Strategy):
    def remedy(self, run: Run, outlook: Outlook) -> str:
        source = run.estimate.largest_source
        if source == "domain":
            return "Next period's states leave the box: widen the domain."
        if source == "approximation" and self.freedom.size:
            return f"{outlook.advice()} For a kink or a layer, use a spline with knots there."
        return super().remedy(run, outlook)


class _ForEquations(_ForModels):
    """Until a series resolves the solution, its error may well stand still or grow."""

    method: _Comparison
    patience, setback = MAX_RUNS, np.inf

    def refine(self, runs: list[Run], budget: Budget) -> Scheme | None:
        done = self.method.has_met_rounding and not budget.missed(runs[-1])
        return None if done else super().refine(runs, budget)


def _points(fit: Fit) -> Array:
    """Choose the points at which a solution is examined."""
    box = fit.space.domain
    if box.n_dims > 1:
        return spread_to_boundary(box, _N_POINTS)
    own = np.union1d(fit.states[:, 0], [box.lower[0], box.upper[0]])
    places = np.arange(_POINTS_PER_TERM * (len(own) - 1) + 1) / _POINTS_PER_TERM
    return np.interp(places, np.arange(len(own)), own)[:, None]


def _estimate(fit: Fit, error: float, state: Array) -> ErrorEstimate:
    """Split an error between the iteration and the approximator."""
    error, everywhere = SAFETY * error, partial(ErrorMap, unknown_errors(fit.space.domain))
    undone = min(fit.ending.progress.error, error)
    sources = dict.fromkeys(SOURCES, 0.0) | {"iteration": undone, "approximation": error - undone}
    return ErrorEstimate(error, sources, state, error_of_f=error, locate=everywhere)


def _compare(fit: Fit, finer: Fit) -> ErrorEstimate:
    """Estimate the error as the distance to a finer solution."""
    X = _points(finer)
    errors = (abs(fit.function(X) - finer.function(X)) / np.minimum(fit.scale, finer.scale)).max(1)
    return _estimate(fit, float(errors.max()), X[errors.argmax()])


def _on_its_own(fit: Fit) -> ErrorEstimate:
    """Estimate the error without a finer solution, as when conditions are given at few points."""
    X, own = _points(fit), truncation_error(fit)
    residuals = np.nan_to_num(abs(fit.residuals(X))).max(1)
    return _estimate(fit, float(residuals.max()) if own is None else own, X[residuals.argmax()])
