"""Twenty applied models with a kink, from real options, households, inventories and macroeconomics.

The list was fixed before any was solved. Their answers are in
``tests/data/kinked_references.json``. Each comes from a NumPy solver of its own, which agrees
with itself at two resolutions and two widths to 1e-4 or better.
"""

import numpy as np
from scipy import special, stats

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, MarkovChain, Normal


def shortage(level, mean, std):
    """The expected excess of a normal demand over `level`."""
    d = (level - mean) / std
    return std * (np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi) - d * special.ndtr(-d))


class OilFieldOption(BellmanModel):
    """Each quarter a field may be developed at a cost of 1. The log price has a passing and a
    lasting part.
    """

    states, controls, actions = ("short", "long"), ("develop",), [0, 1]
    domain = Box([-0.5, -0.7], [0.5, 0.7])
    shocks = Normal(cov=[[0.12**2, 0.3 * 0.12 * 0.0725], [0.3 * 0.12 * 0.0725, 0.0725**2]])

    def transition(self, x, y, eps):
        return 0.69 * x[:, 0] + eps[:, 0], x[:, 1] + eps[:, 1]

    def reward(self, x, y):
        return y[:, 0] * (np.exp(x[:, 1]) * (0.75 + 0.25 * np.exp(x[:, 0])) - 1)

    def discount(self, x, y):
        return 0.98 * (1 - y[:, 0])


class SwingContract(BellmanModel):
    """At most one right a day buys power at 42. Spikes halve in a day."""

    states, controls, actions = ("base", "spike", "day", "rights"), ("take",), [0, 1]
    domain, discrete = Box([-0.5, 0], [0.5, 1]), {"day": range(20), "rights": range(7)}
    shocks = Normal(std=0.07), Discrete([0, 0.4, 0.8], [0.94, 0.04, 0.02])

    def transition(self, x, y, eps):
        base, spike, day, rights = x.T
        return 0.93 * base + eps[:, 0], 0.5 * spike + eps[:, 1], day + 1, rights - y[:, 0]

    def reward(self, x, y):
        return np.where(y[:, 0] > x[:, 3], -np.inf, y[:, 0] * (40 * np.exp(x[:, 0] + x[:, 1]) - 42))

    def discount(self, x, y):
        return 0.9999 * (x[:, 2] < 19)


class ConvertibleBond(BellmanModel):
    """Five years of half-yearly coupons of 2, a credit spread of 2%, and a call at 110 after two
    years.
    """

    states, controls, actions = ("stock", "rate", "date"), ("convert",), [0, 1]
    domain, discrete, shocks = (
        Box([40, 0], [160, 0.08]),
        {"date": range(11)},
        Normal(std=[0.21, 0.007]),
    )

    def transition(self, x, y, eps):
        stock, rate, date = x.T
        return (
            stock * np.exp(0.5 * (rate - 0.01) - 0.21**2 / 2 + eps[:, 0]),
            0.004 + 0.9 * rate + eps[:, 1],
            date + 1,
        )

    def aggregate(self, x, y, certain):
        stock, rate, date = x.T
        held = np.exp(-0.5 * (rate + 0.02)) * (2 + certain[:, 0])
        held = np.where(date >= 4, np.minimum(held, 110), held)
        return np.where(y[:, 0] == 1, stock, np.where(date == 10, 100, held))


class PatentRenewal(BellmanModel):
    """Returns decay by 10% unless a better use is found, which grows rarer with age. 7% of patents
    go obsolete a year.
    """

    states, controls, actions = ("returns", "age"), ("renew",), [0, 1]
    domain, discrete, shocks = Box(0, 6), {"age": range(20)}, stats.expon()

    def transition(self, x, y, eps):
        returns, age = x.T
        return np.maximum(0.9 * returns, 2 * 0.6**age * eps[:, 0] - 0.3), age + 1

    def reward(self, x, y):
        return y[:, 0] * (x[:, 0] - 0.15 * 1.17 ** x[:, 1])

    def discount(self, x, y):
        return 0.9 * 0.93 * y[:, 0] * (x[:, 1] < 19)


