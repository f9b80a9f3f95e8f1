"""``solution_error_`` tells the distance to the true solution, and ``accuracy`` delivers."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import brentq
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, ProjectionSolver, SplineCollocation
from fpestim.diagnostics import accuracy_report, error_split
from fpestim.exceptions import AccuracyWarning
from fpestim.integrators import GaussHermite
from fpestim.models import IrreversibleInvestment, NewKeynesianZLB
from fpestim.operators import (
    EulerIteration,
    FunctionOperator,
    ParameterizedExpectations,
    PostDecision,
    TimeIteration,
    ValueIteration,
)
from fpestim.problems import BellmanModel, EquilibriumModel, FunctionalEquation
from fpestim.samplers import UniformGrid
from fpestim.solvers import backward_induction
from fpestim.spaces import Normal
from tests.cases import economics, lectures, textbook
from tests.helpers import POINTS, UNIT, on_unit

LINE = np.linspace(0, 1, 1001)[:, None]


class LogGrowth:
    """Log utility and full depreciation: a share 1 − αβ of output is consumed."""

    states, controls, domain = ("k",), ("c",), Box(0.05, 0.5)

    def __init__(self, alpha=0.3, discount=0.95, sigma=0.05):
        self.alpha, self.discount, self.sigma = alpha, discount, sigma

    @property
    def shocks(self):
        return Normal(std=self.sigma)

    def transition(self, x, y, eps):
        return (x**self.alpha - y) * np.exp(eps)

    def bounds(self, x):
        return 0.05 * x**self.alpha, 0.95 * x**self.alpha

    def consumption(self, x):
        return (1 - self.alpha * self.discount) * x**self.alpha


class ByEuler(LogGrowth, EquilibriumModel):
    def integrand(self, x, y, x_next, y_next):
        saved = x**self.alpha - y
        return self.discount * self.alpha * x_next**self.alpha / saved / y_next

    def residual(self, x, y, e):
        return 1 - 1 / (e * y)

    def truth(self, operator, x):
        return (
            1 / self.consumption(x)
            if operator is ParameterizedExpectations
            else self.consumption(x)
        )


class ByBellman(LogGrowth, BellmanModel):
    def reward(self, x, y):
        return np.log(y)

    def truth(self, operator, x):
        saved = self.alpha * self.discount
        level = (np.log(1 - saved) + saved / (1 - saved) * np.log(saved)) / (1 - self.discount)
        return level + self.alpha / (1 - saved) * np.log(x)


def growth(operator, **parameters):
    return operator((ByBellman if operator is ValueIteration else ByEuler)(**parameters))


def off(found, true):
    return abs(np.ravel(found) - np.ravel(true)).max() / abs(true).max()


def growth_error(solver):
    model, X = solver.operator.model, 0.05 + 0.45 * LINE
    of_f = off(solver.predict(X), model.truth(type(solver.operator), X))
    return max(of_f, off(solver.policy(X), model.consumption(X)))


def quietly(solver):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return solver.fit()


def assert_calibrated(solver, error):
    assert error < 1e-8 or error / 2 <= solver.solution_error_ <= 30 * error
    assert sum(solver.error_sources_.values()) == pytest.approx(solver.solution_error_)


coarse_parts = st.one_of(
    st.builds(ChebyshevCollocation, st.integers(3, 14)),
    st.builds(SplineCollocation, st.integers(6, 40), degree=st.sampled_from([1, 2, 3])),
)
OPERATORS = [TimeIteration, EulerIteration, ParameterizedExpectations, ValueIteration]


@pytest.mark.parametrize("operator", OPERATORS)
@given(coarse_parts, st.floats(0.25, 0.45), st.floats(0.8, 0.98), st.floats(0, 0.15))
def test_calibration_on_models(operator, approximator, alpha, discount, sigma):
    problem = growth(operator, alpha=alpha, discount=discount, sigma=sigma)
    solver = quietly(FixedPointSolver(problem, approximator, integrator=GaussHermite(3)))
    assert_calibrated(solver, growth_error(solver))


@given(
    st.one_of(coarse_parts, st.just(KernelRidge(1e-5, kernel="rbf", gamma=3))),
    st.floats(-0.9, 0.97),
    st.floats(0.1, 1),
    st.floats(1, 8),
    st.floats(0, 1),
    st.sampled_from([0, 0.5]),
)
def test_calibration_on_operators(approximator, rate, shrink, speed, place, kink):
    def truth(x):
        return 2 + np.sin(speed * x) + kink * abs(x - place)

    def func(f, X):
        return truth(X[:, 0]) + rate * (f(shrink * X) - truth(shrink * X[:, 0]))

    solver = quietly(FixedPointSolver(FunctionOperator(func, UNIT), approximator, random_state=0))
    assert_calibrated(solver, off(solver.predict(LINE), truth(LINE)))


@given(st.integers(2, 12), st.floats(-1, 1), st.floats(0.5, 0.95))
def test_calibration_with_a_coarse_rule(n_nodes, strike, rate):
    def func(f, X, rule):
        return rule.weights @ np.maximum(X.T + rule.nodes - strike, 0) + rate * f(X)

    z = LINE - strike
    operator = FunctionOperator(func, UNIT, measure=Normal(std=1))
    solver = quietly(
        FixedPointSolver(operator, ChebyshevCollocation(12), integrator=GaussHermite(n_nodes))
    )
    truth = (z * stats.norm.cdf(z) + stats.norm.pdf(z)) / (1 - rate)
    assert_calibrated(solver, off(solver.predict(LINE), truth))


@given(coarse_parts, st.floats(1, 6))
def test_calibration_on_differential_equations(approximator, speed):
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 1) + speed * f(X), UNIT, conditions=lambda f: f([[0]]) - 1
    )
    solver = quietly(ProjectionSolver(equation, approximator))
    assert_calibrated(solver, off(solver.predict(LINE), np.exp(-speed * LINE)))


class Pricing(EquilibriumModel):
    """A claim to exp(sum of the states), each of which is an AR(1)."""

    controls, rho, sigma = ("price",), 0.8, 0.05

    def __init__(self, n_states=3):
        self.n_states = n_states

    states = property(lambda self: tuple(f"x{j}" for j in range(self.n_states)))
    domain = property(lambda self: Box([-0.3] * self.n_states, [0.3] * self.n_states))
    shocks = property(lambda self: Normal(std=[self.sigma] * self.n_states))

    def transition(self, x, y, eps):
        return self.rho * x + eps

    def integrand(self, x, y, x_next, y_next):
        return 0.95 * (y_next[:, 0] + np.exp(x_next.sum(1)))

    def residual(self, x, y, e):
        return y / e - 1

    def truth(self, X):
        t = np.arange(1, 800)
        variance = self.n_states * self.sigma**2 * (1 - self.rho ** (2 * t)) / (1 - self.rho**2)
        return np.exp(np.outer(X.sum(1), self.rho**t) + variance / 2) @ 0.95**t


@pytest.mark.parametrize("n_states, degree", [(2, 2), (2, 4), (3, 1), (3, 3), (6, 2), (10, 2)])
def test_calibration_in_several_variables(n_states, degree):
    model = Pricing(n_states)
    solver = quietly(FixedPointSolver(model, ChebyshevCollocation(degree)))
    X = np.clip(np.random.default_rng(0).uniform(-0.45, 0.45, (3000, n_states)), -0.3, 0.3)
    assert_calibrated(solver, off(solver.predict(X), model.truth(X)))


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("operator", OPERATORS)
def test_a_named_accuracy_is_delivered(operator, accuracy):
    solver = FixedPointSolver(growth(operator), accuracy=accuracy).fit()
    assert max(growth_error(solver), solver.solution_error_) <= accuracy
    assert solver.error_estimate_ <= accuracy / 10


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-9])
def test_a_named_accuracy_in_two_variables_and_by_projection(accuracy):
    X = np.random.default_rng(0).uniform(-0.3, 0.3, (500, 2))
    solver = FixedPointSolver(Pricing(2), accuracy=accuracy).fit()
    assert off(solver.predict(X), Pricing(2).truth(X)) <= accuracy
    X = 0.05 + 0.45 * LINE
    solver = ProjectionSolver(ByEuler(), accuracy=accuracy).fit()
    assert off(solver.predict(X), ByEuler().consumption(X)) <= accuracy


class Household(economics.Household, EquilibriumModel):
    def integrand(self, x, y, x_next, y_next):
        return 0.96 * 1.03 / (self.cash(x_next) - y_next[:, 0]) ** 2

    def residual(self, x, y, e):
        return e[:, 0] ** -0.5 / (self.cash(x) - y[:, 0]) - 1


@pytest.mark.parametrize(
    ("problem", "most_knots"), [(Household(), 1200), (TimeIteration(Household()), 400)]
)
def test_the_household_reaches_four_digits_with_no_knots_given(problem, most_knots):
    solver = FixedPointSolver(problem, accuracy=1e-4).fit()
    assert Household().consumption_error(solver) < 1e-4
    assert len(solver.approximator_.knots_[0]) < most_knots


def test_a_residual_at_a_bound_is_in_its_own_units():
    solver = quietly(FixedPointSolver(Household(), SplineCollocation(401)))
    X = np.column_stack([0.5 * LINE, np.full(1001, Household.shocks.values.min())])
    error = Household().consumption_error(solver)
    assert error > 0.03 and error / 4 < abs(solver.residuals(X)).max() <= solver.solution_error_


def test_the_zero_lower_bound_by_a_series_is_judged_truly():
    table = np.loadtxt(
        Path(__file__).parents[1] / "data" / "zlb_reference.csv", delimiter=",", skiprows=1
    )
    solver = quietly(FixedPointSolver(NewKeynesianZLB(), ChebyshevCollocation(5), random_state=0))
    found = solver.predict(table[:, :5])
    assert_calibrated(solver, max(off(found[:, j], table[:, 5 + j]) for j in range(2)))


@pytest.mark.parametrize(
    ("approximator", "operator"),
    [(None, PostDecision), (ChebyshevCollocation(), ParameterizedExpectations)],
)
def test_a_model_with_a_kink_gets_expectations_and_still_predicts_its_policy(
    approximator, operator, tmp_path
):
    solver = FixedPointSolver(
        IrreversibleInvestment(), approximator, checkpoint=tmp_path, max_work=5e7
    )
    X = quietly(solver).states_
    assert isinstance(solver.operator_, operator)
    assert_array_equal(solver.predict(X), solver.policy(X))
    assert_allclose(quietly(clone(solver)).predict(X), solver.predict(X), atol=1e-9)
    assert isinstance(FixedPointSolver(ByEuler()).fit().operator_, TimeIteration)
    assert isinstance(FixedPointSolver(ByBellman()).fit().operator_, ValueIteration)


def cusp(f, X):
    return abs(X[:, 0] - 0.3) + 0.5 * f(X)


def test_what_the_user_chose_is_only_assessed():
    solver = on_unit(cusp, 6)
    with pytest.warns(AccuracyWarning, match=r"off by \d.*approximation.*x=\[0\.\d+\].*None"):
        solver.fit()
    assert solver.converged_ and solver.approximator_.degree_ == (6,)
    with pytest.warns(AccuracyWarning):
        solver.set_params(approximator=None, sampler=UniformGrid(30)).fit()
    assert len(solver.states_) == 30
    assert solver.set_params(sampler=None).fit().solution_error_ < 1e-4  # As the warning advises.


def test_a_size_that_was_left_open_is_refined_within_its_family():
    operator = FunctionOperator(lambda f, X: np.cos(40 * X[:, 0]) + f(X) / 2, UNIT)
    for approximator in (ChebyshevCollocation(), SplineCollocation(degree=2)):
        solver = FixedPointSolver(operator, approximator, accuracy=1e-5).fit()
        assert type(solver.approximator_) is type(approximator)
        assert off(solver.predict(LINE), 2 * np.cos(40 * LINE)) < 1e-5
    assert solver.approximator_.degree == 2


def test_the_degree_rises_only_in_the_variable_that_needs_it():
    operator = FunctionOperator(
        lambda f, X: np.cos(14 * X[:, 0]) + X[:, 1] + f(X) / 2, Box([0, 0], [1, 1])
    )
    degrees = FixedPointSolver(operator).fit().approximator_.degree_
    assert degrees[0] > 12 and degrees[1] == 10


def test_each_source_is_named():
    def largest(solver):
        sources = quietly(solver).error_sources_
        return max(sources, key=sources.get)

    assert largest(on_unit(cusp, 6)) == "approximation"
    assert (
        largest(on_unit(lambda f, X: 1 + 0.9 * f(X), acceleration=None, max_iter=5)) == "iteration"
    )
    crude = FixedPointSolver(Pricing(1), ChebyshevCollocation(8), integrator=GaussHermite(1))
    assert largest(crude) == "integration"
    assert largest(FixedPointSolver(lectures.DividendGrowth(), SplineCollocation(30))) == "domain"


def test_without_an_accuracy_nothing_is_assessed():
    solver = FixedPointSolver(FunctionOperator(cusp, UNIT), accuracy=None).fit()
    assert np.isnan(solver.solution_error_) and solver.approximator_.degree_ == (20,)
    assert error_split(solver).approximation > 1e-3


def test_the_diagnostics_read_the_same_assessment():
    solver = FixedPointSolver(growth(TimeIteration), ChebyshevCollocation(9)).fit()
    report = accuracy_report(solver, n_samples=200)
    assert (report.solution_error, report.error_sources) == (
        solver.solution_error_,
        solver.error_sources_,
    )
    assert f"{solver.solution_error_:.1e}" in str(report)
    assert error_split(solver).total == pytest.approx(solver.solution_error_)


def test_a_hopeless_problem_ends_within_its_budget(capsys):
    n_points = []

    def func(f, X):
        n_points.append(len(X))
        return 2 + np.sin(1 / (X[:, 0] + 1e-9)) + f(X) / 2

    solver = FixedPointSolver(FunctionOperator(func, UNIT), max_work=1e7, verbose=1)
    with pytest.warns(AccuracyWarning, match="No setting is known to help"):
        solver.fit()
    assert solver.solution_error_ > 0.1 and sum(n_points) < 1e7
    assert "Refined knots: spline" in capsys.readouterr().err
    n_points.clear()
    quietly(solver.set_params(max_work=0, verbose=0))
    assert solver.approximator_.degree_ == (20,)


def test_a_variable_with_two_values_gets_two_knots():
    solver = FixedPointSolver(ValueIteration(textbook.EntryExit())).fit()
    assert_array_equal(solver.approximator_.knots_[1], [0, 1])
    with pytest.warns(AccuracyWarning, match="'active' only moves between 0 and 1"):
        solver.predict([[0.0, 0.5]])


@pytest.mark.parametrize("degree", [5, 10, 14, 20])
def test_a_spurious_value_is_left(degree):
    reference = textbook.REFERENCE["Renewable"]
    solver = FixedPointSolver(textbook.Renewable(), ChebyshevCollocation(degree)).fit()
    assert_allclose(solver.predict(reference["X"]), reference["V"], 1e-6)


class Firm(BellmanModel):
    """Constant returns, so that the value is q times capital."""

    states, controls, discount = ("k",), ("investment", "labour"), 0.95
    domain, shocks = Box(0.5, 2), Normal(mean=-0.005, std=0.1)

    def bounds(self, x):
        return [0, 0.01], [0.14, 2]

    def reward(self, x, y):
        i, n = y.T
        return x[:, 0] * (np.sqrt(n) - n - i - 5 * i**2)

    def transition(self, x, y, eps):
        return x * (0.9 + y[:, :1]) * np.exp(eps)


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 6])
def test_a_linear_value_is_found_at_any_degree(degree):
    # The best labour leaves 1/4, and the best investment is (0.95 q − 1)/10.
    q = brentq(lambda q: 0.25 + 0.855 * q + (0.95 * q - 1) ** 2 / 20 - q, 1, 2.5)
    solver = FixedPointSolver(Firm(), ChebyshevCollocation(degree)).fit()
    assert_allclose(solver.predict([[0.5], [2]]), [q / 2, 2 * q], 1e-6)


def test_an_operator_that_works_only_on_its_own_states_says_so():
    forcing = np.linspace(1, 2, 20)
    solver = on_unit(lambda f, X: forcing + f(X) / 2, 1, sampler=UniformGrid(20))
    with pytest.warns(AccuracyWarning, match="could not be assessed"):
        solver.fit()
    assert_allclose(solver.predict(POINTS), 2 + 2 * POINTS[:, 0], 1e-7)


def test_a_finite_horizon_is_assessed_period_by_period():
    operator = FunctionOperator(lambda f, X: abs(X[:, 0] - 0.3) + f(X / 2), UNIT)
    truth = sum(abs(LINE / 2**t - 0.3) for t in range(3))
    with pytest.warns(AccuracyWarning, match="Period"):
        today, *_ = backward_induction(FixedPointSolver(operator, ChebyshevCollocation(8)), 3)
    assert_calibrated(today, off(today(LINE), truth))
    today, *_ = backward_induction(FixedPointSolver(operator, accuracy=1e-5), 3)
    assert off(today(LINE), truth) < 1e-5


def test_too_few_iterations_are_no_reason_to_refine():
    solver = FixedPointSolver(FunctionOperator(cusp, UNIT), acceleration=None, max_iter=3)
    with pytest.warns(ConvergenceWarning), pytest.warns(AccuracyWarning, match="iteration"):
        assert solver.fit().n_iter_ == 3


@pytest.mark.parametrize("options", [{"accuracy": 0}, {"accuracy": "high"}, {"max_work": -1}])
def test_refusals(options):
    for solver in (FixedPointSolver(ByEuler()), ProjectionSolver(ByEuler())):
        with pytest.raises(ValueError, match=next(iter(options))):
            solver.set_params(**options).fit()
