"""Whatever has been done to a model, it solves as a new one with its parameters does."""

import copy
import pickle
import warnings
from abc import ABC
from dataclasses import FrozenInstanceError, dataclass
from functools import cached_property, partial

import cloudpickle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.diagnostics import check_model
from fpestim.models import BrockMirman
from fpestim.problems import BellmanModel
from fpestim.solvers import continuation
from fpestim.spaces import Discrete, MarkovChain, Normal


class Rent(BellmanModel):
    """It earns level + x², and x is drawn anew each period, with a variance of sigma²."""

    states, controls, actions, discount, domain = ("x",), ("stay",), [0], 0.5, Box(-4, 4)

    def __init__(self, level=1.0, sigma=0.2):
        self.level, self.sigma = level, sigma
        self.derive(level, sigma)

    def derive(self, level, sigma):
        self.shocks = Normal(std=sigma)

    def earn(self, x):
        return self.level + x**2

    def transition(self, x, y, eps):
        return eps

    def reward(self, x, y):
        return self.earn(x)


def value(solver):
    return solver.predict([[0.0]])[0]


def solved(model):
    return value(FixedPointSolver(model, ChebyshevCollocation(2), accuracy=None).fit())


def true(level=1.0, sigma=0.2):
    return 2 * level + sigma**2


def shifted_square(level, x):
    return level + x**2


class WithChain(Rent):
    domain = None

    def derive(self, level, sigma):
        self.shocks = MarkovChain.rouwenhorst(3, 0.0, sigma)


class WithPartial(Rent):
    def derive(self, level, sigma):
        self.earn, self.shocks = partial(shifted_square, level), stats.norm(0, sigma)


class WithClosure(Rent):
    def derive(self, level, sigma):
        self.earn, self.shocks = lambda x: level + x**2, stats.Normal(mu=0, sigma=sigma)


class WithFrozenLaw(Rent, ABC):
    def derive(self, level, sigma):
        self.shocks = stats.uniform(-(3**0.5) * sigma, 12**0.5 * sigma)


class WithDraws(Rent):
    def derive(self, level, sigma):
        self.draws = np.random.default_rng().normal(size=5)
        self.draws *= sigma / np.sqrt(np.mean(self.draws**2))
        self.shocks = Discrete(self.draws, [0.2] * 5)


class WithCache(Rent):
    def derive(self, level, sigma):
        pass

    @cached_property
    def shocks(self):
        return Normal(std=self.sigma)


@dataclass
class AsDataclass(Rent):
    level: float = 1.0
    sigma: float = 0.2

    def __post_init__(self):
        self.shocks = Normal(std=self.sigma)


class Stores:
    def __init__(self, level=1.0, sigma=0.2):
        self.level, self.sigma, self.shocks = level, sigma, Normal(std=sigma)


class WithMixin(Stores, Rent):
    pass


KINDS = [WithChain, WithPartial, WithClosure, WithFrozenLaw, WithDraws, WithCache]
KINDS += [AsDataclass, WithMixin]
MOVES = {
    "clone": clone,
    "deepcopy": copy.deepcopy,
    "pickle": lambda solver: pickle.loads(cloudpickle.dumps(solver)),
    "fit": lambda solver: solver.fit(),
    "read": lambda solver: solver.operator.shocks and solver,
}
SETTINGS = st.tuples(st.sampled_from(["level", "sigma"]), st.sampled_from([0.2, 0.5, 1.0]))


