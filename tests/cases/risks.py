"""Models with several kinds of risk, or with preferences over it.

The calibrations are not the papers'. The numbers come from closed forms, or from NumPy solvers that
do not use the library and that moved by less than 1e-5 when their grids were doubled.
"""

import numpy as np
from scipy import special

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.cases import case, off, off_by_column, points, solve, worst


class LifeCycle:
    """Fourteen periods of work, with persistent and transitory risk, then six on a pension."""

    states, controls = ("cash", "age", "z"), ("c",)
    discrete = {"age": range(20)}
    shocks = (MarkovChain.rouwenhorst(3, rho=0.9, sigma=0.15), Normal(std=0.15))

    def income(self, age, eps):
        z, transitory = eps.T
        return np.where(
            age < 14, np.exp(0.05 * age - 0.002 * age**2 + z + transitory), 0.7 * np.exp(z / 2)
        )


@case
def life_cycle_euler():
    class Model(LifeCycle, EquilibriumModel):
        domain = Box(0.01, 15)

        def bounds(self, x):
            return 1e-8, x[:, 0]

        def integrand(self, x, y, x_next, y_next):
            return (x[:, 1] < 19) * 0.96 * 1.03 * y_next[:, 0] ** -2

        def residual(self, x, y, e):
            return e * y**2 - 1

        def transition(self, x, y, eps):
            age = np.minimum(x[:, 1] + 1, 19)
            return np.column_stack([1.03 * (x[:, 0] - y[:, 0]) + self.income(age, eps), age])

    # fmt: off
    X = points([[0.5, 0, 1], [1.5, 0, 1], [4, 0, 0], [2, 6, 2], [3, 12, 0], [5, 13, 1], [2, 16, 2],
        [6, 18, 1], [2.5, 19, 0]], Model.shocks[0])
    return off(solve(Model()).policy(X), [0.5, 1.1115878, 1.124971, 1.4732394, 0.98471356,
        1.3902179, 1.1586958, 3.3989288, 2.5])
    # fmt: on


@case
def retiree_with_health_and_bequest():
    """After De Nardi, French and Jones (2010)."""

    class Model(BellmanModel):
        states, controls = ("assets", "age", "sick"), ("saving",)
        domain, discrete = Box(0, 20), {"age": range(65, 90), "sick": (0, 1)}
        shocks = Discrete([0, 1], [0.5, 0.5])
        life_table = 1 - 0.01 * np.outer(np.exp(0.1 * np.arange(25)), [1, 2.5])
        life_table[-1] = 0

        def __init__(self, beta=0.97, R=1.02, theta=20.0, kappa=3.0):
            self.beta, self.R, self.theta, self.kappa = beta, R, theta, kappa

        def cash(self, x):
            return self.R * x[:, 0] + 1 - 0.4 * x[:, 2]

        def survival(self, x):
            return self.life_table[x[:, 1].astype(int) - 65, x[:, 2].astype(int)]

        def bounds(self, x):
            return 0.0, self.cash(x) - 1e-6

        def discount(self, x, y):
            return self.beta * self.survival(x)

        def transition(self, x, y, eps):
            return y[:, 0], np.minimum(x[:, 1] + 1, 89), eps[:, 0]

        def probabilities(self, x, y):
            ill = np.where(x[:, 2] == 1, 0.8, 0.05 + 0.008 * (x[:, 1] - 65))
            return np.column_stack([1 - ill, ill])

        def reward(self, x, y):
            bequest = -self.theta / (y[:, 0] + self.kappa)
            return -1 / (self.cash(x) - y[:, 0]) + self.beta * (1 - self.survival(x)) * bequest

    # fmt: off
    solver = solve(Model())
    X = points([[0, 65, 0], [0, 70, 1], [2, 65, 0], [10, 65, 1], [5, 75, 0], [1, 82, 1], [15, 88,
        0], [0.5, 89, 1], [8, 89, 0]])
    return worst(
        off(solver.predict(X), [-18.706895, -18.045202, -16.394829, -11.333841, -9.8468044,
            -10.525322, -1.9098524, -7.1068336, -2.402063]),
        off(solver.policy(X), [0.14533815, 0, 2.0196564, 9.3168683, 4.8201104, 0.79723855,
            13.058992, 0.34952869, 6.9100411]),
    )
    # fmt: on


@case
def growth_with_two_chains():
    """One chain moves productivity, the other patience. The normal stands between them in `eps`."""
    productivity = MarkovChain.rouwenhorst(3, rho=0.9, sigma=0.05)
    patience = MarkovChain.rouwenhorst(2, rho=0.8, sigma=0.015)

    class Model(BellmanModel):
        states, controls, domain = ("output", "z", "patience"), ("c",), Box(0.1, 1.5)
        shocks = (productivity, Normal(std=0.1), patience)

        def bounds(self, x):
            return 1e-6, x[:, 0] - 1e-6

        def reward(self, x, y):
            return np.log(y)

        def discount(self, x, y):
            return 0.93 + x[:, 2]

        def transition(self, x, y, eps):
            return np.exp(eps[:, 0] + eps[:, 1]) * (x[:, 0] - y[:, 0]) ** 0.4

    # fmt: off
    solver = solve(Model())
    X = points([[0.15, 0, 0], [0.3, 2, 0], [0.5, 1, 1], [0.9, 0, 1], [1.4, 2, 1]], productivity,
        patience)
    return worst(
        off(solver.predict(X), [-18.074441, -14.538962, -18.188833, -18.695592, -15.069446]),
        off(solver.policy(X), [0.095543154, 0.19108631, 0.30953622, 0.55716519, 0.8667014]),
    )
    # fmt: on


