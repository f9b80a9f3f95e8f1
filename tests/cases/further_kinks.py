"""Fifteen applied models with a kink, from finance, households, industry and monetary policy.

The list was fixed before any was solved. Their answers are in
``tests/data/kinked_references.json``. Each comes from a NumPy solver of its own, which agrees
with itself at two resolutions and two widths to 2e-4 or better.
"""

import numpy as np

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, MarkovChain, Normal


class AsianCall(BellmanModel):
    """A year of monthly fixings and a strike of 100. Exercise is allowed from the third month."""

    states, controls, actions = ("price", "average", "month"), ("exercise",), [0, 1]
    domain, discrete = Box([70, 80], [140, 125]), {"month": range(13)}
    shocks = Normal(std=0.07, mean=0.004 - 0.07**2 / 2)

    def transition(self, x, y, eps):
        price, average, month = x.T
        price = price * np.exp(eps[:, 0])
        return price, ((month + 1) * average + price) / (month + 2), month + 1

    def reward(self, x, y):
        return np.where(y[:, 0] == 1, np.where(x[:, 2] >= 3, x[:, 1] - 100, -np.inf), 0)

    def discount(self, x, y):
        return np.exp(-0.004) * (1 - y[:, 0]) * (x[:, 2] < 12)


class Migration(BellmanModel):
    """Each year a worker picks a region. Moving costs two years' pay, and home has an amenity."""

    states, controls, actions = ("home_wage", "away_wage", "away"), ("live_away",), [0, 1]
    domain, discrete = Box([-0.6, -0.6], [0.6, 0.6]), {"away": [0, 1]}
    shocks, discount, taste_shock = Normal(std=[0.08, 0.11]), 0.95, 0.2

    def transition(self, x, y, eps):
        return 0.93 * x[:, 0] + eps[:, 0], 0.9 * x[:, 1] + eps[:, 1], y[:, 0]

    def reward(self, x, y):
        pay = np.where(y[:, 0] == 1, 1.15 * np.exp(x[:, 1]), np.exp(x[:, 0]) + 0.1)
        return pay - 2.0 * (y[:, 0] != x[:, 2])


class MortgageDefault(BellmanModel):
    """A loan of 0.9 at 5%. The choices are to pay (0), to sell (1) and to default (2)."""

    states, controls, actions = ("house", "year", "unemployed"), ("choice",), [0, 1, 2]
    domain, discrete = Box(0.4, 1.8), {"year": range(31)}
    shocks = MarkovChain([0, 1], [[0.95, 0.05], [0.6, 0.4]]), Normal(std=0.1, mean=0.005)

    def transition(self, x, y, eps):
        return x[:, 0] * np.exp(eps[:, 1]), x[:, 1] + 1

    def reward(self, x, y):
        house, year, unemployed = x.T
        payment = 0.9 * 0.05 / (1 - 1.05**-30)
        balance = payment * (1 - 1.05 ** (year - 30)) / 0.05
        stay = np.where(year == 30, house, 0.04 * house + 0.015 - payment * (1 + 0.8 * unemployed))
        return np.select([y[:, 0] == 0, y[:, 0] == 1], [stay, 0.94 * house - balance], -0.08)

    def discount(self, x, y):
        return 0.94 * (y[:, 0] == 0) * (x[:, 1] < 30)


class SequentialTrial(BellmanModel):
    """Sample (0), adopt (1) or reject (2). A batch's signal is normal, with mean 0.25 or -0.25."""

    states, controls, actions = ("belief",), ("choice",), [0, 1, 2]
    domain, shocks = Box(0.01, 0.99), (Discrete([-0.25, 0.25], [0.5, 0.5]), Normal(std=1.0))

    def probabilities(self, x, y):
        return 1 - x[:, 0], x[:, 0]

    def transition(self, x, y, eps):
        good = x[:, 0] * np.exp(0.5 * (eps[:, 0] + eps[:, 1]))
        return good / (good + 1 - x[:, 0])

    def reward(self, x, y):
        return np.select(
            [y[:, 0] == 0, y[:, 0] == 1], [-1.0, 100 * x[:, 0] - 80 * (1 - x[:, 0])], 0.0
        )

    def discount(self, x, y):
        return 1.0 * (y[:, 0] == 0)


