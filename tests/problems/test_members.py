"""Mistakes in the optional members, and models that use their names for something else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import Box, FixedPointSolver
from fpestim.diagnostics import check_model
from fpestim.models import BrockMirman
from fpestim.problems import BellmanModel
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.cases.research import EpsteinZin, Mine, SearchEffort, Selling
from tests.problems.small import CHAIN, Saver, Switch, Tree


def edited(kind, **members):
    return type("Edited", (kind,), members)()


MISTAKES = [
    (Saver, {"discrete": {"Age": range(4)}}, "names 'Age'"),
    (Saver, {"discrete": [range(4)]}, "must map names"),
    (Saver, {"discrete": {"age": 4}}, r"discrete\['age'\] must list"),
    (Saver, {"discrete": {"age": []}}, "at least one value"),
    (Saver, {"discrete": {"age": ["young", "old"]}}, "finite numbers"),
    (Saver, {"discrete": {"age": [0, 1, 1]}}, "twice"),
    (Saver, {"discrete": None}, "has 3 names"),
    (Saver, {"states": ("age", "wealth", "z")}, "continuous states first"),
    (Saver, {"discrete": {"age": range(10**12)}}, "the limit is 1,000,000.*raise max_discrete"),
    (Saver, {"max_discrete": 7}, "8 combinations"),
    (Saver, {"discount": 0.9}, "age=3.*age=4 is not a value that `discrete` lists.*discount by 0"),
    (Saver, {"transition": lambda s, x, y, e: (x[:, 0], x[:, 1] + 0.5)}, "age=0.5 is not a value"),
    (Saver, {"transition": lambda s, x, y, e: x[:, 0]}, r"transition returned shape.*2\)"),
    (Saver, {"discount": lambda s, x, y: x[:, 1] - 1}, "discount is -1"),
    (Saver, {"discount": lambda s, x: 0.9}, r"method discount\(x, y\)"),
    (Saver, {"discount": lambda s, x, y: x}, "discount returned shape"),
    (Saver, {"taste_shock": 0.1}, "taste_shock has no effect.*no `actions`"),
    (Saver, {"bounds": lambda s, x, action: (0, 1)}, "asks for an action"),
    (Saver, {"shocks": (CHAIN, "normal")}, r"shocks\[1\] must be"),
    (Mine, {"reward": lambda s, x, y: y}, "ore=-1 is not a value.*reward of -inf"),
    (Tree, {"transition": lambda s, x, y, e: (x[:, 0], x[:, 1] - 1)}, "does not depend on y_next"),
    (Tree, {"probabilities": lambda s, x, y: (0.5, 0.6)}, r"probabilities gives \[0.5, 0.6\]"),
    (Tree, {"probabilities": lambda s, x, y: (-0.1, 1.1)}, "must not be negative"),
    (Tree, {"probabilities": lambda s, x, y: x}, "probabilities returned shape"),
    (Tree, {"probabilities": lambda s, x: (0.5, 0.5)}, r"arguments are not \(x, y\)"),
    (Tree, {"shocks": Tree.shocks[:2]}, "exactly one Discrete.*there are 0"),
    (Tree, {"shocks": (*Tree.shocks, Tree.shocks[2])}, "exactly one Discrete.*there are 2"),
    (Tree, {"integrand": lambda s, x, y, x_next, y_next, shock: y}, "argument: 'shock'"),
    (SearchEffort, {"bounds": lambda s, x: (0, 1.5)}, "probabilities gives.*effort=1.49"),
    (Switch, {"controls": ("u",)}, "leaves none for bounds"),
    (Switch, {"__init__": lambda self: None, "taste_shock": -1}, "taste_shock must be a number"),
    (Switch, {"__init__": lambda self: None, "taste_shock": [1, 2]}, "it is not a number"),
    (Switch, {"bounds": lambda s, x: (1, -1)}, "lower bound 1 and the upper bound -1"),
    (Switch, {"actions": lambda s, x: (0, 1)}, "list of all choices, not a method"),
    (EpsteinZin, {"inverse_risk_transform": None}, "inverse_risk_transform is missing"),
    (EpsteinZin, {"inverse_risk_transform": lambda s, e: e**0.25}, "does not undo"),
    (EpsteinZin, {"aggregate": lambda s, x, y, certain: y - certain}, "aggregate falls"),
    (EpsteinZin, {"aggregate": lambda s, x, y: y}, r"arguments are not \(x, y, certain\)"),
    (EpsteinZin, {"aggregate": lambda s, x, y, c: y[:, 0] + c}, "aggregate returned shape"),
]


@pytest.mark.parametrize(("kind", "members", "message"), MISTAKES)
def test_a_mistake_is_named(kind, members, message):
    for attempt in (check_model, lambda model: FixedPointSolver(model).fit()):
        with pytest.raises((TypeError, ValueError), match=message):
            attempt(edited(kind, **members))


@pytest.mark.parametrize(
    ("kind", "members"),
    [
        (Selling, {"discount": lambda s, x, y: 1.0}),
        (SearchEffort, {"discount": 1}),
    ],
)
def test_an_undiscounted_problem_must_end(kind, members):
    with pytest.raises(ValueError, match=r"below 1.*method that is 0"):
        FixedPointSolver(edited(kind, **members)).fit()


@pytest.mark.parametrize(
    ("kind", "member", "method"),
    [
        (SearchEffort, "probabilities", lambda s, x, y: (1 - y / len(y), y / len(y))),
        (Saver, "discount", lambda s, x, y: (x[:, 1] < 3) * x[:, 0] / x[:, 0].sum()),
        (EpsteinZin, "aggregate", lambda s, x, y, certain: y + certain + y.sum()),
    ],
)
def test_a_member_that_mixes_rows(kind, member, method):
    with pytest.raises(ValueError, match=f"{member} mixes rows"):
        check_model(edited(kind, **{member: method}))


def test_an_unlisted_value_is_refused_in_a_question():
    solver = FixedPointSolver(Mine()).fit()
    with pytest.raises(ValueError, match=r"ore=2\.5 is not a value.*row 1"):
        solver.predict([[2], [2.5]])
    assert solver.predict([[3 - 1e-12]]) == solver.predict([[3]])


def test_a_rare_move_to_an_unlisted_value_is_refused_while_solving():
    def transition(self, x, y, eps):
        return x[:, 0], x[:, 1] + 1 + 0.5 * (abs(x[:, 0] - 1.25) < 0.01)

    with pytest.raises(ValueError, match=r"wealth=1\.25.*is not a value"):
        FixedPointSolver(edited(Saver, transition=transition)).fit()


class Shop(BellmanModel):
    """It opens in good times only, which is worth 5."""

    states, controls, discount, actions = ("profit",), ("open",), 0.9, [0, 1]
    domain, shocks = Box(-1, 1), Discrete([-1, 1], [0.5, 0.5])

    def transition(self, x, y, eps):
        return eps

    def reward(self, x, y):
        return x * y


@pytest.mark.parametrize(
    "members",
    [
        {"discrete": True},
        {"discrete": {"method": "tauchen"}},
        {"discrete": lambda self: None},
        {"probabilities": np.array([0.1, 0.9])},
        {"probabilities": lambda self: [0.1, 0.9]},
        {"probabilities": lambda s, x, y: x * y, "reward": lambda s, x, y: s.probabilities(x, y)},
        {"taste_shock": Normal(std=1)},
        {"taste_shock": "none"},
        {"taste_shock": 1.0, "transition": lambda s, x, y, eps: s.taste_shock * eps},
        {"aggregate": lambda self, paths: paths.mean()},
        {"aggregate": lambda self, a, b, weights: a},
        {"aggregate": lambda s, x, y, z: x * y, "reward": lambda s, x, y: s.aggregate(x, y, 0)},
        {"risk_transform": "log"},
        {"risk_transform": lambda s, v: v, "reward": lambda s, x, y: s.risk_transform(x * y)},
    ],
)
def test_a_name_that_means_something_else(members):
    model = edited(Shop, **members)
    check_model(model)
    assert_allclose(FixedPointSolver(model).fit().predict([[-1], [1]]), [4.5, 5.5])


@pytest.mark.parametrize(
    "members",
    [
        {"discrete": {"profit": [-1, 1]}},
        {"probabilities": lambda self, x: (0.1, 0.9)},
        {"probability": lambda self, x, y: (0.1, 0.9)},
        {"taste_shocks": 1.0},
        {"risk_transform": lambda self, v: v**3},
        {"taste_shock": 1.0, "reward": lambda s, x, y: s.taste_shock * x * y},
    ],
)
def test_a_member_that_may_be_either_is_left_out_with_a_warning(members):
    with pytest.warns(UserWarning, match=next(iter(members))):
        solver = FixedPointSolver(edited(Shop, **members)).fit()
    assert_allclose(solver.predict([[-1], [1]]), [4.5, 5.5])


def test_a_method_for_the_user_does_not_make_a_member_the_models_own():
    model = edited(Shop, taste_shock=1.0, mean_taste=lambda s: np.euler_gamma * s.taste_shock)
    assert_allclose(FixedPointSolver(model).fit().choice_probabilities([[0]]), 0.5)


def test_equations_keep_their_own_eps_and_bellman_names():
    class Own(BrockMirman):
        discount, taste_shock, actions = 0.5, 0.1, [1, 2]

        def aggregate(self, x, y, certain):
            raise AssertionError

        def integrand(self, x, y, x_next, y_next, eps=1e-12):
            return super().integrand(x, y, x_next, y_next + eps)

    assert_allclose(FixedPointSolver(Own()).fit().policy([[1.0]]), 0.706, 1e-6)


def test_moves_of_probability_zero_are_never_tried():
    class Walk(BellmanModel):
        states, controls, actions, discount = ("place",), ("stay",), [0], 0.5
        shocks = MarkovChain(range(50), np.roll(np.eye(50), 1, axis=1))

        def reward(self, x, y):
            return x

    class Ladder(Walk):
        discrete, shocks = {"place": range(3)}, Discrete([0, 1, 7], [0.5, 0.5, 0.0])

        def transition(self, x, y, eps):
            assert (eps != 7).all()
            return eps

    assert_allclose(FixedPointSolver(Ladder()).fit().predict([[2]]), 2.5)
    bound = FixedPointSolver(Walk()).fit().operator_.bind()
    assert bound.batch([[3.0], [49.0]]).expand(np.zeros((2, 1)))[2].tolist() == [[4], [0]]
