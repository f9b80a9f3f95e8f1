"""Assessing and refining a solution by weighted residuals.

A model has an operator, and is judged like any fixed point. An equation has none: it is solved
again with a finer approximator, and the two are compared.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._numerics.arrays import Array
from ...approximators import ChebyshevCollocation
from ...operators import BoundOperator
from .._accuracy import SAFETY, Judgement, Target, judge, spread_to_faces
from .._discretization import Parts
from .._progress import say
from .._refinement import Freedom, Refiner, Round, describe_round, remedy
from .._solution import SOURCES, Assessment, Fit
from ._projector import Projected, Projector
from ._search import attempt, by_lengthening
from ._sizes import finer_than, work

#: The points at which two solutions are compared: per coefficient on a line, and in all elsewhere.
_POINTS_PER_TERM, _N_POINTS = 3, 2048


def projection_freedom(projector: Projector, operator: BoundOperator) -> Freedom:
    parts = _parts(projector, operator, 0)
    return replace(Freedom.of(parts), family=False, box=False)


def projection_remedy(fit: Fit, freedom: Freedom) -> str:
    assert fit.assessment is not None
    source = fit.assessment.largest_source
    if source == "domain":
        return "Next period's states leave the box: widen the domain."
    if source == "approximation" and freedom.size:
        return "Raise max_work; or, for a kink or a layer, use a spline with knots there."
    return remedy(fit, freedom)


def _parts(projector: Projector, operator: BoundOperator, seed: int) -> Parts:
    given = projector.approximator, projector.sampler, projector.integrator
    return Parts(operator, *given, operator.space.domain, seed)


def assess_and_refine(
    projector: Projector,
    first: Projected,
    seed: int,
    freedom: Freedom,
    target: Target,
    verbose: int,
) -> Projected:
    """The most accurate solution, with its assessment."""
    if first.fit.ending.reason == "max_iter":
        freedom = replace(freedom, size=False, rule=False)
    climb = _refine_equation if first.fit.operator.equations is None else _refine_model
    best, least = first, np.inf
    for found, one in climb(projector, first, seed, freedom, target):
        if verbose:
            say(describe_round(one))
        if found and one.judgement and (found is first or one.error < least):
            best = replace(found, fit=replace(found.fit, assessment=one.judgement.assessment))
            least = one.error
    return best


def _refine_model(
    projector: Projector, first: Projected, seed: int, freedom: Freedom, target: Target
) -> Iterator[tuple[Projected | None, Round]]:
    operator, refiner, spent = first.fit.operator, Refiner(freedom, target), 0.0
    parts = _parts(projector, operator, seed)
    rounds = [Round(parts, frozenset(), first.fit, judge(first.fit))]
    yield first, rounds[0]
    while proposal := refiner.propose(rounds, spent):
        parts = proposal.parts
        spent += refiner.work(parts, None) + work(parts.approximator, operator)
        if spent > target.max_work:
            return
        changed = {"approximator": parts.approximator, "integrator": parts.integrator}
        found = attempt(replace(projector, init=proposal.start.function, **changed), operator, seed)
        fit = found.fit if found else None
        rounds.append(Round(parts, proposal.changes, fit, judge(fit) if fit else None))
        yield found, rounds[-1]


def _refine_equation(
    projector: Projector, first: Projected, seed: int, freedom: Freedom, target: Target
) -> Iterator[tuple[Projected | None, Round]]:
    operator, found, spent = first.fit.operator, first, 0.0
    parts, changes, error = _parts(projector, operator, seed), frozenset[str](), 0.0
    while True:
        approximator, finer = finer_than(found.fit.function.estimator), None
        if approximator is not None:
            # A solution that was far off is a worse start than the user's.
            init = found.fit.function if error < 1 else projector.init
            inner = projector.inner_product if freedom.size else None
            trial = replace(projector, approximator=approximator, sampler=None, inner_product=inner)
            finer = attempt(replace(trial, init=init), operator, seed)
            if finer is None and projector.init is None:
                finer = by_lengthening(trial, operator, seed, freedom.size * target.max_work)
            spent += work(approximator, operator)
        assessment = _compare(found.fit, finer.fit) if finer else _on_its_own(found.fit)
        yield found, Round(parts, changes, found.fit, Judgement(assessment))
        error = assessment.error
        if finer is None or not freedom.size:
            return
        if error <= target.limit and not finer.fit.ending.converged:  # Rounding has taken over.
            return
        if not spent + work(finer_than(finer.fit.function.estimator), operator) < target.budget(
            error
        ):
            return
        found, changes = (
            finer,
            frozenset({"degree" if found.fit.function.knots is None else "knots"}),
        )


def _points(fit: Fit) -> Array:
    box = fit.space.domain
    if box.n_dims > 1:
        return spread_to_faces(box, _N_POINTS)
    own = np.union1d(fit.states[:, 0], [box.lower[0], box.upper[0]])
    places = np.arange(_POINTS_PER_TERM * (len(own) - 1) + 1) / _POINTS_PER_TERM
    return np.interp(places, np.arange(len(own)), own)[:, None]


def _assessment(fit: Fit, error: float, state: Array) -> Assessment:
    undone = min(fit.ending.progress.error, error)
    sources = dict.fromkeys(SOURCES, 0.0) | {"iteration": undone, "approximation": error - undone}
    return Assessment(error, sources, state)


def _compare(fit: Fit, finer: Fit) -> Assessment:
    X = _points(finer)
    errors = (abs(fit.function(X) - finer.function(X)) / np.minimum(fit.scale, finer.scale)).max(1)
    return _assessment(fit, SAFETY * float(errors.max()), X[errors.argmax()])


def _on_its_own(fit: Fit) -> Assessment:
    """If no finer solution is found, as when conditions are given at only so many points."""
    X, estimator = _points(fit), fit.function.estimator
    residuals = np.nan_to_num(abs(fit.residuals(X))).max(1)
    state = X[residuals.argmax()]
    if isinstance(estimator, ChebyshevCollocation):
        return _assessment(
            fit, SAFETY * float((estimator.truncation_error_ / fit.scale).max()), state
        )
    return _assessment(fit, SAFETY * float(residuals.max()), state)
