"""Diagnostics of the iteration: its rate, its fixed point, and where its error comes from."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._numerics.arrays import Array, nonzero
from .._numerics.random import make_generator
from ..operators._base import Effort
from ..solvers import FixedPointSolver
from ..solvers._approximation import Approximation
from ._common import accurate_batch, simulate_quietly, space_of, uniform_states


def _check_iterative(solver: Any) -> None:
    space_of(solver)
    if not isinstance(solver, FixedPointSolver):
        raise TypeError("This diagnostic is about an iteration, and needs a FixedPointSolver.")


def contraction_rate(solver: Any) -> float:
    """The estimated factor κ by which a plain step shrinks the error near the solution.

    It is the solver's ``contraction_rate_``: the spectral radius of the step's derivative. Above
    1, the plain iteration oscillates and needs damping.

    Examples
    --------
    >>> from fpestim import Box
    >>> from fpestim.operators import FunctionOperator
    >>> operator = FunctionOperator(lambda f, X: 1 + 0.9 * f(X), Box(0, 1))
    >>> round(contraction_rate(FixedPointSolver(operator).fit()), 6)
    0.9
    """
    _check_iterative(solver)
    return solver.contraction_rate_


def _refit(solver: Any, X: Array, targets: Array) -> Approximation:
    """The solver's approximator, with the same terms and hyperparameters, on other data."""
    fitted = solver.approximator_
    estimator = clone(fitted, safe=False)
    for name in ("degree", "terms", "knots"):
        given = getattr(fitted, name, False)
        if hasattr(fitted, f"{name}_") and (given is None or isinstance(given, str)):
            setattr(estimator, name, getattr(fitted, f"{name}_"))
    if hasattr(fitted, "basis_") and hasattr(fitted, "basis"):
        estimator.basis = fitted.basis_
    function = Approximation(estimator, solver._operator._space, solver._operator._maximizes)
    function.place(X, solver._function.tuning)
    function.fit(targets.reshape(-1, solver._function.n_outputs))
    return function


def fixed_point_criterion(solver: Any) -> float:
    """The mean squared change in f, over the training states, that one more step would make.

    This is (32) in Marcet and Marshall (1994), in the squared units of f. It is zero at a fixed
    point. If it stays away from zero as the degree grows, no stable solution is being approached.

    Examples
    --------
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import ParameterizedExpectations
    >>> solver = FixedPointSolver(ParameterizedExpectations(BrockMirman())).fit()
    >>> fixed_point_criterion(solver) < 1e-15
    True
    """
    _check_iterative(solver)
    change = _refit(solver, *solver._training_targets())(solver.states_) - solver._function(
        solver.states_
    )
    return float((change**2).sum(1).mean())


class ErrorSplit(NamedTuple):
    """Estimates, not bounds, of the three parts of the error, relative to the size of f.

    Examples
    --------
    >>> ErrorSplit(1e-9, 2e-5, 1e-5, 0.9)
    ErrorSplit(estimates: iteration=1.0e-09, approximation=2.0e-05, estimation=1.0e-05; rate=0.9)
    """

    iteration: float
    approximation: float
    estimation: float
    rate: float

    @property
    def total(self) -> float:
        """The sum of the three."""
        return self.iteration + self.approximation + self.estimation

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={value:.1e}" for name, value in zip(self._fields[:3], self))
        return f"ErrorSplit(estimates: {parts}; rate={self.rate:.4g})"


def error_split(solver: Any, *, n_samples: int | None = None, random_state: Any = 0) -> ErrorSplit:
    """Split the distance to the true solution as Propositions 1 and 2 of Orestes (2019) do.

    *Iteration* is the distance to the iteration's own limit; lower ``tol`` to cut it.
    *Approximation* is what the approximator misses of Γf even on many states; enrich it.
    *Estimation* is the further error from the states and the integrator in use; add to them.
    The last two are L² norms, divided by 1 − κ because the iteration accumulates them.

    Parameters
    ----------
    solver : fitted FixedPointSolver
    n_samples : int, optional
        The "many" states; by default four times the solver's own, from 1,000 up.
    random_state : int or Generator, default=0

    Examples
    --------
    >>> from fpestim import ChebyshevCollocation
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(StochasticGrowth()), ChebyshevCollocation(2)).fit()
    >>> split = error_split(solver)
    >>> split.approximation > split.estimation > split.iteration
    True
    """
    _check_iterative(solver)
    space, f, rng = space_of(solver), solver._function, make_generator(random_state)
    own, d = solver._training_targets(), space.domain.n_dims
    if not d:
        return ErrorSplit(solver.error_estimate_, 0.0, 0.0, solver.contraction_rate_)
    n = max(4 * len(own[0]), 1000) if n_samples is None else n_samples
    n = min(n, getattr(solver.approximator_, "max_samples", n))
    if hasattr(solver.sampler_, "sample_paths"):
        X = simulate_quietly(solver, -(-(n + 1000) // 200), 200, 200, rng).states.reshape(
            -1, space.n_dims
        )
        X = rng.permutation(X)
    else:
        X = uniform_states(space, n + 1000, rng)
    many, test = X[:n, :d], X[n:]
    with np.errstate(all="ignore"):
        targets, truth = (
            solver._operator._step(f, accurate_batch(solver, states), None, Effort.EXACT)
            for states in (space.complete(many), test)
        )
    if not (np.isfinite(targets).all() and np.isfinite(truth).all()):
        raise ValueError("The operator fails at some states of the domain; see solver.residuals.")
    best, used = _refit(solver, many, targets)(test), _refit(solver, *own)(test)
    rate = solver.contraction_rate_
    unit = nonzero(np.sqrt((truth**2).mean(0))) * (1 - rate if rate < 1 else 1.0)
    approximation, estimation = (
        float((np.sqrt((gap**2).mean(0)) / unit).max()) for gap in (truth - best, best - used)
    )
    return ErrorSplit(solver.error_estimate_, approximation, estimation, rate)
