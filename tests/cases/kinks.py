"""Applied models with a kink, a choice or a box that is left, as a user writes them.

Their answers are in ``tests/data/kinked_references.json``. Each comes from a NumPy solver of its
own, which agrees with itself at two resolutions to 3e-4 or better.
"""

import numpy as np
from scipy import stats

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import MarkovChain, Normal


class Hopenhayn(BellmanModel):
    """A firm with AR(1) log productivity earns its static profit less a fixed cost, or leaves for
    good with nothing.
    """

    states, controls, actions = ("z",), ("stay",), [0, 1]
    domain, shocks = Box(-1.4, 1.4), Normal(std=0.2)

    def transition(self, x, y, eps):
        return 0.9 * x + eps

    def reward(self, x, y):
        return y * (4 / 27 * np.exp(3 * x) - 0.25)

    def discount(self, x, y):
        return 0.95 * y


class MenuCost(BellmanModel):
    """Monthly. The price gap drifts with inflation and shocks, and costs its square; a menu cost
    resets it.
    """

    states, controls, actions, discount = ("gap",), ("adjust", "price"), [0, 1], 0.96 ** (1 / 12)
    domain, shocks = Box(-0.4, 0.4), Normal(std=0.04)

    def bounds(self, x, action):
        return np.where(action == 1, -0.4, x), np.where(action == 1, 0.4, x)

    def transition(self, x, y, eps):
        return y[:, 1] - 0.002 + eps[:, 0]

    def reward(self, x, y):
        return -3 * y[:, 1] ** 2 - 0.03 * y[:, 0]


class Battery(BellmanModel):
    """Hourly arbitrage with 4 MWh, 1 MW and 92% efficiency each way. The log price follows a
    chain.
    """

    states, controls, discount = ("charge", "log_price"), ("flow",), 0.999
    domain, shocks = Box(0, 4), MarkovChain.rouwenhorst(7, rho=0.8, sigma=0.25)

    def bounds(self, x):
        return np.maximum(-1, -x[:, 0]), np.minimum(1, 4 - x[:, 0])

    def transition(self, x, y, eps):
        return x[:, 0] + y[:, 0]

    def reward(self, x, y):
        return -50 * np.exp(x[:, 1]) * np.maximum(y[:, 0] / 0.92, y[:, 0] * 0.92)


class TaxSmoothing(BellmanModel):
    """A government taxes labour along a Laffer curve to pay for AR(1) spending, and borrows at a
    rate that rises with debt.
    """

    states, controls, discount = ("debt", "log_g"), ("tax",), 0.96
    domain, shocks = Box([0, -0.2], [1.2, 0.2]), Normal(std=0.03)

    def bounds(self, x):
        return 0, 2 / 3

    def reward(self, x, y):
        return (1 - y) ** 0.5 - (1 - y) ** 1.5 / 3

    def transition(self, x, y, eps):
        (b, z), tax = x.T, y[:, 0]
        return np.exp(0.01 * (b - 0.6)) / 0.96 * (
            b + 0.2 * np.exp(z) - tax * (1 - tax) ** 0.5
        ), 0.9 * z + eps[:, 0]


class CooperHaltiwanger(BellmanModel):
    """A plant lets capital decay, or adjusts it at a fixed cost, a convex cost and a resale
    discount.
    """

    states, controls, actions, discount = ("k", "z"), ("adjust", "k_next"), [0, 1], 0.95
    domain, shocks = Box([5, -0.65], [250, 0.65]), Normal(std=0.1)

    def bounds(self, x, action):
        idle = action[:, 0] == 0
        return np.where(idle, 0.931 * x[:, 0], 5), np.where(idle, 0.931 * x[:, 0], 250)

    def transition(self, x, y, eps):
        return y[:, 1], 0.885 * x[:, 1] + eps[:, 0]

    def reward(self, x, y):
        k, z = x.T
        i = y[:, 1] - 0.931 * k
        return np.exp(z) * k**0.592 - y[:, 0] * (
            0.039 * k + 0.0245 * i**2 / k + np.maximum(i, 0.975 * i)
        )


class MaxCall(BellmanModel):
    """Broadie and Glasserman's Bermudan call on the better of two stocks: strike 100, three years,
    nine dates.
    """

    states, controls, actions = ("s1", "s2", "date"), ("exercise",), [0, 1]
    domain, discrete, shocks = (
        Box([50, 50], [200, 200]),
        {"date": range(10)},
        Normal(std=[0.2 / 3**0.5] * 2),
    )

    def reward(self, x, y):
        return y[:, 0] * np.maximum(x[:, :2].max(axis=1) - 100, 0)

    def discount(self, x, y):
        return np.exp(-0.05 / 3) * (1 - y[:, 0]) * (x[:, 2] < 9)

    def transition(self, x, y, eps):
        return np.column_stack([x[:, :2] * np.exp(-0.07 / 3 + eps), x[:, 2] + 1])


