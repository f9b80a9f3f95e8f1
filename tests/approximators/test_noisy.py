"""At their defaults the regressors can be trusted with noisy, skewed and gappy data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_linnerud, make_friedman1
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fpestim import (
    Box,
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from fpestim._numerics.smoothing import PenaltyPath
from fpestim.models import BrockMirman
from fpestim.operators import FunctionOperator
from fpestim.samplers import SobolSampler

SERIES = [ChebyshevCollocation(), SplineCollocation()]
ALL = [*SERIES, LassoProjection(), PEARegression(), CoregionalizedKernelRidge()]
each = pytest.mark.parametrize("regressor", ALL, ids=repr)
each_series = pytest.mark.parametrize("regressor", SERIES, ids=repr)


def score(regressor, X, y):
    return cross_val_score(regressor, X, y, cv=KFold(3, shuffle=True, random_state=0)).mean()


def spending(seed):
    """Skewed incomes, and noise that grows with them."""
    rng = np.random.default_rng(seed)
    income = rng.lognormal(0, 1.2, (200, 1))
    return income, income[:, 0] ** 0.85 * rng.lognormal(0, 0.2, 200)


def heavy_tails():
    rng = np.random.default_rng(0)
    X = rng.standard_t(2, (120, 2))
    return X, 80 + X @ [1, -2] + rng.normal(size=120)


def wave(seed=0, gap=False):
    rng = np.random.default_rng(seed)
    x = np.r_[rng.uniform(0, 3 if gap else 6, 100), rng.uniform(6, 10, 100)]
    return x[:, None], 3 + np.sin(x) + 0.1 * rng.normal(size=200)


DATA = {
    "diabetes": tuple(part[:210] for part in load_diabetes(return_X_y=True)),
    "linnerud": load_linnerud(return_X_y=True),
    "spending 0": spending(0),
    "spending 1": spending(1),
    "heavy tails": heavy_tails(),
}


@each
@pytest.mark.parametrize("name", DATA)
def test_no_worse_than_a_straight_line(regressor, name):
    assert score(regressor, *DATA[name]) > score(LinearRegression(), *DATA[name]) - 0.05


@each
def test_the_gain_on_friedmans_problem_is_kept(regressor):
    X, y = make_friedman1(450, n_features=6, noise=1, random_state=0)
    assert score(regressor, X, y) > score(LinearRegression(), X, y) + 0.12


@each
@pytest.mark.parametrize("seed", range(3))
def test_a_gap_and_the_beyond_are_tame(regressor, seed):
    fitted = clone(regressor).fit(*wave(seed, gap=True))
    assert abs(fitted.predict(np.linspace(-10, 20, 300)[:, None]) - 3).max() < 2.5


@each
def test_an_outlier_in_x_does_not_spoil_the_rest(regressor):
    X, y = spending(2)
    X[0] = 1e4
    y[0] = 2500
    fitted = clone(regressor).fit(X, y)
    between = fitted.predict(np.geomspace(1, 1e4, 50)[:, None])
    assert between.min() > -100 and between.max() < 4000


@each_series
def test_the_penalty_is_chosen_shown_and_can_be_searched(regressor):
    X, y = wave()
    fitted = clone(regressor).fit(X, y)
    assert abs(fitted.predict(X) - 3 - np.sin(X[:, 0])).std() < 0.025
    assert_allclose(
        clone(regressor).set_params(alpha=fitted.alpha_).fit(X, y).coef_, fitted.coef_, atol=1e-2
    )
    alphas = {"alpha": [0.0, 1e-7, 1.0]}
    assert (
        GridSearchCV(regressor, alphas, cv=KFold(shuffle=True, random_state=0))
        .fit(X, y)
        .best_params_["alpha"]
        < 1
    )
    stiff = clone(regressor).set_params(alpha=1e4).fit(X, y)
    assert_allclose(stiff.predict(X), LinearRegression().fit(X, y).predict(X), atol=1e-3)
    with pytest.raises(ValueError, match="alpha"):
        clone(regressor).set_params(alpha=-1).fit(X, y)


@each_series
def test_derivatives_are_those_of_the_prediction_also_beyond_the_data(regressor):
    fitted, X = clone(regressor).fit(*wave()), np.array([[-5.0], [2.0], [7.0], [30.0]])
    slopes = (fitted.predict(X + 1e-6) - fitted.predict(X - 1e-6)) / 2e-6
    assert_allclose(fitted.derivative(X), slopes, atol=1e-6)


@each_series
def test_each_output_gets_its_own_penalty(regressor):
    X, y = wave()
    noise = np.random.default_rng(1).normal(size=200)
    alphas = clone(regressor).fit(X, np.column_stack([X[:, 0] ** 2, y, noise])).alpha_
    assert alphas[0] == 0 < alphas[1] < alphas[2] == np.inf


@each_series
@pytest.mark.parametrize("function", [np.exp, np.cos, lambda x: np.sqrt(1.05 + x)])
def test_data_without_noise_are_not_smoothed(regressor, function):
    X = np.random.default_rng(0).uniform(-1, 1, (200, 1))
    plain = clone(regressor).set_params(alpha=0).fit(X, function(X))
    assert_array_equal(clone(regressor).fit(X, function(X)).coef_, plain.coef_)


def test_a_given_size_is_plain_least_squares():
    X, y = wave()
    found = ChebyshevCollocation(15).fit(X, y).predict(X)
    assert_allclose(found, np.polynomial.Chebyshev.fit(X[:, 0], y, 15)(X[:, 0]))


def test_predictions_under_the_log_link_stay_positive():
    X, y = spending(0)
    assert PEARegression().fit(X, y).predict(np.linspace(-1e3, 1, 99)[:, None]).min() > 0


def test_repeated_points_tell_the_kernel_its_noise():
    fitted = CoregionalizedKernelRidge(Matern()).fit(
        [[20], [20], [140], [140]], [740, 680, 1260, 1200]
    )
    mean, std = fitted.predict([[20], [140]], return_std=True)
    assert_allclose(mean, [710, 1230], rtol=0.02)
    assert_allclose(std, 30, rtol=0.1)


def test_a_solver_never_takes_a_kink_for_noise():
    operator = FunctionOperator(lambda f, X: np.sign(X[:, 0] - 0.3) + f(X) / 2, Box(0, 1))
    options = {"sampler": SobolSampler(32), "accuracy": None, "random_state": 0}
    X = np.linspace(0.1, 0.9, 9)[:, None]
    found = [
        FixedPointSolver(operator, make_pipeline(StandardScaler(), series), **options)
        .fit()
        .predict(X)
        for series in (ChebyshevCollocation(), ChebyshevCollocation(alpha=0))
    ]
    assert_array_equal(*found)


@each_series
def test_a_penalised_series_serves_a_solver(regressor):
    solver = FixedPointSolver(BrockMirman(), clone(regressor).set_params(alpha=1e-6)).fit()
    assert_allclose(solver.predict([[1.0]]), 0.706, rtol=1e-6)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, 12))
def test_errors_at_left_out_points_are_those_of_fitting_again(seed, p):
    rng = np.random.default_rng(seed)
    design, y, w = rng.normal(size=(20, p)), rng.normal(size=20), rng.dirichlet(np.full(20, 5))
    penalty = np.diag(np.arange(p) ** 2.0)
    path = PenaltyPath(design, w, penalty)
    k, others = len(path.alphas) // 3, np.arange(1, 20)
    weighted = design[others].T * w[others]
    coef = np.linalg.solve(
        weighted @ design[others] + path.alphas[k] * penalty, weighted @ y[others]
    )
    assert_allclose(path.left_out(y)[0, k], y[0] - design[0] @ coef, rtol=1e-6, atol=1e-9)
