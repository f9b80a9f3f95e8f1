"""Ordinary models with a tie, a jump, a last age or a corner that has no solution.

The answers of ``MODELS`` are in ``tests/data/kinked_references.json``, from independent solvers.
"""

import numpy as np

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Normal


class CampbellCochrane(EquilibriumModel):
    """External habit, quarterly. The price-consumption ratio solves pd = E[M' (C'/C) (1 + pd')] in
    the log surplus s.
    """

    g, sigma, phi, delta, gamma = 0.0189 / 4, 0.015 / 2, 0.87**0.25, 0.895**0.25, 2
    S = sigma * (gamma / (1 - phi)) ** 0.5
    states, controls = ("s",), ("pd",)
    domain, shocks = Box(np.log(S) - 2.5, np.log(S) + (1 - S**2) / 2), Normal(std=sigma)

    def transition(self, x, y, eps):
        gap = x - np.log(self.S)
        sensitivity = np.maximum(np.sqrt(np.maximum(1 - 2 * gap, 0)) / self.S - 1, 0)
        return np.log(self.S) + self.phi * gap + sensitivity * eps

    def integrand(self, x, y, x_next, y_next, eps):
        return (
            self.delta
            * np.exp(-self.gamma * (x_next - x) + (1 - self.gamma) * (self.g + eps))
            * (1 + y_next)
        )

    def residual(self, x, y, e):
        return e / y - 1

    def initial_guess(self, x):
        return np.full(len(x), 70.0)


class CoccoGomesMaenhout(EquilibriumModel):
    """Consumption and the stock share from 25 to 84, per unit of permanent income.

    There is no borrowing or short selling. Income has permanent and transitory shocks until 65, and
    then is 68% of its permanent level. Risk aversion is 5.
    """

    states, controls = ("cash", "age"), ("c", "share")
    domain, discrete, shocks = Box(0.2, 30), {"age": range(25, 85)}, Normal(std=[0.1, 0.25, 0.157])

    def draws(self, x, y, eps):
        works = x[:, 1] < 64
        growth, income = (
            np.exp(works * (0.01 + eps[:, 0])),
            np.where(works, np.exp(eps[:, 1]), 0.68),
        )
        excess = 1.06 * np.exp(eps[:, 2] - 0.157**2 / 2) - 1.02
        return growth, income, excess, 1.02 + y[:, 1] * excess

    def transition(self, x, y, eps):
        growth, income, _, gross = self.draws(x, y, eps)
        return (x[:, 0] - y[:, 0]) * gross / growth + income, x[:, 1] + 1

    def integrand(self, x, y, x_next, y_next, eps):
        growth, _, excess, gross = self.draws(x, y, eps)
        marginal = 0.96 * (x[:, 1] < 84) * (growth * y_next[:, 0]) ** -5.0
        return marginal * gross, marginal * excess

    def residual(self, x, y, e):
        return e[:, 0] * y[:, 0] ** 5 - 1, -e[:, 1] * y[:, 0] ** 5

    def bounds(self, x):
        return (1e-6, 0), (x[:, 0], 1.0 * (x[:, 1] < 84))


class MediumScale(EquilibriumModel):
    """The real core of a medium-scale model: habit, a cost of changing investment, productivity and
    public spending.
    """

    states, controls = ("k", "c_last", "i_last", "z", "g"), ("i", "lam", "q")
    domain, shocks = (
        Box([34, 1.9, 0.8, -0.06, -0.09], [42, 2.2, 1.1, 0.06, 0.09]),
        Normal(std=[0.007, 0.01]),
    )

    def c(self, x, y):
        return np.exp(x[:, 3]) * x[:, 0] ** 0.36 - y[:, 0] - 0.7 * np.exp(x[:, 4])

    def transition(self, x, y, eps):
        (k, _, last, z, g), i = x.T, y[:, 0]
        return (
            0.975 * k + (1 - 1.25 * (i / last - 1) ** 2) * i,
            self.c(x, y),
            i,
            0.95 * z + eps[:, 0],
            0.95 * g + eps[:, 1],
        )

    def integrand(self, x, y, x_next, y_next):
        (k, c_last, last, z, _), (i, lam, q) = x_next.T, y_next.T
        return (
            0.99 * lam * (0.36 * np.exp(z) * k**-0.64 + 0.975 * q),
            0.99 * lam * q * 2.5 * (i / last - 1) * (i / last) ** 2,
            0.99 * 0.6 / (self.c(x_next, y_next) - 0.6 * c_last),
        )

    def residual(self, x, y, e):
        (_i, lam, q), g = y.T, y[:, 0] / x[:, 2]
        return (
            q * (1 - 1.25 * (g - 1) ** 2 - 2.5 * (g - 1) * g) + e[:, 1] / lam - 1,
            (lam + e[:, 2]) * (self.c(x, y) - 0.6 * x[:, 1]) - 1,
            e[:, 0] / (lam * q) - 1,
        )

    def initial_guess(self, x):
        return x[:, 2], np.full(len(x), 0.494), np.ones(len(x))


