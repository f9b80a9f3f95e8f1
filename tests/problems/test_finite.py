"""Generated finite problems, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fpestim import FixedPointSolver
from fpestim.operators import ValueIteration
from fpestim.problems import BellmanModel
from fpestim.spaces import Discrete


class Finite(BellmanModel):
    """Tables by state and action. The listed values are in no order."""

    states, controls = ("s",), ("a",)

    def __init__(self, labels, rewards, discounts, moves, taste_shock=None):
        self.labels, self.rewards, self.discounts, self.moves = labels, rewards, discounts, moves
        self.taste_shock = taste_shock

    discrete = property(lambda self: {"s": self.labels})
    actions = property(lambda self: range(self.rewards.shape[1]))
    shocks = property(lambda self: Discrete(self.labels, self.moves[0, 0]))

    def place(self, x, y):
        return (x == self.labels).argmax(1), y[:, 0].astype(int)

    def transition(self, x, y, eps):
        return eps

    def probabilities(self, x, y):
        return self.moves[self.place(x, y)]

    def reward(self, x, y):
        return self.rewards[self.place(x, y)]

    def discount(self, x, y):
        return self.discounts[self.place(x, y)]

    def worth(self, values):
        return self.rewards + self.discounts * (self.moves @ values)


@st.composite
def problems(draw):
    n, n_actions = draw(st.integers(1, 14)), draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    moves = rng.random((n, n_actions, n)) * (rng.random((n, n_actions, n)) < draw(st.floats(0, 1)))
    discounts = np.full((n, n_actions), draw(st.sampled_from([0.5, 0.95, 0.999])))
    shape = draw(st.sampled_from(["any", "never back", "always on"]))
    if shape != "any":
        moves *= np.tri(n, k=-(shape == "always on"))[:, None]
    fallback = np.maximum(np.arange(n) - 1, 0) if shape != "any" else rng.integers(n, size=n)
    moves[np.arange(n), :, fallback] += 0.01
    if shape == "always on":
        discounts[0], discounts[1:] = 0, 1
    if draw(st.booleans()):
        discounts *= rng.choice([0, 0.7, 1], discounts.shape)
    rewards = rng.normal(size=(n, n_actions))
    rewards[:, 1:][rng.random((n, n_actions - 1)) < 0.3] = -np.inf
    labels = rng.permutation(np.cumsum(rng.uniform(0.1, 1, n)))
    return Finite(labels, rewards, discounts, moves / moves.sum(2, keepdims=True))


def policy_iteration(model):
    rows, policy = np.arange(len(model.labels)), np.zeros(len(model.labels), int)
    for _ in range(100):
        kernel = model.discounts[rows, policy, None] * model.moves[rows, policy]
        values = np.linalg.solve(np.eye(len(rows)) - kernel, model.rewards[rows, policy])
        policy = model.worth(values).argmax(1)
    return values, policy


@given(problems())
def test_values_are_those_of_policy_iteration(model):
    solver, X = FixedPointSolver(model).fit(), model.labels[:, None]
    values, policy = policy_iteration(model)
    assert_allclose(solver.predict(X), values, atol=1e-7 * abs(values).max())
    assert solver.policy(X)[:, 0].tolist() == policy.tolist()
    assert solver.choice_probabilities(X).tolist() == np.eye(len(model.actions))[policy].tolist()


@given(problems(), st.floats(0.01, 10), st.integers(0, 1000))
def test_the_logit_operator_contracts(model, scale, seed):
    operator, X = ValueIteration(model.set_params(taste_shock=scale)), model.labels[:, None]
    one, other = np.random.default_rng(seed).normal(0, 10, (2, len(X)))
    images = [operator.apply(lambda x, v=v: v[model.place(x, x)[0]], X) for v in (one, other)]
    assert_allclose(images[0], scale * np.logaddexp.reduce(model.worth(one) / scale, axis=1))
    bound = model.discounts.max() * abs(one - other).max()
    assert abs(images[0] - images[1]).max() <= bound + 1e-12


@given(problems())
def test_logit_tends_to_the_plain_choice(model):
    X, plain = model.labels[:, None], policy_iteration(model)[0]
    periods = 1000 + len(X)  # The most that the discounts add up to.
    for scale in (1e-2, 1e-5, 1e-9):
        gain = FixedPointSolver(model.set_params(taste_shock=scale)).fit().predict(X) - plain
        slack = 1e-7 * abs(plain).max()
        assert -slack <= gain.min() and gain.max() <= periods * scale * np.log(4) + slack


@given(problems(), st.sampled_from([None, 0.7]))
@pytest.mark.filterwarnings("ignore:There are several stationary", "ignore:The problem ends")
def test_a_stationary_distribution_is_invariant(model, scale):
    solver = FixedPointSolver(model.set_params(taste_shock=scale)).fit()
    found = solver.stationary_distribution()
    assert found["s"].tolist() == model.labels.tolist()
    chances = solver.choice_probabilities(found.states)
    assert found.weights.min() >= 0 and found.weights.sum() == pytest.approx(1, abs=1e-14)
    after = found.weights @ np.einsum("sa,sat->st", chances, model.moves)
    assert_allclose(after, found.weights, atol=1e-12)
    assert found.mean("a") == pytest.approx(found.weights @ chances @ model.actions)


def test_many_states_in_a_line_with_a_way_back():
    """The factors keep the order of such states, with those that all lead to last."""

    class Machine(BellmanModel):
        states, controls, actions, discount = ("wear",), ("renew",), (0, 1), 0.99
        discrete, shocks = {"wear": range(2500)}, Discrete([0, 1], [0.3, 0.7])

        def transition(self, x, y, eps):
            return np.minimum(x * (1 - y) + eps, 2499)

        def reward(self, x, y):
            return -0.01 * x * (1 - y) - 100 * y

    wear = np.arange(2500)
    value = FixedPointSolver(Machine()).fit().predict(wear[:, None]).ravel()
    ahead = 0.99 * (0.3 * value + 0.7 * value[np.minimum(wear + 1, 2499)])
    assert_allclose(value, np.maximum(ahead - 0.01 * wear, ahead[0] - 100), 1e-9)
