"""Ties, jumps, controls that do not matter, and states without a solution."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from fpestim import Box, FixedPointSolver
from fpestim._error import estimate
from fpestim.approximators import SplineCollocation
from fpestim.exceptions import AccuracyWarning, DivergenceError, DomainWarning
from fpestim.operators import (
    EulerIteration,
    FunctionOperator,
    ParameterizedExpectations,
    PostDecision,
    TimeIteration,
    ValueIteration,
)
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.cases import awkward, off
from tests.cases.kinks import Hopenhayn
from tests.solvers.test_kinks import REFERENCES

EQUATIONS = [TimeIteration, EulerIteration, ParameterizedExpectations, PostDecision]
VALUES = [ValueIteration, PostDecision]


def alone(model):
    return model


def column(*values):
    return np.array(values, float)[:, None]


class Friction(EquilibriumModel):
    """y = x, but for a friction of 0.2 against any move. Each further control follows it."""

    states, domain, shocks = ("x",), Box(-1, 1), Normal(std=0.1)

    def __init__(self, n_controls=1):
        self.n_controls = n_controls
        self.controls = tuple("yzw"[:n_controls])

    def transition(self, x, y, eps):
        return 0.5 * x + eps

    def integrand(self, x, y, x_next, y_next):
        return 2 * x_next

    def residual(self, x, y, e):
        return np.hstack([y[:, :1] - e + 0.2 * np.sign(y[:, :1]), y[:, 1:] - 1 - y[:, :1]])


@pytest.mark.parametrize("n_controls", [1, 2])
@pytest.mark.parametrize("operator", [alone, *EQUATIONS])
def test_a_jump_is_a_root(operator, n_controls):
    x = np.linspace(-1, 1, 41)
    found = FixedPointSolver(operator(Friction(n_controls))).fit().policy(x[:, None])
    true = np.sign(x) * np.maximum(abs(x) - 0.2, 0)
    assert_allclose(found, true[:, None] + np.arange(n_controls), atol=1e-3)


def test_a_pole_is_no_root():
    class Pole(Friction):
        def residual(self, x, y, e):
            return 1 / (y - 0.9)

    with pytest.raises(DivergenceError, match="no root"):
        FixedPointSolver(TimeIteration(Pole())).fit()


@pytest.mark.parametrize("upper", [10, 3])
@pytest.mark.parametrize("operator", [alone, PostDecision])
def test_debt_that_is_dearer_than_saving_on_any_box(operator, upper):
    model, true = awkward.TwoRates(), REFERENCES["dearer_to_borrow"]
    model.domain = Box(0, upper)
    assert (
        off(FixedPointSolver(operator(model)).fit().policy(true["states"][:7]), true["c"][:7])
        < 1e-3
    )


class LastAge(EquilibriumModel):
    """Cake over three ages. The other control is 0.3, but does not matter at the last age."""

    states, controls = ("cake", "age"), ("c", "other")
    domain, discrete = Box(0.5, 2), {"age": range(3)}

    def __init__(self, pinned=False):
        self.pinned = pinned

    def transition(self, x, y, eps):
        return x[:, 0] - y[:, 0], x[:, 1] + 1

    def integrand(self, x, y, x_next, y_next):
        return 0.9 * (x[:, 1] < 2) / y_next[:, 0]

    def residual(self, x, y, e):
        other = np.where(x[:, 1] < 2, y[:, 1] - 0.3, np.nan if self.pinned else 0)
        return e[:, 0] * y[:, 0] - 1, other

    def bounds(self, x):
        return (1e-9, 0), (x[:, 0], np.where(self.pinned & (x[:, 1] == 2), 0, 1))


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize("operator", [alone, TimeIteration, PostDecision])
def test_a_control_that_does_not_matter(operator, pinned):
    y = FixedPointSolver(operator(LastAge(pinned))).fit().policy([[1, 0], [1, 1], [1, 2]])
    assert_allclose(y[:, 0], 1 / np.array([2.71, 1.9, 1]), 1e-3)
    assert_allclose(y[:2, 1], 0.3)
    assert 0 <= y[2, 1] <= 1 - pinned


def test_a_control_that_loses_no_value_is_no_error():
    class Idle(BellmanModel):
        states, controls, discount = ("wealth",), ("c", "idle"), 0.9
        domain, shocks = Box(0.3, 1.2), Normal(std=0.05)

        def transition(self, x, y, eps):
            return np.exp(eps[:, 0]) * (x[:, 0] - y[:, 0]) ** 0.3

        def reward(self, x, y):
            return np.log(y[:, 0])

        def bounds(self, x):
            return (1e-3, 0), (x[:, 0] - 1e-3, 1)

    for operator in VALUES:
        assert_allclose(FixedPointSolver(operator(Idle())).fit().policy([[1]])[0, 0], 0.73, 1e-3)


class Gambler(BellmanModel):
    """A stake of 0 ties with the best one, but whoever takes it never wins."""

    states, controls, actions = ("capital",), ("stake",), range(51)
    discrete, shocks = {"capital": range(101)}, Discrete([-1, 1], [0.6, 0.4])

    def playing(self, x):
        return (x > 0) & (x < 100)

    def transition(self, x, y, eps):
        return np.where(self.playing(x), x + y * eps, x)

    def reward(self, x, y):
        return np.where(self.playing(x) & (y > np.minimum(x, 100 - x)), -np.inf, 1.0 * (x == 100))

    def discount(self, x, y):
        return 1.0 * self.playing(x)[:, 0]


def test_a_gambler_does_not_stall():
    solver, capital, chance = FixedPointSolver(Gambler()).fit(), np.arange(1, 100), np.eye(101)[100]
    stake = solver.policy(capital[:, None])[:, 0].astype(int)
    for _ in range(5000):
        chance[1:100] = 0.4 * chance[capital + stake] + 0.6 * chance[capital - stake]
    assert_allclose(chance[[25, 50, 75]], [0.16, 0.4, 0.64])
    assert_allclose(solver.predict(column(25, 50, 75)), [0.16, 0.4, 0.64])


def test_a_walker_does_not_go_round_in_circles():
    class Corridor(BellmanModel):
        """Steps are free, and a prize waits at the right end."""

        states, controls, actions, discrete = ("place",), ("step",), [-1, 1], {"place": range(6)}

        def transition(self, x, y, eps):
            return np.clip(x + y, 0, 5)

        def reward(self, x, y):
            return 1.0 * (x == 5)

        def discount(self, x, y):
            return 1.0 * (x < 5)

    assert_allclose(FixedPointSolver(Corridor()).fit().policy(column(0, 1, 2, 3, 4)), 1)


@pytest.mark.parametrize("operator", [alone, *VALUES])
def test_a_seller_does_not_hold_an_offer_for_ever(operator, capfd):
    class Sale(BellmanModel):
        """Hold the offer for free, pay 0.02 for a new one, or sell. It pays to sell above 0.8."""

        states, controls, actions = ("offer",), ("choice",), [0, 1, 2]
        domain, shocks = Box(0, 1), Box(0, 1)

        def transition(self, x, y, eps):
            return np.where(y == 1, eps, x)

        def reward(self, x, y):
            return np.where(y == 2, x, -0.02 * (y == 1))

        def discount(self, x, y):
            return 1.0 * (y != 2)

    solver, X = FixedPointSolver(operator(Sale())).fit(), column(0.05, 0.5, 0.78, 0.82, 0.99)
    assert_allclose(solver.policy(X), 1 + (X > 0.8))
    assert_allclose(solver.predict(X), np.maximum(X[:, 0], 0.8), atol=1e-3)
    assert capfd.readouterr() == ("", "")


class LooseCap(BellmanModel):
    """Epstein-Zin growth. Consuming 6 for ever is within the bounds, but takes capital below 0."""

    k = 37.989254
    states, controls = ("k", "z"), ("c",)
    domain, shocks = Box(0.5 * k, 1.6 * k), MarkovChain.rouwenhorst(5, 0.95, 0.02)

    def transition(self, x, y, eps):
        return np.exp(x[:, 1]) * x[:, 0] ** 0.36 + 0.975 * x[:, 0] - y[:, 0]

    def bounds(self, x):
        return 0.5, 6.0

    def risk_transform(self, v):
        return v**-9.0

    def inverse_risk_transform(self, e):
        return e ** (-1 / 9)

    def aggregate(self, x, y, certain):
        return (0.01 * y ** (1 / 3) + 0.99 * certain ** (1 / 3)) ** 3


def test_a_loose_cap_on_consumption():
    solver, X = FixedPointSolver(LooseCap()).fit(), [[s * LooseCap.k, 0] for s in (0.8, 1, 1.2)]
    assert off(solver.policy(X), [2.330958, 2.744425, 3.141596]) < 1e-4
    assert off(solver.predict(X), [2.653457, 2.733580, 2.807189]) < 1e-4


@pytest.mark.filterwarnings("ignore::fpestim.exceptions.DomainWarning")
@pytest.mark.parametrize("operator", VALUES)
def test_a_policy_that_leads_nowhere_is_no_solution(operator):
    solver = FixedPointSolver(operator(LooseCap()), SplineCollocation(10), init=6)
    with pytest.warns(AccuracyWarning, match=r"leads to k=-.*not defined"):
        solver.fit()
    assert solver.solution_error_ == np.inf


@pytest.mark.filterwarnings("ignore::fpestim.exceptions.DomainWarning")
def test_a_dead_end_two_periods_on_is_named():
    class Timber(BellmanModel):
        """Deliveries are contracted a year ahead, and too large a one exhausts the forest."""

        states, controls, discount = ("forest", "due"), ("contract",), 0.95
        domain = Box([0.1, 0.3], [0.4, 0.48])

        def transition(self, x, y, eps):
            return x[:, 0] ** 0.3 - x[:, 1], y[:, 0]

        def reward(self, x, y):
            return np.log(x[:, 1])

        def bounds(self, x):
            return 0.01, 1

    with pytest.warns(AccuracyWarning):
        assert FixedPointSolver(Timber(), max_work=3e7).fit().solution_error_ > 0.1


class Search(BellmanModel):
    """The reservation wage solves w = 0.02 + 0.45 (1 + w²), whatever the constant."""

    states, controls, actions = ("wage",), ("accept",), [0, 1]
    domain, shocks, discount = Box(0, 1), Box(0, 1), 0.9

    def transition(self, x, y, eps):
        return np.where(y == 1, x, eps)

    def reward(self, x, y):
        return np.where(y == 1, x, 0.2) + 1000


@pytest.mark.parametrize("operator", [alone, *VALUES])
def test_a_constant_in_the_reward_hides_no_error(operator):
    wages = np.linspace(0, 1, 10001)[:, None]
    found = wages[FixedPointSolver(operator(Search())).fit().policy(wages).argmax()]
    assert off(found, (1 - (1 - 1.8 * 0.47) ** 0.5) / 0.9) < 1e-3


class Shocked(BellmanModel):
    """Growth with log utility and full depreciation. The first shock moves output.

    The other scales the reward by a mean of 2 and the discount by a mean of 1, and is lognormal.
    """

    states, controls = ("wealth",), ("c",)
    domain, shocks = Box(0.3, 1.2), Normal(std=[0.05, 0.2])

    def transition(self, x, y, eps):
        return np.exp(eps[:, :1]) * (x - y) ** 0.3

    def reward(self, x, y, eps):
        return 2 * np.exp(eps[:, 1:] - 0.02) * np.log(y)

    def discount(self, x, y, eps):
        return 0.9 * np.exp(eps[:, 1] - 0.02) * (1 + eps[:, 0])

    def bounds(self, x):
        return 1e-3, x - 1e-3


@pytest.mark.parametrize("operator", [alone, *VALUES])
def test_a_reward_and_a_discount_that_see_the_shocks(operator):
    solver, x = FixedPointSolver(operator(Shocked())).fit(), column(0.4, 0.7, 1.1)
    slope = 2 / 0.73
    # The covariance of the discount with the first shock adds 0.05² times the slope.
    level = (2 * np.log(0.73) + 0.9 * slope * (0.3 * np.log(0.27) + 0.05**2)) / 0.1
    assert_allclose(solver.policy(x), 0.73 * x, 1e-3)
    assert_allclose(solver.predict(x), level + slope * np.log(x[:, 0]), 2e-4)


def test_a_choice_that_sits_on_a_node_of_the_rule_is_found_out():
    class LostSales(BellmanModel):
        """Demand is seen after ordering. The base stock is its quantile at 1 / 1.15."""

        states, controls, discount = ("stock",), ("order",), 0.95
        domain, shocks = Box(0, 3), Normal(std=0.3)

        def transition(self, x, y, eps):
            return np.maximum(x + y - np.exp(eps), 0)

        def reward(self, x, y, eps):
            return 2 * (x + y) - y - 2.1 * self.transition(x, y, eps)

        def bounds(self, x):
            return 0, 3 - x

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        solver = FixedPointSolver(LostSales(), max_work=5e7).fit()
    error = off(solver.policy([[0]]), np.exp(0.3 * special.ndtri(1 / 1.15)))
    assert error < 2 * solver.solution_error_ < 0.1


def test_a_discount_that_a_shock_sets_to_zero():
    class Machine(BellmanModel):
        """It wears by one step in each period, unless it fails for good, and lasts for three."""

        states, controls, actions, discrete = ("wear",), ("run",), [1], {"wear": range(3)}
        shocks = Discrete([0, 1], [0.75, 0.25])

        def transition(self, x, y, eps):
            return x + 1 + 7 * eps

        def reward(self, x, y, eps):
            return 1 - eps

        def discount(self, x, y, eps):
            return (1 - eps) * (x < 2)

    found = FixedPointSolver(Machine()).fit().predict(column(0, 1, 2))
    assert_allclose(found, np.cumsum(0.75 ** np.arange(1, 4))[::-1])


def test_a_random_discount_is_refused_beside_a_risk_transform():
    class Both(Shocked):
        risk_transform, inverse_risk_transform = staticmethod(np.exp), staticmethod(np.log)

    with pytest.raises(TypeError, match="its discount cannot depend on eps"):
        FixedPointSolver(Both()).fit()


class Corner(EquilibriumModel):
    """y² = 1.5 - a - b + E[y'] / 2 has no root where a and b are both high."""

    states, controls = ("a", "b"), ("y",)
    domain, shocks = Box([-1.2, -1.2], [1.2, 1.2]), Normal(std=[0.05, 0.05])

    def transition(self, x, y, eps):
        return eps

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        return y[:, 0] ** 2 - (1.5 - x.sum(1) + e[:, 0] / 2)


@pytest.mark.parametrize("operator", [alone, TimeIteration, PostDecision])
def test_corners_without_a_solution_are_left_out(operator):
    model = Corner()
    with pytest.warns(DomainWarning, match=r"covers only Box.*no root"):
        solver = FixedPointSolver(operator(model)).fit()
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    mean = optimize.brentq(
        lambda e: weights @ np.sqrt(1.5 - 0.05 * 2**0.5 * z + e / 2) / weights.sum() - e, 1, 2
    )
    X = np.array([[0, 0], [0.5, 0.3], [-1, 0.5]])
    assert_allclose(solver.predict(X), np.sqrt(1.5 - X.sum(1) + mean / 2), 1e-3)
    assert solver.solution_error_ < 1e-3 and model.domain == Corner.domain


def test_corners_to_which_the_economy_goes_are_not():
    class Drawn(Corner):
        def transition(self, x, y, eps):
            return 1.15 + eps

    with pytest.raises(DivergenceError, match="no root"):
        FixedPointSolver(PostDecision(Drawn())).fit()


def test_states_without_a_root_in_the_first_step():
    class Early(Corner):
        """Under the guess the highest states have no root. Under the solution all do."""

        domain = Box([-0.9, -0.9], [0.9, 0.9])

        def initial_guess(self, x):
            return np.full(len(x), 0.1)

    solver = FixedPointSolver(TimeIteration(Early()), SplineCollocation(15), accuracy=None).fit()
    assert np.isnan(solver.history_["residual"][0])
    assert_allclose(solver.predict([[0, 0]]), 1.5, 1e-3)


def test_smooth_growth_to_nine_digits():
    class Growth(EquilibriumModel):
        states, controls = ("k", "z"), ("c",)
        domain, shocks = Box([0.03, -0.3], [0.5, 0.3]), Normal(std=0.05)

        def output(self, x):
            return np.exp(x[:, 1]) * x[:, 0] ** 0.36

        def transition(self, x, y, eps):
            return self.output(x) - y[:, 0], 0.6 * x[:, 1] + eps[:, 0]

        def integrand(self, x, y, x_next, y_next):
            return 0.97 * 0.36 * self.output(x_next) / x_next[:, 0] / y_next[:, 0]

        def residual(self, x, y, e):
            return e * y - 1

        def initial_guess(self, x):
            return self.output(x) / 2

    X = Growth.domain.from_uniform(np.random.default_rng(0).random((500, 2)))
    found = FixedPointSolver(Growth(), accuracy=1e-9).fit().policy(X)
    assert off(found, (1 - 0.36 * 0.97) * Growth().output(X)) < 3e-9


@pytest.mark.parametrize("error", [KeyError, AssertionError, IndexError])
def test_only_the_users_functions_can_refuse(error, monkeypatch):
    def only_at_its_nodes(f, X):
        if len(X) > 21:
            raise error("No such state.")
        return X[:, 0] + f(X) / 2

    with pytest.warns(AccuracyWarning, match="could not be assessed.*No such state"):
        FixedPointSolver(FunctionOperator(only_at_its_nodes, Box(0, 1))).fit()

    def broken(*arguments):
        raise error("A bug.")

    monkeypatch.setattr(estimate, "with_rule_defects", broken)
    with pytest.raises(error, match="A bug"):
        FixedPointSolver(Search()).fit()


def test_knots_beyond_the_box_do_not_set_the_scale_of_the_error():
    spline = SplineCollocation(knots=[np.linspace(-1.4, 26, 200).tolist()], degree=1)
    with pytest.warns(AccuracyWarning):
        assert FixedPointSolver(ValueIteration(Hopenhayn()), spline).fit().solution_error_ > 0.01
