import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures

from fpestim import PEARegression

RNG = np.random.default_rng(0)
X = RNG.normal(size=(4000, 2)) * [1, 0.5] + [0, 1]
TERMS = PolynomialFeatures(2).fit_transform(X)
TRUE = np.array([0.5, 0.3, -0.2, -0.1, 0.05, 0.1])
NOISY = np.exp(TERMS @ TRUE + RNG.normal(-0.125, 0.5, 4000))


def test_is_true_nonlinear_least_squares():
    weights = 1 + X[:, 0] ** 2
    best = optimize.least_squares(
        lambda b: np.sqrt(weights) * (np.exp(TERMS @ b) - NOISY), TRUE, xtol=1e-15, ftol=1e-15
    ).x
    fitted = PEARegression(2).fit(X, NOISY, sample_weight=weights)
    assert_allclose(np.r_[fitted.intercept_, fitted.coef_], best, atol=1e-7)
    assert fitted.powers_.tolist() == PolynomialFeatures(2).fit(X).powers_[1:].tolist()


def test_is_free_of_the_log_regressions_bias():
    truth = np.exp(TERMS @ TRUE)
    by_logs = np.exp(LinearRegression().fit(TERMS, np.log(NOISY)).predict(TERMS))
    assert (by_logs / truth).mean() < 0.9
    assert (PEARegression(2).fit(X, NOISY).predict(X) / truth).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("link", ["log", "identity"])
def test_nearly_collinear_inputs(link):
    points = np.c_[1000 + X[:, 0], 1000 + X[:, 0] + 1e-4 * X[:, 1]]
    polynomial = 5 + 0.01 * X[:, 0] ** 3 + 0.1 * X[:, 0] * X[:, 1]
    y = np.exp(polynomial) if link == "log" else polynomial
    assert_allclose(PEARegression(5, link=link).fit(points, y).predict(points), y, 1e-6)


def test_ridge_and_truncation_shrink_the_fit():
    spread = [
        PEARegression(3, **o).fit(X, NOISY).predict(X).std()
        for o in ({}, {"alpha": 0.1}, {"alpha": 1e9}, {"rcond": 0.9})
    ]
    assert spread[0] > spread[1] > 1e-6 > spread[2] and spread[3] < spread[0]


def test_single_steps_converge_to_the_full_fit():
    stepping = PEARegression(2, max_steps=1)
    refit, full = stepping.prepare(X), PEARegression(2).fit(X, NOISY).coef_
    errors = []
    for _ in range(12):
        refit(NOISY[:, None])
        errors.append(abs(stepping.coef_ - full).max())
    assert errors[0] > 1e-4 and errors[-1] < 1e-9


def test_partial_fit():
    stream = PEARegression(2, link="identity")
    for row in range(60):
        stream.partial_fit(X[[row]], NOISY[[row]])
    assert_allclose(
        stream.predict(X),
        PEARegression(2, link="identity").fit(X[:60], NOISY[:60]).predict(X),
        atol=1e-6,
    )
    stream = PEARegression(2)
    for rows in np.split(np.arange(4000), 40):
        stream.partial_fit(X[rows], NOISY[rows])
    assert_allclose(stream.coef_, PEARegression(2).fit(X, NOISY).coef_, atol=0.02)


def test_logarithms_are_used_only_where_they_clearly_help():
    points = np.exp(0.2 * X)
    assert PEARegression(1).fit(
        points, points[:, 0] ** 2 * np.exp(points[:, 1])
    ).log_inputs_.tolist() == [0]
    assert PEARegression(1).fit(points, np.exp(points.sum(1))).log_inputs_.size == 0
    assert PEARegression(1, log_inputs=()).fit(points, points[:, 0] ** 2).log_inputs_.size == 0
    with pytest.raises(ValueError, match="log_inputs"):
        PEARegression(1, log_inputs=[0]).fit(X, NOISY)


def test_targets_that_a_log_link_cannot_fit():
    for y in (-NOISY, np.zeros(4000)):
        with pytest.warns(UserWarning, match='link="identity"'):
            fitted = PEARegression(2).fit(X, y)
        assert_allclose(fitted.predict(X), LinearRegression().fit(TERMS, y).predict(TERMS), 0, 1e-9)
    with pytest.warns(UserWarning, match="output 1"):
        mixed = PEARegression(2).fit(X, np.c_[np.exp(X[:, 0]), X[:, 0]])
    assert_allclose(mixed.predict(X), np.c_[np.exp(X[:, 0]), X[:, 0]], atol=1e-9)
    dipping = 1 + RNG.normal(size=4000)
    assert_allclose(PEARegression(1).fit(X, dipping).predict([[0, 1]]), 1, atol=0.06)


@pytest.mark.filterwarnings("ignore:The log link")
@pytest.mark.parametrize("seed", range(20))
def test_the_defaults_fit_a_target_of_any_mean(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(100, 2))
    y = points[:, 0] + 0.1 * rng.normal(size=100)
    assert_allclose(PEARegression().fit(points, y).predict([[-1, 0], [1, 0]]), [-1, 1], atol=0.1)


def test_and_one_that_is_positive_only_until_its_noise_is_weighed():
    rng = np.random.default_rng(121)
    n = rng.choice([8, 30, 200])
    points = rng.lognormal(size=(n, rng.integers(1, 3)))
    y = rng.uniform(0, 1) + rng.normal(size=n) * points[:, 0] ** rng.uniform(0, 1.5)
    with pytest.warns(UserWarning, match="does not suit this target"):
        fitted = PEARegression().fit(points, y)
    assert_allclose(
        fitted.predict(points), PEARegression(link="identity").fit(points, y).predict(points)
    )
