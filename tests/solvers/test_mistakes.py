"""Each usual mistake is named, and the remedy that is offered works."""

import math
import pickle
import re
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, ProjectionSolver, SplineCollocation
from fpestim._iteration.monitors.monitor import Monitor
from fpestim.diagnostics import accuracy_report, check_model
from fpestim.exceptions import AccuracyWarning, DivergenceError
from fpestim.integrators import GaussHermite
from fpestim.models import Household
from fpestim.operators import (
    FunctionOperator,
    Operator,
    ParameterizedExpectations,
    TimeIteration,
    ValueIteration,
)
from fpestim.problems import BellmanModel, EquilibriumModel, FunctionalEquation
from fpestim.solvers import backward_induction, continuation
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.helpers import POINTS, UNIT
from tests.user_models import Deaton, Savings

WEALTH = np.array([[0.5], [2.0]])


class Growth(EquilibriumModel):
    """Consumption is (1 − 0.3 β) times wealth."""

    states, controls, domain, shocks = ("wealth",), ("c",), Box(0.1, 5), Normal(std=0.1)

    def __init__(self, beta=0.98):
        self.beta, self.ab = beta, 0.3 * beta

    def transition(self, x, y, eps):
        return np.exp(eps[:, 0]) * (x - y)[:, 0] ** 0.3

    def integrand(self, x, y, x_next, y_next):
        return self.ab * x_next / (x - y) / y_next

    def residual(self, x, y, e):
        return 1 - 1 / (e * y)

    def initial_guess(self, x):
        return x / 2


class Split(BellmanModel):
    """The best choices are 1 and 2."""

    states, controls, domain, discount = ("x",), ("a", "b"), UNIT, 0.5

    def transition(self, x, y, eps):
        return x

    def reward(self, x, y):
        return 1 + x[:, 0] - (y[:, 0] - 1) ** 2 - (y[:, 1] - 2) ** 2

    def bounds(self, x):
        return (0.01, 0.01), (5, 5)


def slip(base, **methods):
    return type("Slip", (base,), methods)()


SOLVES = {
    "fixed point": lambda model: FixedPointSolver(model).fit(),
    "projection": lambda model: ProjectionSolver(model).fit(),
    "backward": lambda model: backward_induction(FixedPointSolver(model), 3),
}


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
@pytest.mark.parametrize(
    "method, func",
    [
        ("transition", lambda self, x, y, eps: np.exp(eps[0]) * (x - y) ** 0.3),
        ("integrand", lambda self, x, y, x_next, y_next: x_next[0] / (x - y) / y_next),
        ("residual", lambda self, x, y, e: 1 - 1 / (e.mean() * y)),
        ("transition", lambda self, x, y, eps: np.exp(np.max(eps, 0)) * (x - y) ** 0.3),
        ("transition", lambda self, x, y, eps: (x - y) ** 0.3 + 0.1 * (x < 1).any()),
        ("transition", lambda self, x, y, eps: (x - y) ** 0.3 + 0.1 * (x > 1).all()),
        ("integrand", lambda self, x, y, x_next, y_next: np.min(x_next, 0) / (x - y) / y_next),
    ],
)
def test_a_method_that_mixes_rows_is_named(solve, method, func):
    with pytest.raises(ValueError, match=f"Slip.{method} mixes rows"):
        solve(slip(Growth, **{method: func}))


@pytest.mark.parametrize("income", [lambda z: z[0], np.min, lambda z: 0.2 * (z < 1).any()])
@pytest.mark.parametrize("check", [check_model, SOLVES["fixed point"]])
def test_so_is_one_that_mixes_the_values_of_a_chain(check, income):
    def residual(self, x, y, e):
        return np.ravel(Savings.residual(self, x, y, e)) + income(x[:, 1])

    with pytest.raises(ValueError, match=r"Slip.residual mixes rows.*np.where"):
        check(slip(Savings, residual=residual))