class SaturatedRegulator(BellmanModel):
    """A double integrator with quadratic costs and a force of at most one."""

    states, controls, discount = ("position", "speed"), ("force",), 0.99
    domain, shocks = Box([-2, -2], [2, 2]), None

    def bounds(self, x):
        return -1, 1

    def reward(self, x, y):
        return -(x[:, 0] ** 2 + 0.1 * x[:, 1] ** 2 + 0.1 * y[:, 0] ** 2)

    def transition(self, x, y, eps):
        return x[:, 0] + 0.2 * x[:, 1] + 0.02 * y[:, 0], x[:, 1] + 0.2 * y[:, 0]


class TransactionCosts(BellmanModel):
    """Ten years of trading a stock against a bond at a cost of 1%, for power utility of the
    liquidated wealth.
    """

    states, controls = ("bond", "stock", "year"), ("buy",)
    domain, discrete, shocks = Box([0.2, 0.2], [2, 2]), {"year": range(11)}, Normal(std=0.16)

    def bounds(self, x):
        return -x[:, 1], x[:, 0] / 1.01

    def discount(self, x, y):
        return 1.0 * (x[:, 2] < 10)

    def reward(self, x, y):
        return (x[:, 2] == 10) * -0.5 * (x[:, 0] + 0.99 * x[:, 1]) ** -2.0

    def transition(self, x, y, eps):
        (bond, stock, year), buy = x.T, y[:, 0]
        return (
            1.02 * (bond - buy - 0.01 * abs(buy)),
            (stock + buy) * 1.06 * np.exp(eps[:, 0] - 0.16**2 / 2),
            year + 1,
        )


class TimeToBuild(BellmanModel):
    """A planner with log utility. A project takes two quarters, and 60% of it is paid in the
    first.
    """

    states, controls, discount = ("k", "building", "z"), ("starts",), 0.99
    domain, shocks = Box([32, 0.6, -0.07], [44, 1.3, 0.07]), Normal(std=0.007)

    def free(self, x):
        return np.exp(x[:, 2]) * x[:, 0] ** 0.36 - 0.4 * x[:, 1]

    def bounds(self, x):
        return 0, self.free(x) / 0.6

    def reward(self, x, y):
        return np.log(self.free(x) - 0.6 * y[:, 0])

    def transition(self, x, y, eps):
        return 0.975 * x[:, 0] + x[:, 1], y[:, 0], 0.95 * x[:, 2] + eps[:, 0]


class LeadTime(BellmanModel):
    """Orders of up to 15 arrive after three periods. Demand is gamma; stock costs 1, backlog 9,
    and a unit 2.
    """

    states, controls, discount = ("stock", "due_next", "due_later"), ("order",), 0.95
    domain, shocks = Box([-10, 0, 0], [20, 15, 15]), stats.gamma(4, scale=1.25)

    def bounds(self, x):
        return 0, 15

    def reward(self, x, y):
        return -np.maximum(x[:, 0], -9 * x[:, 0]) - 2 * y[:, 0]

    def transition(self, x, y, eps):
        return x[:, 0] + x[:, 1] - eps[:, 0], x[:, 2], y[:, 0]


class TasteRetirement(BellmanModel):
    states, controls, actions, taste_shock = ("cash", "age", "retired"), ("work", "c"), [0, 1], 0.2
    domain, discrete, shocks = Box(0.1, 50), {"age": range(25), "retired": [0, 1]}, Normal(std=0.35)

    def bounds(self, x):
        return 0, x[:, 0]

    def discount(self, x, y):
        return 0.95 * (x[:, 1] < 24)

    def reward(self, x, y):
        return np.where(
            y[:, 0] * x[:, 2] > 0, -np.inf, (1 - y[:, 1] ** -0.95) / 0.95 - 0.35 * y[:, 0]
        )

    def transition(self, x, y, eps):
        wage = np.exp(0.75 + 0.04 * (x[:, 1] + 20) - 0.0002 * (x[:, 1] + 20) ** 2 + eps[:, 0])
        return 1.05 * (x[:, 0] - y[:, 1]) + wage * y[:, 0], x[:, 1] + 1, 1 - y[:, 0]


