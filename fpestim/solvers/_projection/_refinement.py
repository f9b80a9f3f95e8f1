"""Assessing and refining a solution by weighted residuals.

A model has an operator, and is judged like any fixed point. An equation has none: it is solved
again with a finer approximator, and the two are compared.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._numerics.arrays import Array
from ..._validation import REFUSALS
from ...approximators import ChebyshevCollocation, SplineCollocation
from ...exceptions import DivergenceError
from ...operators import BoundOperator
from .._accuracy import SAFETY, Judgement, Target, judge, spread_to_faces
from .._discretization import Parts
from .._progress import say
from .._refinement import Freedom, Refiner, Round, describe_round, remedy
from .._solution import SOURCES, Assessment, Fit
from ._projector import Projected, Projector

#: By the number of variables: the factor by which the degree grows. Even at a kink the finer
#: series is then clearly the better, and its system is at most about four times as large to solve.
_GROWTH = {1: 1.6, 2: 1.3}
#: A system of p unknowns costs p³ over this in the units of ``max_work``.
_CUBES_PER_UNIT = 20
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


def _try(projector: Projector, operator: BoundOperator, seed: int) -> Projected | None:
    """A solve with parts that the user did not choose, whose failure is nothing to report."""
    try:
        found = replace(projector, again=True).solve(operator, seed, lambda error: None)
    except (DivergenceError, *REFUSALS):
        return None
    return None if found.fit.ending.reason == "max_iter" else found


def _refine_model(
    projector: Projector, first: Projected, seed: int, freedom: Freedom, target: Target
) -> Iterator[tuple[Projected | None, Round]]:
    operator, refiner, spent = first.fit.operator, Refiner(freedom, target), 0.0
    parts = _parts(projector, operator, seed)
    rounds = [Round(parts, frozenset(), first.fit, judge(first.fit))]
    yield first, rounds[0]
    while proposal := refiner.propose(rounds, spent):
        parts = proposal.parts
        spent += refiner.work(parts, None) + _work(parts.approximator, first.fit)
        if spent > target.max_work:
            return
        changed = {"approximator": parts.approximator, "integrator": parts.integrator}
        found = _try(replace(projector, init=proposal.start.function, **changed), operator, seed)
        fit = found.fit if found else None
        rounds.append(Round(parts, proposal.changes, fit, judge(fit) if fit else None))
        yield found, rounds[-1]


def _refine_equation(
    projector: Projector, first: Projected, seed: int, freedom: Freedom, target: Target
) -> Iterator[tuple[Projected | None, Round]]:
    operator, found, spent = first.fit.operator, first, 0.0
    parts, changes, error = _parts(projector, operator, seed), frozenset[str](), 0.0
    while True:
        approximator, finer = _finer(found.fit), None
        if approximator is not None:
            # A solution that was far off is a worse start than the user's.
            init = found.fit.function if error < 1 else projector.init
            inner = projector.inner_product if freedom.size else None
            trial = replace(projector, approximator=approximator, sampler=None, inner_product=inner)
            finer = _try(replace(trial, init=init), operator, seed)
            spent += _work(approximator, first.fit)
        assessment = _compare(found.fit, finer.fit) if finer else _on_its_own(found.fit)
        yield found, Round(parts, changes, found.fit, Judgement(assessment))
        error = assessment.error
        if finer is None or not freedom.size:
            return
        if not spent + _work(_finer(finer.fit), first.fit) < target.budget(error):
            return
        found, changes = (
            finer,
            frozenset({"degree" if found.fit.function.knots is None else "knots"}),
        )


def _finer(fit: Fit) -> Any:
    estimator = fit.function.estimator
    if isinstance(estimator, SplineCollocation):
        knots = [
            np.sort(np.append(axis, np.unique(axis)[:-1] + np.diff(np.unique(axis)) / 2)).tolist()
            for axis in estimator.knots_
        ]
        return clone(estimator).set_params(n_knots=None, knots=knots)
    if not isinstance(estimator, ChebyshevCollocation):
        return None
    degrees = np.array(estimator.degree_)
    growth = 2 if estimator.terms_ == "smolyak" else _GROWTH.get(len(degrees), 1)
    # By two at least, because every other coefficient of an even function is zero.
    degrees = np.maximum(np.ceil(growth * degrees), degrees + 2).astype(int)
    return clone(estimator).set_params(degree=degrees.tolist(), terms=estimator.terms_)


def _work(approximator: Any, fit: Fit) -> float:
    try:
        n_nodes = len(approximator.nodes(fit.space.domain))
    except ValueError:  # More terms than its own limit.
        return np.inf
    return (n_nodes * fit.function.n_values * fit.function.n_outputs) ** 3 / _CUBES_PER_UNIT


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
