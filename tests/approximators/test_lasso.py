import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import KFold
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

from fpestim import Box, FixedPointSolver, LassoProjection
from fpestim.bases import ChebyshevBasis, FourierBasis, LegendreBasis, MonomialBasis, RadialBasis
from fpestim.models import BrockMirman
from fpestim.operators import FunctionOperator, TimeIteration
from fpestim.samplers import UniformSampler

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (80, 6))
NOISE = RNG.normal(size=80)


@pytest.mark.parametrize("n_terms", [10, 100, 1000])
@pytest.mark.parametrize("alpha, beta, sigma", [(0.3, 0.98, 1.0), (0.65, 0.9, 0.3)])
def test_growth_needs_exactly_one_term(n_terms, alpha, beta, sigma):
    solver = FixedPointSolver(
        TimeIteration(BrockMirman(alpha, beta, sigma)),
        LassoProjection(MonomialBasis(n_terms - 1), cv=10),
        sampler=UniformSampler(100),
        random_state=n_terms,
    ).fit()
    wealth = np.linspace(0.1, 5, 50)
    assert solver.converged_ and solver.approximator_.coef_.shape == (n_terms - 1,)
    assert np.flatnonzero(solver.approximator_.coef_).tolist() == [0]
    assert_allclose(solver.predict(wealth[:, None]), (1 - alpha * beta) * wealth, 1e-6)


def test_fixed_penalty_matches_coordinate_descent():
    y, weights = X[:, 0] - 2 * X[:, 1] * X[:, 2] + 0.1 * NOISE, 1 + X[:, 5] ** 2
    terms = PolynomialFeatures(2, include_bias=False).fit_transform(X)
    std = np.sqrt(np.cov(terms.T, aweights=weights, ddof=0).diagonal())
    theirs = Lasso(0.02, tol=1e-14, max_iter=100_000).fit(terms / std, y, sample_weight=weights)
    ours = LassoProjection(PolynomialFeatures(2), alpha=0.02).fit(X, y, sample_weight=weights)
    assert_allclose(ours.coef_, theirs.coef_ / std, atol=1e-9)
    assert_allclose(ours.predict(X), theirs.predict(terms / std), atol=1e-9)


def test_zero_penalty_is_least_squares():
    ours = LassoProjection(FunctionTransformer(), alpha=0).fit(X, NOISE)
    assert_allclose(ours.coef_, LinearRegression().fit(X, NOISE).coef_)


@pytest.mark.parametrize(
    "options", [{"criterion": "ebic"}, {"criterion": "bic"}, {"cv": KFold(5)}], ids=str
)
def test_sparse_truth_among_more_terms_than_points(options):
    Y = np.c_[3 * X[:, 0] - 2 * X[:, 1] * X[:, 2], 100 * X[:, 3]] + np.outer(NOISE, [0.01, 1])
    fitted = LassoProjection(
        LegendreBasis(4, domain=Box([-1] * 6, [1] * 6)), refit=True, **options
    ).fit(X, Y)
    names = fitted.basis_.get_feature_names_out()[1:]
    assert fitted.coef_.shape == (2, 209)
    assert set(names[abs(fitted.coef_[0]) > 0.05]) == {"P1(x0)", "P1(x1) P1(x2)"}
    assert fitted.coef_[1, list(names).index("P1(x3)")] == pytest.approx(100, abs=1)
    if options.get("criterion") == "ebic":
        assert np.count_nonzero(fitted.coef_) == 3


def test_refit_removes_the_bias():
    biased, refitted = (
        LassoProjection(MonomialBasis(2), alpha=0.1, refit=refit).fit(X, 2 * X[:, 0])
        for refit in (False, True)
    )
    assert biased.coef_[0] == pytest.approx(2 - 0.1 / X[:, 0].std())
    assert refitted.coef_[0] == pytest.approx(2)


@pytest.mark.parametrize(
    "basis",
    [MonomialBasis(12), ChebyshevBasis(12), LegendreBasis(12), FourierBasis(8), RadialBasis(25)],
    ids=repr,
)
def test_every_basis_fits_a_smooth_function(basis):
    x = np.linspace(0, 2 * np.pi, 100)[:, None]
    middle = (x[1:] + x[:-1]) / 2
    assert_allclose(
        LassoProjection(basis).fit(x, np.sin(x)).predict(middle), np.sin(middle[:, 0]), atol=2e-3
    )


def test_prediction_touches_only_the_selected_terms():
    asked = []

    class Watched(MonomialBasis):
        def evaluate_terms(self, X, terms):
            asked.append(list(terms))
            return super().evaluate_terms(X, terms)

    fitted = LassoProjection(Watched(500, extrapolate="polynomial")).fit(X[:, :1], 1 + X[:, 0])
    assert_allclose(fitted.predict([[1e6]]), 1e6 + 1)
    assert asked == [[1]]


def test_new_terms_enter_as_the_iteration_needs_them():
    picard = FunctionOperator(lambda f, X: 1 + X[:, 0] * f(X / 2), Box(0, 1))
    solver = FixedPointSolver(picard, LassoProjection(), random_state=0).fit()
    assert_allclose(
        solver.predict([[1.0]]), sum(2.0 ** -(k * (k - 1) / 2) for k in range(20)), 1e-6
    )


@pytest.mark.parametrize(
    "options", [{"criterion": "aic"}, {"alpha": -1}, {"cv": 1}, {"max_entries": 10}]
)
def test_refusals(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LassoProjection(**options).fit(X, NOISE)
