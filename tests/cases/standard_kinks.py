"""Fourteen standard models with a kink, from macroeconomics, finance, labour and inventories.

The list was fixed before any was solved. Their answers are in
``tests/data/kinked_references.json``. Each comes from a NumPy solver of its own, which agrees
with itself at two resolutions and two widths to 2e-4 or better.
"""

import numpy as np

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, Normal


class CostlyEquity(BellmanModel):
    """A firm with a fixed operating cost and convex adjustment costs pays 10% on the equity that
    it raises.
    """

    states, controls, discount = ("k", "z"), ("k_next",), 0.95
    domain, shocks = Box([0.3, -0.6], [4, 0.6]), Normal(std=0.2)

    def bounds(self, x):
        return 0.3, 4

    def transition(self, x, y, eps):
        return y[:, 0], 0.7 * x[:, 1] + eps[:, 0]

    def reward(self, x, y):
        k, z = x.T
        i = y[:, 0] - 0.85 * k
        dividend = 0.4 * np.exp(z) * k**0.6 - 0.15 - i - 0.25 * i**2 / k
        return dividend + 0.1 * np.minimum(dividend, 0)


class CashManagement(BellmanModel):
    """Cash forgoes 1% a month and an overdraft costs 8%. A transfer has a fixed and a proportional
    cost.
    """

    states, controls, actions, discount = ("cash", "flow"), ("transfer", "balance"), [0, 1], 0.99
    domain, shocks = Box([-3, -1.2], [10, 1.2]), Normal(std=[1, 0.4])

    def bounds(self, x, action):
        return np.where(action[:, 0] == 1, 0, x[:, 0]), np.where(action[:, 0] == 1, 10, x[:, 0])

    def transition(self, x, y, eps):
        return y[:, 1] + x[:, 1] + eps[:, 0], 0.6 * x[:, 1] + eps[:, 1]

    def reward(self, x, y):
        transfer, balance = y.T
        return (
            -np.maximum(0.01 * balance, -0.08 * balance)
            - 0.1 * transfer
            - 0.005 * abs(balance - x[:, 0])
        )


class SearchWithSavings(BellmanModel):
    """A worker takes the wage in hand, or a benefit of 0.4 and a new lognormal offer. One job in
    twenty ends.
    """

    states, controls, actions, discount = ("assets", "wage"), ("work", "saving"), [0, 1], 0.97
    domain, shocks = Box([0, 0.5], [8, 2]), (Normal(std=0.25), Discrete([0, 1], [0.95, 0.05]))

    def cash(self, x, work):
        return 1.01 * x[:, 0] + np.where(work == 1, x[:, 1], 0.4)

    def bounds(self, x, action):
        return 0, self.cash(x, action[:, 0]) - 1e-6

    def reward(self, x, y):
        return -1 / (self.cash(x, y[:, 0]) - y[:, 1])

    def transition(self, x, y, eps):
        return y[:, 1], np.where((y[:, 0] == 1) & (eps[:, 1] == 0), x[:, 1], np.exp(eps[:, 0]))


class LostSalesOrders(BellmanModel):
    """A shop sells what it can at 3, then may order for next period at 6 plus 1.5 a unit, up to a
    stock of 40.
    """

    states, controls, actions, discount = (
        ("stock", "log_demand"),
        ("order", "quantity"),
        [0, 1],
        0.98,
    )
    domain, shocks = Box([0, -0.9], [40, 0.9]), Normal(std=0.3)

    def left(self, x):
        return np.maximum(x[:, 0] - 5 * np.exp(x[:, 1]), 0)

    def bounds(self, x, action):
        return 0, action[:, 0] * (40 - self.left(x))

    def reward(self, x, y):
        return 3 * (x[:, 0] - self.left(x)) - 0.1 * self.left(x) - 6 * y[:, 0] - 1.5 * y[:, 1]

    def transition(self, x, y, eps):
        return self.left(x) + y[:, 1], 0.6 * x[:, 1] + eps[:, 0]


class DeFinetti(BellmanModel):
    """An insurer pays dividends out of a surplus with normal gains, and closes once the surplus is
    negative.
    """

    states, controls = ("surplus",), ("dividend",)
    domain, shocks = Box(0, 8), Normal(mean=0.4, std=1)

    def bounds(self, x):
        return 0, np.maximum(x[:, 0], 0)

    def reward(self, x, y):
        return y[:, 0]

    def discount(self, x, y):
        return 0.95 * (x[:, 0] >= 0)

    def transition(self, x, y, eps):
        return x - y + eps


