"""Twenty more applied models, which between them use every member of the model language.

The list was fixed before any was solved. Their answers are in
``tests/data/kinked_references.json``. Each comes from a NumPy solver of its own, which agrees
with itself at two resolutions and two widths to 2e-4 or better.
"""

import numpy as np
from scipy import stats

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, MarkovChain, Normal


class Hydro(BellmanModel):
    """Each quarter a dam sells water through a turbine of limited size, and spills what the lake
    cannot hold.
    """

    states, controls, discount = ("level", "log_inflow", "season"), ("release",), 0.98
    domain, discrete, shocks = Box([0, -0.8], [2.5, 0.8]), {"season": range(4)}, Normal(std=0.25)
    rain, demand = np.array([0.5, 1.8, 1.1, 0.6]), np.array([1.3, 0.9, 0.9, 1.1])

    def water(self, x):
        return x[:, 0] + self.rain[x[:, 2].astype(int)] * np.exp(x[:, 1])

    def bounds(self, x):
        return 0, np.minimum(1.4, self.water(x))

    def reward(self, x, y):
        return self.demand[x[:, 2].astype(int)] * y[:, 0] - 0.25 * y[:, 0] ** 2

    def transition(self, x, y, eps):
        return (
            np.minimum(self.water(x) - y[:, 0], 2.5),
            0.6 * x[:, 1] + eps[:, 0],
            (x[:, 2] + 1) % 4,
        )


class Fishery(BellmanModel):
    """A fleet of limited size fishes a Beverton-Holt stock with lognormal recruitment, at an AR(1)
    log price.
    """

    states, controls, discount = ("stock", "log_price"), ("catch",), 0.95
    domain, shocks = Box([0.1, -0.5], [1.2, 0.5]), Normal(std=[0.15, 0.12])

    def bounds(self, x):
        return 0, np.minimum(0.3, 0.9 * x[:, 0])

    def reward(self, x, y):
        (stock, z), catch = x.T, y[:, 0]
        return np.exp(z) * catch - 0.25 * np.log(stock / (stock - catch)) - 0.3 * catch**2

    def transition(self, x, y, eps):
        left = x[:, 0] - y[:, 0]
        return np.exp(eps[:, 0]) * 1.8 * left / (1 + 0.8 * left), 0.8 * x[:, 1] + eps[:, 1]


class Forest(BellmanModel):
    """A stand grows along a Gompertz curve until it is felled and replanted, or burns, as it does
    once a century.
    """

    states, controls, actions, discount = ("volume", "price"), ("fell",), [0, 1], 0.97
    domain, shocks = Box([5, 20], [550, 80]), (Normal(std=0.12), Discrete([0, 1], [0.99, 0.01]))

    def reward(self, x, y):
        return y[:, 0] * ((x[:, 1] - 10) * x[:, 0] - 1500)

    def transition(self, x, y, eps):
        bare = (y[:, 0] == 1) | (eps[:, 1] == 1)
        return np.where(bare, 5, 600 * (x[:, 0] / 600) ** 0.95), 40**0.1 * x[:, 1] ** 0.9 * np.exp(
            eps[:, 0]
        )


class Maintenance(BellmanModel):
    """A line runs at the pace of the more worn of two machines, and one stop serves to renew
    either or both.
    """

    states, controls, actions = (
        ("wear1", "wear2"),
        ("renew1", "renew2"),
        [[0, 0], [1, 0], [0, 1], [1, 1]],
    )
    domain, shocks = Box([0, 0], [8, 8]), (stats.gamma(3, scale=0.25), stats.gamma(4, scale=0.1))
    discount, taste_shock = 0.95, 0.3

    def transition(self, x, y, eps):
        return x * (1 - y) + eps

    def reward(self, x, y):
        return (
            -0.08 * (x * (1 - y)).max(axis=1) ** 2 - 4 * y.max(axis=1) - 3 * y[:, 0] - 2 * y[:, 1]
        )


