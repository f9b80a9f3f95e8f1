"""Research models, and textbook ones rewritten with discrete states and mixed shocks.

The truths are closed forms, or come from NumPy solvers that do not use the library: endogenous
grids for the life cycle and the buffer stock, and iteration on splines for long-run risk.
"""

import numpy as np
from scipy import stats

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, Normal
from tests.cases import case, off, solve, textbook, worst_ratio


class Retirement(BellmanModel):
    """Iskhakov and others (2017), without shocks. Who stops working never starts again."""

    states, controls = ("cash", "age", "retired"), ("work", "c")
    domain, actions = Box(1, 400), [0, 1]

    def __init__(self, n_ages=20):
        self.n_ages = n_ages

    @property
    def discrete(self):
        return {"age": range(self.n_ages), "retired": [0, 1]}

    def transition(self, x, y, eps):
        work, c = y.T
        return x[:, 0] - c + 20 * work, x[:, 1] + 1, 1 - work

    def reward(self, x, y):
        work, c = y.T
        return np.where(work * x[:, 2] > 0, -np.inf, np.log(c) - work)

    def discount(self, x, y):
        return 0.98 * (x[:, 1] < self.n_ages - 1)

    def bounds(self, x):
        return 0, x[:, 0]


def exact_retirement(cash, n):
    """A worker's value, consumption and periods of work, with n periods left."""
    values, first = np.zeros((n, len(cash))), np.zeros((n, len(cash)))
    for k in range(n):
        m = cash
        for t in range(n):
            h = np.arange(n - t)[:, None]
            c = ((m + 20 * np.minimum(h, max(k - t, 0))) / np.cumsum(0.98**h, axis=0)).min(0)
            first[k] = first[k] if t else c
            values[k] += 0.98**t * (np.log(c) - (t < k))
            m = m - c + 20 * (t < k)
    best = values.argmax(0)
    return values.max(0), first[best, np.arange(len(cash))], best


class LongRunRisk(EquilibriumModel):
    """Bansal and Yaron (2004). z is the logarithm of wealth over consumption."""

    states, controls, shocks = ("growth", "variance"), ("z",), Normal(std=[1, 1, 1])
    theta, mean = (1 - 10) / (1 - 1 / 1.5), np.array([0, 0.0078**2])
    std = np.array([0.044 * 0.0078, 2.3e-6]) / np.sqrt(1 - np.array([0.979, 0.987]) ** 2)
    domain = Box(mean - 4 * std, mean + 4 * std)

    def transition(self, x, y, eps):
        growth, variance = x.T
        following = self.mean[1] + 0.987 * (variance - self.mean[1]) + 2.3e-6 * eps[:, 2]
        return 0.979 * growth + 0.044 * np.sqrt(variance) * eps[:, 1], np.maximum(following, 1e-8)

    def integrand(self, x, y, x_next, y_next, eps):
        rise = 0.0015 + x[:, :1] + np.sqrt(x[:, 1:]) * eps[:, :1]
        return (0.998 * np.exp(y_next) / np.expm1(y)) ** self.theta * np.exp(-9 * rise)

    def residual(self, x, y, e):
        return e ** (1 / self.theta) - 1

    def initial_guess(self, x):
        return 6.0


@case
def long_run_risk():
    X = LongRunRisk.mean + LongRunRisk.std * [[0, 0], [-2, 0], [2, 0], [0, -2], [0, 2]]
    true = [6.24466, 6.19587, 6.29356, 6.25801, 6.23135]
    return 10 * abs(solve(LongRunRisk()).predict(X) - true).max()


class SearchEffort(BellmanModel):
    states, controls, discount = ("employed",), ("effort",), 0.95
    discrete, shocks = {"employed": [0, 1]}, Discrete([0, 1], [0.5, 0.5])

    def probabilities(self, x, y):
        job = np.where(x[:, 0] == 1, 0.95, y[:, 0])
        return 1 - job, job

    def transition(self, x, y, eps):
        return eps

    def reward(self, x, y):
        return np.where(x == 1, 1.0, 0.4) - 2.5 * y**2

    def bounds(self, x):
        return 0, 1


@case
def search_effort():
    solver = solve(SearchEffort())
    found = [*solver.predict([[0], [1]]), solver.policy([[0]])[0, 0]]
    return 1e4 * worst_ratio(found, [15.91627533, 18.01049311, 0.39790138])


class EpsteinZin(BellmanModel):
    """Saving at a lognormal return, with risk aversion 5 and an elasticity of 1.5."""

    states, controls = ("wealth",), ("c",)
    domain, shocks = Box(0.5, 5), Normal(std=0.1, mean=0.04)

    def transition(self, x, y, eps):
        return (x - y) * np.exp(eps)

    def risk_transform(self, v):
        return v**-4.0

    def inverse_risk_transform(self, e):
        return e**-0.25

    def aggregate(self, x, y, certain):
        return (0.05 * y ** (1 / 3) + 0.95 * certain ** (1 / 3)) ** 3

    def bounds(self, x):
        return 1e-6 * x, (1 - 1e-6) * x


