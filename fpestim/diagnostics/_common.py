"""What several diagnostics need from a solution."""

from typing import Any

import numpy as np

from .._error.estimate import estimate_error, estimate_horizon
from .._numerics.arrays import Array
from .._numerics.derivatives import difference_steps, finite_differences
from .._numerics.random import make_generator
from .._records import ErrorEstimate, Fit
from .._simulation.paths import long_run_paths
from .._validation import check_integer
from ..operators import Batch
from ..operators._bound_equilibrium import expectation
from ..problems._equations import Equations, EquilibriumEquations
from ..problems._space import StateSpace
from ..solvers import Simulation
from ..solvers._solution import first_states

#: A control is on a bound if it is within this share of its typical size.
_ON_BOUND = 1e-9


def equations_of(fit: Fit, kind: type[Equations] = Equations) -> Any:
    equations = fit.equations
    if not isinstance(equations, kind):
        raise TypeError(
            f"This diagnostic is for a {kind.kind.__name__}, which {equations.name} is not."
        )
    return equations


def estimate_of(fit: Fit) -> ErrorEstimate:
    """Return the solution's own error estimate; if it has none, a new one."""
    if fit.estimate is not None:
        return fit.estimate
    with np.errstate(all="ignore"):
        return estimate_error(fit) if fit.horizon is None else estimate_horizon(fit.periods())[0]


def uniform_states(space: StateSpace, n: int, rng: np.random.Generator) -> Array:
    X = space.domain.draw(n, rng)
    if space.cells is None:
        return X
    cells = np.arange(n) % space.n_cells if space.n_cells <= n else rng.choice(space.n_cells, n)
    return np.hstack([X, space.cells.values[cells]])


def simulate_quietly(
    fit: Fit, n_periods: int, n_paths: int, burn_in: int, rng: Any, start: Any = None
) -> Simulation:
    """Paths after their burn-in, with no warning about the domain.

    They only supply states, so a path on which the problem ends starts again.
    """
    length = check_integer(n_periods, "n_periods") + check_integer(burn_in, "burn_in", 0)
    x = first_states(fit, length, n_paths, start)
    return long_run_paths(fit, x, n_periods, burn_in, make_generator(rng), restarts=x)


def policy_tomorrow(fit: Fit, x: Array) -> Array:
    """Next period's controls, for an ``EquilibriumModel``."""
    return fit.policy_given(fit.following)(x)


def expect(fit: Fit, batch: Batch, y: Array) -> Array:
    """E[integrand], with the controls ``y`` today and the solution's tomorrow."""
    return expectation(fit.equations, batch, y, lambda x, *_: policy_tomorrow(fit, x))


def bounds_that_bind(fit: Fit, X: Array, y: Array) -> tuple[Array, Array]:
    """Where each control is on its lower bound, and on its upper."""
    equations = fit.equations
    bounds = equations.bounds(X, y)
    if bounds is None:
        return np.zeros(y.shape, bool), np.zeros(y.shape, bool)
    below = above = np.broadcast_to(_ON_BOUND * equations.scale, y.shape)
    if isinstance(equations, EquilibriumEquations) and fit.operator.traits.represents == "policy":
        # A fitted policy wavers around a bound that binds; Newton's step tells if it would cross.
        with np.errstate(all="ignore"):
            batch = fit.accurate_batch(X)

            def residual(y: Array, rows: Any) -> Array:
                return equations.residual(X[rows], y, expect(fit, batch[rows], y))

            step = difference_steps(y, equations.scale, bounds)
            gap, slopes = finite_differences(residual, y, np.arange(len(y)), step)
            # A multiplier has no slope in its own equation.
            push = gap * np.fmin(1 / abs(slopes.diagonal(0, 1, 2)), equations.scale)
        below, above = np.maximum(below, push), np.maximum(above, -push)
    free = np.arange(y.shape[1]) >= equations.n_action_columns
    return (y - bounds[0] <= below) & free, (bounds[1] - y <= above) & free