class MothballedMine(BellmanModel):
    """A mine is idle (0), digs a tenth of its reserves (1) or is abandoned (2). Opening or closing
    costs 2.
    """

    states, controls, actions = ("reserves", "price", "open"), ("mode",), [0, 1, 2]
    domain, discrete, shocks = Box([0, 0.4], [100, 2.5]), {"open": [0, 1]}, Normal(std=0.2)

    def discount(self, x, y):
        return 0.93 * (y[:, 0] < 2)

    def reward(self, x, y):
        (reserves, price, was_open), dig = x.T, y[:, 0] == 1
        flow = np.where(dig, 0.1 * reserves * (price - 0.8) - 0.5, -0.2) - 2 * (dig != was_open)
        return np.where(y[:, 0] == 2, 0, flow)

    def transition(self, x, y, eps):
        dig = 1.0 * (y[:, 0] == 1)
        return x[:, 0] * (1 - 0.1 * dig), x[:, 1] ** 0.9 * np.exp(eps[:, 0]), dig


class RandomVolPut(BellmanModel):
    """A one-year put, strike 100, exercisable monthly. Log volatility and the rate are AR(1);
    leverage is -0.6.
    """

    states, controls, actions = ("spot", "vol", "rate", "month"), ("exercise",), [0, 1]
    domain, discrete, shocks = (
        Box([60, 0.1, 0], [140, 0.45, 0.08]),
        {"month": range(13)},
        Normal(std=[1, 1, 1]),
    )

    def reward(self, x, y):
        return y[:, 0] * np.maximum(100 - x[:, 0], 0)

    def discount(self, x, y):
        return np.exp(-np.maximum(x[:, 2], 0) / 12) * (1 - y[:, 0]) * (x[:, 3] < 12)

    def transition(self, x, y, eps):
        spot, vol, rate, month = x.T
        growth = (np.maximum(rate, 0) - vol**2 / 2) / 12 + vol / 12**0.5 * (
            0.8 * eps[:, 0] - 0.6 * eps[:, 1]
        )
        return (
            spot * np.exp(growth),
            0.2 * (vol / 0.2) ** 0.9 * np.exp(0.12 * eps[:, 1]),
            0.04 + 0.95 * (rate - 0.04) + 0.003 * eps[:, 2],
            month + 1,
        )


class Refinancing(BellmanModel):
    """A borrower minimises interest and fees, repays 4% a year and moves with chance 8%. Balances
    are in thousands.
    """

    states, controls, actions, discount = (
        ("balance", "contract", "market"),
        ("refinance",),
        [0, 1],
        0.96 * 0.92,
    )
    domain, shocks = Box([50, 0.02, 0.02], [400, 0.09, 0.09]), Normal(std=0.008)

    def rate(self, x, y):
        return np.where(y[:, 0] == 1, x[:, 2], x[:, 1])

    def reward(self, x, y):
        return -self.rate(x, y) * x[:, 0] - y[:, 0] * (2 + 0.01 * x[:, 0])

    def transition(self, x, y, eps):
        return 0.96 * x[:, 0], self.rate(x, y), 0.05 + 0.9 * (x[:, 2] - 0.05) + eps[:, 0]


class Groundwater(BellmanModel):
    """A district adds pumped water to its rain, at a cost that rises with depth. A full aquifer
    overflows.
    """

    states, controls, discount = ("aquifer", "log_rain"), ("pump",), 0.96
    domain, shocks = Box([0, -0.8], [100, 0.8]), Normal(std=0.3)

    def bounds(self, x):
        return 0, np.minimum(5, x[:, 0])

    def reward(self, x, y):
        return 10 * np.log(4 * np.exp(x[:, 1]) + y[:, 0]) - (2 - 0.015 * x[:, 0]) * y[:, 0]

    def transition(self, x, y, eps):
        return np.minimum(x[:, 0] - y[:, 0] + 2 * np.exp(x[:, 1]), 100), 0.5 * x[:, 1] + eps[:, 0]


class DebtCeiling(EquilibriumModel):
    """An impatient endowment economy borrows at the world rate, up to 80% of its mean income."""

    states, controls = ("debt", "log_income", "rate"), ("debt_next",)
    domain, shocks = Box([0.2, -0.12, 0], [0.8, 0.12, 0.08]), Normal(std=[0.03, 0.01])

    def c(self, x, y):
        return np.exp(x[:, 1]) - x[:, 0] + y[:, 0] / (1 + x[:, 2])

    def bounds(self, x):
        return -np.inf, 0.8

    def initial_guess(self, x):
        return np.minimum(x[:, 0], 0.8)

    def transition(self, x, y, eps):
        return y[:, 0], 0.8 * x[:, 1] + eps[:, 0], 0.04 + 0.7 * (x[:, 2] - 0.04) + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        return self.c(x_next, y_next) ** -2

    def residual(self, x, y, e):
        return 0.94 * (1 + x[:, 2]) * e[:, 0] * self.c(x, y) ** 2 - 1


