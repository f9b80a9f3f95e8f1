import numpy as np
import pytest
from numpy.polynomial import chebyshev, legendre
from numpy.testing import assert_allclose
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import parametrize_with_checks

from fpestim import Box
from fpestim.bases import ChebyshevBasis, FourierBasis, LegendreBasis, MonomialBasis, RadialBasis

X = np.random.default_rng(0).uniform(-1, 1, (40, 2))
SQUARE = Box([-1, -1], [1, 1])
BASES = [ChebyshevBasis(), LegendreBasis(), MonomialBasis(), FourierBasis(), RadialBasis()]


@parametrize_with_checks(BASES)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "kind, vander",
    [(ChebyshevBasis, chebyshev.chebvander2d), (LegendreBasis, legendre.legvander2d)],
)
def test_orthogonal_polynomials_match_numpy(kind, vander):
    for extrapolate, points in (("auto", 1.5 * X), ("polynomial", 9 * X)):
        basis = kind((3, 4), domain=SQUARE, extrapolate=extrapolate).fit(X)
        assert_allclose(basis.transform(points), vander(*points.T, (3, 4)), atol=1e-9)


@pytest.mark.parametrize("kind", [ChebyshevBasis, LegendreBasis, MonomialBasis])
def test_linear_extrapolation_follows_the_tangent(kind):
    basis = kind(5, domain=Box(1, 3), extrapolate="linear").fit([[2.0]])
    for edge, side in ((1, -1), (3, 1)):
        before, at, far = basis.transform([[edge - side * 1e-7], [edge], [edge + side * 2]])
        assert_allclose(far, at + 2 * (at - before) / 1e-7, rtol=1e-4, atol=1e-5)


def test_monomials_match_polynomial_features():
    basis, features = MonomialBasis(4).fit(3 * X), PolynomialFeatures(4).fit(X)
    order = [basis.exponents_.tolist().index(row) for row in features.powers_.tolist()]
    assert_allclose(basis.transform(3 * X)[:, order], features.transform(3 * X), atol=1e-12)
    assert list(basis.get_feature_names_out()[order]) == list(features.get_feature_names_out())


def test_degree_999_stays_finite_far_from_its_box():
    assert np.isfinite(
        MonomialBasis(999, domain=Box(0.1, 5)).fit([[1.0]]).transform([[0.1], [31.0]])
    ).all()


@pytest.mark.parametrize(
    "d, degree, size", [(2, 2, 5), (2, 4, 13), (2, 8, 29), (5, 8, 241), (10, 4, 221)]
)
def test_smolyak_sizes(d, degree, size):
    assert ChebyshevBasis(degree, terms="smolyak").fit(np.eye(d)).n_terms_ == size


def test_fourier_terms_are_orthogonal():
    grid = np.arange(64)[:, None] / 64 * 3
    table = FourierBasis(5, domain=Box(0, 3)).fit_transform(grid)
    assert_allclose(table.T @ table / 64, np.diag([1] + [0.5] * 10), atol=1e-14)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_chosen_terms_equal_columns_of_the_whole(basis):
    basis.fit(X)
    assert_allclose(
        basis.evaluate_terms(2 * X, np.array([1, 7, 12])), basis.transform(2 * X)[:, [1, 7, 12]]
    )
    assert len(set(basis.get_feature_names_out())) == basis.n_terms_
