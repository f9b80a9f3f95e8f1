"""Stationary distributions, and simulations that follow given shocks."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.exceptions import AccuracyWarning, DivergenceError, DomainWarning
from fpestim.models import BusEngines
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.solvers import backward_induction
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.cases.research import SearchEffort
from tests.problems.small import CHAIN, Saver, Switch, Tree


@cache
def solved(kind):
    return FixedPointSolver(kind(), random_state=0).fit()


class Autoregression(EquilibriumModel):
    """Independent states with mean 1 and variance 0.04; the control is the sum of their squares."""

    controls = ("squares",)

    def __init__(self, n=1, rho=0.6, reach=1.0):
        self.n, self.rho, self.reach = n, rho, reach

    states = property(lambda self: tuple(f"x{j}" for j in range(self.n)))
    domain = property(lambda self: Box([1 - self.reach] * self.n, [1 + self.reach] * self.n))
    shocks = property(lambda self: Normal(std=[0.16] * self.n))

    def transition(self, x, y, eps):
        return 1 + self.rho * (x - 1) + eps

    def integrand(self, x, y, x_next, y_next):
        return (x**2).sum(1)

    def residual(self, x, y, e):
        return y - e


@pytest.mark.parametrize(
    ("n", "n_points", "slack"), [(1, None, 1e-5), (2, 50, 1e-3), (3, 200, 0.02)]
)
def test_moments(n, n_points, slack):
    solver = FixedPointSolver(Autoregression(n), random_state=0).fit()
    found = solver.stationary_distribution(n_points=n_points)
    assert found.mean("x0") == pytest.approx(1, abs=slack)
    assert found.mean("squares") == pytest.approx(1.04 * n, rel=slack)
    frame = found.to_frame()
    assert list(frame) == [*solver.operator.states, "squares", "weight"]
    assert frame["weight"].sum() == pytest.approx(1) and frame["weight"].min() >= 0
    other = solver.stationary_distribution(n_points=n_points, random_state=1)
    assert np.array_equal(other.states, found.states) == (n <= 2)


def test_mass_beyond_the_box_is_kept_and_warned_of():
    solver = FixedPointSolver(Autoregression(reach=0.2)).fit()
    with pytest.warns(DomainWarning, match="32% of the stationary distribution"):
        found = solver.stationary_distribution()
    assert found.weights @ found["x0"] ** 2 == pytest.approx(1.04, rel=1e-5)


@pytest.mark.filterwarnings("ignore::fpestim.exceptions.DomainWarning")
def test_an_explosive_state_has_none():
    with pytest.raises(DivergenceError, match="no stationary distribution: 'x0'"):
        FixedPointSolver(Autoregression(rho=1.1)).fit().stationary_distribution()


def test_a_coarse_grid_is_warned_of():
    solver = FixedPointSolver(Autoregression(rho=0.9, reach=3.0)).fit()
    with pytest.warns(AccuracyWarning, match="Raise n_points"):
        found = solver.stationary_distribution(n_points=12)
    assert found.error > 0.2 * abs(found.mean("squares") / (1 + 0.16**2 / 0.19) - 1)


class PerpetualYouth(EquilibriumModel):
    """Wealth grows at random until death, so its tail is a power; c is 5% of it."""

    states, controls = ("w",), ("c",)
    domain = Box(0.05, 30)
    shocks = (Discrete([0, 1], [0.95, 0.05]), Normal(std=0.05, mean=0.075))

    def transition(self, x, y, eps):
        return np.where(eps[:, 0] == 1, 1, (x - y)[:, 0] * np.exp(eps[:, 1]))

    def integrand(self, x, y, x_next, y_next, eps):
        return (1 - eps[:, 0]) * np.exp(eps[:, 1]) / y_next[:, 0]

    def residual(self, x, y, e):
        return 1 - 1 / (e * y)

    def initial_guess(self, x):
        return 0.1 * x


@pytest.mark.filterwarnings("ignore::fpestim.exceptions.DomainWarning")
def test_a_power_tail():
    mean = 0.05 / (1 - 0.95**2 * np.exp(0.075 + 0.05**2 / 2))
    assert solved(PerpetualYouth).stationary_distribution().mean("w") == pytest.approx(mean, 1e-3)


class Firm(BellmanModel):
    """It draws a profit each period, and closes for good if that is below a threshold."""

    states, controls, actions = ("profit",), ("close",), (0, 1)
    domain, shocks = Box(-5, 5), Normal(std=1.0)

    def transition(self, x, y, eps):
        return eps

    def reward(self, x, y):
        return (1 - y) * x

    def discount(self, x, y):
        return 0.5 * (1 - y)


def test_a_threshold_and_paths_that_go_on_past_the_end():
    threshold = 0.0
    for _ in range(50):
        threshold = -0.5 * (stats.norm.pdf(threshold) - threshold * stats.norm.sf(threshold))
    with pytest.warns(UserWarning, match="The problem ends at some states.*newborn="):
        found = solved(Firm).stationary_distribution()
    assert found.mean("close") == pytest.approx(stats.norm.cdf(threshold), 2e-3)


def test_probabilities_that_depend_on_the_choice():
    finding = 0.39790138
    employed = finding / (finding + 0.05)
    assert solved(SearchEffort).stationary_distribution().mean("employed") == pytest.approx(
        employed
    )
    paths = solved(SearchEffort).simulate(30, n_paths=3000)["employed"]
    assert paths[:, 1].mean() == pytest.approx(finding, abs=0.03)
    assert paths[:, -1].mean() == pytest.approx(employed, abs=0.02)


def test_a_periodic_state_beside_a_chain():
    found = solved(Tree).stationary_distribution(n_points=60)
    assert_allclose([found.mean("age"), found.mean("z")], [1, CHAIN.mean[0]], 1e-8)


def test_several_long_runs():
    class Types(BellmanModel):
        states, controls, actions, discount = ("kind",), ("a",), [0], 0.5
        shocks = MarkovChain([0, 1, 2], [[1, 0, 0], [0.25, 0, 0.75], [0, 0, 1]])

        def reward(self, x, y):
            return x

    solver = FixedPointSolver(Types()).fit()
    with pytest.warns(UserWarning, match="several stationary"):
        assert_allclose(solver.stationary_distribution().weights, [5 / 12, 0, 7 / 12], atol=1e-7)
    found = solver.stationary_distribution(initial_state=[1])
    assert_allclose(found.weights, [0.25, 0, 0.75], atol=1e-7)


def test_overlapping_lives():
    solver, newborn = solved(Saver), [[2, 0, -0.1], [1.5, 0, 0.1]]
    with pytest.raises(ValueError, match=r"ends at.*age=3.*newborn="):
        solver.stationary_distribution()
    found = solver.stationary_distribution(newborn=newborn)
    assert_allclose(np.bincount(found["age"].astype(int), found.weights), 0.25)
    cohort = solver.simulate(4, n_paths=4000, initial_state=np.tile(newborn, (2000, 1)))
    assert found.mean("c") == pytest.approx(cohort["c"].mean(), rel=5e-3)
    with pytest.raises(ValueError, match=r"ends after period 3.*at most 4 periods"):
        solver.simulate(5)


def test_a_finite_horizon_has_none():
    with pytest.raises(ValueError, match="finite horizon"):
        backward_induction(FixedPointSolver(BusEngines()), 2)[0].stationary_distribution()


@pytest.mark.filterwarnings("ignore:.*far outside:fpestim.exceptions.DomainWarning")
def test_simulation_draws_the_action_with_its_own_controls():
    class Hurried(Switch):
        def bounds(self, x, action):
            return action - 2, 2

    solver = FixedPointSolver(
        Hurried(), ChebyshevCollocation(2), accuracy=None, random_state=0
    ).fit()
    start = [3.0, 0]
    paths = solver.simulate(1, n_paths=4000, initial_state=start)
    switch, u = paths["switch"][:, 0], paths["u"][:, 0]
    assert switch.mean() == pytest.approx(solver.choice_probabilities([start])[0, 1], abs=0.02)
    assert (u[switch == 1] == -1).all() and (u[switch == 0] < -1.2).all() and np.ptp(switch) == 1


def test_given_shocks_are_followed():
    solver, shocks = solved(Tree), [[0.02, 0.1, 0.5], [-0.04, -0.1, 0]]
    expected = [[0.1, 0, -0.1], [0.07, 1, 0.1], [-0.005, 2, -0.1]]
    for given in (shocks, [*shocks, shocks[0]], [shocks, shocks]):
        paths = solver.simulate(3, initial_state=expected[0], shocks=given)
        assert_allclose(paths.states[-1], expected)
    drawn = solver.simulate(9, n_paths=4, random_state=1)
    assert_array_equal(solver.simulate(9, shocks=drawn.shocks, random_state=2).states, drawn.states)
    one = FixedPointSolver(Autoregression()).fit()
    assert_allclose(one.simulate(3, shocks=[0.5, 0])["x0"], [[1, 1.5, 1.3]])


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        (np.zeros((2, 2)), r"expected \(2, 3\)"),
        (np.full((5, 3), 0.1), r"expected \(2, 3\)"),
        (np.zeros((2, 3)), "not a value of the Markov chain"),
        (np.full((2, 3), np.nan), "NaN"),
        (np.full((3, 2, 3), 0.1), "holds 3 paths"),
    ],
)
def test_wrong_shocks(shocks, message):
    with pytest.raises(ValueError, match=message):
        solved(Tree).simulate(3, n_paths=2, shocks=shocks)


def test_an_impulse_among_mixed_shocks():
    solver, start = solved(Tree), [0, 0, -0.1]
    assert_allclose(solver.impulse_response(n_periods=2)["trend"], [0.01, 0.005])
    response = solver.impulse_response([0, 0.1, np.nan], n_periods=1, initial_state=start)
    assert response["z"] == pytest.approx(0.8 * 0.2, abs=0.01) and response["trend"] == 0


def test_several_chains_and_finite_laws_keep_their_columns():
    other = MarkovChain([5, 6, 7], np.roll(np.eye(3), 1, axis=1))

    class Many(EquilibriumModel):
        states, controls = ("x", "z", "w"), ("mean",)
        domain = Box(-1, 1)
        shocks = (Discrete([1, 2], [0.5, 0.5]), CHAIN, Box(2, 4), other, Normal(std=1, mean=-1))

        def transition(self, x, y, eps):
            return x[:, 0] / 2

        def integrand(self, x, y, x_next, y_next, eps):
            assert (x_next[:, 1:] == eps[:, [1, 3]]).all()
            return eps @ [1e4, 1e3, 100, 10, 1] + eps[:, 2] * eps[:, 4] ** 2

        def residual(self, x, y, e):
            return y / e - 1

    solver = FixedPointSolver(Many()).fit()
    assert_allclose(solver.predict([[0, -0.1, 7]]), 15000 - 60 + 300 + 50 - 1 + 6)
    eps = solver.simulate(2, n_paths=4000, initial_state=[0, -0.1, 7], random_state=0).shocks[:, 0]
    assert_allclose(eps.mean(0), [1.5, -0.06, 3, 5, -1], 0.08)