def test_bounds_that_mix_rows_may_do_no_harm():
    model = slip(Split, bounds=lambda self, x: ((0.01, 0.01), (5 + x.max(), 5)))
    with pytest.warns(UserWarning, match="Slip.bounds mixes rows"):
        assert_allclose(FixedPointSolver(model).fit().policy([[0.5]]), [[1, 2]], 1e-5)
    with pytest.raises(ValueError, match=r"Slip.bounds mixes rows"):
        check_model(model)


def test_a_solve_inside_the_model_may_stop_when_all_rows_have():
    def transition(self, x, y, eps):
        root = np.ones_like(x)
        while (abs(step := ((x - y) / root - root) / 2) > 1e-4 * root).any():
            root = root + step
        return np.exp(eps) * (root + step) ** 0.6

    model = slip(Growth, transition=transition)
    assert_allclose(FixedPointSolver(model).fit().policy(WEALTH), 0.706 * WEALTH, 1e-6)


def test_draws_of_a_models_own_are_named():
    rng = np.random.default_rng(0)
    model = slip(Growth, transition=lambda self, x, y, eps: rng.lognormal(size=x.shape) * (x - y))
    with pytest.raises(ValueError, match=r"Slip.transition gives another result.*shocks"):
        check_model(model)


def test_so_is_a_reward_but_any_guess_will_do():
    with pytest.raises(ValueError, match=r"Slip.reward mixes rows"):
        FixedPointSolver(slip(Split, reward=lambda self, x, y: x[:, 0] - x.sum() * y[:, 0])).fit()
    model = slip(Growth, initial_guess=lambda self, x: x / (2 + x.mean() / 100))
    assert_allclose(FixedPointSolver(model).fit().policy(WEALTH), 0.706 * WEALTH, 1e-6)


@pytest.mark.parametrize(
    "solver",
    [FixedPointSolver, lambda model: FixedPointSolver(TimeIteration(model)), ProjectionSolver],
)
def test_a_wrong_sign_is_blamed_and_the_box_is_not(solver):
    negated = slip(Savings, residual=lambda self, x, y, e: -Savings.residual(self, x, y, e))
    with pytest.raises(DivergenceError, match="wrong sign") as caught:
        solver(negated).fit()
    assert "box" not in str(caught.value)


class WithClosure(Growth):
    def __init__(self, beta=0.98):
        self.beta, self.times_ab = beta, lambda value: 0.3 * beta * value

    ab = property(lambda self: self.times_ab(1))


@dataclass
class AsDataclass(Growth):
    beta: float = 0.98

    def __post_init__(self):
        self.ab = 0.3 * self.beta


class WithMethod(Growth):
    def __init__(self, beta=0.98):
        self.beta, self.get_ab = beta, self.patient if beta > 0.85 else self.impatient

    def patient(self):
        return 0.3 * max(self.beta, 0.85)

    def impatient(self):
        return 0.3 * self.beta

    ab = property(lambda self: self.get_ab())


class Cached(Growth):
    def __init__(self, beta=0.98):
        self.beta = beta

    @cached_property
    def ab(self):
        return 0.3 * self.beta


class FilledIn(Growth):
    def __init__(self, beta=0.98, ab=None):
        self.beta, self.ab = beta, 0.3 * beta if ab is None else ab


@pytest.mark.parametrize("kind", [Growth, WithClosure, WithMethod, AsDataclass, Cached, FilledIn])
def test_what_init_derives_follows_the_parameters(kind):
    solver, expected = FixedPointSolver(kind(0.95)), (1 - 0.3 * 0.8) * WEALTH
    assert solver.operator.ab == 0.3 * 0.95
    path = continuation(solver, "operator__beta", [0.9, 0.8])
    search = GridSearchCV(solver, {"operator__beta": [0.8]}, cv=ShuffleSplit(1)).fit(POINTS + 1)
    solver.operator.beta = 0.8
    for fitted in (path[-1], search.best_estimator_, solver.fit()):
        assert_allclose(fitted.policy(WEALTH), expected, 1e-6)


@pytest.mark.parametrize("kind", [Growth, FilledIn])
def test_it_does_so_through_any_number_of_clones_and_pickles(kind):
    model = kind()
    for beta in (0.9, 0.5, 0.8):
        model = pickle.loads(pickle.dumps(clone(model))).set_params(beta=beta)
    assert_allclose(FixedPointSolver(model).fit().policy(WEALTH), 0.76 * WEALTH, 1e-6)