@pytest.mark.parametrize("kind", KINDS)
@given(steps=st.lists(SETTINGS | st.sampled_from(list(MOVES)), max_size=7), warm=st.booleans())
def test_after_any_history_a_model_solves_as_a_new_one(kind, steps, warm):
    solver, parameters = (
        FixedPointSolver(kind(), ChebyshevCollocation(2), accuracy=None, warm_start=warm),
        {},
    )
    for step in steps:
        if isinstance(step, str):
            solver = MOVES[step](solver)
        else:
            parameters[step[0]] = step[1]
            solver.set_params(**{f"operator__{step[0]}": step[1]})
    assert_allclose(value(solver.fit()), true(**parameters), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_continuation_reaches_the_new_model(kind):
    path = continuation(FixedPointSolver(kind()).fit(), "operator__sigma", [0.3, 0.6])
    assert_allclose([value(step) for step in path], [true(sigma=0.3), true(sigma=0.6)], 1e-6)


def test_so_does_a_search_in_other_processes():
    search = GridSearchCV(
        FixedPointSolver(WithFrozenLaw()),
        {"operator__sigma": [0.3, 0.6]},
        scoring=lambda solver, X, y=None: value(solver),
        cv=ShuffleSplit(1),
        n_jobs=2,
    ).fit(np.zeros((10, 1)))
    assert_allclose(search.cv_results_["mean_test_score"], [true(sigma=0.3), true(sigma=0.6)], 1e-6)


class Spread(BaseEstimator):
    def __init__(self, sigma=0.2):
        self.sigma = sigma

    def __call__(self):
        return self.sigma


class Asks(Rent):
    level = 1.0

    def __init__(self, spread):
        self.spread, self.shocks = spread, Normal(std=spread())


def test_a_parameter_may_be_a_closure_or_have_parameters():
    def constant(sigma):
        return lambda: sigma

    assert_allclose(solved(Asks(constant(0.2)).set_params(spread=constant(0.5))), true(sigma=0.5))
    model = Asks(Spread()).set_params(spread__sigma=0.5)
    for twin in (model, clone(model), pickle.loads(pickle.dumps(model))):
        assert_allclose(solved(twin), true(sigma=0.5))


def test_what_was_assigned_is_kept_even_if_it_is_what_init_stored():
    model = Rent()
    model.shocks = model.shocks
    for twin in (pickle.loads(pickle.dumps(model)), model):
        assert_allclose(solved(twin.set_params(level=3, sigma=0.5)), true(3, 0.2))


def test_so_is_what_was_edited_in_place():
    class Taxed(Rent):
        def derive(self, level, sigma):
            self.shocks, self.costs = Normal(std=sigma), {"tax": 0.0}

        def earn(self, x):
            return self.level - self.costs["tax"] + x**2

    model = Taxed()
    model.costs["tax"] = 0.25
    assert_allclose(solved(model.set_params(sigma=0.5)), true(0.75, 0.5))


def test_draws_stay_as_they_are_while_the_parameters_do():
    model = WithDraws().set_params(sigma=0.2)
    assert_allclose(FixedPointSolver(model).fit().operator_.model.draws, model.draws)


@pytest.mark.parametrize("use", [check_model, lambda model: FixedPointSolver(model).fit()])
def test_what_a_model_caches_while_it_is_used_is_not_taken_for_an_assignment(use):
    class Lazy(BrockMirman):
        def __init__(self, beta=0.98):
            super().__init__(beta=beta)
            self.patience = None

        def integrand(self, x, y, x_next, y_next):
            self.patience = self.patience or self.beta
            return super().integrand(x, y, x_next, y_next) * self.patience / self.beta

        def bounds(self, x):
            return 1e-6, x

    use(model := Lazy())
    assert_allclose(FixedPointSolver(model.set_params(beta=0.5)).fit().policy([[1.0]]), 0.85, 1e-3)


def test_init_may_derive_something_only_at_other_values():
    class Calm(Rent):
        shocks = None

        def derive(self, level, sigma):
            if sigma:
                self.shocks = Normal(std=sigma)

    assert_allclose(solved(Calm(sigma=0).set_params(sigma=0.5)), true(sigma=0.5))


def test_an_init_that_converts_an_argument():
    class Percent(Rent):
        def __init__(self, level=100, sigma=0.2):
            super().__init__(level / 100, sigma)

    with warnings.catch_warnings(action="error"):
        assert_allclose(solved(Percent(300).set_params(sigma=0.5)), true(3, 0.5))
    with pytest.warns(UserWarning, match=r"does not store level as it is given.*\(shocks\)"):
        assert_allclose(solved(Percent().set_params(level=3)), true(3))


def test_a_frozen_dataclass_is_solved_and_says_how_to_change_it():
    @dataclass(frozen=True)
    class Frozen(Rent):
        level: float = 1.0
        shocks = Normal(std=0.2)

    assert_allclose(solved(clone(Frozen(3.0))), true(3))
    with pytest.raises(FrozenInstanceError, match=r"Frozen is a frozen.*Remove frozen=True"):
        FixedPointSolver(Frozen()).set_params(operator__level=2)
