"""What every approximator promises."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from fpestim.bases import LegendreBasis

ALL = [
    ChebyshevCollocation(),
    SplineCollocation(),
    LassoProjection(),
    CoregionalizedKernelRidge(),
    PEARegression(),
]
X, TEST = np.random.default_rng(0).uniform(0, 1, (2, 120, 2))


def smooth(X):
    return 2 + np.sin(X[:, 0] + 0.5 * X[:, 1])


@pytest.fixture(params=ALL, ids=repr)
def approximator(request):
    return clone(request.param)


@pytest.mark.filterwarnings("ignore:The log link")  # One check has negative targets.
@parametrize_with_checks(ALL)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_shapes_and_types(approximator):
    grid = np.array([[i, j] for i in range(6) for j in range(6)])
    y = 1 + grid @ [1, 2]
    expected = approximator.fit(grid.astype(float), y.astype(float)).predict(grid)
    frozen = grid.astype(float)
    frozen.flags.writeable = False
    for points, targets in [
        (grid.tolist(), y.tolist()),
        (grid.astype("f4"), y[:, None]),
        (frozen, y),
    ]:
        found = approximator.fit(points, targets).predict(points)
        assert found.shape == (36,) and found.dtype == np.float64
        assert_allclose(found, expected, 1e-7)
    assert approximator.predict(grid[:1]).shape == (1,)
    assert approximator.fit(grid, np.c_[y, y + 1]).predict(grid[:2]).shape == (2, 2)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(approximator, scale):
    error = abs(approximator.fit(X, smooth(X)).predict(TEST) - smooth(TEST)).max()
    scaled = approximator.fit(scale * X, scale * smooth(X)).predict(scale * TEST) / scale
    assert abs(scaled - smooth(TEST)).max() < 2 * error < 0.02


def test_constant_target_and_constant_column(approximator):
    assert_allclose(approximator.fit(X, np.full(120, 3.0)).predict(TEST), 3, 1e-7)
    padded = np.c_[X[:, 0], np.full(120, 7.0)]
    assert_allclose(
        approximator.fit(padded, np.exp(X[:, 0])).predict(padded), np.exp(X[:, 0]), 1e-3
    )


def test_duplicate_rows_and_identical_outputs(approximator):
    points = np.vstack([X, X])
    found = approximator.fit(points, np.tile(smooth(points), (3, 1)).T).predict(TEST)
    assert_allclose(found, np.tile(smooth(TEST), (3, 1)).T, 1e-2)


def test_weights_silence_outliers(approximator):
    y, weights = smooth(X), np.ones(120)
    y[:10], weights[:10] = 50.0, 0.0
    assert_allclose(approximator.fit(X, y, sample_weight=weights).predict(X[10:]), y[10:], 1e-2)


def test_copies_predict_the_same_and_inputs_are_kept(approximator, tmp_path):
    points, y = X.copy(), smooth(X)
    expected = approximator.fit(points, y).predict(TEST)
    assert_array_equal(points, X)
    assert_array_equal(y, smooth(X))
    points[:] = 0
    joblib.dump(approximator, tmp_path / "copy")
    for copy in (
        pickle.loads(pickle.dumps(approximator)),
        joblib.load(tmp_path / "copy"),
        clone(approximator).fit(X, y),
    ):
        assert_allclose(copy.predict(TEST), expected, 1e-9)


def test_refit_equals_fit(approximator):
    refit = approximator.prepare(X)
    refit(smooth(X)[:, None])
    assert_allclose(
        approximator.evaluate(TEST)[:, 0], clone(approximator).fit(X, smooth(X)).predict(TEST), 1e-7
    )


@pytest.mark.parametrize(
    "estimator",
    [
        ChebyshevCollocation(4, terms="tensor"),
        ChebyshevCollocation(6, terms="complete"),
        ChebyshevCollocation(8, terms="smolyak", extrapolate="clip"),
        PEARegression(5, log_inputs=[0]),
        LassoProjection(LegendreBasis(6), alpha=1e-7),
        CoregionalizedKernelRidge(optimize=False, alpha=1e-4),
    ],
    ids=repr,
)
@pytest.mark.parametrize("exogenous", [[2, 3], [1], [0, 1, 2, 3]])
def test_endogenous_factors_are_computed_once_to_the_same_values(estimator, exogenous):
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 2, (700, 4))
    fitted = clone(estimator).fit(X, np.exp(np.sin(X[:, :2] * X[:, 2:])))
    shocks = np.zeros((25, 1, 4))
    shocks[:, 0, exogenous] = rng.normal(0, 0.2, (25, len(exogenous)))
    points = np.asfortranarray((X[:400] + shocks).reshape(-1, 4))
    assert_allclose(fitted.evaluate_nodes(points, 25), fitted.predict(points), rtol=1e-9, atol=1e-9)
