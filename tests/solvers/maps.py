"""Small maps, on which the iteration can be watched by itself."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.operators import (
    BoundOperator,
    Operator,
    Sensitivity,
    Traits,
)
from fpestim.problems import EquilibriumModel
from tests.helpers import UNIT, on_unit

#: A tolerance that no iteration can meet.
UNATTAINABLE = 1e-18

#: These problems are about the iteration alone.
unassessed = partial(FixedPointSolver, accuracy=None)


def iterate(step, init, acceleration="anderson", **options):
    """A solver for a map of one number or several, which are the values of a constant f."""

    def func(f, X):
        return np.transpose(step(*f(X).reshape(len(X), -1).T))

    return on_unit(func, 0, accuracy=None, init=init, acceleration=acceleration, **options)


def value(solver):
    return solver.predict([[0.5]])[0]


def assert_finds(solver, root, within=200):
    assert solver.set_params(max_iter=within).fit().converged_
    assert_allclose(value(solver), root, solver.tol)
    assert solver.error_estimate_ <= solver.tol


def unconverged(solver, reason):
    with pytest.warns(ConvergenceWarning):
        solver.fit()
    assert solver.stop_reason_ == reason
    return solver


class Differentiable(Operator):
    """f(x) becomes ``step(x, f(x))``. Its ``slope`` is declared, so Newton's steps are direct."""

    def __init__(self, step, slope, rate=None):
        self.step, self.slope, self.rate = step, slope, rate

    def bind(self, X=None):
        step, slope = self.step, self.slope

        class Bound(BoundOperator):
            traits = Traits(linearizes=True, rate=self.rate)

            def step(self, f, batch):
                return step(batch.X, f(batch.X))

            def linearize(self, f, batch, targets):
                n, m = targets.shape
                slopes = np.broadcast_to(slope(batch.X, f(batch.X)), (n, m * m))
                return [Sensitivity(batch.X, slopes.reshape(1, n, m, m))]

        return Bound(UNIT)


def linear(matrix, root, **options):
    """A solver for the linear map with this derivative and this fixed point."""
    matrix = np.atleast_2d(matrix)
    operator = Differentiable(
        lambda x, y: root + (y - root) @ matrix.T, lambda x, y: matrix.ravel()
    )
    return unassessed(operator, ChebyshevCollocation(0), **options)


class Price(EquilibriumModel):
    """The policy is odd, and so are all iterates; the slowest mode is a constant."""

    states, controls, domain = ("dividend",), ("price",), Box(-1, 1)

    def __init__(self, discount):
        self.discount = discount

    def transition(self, x, y, eps):
        return x / 2

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        return y - x - self.discount * e

    def initial_guess(self, x):
        return x
