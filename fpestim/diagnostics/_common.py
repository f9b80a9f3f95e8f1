"""What several diagnostics need from a fitted solver."""

import warnings
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._numerics.arrays import Array
from ..exceptions import DomainWarning
from ..operators._batch import Batch
from ..problems._equations import Equations, EquilibriumEquations
from ..problems._space import StateSpace
from ..solvers import Simulation
from ..solvers._base import BaseSolver
from ..solvers._defaults import scoring_rule


def space_of(solver: Any) -> StateSpace:
    if not isinstance(solver, BaseSolver):
        raise TypeError(f"Expected a fitted FixedPointSolver or ProjectionSolver; got {solver!r}.")
    check_is_fitted(solver)
    return solver._operator._space


def equations_of(solver: Any, kind: type[Equations] = Equations) -> Any:
    space_of(solver)
    equations = solver._model()
    if not isinstance(equations, kind):
        raise TypeError(
            f"This diagnostic is for a {kind.kind.__name__}, which {equations.name} is not."
        )
    return equations


def uniform_states(space: StateSpace, n: int, rng: np.random.Generator) -> Array:
    X = space.domain.draw(n, rng)
    if space.chain is None:
        return X
    return np.hstack([X, space.chain.values[np.arange(n) % len(space.chain.values)]])


def simulate_quietly(
    solver: Any, n_periods: int, n_paths: int, burn_in: int, rng: Any, start: Any = None
) -> Simulation:
    """Paths after their burn-in, with no warning about the domain."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DomainWarning)
        paths = solver.simulate(
            n_periods + burn_in, n_paths=n_paths, initial_state=start, random_state=rng
        )
    return Simulation(
        paths.states[:, burn_in:],
        paths.controls[:, burn_in:],
        paths.state_names,
        paths.control_names,
    )


def accurate_batch(solver: Any, X: Array) -> Batch:
    space = solver._operator._space
    return Batch.of(space, X, scoring_rule(space))


def bounds_that_bind(solver: Any, X: Array, y: Array) -> tuple[Array, Array]:
    """Where each control is on its lower bound, and on its upper."""
    equations: EquilibriumEquations = solver._model()
    bounds = equations.bounds(X)
    if bounds is None:
        return np.zeros(y.shape, bool), np.zeros(y.shape, bool)
    slack = np.broadcast_to(1e-9 * equations.scale, y.shape)
    if isinstance(equations, EquilibriumEquations) and not solver._operator._averages_noise:
        # A fitted policy wavers around a bound that binds; its equation tells which side it is on.
        with np.errstate(all="ignore"):
            raw = solver._operator._residual_given(
                solver._function, accurate_batch(solver, X), y, slice(None)
            )
        return y - bounds[0] <= np.maximum(slack, raw * equations.scale), bounds[
            1
        ] - y <= np.maximum(slack, -raw * equations.scale)
    return y - bounds[0] <= slack, bounds[1] - y <= slack