def test_a_parameter_that_was_given_is_not_filled_in_again():
    for model in (FilledIn(ab=0.2), FilledIn().set_params(ab=0.2)):
        model = clone(model).set_params(beta=0.5)
        assert_allclose(FixedPointSolver(model).fit().policy(WEALTH), 0.8 * WEALTH, 1e-6)


@dataclass
class Calibration:
    beta: float


@pytest.mark.parametrize(
    "make, items, key",
    [
        (lambda: {"beta": 0.9, "u": lambda c: c}, lambda p: p, "beta"),
        (lambda: [0.9], lambda p: p, 0),
        (lambda: np.array([0.9]), lambda p: p, 0),
        (lambda: Calibration(0.9), vars, "beta"),
    ],
)
def test_a_parameter_may_be_edited_in_place(make, items, key):
    class Packed(Growth):
        def __init__(self, p):
            self.p, self.ab = p, 0.3 * items(p)[key]

    model = Packed(make())
    items(model.p)[key] = 0.8
    assert_allclose(FixedPointSolver(model).fit().policy(WEALTH), 0.76 * WEALTH, 1e-6)


def test_a_parameter_may_be_a_parents():
    class Child(Growth):
        def __init__(self, name="", **options):
            self.name = name
            super().__init__(**options)

    for model in (Child(), Child(beta=0.9)):
        model.beta = 0.8
        assert_allclose(FixedPointSolver(model).fit().policy(WEALTH), 0.76 * WEALTH, 1e-6)


def test_but_an_attribute_that_was_assigned_is_kept():
    model = Growth()
    model.ab, model.beta = 0.2, 0.5
    assert_allclose(FixedPointSolver(model).fit().policy(WEALTH), 0.8 * WEALTH, 1e-6)
    with pytest.raises(TypeError, match="takes no arguments"):
        Split(discount=0.9)


def test_an_operator_of_ones_own_follows_its_parameters_too():
    class Annuity(Operator):
        def __init__(self, rate=1.0):
            self.rate, self.factor, self.domain = rate, 1 / (1 + rate), Box(0, rate)

        def apply(self, f, X, rule):
            return 1 + self.factor * f(X)

    solver = FixedPointSolver(Annuity()).set_params(operator__rate=0.25).fit()
    assert_allclose(solver.predict([[0]]), 5)
    assert solver.states_.max() < 0.25


@pytest.mark.parametrize(
    "pairs", [[(0.01, 5), (0.01, 5)], [(0.01, 5), (0.01, 3)], [(0, 1), (0, 1), (0, 1)]]
)
def test_bounds_in_scipys_form(pairs):
    with pytest.raises(ValueError, match=re.escape("((lower_1, lower_2), (upper_1, upper_2))")):
        FixedPointSolver(slip(Split, bounds=lambda self, x: pairs)).fit()
    assert_allclose(FixedPointSolver(Split()).fit().policy([[0.5]]), [[1, 2]], 1e-5)


@pytest.mark.parametrize(
    "pairs, words",
    [
        ([(0, 3), (0, 5)], "pins 'a' at 0"),
        (((0, None), (0, 5)), "pins 'a' at 0"),
        ([(0.1, 1.5), (1.2, 5)], "list of pairs.*return a tuple"),
    ],
)
@pytest.mark.parametrize("check", [check_model, SOLVES["fixed point"]])
def test_bounds_that_can_be_read_in_both_ways(check, pairs, words):
    with pytest.warns(UserWarning, match=words):
        check(slip(Split, bounds=lambda self, x: pairs))


@pytest.mark.parametrize("pairs", [((0.1, 1.5), (1.2, 5)), [(0, 0), (3, 5)], ((0, 2), (5, 2))])
def test_bounds_that_are_plainly_ours(pairs):
    solver = FixedPointSolver(slip(Split, bounds=lambda self, x: pairs))
    with warnings.catch_warnings(action="error"):
        assert_allclose(solver.fit().policy([[0.5]]), [[1, 2]], 1e-5)


