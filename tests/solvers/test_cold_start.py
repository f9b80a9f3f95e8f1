"""Differential equations from no start at all, of any order, and with unknown numbers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import jn_zeros

from fpestim import Box, ChebyshevCollocation, ProjectionSolver, SplineCollocation
from fpestim.exceptions import DivergenceError
from fpestim.problems import FunctionalEquation


def at(f, x, order=0):
    return f.derivative([[x]], order)


def lorenz(y):
    return np.array([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


@pytest.mark.parametrize(
    ("slopes", "start", "end"),
    [
        (lambda y: y * (1 - y), [0.01], 20),
        (lambda y: np.array([y[1], -np.sin(y[0])]), [2, 0], 20),
        (lambda y: np.array([-0.5 * y[0] * y[1], (0.5 * y[0] - 0.1) * y[1]]), [0.99, 0.01], 100),
        (lorenz, [1, 1, 1], 1),
    ],
    ids=["logistic", "pendulum", "epidemic", "Lorenz"],
)
def test_a_long_initial_value_problem_is_marched(slopes, start, end):
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 1) - slopes(f(X).T).T,
        Box(0, end),
        n_outputs=len(start),
        conditions=lambda f: f([[0]]) - start,
    )
    t = np.linspace(0, end, 30)
    true = solve_ivp(lambda t, y: slopes(y), (0, end), start, t_eval=t, rtol=1e-10, atol=1e-12).y.T
    found = ProjectionSolver(equation).fit().predict(t[:, None]).reshape(true.shape)
    assert (abs(found - true).max(0) < 2e-4 * abs(true).max(0)).all()


@pytest.mark.parametrize("approximator", [None, ChebyshevCollocation(30), SplineCollocation()])
def test_the_boundary_layer_of_blasius(approximator):
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 3) + f(X) * f.derivative(X, 2) / 2,
        Box(0, 15),
        conditions=lambda f: (at(f, 0), at(f, 0, 1), at(f, 15, 1) - 1),
    )
    assert_allclose(at(ProjectionSolver(equation, approximator).fit(), 0, 2), 0.332057, rtol=3e-4)


def test_an_equation_without_a_solution_still_fails():
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 2) + 4 * np.exp(f(X)),
        Box(0, 1),
        conditions=lambda f: (at(f, 0), at(f, 1)),
    )
    with pytest.raises(DivergenceError, match="no step improves"):
        ProjectionSolver(equation).fit()


def exponential(order, start):
    return FunctionalEquation(
        lambda f, X: f.derivative(X, order) - f(X),
        Box(0, 2),
        conditions=lambda f: [at(f, start, k) - np.exp(start) for k in range(order)],
    )


@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize("order", range(1, 7))
@pytest.mark.parametrize("above", [None, 1])
def test_a_spline_solves_an_initial_value_problem_of_any_order(order, start, above):
    spline = SplineCollocation() if above is None else SplineCollocation(degree=order + above)
    found = ProjectionSolver(exponential(order, start), spline).fit().predict([[0], [2]])
    assert_allclose(found, [1, np.exp(2)], atol=2e-3)


def test_given_knots_of_too_low_a_degree_are_refused():
    with pytest.raises(ValueError, match="order 4, which a spline of degree 3"):
        ProjectionSolver(exponential(4, 0), SplineCollocation(20)).fit()


def drum(guess):
    def bessel(f, X):
        r = X[:, 0]
        return r * f.derivative(X, 2) + f.derivative(X, 1) + f.scalars["k"] ** 2 * r * f(X)

    return FunctionalEquation(
        bessel,
        Box(0, 1),
        conditions=lambda f: (at(f, 0) - 1, at(f, 0, 1), at(f, 1)),
        scalars={"k": guess},
    )


@pytest.mark.parametrize("approximator", [None, SplineCollocation()])
@pytest.mark.parametrize(("mode", "init"), [(0, None), (1, lambda X: np.cos(4.7 * X))])
def test_an_eigenvalue_is_found_beside_its_function(approximator, mode, init):
    solver = ProjectionSolver(drum(2 + 3 * mode), approximator, init=init).fit()
    assert_allclose(solver.scalars_["k"], jn_zeros(0, 2)[mode], rtol=2e-4)
    assert solver.predict([[0], [1]]).shape == (2,) and solver.residuals([[0.5]]).shape == (1, 1)
    assert abs(solver.residuals([[0.5]])) < 1e-2


def test_scalars_may_enter_the_conditions_and_a_warm_start_keeps_them():
    def problem(total):
        return FunctionalEquation(
            lambda f, X: f.derivative(X, 1) - f.scalars["rate"] * f(X),
            Box(0, 1),
            conditions=lambda f: (at(f, 0) - f.scalars["start"], at(f, 0) - 2, at(f, 1) - total),
            scalars={"rate": 0.1, "start": 1.0},
        )

    solver = ProjectionSolver(problem(6), warm_start=True).fit()
    assert_allclose(list(solver.scalars_.values()), [np.log(3), 2])
    assert solver.set_params(problem=problem(6.01)).fit().n_iter_ <= 4
    assert_allclose(solver.scalars_["rate"], np.log(3.005))
    assert pickle.loads(pickle.dumps(solver.approximator_)).predict([[1]]).round(6) == 6.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scalars": ["k"]}, "map names to first guesses"),
        ({"scalars": {"k": "one"}}, "The guess at 'k'"),
        ({"domain": Box([0, 0], [1, 1])}, "one variable"),
        ({"conditions": lambda f: (at(f, 0) - 1j, at(f, 0, 1), at(f, 1))}, "complex"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ProjectionSolver(drum(2.0).set_params(**options)).fit()