class BasketPut(BellmanModel):
    """A two-year put at 100 on the geometric mean of three stocks with correlation 0.5, to be used
    in any quarter.
    """

    states, controls, actions = ("s1", "s2", "s3", "date"), ("exercise",), [0, 1]
    domain, discrete = Box([60] * 3, [150] * 3), {"date": range(9)}
    vol = np.array([0.2, 0.25, 0.3])
    shocks = Normal(cov=np.outer(vol, vol) * (0.5 + 0.5 * np.eye(3)) / 4)

    def reward(self, x, y):
        return y[:, 0] * np.maximum(100 - x[:, :3].prod(axis=1) ** (1 / 3), 0)

    def discount(self, x, y):
        return np.exp(-0.05 / 4) * (1 - y[:, 0]) * (x[:, 3] < 8)

    def transition(self, x, y, eps):
        return np.column_stack([x[:, :3] * np.exp((0.05 - self.vol**2 / 2) / 4 + eps), x[:, 3] + 1])


class EpsteinZinPortfolio(BellmanModel):
    """A worker with risk aversion 5, an elasticity of 0.5 and AR(1) log income can neither borrow
    nor sell short.
    """

    states, controls = ("assets", "log_income"), ("c", "share")
    domain, shocks = Box([0, -0.5], [20, 0.5]), Normal(std=[0.1, 0.18])

    def cash(self, x):
        return x[:, 0] + np.exp(x[:, 1])

    def bounds(self, x):
        return (1e-3, 0), (self.cash(x), 1)

    def risk_transform(self, v):
        return v**-4.0

    def inverse_risk_transform(self, e):
        return e**-0.25

    def aggregate(self, x, y, certain):
        return 1 / (0.06 / y[:, 0] + 0.94 / certain[:, 0])

    def transition(self, x, y, eps):
        gross = 1.02 + y[:, 1] * (1.06 * np.exp(eps[:, 1] - 0.18**2 / 2) - 1.02)
        return (self.cash(x) - y[:, 0]) * gross, 0.9 * x[:, 1] + eps[:, 0]


class Exporter(BellmanModel):
    """A plant pays a sunk cost to start exporting, given its productivity, the exchange rate and a
    tariff regime.
    """

    states, controls, actions = ("z", "log_exchange", "exported", "tariff"), ("export",), [0, 1]
    domain, discrete, discount = Box([-0.6, -0.35], [0.6, 0.35]), {"exported": [0, 1]}, 0.92
    shocks = Normal(std=[0.12, 0.06]), MarkovChain([0.05, 0.25], [[0.95, 0.05], [0.2, 0.8]])

    def transition(self, x, y, eps):
        return 0.85 * x[:, 0] + eps[:, 0], 0.9 * x[:, 1] + eps[:, 1], y[:, 0]

    def reward(self, x, y):
        z, e, exported, tariff = x.T
        return y[:, 0] * (
            0.5 * np.exp(2 * z + 1.5 * e) / (1 + tariff) ** 3 - 0.45 - 1.2 * (1 - exported)
        )


class Perishable(BellmanModel):
    """Goods arrive a day after the order and keep for two; the oldest sell first, and unmet demand
    is lost.
    """

    states, controls, discount = ("old", "fresh"), ("order",), 0.98
    domain, shocks = Box([0, 0], [12, 12]), stats.gamma(3, scale=1.5)

    def unsold(self, s):
        return s * stats.gamma.cdf(s, 3, scale=1.5) - 4.5 * stats.gamma.cdf(s, 4, scale=1.5)

    def bounds(self, x):
        return 0, 12

    def reward(self, x, y):
        stock = x.sum(axis=1)
        return 5 * (stock - self.unsold(stock)) - 0.1 * stock - self.unsold(x[:, 0]) - 2 * y[:, 0]

    def transition(self, x, y, eps):
        return np.maximum(x[:, 1] - np.maximum(eps[:, 0] - x[:, 0], 0), 0), y[:, 0]


class Climate(BellmanModel):
    """Each decade a planner picks the saving rate and the share of emissions to abate, which is at
    most one.
    """

    states, controls, discount = ("k", "carbon", "temperature"), ("saving", "abatement"), 0.86
    domain, shocks = Box([0.12, 0.3, 1], [0.4, 1.5, 4]), None

    def output(self, x, y):
        return x[:, 0] ** 0.3 * (1 - 0.015 * y[:, 1] ** 2.6) / (1 + 0.006 * x[:, 2] ** 2)

    def bounds(self, x):
        return (0, 0), (0.6, 1)

    def reward(self, x, y):
        return -2 * ((1 - y[:, 0]) * self.output(x, y)) ** -0.5

    def transition(self, x, y, eps):
        k, carbon, temperature = x.T
        return (
            0.35 * k + y[:, 0] * self.output(x, y),
            0.97 * carbon + 0.25 * (1 - y[:, 1]) * k**0.3,
            0.75 * temperature + 0.25 * 3 * np.log2(1 + carbon),
        )


