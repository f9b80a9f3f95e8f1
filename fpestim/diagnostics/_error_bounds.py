"""Residuals translated into errors in the model's own variables (Rudik, 2017, 6.1.1 and 6.2)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import ALL, Array, Rows, map_blocks
from .._numerics.derivatives import chain, slopes
from .._numerics.newton import natural_residual
from .._records import Fit
from .._validation import as_columns, check_option
from ..operators import Batch
from ..operators._bound_equilibrium import next_states
from ..problems._bellman import BellmanEquations
from ..problems._equations import EquilibriumEquations
from ..solvers._solution import fit_of
from ._common import equations_of, policy_tomorrow


def bellman_errors(
    solver: Any,
    X: ArrayLike,
    consumption: Callable[[Array, Array], Any] | None = None,
    *,
    control: int | None = None,
) -> Array:
    """The Bellman residual as a share of one period's consumption: (ΓV − V) / (c·u′(c)).

    Parameters
    ----------
    solver : Solution or fitted solver of a BellmanModel with continuous controls
    X : array-like of shape (n, d)
    consumption : callable, optional
        ``consumption(x, y)``. By default, consumption is the control itself.
    control : int, optional
        A control that moves the reward only through consumption; it gives u′(c). By default, the
        first continuous one.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from fpestim import Box, FixedPointSolver
    >>> from fpestim.operators import ValueIteration
    >>> from fpestim.problems import BellmanModel
    >>> class Growth(BellmanModel):
    ...     states, controls, domain, discount = ("y",), ("c",), Box(0.3, 1), 0.9
    ...
    ...     def transition(self, x, y, eps):
    ...         return (x - y) ** 0.3
    ...
    ...     def reward(self, x, y):
    ...         return np.log(y)
    ...
    ...     def bounds(self, x):
    ...         return 0.01, x - 0.02
    >>> solver = FixedPointSolver(ValueIteration(Growth())).fit()
    >>> float(abs(bellman_errors(solver, [[0.5], [0.7]])).max()) < 1e-7
    True
    """
    fit = fit_of(solver)
    equations = equations_of(fit, BellmanEquations)
    if equations.only_actions:
        raise ValueError("Consumption units need a continuous control; use solver.residuals.")
    control = equations.n_action_columns if control is None else control
    check_option(control, "control", range(equations.n_action_columns, equations.n_controls))
    x = equations.space.check(X, "bellman_errors")
    with np.errstate(all="ignore"):
        batch = fit.accurate_batch(x)
        best, y = fit.operator.step(fit.following, batch), fit.operator.policy(fit.following, batch)

        def both(y: Array, rows: Rows) -> Array:
            c = y[:, [control]] if consumption is None else consumption(x[rows], y)
            today = (
                equations.aggregate(x[rows], y, best[rows])
                if equations.aggregates
                else equations.reward(x[rows], y)
            )
            return np.hstack([today, as_columns(c, len(y), 1, "consumption")])

        by_reward, by_consumption = slopes(both, y)[:, :, control].T
        return (best - fit.function(x))[:, 0] / (both(y, ALL)[:, 1] * by_reward / by_consumption)


def error_lower_bound(solver: Any, X: ArrayLike, *, norm: str = "max") -> Array:
    """A lower bound on the controls' relative error, after Judd, Maliar and Maliar (2014).

    It is the smallest relative change to today's and tomorrow's controls that makes today's
    equations hold, to first order. The true solution is one such change, so it is no nearer. A
    large bound proves inaccuracy; a small one proves nothing.

    Parameters
    ----------
    solver : Solution or fitted solver of an EquilibriumModel
    X : array-like of shape (n, d)
    norm : {"max", "l2"}, default="max"
        Bound the largest change; or the root of today's squared changes plus the expectation of
        tomorrow's.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from fpestim import ChebyshevCollocation, ProjectionSolver
    >>> from fpestim.models import StochasticGrowth
    >>> solver = ProjectionSolver(StochasticGrowth(), ChebyshevCollocation(1), accuracy=None).fit()
    >>> bool(error_lower_bound(solver, [[38, 0]]) > 1e-5)
    True
    """
    check_option(norm, "norm", ("max", "l2"))
    fit = fit_of(solver)
    equations = equations_of(fit, EquilibriumEquations)
    batch = fit.accurate_batch(equations.space.check(X, "error_lower_bound"))
    width = batch.n_nodes * equations.n_controls**2
    with np.errstate(all="ignore"):
        return map_blocks(
            lambda rows: _bound(fit, equations, batch[rows], norm), len(batch.X), width, 8
        )


def _bound(fit: Fit, equations: EquilibriumEquations, batch: Batch, norm: str) -> Array:
    x, n, q = batch.X, len(batch.X), batch.n_nodes
    y = fit.policy(x)
    xs, ys, eps = batch.expand(y)
    x_next, listed = next_states(equations, batch, xs, ys, eps)
    y_next = policy_tomorrow(fit, listed)
    e = batch.average(equations.integrand(xs, ys, x_next, y_next, eps))

    def given_tomorrow(y: Array, rows: Rows) -> Array:
        part = batch[rows]
        xs, ys, eps = part.expand(y)
        tomorrow = y_next.reshape(q, n, -1)[:, rows].reshape(len(xs), -1)
        terms = equations.integrand(xs, ys, equations.transition(xs, ys, eps), tomorrow, eps)
        return equations.residual(part.X, y, part.average(terms))

    raw = equations.residual(x, y, e)
    residual = natural_residual(raw, y, equations.bounds(x), equations.scale) * 1.0
    residual[residual != raw] = 0  # An equation that a bound excuses demands no change.
    by_e = slopes(lambda e, rows: equations.residual(x[rows], y[rows], e), e, raw)
    by_next = slopes(
        lambda v, rows: equations.integrand(xs[rows], ys[rows], x_next[rows], v, eps[rows]), y_next
    )
    today = slopes(given_tomorrow, y) * y[:, None]
    tomorrow = chain(by_e, (by_next * y_next[:, None]).reshape(q, n, *by_next.shape[1:]))
    weights = batch.weigh(np.ones((q * n, 1, 1)))
    if norm == "max":
        return (abs(residual) / (abs(today).sum(2) + (weights * abs(tomorrow)).sum((0, 3)))).max(1)
    gram = today @ today.transpose(0, 2, 1) + np.einsum(
        "qnab,qncb->nac", weights * tomorrow, tomorrow
    )
    return np.sqrt(
        np.einsum("na,nab,nb->n", residual, np.linalg.pinv(np.nan_to_num(gram)), residual)
    )
