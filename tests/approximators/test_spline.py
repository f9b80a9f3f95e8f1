import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize

from fpestim import Box, ChebyshevCollocation, SplineCollocation
from tests.approximators.test_chebyshev import on_nodes
from tests.helpers import inside

LINE = np.linspace(0, 1, 2001)[:, None]


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
@pytest.mark.parametrize("d", [1, 2])
def test_errors_fall_at_the_theoretical_rate(degree, d):
    box = Box([0] * d, [1] * d)
    test = inside(box, 20_000)

    def error(n_knots):
        spline = on_nodes(
            SplineCollocation(n_knots, degree=degree), box, lambda X: np.sin(3 * X.sum(1))
        )
        return abs(spline.predict(test) - np.sin(3 * test.sum(1))).max()

    assert np.log2(error(21) / error(41)) == pytest.approx(degree + 1, abs=0.25)


def test_runge_needs_the_right_nodes():
    def runge(X):
        return 1 / (1 + 25 * (2 * X[:, 0] - 1) ** 2)

    even = np.linspace(0, 1, 21)[:, None]
    fits = [
        ChebyshevCollocation(20).fit(even, runge(even)),
        on_nodes(ChebyshevCollocation(20), Box(0, 1), runge),
        SplineCollocation(21).fit(even, runge(even)),
    ]
    on_even, on_zeros, spline = (abs(fit.predict(LINE) - runge(LINE)).max() for fit in fits)
    assert on_even == pytest.approx(59.8, abs=0.2)
    assert on_zeros < 0.016 and spline < 0.004


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_least_squares_and_derivatives_match_scipy(degree):
    knots, x = np.array([0, 0.1, 0.35, 0.4, 0.8, 1]), LINE[::10, 0]
    y = np.random.default_rng(0).normal(size=len(x))
    ours = SplineCollocation(knots=knots, degree=degree, extrapolate="polynomial").fit(
        x[:, None], y
    )
    theirs = interpolate.make_lsq_spline(x, y, np.r_[[0] * degree, knots, [1] * degree], degree)
    test = np.linspace(-0.2, 1.2, 47)
    for order in range(degree + 2):
        assert_allclose(ours.derivative(test[:, None], order), theirs(test, order), atol=1e-8)


def test_repeated_knots_represent_a_kink_and_a_jump():
    for repeats, func in ((3, lambda X: abs(X - 0.3) + X**3), (4, lambda X: (X >= 0.3) + X**2)):
        spline = on_nodes(SplineCollocation(knots=[0.3] * repeats), Box(0, 1), func)
        assert_allclose(spline.predict(LINE), func(LINE)[:, 0], atol=1e-12)


def test_knots_per_variable_and_derivative_units():
    box = Box([0, 0], [10, 10])
    spline = on_nodes(
        SplineCollocation(4, knots=[[0, 1, 10], None], degree=(2, 1)), box, lambda X: X[:, 0]
    )
    assert [len(knots) for knots in spline.knots_] == [3, 4]
    assert_allclose(spline.derivative(inside(box), (1, 0)), 1)


@pytest.mark.parametrize(
    "mode, values", [("polynomial", [-8, 27]), ("linear", [0, 7]), ("clip", [0, 1])]
)
def test_extrapolation(mode, values):
    spline = on_nodes(SplineCollocation(5, extrapolate=mode), Box(0, 1), lambda X: X**3)
    assert_allclose(spline.predict([[-2], [3]]), values, atol=1e-9)


@pytest.mark.parametrize("option, sign", [("increasing", 1), ("decreasing", -1), (True, -1)])
def test_monotone_fit_is_the_constrained_optimum(option, sign):
    x = LINE[::20]
    y = sign * ((x[:, 0] > 0.5) + 0.1 * np.sin(30 * x[:, 0]))
    spline = SplineCollocation(12, monotone=option).fit(x, y)
    assert (sign * np.diff(spline.predict(LINE)) >= -1e-14).all()
    design = interpolate.BSpline.design_matrix(
        x[:, 0], np.r_[0, 0, 0, np.linspace(0, 1, 12), 1, 1, 1], 3
    ) @ np.tri(14)
    best = optimize.lsq_linear(design, sign * y, ([-np.inf] + [0] * 13, np.inf), method="bvls").x
    assert_allclose(spline.predict(x), sign * design @ best, atol=1e-9)


def test_large_grids_and_empty_pieces():
    fine = on_nodes(SplineCollocation(20_000), Box(0, 1), np.exp)
    assert_allclose(fine.predict(LINE), np.exp(LINE[:, 0]), 1e-12)
    plane = on_nodes(SplineCollocation(300), Box([0, 0], [1, 1]), lambda X: np.exp(X.prod(1)))
    assert_allclose(plane.predict([[0.3, 0.7]]), np.exp(0.21), 1e-11)
    sparse = SplineCollocation(50).fit(LINE[::200], 1 + 2 * LINE[::200, 0])
    assert_allclose(sparse.predict(LINE), 1 + 2 * LINE[:, 0], 1e-3)


def test_many_variables_give_an_additive_spline():
    X = np.random.default_rng(0).uniform(size=(600, 8))
    spline = SplineCollocation().fit(X, (X**2).sum(1))
    assert spline.terms_ == "additive"
    assert_allclose(spline.derivative(X, np.eye(8, dtype=int)[2]), 2 * X[:, 2], atol=1e-3)


@pytest.mark.parametrize(
    "options, d, message",
    [
        ({"n_knots": 20}, 8, "max_terms"),
        ({"n_knots": 1}, 1, "n_knots"),
        ({"knots": [0, 0.6, 0.5, 1]}, 1, "increasing order"),
        ({"knots": [0, 0.5, 0.5, 0.5, 1], "degree": 1}, 1, "at most 2"),
        ({"knots": [0, 1]}, 2, "2 variables"),
        ({"monotone": True}, 2, "one variable"),
    ],
)
def test_refusals(options, d, message):
    with pytest.raises(ValueError, match=message):
        SplineCollocation(**options).fit(np.tile(LINE, d), LINE)
