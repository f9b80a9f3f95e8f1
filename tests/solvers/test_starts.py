"""Models on which the first run goes wrong, and the solver must find another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, LassoProjection, SplineCollocation
from fpestim.integrators import GaussHermite
from fpestim.operators import EulerIteration, ParameterizedExpectations, TimeIteration
from fpestim.problems import EquilibriumModel
from fpestim.spaces import Normal
from tests.helpers import coarse

CAPITAL = (0.36 / (1 / 0.99 - 0.975)) ** (1 / 0.64)
CONSUMPTION = CAPITAL**0.36 - 0.025 * CAPITAL


class ChooseCapital(EquilibriumModel):
    """A guess that jumps to the steady state, from which there are paths to explosive roots."""

    states, controls, shocks = ("k", "z"), ("k_next",), Normal(std=0.01)
    domain = Box([0.7 * CAPITAL, -0.096], [1.3 * CAPITAL, 0.096])

    def __init__(self, form):
        self.form = form

    def consumption(self, x, y):
        return np.exp(x[:, 1]) * x[:, 0] ** 0.36 + 0.975 * x[:, 0] - y[:, 0]

    def transition(self, x, y, eps):
        return y[:, 0], 0.95 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        k, z = x_next.T
        return 0.99 * (0.36 * np.exp(z) * k**-0.64 + 0.975) / self.consumption(x_next, y_next)

    def residual(self, x, y, e):
        c, e = self.consumption(x, y), e[:, 0]
        return {"difference": 1 / c - e, "ratio": 1 - e * c, "inverse": 1 / e - c}[self.form]

    def initial_guess(self, x):
        return np.full(len(x), CAPITAL)


@pytest.mark.parametrize("form", ["difference", "ratio", "inverse"])
@pytest.mark.parametrize("operator", [TimeIteration, EulerIteration, ParameterizedExpectations])
def test_a_poor_guess_leads_to_the_stable_root(operator, form):
    model, steady = ChooseCapital(form), np.array([[CAPITAL, 0.0]])
    solver = FixedPointSolver(operator(model), ChebyshevCollocation(8), integrator=GaussHermite(3))
    policy = solver.fit().policy(steady)
    assert solver.converged_
    assert_allclose(model.consumption(steady, policy), CONSUMPTION, 1e-3)


class Storage(EquilibriumModel):
    """A kink, and harvests that carry the supply beyond the box."""

    states, controls, shocks, domain = ("supply",), ("stored",), Normal(std=0.1), Box(0.6, 2)

    def transition(self, x, y, eps):
        return 0.98 * y + np.exp(eps)

    def integrand(self, x, y, x_next, y_next):
        return (x_next - y_next) ** -3

    def residual(self, x, y, e):
        return 1 - 0.93 * e * (x - y) ** 3

    def bounds(self, x):
        return 0, x - 1e-3


@coarse
@pytest.mark.slow
def test_a_lasso_that_extrapolates_wildly_falls_back_on_its_tangent():
    operator, X = TimeIteration(Storage()), [[0.9], [1.2], [1.8]]
    lasso = FixedPointSolver(operator, LassoProjection(), random_state=0).fit()
    spline = FixedPointSolver(operator, SplineCollocation(400)).fit()
    assert lasso.converged_
    assert_allclose(lasso.policy(X), spline.policy(X), atol=2e-3)
