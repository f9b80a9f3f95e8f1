"""Each test holds a problem that is solved only because of one rule of the plan."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, SplineCollocation
from fpestim.exceptions import DivergenceError
from fpestim.operators import (
    EulerIteration,
    FunctionOperator,
    ParameterizedExpectations,
    TimeIteration,
)
from fpestim.problems import EquilibriumModel
from tests.helpers import POINTS, UNIT, coarse
from tests.user_models import GrowthBellman


class Ramsey(EquilibriumModel):
    """Growth without shocks. The guess is a line, with a multiple of steady consumption."""

    states, controls = ("k",), ("c",)
    capital = (0.36 / (1 / 0.99 - 0.975)) ** (1 / 0.64)
    consumption = capital**0.36 - 0.025 * capital

    def __init__(self, gamma=2.0, width=0.3, level=1.5, slope=0.0):
        self.gamma, self.width, self.level, self.slope = gamma, width, level, slope

    @property
    def domain(self):
        return Box((1 - self.width) * self.capital, (1 + self.width) * self.capital)

    def transition(self, x, y, eps):
        return x**0.36 + 0.975 * x - y

    def integrand(self, x, y, x_next, y_next):
        return 0.99 * (0.36 * x_next**-0.64 + 0.975) / y_next**self.gamma

    def residual(self, x, y, e):
        return 1 - e * y**self.gamma

    def initial_guess(self, x):
        return self.level * self.consumption + self.slope * (x - self.capital)


def assert_stable_root(operator, degree, **options):
    solver = FixedPointSolver(operator, ChebyshevCollocation(degree), **options).fit()
    assert_allclose(solver.policy([[Ramsey.capital]]), Ramsey.consumption, 1e-2)


@coarse
def test_a_run_that_fails_is_followed_by_the_linear_start():
    assert_stable_root(ParameterizedExpectations(Ramsey(5.0, level=1, slope=0.5)), 3)


def test_a_run_that_makes_no_progress_is_given_up():
    assert_stable_root(TimeIteration(Ramsey(5.0, level=0.5)), 8, max_iter=300)


def test_a_run_that_stalls_is_followed_by_another_start():
    assert_stable_root(ParameterizedExpectations(Ramsey(5.0, level=0.2)), 12)


def test_a_root_whose_paths_leave_the_box_gives_way_to_the_stable_one():
    assert_stable_root(EulerIteration(Ramsey(10.0, level=0.2)), 4)


class Static(EquilibriumModel):
    """y = step(y′), while the state goes to zero."""

    states, controls, domain = ("x",), ("y",), Box(-1, 1)

    def __init__(self, step, guess):
        self.step, self.guess = step, guess

    def transition(self, x, y, eps):
        return x / 2

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        return y - self.step(x, e)

    def initial_guess(self, x):
        return np.full(len(x), self.guess)


def test_a_slow_run_is_resumed_when_no_other_start_exists():
    """The guess is next to a repelling steady state, which has no unique linear solution."""
    model = Static(lambda x, e: e + 0.05 * (e - 1) * (2 - e), 1 + 1e-4)
    solver = FixedPointSolver(TimeIteration(model), SplineCollocation(2, degree=1)).fit()
    assert_allclose(solver.predict(POINTS), 2, 1e-7)


def test_a_divergence_is_reported_rather_than_a_start_that_does_not_exist():
    model = Static(lambda x, e: 1 + 2 * e, 0.0)
    with pytest.raises(DivergenceError):
        FixedPointSolver(TimeIteration(model), SplineCollocation(2, degree=1)).fit()


class Restless(Static):
    """The state moves away from its steady state, so that there is no linear solution."""

    def transition(self, x, y, eps):
        return 0.95 * np.sin(3 * x)


def test_the_guess_is_tried_when_the_rough_solution_fails():
    """A cubic that is fitted to the solution turns negative."""
    model = Restless(lambda x, e: np.where(e > 0, 0.01 + x**12, np.nan), 1.0)
    series = ChebyshevCollocation(12, extrapolate="linear")
    solver = FixedPointSolver(TimeIteration(model), series).fit()
    assert_allclose(solver.predict(POINTS), 0.01 + POINTS[:, 0] ** 12, 1e-7)


def test_time_iteration_starts_an_operator_that_diverges_from_the_guess():
    class Implicit(Restless):
        def integrand(self, x, y, x_next, y_next):
            return y

    model = Implicit(lambda x, e: 2 * e - 1, 0.0)
    solver = FixedPointSolver(EulerIteration(model), ChebyshevCollocation(1)).fit()
    assert_allclose(solver.predict(POINTS), 1, 1e-7)


def test_a_series_that_fails_gives_way_to_a_spline():
    """Next to the jump, all but a broken line turn negative."""

    def func(f, X):
        return np.where(X[:, 0] > 0.75, 100, 0.9) + 0.1 * np.sqrt(f(0.9 * X))

    solver = FixedPointSolver(FunctionOperator(func, UNIT), init=1).fit()
    assert_allclose(solver.predict([[0.5], [0.8]]), [1, 100.1], 1e-7)


def test_a_series_that_has_not_resolved_a_kink_gives_way_to_a_spline():
    operator = FunctionOperator(lambda f, X: abs(X[:, 0] - 0.3) + f(X) / 2, UNIT)
    solver = FixedPointSolver(operator).fit()
    assert_allclose(solver.predict(POINTS), 2 * abs(POINTS[:, 0] - 0.3), atol=2e-3)


@pytest.mark.parametrize("options", [{"acceleration": None}, {"retune": "always"}], ids=str)
@coarse
def test_plain_steps_are_never_given_up_for_being_slow(options):
    operator = FunctionOperator(lambda f, X: 0.01 + 0.99 * f(X), UNIT)
    solver = FixedPointSolver(operator, tol=0.1, **options).fit()
    assert isinstance(solver.approximator_, ChebyshevCollocation)


def test_a_noise_floor_of_rounding_is_not_a_reason_to_start_again():
    guesses = []

    class Counted(Static):
        def initial_guess(self, x):
            guesses.append(x)
            return super().initial_guess(x)

    def n_guesses(tol):
        guesses.clear()
        operator = EulerIteration(Counted(lambda x, e: 1 + x + e / 2, 0.0))
        FixedPointSolver(operator, ChebyshevCollocation(1), tol=tol).fit()
        return len(guesses)

    with pytest.warns(ConvergenceWarning, match="noise floor"):
        assert n_guesses(tol=1e-18) == n_guesses(tol=1e-8)


@pytest.mark.parametrize("max_iter", [1, 2, 3])
@coarse
def test_a_rough_start_leaves_an_iteration_for_the_problem_itself(max_iter):
    solver = FixedPointSolver(TimeIteration(Ramsey()), ChebyshevCollocation(8), max_iter=max_iter)
    with pytest.warns(ConvergenceWarning):
        solver.fit()
    assert solver.n_iter_ == max_iter and solver.approximator_.degree_ == (8,)


def test_a_value_function_whose_first_start_fails_keeps_its_series():
    solver = FixedPointSolver(GrowthBellman(0.999)).fit()
    assert isinstance(solver.approximator_, ChebyshevCollocation)


def test_a_run_that_drifts_into_a_failure_is_given_up_at_once():
    failures = []

    def func(f, X):  # It drifts on the 21 nodes of the series, and not on the spline's.
        y = f(X)
        if len(X) != 21:
            return 1 + 0 * y
        failures.append(y.max() > 3)
        return np.where(y <= 3, y + 0.01 * y**2, np.nan)

    solver = FixedPointSolver(FunctionOperator(func, UNIT), init=1, accuracy=None).fit()
    assert isinstance(solver.approximator_, SplineCollocation) and sum(failures) == 1