class Trader(BellmanModel):
    """A mean-variance trader follows a fast and a slow signal, with a spread, price impact and a
    position limit.
    """

    states, controls, discount = ("position", "fast", "slow"), ("target",), 0.98
    domain, shocks = Box([-2, -0.25, -0.25], [2, 0.25, 0.25]), Normal(std=[0.08, 0.04])

    def bounds(self, x):
        return -2, 2

    def transition(self, x, y, eps):
        return y[:, 0], 0.6 * x[:, 1] + eps[:, 0], 0.9 * x[:, 2] + eps[:, 1]

    def reward(self, x, y):
        target, trade = y[:, 0], y[:, 0] - x[:, 0]
        return target * (x[:, 1] + x[:, 2]) - 0.05 * target**2 - 0.08 * abs(trade) - 0.05 * trade**2


class WorkAndSaving(BellmanModel):
    """For fifteen years a saver who cannot borrow either works at an AR(1) log wage or lives on a
    benefit.
    """

    states, controls, actions = ("assets", "log_wage", "age"), ("work", "c"), [0, 1]
    domain, discrete, shocks = Box([0, -0.7], [10, 0.7]), {"age": range(15)}, Normal(std=0.15)

    def cash(self, x, work):
        return 1.03 * x[:, 0] + np.where(work == 1, np.exp(x[:, 1]), 0.4)

    def bounds(self, x, action):
        return 1e-3, self.cash(x, action[:, 0])

    def reward(self, x, y):
        return np.log(y[:, 1]) - 0.6 * y[:, 0]

    def discount(self, x, y):
        return 0.96 * (x[:, 2] < 14)

    def transition(self, x, y, eps):
        return self.cash(x, y[:, 0]) - y[:, 1], 0.9 * x[:, 1] + eps[:, 0], x[:, 2] + 1


class CautiousBank(BellmanModel):
    """A risk-sensitive central bank steers a backward-looking economy, and dislikes moving its
    rate.
    """

    states, controls, discount = ("inflation", "gap", "last_rate", "cost_push"), ("rate",), 0.95
    domain, shocks = Box([-3, -3, -4, -1], [3, 3, 4, 1]), Normal(std=[0.6, 0.3])

    def bounds(self, x):
        return -25, 25

    def risk_transform(self, v):
        return np.exp(-0.02 * v)

    def inverse_risk_transform(self, e):
        return -np.log(e) / 0.02

    def reward(self, x, y):
        return -(x[:, 0] ** 2 + 0.5 * x[:, 1] ** 2 + 0.5 * (y[:, 0] - x[:, 2]) ** 2)

    def transition(self, x, y, eps):
        (inflation, gap, _, push), rate = x.T, y[:, 0]
        return (
            0.8 * inflation + 0.15 * gap + push,
            0.8 * gap - 0.2 * (rate - inflation) + eps[:, 0],
            rate,
            0.5 * push + eps[:, 1],
        )


class SuddenStops(EquilibriumModel):
    """Bianchi's economy borrows up to 32% of its income at market prices, at an AR(1) world
    interest rate.
    """

    states, controls = ("bonds", "rate", "log_tradables"), ("c", "mu")
    domain = Box([-1, 0], [-0.5, 0.08])
    shocks = Normal(std=0.01), MarkovChain.rouwenhorst(3, rho=0.54, sigma=0.05)

    def marginal(self, c):
        return (0.31 * c**-0.2 + 0.69) ** 4 * c**-1.2

    def saved(self, x, y):
        return x[:, 0] + np.exp(x[:, 2]) - y[:, 0]

    def transition(self, x, y, eps):
        return (1 + x[:, 1]) * self.saved(x, y), 0.008 + 0.8 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return 0.91 * (1 + x[:, 1]) * self.marginal(y_next[:, 0])

    def bounds(self, x):
        return (1e-3, 0), (np.inf, np.inf)

    def initial_guess(self, x):
        return np.exp(x[:, 2]) + 0.04 * x[:, 0], np.zeros(len(x))

    def residual(self, x, y, e):
        c, mu = y.T
        return e[:, 0] / self.marginal(c) + mu - 1, self.saved(x, y) + 0.32 * (
            np.exp(x[:, 2]) + 0.69 / 0.31 * c**1.2
        )


