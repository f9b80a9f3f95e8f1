"""Raising the degree of a solved regression: section 5.2 of Marcet and Marshall (1994)."""

import copy

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._numerics.arrays import Array
from .._validation import check_number
from ._fixed_point import FixedPointSolver
from ._solution import fit_of


def raise_degree(solver: FixedPointSolver, *, min_gain: float = 0.01) -> FixedPointSolver:
    """Solve again with the terms of the next degree that help to predict the current targets.

    The first step of the new solve regresses the old solution's targets on the new terms, which
    is a better start than the old coefficients with zeros appended.

    Parameters
    ----------
    solver : FixedPointSolver
        Fitted, with a ``PEARegression``. It is left unchanged.
    min_gain : float, default=0.01
        A term is kept if it removes this share of the remaining squared error, for some output,
        and more than sampling noise would (by the Bayesian information criterion).

    Returns
    -------
    FixedPointSolver
        Fitted. Its ``approximator_.terms_`` lists the terms in use.

    Examples
    --------
    >>> from fpestim import PEARegression
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import ParameterizedExpectations
    >>> operator = ParameterizedExpectations(StochasticGrowth())
    >>> linear = FixedPointSolver(operator, PEARegression(1), accuracy=None).fit()
    >>> raise_degree(linear).approximator_.degree_
    2
    """
    check_is_fitted(solver)
    check_number(min_gain, "min_gain", 0, 1)
    old = solver.approximator_
    if not hasattr(old, "design_matrix"):
        raise TypeError(f"raise_degree needs a PEARegression; the approximator is {old!r}.")
    X, targets = fit_of(solver).training_targets()
    richer = clone(old).set_params(
        degree=old.degree_ + 1, terms=None, log_inputs=old.log_inputs_.tolist()
    )
    richer.prepare(X)(targets)
    kept = {tuple(row) for row in old.terms_.tolist()}
    known = np.array([tuple(row) in kept for row in richer.terms_.tolist()])
    design, fit = richer.design_matrix(X), old.evaluate(X)
    chosen = known.copy()
    for predicted, target, linked in zip(fit.T, targets.T, old.tuning_["linked"]):
        gradients = design * (predicted[:, None] if linked else 1.0)
        if abs(target - predicted).max() > 10 * solver.tol * abs(target).max():
            chosen |= _select(gradients, target - predicted, known, min_gain)
    richer = clone(richer).set_params(terms=richer.terms_[chosen].tolist())
    raised = copy.deepcopy(solver).set_params(approximator=richer, warm_start=True).fit()
    return raised.set_params(warm_start=solver.warm_start)


def _select(columns: Array, residual: Array, known: Array, min_gain: float) -> Array:
    """Forward selection: add the best of the other columns while it explains enough."""
    n, chosen = len(residual), known.copy()
    basis = np.linalg.qr(columns[:, known])[0]
    rest, residual = columns - basis @ (basis.T @ columns), residual - basis @ (basis.T @ residual)
    floor = 1e-20 * (columns**2).sum(0)
    while not chosen.all():
        sizes = (rest**2).sum(0)
        gains = np.where(
            chosen | (sizes <= floor), 0.0, (residual @ rest) ** 2 / np.maximum(sizes, 1e-300)
        )
        best = int(gains.argmax())
        if gains[best] <= max(min_gain, np.log(n) / n) * (residual @ residual):
            break
        chosen[best], direction = True, rest[:, best] / np.sqrt(sizes[best])
        rest = rest - np.outer(direction, direction @ rest)
        residual = residual - direction * (direction @ residual)
    return chosen
