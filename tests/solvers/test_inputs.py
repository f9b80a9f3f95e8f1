"""Inputs that are easy to misread: SciPy's laws, slips in a model, and names in common use."""

import copy
import inspect
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from fpestim import Box, FixedPointSolver, ProjectionSolver
from fpestim.diagnostics import check_model, error_split
from fpestim.exceptions import AccuracyWarning, DomainWarning
from fpestim.models import BrockMirman, BusEngines, Household
from fpestim.operators import FunctionOperator, TimeIteration
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.solvers import backward_induction
from fpestim.spaces import MarkovChain, Normal
from tests.helpers import UNIT

SHIFTED = stats.Normal(mu=2, sigma=0.5)
#: Each law with its second moment.
LAWS = {
    "normal": (SHIFTED, 4.25),
    "mixture": (stats.Mixture([SHIFTED, stats.Normal(mu=1, sigma=1)], weights=[0.4, 0.6]), 2.9),
    "scaled": (2 * SHIFTED - 1, 10.0),
    "truncated": (stats.truncate(stats.Normal(), -1, 2), stats.truncnorm(-1, 2).moment(2)),
    "shifted, truncated": (stats.truncate(SHIFTED, 1, 3), stats.truncnorm(-2, 2, 2, 0.5).moment(2)),
    "lognormal": (stats.exp(0.1 * stats.Normal()), np.exp(0.02)),
}


def second_moment(f, X, rule):
    return rule.weights @ rule.nodes[:, 0] ** 2 + 0 * f(X)


class Draws(BellmanModel):
    """It earns x², so its value at 0 is the second moment of eps."""

    states, controls, actions, discount, domain = ("x",), ("stay",), [0], 0.5, Box(-5, 8)

    def transition(self, x, y, eps):
        return eps

    def reward(self, x, y):
        return x**2


class WithLaw(Draws):
    def __init__(self, law):
        self.law, self.shocks = law, law


@pytest.mark.parametrize("name", LAWS)
def test_scipys_newer_laws_survive_every_copy(name):
    law, moment = LAWS[name]
    copies = [clone, copy.deepcopy]
    if name != "lognormal":  # SciPy cannot pickle it.
        copies.append(lambda solver: pickle.loads(pickle.dumps(solver)))
    for problem in (FunctionOperator(second_moment, UNIT, measure=law), WithLaw(law)):
        solver = FixedPointSolver(problem)
        for twin in [solver, *(make(solver) for make in copies)]:
            assert_allclose(twin.fit().predict([[0]]), moment, 1e-4)


def test_a_long_rouwenhorst_chain():
    chain = MarkovChain.rouwenhorst(1100, 0.9, 0.1)
    assert_allclose(chain.transition_matrix @ chain.values, 0.9 * chain.values, atol=1e-12)
    assert_allclose(chain.stationary_distribution @ chain.values**2, 0.01 / 0.19)


@pytest.mark.parametrize(
    ("args", "kwargs", "call"),
    [
        ((0, 0.2), {}, "mean=0, std=0.2"),
        ((0.2,), {}, "std=0.2"),
        ((1,), {"std": 2}, "mean=1, std=2"),
    ],
)
def test_normal_shows_the_call_that_was_meant(args, kwargs, call):
    with pytest.raises(TypeError, match=rf"Normal\({call}\)"):
        Normal(*args, **kwargs)


def edited(kind, **members):
    return type("Edited", (kind,), members)()


@pytest.mark.parametrize("law", [Normal(std=0.2), stats.norm(0, 0.2), (Normal(std=0.2),)])
@pytest.mark.parametrize("more", [{}, {"discount": lambda self, x, y: 0.5}])
def test_shock_for_shocks_is_named(law, more):
    model = edited(Draws, shock=law, **more)
    with pytest.warns(UserWarning, match="Edited.shock has no effect.*called shocks") as caught:
        assert_allclose(FixedPointSolver(model).fit().predict([[0]]), 0, atol=1e-9)
    assert len(caught) == 1
    with pytest.raises(TypeError, match="called shocks"):
        check_model(model)


def test_so_is_a_chain_under_that_name():
    model = edited(Draws, states=("x", "z"), shock=MarkovChain.rouwenhorst(2, 0.5, 1))
    with pytest.raises(ValueError, match="Rename `shock` to `shocks`"):
        FixedPointSolver(model).fit()


@pytest.mark.parametrize("check", [check_model, lambda model: FixedPointSolver(model).fit()])
def test_eps_without_shocks_is_named_unless_it_is_meant(check):
    with pytest.warns(UserWarning, match="transition uses eps.*no `shocks`"):
        check(edited(Draws, noise=Normal(std=0.2)))
    with warnings.catch_warnings(action="error"):
        check(edited(Draws, shocks=None, shock=Normal(std=0.2)))
        check(edited(Draws, shock=0.2, transition=lambda self, x, y, eps: self.shock * x))


