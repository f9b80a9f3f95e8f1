"""Each test holds an input on which the verdict is wrong without one of its safeguards."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from fpestim import ChebyshevCollocation, SplineCollocation
from fpestim._iteration.discretization.types import Point
from fpestim._iteration.monitors.monitor import Monitor
from fpestim._iteration.monitors.noisy import NoisyMonitor
from fpestim._records.progress import Progress
from fpestim.exceptions import DivergenceError
from fpestim.operators import (
    EulerIteration,
    FunctionOperator,
)
from fpestim.samplers import UniformSampler
from tests.helpers import POINTS, UNIT, on_unit
from tests.solvers.maps import (
    UNATTAINABLE,
    Differentiable,
    Price,
    assert_finds,
    iterate,
    linear,
    unassessed,
    unconverged,
    value,
)

# The size of each output.


def test_a_limit_of_zero_is_measured_against_the_start():
    assert iterate(lambda y: y / 2, 1, None, max_iter=100).fit().converged_


def test_an_output_that_is_only_rounding_does_not_hold_up_the_others():
    def func(f, X):
        u = f(X)[:, 0]
        return 1 + X[:, 0] + 0.5 * u, np.sin(u) ** 2 + np.cos(u) ** 2 - 1

    solver = on_unit(func, 30, accuracy=None, init=[0, 0], acceleration=None).fit()
    assert solver.converged_ and solver.n_iter_ < 35


def test_an_output_that_only_the_second_step_reveals_has_not_exploded():
    assert_finds(iterate(lambda u, v: (1 + 0 * u, 1e13 * u), [0, 0], None), [1, 1e13])


def test_a_function_that_stays_zero_has_not_exploded():
    unconverged(iterate(lambda y: y / 2, 0, tol=UNATTAINABLE), "noise_floor")


# The error estimate.


def test_the_error_is_within_tol_beyond_the_outermost_states():
    solver = on_unit(
        lambda f, X: 0.05 + 0.95 * f(X),
        1,
        accuracy=None,
        init=lambda X: 0.5 + X,
        acceleration=None,
        tol=1e-3,
    )
    assert_allclose(solver.fit().predict(POINTS), 1, 1e-3)


def test_a_gain_that_grows_on_the_way_is_followed():
    solver = iterate(lambda y: y - 0.01 * (y - 1) - (y - 1) ** 2, 1.5, None, tol=0.01)
    assert_finds(solver, 1)


def test_a_declared_rate_bounds_the_error_where_the_map_cannot_be_measured():
    def step(x, y):
        return 1 + (y - 1) * np.where(x < 0.5, 0.99, 0.1)

    solver = unassessed(
        Differentiable(step, None, rate=0.99),
        SplineCollocation(2, degree=1),
        init=lambda X: 1.005 + (X > 0.5),
        retune="always",
        tol=3e-3,
    )
    assert_allclose(solver.fit().predict(POINTS), 1, 3e-3)


def test_a_residual_of_zero_is_not_an_error_of_zero():
    solver = iterate(lambda y: 0.1 + 0.9 * y, 0, None, tol=UNATTAINABLE)
    assert unconverged(solver, "noise_floor").error_estimate_ > abs(value(solver) - 1)


@pytest.mark.parametrize("init", [0, 1])
def test_a_newton_step_of_zero_is_not_an_error_of_zero(init):
    unconverged(linear(0.5, 1, init=init, tol=UNATTAINABLE), "noise_floor")


def test_a_start_with_a_tiny_residual_is_still_examined():
    solver = iterate(lambda y: y + 1e-9 * (1 - y), 1 + 1e-5, None, max_iter=10)
    unconverged(solver, "max_iter")


def test_newtons_step_finds_a_slow_mode_that_arnoldi_misses():
    """One state creeps towards a double root; the others have rates all over (0, 0.9)."""

    def step(x, y):
        gap = y - 1
        return 1 + np.where(x == 1, gap - 1e-5 * gap**2, 0.9 * x * gap - 0.3 * gap**2)

    def slope(x, y):
        return np.where(x == 1, 1 - 2e-5 * (y - 1), 0.9 * x - 0.6 * (y - 1))

    solver = unassessed(
        Differentiable(step, slope),
        SplineCollocation(101, degree=1),
        init=lambda X: np.where(X == 1, 1.03, 1.5),
        tol=3e-4,
    )
    assert_allclose(solver.fit().predict(POINTS), 1, solver.tol)


def test_newtons_step_confirms_what_the_worst_case_gain_cannot():
    solver = linear([[0.5, 0], [1e4, 0.2]], 1, init=[1.001, 1], tol=1e-13)
    assert_finds(solver, [1, 1])
    assert solver.contraction_rate_ == pytest.approx(0.5, abs=0.01)


def test_newtons_step_is_believed_when_it_is_longer_than_the_rate_suggests():
    """The declared derivative is a little off, so that the residual shrinks gradually."""
    matrix = np.array([[0.5, 0], [1e6, 0.5]])
    operator = Differentiable(lambda x, y: 1 + (y - 1) @ matrix.T, lambda x, y: [0.45, 0, 1e6, 0.5])
    solver = unassessed(operator, ChebyshevCollocation(0), init=[1.001, 1], tol=1e-11)
    assert_finds(solver, [1, 1])


def test_newtons_step_is_judged_by_the_rate_at_the_root():
    def slope(x, y):
        return np.where(y > 1.5, 0.999, 0.5)

    operator = Differentiable(lambda x, y: 1 + slope(x, y) * (y - 1), slope)
    assert_finds(unassessed(operator, ChebyshevCollocation(0), init=9, tol=1e-13), 1, within=5)


def test_an_exact_start_is_not_examined_in_a_direction_of_nan():
    operator = FunctionOperator(lambda f, X: f(X) / 2, UNIT)
    assert unassessed(operator, LinearRegression()).fit().converged_


def test_the_rate_is_never_below_the_declared_one():
    slopes = np.array([0.5, 0.99])
    operator = Differentiable(
        lambda x, y: 1 + slopes * (y - 1), lambda x, y: [0.5, 0, 0, 0.99], 0.99
    )
    solver = unassessed(operator, ChebyshevCollocation(0), init=[0, 1]).fit()
    assert solver.contraction_rate_ == pytest.approx(0.99)


def test_a_family_of_solutions_is_not_taken_for_a_slow_mode():
    solver = on_unit(lambda f, X: X[:, 0] + f(X / 2), 2, init=1).fit()
    assert_allclose(solver.predict(POINTS), 1 + 2 * POINTS[:, 0], 1e-8)


def test_a_models_rate_covers_modes_that_the_iterates_never_show():
    solver = unassessed(EulerIteration(Price(0.99)), ChebyshevCollocation(1), acceleration=None)
    assert solver.set_params(tol=1e-4).fit().contraction_rate_ == pytest.approx(0.99)


@pytest.mark.parametrize("acceleration", [None, "anderson"])
def test_the_rate_is_found_when_the_residual_is_zero_or_points_back(acceleration):
    for init in (0, 3):
        solver = iterate(lambda y: 1.5 - y / 2, init, acceleration).fit()
        assert solver.contraction_rate_ == pytest.approx(0.5)
        assert solver.set_params(tol=1e-7).fit().contraction_rate_ == pytest.approx(0.5)


def test_a_measured_rate_is_not_replaced_by_that_of_the_steps():
    solver = iterate(lambda u, v: (0.001 + 0.999 * u, 0.5 + v / 2), [1 + 4e-7, 2], None, tol=1e-6)
    assert solver.fit().contraction_rate_ == pytest.approx(0.999)


def test_no_rate_is_taken_from_moves_that_are_mostly_rounding():
    solver = iterate(lambda y: 0.7 + 0.3 * y, 0, None, tol=UNATTAINABLE, max_iter=32)
    assert unconverged(solver, "max_iter").contraction_rate_ == pytest.approx(0.3, abs=1e-3)


def test_the_step_from_an_unfitted_start_says_nothing_of_the_error():
    """The start solves the equation, but a quadratic cannot hold it."""

    def func(f, X):
        return np.exp(3 * X[:, 0]) + 0.9 * (f(X / 2) - np.exp(1.5 * X[:, 0]))

    solver = on_unit(func, 2, accuracy=None, init=lambda X: np.exp(3 * X) + 1e-6, max_iter=1)
    assert unconverged(solver, "max_iter").error_estimate_ == np.inf
    assert np.isnan(unconverged(solver.set_params(max_iter=2), "max_iter").contraction_rate_)
    assert unconverged(solver.set_params(max_iter=4), "max_iter").error_estimate_ < np.inf


def quartic(**options):
    """The limit is 1 + x⁴, and the error is a multiple of x⁴."""
    return unassessed(
        FunctionOperator(lambda f, X: (1 + X[:, 0] ** 4 + f(X)) / 2, UNIT),
        ChebyshevCollocation(4, extrapolate="polynomial"),
        init=1,
        acceleration=None,
        tol=1e-4,
        **options,
    )


def test_the_error_at_a_users_state_is_relative_to_the_function_there():
    assert quartic(max_iter=20).fit([[100.0]]).converged_


def test_a_users_state_never_lowers_the_error():
    solver = quartic().fit([[0.0]])
    assert solver.error_estimate_ >= abs(solver.predict([[1.0]]) / 2 - 1)


def test_a_users_state_at_which_the_function_overflows_has_an_infinite_error():
    with pytest.warns(ConvergenceWarning):
        assert quartic(max_iter=20).fit([[1e200]]).error_estimate_ == np.inf


# The noise floor.


def test_a_residual_of_pure_rounding_ends_the_run_at_once():
    assert (
        unconverged(iterate(lambda y: 1 + y / 2, 0, tol=UNATTAINABLE), "noise_floor").n_iter_ < 15
    )


def test_a_residual_of_pure_rounding_may_still_reach_zero():
    assert_finds(iterate(lambda y: 0.5 + y / 2, 0, None, tol=6e-16), 1)


def test_an_inexact_operator_stops_at_its_noise():
    rng = np.random.default_rng(0)
    solver = iterate(lambda y: 0.5 + y / 2 + 1e-7 * rng.normal(size=y.shape), 0, None)
    solver.set_params(tol=UNATTAINABLE, max_iter=1000)
    assert_allclose(value(unconverged(solver, "noise_floor")), 1, 1e-5)


def test_a_large_oscillation_is_not_noise():
    unconverged(iterate(lambda y: 2 - y, 0, None, max_iter=60), "max_iter")


def test_a_slow_escape_from_a_repelling_root_is_not_noise():
    assert_finds(iterate(lambda y: y + 0.1 * (y - 1) * (2 - y), 1 + 1e-7, None), 2, within=500)


@pytest.mark.parametrize("period, rate, start", [(30, 0.95, 1e-5), (130, 0.985, 1)])
def test_a_slow_spiral_is_not_noise(period, rate, start):
    cos, sin = rate * np.cos(2 * np.pi / period), rate * np.sin(2 * np.pi / period)
    matrix = [[cos, -30 * sin], [sin / 30, cos]]
    assert_finds(linear(matrix, 1, init=[1 + start, 1], acceleration=None), [1, 1], within=2000)


@pytest.mark.parametrize("acceleration", ["anderson", "auto"])
def test_a_repelling_root_is_not_a_noise_floor(acceleration):
    solver = linear(2, 1, init=1.001, acceleration=acceleration, tol=UNATTAINABLE)
    with pytest.raises(DivergenceError, match="exploded"):
        solver.fit()


# Maps that are not the same twice.


def drawn_afresh(rate, steepness, degree, n_states, **options):
    """A fitted solver, and its relative distance in L² from the best that a polynomial can do."""
    solver = on_unit(
        lambda f, X: (1 - rate) * np.exp(steepness * X[:, 0]) + rate * f(X),
        degree,
        accuracy=None,
        sampler=UniformSampler(n_states, resample=True),
        random_state=0,
        **options,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solver.fit()
    x = POINTS[:, 0]
    best = np.polynomial.Polynomial.fit(x, np.exp(steepness * x), degree)(x)
    return solver, np.linalg.norm(solver.predict(POINTS) - best) / np.linalg.norm(best)


def test_noise_does_not_erase_the_gain():
    solver, _ = drawn_afresh(0.95, 6, 1, 100, init=0, tol=0.01)
    assert solver.stop_reason_ == "noise_floor"


def test_one_noisy_step_is_not_enough_to_converge():
    solver, error = drawn_afresh(0.95, 3, 3, 100, init=lambda X: 1.3 * np.exp(3 * X), tol=0.05)
    assert solver.converged_ and error < 0.05


def test_a_slow_drift_is_not_noise_and_the_estimate_covers_the_wandering():
    solver, error = drawn_afresh(0.95, 6, 5, 30, init=lambda X: 0.9 * np.exp(6 * X))
    assert solver.stop_reason_ == "noise_floor"
    assert error < 0.02 and error < 3 * solver.error_estimate_


def test_fresh_draws_are_damped_once():
    solver, _ = drawn_afresh(0.5, 0, 0, 5, init=0, damping=0.5, max_iter=4)
    iterates = 1 - 0.75 ** np.arange(5)
    assert_allclose(solver.history_["residual"], np.diff(iterates) / iterates[1:])


def spiral(rate, period, start, **options):
    cos, sin = rate * np.cos(2 * np.pi / period), rate * np.sin(2 * np.pi / period)
    return linear([[cos, -sin], [sin, cos]], 1, init=[1 + start, 1], retune="always", **options)


def test_steps_that_shrink_are_not_noise_though_they_lead_nowhere():
    assert_finds(spiral(0.9, 20, 0.1), [1, 1], within=300)


def test_steps_that_grow_are_not_noise():
    with pytest.raises(DivergenceError, match="exploded"):
        spiral(1.2, 20, 1e-5).fit()


def test_large_steps_are_not_noise():
    unconverged(spiral(1, 20, 0.9, max_iter=60), "max_iter")


def test_a_gain_beyond_all_use_is_forgotten():
    """While the iterate moves at a constant speed, the gain seems infinite."""
    solver = iterate(lambda y: y - np.clip((y - 1) / 2, -0.5, 0.5), 4, None, retune="always")
    assert_finds(solver, 1, within=60)


# Giving up.


@pytest.mark.parametrize(
    "rate, start, hopeless", [(0.999, 1, True), (0.97, 1, False), (0.999, 1e-6, False)]
)
def test_a_run_is_hopeless_only_if_it_is_slow_and_far_off(rate, start, hopeless):
    monitor = Monitor(1e-12, Progress(), 0, measures=False)
    for gap in start * rate ** np.arange(150):
        monitor.observe(Point(np.array([[1 + gap]]), np.array([[1 + rate * gap]])), False, False)
    assert monitor.hopeless() == hopeless


# What is returned.


def test_a_converged_run_ends_with_a_plain_step():
    """Newton's step from there would be a gamble that nothing has tested."""
    operator = Differentiable(lambda x, y: 0.5 + y / 2, lambda x, y: 0.9999)
    solver = unassessed(operator, ChebyshevCollocation(0), init=1 + 1e-4, tol=1e-3)
    assert_finds(solver, 1)


