"""Problems with known answers, written as a user would and solved at default settings.

They follow Miranda and Fackler (2002), Judd (1998), Stachurski (2009), Ljungqvist and Sargent, and
Adda and Cooper (2003) in kind; the calibrations are not theirs. Every answer is that of the model
itself, unrestricted by its box.
"""

import numpy as np
from scipy import stats

from fpestim import Box, FixedPointSolver
from fpestim.operators import FunctionOperator, TimeIteration, ValueIteration
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.solvers import backward_induction
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.cases import case, off
from tests.cases.lecture_values import REFERENCE

inf = np.inf


def solve(model):
    operator = (ValueIteration if isinstance(model, BellmanModel) else TimeIteration)(model)
    return FixedPointSolver(operator, random_state=0).fit()


def error_of(fit, X, V=None, Y=None):
    """The worst of the value and each control, each relative to its own largest true value."""
    errors = [] if V is None else [off(fit.predict(X), V)]
    if Y is not None:
        errors += map(off, fit.policy(X).T, np.transpose(Y))
    return np.max(errors)


def stored_error(model):
    return error_of(solve(model), **REFERENCE[type(model).__name__])


# Occasionally binding constraints


class WorkingHousehold(EquilibriumModel):
    """Saving and labour supply: the poor meet a debt limit, and the rich stop working."""

    states, controls, domain = ("assets", "wage"), ("saving", "hours"), Box(-1, 20)
    shocks = MarkovChain([0.4, 1.0, 1.8], [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]])

    def consumption(self, x, y):
        return 1.03 * x[:, 0] + x[:, 1] * y[:, 1] - y[:, 0]

    def transition(self, x, y, eps):
        return y[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * 1.03 / self.consumption(x_next, y_next)

    def residual(self, x, y, e):
        c = self.consumption(x, y)
        return 1 - e[:, 0] * c, c / x[:, 1] + y[:, 1] - 1

    def bounds(self, x):
        return (-1.0, 0.0), (inf, 1.0)

    def initial_guess(self, x):
        return x[:, 0], 0.5


@case
def working_household():
    return stored_error(WorkingHousehold())


class PersistentIncome(EquilibriumModel):
    """Saving without borrowing against AR(1) log income, after Deaton (1991)."""

    states, controls = ("cash", "log_income"), ("c",)
    domain, shocks = Box([0.4, -0.6], [6, 0.6]), Normal(std=0.1)

    def transition(self, x, y, eps):
        z = 0.8 * x[:, 1] + eps[:, 0]
        return 1.02 * (x[:, 0] - y[:, 0]) + np.exp(z), z

    def integrand(self, x, y, x_next, y_next):
        return 0.94 * 1.02 / y_next**2

    def residual(self, x, y, e):
        return e * y**2 - 1

    def bounds(self, x):
        return 1e-6, x[:, 0]


@case
def persistent_income():
    return stored_error(PersistentIncome())


class CreditCard(BellmanModel):
    """A household that saves at 2%, and borrows at 12% up to a limit."""

    states, controls, discount = ("wealth", "income"), ("c",), 0.93
    domain, shocks = Box(-1.12, 6), MarkovChain([0.6, 1.3], [[0.7, 0.3], [0.15, 0.85]])

    def transition(self, x, y, eps):
        saved = x.sum(1) - y[:, 0]
        return saved * np.where(saved < 0, 1.12, 1.02)

    def reward(self, x, y):
        return -1 / y

    def bounds(self, x):
        return 1e-6, x.sum(1) + 1


@case
def credit_card():
    return stored_error(CreditCard())


class Portfolio(BellmanModel):
    """Consumption and the share in stocks, with a safe wage, no borrowing and no short sales."""

    states, controls, discount = ("cash",), ("c", "share"), 0.9
    domain, shocks = Box(1, 25), Normal(mean=0.04, std=0.18)

    def transition(self, x, y, eps):
        c, share = y.T
        return 1 + (x[:, 0] - c) * (1.02 + share * (np.exp(eps[:, 0]) - 1.02))

    def reward(self, x, y):
        return y[:, 0] ** -4.0 / -4

    def bounds(self, x):
        return (0.1, 0.0), (x[:, 0], 1.0)


@case
def portfolio():
    return stored_error(Portfolio())


class IrreversibleFirm(BellmanModel):
    """A firm with AR(1) profitability that cannot sell its capital."""

    states, controls, discount = ("k", "z"), ("invest",), 0.95
    domain, shocks = Box([0.2, -0.75], [4.5, 0.75]), Normal(std=0.15)

    def transition(self, x, y, eps):
        return 0.9 * x[:, 0] + y[:, 0], 0.8 * x[:, 1] + eps[:, 0]

    def reward(self, x, y):
        return 0.25 * np.exp(x[:, 1]) * x[:, 0] ** 0.6 - y[:, 0]

    def bounds(self, x):
        return 0.0, inf


@case
def irreversible_firm():
    return stored_error(IrreversibleFirm())


class Storage(EquilibriumModel):
    """Competitive storage with linear demand, after Deaton and Laroque (1992)."""

    states, controls = ("supply",), ("store",)
    domain, shocks = Box(0.4, 2.2), Normal(mean=1, std=0.15)

    def price(self, x, y):
        return 3 - 2 * (x - y)

    def transition(self, x, y, eps):
        return 0.95 * y + eps

    def integrand(self, x, y, x_next, y_next):
        return 0.97 * 0.95 * self.price(x_next, y_next)

    def residual(self, x, y, e):
        return self.price(x, y) - e

    def bounds(self, x):
        return 0.0, x


@case
def storage():
    return stored_error(Storage())


# Awkward boxes


class Subsistence(BellmanModel):
    """Growth with Stone-Geary utility. The value falls to -inf at k = 0.1325, just off the box."""

    states, controls, discount = ("k",), ("c",), 0.95
    domain, shocks = Box(0.135, 5), None

    def transition(self, x, y, eps):
        return x**0.33 + 0.9 * x - y

    def reward(self, x, y):
        return np.log(y - 0.5)

    def bounds(self, x):
        return 0.5, x**0.33 + 0.9 * x - 0.135


@case
def subsistence():
    return stored_error(Subsistence())


class DividendGrowth(EquilibriumModel):
    """The price-dividend ratio of Burnside (1998), on a box of under one standard deviation."""

    states, controls = ("growth",), ("ratio",)
    domain, shocks = Box(-0.012, 0.048), Normal(std=0.02)

    def transition(self, x, y, eps):
        return 0.018 + 0.8 * (x - 0.018) + eps

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * np.exp(-4 * x_next) * (1 + y_next)

    def residual(self, x, y, e):
        return y / e - 1


@case
def dividend_growth_on_a_tight_box():
    # Closed form: the growth over t periods is normal.
    X, t = np.linspace(-0.01, 0.046, 9)[:, None], np.arange(1, 1001)
    reach = (1 - 0.8**t) / 0.2
    mean, variance = 0.018 * t + 0.8 * reach * (X - 0.018), 0.02**2 * np.cumsum(reach**2)
    ratio = (0.95**t * np.exp(-4 * mean + 8 * variance)).sum(1)
    return off(solve(DividendGrowth()).policy(X), ratio)


# Stopping and discrete choice


class OptionToInvest(BellmanModel):
    """When to pay 1 for a project whose log value is a random walk, which leaves any box."""

    states, controls, actions = ("log_value", "built"), ("build",), [0, 1]
    domain, shocks, discount = Box([-2.5, 0], [1.5, 1]), Normal(std=0.2), 0.92

    def transition(self, x, y, eps):
        return x[:, 0] + eps[:, 0], np.maximum(x[:, 1], y[:, 0])

    def reward(self, x, y):
        return (np.exp(x[:, 0]) - 1) * y[:, 0] * (1 - x[:, 1])


@case
def option_to_invest():
    return stored_error(OptionToInvest())


class Career(BellmanModel):
    """Stay (0), draw a new job (1), or draw a new career and job (2), after Neal (1999)."""

    states, controls, actions = ("career", "job"), ("move",), [0, 1, 2]
    domain, shocks, discount = Box([0, 0], [5, 5]), Box([0, 0], [5, 5]), 0.95

    def transition(self, x, y, eps):
        return np.where(y >= [2, 1], eps, x)

    def reward(self, x, y):
        return np.where(y >= [2, 1], 2.5, x).sum(1)


@case
def career():
    return stored_error(Career())


class DefaultableBond(EquilibriumModel):
    """A perpetual bond that pays 0.4 and ends once its issuer's health falls below -0.4."""

    states, controls = ("health",), ("price",)
    domain, shocks = Box(-0.4, 0.8), Normal(std=0.1)

    def transition(self, x, y, eps):
        return 0.9 * x + eps

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * np.where(x_next > -0.4, 0.06 + y_next, 0.4)

    def residual(self, x, y, e):
        return y / e - 1


@case
def defaultable_bond():
    return stored_error(DefaultableBond())


# Inventories


class Shop(BellmanModel):
    """A whole number of units in stock, with lost sales and a fixed cost of ordering."""

    demand = np.arange(11)
    chance = stats.binom.pmf(demand, 10, 0.25)
    states, controls, actions = ("stock",), ("order",), list(range(26))
    domain, shocks, discount = Box(0, 25), Discrete(demand, chance), 0.98

    def transition(self, x, y, eps):
        return np.maximum(x - eps, 0) + y

    def reward(self, x, y):
        sales, stock, order = np.minimum(x, self.demand) @ self.chance, x[:, 0], y[:, 0]
        profit = sales - 0.02 * stock - 0.2 * order - 2 * (order > 0)
        return np.where(stock + order <= 25, profit, -inf)


@case
def shop_with_integer_stock():
    # Neighbouring order sizes are nearly tied, so only the value is compared.
    return stored_error(Shop())


class Warehouse(BellmanModel):
    """An (S, s) inventory with backlogs and normal demand, after Scarf (1960)."""

    states, controls, discount = ("stock",), ("order",), 0.95
    domain, shocks = Box(-10, 25), Normal(mean=5, std=1.5)

    def transition(self, x, y, eps):
        return x + y - eps

    def reward(self, x, y):
        z = (x + y - 5) / 1.5
        short = 1.5 * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        return -10 * (y > 0) - y - 0.5 * (x + y - 5 + short) - 4 * short

    def bounds(self, x):
        return 0.0, 40.0


@case
def warehouse_with_a_fixed_cost():
    return stored_error(Warehouse())


# Finite horizons


class Deadline(BellmanModel):
    """Costly effort on a project, with a fine of 2 for each unit unfinished at the deadline."""

    states, controls, discount = ("progress",), ("effort",), 0.97
    domain, shocks = Box(-1, 2), Normal(std=0.1)

    def transition(self, x, y, eps):
        return x + y + eps

    def reward(self, x, y):
        return -5 * y**2

    def bounds(self, x):
        return 0.0, 1.0

    def at_the_end(self, x):
        return -2 * np.maximum(1 - x[:, 0], 0)


@case
def deadline():
    model = Deadline()
    solver = FixedPointSolver(ValueIteration(model), init=model.at_the_end)
    return error_of(backward_induction(solver, 8)[0], **REFERENCE["Deadline"])


@case
def butterfly_spread():
    """A European butterfly, priced back over six months. Black and Scholes give the answer."""
    strikes, held = np.array([90, 100, 110]), np.array([1, -2, 1])

    def hold(f, X, rule):
        later = X * np.exp(rule.nodes.T)
        return np.exp(-0.05 / 12) * f(later.reshape(-1, 1)).reshape(later.shape) @ rule.weights

    returns = Normal(mean=0.03 / 12, std=0.2 / 12**0.5)
    operator = FunctionOperator(hold, Box(50, 200), measure=returns)
    solver = FixedPointSolver(operator, init=lambda X: np.maximum(X - strikes, 0) @ held)
    S, spread = np.linspace(75, 130, 12)[:, None], 0.2 * 0.5**0.5
    d = (np.log(S / strikes) + 0.015) / spread
    calls = S * stats.norm.cdf(d + spread) - strikes * np.exp(-0.025) * stats.norm.cdf(d)
    return off(backward_induction(solver, 6)[0](S), calls @ held)