class TargetZone(EquilibriumModel):
    """The log rate is velocity plus six times expected depreciation and a premium, unless the bank
    holds it at 2.25%.
    """

    states, controls = ("velocity", "premium"), ("rate",)
    domain, shocks = Box([-0.05, -0.004], [0.05, 0.004]), Normal(std=[0.006, 0.001])

    def bounds(self, x):
        return -0.0225, 0.0225

    def transition(self, x, y, eps):
        return x * [0.95, 0.7] + eps

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        return (y[:, 0] - x[:, 0] - 6 * (e[:, 0] - y[:, 0] + x[:, 1])) / 0.0225


class PartialIrreversibility(EquilibriumModel):
    """Abel and Eberly's firm buys capital at 1 and sells it at 0.8, with quadratic costs. Both are
    rates.
    """

    states, controls = ("k", "z"), ("buy", "sell", "q")
    domain, shocks = Box([0.3, -0.7], [3, 0.7]), Normal(std=0.15)

    def bounds(self, x):
        return [0, 0, 0], [np.inf, 0.9, np.inf]

    def initial_guess(self, x):
        return np.tile([0.1, 0, 1.2], (len(x), 1))

    def transition(self, x, y, eps):
        return x[:, 0] * (0.9 + y[:, 0] - y[:, 1]), 0.85 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        (k, z), (buy, sell, q) = x_next.T, y_next.T
        return (
            0.175 * np.exp(z) * k**-0.3
            - buy
            + 0.8 * sell
            - buy**2
            - sell**2
            + q * (0.9 + buy - sell)
        )

    def residual(self, x, y, e):
        buy, sell, q = y.T
        return 1 + 2 * buy - q, q - 0.8 + 2 * sell, q - 0.95 * e[:, 0]


class CreditCard(EquilibriumModel):
    """A household saves at 2%, or borrows up to one year's typical income at 8%."""

    states, controls = ("assets", "log_income"), ("save", "borrow")
    domain, shocks = Box([-1.08, -0.6], [6, 0.6]), Normal(std=0.12)

    def cash(self, x):
        return x[:, 0] + np.exp(x[:, 1])

    def c(self, x, y):
        return self.cash(x) - y[:, 0] + y[:, 1]

    def bounds(self, x):
        return [0, 0], [np.inf, 1]

    def initial_guess(self, x):
        return 0.9 * np.maximum(x[:, 0], 0), np.clip(-x[:, 0], 0, 1)

    def transition(self, x, y, eps):
        return 1.02 * y[:, 0] - 1.08 * y[:, 1], 0.9 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return self.c(x_next, y_next) ** -2

    def residual(self, x, y, e):
        sdf = 0.95 * e[:, 0] * self.c(x, y) ** 2
        return 1 - 1.02 * sdf, 1.08 * sdf - 1


class Entrepreneur(EquilibriumModel):
    """An owner with decreasing returns rents capital of at most twice her wealth, and saves her
    way out of the limit.
    """

    states, controls = ("wealth", "z"), ("c", "capital")
    domain, shocks = Box([0.2, -0.7], [20, 0.7]), Normal(std=0.2)

    def mpk(self, x, y):
        return 0.3 * np.exp(x[:, 1]) / y[:, 1] ** 0.5

    def bounds(self, x):
        return 1e-6, np.column_stack([np.full(len(x), np.inf), 2 * x[:, 0]])

    def initial_guess(self, x):
        return 0.1 * x[:, 0], 0.5 * x[:, 0]

    def transition(self, x, y, eps):
        (wealth, z), (c, k) = x.T, y.T
        return 1.03 * wealth + 0.6 * np.exp(z) * k**0.5 - 0.1 * k - c, 0.8 * z + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return y_next[:, 0] ** -1.5 * (1.03 + 2 * np.maximum(self.mpk(x_next, y_next) - 0.1, 0))

    def residual(self, x, y, e):
        return 0.92 * e[:, 0] * y[:, 0] ** 1.5 - 1, 1 - self.mpk(x, y) / 0.1


MODELS = {
    "costly_equity": CostlyEquity,
    "cash_management": CashManagement,
    "search_with_savings": SearchWithSavings,
    "lost_sales_orders": LostSalesOrders,
    "dividends_until_ruin": DeFinetti,
    "mothballed_mine": MothballedMine,
    "put_with_random_vol": RandomVolPut,
    "mortgage_refinancing": Refinancing,
    "groundwater": Groundwater,
    "debt_ceiling_economy": DebtCeiling,
    "target_zone": TargetZone,
    "partial_irreversibility": PartialIrreversibility,
    "credit_card": CreditCard,
    "entrepreneur": Entrepreneur,
}