class SmallShocks(EquilibriumModel):
    states, controls, domain, shocks = (
        ("z", "cash"),
        ("c",),
        Box([-0.032, 0.8], [0.032, 1.2]),
        Normal(std=0.016),
    )

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * 1.02 / y_next**4

    def residual(self, x, y, e):
        return e * y**4 - 1

    def bounds(self, x):
        return 1e-9, x[:, 1]

    def transition(self, x, y, eps):
        z = 0.9 * x[:, 0] + eps[:, 0]
        return z, 1.02 * (x[:, 1] - y[:, 0]) + np.exp(z)


class RiskyReturns(EquilibriumModel):
    states, controls, domain = ("wealth", "z"), ("c",), Box(0.01, 100)
    shocks = MarkovChain([0, 1], [[0.9, 0.1], [0.1, 0.9]]), Normal(std=[0.16, 0.2])

    def transition(self, x, y, eps):
        return np.exp(eps[:, 1]) * (x[:, 0] - y[:, 0]) + np.exp(eps[:, 2] + 0.5 * eps[:, 0])

    def integrand(self, x, y, x_next, y_next, eps):
        return 0.96 * np.exp(eps[:, 1]) * y_next[:, 0] ** -1.5

    def residual(self, x, y, e):
        return e * y**1.5 - 1

    def bounds(self, x):
        return 1e-9, x[:, 0]


class IRBC(EquilibriumModel):
    """States: each k, then each ln a. Controls: each k', each multiplier mu, then lambda.

    With g = k'/k - 1 >= -delta, complementary to mu >= 0:

        lambda (1 + phi g) - mu
            = beta E[lambda' (a' A zeta k'^(zeta-1) + 1 - delta + phi g'(g'+2)/2) - (1-delta) mu']
        sum of [a A k^zeta - k (g + delta + phi g^2/2) - A lambda^(-gamma)] = 0
        ln a' = rho ln a + sigma (own shock + common shock)
    """

    def __init__(self, n=2, zeta=0.36, beta=0.99, delta=0.01, phi=0.5, rho=0.95, sigma=0.01):
        self.n, self.zeta, self.beta, self.delta = n, zeta, beta, delta
        self.phi, self.rho, self.sigma = phi, rho, sigma
        self.A = (1 - beta * (1 - delta)) / (zeta * beta)
        self.gamma = np.linspace(0.25, 1, n)
        self.states = tuple(f"{name}{j}" for name in ("k", "ln_a") for j in range(n))
        self.controls = (*(f"{name}{j}" for name in ("k_next", "mu") for j in range(n)), "lam")
        self.domain = Box([0.8] * n + [-0.16] * n, [1.2] * n + [0.16] * n)
        self.shocks = Normal(std=[sigma] * (n + 1))

    def _unpack(self, x, y):
        n = self.n
        return x[:, :n], np.exp(x[:, n:]), y[:, :n] / x[:, :n] - 1, y[:, n:-1], y[:, -1:]

    def transition(self, x, y, eps):
        n = self.n
        return np.hstack([y[:, :n], self.rho * x[:, n:] + eps[:, :n] + eps[:, n:]])

    def integrand(self, x, y, x_next, y_next):
        k, a, g, mu, lam = self._unpack(x_next, y_next)
        gross = a * self.A * self.zeta * k ** (self.zeta - 1) + 1 - self.delta
        return self.beta * (lam * (gross + self.phi * g * (g + 2) / 2) - (1 - self.delta) * mu)

    def residual(self, x, y, e):
        k, a, g, mu, lam = self._unpack(x, y)
        output = (a * self.A * k**self.zeta).sum(1)
        uses = (k * (g + self.delta + self.phi * g**2 / 2) + self.A * lam**-self.gamma).sum(1)
        euler = 1 + self.phi * g - (e + mu) / lam
        return np.column_stack([euler, g + self.delta, 1 - uses / output])

    def bounds(self, x):
        return [-np.inf] * self.n + [0.0] * self.n + [-np.inf], np.inf

    def initial_guess(self, x):
        n = self.n
        return np.column_stack([x[:, :n], np.zeros((len(x), n)), np.full(len(x), 1.385)])


class PersistentHarvests(EquilibriumModel):
    """Competitive storage with isoelastic demand, spoilage of 5% and an AR(1) log harvest."""

    states, controls = ("stock", "log_harvest"), ("carry", "price")
    domain, shocks = Box([0, -0.42], [1, 0.42]), Normal(std=0.1)

    def supply(self, x):
        return 0.95 * x[:, 0] + np.exp(x[:, 1])

    def transition(self, x, y, eps):
        return y[:, 0], 0.7 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return 0.97 * 0.95 * y_next[:, 1]

    def residual(self, x, y, e):
        return 1 - e[:, 0] / y[:, 1], y[:, 1] ** -0.5 + y[:, 0] - self.supply(x)

    def bounds(self, x):
        return (0, -np.inf), (np.inf, np.inf)

    def initial_guess(self, x):
        return 0.1 * self.supply(x), (0.9 * self.supply(x)) ** -2