@case
def rare_disasters():
    """Barro's (2006) tree, with persistent expected growth."""

    class Model(EquilibriumModel):
        states, controls, domain = ("trend",), ("price_dividend",), Box(-0.035, 0.035)

        def __init__(self, beta=0.95, gamma=3.0, sigma=0.02):
            self.beta, self.gamma, self.sigma = beta, gamma, sigma

        @property
        def shocks(self):
            return Discrete([0, -0.15, -0.4], [0.97, 0.02, 0.01]), Normal(
                cov=np.diag([self.sigma**2, 0.005**2])
            )

        def transition(self, x, y, eps):
            return 0.8 * x[:, 0] + eps[:, 2]

        def residual(self, x, y, e):
            return y / e - 1

        def integrand(self, x, y, x_next, y_next, eps):
            growth = 0.02 + x[:, 0] + eps[:, 0] + eps[:, 1]
            return self.beta * np.exp((1 - self.gamma) * growth) * (1 + y_next[:, 0])

    # fmt: off
    X = points([[-0.03], [-0.01], [0], [0.015], [0.03]])
    return off(solve(Model()).policy(X), [17.345166, 14.785943, 13.663903, 12.152685, 10.824363])
    # fmt: on


@case
def crash_risk_rises_with_the_price():
    """The probabilities depend on the state and on the control of an EquilibriumModel."""

    class Model(EquilibriumModel):
        states, controls, domain = ("growth",), ("price_dividend",), Box(-0.08, 0.06)
        shocks = (Normal(std=0.01), Discrete([0, 1], [0.95, 0.05]))

        def initial_guess(self, x):
            return np.full(len(x), 15.0)

        def transition(self, x, y, eps):
            return 0.8 * x + eps[:, :1] - 0.02 * eps[:, 1:]

        def integrand(self, x, y, x_next, y_next, eps):
            return 0.96 * np.exp(x) * (1 - 0.3 * eps[:, 1:]) * (1 + y_next)

        def residual(self, x, y, e):
            return 1 - e / y

        def probabilities(self, x, y):
            crash = special.expit(-3 + 0.1 * (y - 15) - 10 * x)
            return np.hstack([1 - crash, crash])

    # fmt: off
    X = points([[-0.07], [-0.03], [0], [0.02], [0.05]])
    return off(solve(Model()).policy(X), [12.12232, 14.395644, 16.372366, 17.837353, 20.281866])
    # fmt: on


@case
def uzawa_discounting():
    """Impatience rises with consumption, as in Mendoza (1991)."""

    class Model(BellmanModel):
        states, controls = ("k", "z"), ("c",)
        shocks = MarkovChain.rouwenhorst(3, rho=0.9, sigma=0.03)

        def __init__(self, psi=0.07, k_min=0.5, k_max=8.0):
            self.psi, self.k_min, self.k_max = psi, k_min, k_max

        @property
        def domain(self):
            return Box(self.k_min, self.k_max)

        def goods(self, x):
            return np.exp(x[:, 1]) * x[:, 0] ** 0.36 + 0.9 * x[:, 0]

        def bounds(self, x):
            return np.maximum(self.goods(x) - self.k_max, 0.01), self.goods(x) - self.k_min

        def transition(self, x, y, eps):
            return self.goods(x) - y[:, 0]

        def reward(self, x, y):
            return -1 / y

        def discount(self, x, y):
            return (1 + y) ** -self.psi

    # fmt: off
    solver = solve(Model())
    X = points([[0.8, 0], [2, 2], [3.5, 1], [5, 0], [7.5, 2]], Model.shocks)
    return worst(
        off(solver.predict(X), [-22.957288, -16.119989, -15.141933, -14.65511, -11.024714]),
        off(solver.policy(X), [0.55926385, 0.96751089, 1.2024299, 1.3827702, 1.9326721]),
    )
    # fmt: on