class DualSourcing(BellmanModel):
    """A regular order costs 10 a unit and takes two periods. An expedited one costs 12 and comes at
    once.
    """

    states, controls, discount = ("inventory", "pipeline"), ("expedited", "regular"), 0.97
    domain, shocks = Box([-5, 0], [30, 15]), Normal(mean=10, std=3)

    def bounds(self, x):
        return (0, 0), (40, 15)

    def transition(self, x, y, eps):
        return x[:, 0] + y[:, 0] - eps[:, 0] + x[:, 1], y[:, 1]

    def reward(self, x, y):
        level = x[:, 0] + y[:, 0]
        return (
            -12 * y[:, 0] - 10 * y[:, 1] - 0.5 * (level - 10) - (0.5 + 9.5) * shortage(level, 10, 3)
        )


class JointReplenishment(BellmanModel):
    """Any order costs 20, and each item in it 5 more. Holding costs 0.5 and 0.8, and a backlog 8
    and 10.
    """

    states, controls = ("stock_1", "stock_2"), ("order_1", "order_2", "level_1", "level_2")
    actions, discount = [[0, 0], [1, 0], [0, 1], [1, 1]], 0.98
    domain, shocks = Box([-4, -4], [20, 16]), Normal(mean=[4, 3], std=[1.3, 1])

    def bounds(self, x, action):
        return x, np.where(action == 1, np.maximum(x, 25), x)

    def transition(self, x, y, eps):
        return y[:, 2:] - eps

    def reward(self, x, y):
        one, two, a, b = y.T
        stock = 0.5 * (a - 4) + 8.5 * shortage(a, 4, 1.3) + 0.8 * (b - 3) + 10.8 * shortage(b, 3, 1)
        return -20 * np.maximum(one, two) - 5 * (one + two) - stock


class FemaleLabourSupply(BellmanModel):
    """Work builds skill and brings offers. A young child costs care, and welfare tops income up to
    0.7.
    """

    states, controls = ("skill", "husband", "age", "offer", "child"), ("hours",)
    actions, taste_shock = [0, 0.5, 1], 0.1
    domain, discrete = Box([-0.6, -0.8], [1, 0.8]), {"age": range(30), "offer": [0, 1]}
    shocks = (
        Normal(std=[0.08, 0.15]),
        Discrete([0, 1], [0.5, 0.5]),
        MarkovChain([0, 1], [[0.92, 0.08], [0.2, 0.8]]),
    )

    def probabilities(self, x, y):
        offer = np.where(y[:, 0] > 0, 0.95, 0.6)
        return 1 - offer, offer

    def transition(self, x, y, eps):
        return (
            0.95 * x[:, 0] + 0.04 * y[:, 0] + eps[:, 0],
            0.9 * x[:, 1] + eps[:, 1],
            x[:, 2] + 1,
            eps[:, 2],
        )

    def reward(self, x, y):
        (skill, husband, _age, offer, child), hours = x.T, y[:, 0]
        income = np.maximum(np.exp(husband) + hours * (0.6 * np.exp(skill) - 0.2 * child), 0.7)
        return np.where(hours > offer, -np.inf, np.log(income) - (0.45 + 0.15 * child) * hours**1.5)

    def discount(self, x, y):
        return 0.96 * (x[:, 2] < 29)


