"""Models with discrete states or choices.

The calibrations are not the papers'. The numbers come from closed forms, or from NumPy solvers that
do not use the library and that moved by less than 1e-5 when their grids were doubled.
"""

import numpy as np
from scipy import stats

from fpestim import Box
from fpestim.problems import BellmanModel
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.cases import case, off, off_by_column, points, solve, worst


@case
def inventory_with_poisson_demand():
    demand = np.arange(16)
    odds = np.append(stats.poisson.pmf(demand[:-1], 4), stats.poisson.sf(14, 4))

    class Model(BellmanModel):
        states, controls, discount = ("stock",), ("order",), 0.97
        domain, discrete, actions = None, {"stock": range(26)}, np.arange(21)
        shocks = Discrete(demand, odds)

        def transition(self, x, y, eps):
            return np.maximum(x + y - eps, 0)

        def reward(self, x, y):
            order, shelf = y[:, 0], x[:, 0] + y[:, 0]
            sales = np.minimum(shelf[:, None], demand) @ odds
            return np.where(
                shelf <= 25, 3 * sales - order - 5 * (order > 0) - 0.16 * shelf, -np.inf
            )

    # fmt: off
    solver = solve(Model())
    X = points([[0], [1], [2], [3], [6], [12], [25]])
    return worst(
        off(solver.predict(X), [148.54916, 149.54916, 150.54916, 151.91271, 157.13189, 165.16147,
            176.64821]),
        off(solver.policy(X), [16, 15, 14, 0, 0, 0, 0]),
        off(solver.stationary_distribution().mean("stock"), 6.5752383),
    )
    # fmt: on


@case
def queue_admission():
    """A fee of 0 means that nobody came."""

    class Model(BellmanModel):
        states, controls, actions, discount = ("queue", "fee"), ("admit",), [0, 1], 0.99
        shocks = (Discrete([0, 2, 5, 12], [0.3, 0.3, 0.25, 0.15]), Discrete([0, 1], [0.55, 0.45]))

        def __init__(self, capacity=15, waiting_cost=0.25):
            self.capacity, self.waiting_cost = capacity, waiting_cost

        @property
        def discrete(self):
            return {"queue": range(self.capacity + 1), "fee": [0, 2, 5, 12]}

        def transition(self, x, y, eps):
            fee, served = eps.T
            return np.maximum(x[:, 0] + y[:, 0] - served, 0), fee

        def reward(self, x, y):
            (queue, fee), admit = x.T, y[:, 0]
            barred = (admit == 1) & ((fee == 0) | (queue == self.capacity))
            return np.where(barred, -np.inf, admit * fee - self.waiting_cost * (queue + admit))

    # fmt: off
    solver = solve(Model())
    X = points([[0, 0], [0, 2], [2, 2], [2, 5], [5, 5], [5, 12], [12, 12], [15, 12]])
    return worst(
        off(solver.predict(X), [249.6765, 250.06505, 244.52272, 244.8343, 228.33621, 233.65968,
            171.38027, 137.05824]),
        off(solver.policy(X), [0, 1, 0, 1, 0, 1, 1, 0]),
        off(solver.stationary_distribution().mean("queue"), 1.4730466),
    )
    # fmt: on


@case
def machine_replacement_logit():
    class Model(BellmanModel):
        states, controls, actions = ("wear",), ("replace",), [0, 1]
        domain, shocks, discount, taste_shock = Box(0, 12), stats.gamma(2, scale=0.25), 0.95, 0.8

        def transition(self, x, y, eps):
            return (1 - y) * x + eps

        def reward(self, x, y):
            return np.where(y == 1, -6.0, -0.4 * x)

    # fmt: off
    solver = solve(Model())
    X = points([[0], [1], [2.5], [4], [6], [10]])
    return worst(
        off(solver.predict(X), [-21.335796, -23.509981, -25.639226, -26.627376, -27.10103,
            -27.306201]),
        off(solver.choice_probabilities(X), [[0.99944722, 0.00055277864], [0.99162766,
            0.0083723438], [0.88012018, 0.11987982], [0.58773046, 0.41226954], [0.25473081,
            0.74526919], [0.036850056, 0.96314994]]),
        off(solver.stationary_distribution().mean("wear"), 2.1249367),
    )
    # fmt: on