class HoursAndSaving(EquilibriumModel):
    """A household with log utility of goods and leisure cannot borrow, and stops work when rich or
    badly paid.
    """

    states, controls = ("assets", "log_wage"), ("saving", "hours")
    domain, shocks = Box([0, -0.8], [10, 0.8]), stats.logistic(scale=0.08)

    def c(self, x, y):
        return 1.03 * x[:, 0] + np.exp(x[:, 1]) * y[:, 1] + 0.1 - y[:, 0]

    def transition(self, x, y, eps):
        return y[:, 0], 0.9 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return 0.96 * 1.03 / self.c(x_next, y_next)

    def bounds(self, x):
        return (0, 0), (np.inf, 1)

    def initial_guess(self, x):
        return 0.98 * x[:, 0], np.full(len(x), 0.3)

    def residual(self, x, y, e):
        c = self.c(x, y)
        return 1 - e[:, 0] * c, 1.5 * c / np.exp(x[:, 1]) - (1 - y[:, 1])


class PermanentIncome(EquilibriumModel):
    """Thirty years of work with permanent, transitory and unemployment risk, ten on a pension, and
    no borrowing.
    """

    states, controls = ("cash", "permanent", "age"), ("c",)
    domain, discrete = Box([0.3, 0.5], [12, 2.5]), {"age": range(40)}
    shocks = Normal(std=[0.08, 0.12]), Discrete([1, 0.3], [0.95, 0.05])

    def integrand(self, x, y, x_next, y_next):
        return 0.96 * 1.03 * (x[:, 2] < 39) * y_next[:, 0] ** -2.0

    def residual(self, x, y, e):
        return e * y**2 - 1

    def bounds(self, x):
        return 1e-6, x[:, 0]

    def transition(self, x, y, eps):
        cash, permanent, age = x.T
        working = age + 1 < 30
        permanent = permanent * np.where(working, 1.015 * np.exp(eps[:, 0]), 1)
        income = permanent * np.where(working, np.exp(eps[:, 1]) * eps[:, 2], 0.7)
        return 1.03 * (cash - y[:, 0]) + income, permanent, age + 1


class Discretion(EquilibriumModel):
    """A central bank without commitment faces AR(1) natural-rate and cost shocks, and cannot cut
    below zero.
    """

    states, controls = ("natural_rate", "cost_push"), ("gap", "inflation", "rate")
    domain, shocks = Box([-0.6, -0.4], [2.6, 0.4]), Normal(std=[0.35, 0.12])

    def transition(self, x, y, eps):
        return 0.25 + 0.75 * x[:, 0] + eps[:, 0], 0.5 * x[:, 1] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        return y_next[:, :2]

    def bounds(self, x):
        return (-np.inf, -np.inf, 0), np.inf

    def initial_guess(self, x):
        return np.zeros(len(x)), np.zeros(len(x)), np.maximum(x[:, 0], 0)

    def residual(self, x, y, e):
        gap, inflation, rate = y.T
        return (
            gap - e[:, 0] + rate - e[:, 1] - x[:, 0],
            inflation - 0.99 * e[:, 1] - 0.05 * gap - x[:, 1],
            -(inflation + 0.8 * gap),
        )


class PermitBanking(EquilibriumModel):
    """Firms may bank emission permits but not borrow them, and the regulator sells any number more
    at 60.
    """

    states, controls = ("bank", "log_emissions", "log_cost"), ("carry", "extra", "price")
    domain, shocks = Box([0, -0.2, -0.5], [0.6, 0.2, 0.5]), Normal(std=[0.05, 0.15])

    def transition(self, x, y, eps):
        return y[:, 0], 0.8 * x[:, 1] + eps[:, 0], 0.7 * x[:, 2] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * y_next[:, 2]

    def bounds(self, x):
        return (0, 0, -np.inf), np.inf

    def initial_guess(self, x):
        return 0.8 * x[:, 0], np.zeros(len(x)), np.full(len(x), 30.0)

    def residual(self, x, y, e):
        carry, extra, price = y.T
        abated = np.exp(x[:, 1]) - (0.85 + x[:, 0] + extra - carry)
        return (price - e[:, 0]) / 30, 1 - price / 60, price / (200 * np.exp(x[:, 2])) - abated