def test_bounds_must_be_a_method_of_that_name():
    with pytest.raises(TypeError, match=re.escape("def bounds(self, x): return (0, 1)")):
        FixedPointSolver(slip(Growth, bounds=(0, 1))).fit()
    with pytest.warns(UserWarning, match="Slip.bound has no effect.*called bounds"):
        FixedPointSolver(slip(Growth, bound=lambda self, x: (0, x))).fit()


def test_unpacking_rows_gets_a_remedy():
    def initial_guess(self, x):
        (wealth,) = x
        return wealth / 2

    with pytest.raises(ValueError, match=r"Slip.initial_guess.*x\.T"):
        FixedPointSolver(slip(Growth, initial_guess=initial_guess)).fit()


@pytest.mark.parametrize(
    "wrong, remedy",
    [
        (lambda x: math.log(x), "np.log"),
        (lambda x: x if x > 0 else -x, "np.where"),
        (lambda x: max(x, 0), "np.maximum"),
        (lambda x: {0: 1.0}[x], "astype"),
    ],
)
def test_code_for_numbers_gets_a_remedy(wrong, remedy):
    solvers = [
        FixedPointSolver(slip(Split, reward=lambda self, x, y: wrong(x[:, 0]))),
        FixedPointSolver(slip(Growth, bounds=lambda self, x: (0, wrong(x[:, 0])))),
        FixedPointSolver(FunctionOperator(lambda f, X: wrong(X[:, 0]), UNIT)),
        FixedPointSolver(Growth(), init=lambda X: wrong(X[:, 0])),
        ProjectionSolver(FunctionalEquation(lambda f, X: f(X) - wrong(X[:, 0]), UNIT)),
    ]
    for solver in solvers:
        with pytest.raises((TypeError, ValueError)) as caught:
            solver.fit()
        assert remedy in str(caught.value)
        assert "a.any()" not in str(caught.value)


class Regimes(EquilibriumModel):
    """y = 1 + x + E[weight · y′], where the weight is looked up."""

    states, controls, domain = ("x", "regime"), ("y",), UNIT
    shocks = MarkovChain([0, 1], [[0.9, 0.1], [0.3, 0.7]]), Discrete([0, 1], [0.5, 0.5])

    def transition(self, x, y, eps):
        return x[:, 0] / 2 + np.array([{0: 0.0, 1: 0.2}[value] for value in eps[:, 1]])

    def integrand(self, x, y, x_next, y_next):
        return np.array([{0: 0.5, 1: 0.5}[value] for value in x_next[:, 1]]) * y_next[:, 0]

    def residual(self, x, y, e):
        return y[:, 0] - e[:, 0] - np.array([{0: 1.0, 1: 2.0}[v] for v in x[:, 1]]) - x[:, 0]


@pytest.mark.parametrize("operator", [TimeIteration, ParameterizedExpectations])
def test_a_model_is_called_only_at_the_values_of_its_finite_laws(operator):
    rootless = slip(
        Regimes, residual=lambda self, x, y, e: 1 + Regimes.residual(self, x, y, e) ** 2
    )
    with pytest.raises(DivergenceError, match="no root"):
        FixedPointSolver(operator(rootless)).fit()
    solver = FixedPointSolver(operator(Regimes()), init="linear").fit()
    levels = np.linalg.solve(np.eye(2) - Regimes.shocks[0].transition_matrix / 2, [1, 2])
    assert_allclose(solver.policy([[0, 0], [0, 1]])[:, 0], levels + 0.1 * 4 / 3, 1e-7)
    assert solver.n_iter_ <= 3  # The model is linear.


def test_a_chain_as_a_measure_is_pointed_out():
    chain = MarkovChain([0, 1], [[0.9, 0.1], [0.3, 0.7]])

    def func(f, X, rule):
        return X[:, 0] + 0.9 * rule.weights @ f(rule.nodes)

    solver = FixedPointSolver(FunctionOperator(func, UNIT, measure=chain))
    with pytest.warns(UserWarning, match="stationary distribution.*write a model"):
        assert_allclose(solver.fit().predict([[0]]), 9 * 0.25)
    solver.set_params(operator__measure=Discrete(chain.values, chain.stationary_distribution))
    assert_allclose(solver.fit().predict([[0]]), 9 * 0.25)


