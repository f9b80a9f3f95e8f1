"""Least-squares learning: Appendix 2 of Marcet and Marshall (1994)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._estimators import working_copy
from .._iteration.starts import first_iterate
from .._numerics.arrays import Array, nonzero
from .._numerics.random import make_generator, sobol_points
from .._parts.approximation import Approximation
from .._parts.binding import bind_operator
from .._parts.defaults import scoring_rule
from .._records import Ending, Entry, Fit, Progress
from .._validation import check_integer, describe_state
from ..approximators import PEARegression
from ..exceptions import DivergenceError
from ..operators import Batch, BoundEquilibrium
from ._fixed_point import FixedPointSolver
from ._solution import Solution


@dataclass(frozen=True, repr=False, eq=False)
class LearningPath(Solution):
    """The beliefs that learning ended with, and how they got there.

    Attributes
    ----------
    forecasts_ : ndarray of shape (n_periods, k)
        After each period, the believed expectation at the centre of the domain.

    Examples
    --------
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import ParameterizedExpectations
    >>> solver = FixedPointSolver(ParameterizedExpectations(BrockMirman()), PEARegression(1))
    >>> least_squares_learning(solver, 50, random_state=0).forecasts_.shape
    (50, 1)
    """

    forecasts_: Array


def least_squares_learning(
    solver: FixedPointSolver,
    n_periods: int = 2000,
    *,
    n_paths: int = 100,
    gain: Callable[[int], float] | float | None = None,
    random_state: Any = None,
) -> LearningPath:
    """Simulate agents who act on their forecast function and update it every period.

    If the equilibrium is stable under learning, their beliefs converge to the fixed point that
    the solver finds on the ergodic set.

    Parameters
    ----------
    solver : FixedPointSolver
        With ``ParameterizedExpectations`` and a ``PEARegression``. It supplies the model, the
        regression and, through ``init``, the first beliefs; it is left unchanged.
    n_periods : int, default=2000
    n_paths : int, default=100
        Economies that run side by side and pool their observations.
    gain : float or callable of the period, optional
        The weight of each period's observations; by default 100/(t + 500). The paper's 1/t needs
        astronomically many periods when the contraction rate is near 1.
    random_state : int or Generator, optional
        By default, the solver's.

    Examples
    --------
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import ParameterizedExpectations
    >>> solver = FixedPointSolver(ParameterizedExpectations(BrockMirman()), PEARegression(1))
    >>> least_squares_learning(solver, 500, random_state=0).policy([[1.0]]).round(6)
    array([[0.706]])
    """
    check_integer(n_periods, "n_periods")
    check_integer(n_paths, "n_paths")
    operator = bind_operator(solver.operator)
    given = PEARegression() if solver.approximator is None else solver.approximator
    space, equations = operator.space, operator.equations
    expects = isinstance(operator, BoundEquilibrium) and operator.traits.averages_noise
    if not expects or not hasattr(given, "design_matrix"):
        raise TypeError("Learning needs ParameterizedExpectations and a PEARegression.")
    assert isinstance(operator, BoundEquilibrium)
    if space.cells is not None:
        raise ValueError(
            "Learning needs independent shocks, not a Markov chain or discrete states."
        )
    rng = make_generator(solver.random_state if random_state is None else random_state)
    regression = working_copy(given, "approximator", ("partial_fit",), 0)
    d = space.n_dims
    states = space.domain.scaled(0.5).from_uniform(sobol_points(256 + 8 * d * d, d, rng))
    prior = Batch.of(space, states, scoring_rule(space))
    m, centre = operator.n_outputs or 1, space.spread(1)
    beliefs, forecasts = Approximation(regression, space, n_outputs=m), np.empty((n_periods, m))
    with np.errstate(all="ignore"):
        start = first_iterate(operator, prior, solver.init)
        regression.partial_fit(prior.X, start(prior.X) if callable(start) else start)
        x = np.repeat(centre, n_paths, axis=0)
        y = operator.controls(x, beliefs(x))
        for t in range(1, n_periods + 1):
            eps = space.eps(x, y, space.draw(1, n_paths, rng)[0])
            x_next = equations.transition(x, y, eps)
            y_next = operator.controls(x_next, beliefs(x_next), y)
            outcome = equations.integrand(x, y, x_next, y_next, eps)
            if not np.isfinite(outcome).all():
                state = describe_state(x[np.isfinite(outcome).all(1).argmin()], space.names)
                raise DivergenceError(
                    f"At iteration {t}, learning left the feasible set from the state {state}. "
                    "Lower the gain."
                )
            weight = 100 / (t + 500) if gain is None else gain(t) if callable(gain) else gain
            regression.partial_fit(x, outcome, gain=weight)
            x, y, forecasts[t - 1] = x_next, y_next, beliefs(centre)[0]
    fit = Fit(operator, beliefs, prior.rule, prior.X, _ending(forecasts), simulated=True)
    return LearningPath(fit, solver.random_state, forecasts)


def _ending(forecasts: Array) -> Ending:
    """Record, as the history, each period's revision of the forecast at the centre."""
    revisions = abs(np.diff(forecasts, axis=0, prepend=np.nan)) / nonzero(abs(forecasts).max(0))
    history = tuple(Entry(revision, np.nan, False) for revision in revisions.max(1).tolist())
    return Ending("n_periods", Progress(history, history[-1].residual))