class GasStorage(BellmanModel):
    """Monthly. Withdrawal is limited by pressure; trading has a fee and moves the price, whose log
    is AR(1).
    """

    states, controls, discount = ("stock", "price"), ("flow",), 0.995
    domain, shocks = Box([0, 1.5], [1, 6]), Normal(std=0.12)

    def bounds(self, x):
        return -np.minimum(x[:, 0], 0.25 * np.sqrt(x[:, 0])), np.minimum(0.15, 1 - x[:, 0])

    def reward(self, x, y):
        return -x[:, 1] * y[:, 0] - 0.05 * abs(y[:, 0]) - 0.5 * y[:, 0] ** 2

    def transition(self, x, y, eps):
        return x[:, 0] + y[:, 0], 3**0.15 * x[:, 1] ** 0.85 * np.exp(eps[:, 0])


class ExchangeOption(BellmanModel):
    """The perpetual right to swap one stock for another, each quarter. They yield 6% and 3%, with
    correlation 0.4.
    """

    states, controls, actions = ("s1", "s2"), ("swap",), [0, 1]
    domain = Box([50, 50], [150, 150])
    shocks = Normal(cov=np.array([[0.0625, 0.02], [0.02, 0.04]]) / 4)

    def reward(self, x, y):
        return y[:, 0] * (x[:, 0] - x[:, 1])

    def discount(self, x, y):
        return np.exp(-0.05 / 4) * (1 - y[:, 0])

    def transition(self, x, y, eps):
        return x * np.exp(np.array([0.05 - 0.06 - 0.03125, 0.05 - 0.03 - 0.02]) / 4 + eps)


class TwoLocations(BellmanModel):
    """One lorry, at a fixed cost of 10, restocks two shops with correlated normal demand.
    Shortages are backlogged.
    """

    states, controls, actions, discount = ("stock1", "stock2"), ("send", "q1", "q2"), [0, 1], 0.95
    domain, shocks = Box([-4, -4], [12, 12]), Normal(mean=[4, 3], cov=[[1.44, 0.6], [0.6, 1]])

    def bounds(self, x, action):
        return np.zeros((len(x), 2)), 25 * action * np.ones(2)

    def reward(self, x, y):
        return -np.maximum(0.5 * x, -5 * x).sum(axis=1) - 10 * y[:, 0] - y[:, 1] - y[:, 2]

    def transition(self, x, y, eps):
        return x + y[:, 1:] - eps


class RateRisk(EquilibriumModel):
    """A buffer stock without borrowing, with AR(1) log income and an AR(1) interest rate. Risk
    aversion is 2.
    """

    states, controls = ("assets", "log_income", "rate"), ("c",)
    domain, shocks = Box([0, -0.6, -0.01], [10, 0.6, 0.05]), Normal(std=[0.1, 0.006])

    def cash(self, x):
        return (1 + x[:, 2]) * x[:, 0] + np.exp(x[:, 1])

    def transition(self, x, y, eps):
        return self.cash(x) - y[:, 0], 0.9 * x[:, 1] + eps[:, 0], 0.004 + 0.8 * x[:, 2] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * (1 + x_next[:, 2]) * y_next[:, 0] ** -2.0

    def residual(self, x, y, e):
        return e * y**2 - 1

    def bounds(self, x):
        return 1e-6, self.cash(x)

    def initial_guess(self, x):
        return 0.9 * np.exp(x[:, 1]) + 0.07 * x[:, 0]


MODELS = {
    "hopenhayn_exit": Hopenhayn,
    "menu_cost": MenuCost,
    "battery_arbitrage": Battery,
    "tax_smoothing": TaxSmoothing,
    "cooper_haltiwanger": CooperHaltiwanger,
    "bermudan_max_call": MaxCall,
    "saturated_regulator": SaturatedRegulator,
    "transaction_costs": TransactionCosts,
    "time_to_build": TimeToBuild,
    "inventory_with_lead_time": LeadTime,
    "persistent_harvests": PersistentHarvests,
    "gas_storage": GasStorage,
    "exchange_option": ExchangeOption,
    "two_locations": TwoLocations,
    "rate_risk": RateRisk,
    "retirement_with_taste_and_wage_shocks": TasteRetirement,
    "saver_with_small_persistent_shocks": SmallShocks,
    "long_run_wealth_with_risky_returns": RiskyReturns,
    "two_countries_that_cannot_disinvest": IRBC,
}
