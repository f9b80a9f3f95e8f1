"""Long simulations take shortcuts, and give the paths that short ones do."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import Box, FixedPointSolver
from fpestim.exceptions import DivergenceError
from fpestim.models import BusEngines, StochasticGrowth
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Normal
from tests.cases.research import Retirement, Selling
from tests.problems.small import Saver, Switch, Tree


class Counted:
    """Counts the calls of ``transition``, and the rows at which ``reward`` is called."""

    rows = calls = 0

    def transition(self, x, y, eps):
        Counted.calls += 1
        return super().transition(x, y, eps)

    def reward(self, x, y):
        Counted.rows += len(y)
        return super().reward(x, y)


class Walk(EquilibriumModel):
    states, controls, domain, shocks = ("x",), ("y",), Box(-500, 500), Normal(std=1)

    def transition(self, x, y, eps):
        return x + eps

    def integrand(self, x, y, x_next, y_next):
        return x

    def residual(self, x, y, e):
        return y - e


class Regulator(BellmanModel):
    states, controls, discount = ("x", "z"), ("u",), 0.9
    domain, shocks = Box([-1, -1], [1, 1]), Normal(std=0.2)

    def transition(self, x, y, eps):
        return x[:, 0] + y[:, 0] + x[:, 1] / 2, x[:, 1] / 2 + eps[:, 0]

    def reward(self, x, y):
        return -np.cosh(x[:, 0]) - y[:, 0] ** 2

    def bounds(self, x):
        return -2, 2


@cache
def solved(kind, *arguments):
    return FixedPointSolver(type("Model", (Counted, kind), {})(*arguments), random_state=0).fit()


def assert_obeys_the_model(solver, paths, slack):
    x, y = (table[:, :-1].reshape(-1, table.shape[2]) for table in (paths.states, paths.controls))
    eps, equations = paths.shocks.reshape(len(x), -1), solver.operator_.bind().equations
    following = paths.states[:, 1:].reshape(x.shape)
    assert_allclose(equations.transition(x, y, eps), following, 1e-11, 1e-11)
    some = slice(None, None, len(x) // 1500 + 1)
    assert_allclose(y[some], solver.policy(x[some]), slack, slack)


@pytest.mark.parametrize("n_paths", [1, 3])
def test_one_long_path_takes_few_calls(n_paths):
    solver = solved(StochasticGrowth, 2.0, 0.9)
    Counted.calls = 0
    paths = solver.simulate(20_001, n_paths=n_paths)
    assert Counted.calls < 2000 and paths.states.shape == (n_paths, 20_001, 2)
    assert_obeys_the_model(solver, paths, 1e-12)
    assert_allclose(paths.states[:, :600], solver.simulate(600, n_paths=n_paths).states, 0, 1e-11)
    assert_allclose(solver.simulate(20_001, shocks=paths.shocks).states, paths.states, 0, 1e-11)


@pytest.mark.parametrize("kind", [Walk, Tree])
def test_a_model_that_never_forgets_is_followed_step_by_step(kind):
    assert_obeys_the_model(solved(kind), solved(kind).simulate(3001), 1e-12)


def test_a_failure_names_its_own_period():
    shocks = np.zeros(3999)
    shocks[3500] = 1e308
    with pytest.raises(DivergenceError, match=r"after period 350[01]"):
        solved(StochasticGrowth, 2.0, 0.9).simulate(4000, shocks=shocks)


@pytest.mark.parametrize(
    ("kind", "arguments", "n_periods", "n_paths"),
    [
        (Saver, (), 4, 20_000),
        (Retirement, (3,), 3, 50_000),
        (Selling, (), 100, 200),
        (Regulator, (), 50, 2000),
    ],
)
def test_a_maximiser_is_tabulated(kind, arguments, n_periods, n_paths):
    solver, start = solved(kind, *arguments), None
    if kind is Retirement:
        start = np.c_[np.linspace(1, 400, n_paths), np.zeros((n_paths, 2))]
    Counted.rows = 0
    paths = solver.simulate(n_periods, n_paths=n_paths, initial_state=start)
    simulating, Counted.rows = Counted.rows, 0
    solver.policy(paths.states[:50].reshape(-1, paths.states.shape[2]))
    assert simulating < 0.3 * Counted.rows * n_paths / 50
    assert_obeys_the_model(solver, paths, max(2 * solver.solution_error_, 1e-6))


@pytest.mark.parametrize("kind", [BusEngines, Switch])
def test_a_table_draws_the_same_actions(kind):
    solver, start = solved(kind), [80] if kind is BusEngines else [0.5, 0]
    paths = solver.simulate(100, n_paths=200, initial_state=start)
    assert set(np.unique(paths.controls[:, :, 0])) == {0, 1}
    chance = solver.choice_probabilities(paths.states[:, :10].reshape(2000, -1))[:, 1]
    assert paths.controls[:, :10, 0].mean() == pytest.approx(chance.mean(), abs=0.015)
    if kind is Switch:
        assert_allclose(paths["u"][:, 1], Switch().exact(paths.states[:, 1])[2], atol=1e-4)