class PredictableReturns(EquilibriumModel):
    """A worker with risk aversion 4 holds bonds and stocks, neither short, and the premium rises
    after a bad return.
    """

    states, controls, domain = (
        ("cash", "premium"),
        ("bonds", "stocks"),
        Box([0.5, -0.01], [20, 0.09]),
    )
    shocks = Normal(
        cov=[[0.17**2, -0.7 * 0.17 * 0.012, 0], [-0.7 * 0.17 * 0.012, 0.012**2, 0], [0, 0, 0.15**2]]
    )

    def stock_return(self, x, eps):
        return 1.02 * np.exp(x[:, 1] + eps[:, 0] - 0.17**2 / 2)

    def bounds(self, x):
        return (0, 0), (x[:, 0], x[:, 0])

    def initial_guess(self, x):
        return 0.2 * x[:, 0], 0.4 * x[:, 0]

    def residual(self, x, y, e):
        return 1 - e * (x[:, :1] - y.sum(axis=1, keepdims=True)) ** 4

    def transition(self, x, y, eps):
        return 1.02 * y[:, 0] + self.stock_return(x, eps) * y[:, 1] + np.exp(
            eps[:, 2]
        ), 0.006 + 0.85 * x[:, 1] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next, eps):
        marginal = 0.92 * (x_next[:, 0] - y_next.sum(axis=1)) ** -4.0
        return 1.02 * marginal, self.stock_return(x, eps) * marginal


class Durables(EquilibriumModel):
    """A household may borrow 80% of the value of its durables; its equity is what it holds above
    that limit.
    """

    states, controls = ("equity", "durables", "log_income"), ("equity_next", "durables_next")
    domain, shocks = Box([0, 0.5], [5, 5]), MarkovChain.rouwenhorst(5, rho=0.9, sigma=0.15)

    def c(self, x, y):
        return (
            1.03 * (x[:, 0] - 0.8 * x[:, 1])
            + 0.92 * x[:, 1]
            + np.exp(x[:, 2])
            - y[:, 0]
            - 0.2 * y[:, 1]
        )

    def transition(self, x, y, eps):
        return y

    def integrand(self, x, y, x_next, y_next):
        return 0.95 / self.c(x_next, y_next)

    def bounds(self, x):
        return (0, 1e-3), (np.inf, np.inf)

    def initial_guess(self, x):
        return 0.9 * x[:, 0], 1.5 * np.exp(x[:, 2])

    def residual(self, x, y, e):
        c = self.c(x, y)
        return 1 - 1.03 * e[:, 0] * c, 1 - c * (
            0.25 / y[:, 1] + (0.92 - 1.03 * 0.8) * e[:, 0]
        ) / 0.2


class Granary(EquilibriumModel):
    """Grain is stored up to a capacity, and farmers plant for the expected revenue of a yield that
    is skewed left.
    """

    states, controls = ("supply",), ("store", "plant")
    domain, shocks = Box(0.55, 1.6), stats.beta(5, 2, loc=0.5, scale=0.7)

    def price(self, x, y):
        return (x[:, 0] - y[:, 0]) ** -2.5

    def transition(self, x, y, eps):
        return y[:, 0] + y[:, 1] * eps[:, 0]

    def residual(self, x, y, e):
        return 1 - (e[:, 0] - 0.02) / self.price(x, y), y[:, 1] ** 5 / e[:, 1] - 1

    def bounds(self, x):
        return (0, 0.1), (0.25, 2)

    def integrand(self, x, y, x_next, y_next, eps):
        price = 0.96 * self.price(x_next, y_next)
        return price, price * eps[:, 0]


MODELS = {
    "hydro_reservoir": Hydro,
    "fishery": Fishery,
    "forest_rotation": Forest,
    "joint_maintenance": Maintenance,
    "basket_put": BasketPut,
    "epstein_zin_portfolio": EpsteinZinPortfolio,
    "exporter": Exporter,
    "perishable_stock": Perishable,
    "climate_policy": Climate,
    "trading_on_signals": Trader,
    "work_and_saving": WorkAndSaving,
    "cautious_central_bank": CautiousBank,
    "sudden_stops": SuddenStops,
    "hours_and_saving": HoursAndSaving,
    "permanent_income": PermanentIncome,
    "discretion_at_the_floor": Discretion,
    "permit_banking": PermitBanking,
    "predictable_returns": PredictableReturns,
    "durables": Durables,
    "granary": Granary,
}