class WithdrawalGuarantee(BellmanModel):
    """10 a year may be drawn freely, even from an empty account, and more at a penalty of 10%. The
    fee is 1.3%.
    """

    states, controls = ("account", "guarantee", "year"), ("withdrawal",)
    domain, discrete, shocks = Box([0, 0], [200, 100]), {"year": range(10)}, Normal(std=0.2)

    def bounds(self, x):
        return 0, x[:, 1]

    def transition(self, x, y, eps):
        (account, guarantee, year), w = x.T, y[:, 0]
        return (
            np.maximum(account - w, 0) * np.exp(0.05 - 0.013 - 0.02 + eps[:, 0]),
            guarantee - w,
            year + 1,
        )

    def reward(self, x, y):
        w = y[:, 0]
        return w - 0.1 * np.maximum(w - 10, 0) + (x[:, 2] == 9) * np.maximum(x[:, 0] - w, 0)

    def discount(self, x, y):
        return np.exp(-0.05) * (x[:, 2] < 9)


class StockMarketEntry(BellmanModel):
    """Thirty years of work and fifteen on a pension. Holding stocks costs 0.02 a year. Risk
    aversion is 5, the EIS 0.5.
    """

    states, controls, actions = ("cash", "age", "z"), ("participate", "c", "share"), [0, 1]
    domain, discrete = Box(0.4, 20), {"age": range(45)}
    shocks = (
        Normal(std=[0.157, 0.15]),
        MarkovChain([-0.3, 0, 0.3], [[0.95, 0.05, 0], [0.025, 0.95, 0.025], [0, 0.05, 0.95]]),
    )

    def bounds(self, x, action):
        return (0.01, 0), np.column_stack([x[:, 0] - 0.02 * action[:, 0], action[:, 0]])

    def transition(self, x, y, eps):
        (cash, age, _z), (participate, c, share) = x.T, y.T
        gross = 1.02 + share * (np.exp(0.046 + eps[:, 0]) - 1.02)
        income = np.where(age < 29, np.exp(eps[:, 2] + eps[:, 1]), 0.68 * np.exp(eps[:, 2]))
        return gross * (cash - c - 0.02 * participate) + income, age + 1

    def risk_transform(self, v):
        return v**-4.0

    def inverse_risk_transform(self, e):
        return e**-0.25

    def aggregate(self, x, y, certain):
        return np.where(x[:, 1] < 44, 1 / (0.04 / y[:, 1] + 0.96 / certain[:, 0]), y[:, 1])


class MedicalExpenses(BellmanModel):
    """From 70 to 94, in units of $10,000. Bills rise with age and bad health, and Medicaid
    guarantees cash of 0.4.
    """

    states, controls = ("cash", "age", "sick"), ("c",)
    domain, discrete = Box(0.4, 30), {"age": range(25)}
    shocks = Normal(std=1), MarkovChain([0, 1], [[0.85, 0.15], [0.25, 0.75]])

    def bounds(self, x):
        return 0.05, x[:, 0]

    def transition(self, x, y, eps):
        bill = np.exp(-2 + 0.06 * x[:, 1] + 0.5 * eps[:, 1] + eps[:, 0])
        return np.maximum(1.02 * (x[:, 0] - y[:, 0]) + 1.5 - bill, 0.4), x[:, 1] + 1

    def reward(self, x, y):
        return -0.5 / y[:, 0] ** 2

    def discount(self, x, y):
        _cash, age, sick = x.T
        return 0.97 * (1 - 0.02 * np.exp(0.09 * age) * (1 + sick)) * (age < 24)


class FuelSwitching(BellmanModel):
    """Monthly, per MWh. The mode is 0 for off, 1 for gas and 2 for coal. Starting costs 6, and
    changing fuel 3.
    """

    states, controls, actions = (
        ("power", "gas", "coal", "carbon", "mode"),
        ("next_mode",),
        [0, 1, 2],
    )
    domain, discrete = Box([-0.4, -0.4, -0.3, -0.5], [0.4, 0.4, 0.3, 0.5]), {"mode": [0, 1, 2]}
    shocks, discount = Normal(std=[0.15, 0.1, 0.07, 0.1]), 0.99

    def transition(self, x, y, eps):
        return np.column_stack([x[:, :4] * [0.6, 0.85, 0.85, 0.9] + eps, y])

    def reward(self, x, y):
        (power, gas, coal, carbon), old, new = np.exp(x[:, :4]).T, x[:, 4], y[:, 0]
        margin = 50 * power - np.where(new == 1, 36 * gas + 8 * carbon, 26 * coal + 18 * carbon)
        return (new > 0) * (margin - np.where(old == 0, 6, 3 * (old != new)))