class ProductionSmoothing(BellmanModel):
    """Output is cheapest at 1 and cannot pass 1.2. Backlogs cost ten times as much as stocks."""

    states, controls = ("stock", "demand"), ("output",)
    domain, shocks, discount = Box([-0.5, 0.6], [1.5, 1.4]), Normal(std=0.12), 0.98

    def bounds(self, x):
        return 0, 1.2

    def transition(self, x, y, eps):
        return x[:, 0] + y[:, 0] - x[:, 1], 0.3 + 0.7 * x[:, 1] + eps[:, 0]

    def reward(self, x, y):
        left = x[:, 0] + y[:, 0] - x[:, 1]
        return -0.5 * (y[:, 0] - 1) ** 2 - 0.02 * np.maximum(left, 0) - 0.2 * np.maximum(-left, 0)


class BermudanSwaption(BellmanModel):
    """Each year one may start to pay 4% on 100 until year ten. The rate is 4% plus the factors."""

    states, controls, actions = ("slow", "medium", "fast", "year"), ("exercise",), [0, 1]
    domain, discrete = Box([-0.03, -0.02, -0.015], [0.03, 0.02, 0.015]), {"year": range(10)}
    rho, sigma = np.array([0.97, 0.75, 0.4]), np.array([0.007, 0.006, 0.005])
    shocks = Normal(std=sigma)

    def transition(self, x, y, eps):
        return np.column_stack([self.rho * x[:, :3] + eps, x[:, 3] + 1])

    def reward(self, x, y):
        a, b, swap, left = 0.0, np.zeros(3), 1.0, 10 - x[:, 3]
        for n in range(1, 11):
            a, b = a - 0.04 + 0.5 * np.sum((b * self.sigma) ** 2), 1 + self.rho * b
            swap = swap - np.exp(a - x[:, :3] @ b) * (0.04 * (n <= left) + (n == left))
        return 100 * swap * y[:, 0]

    def discount(self, x, y):
        return np.exp(-0.04 - x[:, :3].sum(axis=1)) * (1 - y[:, 0]) * (x[:, 3] < 9)


class Schooling(BellmanModel):
    """Forty years are split between earning and learning, to maximise expected earnings."""

    states, controls = ("skill", "age"), ("study",)
    domain, discrete, shocks = Box(0.5, 4), {"age": range(40)}, Normal(std=0.1, mean=-0.005)

    def bounds(self, x):
        return 0, 1

    def transition(self, x, y, eps):
        return np.exp(eps[:, 0]) * (0.985 * x[:, 0] + 0.11 * (y[:, 0] * x[:, 0]) ** 0.7), x[
            :, 1
        ] + 1

    def reward(self, x, y):
        return (1 - y[:, 0]) * x[:, 0]

    def discount(self, x, y):
        return 0.96 * (x[:, 1] < 39)


class CropInsurance(BellmanModel):
    """One year in ten a drought takes half the crop. A premium of 0.05 buys a payout of 0.4.

    Risk aversion is 5, and the elasticity of substitution is 0.5.
    """

    states, controls, actions = ("cash",), ("insure", "c"), [0, 1]
    domain, shocks = Box(0.4, 5), (Discrete([0, 1], [0.9, 0.1]), Normal(std=0.15))

    def bounds(self, x, action):
        return 0.01, x[:, 0] - 0.05 * action[:, 0]

    def transition(self, x, y, eps):
        (insure, c), (drought, harvest) = y.T, eps.T
        return (
            1.02 * (x[:, 0] - c - 0.05 * insure)
            + np.exp(harvest) * (1 - 0.5 * drought)
            + 0.4 * insure * drought
        )

    def risk_transform(self, v):
        return v**-4.0

    def inverse_risk_transform(self, e):
        return e**-0.25

    def aggregate(self, x, y, certain):
        return 1 / (0.08 / y[:, 1] + 0.92 / certain[:, 0])


class IdlePlants(EquilibriumModel):
    """At most all plants run, and each that runs needs at least one unit of hours."""

    states, controls = ("k", "z"), ("c", "plants", "hours")
    domain, shocks = Box([32, -0.07], [43, 0.07]), Normal(std=0.008)

    def output(self, x, y):
        return np.exp(x[:, 1]) * x[:, 0] ** 0.36 * y[:, 1] ** 0.64 * y[:, 2] ** 0.58

    def bounds(self, x):
        return [0.1, 0.1, 1], [np.inf, 1, np.inf]

    def initial_guess(self, x):
        return 0.74 * np.exp(x[:, 1]) * x[:, 0] ** 0.36, np.ones(len(x)), np.ones(len(x))

    def transition(self, x, y, eps):
        return 0.975 * x[:, 0] + self.output(x, y) - y[:, 0], 0.95 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return 0.99 * (0.975 + 0.36 * self.output(x_next, y_next) / x_next[:, 0]) / y_next[:, 0]

    def residual(self, x, y, e):
        c, plants, hours = y.T
        labour_share = 0.87 * c * plants * hours / self.output(x, y)
        return c * e[:, 0] - 1, labour_share / 0.64 - 1, labour_share / 0.58 - 1


