"""Tests along simulations, from Marcet and Marshall (1994) and den Haan and Marcet (1994)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

from .._numerics.arrays import Array, nonzero, tile_rows
from .._numerics.derivatives import slopes
from .._numerics.newton import natural_residual
from .._numerics.random import make_generator
from .._records import Fit
from .._validation import as_columns, check_integer
from ..problems._equations import EquilibriumEquations
from ..solvers._solution import fit_of
from ._common import equations_of, expect, policy_tomorrow, simulate_quietly


class Stability(NamedTuple):
    """``value`` is E[log ρ(shock)]; the condition ``holds`` if that is negative.

    Examples
    --------
    >>> Stability(-0.02).holds
    True
    """

    value: float

    @property
    def holds(self) -> bool:
        """Whether the law of motion contracts on average."""
        return self.value < 0


def stability_condition(solver: Any, *, n_states: int = 200, random_state: Any = 0) -> Stability:
    """Condition (31) of Marcet and Marshall (1994): the law of motion contracts on average.

    For each shock, ρ is the largest stretch of the continuous states' law of motion over a
    simulated sample. The condition is sufficient for a unique ergodic distribution, not
    necessary. It may be met in any norm; the one used here is fitted to the mean dynamics.

    Parameters
    ----------
    solver : Solution or fitted solver of a model
    n_states : int, default=200
    random_state : int or Generator, default=0

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> stability_condition(FixedPointSolver(TimeIteration(StochasticGrowth())).fit()).holds
    True
    """
    fit, rng = fit_of(solver), make_generator(random_state)
    equations = fit.equations
    space, d = equations.space, equations.space.domain.n_dims
    if not d:
        return Stability(-np.inf)
    x = simulate_quietly(fit, 1, check_integer(n_states, "n_states"), 200, rng).states[:, 0]
    unit = space.domain.half_width
    moves = np.pad(1e-5 * np.diag(unit), ((0, 0), (0, space.n_dims - d)))
    moved = np.concatenate([x + moves[:, None], x - moves[:, None]]).reshape(-1, space.n_dims)
    controls, at_x, jacobians = solver.policy(moved), solver.policy(x), []
    for draw in space.draw(64, 1, rng):
        eps = tile_rows(space.eps(x, at_x, np.repeat(draw, len(x), axis=0)), 2 * d)
        up, down = equations.move_on(moved, controls, eps, 0 * moved)[:, :d].reshape(
            2, d, len(x), d
        )
        jacobians.append(((up - down) / (2e-5 * unit)).transpose(1, 2, 0))
    mean = np.mean(jacobians, axis=(0, 1))
    radius, values = max(abs(np.linalg.eigvals(mean)).max(), 1e-3), []
    for rate in radius * np.array([1.001, 1.01, 1.1, 100]):
        root = np.linalg.cholesky(linalg.solve_discrete_lyapunov(mean.T / rate, np.eye(d))).T
        inverse = np.linalg.inv(root)
        stretches = [np.linalg.norm(root @ J @ inverse, 2, axis=(1, 2)).max() for J in jacobians]
        values.append(np.log(np.maximum(stretches, 1e-300)).mean())
    return Stability(float(min(values)))


class DenHaanMarcet(NamedTuple):
    """One χ² ``statistic`` and ``pvalue`` per path, with ``dof`` degrees of freedom.

    Examples
    --------
    >>> DenHaanMarcet(np.array([1.0, 9.0]), np.array([0.61, 0.01]), 2).rejection_rate()
    0.5
    """

    statistic: Array
    pvalue: Array
    dof: int

    def rejection_rate(self, level: float = 0.05) -> float:
        """The share of paths that reject; about ``level`` for an exact solution."""
        return float((self.pvalue < level).mean())


def den_haan_marcet(
    solver: Any,
    n_periods: int = 2000,
    *,
    n_paths: int = 20,
    instruments: Callable[[Array], Any] | None = None,
    burn_in: int = 200,
    random_state: Any = 0,
) -> DenHaanMarcet:
    """Test whether realised forecast errors could have been predicted from the states.

    The error is the model's residual with the realised integrand in place of its expectation,
    to first order, so that its conditional mean is exactly the residual. Long enough paths reject
    any approximation: compare solutions at the same length.

    Parameters
    ----------
    solver : Solution or fitted solver of an EquilibriumModel
    n_periods : int, default=2000
    n_paths : int, default=20
        Independent repetitions of the test.
    instruments : callable of the states, optional
        By default, a constant and the states.
    burn_in : int, default=200
    random_state : int or Generator, default=0

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(StochasticGrowth())).fit()
    >>> den_haan_marcet(solver, 500).rejection_rate() < 0.25
    True
    """
    fit = fit_of(solver)
    equations_of(fit, EquilibriumEquations)
    paths = simulate_quietly(
        fit, check_integer(n_periods, "n_periods", 10) + 1, n_paths, burn_in, random_state
    )
    statistics, dof = np.zeros(n_paths), 0
    for i, (states, controls, eps) in enumerate(zip(paths.states, paths.controls, paths.shocks)):
        x = states[:-1]
        errors = _forecast_errors(fit, x, controls[:-1], eps)
        if instruments is None:
            h = np.column_stack(
                [np.ones(len(x)), (x - x.mean(0)) / nonzero(x.std(0) + 1e-8 * abs(x).max(0))]
            )
        else:
            h = as_columns(instruments(x), len(x), None, "instruments")
        # An equation that holds to rounding, such as a static one, has nothing to test.
        errors = errors[:, errors.std(0) > 1e-7]
        products = (errors[:, :, None] * h[:, None]).reshape(len(x), -1)
        U, s, _ = np.linalg.svd(products / nonzero(abs(products).max(0)), full_matrices=False)
        rank = int((s > 1e-6 * s.max(initial=0)).sum())
        statistics[i], dof = (U[:, :rank].sum(0) ** 2).sum(), max(dof, rank)
    return DenHaanMarcet(statistics, stats.chi2.sf(statistics, max(dof, 1)), dof)


def _forecast_errors(fit: Fit, x: Array, y: Array, eps: Array) -> Array:
    equations = fit.equations
    with np.errstate(all="ignore"):
        x_next = equations.transition(x, y, eps)
        y_next = policy_tomorrow(fit, equations.listed(x_next))
        e = expect(fit, fit.accurate_batch(x), y)
        raw = equations.residual(x, y, e)
        by_e = slopes(lambda e, rows: equations.residual(x[rows], y[rows], e), e, raw)
        noise = np.einsum("nab,nb->na", by_e, equations.integrand(x, y, x_next, y_next, eps) - e)
    capped = natural_residual(raw, y, equations.bounds(x), equations.scale)
    return capped + noise * (capped == raw)
