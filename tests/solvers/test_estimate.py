"""Problems that one piece of the error estimate alone gets right."""

import numpy as np
from scipy import stats

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.integrators import Trapezoid
from fpestim.problems import EquilibriumModel
from fpestim.spaces import Normal
from tests.helpers import coarse


class Claim(EquilibriumModel):
    """Its box is far narrower than the law of x, and the future matters little inside it."""

    states, controls, domain, shocks = ("x",), ("price",), Box(-0.1, 0.1), Normal(std=0.1)
    discount = 0.001

    def transition(self, x, y, eps):
        return 0.9 * x + eps

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        return y - np.exp(3 * x) - self.discount * e


def test_the_states_that_the_economy_visits_are_covered():
    x, t = np.linspace(-0.4, 0.4, 81), np.arange(50)
    variance = 0.01 * (1 - 0.81**t) / 0.19
    truth = np.exp(3 * np.outer(x, 0.9**t) + 4.5 * variance) @ Claim.discount**t
    assert abs(FixedPointSolver(Claim()).fit().predict(x[:, None]) - truth).max() < 1e-3


class Digital(EquilibriumModel):
    states, controls, domain, shocks = ("x",), ("price",), Box(0, 1), Normal(std=1)

    def transition(self, x, y, eps):
        return x

    def integrand(self, x, y, x_next, y_next, eps):
        return 1 + (eps > -0.3) + y_next / 2

    def residual(self, x, y, e):
        return y / e - 1


@coarse
def test_a_finer_rule_that_agrees_by_chance_does_not_hide_a_jump():
    solver = FixedPointSolver(Digital(), ChebyshevCollocation(1), integrator=Trapezoid(9)).fit()
    error = abs(solver.predict([[1.0]])[0] / (2 + 2 * stats.norm.sf(-0.3)) - 1)
    assert solver.solution_error_ > error / 2 > 1e-3
