"""The two accuracy tests of Heer and Maußner (2018), for any model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array
from .._numerics.random import make_generator
from .._records import Fit
from .._validation import check_integer, check_number
from ..solvers._solution import fit_of
from ._common import simulate_quietly


def _resting_state(fit: Fit) -> Array:
    """Where the solution settles if the shocks stay at their mean."""
    equations = fit.equations
    space, policy = equations.space, next(fit.policies())
    x = space.spread(1)
    for _ in range(1000):
        y = policy(x)
        eps = space.typical_eps(x, y)
        if space.chain is not None:
            eps[:, space.shocks.columns["chain"]] = x[:, -space.chain.n_dims :]
        previous, x = x, equations.move_on(x, y, eps, x)
        if not abs(space.domain.to_cube(x[:, : space.domain.n_dims])).max(initial=0) <= 1:
            return space.spread(1)
        if np.allclose(x, previous, rtol=1e-7, atol=1e-10):
            break
    return x


def accuracy_at_radius(
    solver: Any,
    radius: float,
    *,
    n_points: int = 100,
    center: ArrayLike | None = None,
    random_state: Any = 0,
) -> float:
    """The largest residual at random points on a sphere around the steady state.

    The radius is relative for a state whose domain excludes zero, and absolute for any other,
    such as a logarithm. A Markov chain stays at its central value, and a discrete state at its own.

    Parameters
    ----------
    solver : Solution or fitted solver of a model
    radius : float
    n_points : int, default=100
    center : array-like of shape (d,), optional
        By default, where the solution settles without shocks.
    random_state : int or Generator, default=0

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> from fpestim.models import MultiCountry
    >>> accuracy_at_radius(ProjectionSolver(MultiCountry(1)).fit(), 0.01) < 1e-8
    True
    """
    fit = fit_of(solver)
    space = fit.equations.space
    origin = (
        _resting_state(fit)
        if center is None
        else space.check(np.atleast_2d(center), "accuracy_at_radius", "center")
    )
    d, domain = space.domain.n_dims, space.domain
    directions = make_generator(random_state).standard_normal(
        (check_integer(n_points, "n_points"), d)
    )
    directions *= check_number(radius, "radius", 0) / np.linalg.norm(
        directions, axis=1, keepdims=True
    )
    X = np.repeat(origin, n_points, axis=0)
    X[:, :d] += directions * np.where(domain.lower * domain.upper > 0, abs(origin[0, :d]), 1.0)
    return float(abs(fit.residuals(X)).max())


class SimulatedAccuracy(NamedTuple):
    """For each period t, the largest and the mean absolute residual up to t.

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> from fpestim.models import MultiCountry
    >>> accuracy_along_simulation(ProjectionSolver(MultiCountry(1)).fit(), 50).mean.shape
    (50,)
    """

    largest: Array
    mean: Array


def accuracy_along_simulation(
    solver: Any,
    n_periods: int = 100,
    *,
    initial_state: ArrayLike | None = None,
    random_state: Any = 0,
) -> SimulatedAccuracy:
    """The residuals along one simulated path from the steady state.

    Parameters
    ----------
    solver : Solution or fitted solver of a model
    n_periods : int, default=100
    initial_state : array-like of shape (d,), optional
    random_state : int or Generator, default=0

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> from fpestim.models import MultiCountry
    >>> float(accuracy_along_simulation(ProjectionSolver(MultiCountry(1)).fit()).largest[-1]) < 1e-8
    True
    """
    fit = fit_of(solver)
    start = _resting_state(fit) if initial_state is None else initial_state
    errors = abs(
        fit.residuals(simulate_quietly(fit, n_periods, 1, 0, random_state, start).states[0])
    )
    return SimulatedAccuracy(
        np.maximum.accumulate(errors.max(1)), errors.mean(1).cumsum() / np.arange(1, n_periods + 1)
    )
