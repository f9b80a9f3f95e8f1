"""Models written as a user would write them, none of which is in the catalogue."""

import numpy as np

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import MarkovChain, Normal


class Growth(EquilibriumModel):
    """With gamma = 1 the policy is (1 − αβ) · wealth."""

    states, controls = ("wealth",), ("c",)
    domain, shocks = Box([0.1], [5.0]), Normal(std=0.1)

    def __init__(self, alpha=0.3, beta=0.98, gamma=1.0):
        self.alpha, self.beta, self.gamma = alpha, beta, gamma

    def transition(self, x, y, eps):
        return np.exp(eps) * (x - y) ** self.alpha

    def integrand(self, x, y, x_next, y_next):
        return self.beta * self.alpha * x_next / (x - y) / y_next**self.gamma

    def residual(self, x, y, e):
        return 1 - 1 / (e * y**self.gamma)

    def initial_guess(self, x):
        return x / 2


class Labor(EquilibriumModel):
    """Log utility of consumption and leisure. With delta = 1, hours are constant."""

    states, controls = ("k", "z"), ("c", "hours")
    shocks = Normal(std=0.01)

    def __init__(self, delta=0.025, alpha=0.33, beta=0.98, psi=1.8):
        self.delta, self.alpha, self.beta, self.psi = delta, alpha, beta, psi

    @property
    def domain(self):
        k = 0.32 * (self.alpha / (1 / self.beta - 1 + self.delta)) ** (1 / (1 - self.alpha))
        return Box([0.6 * k, -0.08], [1.4 * k, 0.08])

    def output(self, x, hours):
        return np.exp(x[:, 1]) * x[:, 0] ** self.alpha * hours ** (1 - self.alpha)

    def transition(self, x, y, eps):
        (k, z), (c, hours) = x.T, y.T
        return self.output(x, hours) + (1 - self.delta) * k - c, 0.9 * z + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        c, hours = y_next.T
        return (
            self.beta
            / c
            * (self.alpha * self.output(x_next, hours) / x_next[:, 0] + 1 - self.delta)
        )

    def residual(self, x, y, e):
        c, hours = y.T
        wage = (1 - self.alpha) * self.output(x, hours) / hours
        return 1 - 1 / (e[:, 0] * c), self.psi * c / ((1 - hours) * wage) - 1

    def initial_guess(self, x):
        return 0.7 * self.output(x, 0.3), np.full(len(x), 0.3)


class _Savings:
    states, controls = ("assets", "income"), ("saving",)
    domain = Box([0.0], [8.0])
    shocks = MarkovChain([0.5, 1.0, 1.5], [[0.7, 0.3, 0.0], [0.1, 0.8, 0.1], [0.0, 0.3, 0.7]])
    discount, rate = 0.95, 1.02

    def cash(self, x):
        return self.rate * x[:, :1] + x[:, 1:]

    def transition(self, x, y, eps):
        return y

    def bounds(self, x):
        return 0.0, self.cash(x) - 1e-6

    def initial_guess(self, x):
        return 0.5 * x[:, 0]


class Savings(_Savings, EquilibriumModel):
    """A borrowing limit and Markov income, as an Euler equation."""

    def integrand(self, x, y, x_next, y_next):
        return self.discount * self.rate * (self.cash(x_next) - y_next) ** -2.0

    def residual(self, x, y, e):
        return e**-0.5 / (self.cash(x) - y) - 1


class SavingsBellman(_Savings, BellmanModel):
    def reward(self, x, y):
        return -1 / (self.cash(x) - y)


class Deaton(EquilibriumModel):
    """Cash on hand with lognormal income; consumption is bounded above, and there is no guess."""

    states, controls = ("cash",), ("c",)
    domain, shocks = Box(0.3, 10), Normal(std=0.2)

    def transition(self, x, y, eps):
        return 1.03 * (x - y) + np.exp(eps)

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * 1.03 / y_next**3

    def residual(self, x, y, e):
        return 1 - 1 / (e * y**3)

    def bounds(self, x):
        return 1e-6, x


class GrowthBellman(BellmanModel):
    """The catalogue's StochasticGrowth as a dynamic programme."""

    states, controls, shocks = ("k", "z"), ("c",), Normal(std=0.01)

    def __init__(self, discount=0.99):
        self.discount = discount

    @property
    def domain(self):
        k, z = (0.36 / (1 / self.discount - 0.975)) ** (1 / 0.64), 0.03 / np.sqrt(1 - 0.95**2)
        return Box([0.7 * k, -z], [1.3 * k, z])

    def cash(self, x):
        return np.exp(x[:, 1]) * x[:, 0] ** 0.36 + 0.975 * x[:, 0]

    def transition(self, x, y, eps):
        return self.cash(x) - y[:, 0], 0.95 * x[:, 1] + eps[:, 0]

    def reward(self, x, y):
        return -1 / y

    def bounds(self, x):
        return 0.1, self.cash(x) - 0.85 * self.domain.lower[0]


class Regulator(BellmanModel):
    """A linear-quadratic problem with two states and two controls."""

    states, controls, discount = ("x1", "x2"), ("u1", "u2"), 0.95
    domain, shocks = Box([-1, -1], [1, 1]), Normal(std=[0.05, 0.05])
    A, B = np.array([[1.0, 0.3], [0.0, 0.9]]), np.array([[0.5, 0.4], [0.2, 0.6]])
    R = np.array([[1.0, 0.8], [0.8, 1.0]])

    def transition(self, x, y, eps):
        return x @ self.A.T + y @ self.B.T + eps

    def reward(self, x, y):
        return -(x**2).sum(1) - ((y @ self.R) * y).sum(1)

    def bounds(self, x):
        return -np.inf, np.inf