@case
def epstein_zin():
    certain_return, wealth = np.exp(0.04 - 4 * 0.1**2 / 2), np.array([[0.5], [2], [5]])
    share, solver = 1 - 0.95**1.5 * certain_return**0.5, solve(EpsteinZin())
    return 1e3 * max(
        worst_ratio(solver.policy(wealth), share * wealth),
        worst_ratio(solver.predict(wealth), 0.05**3 / share**2 * wealth),
    )


class Selling(BellmanModel):
    """A uniform offer comes each period, at a cost of 0.02. Nothing is discounted."""

    states, controls, actions = ("offer",), ("sell",), [0, 1]
    domain, shocks = Box(0, 1), Box(0, 1)

    def transition(self, x, y, eps):
        return eps

    def reward(self, x, y):
        return np.where(y == 1, x, -0.02)

    def discount(self, x, y):
        return 1 - y


@case
def undiscounted_stopping():
    offers = np.linspace(0, 1, 41)[:, None]
    return off(solve(Selling()).predict(offers), np.maximum(offers, 1 - np.sqrt(2 * 0.02)))


class Mine(textbook.MineTwelve):
    domain, discrete = None, {"ore": range(13)}


class Put(textbook.AmericanPut):
    states, domain, discrete = ("log_price", "date"), Box(-0.8485, 0.8485), {"date": range(30)}

    def transition(self, x, y, eps):
        return x[:, 0] + eps[:, 0], x[:, 1] + 1

    def reward(self, x, y):
        return (1 - np.exp(x[:, 0])) * y[:, 0]

    def discount(self, x, y):
        return np.exp(-0.1 * self.dt) * (1 - y[:, 0]) * (x[:, 1] < 29)


class McCall(textbook.McCallMarkov):
    shocks = (Normal(std=0.2), Discrete([0, 1], [0.95, 0.05]))

    def transition(self, x, y, eps):
        stays = (y[:, 0] == 1) & (eps[:, 1] == 0)
        return np.where(stays, x[:, 0], 0.9 * x[:, 0] + eps[:, 0])


class OnTheJob(textbook.OnTheJob):
    shocks = (Discrete([0, 1], [0.5, 0.5]), stats.beta(2, 2))

    def probabilities(self, x, y):
        return 1 - y[:, 0] ** 0.5, y[:, 0] ** 0.5

    def transition(self, x, y, eps):
        return np.maximum(1.4 * (x[:, 0] * y[:, 1]) ** 0.6, eps[:, 0] * eps[:, 1])


def _rewritten(kind, name):
    def error():
        solver, true = solve(kind()), textbook.REFERENCE[name]
        return max(
            off(solver.predict(true["X"]), true["V"]), off(solver.policy(true["X"]), true["Y"])
        )

    error.__name__ = f"{name}_rewritten"
    case(error)


for kind in (Mine, Put, McCall, OnTheJob):
    _rewritten(kind, kind.__base__.__name__)


class BufferStock(EquilibriumModel):
    """Cash over permanent income, with a chance of no income at all."""

    nodes = 7 * np.diff(stats.norm.cdf(stats.norm.ppf(np.linspace(0, 1, 8)) - 0.1))
    states, controls, domain = ("m",), ("c",), Box(0.01, 20)
    shocks = (Discrete(nodes, [1 / 7] * 7), Discrete([0, *nodes / 0.95], [0.05] + [0.95 / 7] * 7))

    def transition(self, x, y, eps):
        permanent, transitory = eps.T
        return 1.03 * (x[:, 0] - y[:, 0]) / (1.01 * permanent) + transitory

    def integrand(self, x, y, x_next, y_next, eps):
        return 0.96 * 0.98 * 1.03 * (1.01 * eps[:, :1] * y_next) ** -2

    def residual(self, x, y, e):
        return e * y**2 - 1

    def bounds(self, x):
        return 1e-9, x[:, 0]


@case
def buffer_stock_rewritten():
    return off(solve(BufferStock()).policy([[1], [2]]), [0.6905, 1.0067])


class Cake(BellmanModel):
    """Ten periods of eating, on a box that starts where the value is infinite."""

    states, controls = ("cake", "t"), ("c",)
    domain, discrete = Box(0, 10), {"t": range(10)}

    def transition(self, x, y, eps):
        return 1.02 * (x[:, 0] - y[:, 0]), x[:, 1] + 1

    def reward(self, x, y):
        return -1 / y

    def discount(self, x, y):
        return 0.96 * (x[:, 1] < 9)

    def bounds(self, x):
        return 1e-12, x[:, 0]


class CakeByEuler(EquilibriumModel):
    """At the last age, a weight of 0 meets the infinite marginal utility of nothing."""

    states, controls, domain, discrete = Cake.states, Cake.controls, Cake.domain, Cake.discrete
    transition, bounds = Cake.transition, Cake.bounds

    def integrand(self, x, y, x_next, y_next):
        return (x[:, 1] < 9) * 0.96 * 1.02 / y_next[:, 0] ** 2

    def residual(self, x, y, e):
        return e * y**2 - 1


@case
def finite_cake_from_zero():
    X, kept = np.array([[m, t] for m in (0.01, 1, 10) for t in (0, 5, 9)]), (0.96 / 1.02) ** 0.5
    true = X[:, 0] * (1 - kept) / (1 - kept ** (10 - X[:, 1]))
    return max(worst_ratio(solve(kind()).policy(X), true) for kind in (Cake, CakeByEuler))
