import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

from fpestim import CoregionalizedKernelRidge
from fpestim.approximators._likelihood import Likelihood, negative_log_likelihood
from fpestim.kernels import ArcSine

RNG = np.random.default_rng(0)
X, TEST = RNG.normal(size=(25, 2)), RNG.normal(size=(7, 2))
Y = np.c_[np.sin(X[:, 0]), np.sin(X[:, 0]) + X[:, 1], X.prod(1)] + 0.1 * RNG.normal(size=(25, 3))
WEIGHTS = RNG.uniform(0.5, 2, 25)
KERNELS = [
    RBF([1.0, 2.0]),
    RBF(),
    Matern([1.0, 2.0], nu=1.5),
    Matern(nu=2.5),
    ArcSine(),
    RationalQuadratic(),
]


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("kernel", [RBF(), ArcSine(), RationalQuadratic()], ids=repr)
def test_equals_a_dense_kronecker_solve(kernel, rank):
    fitted = CoregionalizedKernelRidge(kernel, rank=rank, normalize=False).fit(
        X, Y, sample_weight=WEIGHTS
    )
    k, B = fitted.kernel_, fitted.coregionalization_
    dense = np.kron(k(X), B) + np.kron(np.diag(fitted.alpha_ / WEIGHTS), np.eye(3))
    cross = np.kron(k(TEST, X), B)
    variance = np.kron(k(TEST), B) - cross @ np.linalg.solve(dense, cross.T)
    mean, std = fitted.predict(TEST, return_std=True)
    assert np.linalg.matrix_rank(B, 1e-10 * B.max()) == (rank or 3)
    assert_allclose(mean.ravel(), cross @ np.linalg.solve(dense, Y.ravel()), atol=1e-7)
    assert_allclose(std.ravel(), np.sqrt(variance.diagonal()), atol=1e-6)
    density = stats.multivariate_normal(cov=dense).logpdf(Y.ravel())
    assert fitted.log_marginal_likelihood_ + 1.5 * np.log(WEIGHTS).sum() == pytest.approx(
        density, abs=1e-6
    )


def test_one_output_equals_a_gaussian_process():
    theirs = GaussianProcessRegressor(ConstantKernel() * RBF() + WhiteKernel(), alpha=0).fit(
        X, Y[:, 1]
    )
    ours = CoregionalizedKernelRidge(RBF(), normalize=False).fit(X, Y[:, 1])
    assert ours.log_marginal_likelihood_ == pytest.approx(
        theirs.log_marginal_likelihood_value_, abs=0.01
    )
    fixed = GaussianProcessRegressor(
        ours.coregionalization_[0, 0] * ours.kernel_, alpha=ours.alpha_, optimizer=None
    )
    assert_allclose(ours.predict(TEST, True), fixed.fit(X, Y[:, 1]).predict(TEST, True), atol=1e-8)


def test_fixed_hyperparameters_are_kept():
    B = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1.0]])
    fitted = CoregionalizedKernelRidge(
        RBF(3), alpha=0.5, coregionalization=B, optimize=False, normalize=False
    ).fit(X, Y)
    assert_allclose([fitted.kernel_.length_scale, fitted.alpha_], [3, 0.5])
    assert_allclose(fitted.coregionalization_, B, atol=1e-12)


def test_gradients_in_the_outputs_match_differences():
    values, L = np.linspace(0.1, 3, 25), np.random.default_rng(1).normal(size=(3, 2))
    _, by_L, by_ridge = negative_log_likelihood(values, Y, L, 0.3)
    found = optimize.approx_fprime(
        np.r_[L.ravel(), 0.3],
        lambda p: negative_log_likelihood(values, Y, p[:6].reshape(3, 2), p[6])[0],
    )
    assert_allclose(np.r_[by_L.ravel(), by_ridge], found, 1e-4)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize(
    "fixed", [{}, {"B": np.eye(3) + 0.5, "ridge": 0.1}], ids=["profiled", "fixed"]
)
def test_gradients_in_the_kernel_match_differences(kernel, fixed):
    problem = Likelihood(X, Y, WEIGHTS, 3, **fixed)
    moves = 1e-4 * np.eye(len(kernel.theta))
    losses = [
        [problem.profile(kernel.clone_with_theta(kernel.theta + s * move))[0] for move in moves]
        for s in (1, -1)
    ]
    assert_allclose(problem.profile(kernel)[1], np.subtract(*losses) / 2e-4, rtol=2e-3, atol=2e-3)


def test_coupling_helps_with_noise_and_not_without():
    x, test = np.linspace(0, 6, 40)[:, None], np.linspace(0, 6, 300)[:, None]
    loadings = np.array([1, -1, 2, 0.5, 1.5, -2])

    def errors(noise):
        targets = (np.sin(2 * x) + noise * np.random.default_rng(0).normal(size=(40, 6))) * loadings
        fits = (
            CoregionalizedKernelRidge(coregionalization=B).fit(x, targets)
            for B in (None, np.eye(6))
        )
        return [
            np.sqrt(np.mean((fit.predict(test) / loadings - np.sin(2 * test)) ** 2)) for fit in fits
        ]

    coupled, separate = errors(0.4)
    assert coupled < 0.8 * separate
    assert max(errors(0.0)) < 1e-4


def test_nystroem_approaches_the_exact_fit():
    points = np.random.default_rng(0).uniform(-1, 1, (600, 2))
    y = np.sin(2 * points[:, 0]) * points[:, 1] + 0.05 * np.random.default_rng(1).normal(size=600)
    exact, reduced = (
        CoregionalizedKernelRidge(n_components=n).fit(points, y).predict(points[:50], True)
        for n in (None, 100)
    )
    assert_allclose(reduced, exact, atol=1e-4)


def test_too_many_rows_are_refused_unless_reduced():
    points = np.random.default_rng(0).uniform(size=(10**6, 1))
    with pytest.raises(ValueError, match=r"1,000,000 .* 10,000.*n_components"):
        CoregionalizedKernelRidge().fit(points, points[:, 0])
    fitted = CoregionalizedKernelRidge(n_components=30, optimize=False).fit(
        points[:50_000], np.sin(points[:50_000])
    )
    assert_allclose(fitted.predict([[0.5]]), np.sin(0.5), 1e-4)
