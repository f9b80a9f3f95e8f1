"""Diagnostics of the iteration: its rate, its fixed point, and where its error comes from."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._estimators import fill_in
from .._numerics.arrays import Array, nonzero
from .._numerics.krylov import examine
from .._numerics.random import make_generator
from .._parts.approximation import Approximation
from .._records import Fit
from ..operators import Batch
from ..solvers._solution import fit_of
from ._common import estimate_of, simulate_quietly, uniform_states

#: The relative step of a finite difference: above an inner solve's noise, and below curvature.
_DIFFERENCE = 1e-6
#: The states at which two fits are compared, and the fewest that count as many.
_N_TESTS = 1000


def contraction_rate(solver: Any) -> float:
    """The estimated factor κ by which a plain step shrinks the error near the solution.

    It is the spectral radius of the step's derivative, and a ``FixedPointSolver``'s own
    ``contraction_rate_``; for any other solution it is measured. Above 1, the plain iteration
    oscillates and needs damping.

    Examples
    --------
    >>> from fpestim import Box, FixedPointSolver
    >>> from fpestim.operators import FunctionOperator
    >>> operator = FunctionOperator(lambda f, X: 1 + 0.9 * f(X), Box(0, 1))
    >>> round(contraction_rate(FixedPointSolver(operator).fit()), 6)
    0.9
    """
    return _rate(fit_of(solver))


def _rate(fit: Fit) -> float:
    if fit.ending.iterated:
        return float(fit.ending.progress.rate)
    X, batch = fit.training_batch()
    change, unit = _place(fit, X), _DIFFERENCE * nonzero(fit.size)

    def product(direction: Array) -> Array:
        change.fit(base + direction.reshape(base.shape) * unit)
        moved = fit.operator.step(lambda x: fit.following(x) + change(x) - unchanged(x), batch)
        return ((moved - base) / unit).ravel()

    with np.errstate(all="ignore"):
        base = fit.operator.step(fit.following, batch)
        unchanged = _refit(fit, X, base)
        return examine(product, np.random.default_rng(0).uniform(0.5, 1.5, base.size)).rate


def _place(fit: Fit, X: Array) -> Approximation:
    """The solution's approximator, with the same terms and hyperparameters, on other states."""
    fitted = fit.function.estimator
    estimator = clone(fitted, safe=False)
    known = fit.function.can.prepares  # Any other regressor may mean something else by these names.
    for name in ("degree", "terms", "knots") if known else ():
        given = getattr(fitted, name, False)
        if hasattr(fitted, f"{name}_") and (given is None or isinstance(given, str)):
            fill_in(estimator, **{name: getattr(fitted, f"{name}_")})
    if known and hasattr(fitted, "basis_") and hasattr(fitted, "basis"):
        fill_in(estimator, basis=fitted.basis_)
    function = Approximation(estimator, fit.space, fit.operator.traits.maximizes)
    function.place(X, fit.function.tuning)
    return function


def _refit(fit: Fit, X: Array, targets: Array) -> Approximation:
    function = _place(fit, X)
    function.fit(targets.reshape(-1, fit.function.n_outputs))
    return function


def fixed_point_criterion(solver: Any) -> float:
    """The mean squared change in f, over the training states, that one more step would make.

    This is (32) in Marcet and Marshall (1994), in the squared units of f. It is zero at a fixed
    point. If it stays away from zero as the degree grows, no stable solution is being approached.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import ParameterizedExpectations
    >>> solver = FixedPointSolver(ParameterizedExpectations(BrockMirman())).fit()
    >>> fixed_point_criterion(solver) < 1e-15
    True
    """
    fit = fit_of(solver)
    change = _refit(fit, *fit.training_targets())(fit.states) - fit.function(fit.states)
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
    """Split ``solution_error_`` as Propositions 1 and 2 of Orestes (2019) do.

    *Iteration* is the distance to the iteration's own limit; lower ``tol`` to cut it.
    *Approximation* is what the approximator misses, in the box and beyond it, even when it is
    fitted on many states; enrich it. *Estimation* is the further error from the states and the
    integrator in use; add to them. A solution that has not been assessed is assessed now.

    Parameters
    ----------
    solver : Solution or fitted solver
    n_samples : int, optional
        The "many" states; by default four times the solver's own, from 1,000 up.
    random_state : int or Generator, default=0

    Examples
    --------
    >>> from fpestim import ChebyshevCollocation, FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(StochasticGrowth()), ChebyshevCollocation(4)).fit()
    >>> split = error_split(solver)
    >>> split.approximation > split.estimation > split.iteration
    True
    """
    fit = fit_of(solver)
    rate, sources = _rate(fit), estimate_of(fit).sources
    by_states = sources["approximation"] * _share_of_states(fit, n_samples, random_state)
    by_basis = sources["approximation"] - by_states + sources["domain"]
    return ErrorSplit(sources["iteration"], by_basis, by_states + sources["integration"], rate)


def _share_of_states(fit: Fit, n_samples: int | None, random_state: Any) -> float:
    """The share of the fit's error, in L², that many states would remove."""
    space, rng, d = fit.space, make_generator(random_state), fit.space.domain.n_dims
    if not d:
        return 0.0
    own = fit.training_targets()
    n = max(4 * len(own[0]), _N_TESTS) if n_samples is None else n_samples
    if fit.function.can.prepares:  # A forest, for one, means something else by max_samples.
        n = min(n, getattr(fit.function.estimator, "max_samples", n))
    if fit.simulated:
        paths = simulate_quietly(fit, -(-(n + _N_TESTS) // 200), 200, 200, rng)
        X = rng.permutation(paths.states.reshape(-1, space.n_dims))
    else:
        X = uniform_states(replace(space, domain=fit.solved_box), n + _N_TESTS, rng)
    many, test = X[:n, :d], X[n:]
    with np.errstate(all="ignore"):
        targets, truth = (
            fit.operator.step(fit.following, Batch.of(space, states, fit.rule))
            for states in (space.complete(many), test)
        )
    if not (np.isfinite(targets).all() and np.isfinite(truth).all()):
        raise ValueError("The operator fails at some states of the domain; see solver.residuals.")
    best, used = _refit(fit, many, targets)(test), _refit(fit, *own)(test)
    missed, added = (
        float((np.sqrt((gap**2).mean(0)) / fit.scale).max()) for gap in (truth - best, best - used)
    )
    return added / (missed + added) if added else 0.0