def test_a_run_that_is_cut_short_returns_its_best_point_and_not_a_gamble():
    for max_iter in range(2, 7):
        solver = iterate(lambda y: y + 0.1 * (1 - np.sqrt(y)), 30, max_iter=max_iter)
        assert 0 < value(unconverged(solver, "max_iter")) < 30


def test_a_plain_run_that_is_cut_short_returns_its_last_iterate():
    solver = iterate(lambda y: 3 - 2 * y, 0, None, max_iter=4)
    assert_allclose(value(unconverged(solver, "max_iter")), 1 - 2**4)


def test_a_plain_step_that_fails_at_the_last_iteration_is_reported():
    with pytest.raises(DivergenceError, match="iteration 2"):
        iterate(lambda y: np.sqrt(y) - 5, 1, max_iter=2).fit()


@pytest.mark.parametrize("noisy", [False, True])
def test_asking_for_a_verdict_changes_nothing(noisy):
    def run(n_questions):
        monitor = (
            NoisyMonitor(1e-8, Progress(), 0) if noisy else Monitor(1e-8, Progress(), 0, False)
        )
        values, answers = np.zeros((1, 1)), []
        for _ in range(60):
            monitor.observe(point := Point(values, 1 + values / 2), accelerated=False, raw=False)
            answers.append({monitor.verdict() for _ in range(n_questions)})
            values = point.targets
        return answers, monitor.progress

    assert run(2) == run(1)
    assert run(0)[1] == run(1)[1]
