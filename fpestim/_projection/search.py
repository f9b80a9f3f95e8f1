"""A first solution of an equation, where Newton's method fails from its start.

On a short enough interval the highest derivative rules, and a polynomial that meets the conditions
is all but the solution. Lengthening the interval step by step then follows that solution: it
marches an initial-value problem, and keeps a boundary problem on its principal branch. A start that
the user gave names the solution that is wanted, so only the size is varied for it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .._indicators import ErrorIndicators
from .._numerics.random import sobol_points
from .._parts.binding import give_domain
from .._parts.capabilities import ask_to_refine
from .._records import Fit, Run
from .._refusals import REFUSALS, raise_if_ours
from ..exceptions import DivergenceError
from ..operators import BoundOperator
from ..spaces import Box
from .equation import BoundEquation
from .projector import Projector, SingularSystem

#: The shares of the length that are tried first, the factors by which it then grows at first and at
#: least, and the most solves.
_FIRST_LENGTHS, _GROWTH, _MIN_GROWTH, _MAX_SOLVES = (1 / 16, 1 / 256, 1 / 4096), 2.0, 1.005, 150
#: A solve on the way stops at this tolerance, and has strayed if it needs more steps than this.
_ROUGH_TOL, _ROUGH_STEPS = 1e-4, 8
#: A series on the way is made longer if it errs by more than this.
_RESOLVED = 1e-3
#: The most sizes that are tried from one start.
_MAX_SIZES = 5
#: A system of p unknowns costs p³ over this in the units of ``max_work``.
_CUBES_PER_UNIT = 20
#: What a part is told of an error that is not known: it is at this many points, and is to fall by
#: this factor.
_N_POINTS, _REDUCTION = 64, 10.0


def attempt(projector: Projector, operator: BoundOperator, seed: int) -> Run | None:
    """Solve with parts that the user did not choose. A failure gives ``None``."""
    try:
        found = replace(projector, again=True).solve(operator, seed, lambda error: None)
    except (DivergenceError, *REFUSALS) as refusal:
        raise_if_ours(refusal)
        return None
    return None if found.fit.ending.reason == "max_iter" else found


def first_solution(
    projector: Projector,
    operator: BoundOperator,
    seed: int,
    budget: float,
    show: Callable[[float], None],
) -> Run:
    """Solve from the start, or else search. ``budget`` is the work that other sizes may take."""
    try:
        return projector.solve(operator, seed, show)
    except (DivergenceError, SingularSystem):
        if not isinstance(operator, BoundEquation):
            raise
        found = (
            by_lengthening(projector, operator, seed, budget) if projector.init is None else None
        )
        found = found or _at_other_sizes(projector, operator, seed, budget)
        if found is None:
            raise
    # Once more with all of the checks.
    again = replace(
        projector, approximator=clone(found.fit.function.estimator), init=found.fit.function
    )
    return again.solve(operator, seed, show)


def _at_other_sizes(
    projector: Projector, operator: BoundOperator, seed: int, budget: float
) -> Run | None:
    """Try finer approximators. It is a last resort, since a short series often has false roots."""
    found, size = None, clone(projector.approximator)
    give_domain(size, operator.space.domain, operator.space.spread(1))
    for _ in range(_MAX_SIZES):
        size.prepare(size.nodes(operator.space.domain))
        if not system_work(size := finer_than(size, operator), operator) < budget / _ROUGH_STEPS:
            break
        found = attempt(replace(projector, approximator=size), operator, seed) or found
        if found and not _is_unresolved(found):
            break
    return found


def by_lengthening(projector: Projector, operator: Any, seed: int, budget: float) -> Run | None:
    """Follow the solution from a short interval to the whole; ``None`` if it is lost on the way."""
    if not operator.highest_orders().any():
        return None
    rough = replace(projector, tol=max(projector.tol, _ROUGH_TOL), max_iter=_ROUGH_STEPS)
    for length in _FIRST_LENGTHS:
        if found := attempt(rough, operator.shortened(length), seed):
            break
    else:
        return None
    growth = _GROWTH
    for _ in range(_MAX_SOLVES):
        rough = replace(rough, init=found.fit.function)
        if length == 1:
            final = replace(rough, tol=projector.tol, max_iter=projector.max_iter)
            return attempt(final, operator, seed)
        finer = _is_unresolved(found) and finer_than(found.fit.function.estimator, operator)
        if finer and system_work(finer, operator) < budget:
            rough = replace(rough, approximator=finer)
        if longer := attempt(rough, operator.shortened(min(length * growth, 1.0)), seed):
            found, length, growth = longer, min(length * growth, 1.0), min(growth**1.5, _GROWTH)
        elif (growth := np.sqrt(growth)) < _MIN_GROWTH:
            break
    return None


def _is_unresolved(found: Run) -> bool:
    return (truncation_error(found.fit) or 0.0) > _RESOLVED


def unknown_errors(box: Box) -> ErrorIndicators:
    """Return the indicators that ask an approximator to be finer everywhere."""
    points = box.from_uniform(sobol_points(_N_POINTS, box.n_dims, 0))
    return ErrorIndicators(points, np.ones(_N_POINTS), _REDUCTION, domain=box, measured=False)


def finer_than(fitted: Any, operator: BoundOperator) -> Any:
    """Return a copy that is finer everywhere; ``None`` if the approximator has none."""
    return ask_to_refine(fitted, unknown_errors(operator.space.domain), ("fit", "predict"))


def system_work(approximator: Any, operator: BoundOperator) -> float:
    """Predict the work of solving for the coefficients; infinite if that cannot be done."""
    if approximator is None:
        return np.inf
    try:
        n_nodes = len(approximator.nodes(operator.space.domain))
    except ValueError:  # More terms than its own limit.
        return np.inf
    return (n_nodes * operator.space.n_cells * (operator.n_outputs or 1)) ** 3 / _CUBES_PER_UNIT


def truncation_error(fit: Fit) -> float | None:
    """Return the relative error that a series reads from its own last coefficients."""
    error = getattr(fit.function.estimator, "truncation_error_", None)
    return None if error is None else float((error / fit.scale).max())