class HiringAndFiring(BellmanModel):
    """A tenth of the staff quits each year. A hire costs 0.15 of the annual wage, and a dismissal
    0.5.
    """

    states, controls, discount = ("staff", "demand", "volatility"), ("staff_next",), 0.95
    domain = Box([0.3, -1], [3, 1])
    shocks = Normal(std=1), MarkovChain([0.15, 0.3], [[0.9, 0.1], [0.3, 0.7]])

    def bounds(self, x):
        return 0.1, 8

    def transition(self, x, y, eps):
        return y[:, 0], 0.9 * x[:, 1] + x[:, 2] * eps[:, 0]

    def reward(self, x, y):
        n = y[:, 0]
        change = n - 0.9 * x[:, 0]
        return (
            np.exp(0.36 * x[:, 1]) * n**0.64 / 0.64
            - n
            - 0.15 * np.maximum(change, 0)
            - 0.5 * np.maximum(-change, 0)
        )


class SalmonFarm(BellmanModel):
    """Monthly, per fish. Heavier fish fetch more a kilo. A harvest costs 8 with the new smolt,
    which weighs 0.3 kg.
    """

    states, controls, actions, discount = ("weight", "price", "feed"), ("harvest",), [0, 1], 0.99
    domain, shocks = Box([0.3, -0.5, -0.25], [7, 0.5, 0.25]), Normal(std=[0.04, 0.09, 0.035])

    def kept(self, x, y):
        return np.where(y[:, 0] == 1, 0.3, x[:, 0])

    def growth(self, w):
        return 0.6 * (w ** (2 / 3) - w / 2)

    def transition(self, x, y, eps):
        w = self.kept(x, y)
        return (
            (w + self.growth(w)) * np.exp(eps[:, 0]),
            0.9 * x[:, 1] + eps[:, 1],
            0.95 * x[:, 2] + eps[:, 2],
        )

    def reward(self, x, y):
        (weight, price, feed), w = x.T, self.kept(x, y)
        sales = 6 * np.exp(price) * weight * (1 - np.exp(-0.7 * weight))
        return y[:, 0] * (sales - 8) - 1.5 * np.exp(feed) * (1.1 * self.growth(w) + 0.04 * w)


class ForeignReserves(EquilibriumModel):
    """A country that grows at 4.6% and cannot borrow pays for imports from exports and reserves."""

    states, controls = ("reserves", "log_exports"), ("reserves_next",)
    domain, shocks = Box([0, -0.7], [1.5, 0.7]), Normal(std=0.16)

    def funds(self, x):
        return 1.0356 / 1.046 * x[:, 0] + 0.676 * np.exp(x[:, 1])

    def bounds(self, x):
        return 0, self.funds(x) - 1e-6

    def transition(self, x, y, eps):
        return y[:, 0], 0.78 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return 0.99 * 1.0356 / 1.046**2 * (self.funds(x_next) - y_next[:, 0]) ** -1.36

    def residual(self, x, y, e):
        return e[:, 0] ** (-1 / 1.36) / (self.funds(x) - y[:, 0]) - 1


