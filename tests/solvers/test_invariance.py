"""A change that leaves a problem the same changes neither its policy nor the verdict on it."""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fpestim import Box, FixedPointSolver
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Normal

CONSTANTS = st.sampled_from([-1e4, -30.0, 7.0, 1e3])
UNITS = st.sampled_from([1e-3, 0.1, 40.0, 1e4])
POINTS = np.random.default_rng(0).uniform(-1, 1, (60, 2))


def solved(model):
    """The solver, and whether it has warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return FixedPointSolver(model).fit(), bool(caught)


class Table(BellmanModel):
    """A random finite problem, with its states and actions in any order."""

    states, controls, discount = ("s",), ("a",), 0.9

    def __init__(self, seed=0, constant=0.0, unit=1.0, states_order=(), actions=()):
        self.seed, self.constant, self.unit = seed, constant, unit
        self.states_order, self.actions = states_order, actions
        self.discrete, rng = {"s": list(states_order)}, np.random.default_rng(seed)
        self.rewards, self.moves = rng.normal(size=(6, 4)), rng.integers(6, size=(6, 4))

    def transition(self, x, y, eps):
        return self.moves[x.astype(int), y.astype(int)]

    def reward(self, x, y):
        return self.unit * (self.rewards[x.astype(int), y.astype(int)] + self.constant)


@given(st.integers(0, 999), CONSTANTS, UNITS, st.permutations(range(6)), st.permutations(range(4)))
def test_a_finite_problem(seed, constant, unit, states, actions):
    one, warned = solved(Table(seed, 0, 1, range(6), range(4)))
    other, warned_too = solved(Table(seed, constant, unit, states, actions))
    X = np.arange(6)[:, None]
    assert_allclose(other.policy(X), one.policy(X))
    assert_allclose(other.predict(X) / unit - 10 * constant, one.predict(X), atol=1e-6)
    assert not warned and not warned_too


class Adjustment(BellmanModel):
    """Track a moving target, at a fixed cost for a reset to it or a quadratic one for a step.

    The states may be swapped and rescaled, the actions swapped, and the reward shifted and scaled.
    """

    controls, discount, shocks = ("reset", "step"), 0.85, Normal(std=[0.3, 0.2])

    def __init__(self, cost=0.3, rho=0.5, constant=0.0, unit=1.0, scale=1.0, swapped=False):
        self.cost, self.rho, self.constant = cost, rho, constant
        self.unit, self.scale, self.swapped = unit, scale, swapped
        self.order = -1 if swapped else 1
        self.states, self.actions = ("gap", "drift")[:: self.order], [0, 1][:: self.order]
        self.domain = Box(*self.written(np.array([[-1.0, -1.0], [1.0, 1.0]])))

    def written(self, plain):
        return (plain * [self.scale, 1])[:, :: self.order]

    def plain(self, x):
        return (x[:, :: self.order] / [self.scale, 1]).T

    def bounds(self, x):
        return -0.3, 0.3

    def transition(self, x, y, eps):
        gap, drift = self.plain(x)
        ahead = 0.8 * gap * (1 - y[:, 0]) + y[:, 1] + 0.2 * drift, self.rho * drift
        return self.written(np.column_stack(ahead) + eps)

    def reward(self, x, y):
        loss = self.plain(x)[0] ** 2 * (1 - y[:, 0]) + self.cost * y[:, 0] + 2 * y[:, 1] ** 2
        return self.unit * (self.constant - loss)


@settings(max_examples=5)
@given(st.floats(0.2, 0.6), st.floats(0, 0.7), CONSTANTS, UNITS, UNITS, st.booleans())
def test_a_mixed_choice_in_two_states(cost, rho, constant, unit, scale, swapped):
    model = Adjustment(cost, rho, constant, unit, scale, swapped)
    (one, warned), (other, warned_too) = solved(Adjustment(cost, rho)), solved(model)
    y, again = one.policy(POINTS), other.policy(model.written(POINTS))
    same = y[:, 0] == again[:, 0]
    assert same.sum() >= len(y) - 1  # One state may lie on the threshold.
    assert_allclose(again[same, 1], y[same, 1], atol=2e-3 * abs(y[:, 1]).max())
    assert not warned and not warned_too


class Saver(EquilibriumModel):
    """A borrowing limit, with money in any unit."""

    states, controls, shocks = ("cash",), ("c",), Normal(std=0.2)

    def __init__(self, beta=0.9, gamma=2.0, unit=1.0):
        self.beta, self.gamma, self.unit = beta, gamma, unit
        self.domain = Box(0.3 * unit, 6 * unit)

    def transition(self, x, y, eps):
        return 1.02 * (x - y) + self.unit * np.exp(eps)

    def integrand(self, x, y, x_next, y_next):
        return self.beta * 1.02 * y_next**-self.gamma

    def residual(self, x, y, e):
        return e * y**self.gamma - 1

    def bounds(self, x):
        return 1e-6 * self.unit, x


@settings(max_examples=8)
@given(st.floats(0.85, 0.95), st.floats(1, 4), UNITS)
def test_equations_in_other_units(beta, gamma, unit):
    (one, warned), (other, warned_too) = (
        solved(Saver(beta, gamma)),
        solved(Saver(beta, gamma, unit)),
    )
    cash = np.linspace(0.3, 6, 40)[:, None]
    assert_allclose(other.policy(unit * cash) / unit, one.policy(cash), atol=2e-3)
    assert not warned and not warned_too
