import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic, WhiteKernel

from fpestim.kernels import ArcSine
from fpestim.kernels._fast import kernel_product

X, Y = np.random.default_rng(0).normal(size=(2, 30, 3))


def test_arcsine_is_the_covariance_of_a_wide_network():
    from scipy.special import erf

    weights = np.random.default_rng(1).normal(size=(4, 400_000)) * np.sqrt(
        [[2.0], [0.25], [0.25], [0.25]]
    )
    units = erf(np.c_[np.ones(4), X[:4]] @ weights / np.sqrt(2))
    assert_allclose(ArcSine(2.0, bias=2.0)(X[:4]), np.pi / 2 * units @ units.T / 400_000, atol=5e-3)


@pytest.mark.parametrize(
    "kernel", [ArcSine(0.7, 2.0), ArcSine([0.5, 1, 2]), ArcSine(bias_bounds="fixed")], ids=repr
)
def test_arcsine_gradient_matches_differences(kernel):
    K, gradient = kernel(X, eval_gradient=True)
    assert_allclose(K.diagonal(), kernel.diag(X))
    for j, move in enumerate(1e-6 * np.eye(len(kernel.theta))):
        up, down = (kernel.clone_with_theta(kernel.theta + sign * move)(X) for sign in (1, -1))
        assert_allclose(gradient[:, :, j], (up - down) / 2e-6, atol=1e-8)


def test_arcsine_works_in_scikit_learn():
    fitted = GaussianProcessRegressor(ArcSine(), optimizer=None).fit(X, X[:, 0])
    assert_allclose(fitted.predict(X), X[:, 0], atol=1e-5)


@pytest.mark.parametrize(
    "kernel",
    [
        ArcSine(),
        RBF([1, 2, 3]),
        Matern(nu=0.5),
        Matern(nu=1.5),
        3 * Matern(2, nu=2.5) + WhiteKernel(),
        RationalQuadratic(),
    ],
    ids=repr,
)
def test_fast_product(kernel):
    many = np.vstack([np.tile(Y, (300, 1)), X])
    assert_allclose(kernel_product(kernel, many, X, Y), kernel(many, X) @ Y, atol=1e-12)