@case
def risk_sensitive_regulator():
    """Hansen and Sargent (1995)."""

    class Model(BellmanModel):
        states, controls, domain, shocks, discount = (
            ("gap",),
            ("u",),
            Box(-2, 2),
            Normal(std=0.3),
            0.95,
        )

        def __init__(self, theta=0.5):
            self.theta = theta

        def bounds(self, x):
            return -1 - abs(x), 1 + abs(x)

        def transition(self, x, y, eps):
            return 0.9 * x + y + eps

        def reward(self, x, y):
            return -(x**2) - 0.8 * y**2

        def risk_transform(self, v):
            return np.exp(-self.theta * v)

        def inverse_risk_transform(self, e):
            return -np.log(e) / self.theta

    # fmt: off
    solver = solve(Model())
    X = points([[-1.8], [-0.5], [0], [1], [2]])
    return worst(
        off(solver.predict(X), [-7.2405691, -2.9707547, -2.6137468, -4.0417784, -8.3258731]),
        off(solver.policy(X), [1.0700789, 0.29724414, 0, -0.59448828, -1.1889766]),
    )
    # fmt: on


@case
def epstein_zin_portfolio():
    class Model(BellmanModel):
        states, controls, domain = ("wealth", "premium"), ("c", "share"), Box(0.1, 10)
        shocks = (MarkovChain.rouwenhorst(3, rho=0.8, sigma=0.01), Normal(std=0.18))

        def __init__(self, beta=0.92, gamma=5.0, psi=1.5):
            self.beta, self.gamma, self.psi = beta, gamma, psi

        def bounds(self, x):
            return (1e-4 * x[:, 0], 0.0), (0.999 * x[:, 0], 1.0)

        def risk_transform(self, v):
            return v ** (1 - self.gamma)

        def inverse_risk_transform(self, e):
            return e ** (1 / (1 - self.gamma))

        def transition(self, x, y, eps):
            (wealth, premium), (c, share) = x.T, y.T
            return (wealth - c) * (1.02 + share * (np.exp(0.05 + premium + eps[:, 1]) - 1.02))

        def aggregate(self, x, y, certain):
            rho = 1 - 1 / self.psi
            return ((1 - self.beta) * y[:, 0] ** rho + self.beta * certain[:, 0] ** rho) ** (
                1 / rho
            )

    # fmt: off
    solver = solve(Model())
    X = points([[0.5, 0], [1, 1], [3, 2], [6, 0], [9, 1]], Model.shocks[0])
    return worst(
        off(solver.predict(X), [0.022550827, 0.045892083, 0.14110795, 0.27060992, 0.41302875]),
        off_by_column(solver.policy(X), [[0.053273196, 0.13953426], [0.10562485, 0.28504115],
            [0.31299768, 0.43138047], [0.63927835, 0.13953426], [0.95062362, 0.28504115]]),
    )
    # fmt: on


@case
def huggett_distribution():
    """Huggett's (1993) household, at a bond price below the one that clears the market."""

    class Model(EquilibriumModel):
        states, controls, domain = ("assets", "endowment"), ("bonds",), Box(-2, 5)
        shocks = MarkovChain([0.1, 1.0], [[0.5, 0.5], [0.075, 0.925]])

        def __init__(self, q=1.0, beta=0.99322, sigma=1.5):
            self.q, self.beta, self.sigma = q, beta, sigma

        def consumption(self, x, y):
            return x[:, 0] + x[:, 1] - self.q * y[:, 0]

        def bounds(self, x):
            return -2.0, (x[:, 0] + x[:, 1] - 1e-6) / self.q

        def transition(self, x, y, eps):
            return y

        def integrand(self, x, y, x_next, y_next):
            return self.beta / self.q * self.consumption(x_next, y_next) ** -self.sigma

        def residual(self, x, y, e):
            return 1 - e[:, 0] * self.consumption(x, y) ** self.sigma

    # fmt: off
    solver = solve(Model())
    X = points([[-2, 0], [-2, 1], [-1.5, 0], [0, 0], [0, 1], [2, 1], [4, 0]], Model.shocks)
    return worst(
        off(solver.policy(X), [-2, -1.6184452, -1.7531714, -0.56983312, 0.16748553, 2.067386,
            3.1551569]),
        off(solver.stationary_distribution().mean("assets"), 1.4229851),
    )
    # fmt: on


@case
def brock_mirman_distribution():
    """Risk puts the means 0.46% above the steady state."""

    class Model(EquilibriumModel):
        states, controls = ("k", "z"), ("c",)
        domain, shocks = Box([0.1, -0.3], [0.35, 0.3]), Normal(std=0.04)

        def output(self, x):
            return np.exp(x[:, 1]) * x[:, 0] ** 0.36

        def initial_guess(self, x):
            return 0.6 * self.output(x)

        def transition(self, x, y, eps):
            return self.output(x) - y[:, 0], 0.8 * x[:, 1] + eps[:, 0]

        def integrand(self, x, y, x_next, y_next):
            return 0.95 * 0.36 * self.output(x_next) / x_next[:, 0] / y_next[:, 0]

        def residual(self, x, y, e):
            return e * y - 1

    # fmt: off
    solver = solve(Model())
    X = points([[0.12, -0.2], [0.19, 0], [0.3, 0.15]])
    distribution = solver.stationary_distribution()
    return worst(
        off(solver.policy(X), [0.25111476, 0.36189051, 0.49560276]),
        off(distribution.mean("k"), 0.18789776),
        off(distribution.mean("c"), 0.36151089),
    )
    # fmt: on