class OilDrilling(EquilibriumModel):
    """After Anderson, Kellogg and Salant. Capacity declines by 10% a year and costs 0.3 to run."""

    states, controls = ("capacity", "demand", "rig_cost"), ("drilling", "well_value")
    domain, shocks = Box([0.6, -0.6, -0.3], [1.5, 0.6, 0.3]), Normal(std=[0.15, 0.1])

    def bounds(self, x):
        return 0, np.inf

    def initial_guess(self, x):
        return np.full(len(x), 0.1), np.full(len(x), 3.7)

    def transition(self, x, y, eps):
        return 0.9 * x[:, 0] + y[:, 0], 0.85 * x[:, 1] + eps[:, 0], 0.7 * x[:, 2] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        margin = np.maximum(np.exp(x_next[:, 1]) / x_next[:, 0] ** 2 - 0.3, 0)
        return 0.92 * (margin + 0.9 * y_next[:, 1])

    def residual(self, x, y, e):
        return np.exp(x[:, 2]) * (2.75 + 10 * y[:, 0]) / e[:, 0] - 1, y[:, 1] / e[:, 0] - 1


class ResaleOption(EquilibriumModel):
    """Nobody can sell short. One group is rational; the other extrapolates and has moods."""

    states, controls = ("log_dividend", "mood"), ("price",)
    domain, shocks = Box([-0.4, -0.8], [0.4, 0.8]), Normal(std=[0.1, 0.2])

    def initial_guess(self, x):
        return np.full(len(x), 20.0)

    def transition(self, x, y, eps):
        return 0.85 * x[:, 0] + eps[:, 0], 0.8 * x[:, 1] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next, eps):
        payoff = 0.95 * (np.exp(x_next[:, 0]) + y_next[:, 0])
        bias = x[:, 1] + 0.5 * x[:, 0]  # In standard deviations of the dividend's shock.
        return payoff, payoff * np.exp(bias * eps[:, 0] / 0.1 - bias**2 / 2)

    def residual(self, x, y, e):
        return y[:, 0] / np.maximum(e[:, 0], e[:, 1]) - 1


class ForwardGuidance(EquilibriumModel):
    """The states are last quarter's multipliers on the Euler equation and the Phillips curve.

    Rates are in per cent a quarter. Crises recur, and last five quarters on average.
    """

    states, controls = (
        ("euler_lag", "phillips_lag", "natural_rate"),
        ("inflation", "gap", "rate", "euler", "phillips"),
    )
    domain, shocks = (
        Box([0, -0.4], [0.04, 0.2]),
        MarkovChain([-0.5, 1.0], [[0.8, 0.2], [0.01, 0.99]]),
    )

    def bounds(self, x):
        return [-np.inf, -np.inf, -np.inf, 0, -np.inf], np.inf

    def initial_guess(self, x):
        zero = np.zeros(len(x))
        return zero, zero, np.maximum(x[:, 2], 0), zero, zero

    def transition(self, x, y, eps):
        return y[:, 3], y[:, 4]

    def integrand(self, x, y, x_next, y_next):
        return y_next[:, 0], y_next[:, 1]

    def residual(self, x, y, e):
        inflation, gap, rate, euler, phillips = y.T
        return (
            inflation - 0.02 * gap - 0.99 * e[:, 0],
            gap + (euler - x[:, 0] / 0.99 - 0.02 * phillips) / 0.003,
            gap - e[:, 1] + 0.5 * (rate - e[:, 0] - x[:, 2]),
            rate,
            phillips - x[:, 1] + inflation - 0.5 * x[:, 0] / 0.99,
        )


