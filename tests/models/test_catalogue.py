from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from fpestim import ChebyshevCollocation, CoregionalizedKernelRidge, FixedPointSolver
from fpestim.kernels import ArcSine
from fpestim.models import (
    BrockMirman,
    IrreversibleInvestment,
    LucasTree,
    NewKeynesianZLB,
    StochasticGrowth,
)
from fpestim.operators import EulerIteration, ParameterizedExpectations, TimeIteration
from fpestim.samplers import UniformSampler
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, coarse, growth_euler_error, inside

every_operator = pytest.mark.parametrize(
    "operator", [TimeIteration, EulerIteration, ParameterizedExpectations]
)
FLOOR = 0.975 * 0.025 * 37.98925354

#: States of the New Keynesian model with ln c, ln Π and R from a fine-grid solution.
ZLB = np.loadtxt(
    Path(__file__).parents[1] / "data" / "zlb_reference.csv", delimiter=",", skiprows=1
)


@every_operator
def test_brock_mirman(operator):
    X = inside(BrockMirman.domain)
    assert_allclose(
        FixedPointSolver(operator(BrockMirman(0.4, 0.9))).fit().policy(X), 0.64 * X, 1e-7
    )


@pytest.mark.parametrize("operator", [TimeIteration, EulerIteration])
@pytest.mark.parametrize("acceleration", [None, "auto", "anderson", "newton"])
def test_growth(operator, acceleration):
    solver = FixedPointSolver(
        operator(StochasticGrowth()), ChebyshevCollocation(8), acceleration=acceleration
    ).fit()
    assert_allclose(solver.predict(GROWTH_STATES), GROWTH_CONSUMPTION, atol=1e-7)
    assert growth_euler_error(solver) < -8.2


@coarse
def test_growth_with_next_states_well_outside_the_box():
    model = StochasticGrowth(sigma=0.04)
    for degree in (8, 14):
        assert (
            FixedPointSolver(TimeIteration(model), ChebyshevCollocation(degree))
            .fit()
            .score(inside(model.domain))
            > 5.5
        )


@coarse
def test_irreversible_investment_on_the_expectation():
    model = IrreversibleInvestment()
    solver = FixedPointSolver(ParameterizedExpectations(model), ChebyshevCollocation(9)).fit()
    assert growth_euler_error(solver, FLOOR) < -3.5
    assert (solver.policy(inside(model.domain, 5000, 0.8))[:, 1] > 0).mean() == pytest.approx(
        0.46, abs=0.02
    )
    paths = solver.simulate(500, n_paths=20, random_state=0)
    slack, mu = np.exp(paths["z"]) * paths["k"] ** 0.36 - paths["c"] - FLOOR, paths["mu"]
    assert slack.min() > -1e-9 and mu.min() == 0 < mu.max() and abs(slack * mu).max() < 1e-10


@every_operator
@coarse
def test_irreversible_investment_at_default_settings(operator):
    solver = FixedPointSolver(operator(IrreversibleInvestment())).fit()
    assert growth_euler_error(solver, FLOOR) < -3
    # The policy's kink cuts across the mesh, and the expectation has none.
    assert solver.solution_error_ < (1e-3 if operator is ParameterizedExpectations else 5e-3)


@every_operator
def test_lucas_tree(operator):
    X = inside(LucasTree().domain, 5, 0.8)
    assert_allclose(
        FixedPointSolver(operator(LucasTree(gamma=1, labor=0))).fit().policy(X), 19 * X[:, :1], 1e-7
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    j, weights = np.arange(1, 500)[:, None, None], np.outer(weights, weights) / weights.sum() ** 2
    prices = []
    for d, w in X:  # The discounted sum of dividends, each integrated over its lognormal law.
        future_d = d**0.9**j * np.exp(0.03 * np.sqrt((1 - 0.81**j) / 0.19) * nodes[:, None])
        future_w = w**0.8**j * np.exp(0.02 * np.sqrt((1 - 0.64**j) / 0.36) * nodes)
        prices.append(
            (0.95**j * weights * future_d * ((d + 2 * w) / (future_d + 2 * future_w)) ** 2).sum()
        )
    assert_allclose(FixedPointSolver(operator(LucasTree())).fit().policy(X)[:, 0], prices, 1e-7)


def test_new_keynesian_steady_state_and_interest_rate():
    model = NewKeynesianZLB()
    assert_allclose(np.exp(model.steady_controls), [0.81583667, 1.005, 4.49011393], 1e-8)
    assert_allclose(model.interest_rate(ZLB[:, :5], ZLB[:, 5:7]), ZLB[:, 7], atol=1e-7)
    assert (ZLB[:, :5] >= model.domain.lower).all() and (ZLB[:, :5] <= model.domain.upper).all()
    assert clone(model.set_params(rho_b=0)).domain.upper[1] == pytest.approx(
        np.log(0.994) + 2.58 * 0.0025
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "operator, rms, largest", [(TimeIteration, 4e-4, 8e-3), (ParameterizedExpectations, 1e-4, 2e-3)]
)
@pytest.mark.slow
def test_zero_lower_bound_by_the_kernel_method(operator, rms, largest, seed):
    solver = FixedPointSolver(
        operator(NewKeynesianZLB()),
        CoregionalizedKernelRidge(ArcSine()),
        sampler=UniformSampler(750),
        tol=1e-6,
        accuracy=None,
        random_state=seed,
    ).fit()
    error = solver.policy(ZLB[:, :5])[:, 0] - ZLB[:, 5]
    euler = np.log10(abs(solver.residuals(ZLB[:250, :5])[:, 0]))
    assert solver.converged_ and np.sqrt(np.mean(error**2)) < rms and abs(error).max() < largest
    assert euler.mean() < -3.92 and euler.max() < -2.0