class ShadowRateRule(EquilibriumModel):
    """In percent a quarter. The rule smooths the rate that the bank would like, which may be
    negative.
    """

    states, controls = ("shadow_lag", "natural", "cost_push"), ("gap", "inflation", "rate")
    domain, shocks = Box([-1, -1.2, -0.3], [2, 1.2, 0.3]), Normal(std=[0.25, 0.1])

    def shadow(self, x, y):
        return 0.7 * x[:, 0] + 0.3 * (0.6 + 1.5 * y[:, 1] + 0.25 * y[:, 0])

    def bounds(self, x):
        return (-np.inf, -np.inf, 0), np.inf

    def initial_guess(self, x):
        return np.tile([0, 0, 0.6], (len(x), 1))

    def transition(self, x, y, eps):
        return self.shadow(x, y), 0.8 * x[:, 1] + eps[:, 0], 0.5 * x[:, 2] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        return y_next[:, :2]

    def residual(self, x, y, e):
        gap, inflation, rate = y.T
        return (
            gap - e[:, 0] + rate - e[:, 1] - 0.6 - x[:, 1],
            inflation - 0.99 * e[:, 1] - 0.03 * gap - x[:, 2],
            rate - self.shadow(x, y),
        )


class DownwardRigidWages(EquilibriumModel):
    """Quarterly, in logs, after Daly and Hobijn. Only inflation lowers the real wage, and `mu` is
    the floor's multiplier.
    """

    states, controls = ("wage_lag", "productivity", "inflation"), ("wage", "mu")
    domain = Box([-0.2, -0.25], [0.2, 0.25])
    shocks = Normal(std=0.03), MarkovChain([0.0025, 0.01], [[0.95, 0.05], [0.05, 0.95]])

    def bounds(self, x):
        return np.column_stack([x[:, 0] - x[:, 2], np.full(len(x), -np.inf)]), np.inf

    def initial_guess(self, x):
        return np.maximum(x[:, 0], 0.5 * x[:, 1]), np.zeros(len(x))

    def transition(self, x, y, eps):
        return y[:, 0], 0.95 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return y_next[:, 1]

    def residual(self, x, y, e):
        hours = np.exp(-2.5 * (y[:, 0] - x[:, 1]))
        loss = 1.5 * (np.exp(y[:, 0]) * hours - hours**1.5) + 0.99 * e[:, 0]
        return loss, y[:, 1] - loss


class GrainTrade(EquilibriumModel):
    """After Gouel and Jean. Trade costs 0.2 either way, storage 0.02, and the silos hold half a
    harvest.
    """

    states, controls = ("available", "log_world_price"), ("stored", "imports", "exports")
    domain, shocks = Box([0.75, -0.6], [1.7, 0.6]), Normal(mean=[1, 0], std=[0.08, 0.17])

    def price(self, x, y):
        return (x[:, 0] - y[:, 0] + y[:, 1] - y[:, 2]) ** -2.5

    def bounds(self, x):
        return 0, (0.5, np.inf, np.inf)

    def initial_guess(self, x):
        return np.zeros((len(x), 3))

    def transition(self, x, y, eps):
        return 0.98 * y[:, 0] + eps[:, 0], 0.7 * x[:, 1] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        return self.price(x_next, y_next)

    def residual(self, x, y, e):
        p, world = self.price(x, y), np.exp(x[:, 1])
        return p + 0.02 - 0.95 * 0.98 * e[:, 0], world + 0.2 - p, p - (world - 0.2)