@case
def entry_and_exit_logit():
    class Model(BellmanModel):
        states, controls, actions, discount = ("incumbent", "demand"), ("active",), [0, 1], 0.95
        discrete, shocks = {"incumbent": [0, 1]}, MarkovChain.rouwenhorst(7, rho=0.85, sigma=0.25)

        def __init__(self, fixed_cost=1.2, entry_cost=2.5, scrap=0.5, taste_shock=0.6):
            self.fixed_cost, self.entry_cost, self.scrap, self.taste_shock = (
                fixed_cost,
                entry_cost,
                scrap,
                taste_shock,
            )

        def transition(self, x, y, eps):
            return y

        def reward(self, x, y):
            incumbent, demand = x.T
            profit = np.exp(demand) - self.fixed_cost - self.entry_cost * (1 - incumbent)
            return np.where(y[:, 0] == 1, profit, self.scrap * incumbent)

    # fmt: off
    solver = solve(Model())
    X = points([[0, 0], [0, 3], [0, 5], [1, 0], [1, 2], [1, 6]], Model.shocks)
    return worst(
        off(solver.predict(X), [1.7431938, 2.6026736, 5.3557264, 2.3894474, 2.99129, 11.207337]),
        off(solver.choice_probabilities(X), [[0.98978852, 0.010211482], [0.93348949, 0.066510505],
            [0.31813056, 0.68186944], [0.77567631, 0.22432369], [0.57170629, 0.42829371],
            [0.0019746977, 0.9980253]]),
        off(solver.stationary_distribution().mean("incumbent"), 0.33434645),
    )
    # fmt: on


@case
def occupational_choice():
    """After Keane and Wolpin (1994). The actions are home, blue collar and white collar."""

    class Model(BellmanModel):
        states, controls = ("age", "blue_years", "white_years"), ("blue", "white")
        discrete = {"age": range(20, 35), "blue_years": range(11), "white_years": range(11)}
        actions, taste_shock, shocks = [(0, 0), (1, 0), (0, 1)], 0.4, None

        def discount(self, x, y):
            return 0.95 * (x[:, 0] < 34)

        def transition(self, x, y, eps):
            return x[:, 0] + 1, np.minimum(x[:, 1:] + y, 10)

        def reward(self, x, y):
            (age, b, w), (blue, white) = x.T, y.T
            return (
                (1 - blue - white) * (1.1 + 0.01 * (age - 20))
                + blue * np.exp(0.1 + 0.06 * b - 0.002 * b**2 + 0.01 * w)
                + white * np.exp(-0.25 + 0.02 * b + 0.13 * w - 0.004 * w**2)
            )

    # fmt: off
    solver = solve(Model())
    X = points([[20, 0, 0], [23, 2, 1], [25, 0, 4], [28, 6, 0], [31, 10, 1], [33, 3, 9], [34, 5,
        5]])
    return worst(
        off(solver.predict(X), [17.480689, 15.720351, 14.44383, 10.602811, 6.8710515, 4.1122696,
            1.8635589]),
        off(solver.choice_probabilities(X), [[0.20001599, 0.4909184, 0.30906561], [0.1785841,
            0.50119589, 0.32022001], [0.1378351, 0.25802347, 0.60414144], [0.21392617, 0.63922491,
            0.14684892], [0.19830161, 0.61894545, 0.18275294], [0.10353293, 0.18394329, 0.71252377],
            [0.21036795, 0.39481602, 0.39481602]]),
    )
    # fmt: on


@case
def hours_and_saving():
    """No work, part time or full time. The value has kinks, and consumption jumps."""
    wage = np.array([0.8, 1.2, 1.6, 1.7, 1.3, 0.6])

    class Model(BellmanModel):
        states, controls, actions = ("assets", "age"), ("hours", "c"), [0, 0.5, 1]
        domain, discrete = Box(0, 8), {"age": range(6)}

        def cash(self, x, hours):
            return 1.03 * x[:, 0] + 0.2 + wage[x[:, 1].astype(int)] * hours

        def bounds(self, x, action):
            return 1e-6, self.cash(x, action[:, 0])

        def discount(self, x, y):
            return np.where(x[:, 1] == 5, 0, 0.96)

        def transition(self, x, y, eps):
            return self.cash(x, y[:, 0]) - y[:, 1], x[:, 1] + 1

        def reward(self, x, y):
            hours, c = y.T
            return np.log(c) - 0.9 * hours**2 - 0.15 * (hours > 0)

    # fmt: off
    solver = solve(Model())
    X = points([[0, 0], [1, 0], [4, 0], [0.5, 1], [2, 2], [7, 2], [1, 3], [3, 4], [0, 5], [5, 5]])
    return worst(
        off(solver.predict(X), [-3.0160644, -1.8806823, 0.55280979, -1.7207612, -0.027287437,
            2.7752427, -0.53735753, 1.1167494, -1.0681472, 1.6770966]),
        off_by_column(solver.policy(X), [[0.5, 0.6], [0, 1.023826], [0, 1.4597402], [0.5,
            1.2585512], [0.5, 1.3444505], [0, 2.3367445], [1, 1.3686014], [0, 1.7776402], [0.5,
            0.5], [0, 5.35]]),
    )
    # fmt: on