class Patient(EquilibriumModel):
    """With β(1 + r) = 1, any constant consumption solves the Euler equation."""

    states, controls, domain = ("a",), ("c",), Box(1, 10)

    def transition(self, x, y, eps):
        return 1.05 * x + 1 - y

    def integrand(self, x, y, x_next, y_next):
        return 1 / y_next

    def residual(self, x, y, e):
        return 1 - 1 / (e * y)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-13}, {"tol": 1e-2, "accuracy": 1e-14}])
@pytest.mark.parametrize("degree", [None, 3, 8])
def test_a_message_agrees_with_itself(options, degree):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver = FixedPointSolver(TimeIteration(Patient()), ChebyshevCollocation(degree), **options)
        solver.set_params(max_iter=100).fit()
    messages = [str(one.message) for one in caught if one.category is ConvergenceWarning]
    assert len(messages) == (not solver.converged_)
    for error, tol in re.findall(r"error is (\S+) and tol=([\d.e+-]*\d)", " ".join(messages)):
        assert float(error) >= float(tol)


class ThreeEquations(EquilibriumModel):
    """With shocks this large, the zero lower bound leaves no stable solution."""

    states, controls = ("r",), ("x", "pi")
    domain, shocks = Box(-0.04, 0.06), Normal(std=0.007)

    def transition(self, x, y, eps):
        return 0.01 + 0.8 * (x - 0.01) + eps

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        gap, pi = y.T
        rate = np.maximum(0, 0.01 + 1.5 * pi + 0.125 * gap)
        return gap - e[:, 0] + rate - e[:, 1] - x[:, 0], pi - 0.024 * gap - 0.99 * e[:, 1]

    def initial_guess(self, x):
        return 0, 0


def test_a_model_without_a_stable_solution_gets_a_verdict_in_few_steps(monkeypatch):
    steps, observe = [], Monitor.observe
    monkeypatch.setattr(Monitor, "observe", lambda *args: steps.append(1) or observe(*args))
    with pytest.raises(DivergenceError, match="no stable solution"):
        FixedPointSolver(ThreeEquations()).fit()
    assert len(steps) < 1000


def test_a_bound_that_is_near_does_not_bind():
    class Wide(Household):
        domain = Box(0, 150)

    for problem in (Wide(), TimeIteration(Wide())):
        solver = FixedPointSolver(problem, SplineCollocation(30), accuracy=None).fit()
        assert accuracy_report(solver).binding["box"]["saving", "upper"] == 0


def test_continuation_halves_any_parameter_that_is_no_count():
    class Narrow(Operator):
        domain = UNIT

        def __init__(self, loan_limit=0):
            self.loan_limit = loan_limit

        def apply(self, f, X, rule):  # It is defined only near its fixed point.
            return np.where(abs(f(X) - 1 - self.loan_limit) < 0.6, 1.0 + self.loan_limit, np.nan)

    path = continuation(FixedPointSolver(Narrow(), init=1), "operator__loan_limit", [0, 1])
    assert_allclose(path[-1].predict([[0.5]]), 2)


@pytest.mark.parametrize("kind", [FixedPointSolver, ProjectionSolver])
def test_a_part_must_be_given_to_be_searched(kind):
    grid, options = (
        {"approximator__degree": [2, 3]},
        {"cv": ShuffleSplit(1), "error_score": "raise"},
    )
    with pytest.raises(ValueError, match=r"approximator is None. Give the solver that part"):
        GridSearchCV(kind(Growth()), grid, **options).fit(POINTS + 1)
    solver = kind(Growth()).set_params(approximator=ChebyshevCollocation(), approximator__degree=2)
    assert GridSearchCV(solver, grid, **options).fit(POINTS + 1).best_score_ > 6


