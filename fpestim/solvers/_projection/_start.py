"""The coefficients from which Newton's method starts."""

from typing import Any

import numpy as np
from sklearn.base import clone

from ..._numerics.arrays import Array
from ..._warnings import held_warnings
from ...approximators import ChebyshevCollocation
from ...exceptions import DivergenceError
from ...operators import Batch, TimeIteration
from .._attempts import first_iterate
from .._fixed_point import FixedPointSolver
from .._parts import Approximation
from .._solution import fit_of
from ._functional import Differentiated, Trial
from ._newton import Constraints


def first_coefficients(
    operator: Any,
    function: Approximation,
    nodes: Array,
    init: Any,
    conditions: Differentiated | None,
    integrator: Any,
    seed: int,
) -> Array:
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
    """An equation's scalars start at their guesses, unless ``init`` is a solution that has them."""
    guesses = [] if operator.equations is not None else list(operator.scalars.values())
    if isinstance(init, Approximation) and init.n_outputs == operator.n_outputs:
        return init(nodes)
    functions = operator.with_scalars(guesses, known=True) if guesses else operator
    f: Any = first_iterate(functions, Batch.of(operator.space, nodes, None), init)
    return np.hstack([f(nodes), np.tile(guesses, (len(nodes), 1))])


def _rough_policy(operator: Any, function: Approximation, integrator: Any, seed: int) -> Any:
    """Time iteration finds the stable solution, which Newton's method alone might miss."""
    d = operator.space.domain.n_dims
    series = ChebyshevCollocation(1) if d > 6 else clone(function.estimator)
    solver = FixedPointSolver(
        TimeIteration(operator.equations.model),
        series,
        integrator=integrator,
        accuracy=None,
        tol=1e-3,
        random_state=seed,
    )
    with held_warnings():
        try:
            return fit_of(solver.fit()).function
        except DivergenceError:
            return None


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
