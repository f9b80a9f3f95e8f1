import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fpestim import Box, ChebyshevCollocation
from tests.helpers import inside


def on_nodes(series, box, func):
    series.set_params(domain=box)
    return series.fit(series.nodes(), func(series.nodes()))


@given(
    st.sampled_from(["tensor", "complete", "smolyak"]),
    st.lists(st.sampled_from([0, 2, 4]), min_size=1, max_size=4),
    st.booleans(),
)
def test_polynomials_in_the_span_are_reproduced(terms, degrees, own_nodes):
    d = len(degrees)
    box, series = (
        Box(np.arange(d), 2.0 * np.arange(d) + 1),
        ChebyshevCollocation(degrees, terms=terms),
    )
    powers = series.exponents(d)
    coef = np.random.default_rng(0).normal(size=(len(powers), 2))

    def polynomial(X):
        return ((X - box.lower)[:, None] ** powers).prod(2) @ coef

    X = series.nodes(box) if own_nodes else inside(box, 6 * len(powers))
    test = inside(box, seed=1)
    found = series.set_params(domain=box).fit(X, polynomial(X)).predict(test)
    assert_allclose(found, polynomial(test), atol=1e-9 * abs(polynomial(test)).max())


@pytest.mark.parametrize("terms", ["tensor", "smolyak"])
def test_interpolation_on_its_own_nodes(terms):
    series = on_nodes(
        ChebyshevCollocation(4, terms=terms), Box([0] * 3, [1] * 3), lambda X: abs(X - 0.3).max(1)
    )
    assert_allclose(series.predict(series.nodes()), abs(series.nodes() - 0.3).max(1), atol=1e-13)


def test_least_squares_elsewhere_matches_numpy():
    x, y, w = np.random.default_rng(0).uniform(0.1, 1, (3, 50))
    fitted = ChebyshevCollocation(6, domain=Box(0, 1)).fit(x[:, None], y, sample_weight=w)
    assert_allclose(
        fitted.coef_, np.polynomial.chebyshev.chebfit(2 * x - 1, y, 6, w=np.sqrt(w)), 1e-8
    )


@pytest.mark.parametrize("terms", ["tensor", "complete", "smolyak"])
def test_derivatives_are_in_the_states_units(terms):
    box = Box([0, 0], [10, 10])
    series = on_nodes(
        ChebyshevCollocation(8, terms=terms), box, lambda X: np.c_[X[:, 0], X[:, 0] ** 3 * X[:, 1]]
    )
    x, y = inside(box).T
    assert_allclose(
        series.derivative(inside(box), (1, 0)), np.c_[np.ones(200), 3 * x**2 * y], atol=1e-9
    )
    assert_allclose(series.derivative(inside(box), (2, 1))[:, 1], 6 * x, atol=1e-9)
    with pytest.raises(ValueError, match="one entry per variable"):
        series.derivative(inside(box), 1)


@pytest.mark.parametrize(
    "mode, values, slope",
    [("polynomial", [-8, 27], 27), ("linear", [0, 7], 3), ("clip", [0, 1], 0)],
)
def test_extrapolation(mode, values, slope):
    series = on_nodes(ChebyshevCollocation(5, extrapolate=mode), Box(0, 1), lambda X: X**3)
    assert_allclose(series.predict([[-2], [3]]), values, atol=1e-9)
    assert_allclose(series.derivative([[3]]), slope, atol=1e-9)


def test_extrapolation_can_be_refused():
    series = on_nodes(ChebyshevCollocation(3, extrapolate="raise"), Box(0.1, 0.7), np.exp)
    assert series.predict([[0.1], [0.7]]).shape == (2,)
    with pytest.raises(ValueError, match=r"0\.8.*outside"):
        series.predict([[0.8]])


def test_default_extrapolation_is_accurate_nearby_and_tame_far_away():
    assert_allclose(
        on_nodes(ChebyshevCollocation(10), Box(0, 1), np.exp).predict([[1.1]]), np.exp(1.1), 1e-9
    )
    far = on_nodes(ChebyshevCollocation(40), Box(0.1, 10), np.log).predict([[30]])
    assert_allclose(far, np.log(10) + 2, atol=1)


@pytest.mark.parametrize("terms, degree", [("tensor", 6), ("complete", 7), ("smolyak", 8)])
@pytest.mark.parametrize(
    "func",
    [lambda X: np.exp(X.sum(1)), lambda X: np.cos(2 * X).prod(1), lambda X: abs(X[:, 0] - 0.2)],
)
def test_truncation_error_has_the_right_size(terms, degree, func):
    box = Box([-1, -1], [1, 1])
    series = on_nodes(ChebyshevCollocation(degree, terms=terms), box, func)
    error = abs(series.predict(inside(box, 2000)) - func(inside(box, 2000))).max()
    assert error / 12 < series.truncation_error_ < 500 * error


def test_quadratics_at_shifted_points_take_a_shortcut_to_the_same_values():
    box = Box([0] * 7, [1] * 7)
    series = on_nodes(ChebyshevCollocation(2), box, lambda X: np.c_[np.exp(X.mean(1)), X.prod(1)])
    base, shifts = inside(box, 50, 2.2), np.random.default_rng(0).normal(0, 0.1, (6, 1, 7))
    for points in (base + shifts, base * (1 + shifts)):
        X = points.reshape(-1, 7)
        assert_allclose(series.evaluate_nodes(X, 6), series.predict(X), atol=1e-12)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"degree": 10, "terms": "tensor"}, r"3,138,428,376,721 .* 25,000.*complete.*max_terms"),
        ({"degree": 3, "terms": "smolyak"}, "powers of two"),
        ({"degree": (1, 2)}, "2 entries"),
        ({"degree": -1}, "degree"),
        ({"terms": "sparse"}, "terms"),
        ({"extrapolate": "wrap"}, "extrapolate"),
        ({"domain": Box(0, 1)}, "1 variables"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ChebyshevCollocation(**options).fit(np.eye(12), np.ones(12))