def cusp(f, X):
    return abs(X[:, 0] - 0.3) + f(X) / 2


def slow(f, X):
    return 1 + 0.99 * f(X)


CUSP, SLOW = FunctionOperator(cusp, UNIT), FunctionOperator(slow, UNIT)
#: A solver that warns, the remedy in its words, and the parameters that follow it.
REMEDIES = [
    (FixedPointSolver(CUSP, max_work=0), "Raise max_work", {"max_work": 3e8}),
    (FixedPointSolver(CUSP, ChebyshevCollocation(5)), "Leave approximator", {"approximator": None}),
    (FixedPointSolver(SLOW, acceleration=None, tol=0.1), "Lower tol", {"tol": 1e-5}),
    (FixedPointSolver(SLOW, acceleration=None, max_iter=9), "Raise max_iter", {"max_iter": 5000}),
    (
        FixedPointSolver(SLOW, acceleration=None, max_iter=9),
        'acceleration="auto"',
        {"acceleration": "auto"},
    ),
    (FixedPointSolver(SLOW, tol=1e-18), "Raise tol above that error", {"tol": 1e-11}),
    (
        FixedPointSolver(Deaton(), integrator=GaussHermite(2)),
        "Leave integrator=None",
        {"integrator": None},
    ),
]


@pytest.mark.parametrize("solver, words, parameters", REMEDIES, ids=[row[1] for row in REMEDIES])
def test_a_remedy_works(solver, words, parameters):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        clone(solver).fit()
        assert any(words in str(one.message) and one.filename == __file__ for one in caught)
        warnings.simplefilter("error")
        assert clone(solver).set_params(**parameters).fit().solution_error_ < 1e-3


def test_more_work_is_not_offered_where_it_would_not_help():
    solver = FixedPointSolver(CUSP, ChebyshevCollocation(max_terms=60))
    with pytest.warns(AccuracyWarning) as caught:
        solver.fit()
    assert "max_work" not in str(caught[0].message)


def test_the_remedy_for_a_stored_solution_works(tmp_path):
    solver = FixedPointSolver(CUSP, accuracy=None, checkpoint=tmp_path / "run.npz").fit()
    with pytest.warns(AccuracyWarning, match="pass accuracy=1e-3"):
        solver.set_params(accuracy="auto").fit()
    assert solver.set_params(accuracy=1e-3).fit().solution_error_ < 1e-3


def test_a_future_without_a_feasible_choice_is_named():
    def saver(floor):
        return slip(
            EquilibriumModel,
            states=("cash",),
            controls=("saving",),
            domain=Box(0.2, 10),
            shocks=Normal(mean=1, std=0.3),
            transition=lambda self, x, y, eps: 1.02 * y + np.maximum(eps, floor),
            integrand=lambda self, x, y, x_next, y_next: 0.96 / (x_next - y_next) ** 2,
            residual=lambda self, x, y, e: e**-0.5 / (x - y) - 1,
            bounds=lambda self, x: (0, x - 1e-6),
        )

    with pytest.warns(AccuracyWarning, match="no feasible choice.*give it a floor"):
        FixedPointSolver(saver(-np.inf), max_work=3e7).fit()
    assert FixedPointSolver(saver(0.2)).fit().solution_error_ < 1e-3


def test_a_face_with_an_infinite_value_is_named():
    def planner(least):
        return slip(
            BellmanModel,
            states=("wealth",),
            controls=("c",),
            domain=Box(least, 2),
            discount=0.95,
            shocks=Normal(std=0.1),
            transition=lambda self, x, y, eps: np.exp(eps) * (x - y) ** 0.3,
            reward=lambda self, x, y: np.log(y),
            bounds=lambda self, x: (1e-6, x - 1e-6),
        )

    with pytest.warns(AccuracyWarning, match="no choice at wealth=0.*move that face"):
        FixedPointSolver(ValueIteration(planner(0)), max_work=3e7).fit()
    for model in (ValueIteration(planner(0.01)), planner(0)):
        assert_allclose(FixedPointSolver(model).fit().policy(WEALTH), 0.715 * WEALTH, 1e-3)