class Portfolio(BellmanModel):
    states, controls, discount = ("cash",), ("c", "share"), 0.9
    domain, shocks = Box(0.5, 20), Normal(std=[0.1, 0.2])

    def reward(self, x, y):
        return -(y[:, 0] ** -4.0) / 4

    def bounds(self, x):
        return (1e-6, 0), (x[:, 0], 1)

    def __init__(self, mean_return=0.8):
        self.mean_return = mean_return

    def transition(self, x, y, eps):
        gross = 1.03 + y[:, 1] * (self.mean_return * np.exp(eps[:, 1] - 0.02) - 1.03)
        return gross * (x[:, 0] - y[:, 0]) + np.exp(eps[:, 0])


class TwoRates(EquilibriumModel):
    states, controls, domain, shocks = ("cash",), ("c",), Box(0, 10), Normal(std=0.15)

    def gross(self, x, y):
        return np.where(y > x, 1.2, 1.02)

    def transition(self, x, y, eps):
        return self.gross(x, y) * (x - y) + np.exp(eps)

    def integrand(self, x, y, x_next, y_next):
        return 0.94 * self.gross(x, y) / y_next**2

    def residual(self, x, y, e):
        return e * y**2 - 1

    def bounds(self, x):
        return 1e-9, x + 0.3


class WageRigidity(EquilibriumModel):
    """A union that looks ahead sets the log real wage, which can fall only by inflation of 2%."""

    states, controls = ("last_wage", "z"), ("wage", "multiplier")
    domain, shocks = Box([-0.2, -0.2], [0.2, 0.2]), Normal(std=0.03)

    def transition(self, x, y, eps):
        return y[:, 0], 0.9 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return 0.96 * y_next[:, 1]

    def residual(self, x, y, e):
        gap = y[:, 0] - x[:, 1]
        return y[:, 1], y[:, 1] - 3 * (np.exp(-3 * gap) - np.exp(-8 * gap)) - e[:, 0]

    def bounds(self, x):
        return (x[:, 0] - 0.02, -np.inf), (np.inf, np.inf)

    def initial_guess(self, x):
        return np.maximum(x[:, 1], x[:, 0] - 0.02), np.zeros(len(x))


class CoccoByValue(BellmanModel):
    """The same life cycle as a Bellman model. The growth of permanent income is in its discount."""

    states, controls, draws = ("cash", "age"), ("c", "share"), CoccoGomesMaenhout.draws
    domain, discrete, shocks = Box(0.2, 30), {"age": range(25, 85)}, Normal(std=[0.1, 0.25, 0.157])
    transition, bounds = CoccoGomesMaenhout.transition, CoccoGomesMaenhout.bounds

    def reward(self, x, y):
        return -(y[:, 0] ** -4.0) / 4

    def discount(self, x, y, eps):
        return 0.96 * (x[:, 1] < 84) * self.draws(x, y, eps)[0] ** -4.0


MODELS = {
    "campbell_cochrane": CampbellCochrane,
    "cocco_gomes_maenhout": CoccoGomesMaenhout,
    "medium_scale_real_model": MediumScale,
    "wage_rigidity": WageRigidity,
    "dearer_to_borrow": TwoRates,
    "portfolio_with_a_good_stock": lambda: Portfolio(1.08),
    "cocco_gomes_maenhout_by_value": CoccoByValue,
}
