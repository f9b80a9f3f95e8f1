"""Regressors that the loop does not know, and operators with many fixed points."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fpestim import Box, FixedPointSolver, SplineCollocation
from fpestim.exceptions import AccuracyWarning
from fpestim.models import StochasticGrowth
from fpestim.operators import FunctionOperator, TimeIteration
from fpestim.samplers import SobolSampler
from fpestim.spaces import Normal

GROWTH = TimeIteration(StochasticGrowth())
X = SobolSampler(256, random_state=1).sample(GROWTH.model.domain)
TRUE = FixedPointSolver(GROWTH).fit().predict(X)


@pytest.mark.parametrize(
    "regressor",
    [
        RandomForestRegressor(10),
        KNeighborsRegressor(),
        MLPRegressor(hidden_layer_sizes=(16,), solver="lbfgs"),
    ],
    ids=lambda regressor: type(regressor).__name__,
)
def test_one_that_cannot_converge_ends_promptly_and_says_how_good_it_is(regressor):
    solver = FixedPointSolver(GROWTH, make_pipeline(StandardScaler(), regressor), random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver.fit()
    assert solver.stop_reason_ == "noise_floor" and solver.n_iter_ < 40
    assert any("smoothly" in str(w.message) for w in caught if w.category is ConvergenceWarning)
    assert any(w.category is AccuracyWarning for w in caught)
    assert solver.solution_error_ > abs(solver.predict(X) - TRUE).max() / TRUE.max() / 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning:sklearn")
def test_a_gaussian_process_is_tuned_only_now_and_then_and_converges(tmp_path):
    class Counted(GaussianProcessRegressor):
        tunings = 0

        def fit(self, X, y):
            Counted.tunings += self.optimizer is not None
            return super().fit(X, y)

    process = make_pipeline(StandardScaler(), Counted(RBF([1.0, 1.0]), normalize_y=True))
    options = {"sampler": SobolSampler(64), "random_state": 0, "checkpoint": tmp_path / "a.npz"}
    solver = FixedPointSolver(GROWTH, process, tol=1e-6, accuracy=None, **options).fit()
    found = solver.predict(X)
    assert solver.converged_ and Counted.tunings <= 4 < solver.n_iter_
    assert solver.approximator_[-1].optimizer is not None
    assert_allclose(found, TRUE, rtol=1e-3)
    assert_array_equal(solver.fit().predict(X), found)


def spread(f, X, rule):
    """The density of x′ = x/2 + ε, pushed one period on."""
    t = rule.nodes[:, 0]
    return (
        16 * (np.exp(-0.5 * (X - t / 2) ** 2) * f(rule.nodes)) @ rule.weights / np.sqrt(2 * np.pi)
    )


def doubling(f, X):
    return (f(X / 2) + f((X + 1) / 2)) / 2


def smoothing(f, X, rule):
    return f((X / 2 + rule.nodes.T).reshape(-1, 1)).reshape(len(X), -1) @ rule.weights


@pytest.mark.parametrize("approximator", [None, SplineCollocation()])
@pytest.mark.parametrize("acceleration", ["auto", "newton", None])
@pytest.mark.parametrize(
    ("operator", "init", "limit"),
    [
        (FunctionOperator(doubling, Box(0, 1)), lambda X: np.exp(X), np.e - 1),
        (FunctionOperator(smoothing, Box(-3, 3), measure=Normal(std=0.3)), np.square, 0.12),
    ],
    ids=["mass", "mean"],
)
def test_on_a_line_of_fixed_points_it_ends_where_the_plain_iteration_does(
    operator, init, limit, approximator, acceleration
):
    solver = FixedPointSolver(operator, approximator, init=init, acceleration=acceleration).fit()
    assert solver.converged_
    assert_allclose(solver.predict([[0.3]]), limit, rtol=1e-4)


def test_a_density_keeps_its_mass():
    operator = FunctionOperator(spread, Box(-8, 8), measure=Box(-8, 8))
    solver = FixedPointSolver(operator, init=lambda X: np.exp(-0.5 * X**2) / np.sqrt(2 * np.pi))
    assert_allclose(solver.fit().predict([[0]]), np.sqrt(3 / (8 * np.pi)), rtol=1e-3)


def test_a_density_that_leaks_fades_and_the_remedy_keeps_it():
    def cut_off(f, X, rule):
        return spread(f, X, rule) / 2

    def normalised(f, X, rule):
        return cut_off(f, X, rule) / (8 * rule.weights @ f(rule.nodes))

    box = Box(-4, 4)
    solver = FixedPointSolver(FunctionOperator(cut_off, box, measure=box), init=1 / 8)
    with pytest.warns(UserWarning, match="mass leaks"):
        assert abs(solver.fit().predict([[0]])) < 1e-6
    solver.set_params(operator__func=normalised).fit()
    assert_allclose(solver.predict([[0]]), np.sqrt(3 / (8 * np.pi)), rtol=2e-3)


def test_a_trivial_start_is_pointed_out_unless_it_is_the_only_fixed_point():
    operator = FunctionOperator(doubling, Box(0, 1))
    with pytest.warns(UserWarning, match="f = 0, is itself a fixed point"):
        FixedPointSolver(operator).fit()
    assert FixedPointSolver(operator, init=0).fit().predict([[0.5]]) == 0
    assert FixedPointSolver(FunctionOperator(lambda f, X: f(X) / 2, Box(0, 1))).fit().converged_
