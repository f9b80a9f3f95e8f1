"""The same problems by fpestim, with Chebyshev series of several degrees and otherwise defaults."""

import sys

import numpy as np
from yardstick import ALPHA, BETA, CAPITAL, DELTA, ECONOMIES, GAMMA, RHO, SIGMA, report

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.models import IrreversibleInvestment, StochasticGrowth
from fpestim.operators import ParameterizedExpectations, TimeIteration, ValueIteration
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Normal


class TwoCountries(EquilibriumModel):
    states, controls = ("k1", "k2", "z1", "z2"), ("i1", "i2")
    economy = ECONOMIES["two countries"]
    domain, shocks = Box(*economy.box), Normal(std=[SIGMA, SIGMA])

    def transition(self, x, y, eps):
        return (1 - DELTA) * x[:, :2] + y, RHO * x[:, 2:] + eps

    def integrand(self, x, y, x_next, y_next):
        c, _, payoff = self.economy.period(x_next, y_next)
        return BETA * c**-GAMMA * payoff

    def residual(self, x, y, e):
        c, price, _ = self.economy.period(x, y)
        return price - e * c**GAMMA

    def initial_guess(self, x):
        return DELTA * x[:, :2]


class GrowthAsBellman(BellmanModel):
    states, controls, discount = ("k", "z"), ("i",), BETA
    domain, shocks = Box(*ECONOMIES["growth"].box), Normal(std=SIGMA)

    def transition(self, x, y, eps):
        return (1 - DELTA) * x[:, 0] + y[:, 0], RHO * x[:, 1] + eps[:, 0]

    def reward(self, x, y):
        return (output(x) - y[:, 0]) ** (1 - GAMMA) / (1 - GAMMA)

    def bounds(self, x):
        return 0.6 * CAPITAL - (1 - DELTA) * x[:, 0], output(x) - 0.1

    def initial_guess(self, x):
        return DELTA * x[:, 0]


def output(x):
    return np.exp(x[:, 1]) * x[:, 0] ** ALPHA


OPERATORS = {
    "growth": (TimeIteration(StochasticGrowth()), [7, 3, 5, 8, 10]),
    "growth by value": (ValueIteration(GrowthAsBellman()), [5, 7, 9, 10]),
    "irreversible": (ParameterizedExpectations(IrreversibleInvestment()), [3, 5, 9, 14]),
    "two countries": (TimeIteration(TwoCountries()), [2, 3, 4, 5]),
}
OPERATOR, DEGREES = OPERATORS[sys.argv[1]]


def solve(degree):
    terms = "complete" if len(OPERATOR.model.states) > 2 else "tensor"
    solver = FixedPointSolver(
        OPERATOR, ChebyshevCollocation(degree, terms=terms), accuracy=None
    ).fit()

    def policy(x):
        y = solver.policy(x)
        return np.c_[output(x) - y[:, 0], y[:, 1:]] if OPERATOR.model.controls[0] == "c" else y

    return policy


report(sys.argv[1].removesuffix(" by value"), DEGREES, solve, repeats=7)