class ChainFirst(EquilibriumModel):
    states, controls = ("log_income", "assets"), ("saving",)
    domain, shocks = Box(0, 10), MarkovChain.rouwenhorst(3, rho=0.9, sigma=0.1)

    def cash(self, x):
        return np.exp(x[:, 0]) + 1.02 * x[:, 1]

    def transition(self, x, y, eps):
        return y

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * 1.02 / (self.cash(x_next) - y_next[:, 0])

    def residual(self, x, y, e):
        return 1 / (e[:, 0] * (self.cash(x) - y[:, 0])) - 1

    def bounds(self, x):
        return 0.0, self.cash(x) - 1e-6


def test_a_chain_that_is_named_first():
    with pytest.warns(UserWarning, match="chain comes last, so 'assets' takes the chain's values"):
        FixedPointSolver(ChainFirst()).fit()
    # With income in levels the model works in either order, and only a failure brings it up.
    shocks = MarkovChain([0.5, 1.5], [[0.8, 0.2], [0.2, 0.8]])
    model = edited(ChainFirst, shocks=shocks, cash=lambda self, x: x[:, 0] + 1.02 * x[:, 1])
    with pytest.warns(AccuracyWarning, match="chain comes last"):
        FixedPointSolver(model, accuracy=1e-9, max_work=0).fit()


def test_a_chain_that_is_named_last_is_not_blamed():
    with pytest.warns(AccuracyWarning) as caught:
        FixedPointSolver(Household(), accuracy=1e-9, max_work=0).fit()
    assert not any("chain comes last" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", [FixedPointSolver, ProjectionSolver])
def test_a_subclass_that_stores_the_first_releases_arguments_itself(kind):
    defaults = {name: p.default for name, p in inspect.signature(kind).parameters.items()}
    first, *_ = defaults
    del defaults["accuracy"], defaults["max_work"]

    class Old(kind):
        def __init__(self, problem):
            vars(self).update(defaults | {first: problem})

    assert_allclose(Old(BrockMirman()).fit().predict([[1.0]]), 0.706, 1e-6)


OWN_MEANINGS = {
    "knots_": {"knots": "uniform", "knots_": [0.5]},
    "degree_": {"degree": None, "degree_": 1},
    "nodes": {"nodes": 10},
    "steps": {"steps": 100},
    "tuning_": {"tuning_": "grid"},
    "evaluate": {"evaluate": lambda self, X, y: 0.0},
    "prepare": {"prepare": lambda self: None},
    "max_samples": {"max_samples": None},
}


class Line(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        assert getattr(self, "knots", "uniform") == "uniform"
        self.line_ = LinearRegression().fit(X, y)
        return self

    def predict(self, X):
        return self.line_.predict(X)


@pytest.mark.parametrize("members", OWN_MEANINGS.values(), ids=OWN_MEANINGS)
def test_nothing_is_inferred_from_a_common_name(members):
    operator = FunctionOperator(lambda f, X: X.sum(1) + f(X) / 2, Box([0, 0, 0], [1, 1, 1]))
    solver = FixedPointSolver(operator, edited(Line, **members), random_state=0).fit()
    assert_allclose(solver.predict([[1, 1, 1]]), 6, 1e-6)
    error_split(solver, random_state=0)


@pytest.mark.filterwarnings("ignore::fpestim.exceptions.AccuracyWarning")
@pytest.mark.parametrize(
    ("accuracy", "figure"), [(None, r"score\(X\)"), ("auto", "solution_error_")]
)
def test_the_noise_floor_points_to_a_figure_that_exists(accuracy, figure):
    operator = FunctionOperator(lambda f, X: np.sin(5 * X[:, 0]) + 0.9 * f(1 - X**2), UNIT)
    tree = DecisionTreeRegressor(max_depth=4)
    solver = FixedPointSolver(operator, tree, accuracy=accuracy, random_state=0)
    with pytest.warns(ConvergenceWarning, match=f"noise floor.*{figure}"):
        solver.fit()
    assert np.isfinite(solver.solution_error_ if accuracy else solver.score([[0.5]]))


def test_states_far_beyond_the_box_get_one_warning_for_a_call():
    growth, bus = FixedPointSolver(BrockMirman()).fit(), FixedPointSolver(BusEngines()).fit()
    saver = FixedPointSolver(Household(n_incomes=2)).fit()
    z = saver.states_[0, 1]
    calls = [(method, [[1.0], [50], [60]]) for method in (growth.predict, growth.policy)]
    calls += [(method, [[1, z], [1e4, z], [-50, z]]) for method in (saver.predict, saver.solution_)]
    for method, X in calls:
        with pytest.warns(DomainWarning, match="2 of 3 states lie far outside Box") as caught:
            method(X)
        assert [one.filename for one in caught if one.category is DomainWarning] == [__file__]
    with warnings.catch_warnings(action="error"):
        growth.predict([growth.operator.domain.upper * 1.05])
        bus.choice_probabilities(bus.states_)


def test_the_solvers_own_calls_get_none():
    def halving(upper):
        return FunctionOperator(lambda f, X: X[:, 0] + f(X) / 2, Box(0, upper))

    narrow = FixedPointSolver(halving(1)).fit()
    with warnings.catch_warnings(action="error"):
        FixedPointSolver(halving(9), init=narrow.predict).fit()
        backward_induction(FixedPointSolver(halving(9), init=narrow.solution_), 2)
        FixedPointSolver(TimeIteration(BrockMirman())).fit().residuals([[50.0]])
