"""Every way of solving ends in the same kind of object, which every diagnostic and plot takes."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpestim import (
    Box,
    ChebyshevCollocation,
    FixedPointSolver,
    PEARegression,
    ProjectionSolver,
    diagnostics,
    plotting,
)
from fpestim.models import StochasticGrowth
from fpestim.operators import ParameterizedExpectations, TimeIteration, ValueIteration
from fpestim.problems import BellmanModel, FunctionalEquation
from fpestim.solvers import Solution, backward_induction, least_squares_learning
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS
from tests.user_models import Growth

MODEL, SERIES = StochasticGrowth(), ChebyshevCollocation(6)


@pytest.fixture(scope="module", params=["iteration", "projection", "induction", "learning"])
def solution(request):
    """Each is the growth model's solution, since the last two start from it."""
    solver = FixedPointSolver(TimeIteration(MODEL), SERIES).fit()
    if request.param == "iteration":
        return solver.solution_
    if request.param == "projection":
        return ProjectionSolver(MODEL, SERIES).fit().solution_
    if request.param == "induction":
        return backward_induction(solver.set_params(init=solver.solution_), 60)[0]
    learner = FixedPointSolver(
        ParameterizedExpectations(MODEL), PEARegression(3), init=lambda X: solver.predict(X) ** -2
    )
    return least_squares_learning(learner, 20, gain=1e-6, random_state=0)


def test_the_methods_of_a_solution(solution):
    assert isinstance(solution, Solution)
    assert_allclose(solution.policy(GROWTH_STATES)[:, 0], GROWTH_CONSUMPTION, 1e-4)
    assert_array_equal(solution(GROWTH_STATES), solution.predict(GROWTH_STATES))
    assert abs(solution.residuals(GROWTH_STATES)).max() < 1e-4 and solution.score(GROWTH_STATES) > 4
    paths = solution.simulate(5, initial_state=GROWTH_STATES[1], random_state=0)
    assert paths["c"][0, 0] == pytest.approx(GROWTH_CONSUMPTION[1], 1e-4)
    assert_allclose(solution.impulse_response(n_paths=2)["z"], 0.01 * 0.95 ** np.arange(40))
    copy = pickle.loads(pickle.dumps(solution))
    assert_array_equal(copy.policy(GROWTH_STATES), solution.policy(GROWTH_STATES))
    with pytest.raises(AttributeError):
        solution.predict = None


def test_every_diagnostic_takes_a_solution(solution):
    d = diagnostics
    assert d.accuracy_report(solution, n_samples=200).residuals["simulation"]["c"][1] < 1e-4
    assert d.accuracy_at_radius(solution, 0.01) < 1e-5
    assert d.accuracy_along_simulation(solution, 20).largest[-1] < 1e-4
    assert d.error_lower_bound(solution, GROWTH_STATES).max() < 1e-4
    assert d.den_haan_marcet(solution, 200, n_paths=10).rejection_rate() < 0.35
    assert d.stability_condition(solution, n_states=20).holds
    assert 0.9 < d.contraction_rate(solution) < 1
    assert d.fixed_point_criterion(solution) < 1e-10
    assert d.error_split(solution).total < 1e-2


def test_every_display_takes_a_solution(solution):
    policy = plotting.PolicyDisplay.from_estimator(solution, "k", n_points=3)
    assert policy.values[1, 0] == pytest.approx(GROWTH_CONSUMPTION[0], 1e-4)
    assert np.nanmax(plotting.ResidualDisplay.from_estimator(solution, n_points=5).values) < 1e-3
    assert len(plotting.ConvergenceDisplay.from_estimator(solution).history) > 0
    assert len(plotting.ImpulseResponseDisplay.from_estimator(solution, n_paths=2).lines_) == 3
    region = plotting.BindingRegionDisplay.from_estimator(
        solution, binds=lambda x, y: y[:, 0] > GROWTH_CONSUMPTION[0], n_points=2
    )
    assert region.regions["binds"].tolist() == [[False, False], [True, True]]
    plt.close("all")


def test_a_solution_outlives_the_next_fit():
    solver = FixedPointSolver(TimeIteration(Growth()), ChebyshevCollocation(2), warm_start=True)
    first = solver.fit().solution_
    solver.set_params(operator__model__beta=0.5).fit()
    assert_allclose([first([[1.0]]), solver.predict([[1.0]])], [[0.706], [0.85]])


class Regulator(BellmanModel):
    states, controls, domain, discount = ("x",), ("u",), Box(-1, 1), 1.0

    def transition(self, x, y, eps):
        return x + y

    def reward(self, x, y):
        return -(x**2) - y**2

    def bounds(self, x):
        return -1, 1


def test_a_finite_horizon_is_simulated_and_judged_period_by_period():
    solver = FixedPointSolver(ValueIteration(Regulator()), ChebyshevCollocation(2))
    periods = backward_induction(solver, 3)
    paths = periods[0].simulate(3, initial_state=[1.0])
    assert_allclose(paths["u"], [[-0.6, -0.2, 0]], atol=1e-7)
    for period in periods:
        assert abs(period.residuals(POINTS)).max() < 1e-9
    assert abs(diagnostics.bellman_errors(periods[0], [[0.5]])) < 1e-8
    assert "period 1 (from 0) of 3" in str(diagnostics.accuracy_report(periods[1], n_samples=20))
    with pytest.raises(ValueError, match="only 2 left"):
        periods[1].simulate(3)


def test_the_equations_of_a_finite_horizon_look_at_the_next_period():
    solver = FixedPointSolver(TimeIteration(Growth()), ChebyshevCollocation(2), init=lambda X: X)
    first, last = backward_induction(solver, 2)
    paths = first.simulate(2, n_paths=4, random_state=0)
    shares = [1 / (1 + 0.294 + 0.294**2), 1 / 1.294]
    assert_allclose(paths["c"] / paths["wealth"], [shares] * 4)
    assert min(first.score(1 + POINTS), last.score(1 + POINTS)) > 10
    assert diagnostics.error_lower_bound(last, 1 + POINTS).max() < 1e-10


def test_an_equation_without_an_iteration_says_so():
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 1) - f(X), Box(0, 1), conditions=lambda f: f([[0]]) - 1
    )
    solution = ProjectionSolver(equation).fit().solution_
    assert diagnostics.accuracy_report(solution).residuals["box"]["f"][1] < 1e-10
    with pytest.raises(TypeError, match="defines none"):
        diagnostics.contraction_rate(solution)
    with pytest.raises(TypeError, match="Expected a Solution"):
        diagnostics.accuracy_report(equation)