class TwoAgentBond(EquilibriumModel):
    """Two agents with risk aversion 2 split a random output in random shares. Neither may owe more
    than 0.25.
    """

    states, controls = ("bond", "share", "output"), ("bond_next", "price")
    domain = Box(-0.25, 0.25)
    shocks = (
        MarkovChain(
            [0.35, 0.5, 0.65], [[0.64, 0.32, 0.04], [0.16, 0.68, 0.16], [0.04, 0.32, 0.64]]
        ),
        MarkovChain([0.97, 1.03], [[0.75, 0.25], [0.25, 0.75]]),
    )

    def consumption(self, x, y):
        first = x[:, 1] * x[:, 2] + x[:, 0] - y[:, 1] * y[:, 0]
        return np.column_stack([first, x[:, 2] - first])

    def bounds(self, x):
        return (-0.25, 0), (0.25, np.inf)

    def initial_guess(self, x):
        return x[:, 0], np.full(len(x), 0.95)

    def transition(self, x, y, eps):
        return y[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return self.consumption(x_next, y_next) ** -2.0

    def residual(self, x, y, e):
        first, second = (0.95 * e * self.consumption(x, y) ** 2).T
        return second - first, y[:, 1] - np.maximum(first, second)


class VacancyPosting(EquilibriumModel):
    """Monthly, with log utility. A vacancy costs 0.5 and a hire 0.5 more. The wage is mostly the
    outside option, 0.85.
    """

    states, controls = ("employment", "z"), ("vacancies", "job_value")
    domain, shocks = Box([0.6, -0.16], [0.98, 0.16]), Normal(std=0.01)

    def market(self, x, y):
        tightness = y[:, 0] / (1 - x[:, 0])
        fill = (1 + tightness**1.25) ** -0.8
        cost = 0.5 + 0.5 * fill
        return tightness, fill, cost, np.exp(x[:, 1]) * x[:, 0] - cost * y[:, 0]

    def bounds(self, x):
        return (0, -np.inf), np.inf

    def initial_guess(self, x):
        return 1 - x[:, 0], np.full(len(x), 1.4)

    def transition(self, x, y, eps):
        return 0.96 * x[:, 0] + self.market(x, y)[1] * y[:, 0], 0.983 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        tightness, _fill, cost, c = self.market(x_next, y_next)
        product = np.exp(x_next[:, 1])
        wage = 0.04 * (product + cost * tightness) + 0.96 * 0.85
        return (product - wage + 0.96 * y_next[:, 1]) / c

    def residual(self, x, y, e):
        _tightness, fill, cost, c = self.market(x, y)
        return cost / fill - y[:, 1], y[:, 1] - 0.9954 * c * e[:, 0]


class HousingSupply(EquilibriumModel):
    """Annual, after Glaeser and Gyourko. Houses wear by 2% and take a year to build, and permits
    are capped at 0.05.
    """

    states, controls = ("stock", "demand", "cost"), ("starts", "price")
    domain, shocks = Box([0.8, -0.3, -0.15], [1.25, 0.3, 0.15]), Normal(std=[0.05, 0.04])

    def bounds(self, x):
        return (0, -np.inf), (0.05, np.inf)

    def initial_guess(self, x):
        return np.tile([0.02, 1], (len(x), 1))

    def transition(self, x, y, eps):
        return 0.98 * x[:, 0] + y[:, 0], 0.9 * x[:, 1] + eps[:, 0], 0.8 * x[:, 2] + eps[:, 1]

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * y_next[:, 1]

    def residual(self, x, y, e):
        rent = 0.069 * np.exp(x[:, 1]) * x[:, 0] ** -1.4
        return np.exp(x[:, 2]) * (0.85 + 5 * y[:, 0]) - e[:, 0], y[:, 1] - rent - 0.98 * e[:, 0]


MODELS = {
    "oil_field_option": OilFieldOption,
    "swing_contract": SwingContract,
    "convertible_bond": ConvertibleBond,
    "patent_renewal": PatentRenewal,
    "dual_sourcing": DualSourcing,
    "joint_replenishment": JointReplenishment,
    "female_labour_supply": FemaleLabourSupply,
    "withdrawal_guarantee": WithdrawalGuarantee,
    "stock_market_entry": StockMarketEntry,
    "medical_expenses": MedicalExpenses,
    "fuel_switching": FuelSwitching,
    "hiring_and_firing": HiringAndFiring,
    "salmon_farm": SalmonFarm,
    "foreign_reserves": ForeignReserves,
    "shadow_rate_rule": ShadowRateRule,
    "downward_rigid_wages": DownwardRigidWages,
    "grain_trade": GrainTrade,
    "two_agent_bond": TwoAgentBond,
    "vacancy_posting": VacancyPosting,
    "housing_supply": HousingSupply,
}