class CashInAdvance(EquilibriumModel):
    """After Hodrick, Kocherlakota and Lucas, at low inflation. Balances are over spending."""

    states, controls = ("money_growth", "output_growth"), ("balances", "multiplier")
    domain, shocks = Box([-0.06, -0.05], [0.08, 0.07]), Normal(std=[0.02, 0.02])

    def bounds(self, x):
        return [-np.inf, 0], np.inf

    def initial_guess(self, x):
        return np.ones(len(x)), np.full(len(x), 0.03)

    def transition(self, x, y, eps):
        return 0.004 + 0.6 * x[:, 0] + eps[:, 0], 0.006 + 0.4 * x[:, 1] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        return 0.99 * np.exp(-x_next[:, 1] - x[:, 0]) * y_next[:, 0]

    def residual(self, x, y, e):
        return 1 - y[:, 1] - e[:, 0] / y[:, 0], y[:, 0] - 1


class VillageInsurance(EquilibriumModel):
    """Two households with log utility share one unit. Either may leave, at a penalty."""

    states, controls = ("last_share", "log_income_ratio"), ("share", "v1", "v2", "mu1", "mu2")
    domain, shocks = Box(0.25, 0.75), MarkovChain.rouwenhorst(5, rho=0.5, sigma=0.5)

    def outside(self, x):
        p = (
            np.array(
                [
                    [81, 108, 54, 12, 1],
                    [27, 108, 90, 28, 3],
                    [9, 60, 118, 60, 9],
                    [3, 28, 90, 108, 27],
                    [1, 12, 54, 108, 81],
                ]
            )
            / 256
        )
        z = np.ravel(self.shocks.values)
        autarky = np.linalg.solve(np.eye(5) - 0.8 * p, -np.log1p(np.exp(-z))) - 0.02
        return np.interp(x[:, 1], z, autarky), np.interp(-x[:, 1], z, autarky)

    def bounds(self, x):
        return [0.01, -np.inf, -np.inf, 0, 0], [0.99, np.inf, np.inf, np.inf, np.inf]

    def initial_guess(self, x):
        share = x[:, 0]
        return share, np.log(share) / 0.2, np.log(1 - share) / 0.2, 0 * share, 0 * share

    def transition(self, x, y, eps):
        return y[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return y_next[:, 1], y_next[:, 2]

    def residual(self, x, y, e):
        (share, v1, v2, mu1, mu2), (out1, out2) = y.T, self.outside(x)
        weight1, weight2 = x[:, 0] * (1 + mu1), (1 - x[:, 0]) * (1 + mu2)
        return (
            share - weight1 / (weight1 + weight2),
            v1 - np.log(share) - 0.8 * e[:, 0],
            v2 - np.log(1 - share) - 0.8 * e[:, 1],
            v1 - out1,
            v2 - out2,
        )


class HabitSaving(EquilibriumModel):
    """Utility is -sqrt(habit) / c, and the habit is last year's consumption."""

    states, controls = ("cash", "habit"), ("saving", "marginal_value")
    domain, shocks = Box([0.5, 0.6], [4, 1.6]), Normal(std=0.2, mean=-0.02)

    def bounds(self, x):
        return [0, -np.inf], np.column_stack([x[:, 0] - 1e-3, np.full(len(x), np.inf)])

    def initial_guess(self, x):
        c = np.minimum(x[:, 0], 0.85 + 0.15 * x[:, 0])
        return x[:, 0] - c, 0.5 * np.sqrt(x[:, 1]) / c**2

    def transition(self, x, y, eps):
        return 1.03 * y[:, 0] + np.exp(eps[:, 0]), x[:, 0] - y[:, 0]

    def integrand(self, x, y, x_next, y_next):
        c_next = x_next[:, 0] - y_next[:, 0]
        return 0.95 * 1.03 * y_next[:, 1], 0.95 * 0.5 / (np.sqrt(x_next[:, 1]) * c_next)

    def residual(self, x, y, e):
        marginal = np.sqrt(x[:, 1]) / (x[:, 0] - y[:, 0]) ** 2
        return marginal / (e[:, 0] + e[:, 1]) - 1, (y[:, 1] + e[:, 1]) / marginal - 1


MODELS = {
    "asian_call": AsianCall,
    "migration": Migration,
    "mortgage_default": MortgageDefault,
    "sequential_trial": SequentialTrial,
    "production_smoothing": ProductionSmoothing,
    "bermudan_swaption": BermudanSwaption,
    "schooling": Schooling,
    "crop_insurance": CropInsurance,
    "idle_plants": IdlePlants,
    "oil_drilling": OilDrilling,
    "resale_option": ResaleOption,
    "forward_guidance": ForwardGuidance,
    "cash_in_advance": CashInAdvance,
    "village_insurance": VillageInsurance,
    "habit_saving": HabitSaving,
}