@case
def participation_with_taste_shocks():
    """Chang and Kim's (2006) household, with a logit choice of whether to work."""

    class Model(BellmanModel):
        states, controls, actions = ("assets", "log_wage"), ("work", "c"), [0, 1]
        domain, shocks = Box(0, 20), MarkovChain.rouwenhorst(3, rho=0.9, sigma=0.15)
        discount, taste_shock = 0.95, 0.5

        def cash(self, x, work):
            return 1.03 * x[:, :1] + 0.4 + work * np.exp(x[:, 1:])

        def bounds(self, x, action):
            return 0, self.cash(x, action)

        def transition(self, x, y, eps):
            return self.cash(x, y[:, :1]) - y[:, 1:]

        def reward(self, x, y):
            return np.log(y[:, 1]) - 0.8 * y[:, 0]

    # fmt: off
    solver = solve(Model())
    X = points([[0, 0], [0, 2], [0.5, 1], [2, 0], [2, 2], [6, 1], [15, 0]], Model.shocks)
    return worst(
        off(solver.predict(X), [-5.2398801, -1.022861, -2.7344, -2.7487215, 0.61061338, 1.8124104,
            6.466277]),
        off(solver.choice_probabilities(X), [[0.38776067, 0.61223933], [0.11414308, 0.88585692],
            [0.36760265, 0.63239735], [0.59296763, 0.40703237], [0.32781619, 0.67218381],
            [0.56453279, 0.43546721], [0.72306818, 0.27693182]]),
        off_by_column(solver.policy(X), [[1, 0.7352459], [1, 1.2574805], [1, 1.0396236], [0,
            0.97029386], [1, 1.4769817], [0, 1.4591196], [0, 1.9029972]]),
    )
    # fmt: on


@case
def sovereign_default():
    """The schedule of bond prices is given, and default means autarky for ever."""

    class Model(BellmanModel):
        states, controls = ("debt", "excluded", "log_output"), ("default", "new_debt")
        domain, discrete, actions, discount = Box(0, 1), {"excluded": (0, 1)}, [0, 1], 0.92
        shocks = MarkovChain.rouwenhorst(5, rho=0.9, sigma=0.03)

        def price(self, debt):
            return np.exp(-0.15 * debt**2) / 1.02

        def bounds(self, x):
            return 0.0, 1.0

        def transition(self, x, y, eps):
            out = np.maximum(x[:, 1], y[:, 0])
            return (1 - out) * y[:, 1], out

        def reward(self, x, y):
            (debt, excluded, z), (default, new) = x.T, y.T
            c = np.where(
                default == 1,
                np.minimum(0.95 * np.exp(z), 0.9),
                np.exp(z) - debt + self.price(new) * new,
            )
            return np.where((c > 0) & (default >= excluded), -1 / np.maximum(c, 1e-12), -np.inf)

    # fmt: off
    solver = solve(Model())
    X = points([[0, 0, 0], [0, 0, 4], [0.2, 0, 2], [0.4, 0, 1], [0.5, 0, 3], [0.8, 0, 4], [0.95, 0,
        0], [1, 0, 1], [0, 1, 2]], Model.shocks)
    return worst(
        off(solver.predict(X), [-13.146077, -11.646672, -12.540667, -13.162724, -12.42698,
            -12.329329, -14.400847, -14.081506, -13.973519]),
        off(solver.policy(X)[:, 0], [0, 0, 0, 0, 0, 0, 1, 1, 1]),
    )
    # fmt: on


@case
def house_selling():
    """No discounting: each new offer costs 2. The reservation price is 111.1."""

    class Model(BellmanModel):
        states, controls, actions = ("offer",), ("sell",), [0, 1]
        domain, shocks = Box(40, 160), Normal(std=15)

        def transition(self, x, y, eps):
            return 100 + eps

        def reward(self, x, y):
            return np.where(y == 1, x, -2.0)

        def discount(self, x, y):
            return 1 - y[:, 0]

    # fmt: off
    solver = solve(Model())
    X = points([[50], [90], [110], [112], [130], [155]])
    return worst(
        off(solver.predict(X), [111.10751, 111.10751, 111.10751, 112, 130, 155]),
        off(solver.policy(X), [0, 0, 0, 1, 1, 1]),
    )
    # fmt: on


@case
def quality_ladder():
    """Pakes and McGuire's (1994) monopolist."""

    class Model(BellmanModel):
        states, controls, discount = ("quality",), ("research",), 0.925
        discrete, shocks = {"quality": np.arange(1, 13)}, Discrete([-1, 0, 1], [1 / 3] * 3)

        def __init__(self, efficiency=2.0, decay=0.4):
            self.efficiency, self.decay = efficiency, decay

        def bounds(self, x):
            return 0, 5

        def reward(self, x, y):
            return 4 * x**2 / (20 + x**2) - y

        def transition(self, x, y, eps):
            return np.clip(x + eps, 1, 12)

        def probabilities(self, x, y):
            p, d = 1 - 1 / (1 + self.efficiency * y[:, 0]), self.decay
            return (1 - p) * d, p * d + (1 - p) * (1 - d), p * (1 - d)

    # fmt: off
    solver = solve(Model())
    X = points([[1], [2], [4], [7], [10], [12]])
    return worst(
        off(solver.predict(X), [9.6095653, 13.321346, 22.784049, 33.093748, 39.139995, 41.583436]),
        off(solver.policy(X), [0.51489864, 0.92352404, 0.90716711, 0.59002127, 0.33189356, 0]),
        off(solver.stationary_distribution().mean("quality"), 9.278169),
    )
    # fmt: on
