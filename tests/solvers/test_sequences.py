"""Continuation, finite horizons, linear starts and simulation."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpestim import ChebyshevCollocation, FixedPointSolver, ProjectionSolver
from fpestim.exceptions import DivergenceError
from fpestim.models import BrockMirman, IrreversibleInvestment, MultiCountry, StochasticGrowth
from fpestim.operators import Operator, ParameterizedExpectations, TimeIteration, ValueIteration
from fpestim.operators._perturbation import linear_policy
from fpestim.problems._equations import EquilibriumEquations
from fpestim.solvers import backward_induction, continuation
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS, UNIT, coarse
from tests.solvers.test_solution import Regulator
from tests.solvers.test_stopping import TwoRoots
from tests.user_models import Growth, Labor, Savings


class Narrow(Operator):
    """Its fixed point is ``level``, and it fails when f is far from that, or beyond 10."""

    domain = UNIT

    def __init__(self, level=0.0):
        self.level = level

    def apply(self, f, X, rule):
        gap = f(X) - self.level
        return np.where((abs(gap) < 1.1) & (self.level <= 10), self.level + gap / 2, np.nan)


def test_continuation_halves_a_step_that_fails():
    solver = FixedPointSolver(Narrow(), ChebyshevCollocation(1))
    path = continuation(solver, "operator__level", [0, 4, 5])
    assert_allclose([step.predict([[0.5]])[0] for step in path], [0, 4, 5], atol=1e-7)
    assert not hasattr(solver, "converged_") and not path[-1].warm_start
    with pytest.raises(DivergenceError, match="operator__level=10") as failure:
        continuation(path[-1], "operator__level", [9, 12])
    assert [step.operator.level for step in failure.value.solvers] == [9]
    with pytest.raises(ValueError, match="not a parameter"):
        continuation(solver, "level", [1])


def test_continuation_of_a_projection():
    path = continuation(
        ProjectionSolver(Growth(), ChebyshevCollocation(3)), "problem__alpha", [0.3, 0.4]
    )
    assert_allclose(path[1].predict([[1.0]]), 1 - 0.4 * 0.98)


def test_finite_horizon_growth():
    periods = backward_induction(
        FixedPointSolver(TimeIteration(BrockMirman()), ChebyshevCollocation(2), init=lambda X: X), 5
    )
    shares = [1 / sum(0.294**j for j in range(left + 1)) for left in range(5, 0, -1)]
    assert_allclose([f([[1.0]])[0] for f in periods], shares, 1e-10)


def test_finite_horizon_policies_look_to_the_next_period():
    solver = FixedPointSolver(ValueIteration(Regulator()), ChebyshevCollocation(2))
    periods = backward_induction(solver, 3)
    assert_allclose([f.predict([[1.0]])[0] for f in periods], [-1.6, -1.5, -1], 1e-9)
    assert_allclose([f.policy([[1.0]])[0, 0] for f in periods], [-0.6, -0.5, 0], atol=1e-8)
    with pytest.raises(ValueError, match=r"discount.*backward_induction"):
        solver.fit()


def test_linear_solution_matches_the_closed_form():
    policy = linear_policy(EquilibriumEquations(StochasticGrowth(gamma=1, delta=1)))
    k = (0.36 * 0.99) ** (1 / 0.64)
    c = (1 - 0.36 * 0.99) * k**0.36
    assert_allclose([*policy.x, *policy.y, *policy.slope[0]], [k, 0, c, 0.36 * c / k, c], atol=1e-8)


@pytest.mark.parametrize("operator", [TimeIteration, ParameterizedExpectations])
@coarse
def test_linear_start(operator):
    solver = FixedPointSolver(
        operator(StochasticGrowth()), ChebyshevCollocation(8), init="linear"
    ).fit()
    assert_allclose(solver.policy(GROWTH_STATES)[:, 0], GROWTH_CONSUMPTION, 1e-7)
    for model in (Labor(), IrreversibleInvestment(), MultiCountry(2)):
        assert (
            FixedPointSolver(operator(model), ChebyshevCollocation(2), init="linear")
            .fit()
            .converged_
        )


@pytest.mark.parametrize(
    "roots, message",
    [((0.5, 0.9), "2 stable roots.*indeterminate"), ((1.1, 1.5), "0 stable roots.*explosive")],
)
def test_blanchard_kahn_failures_are_explained(roots, message):
    class Wrong(TwoRoots):
        def residual(self, x, y, e):
            return sum(roots) * y - e - np.prod(roots) * x

    for solver in (
        FixedPointSolver(TimeIteration(Wrong()), init="linear"),
        ProjectionSolver(Wrong(), init="linear"),
    ):
        with pytest.raises(ValueError, match=f"Blanchard-Kahn.*{message}"):
            solver.fit()


@pytest.fixture(scope="module")
def closed_form():
    """ln k′ = ln αβ + α ln k + z."""
    return FixedPointSolver(
        TimeIteration(StochasticGrowth(gamma=1, delta=1)), ChebyshevCollocation(12)
    ).fit()


def test_simulation_follows_the_law_of_motion(closed_form):
    paths = closed_form.simulate(
        60, n_paths=400, initial_state=pd.Series({"z": 0.02, "k": 0.18}), random_state=0
    )
    assert paths.states.shape == (400, 60, 2) and paths.controls.shape == (400, 60, 1)
    assert_array_equal(paths.states[:, 0], [[0.18, 0.02]] * 400)
    k, z = paths["k"], paths["z"]
    assert_allclose(k[:, 1:], 0.36 * 0.99 * np.exp(z[:, :-1]) * k[:, :-1] ** 0.36, 2e-4)
    assert (z[:, 1:] - 0.95 * z[:, :-1]).std() == pytest.approx(0.01, rel=0.02)
    assert_array_equal(
        closed_form.simulate(5, random_state=1).states,
        closed_form.simulate(5, random_state=1).states,
    )


def test_moments_and_frames(closed_form, monkeypatch):
    paths = closed_form.simulate(400, n_paths=300, random_state=0)
    frame, moments = paths.to_frame(), paths.moments(burn_in=100).to_frame()
    assert list(frame.columns) == ["k", "z", "c"] and frame.loc[(7, 3), "c"] == paths["c"][7, 3]
    assert_allclose(
        moments.loc["z", ["std", "autocorrelation"]], [0.01 / np.sqrt(1 - 0.95**2), 0.95], 0.03
    )
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pandas"):
        paths.to_frame()


def test_impulse_response_matches_the_closed_form(closed_form):
    start = [0.19, 0.0]
    response = closed_form.impulse_response(1e-4, n_periods=8, initial_state=start, random_state=0)
    base = closed_form.simulate(9, n_paths=1000, initial_state=start, random_state=0)["k"][
        :, 1:
    ].mean(0)
    log_response = [sum(0.36 ** (t - 1 - s) * 0.95**s for s in range(t)) for t in range(8)]
    assert_allclose(response["k"], 1e-4 * base * log_response, rtol=1e-3)
    assert closed_form.impulse_response(n_periods=1)["z"] == pytest.approx(0.01)
    assert response.to_frame().shape == (8, 3)
    with pytest.raises(ValueError, match="shock"):
        closed_form.impulse_response([1, 2])


@coarse
def test_simulating_a_chain():
    solver = FixedPointSolver(TimeIteration(Savings()), ChebyshevCollocation(6)).fit()
    paths = solver.simulate(300, n_paths=200, random_state=0)
    values, counts = np.unique(paths["income"], return_counts=True)
    assert_array_equal(values, [0.5, 1, 1.5])
    assert_allclose(counts / counts.sum(), [0.2, 0.6, 0.2], atol=0.02)
    assert paths["saving"].min() == 0
    response = solver.impulse_response(1.5, n_periods=4, n_paths=20_000, random_state=0)
    assert_allclose(response["income"], 0.5 * 0.7 ** np.arange(4), atol=0.01)
    with pytest.raises(ValueError, match="not a value"):
        solver.simulate(3, initial_state=[1, 0.7])
    assert POINTS.shape[1] == solver.approximator_.n_features_in_
