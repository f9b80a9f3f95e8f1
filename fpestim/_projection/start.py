"""The coefficients from which Newton's method starts."""

from typing import Any

import numpy as np
from sklearn.base import clone

from .._adaptive.fixed_point import Iteration, solve_fixed_point
from .._adaptive.request import Request
from .._iteration.discretization.types import Settings
from .._iteration.discretization.workers import Workers
from .._iteration.starts import Services, first_iterate
from .._numerics.arrays import Array
from .._parts.approximation import Approximation
from .._records import Scheme
from .._warnings import held_warnings
from ..approximators import ChebyshevCollocation
from ..exceptions import DivergenceError
from ..operators import Batch
from .functional import Differentiated, Trial
from .newton import Constraints

#: The time iteration that gives a model its start.
_ROUGH = Settings("auto", damping=0.0, tol=1e-3, max_iter=2000, retune="auto")


def first_coefficients(
    operator: Any,
    function: Approximation,
    nodes: Array,
    init: Any,
    conditions: Differentiated | None,
    integrator: Any,
    seed: int,
) -> Array:
    """Fit the start: ``init``, a rough policy, or a polynomial that meets the conditions."""

    def fit(start: Any) -> Array:
        values = _first_values(operator, nodes, start)
        if not np.isfinite(values).all():
            raise DivergenceError(
                "At iteration 0, the start is not finite. Check init, or the model's initial_guess."
            )
        function.fit(values)
        return function.coefficients.copy()

    if init is not None:
        return fit(init)
    if conditions is None:
        return fit(_rough_policy(operator, function, integrator, seed))
    for level in (1.0, 0.0, 0.1):
        coef = _meet_conditions(fit(level), function, nodes, conditions)
        if np.isfinite(operator.evaluate(Trial(function, coef), nodes)).all():
            break
    return coef


def _first_values(operator: Any, nodes: Array, init: Any) -> Array:
    """Evaluate the start. An equation's scalars are their guesses, unless ``init`` has them."""
    guesses = [] if operator.equations is not None else list(operator.scalars.values())
    if isinstance(init, Approximation) and init.n_outputs == operator.n_outputs:
        return init(nodes)
    functions = operator.with_scalars(guesses, known=True) if guesses else operator
    f: Any = first_iterate(functions, Batch.of(operator.space, nodes, None), init)
    return np.hstack([f(nodes), np.tile(guesses, (len(nodes), 1))])


def _rough_policy(operator: Any, function: Approximation, integrator: Any, seed: int) -> Any:
    """Solve roughly by time iteration, which finds the stable root that Newton may miss."""
    box = operator.space.domain
    series = ChebyshevCollocation(1) if box.n_dims > 6 else clone(function.estimator)
    request = Request(Scheme(operator, series, None, integrator, box, seed), _ROUGH, None)
    with held_warnings(), Workers(None) as workers:
        run = solve_fixed_point(request, Iteration(request, Services(workers, lambda error: None)))
    return None if run.failure else run.fit.function


def _meet_conditions(
    coef: Array, function: Approximation, nodes: Array, conditions: Differentiated
) -> Array:
    """Add the smoothest polynomial that satisfies the linearised conditions, as far as one can."""
    violation = conditions(coef)[:, 0]
    if not len(violation) or not np.isfinite(violation).all():
        return coef
    Z, m = function.space.domain.to_cube(nodes).T, coef.shape[1]
    shapes = []
    for values in [np.ones(len(nodes)), *(0.03**k * z**k for k in (1, 2, 3) for z in Z)]:
        function.fit(np.repeat(values[:, None], m, axis=1))
        shapes.append(function.coefficients[:, 0].copy())
    directions = np.kron(np.eye(m), np.array(shapes).T)
    weights = np.linalg.lstsq(
        Constraints(conditions, coef).matrix @ directions, -violation, rcond=1e-7
    )[0]
    return coef + (directions @ weights).reshape(m, -1).T
