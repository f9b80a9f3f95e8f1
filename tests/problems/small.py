"""Small models that between them use every optional member, each with an exact solution."""

import numpy as np

from fpestim import Box
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, MarkovChain, Normal

CHAIN = MarkovChain([-0.1, 0.1], [[0.8, 0.2], [0.3, 0.7]])


class Tree(EquilibriumModel):
    """The price of a claim for three more periods, which is linear in the trend.

    The dividend is 1 + trend + z, less a loss whose probability depends on z.
    """

    states, controls = ("trend", "age", "z"), ("price",)
    domain, discrete = Box(-0.2, 0.2), {"age": range(3)}
    shocks = (Normal(std=0.01), CHAIN, Discrete([0, 0.5], [0.5, 0.5]))

    def __init__(self, beta=0.9):
        self.beta = beta

    def probabilities(self, x, y):
        return 0.8 - x[:, 2], 0.2 + x[:, 2]

    def transition(self, x, y, eps):
        return 0.5 * x[:, 0] + eps[:, 0], (x[:, 1] + 1) % 3

    def integrand(self, x, y, x_next, y_next, eps):
        dividend = 1 + x_next[:, 0] + x_next[:, 2] - eps[:, 2]
        return self.beta * (dividend + (x[:, 1] < 2) * y_next[:, 0])

    def residual(self, x, y, e):
        return y / e - 1

    def control(self, x, e):
        return e

    def exact(self, X):
        z, P = CHAIN.values[:, 0], CHAIN.transition_matrix
        slope, level = np.zeros(4), np.zeros((4, 2))
        for age in (2, 1, 0):
            slope[age] = self.beta * 0.5 * (1 + slope[age + 1])
            level[age] = self.beta * (1 + P @ (z + level[age + 1]) - 0.5 * (0.2 + z))
        age = X[:, 1].astype(int)
        return slope[age] * X[:, 0] + level[age, (X[:, 2] > 0).astype(int)]


class Switch(BellmanModel):
    """A regulator who may, once and for ever, switch to a regime with another flow of reward.

    The value is −p·x² plus a number for each regime, so the logit choice does not depend on x.
    """

    states, controls = ("x", "switched"), ("switch", "u")
    domain, discrete, actions = Box(-1, 1), {"switched": [0, 1]}, [0, 1]
    shocks, discount = (Normal(std=0.05), Discrete([-0.1, 0.1], [0.5, 0.5])), 0.9

    def __init__(self, taste_shock=0.5):
        self.taste_shock = taste_shock

    def transition(self, x, y, eps):
        return x[:, 0] + y[:, 1] + eps.sum(1), y[:, 0]

    def reward(self, x, y):
        (gap, switched), (switch, u) = x.T, y.T
        return np.where(switch < switched, -np.inf, 0.3 * switch - 1 - gap**2 - u**2)

    def bounds(self, x):
        return -2, 2

    def exact(self, X):
        """The value, the probability of switching, and the control."""
        p = (0.8 + np.sqrt(0.8**2 + 3.6)) / 1.8
        flow = -1 - 0.9 * p * (0.05**2 + 0.1**2)
        after, before, s = (flow + 0.3) / 0.1, 0.0, self.taste_shock
        for _ in range(500):
            before = s * np.logaddexp((flow + 0.9 * before) / s, after / s)
        switched = X[:, 1] == 1
        return (
            np.where(switched, after, before) - p * X[:, 0] ** 2,
            np.where(switched, 1, np.exp((after - before) / s)),
            -0.9 * p / (1 + 0.9 * p) * X[:, 0],
        )


class Saver(BellmanModel):
    """Logarithmic utility for some periods, at a return that a chain moves."""

    states, controls = ("wealth", "age", "z"), ("c",)
    domain, shocks = Box(1, 3), CHAIN

    def __init__(self, n_ages=4):
        self.n_ages = n_ages

    @property
    def discrete(self):
        return {"age": range(self.n_ages)}

    def transition(self, x, y, eps):
        return 2 * (x[:, 0] - y[:, 0]) ** 0.3 * np.exp(x[:, 2]), x[:, 1] + 1

    def reward(self, x, y):
        return np.log(y)

    def discount(self, x, y):
        return 0.9 * (x[:, 1] < self.n_ages - 1)

    def bounds(self, x):
        return 0.01, x[:, 0]

    def exact(self, X):
        return X[:, 0] * 0.73 / (1 - 0.27 ** (self.n_ages - X[:, 1]))


def states_of(model, n=24, seed=0):
    rng = np.random.default_rng(seed)
    columns = [rng.uniform(model.domain.lower, model.domain.upper, n)]
    columns += [rng.choice(values, n) for values in model.discrete.values()]
    columns += [rng.choice(CHAIN.values[:, 0], n)] * ("z" in model.states)
    return np.column_stack(columns).astype(float)
