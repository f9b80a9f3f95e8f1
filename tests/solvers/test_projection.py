import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge

from fpestim import (
    Box,
    ChebyshevCollocation,
    FixedPointSolver,
    LassoProjection,
    ProjectionSolver,
    SplineCollocation,
)
from fpestim.diagnostics import accuracy_along_simulation, accuracy_at_radius
from fpestim.exceptions import DivergenceError
from fpestim.integrators import GaussChebyshev, GaussLegendre, MonomialRule
from fpestim.models import MultiCountry, StochasticGrowth
from fpestim.operators import TimeIteration
from fpestim.problems import FunctionalEquation
from fpestim.samplers import ChebyshevGrid, FixedStates, RandomChebyshevNodes, UniformGrid
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS, UNIT, coarse, inside
from tests.user_models import Labor, Savings

METHODS = ["collocation", "least_squares", "galerkin", "moments"]
every_method = pytest.mark.parametrize("method", METHODS)


def growth_rate(f, X):
    return f.derivative(X, 1) - f(X)


def exponential(conditions=lambda f: f([[0]]) - 1):
    return FunctionalEquation(growth_rate, Box(0, 3), conditions=conditions)


@pytest.mark.parametrize(
    "method, uniform, coefficients, errors",
    [
        ("least_squares", False, [1.2903, -0.8065, 0.6586], [3.23, 4.18e-4, 1.58e-8]),
        ("moments", False, [2.2857, -1.4286, 0.9524], [0.527, 4.22e-4, 1.59e-8]),
        ("galerkin", False, [10, -6.25, 2.9167], [23.6, 1.97e-2, 9.08e-7]),
        ("collocation", False, [1.6923, -1.2308, 0.8205], [2.20, 1.89e-3, 4.01e-8]),
        ("collocation", True, [1, -1, 0.6667], [5.29, 1.96e-2, 2.06e-6]),
    ],
)
@coarse
def test_judds_tables(method, uniform, coefficients, errors):
    x = np.linspace(0, 3, 601)
    for n, error in zip((3, 6, 10), errors):
        solver = ProjectionSolver(
            exponential(),
            ChebyshevCollocation(n),
            method=method,
            sampler=UniformGrid(n) if uniform else None,
        )
        y = solver.fit().predict(x[:, None])
        assert y[0] == pytest.approx(1, abs=1e-12)
        assert np.sqrt(integrate.simpson((y - np.exp(x)) ** 2, x=x)) == pytest.approx(
            error, rel=0.005
        )
        if n == 3:
            assert_allclose(np.polyfit(x, y, 3)[-2::-1], coefficients, atol=1e-4)


@every_method
def test_two_functions_with_both_conditions_on_one(method):
    def residual(f, X):
        (c, A), (dc, dA), t = f(X).T, f.derivative(X, 1).T, X[:, 0]
        return dc - 0.025 * c, dA - (0.1 * A + 0.5 + t / 10 - 4 * (t / 50) ** 2 - c)

    equation = FunctionalEquation(
        residual, Box(0, 50), n_outputs=2, conditions=lambda f: f([[0], [50]])[:, 1]
    )
    c, A = (
        ProjectionSolver(equation, ChebyshevCollocation(10), method=method)
        .fit()
        .predict(50 * POINTS)
        .T
    )
    assert_allclose(
        c, 0.9033128757 * np.exp(1.25 * POINTS[:, 0]), 4.4e-8 if method == "collocation" else 2e-6
    )
    assert_allclose(A[[0, -1]], 0, atol=1e-11)


@every_method
@pytest.mark.parametrize(
    "approximator, tolerance",
    [(None, 1e-9), (SplineCollocation(30), 1e-4)],
    ids=["series", "spline"],
)
@coarse
def test_nonlinear_boundary_problem(method, approximator, tolerance):
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 2) - 1.5 * f(X) ** 2,
        UNIT,
        conditions=lambda f: [f([[0]]) - 4, f([[1]]) - 1],
    )
    if method == "moments" and approximator is not None:
        approximator, tolerance = SplineCollocation(12), 2e-3
    solver = ProjectionSolver(equation, approximator, method=method).fit()
    assert_allclose(solver.predict(POINTS), 4 / (1 + POINTS[:, 0]) ** 2, 5 * tolerance)
    assert_allclose(solver.derivative([[0.5]]), -8 / 1.5**3, 50 * tolerance)


@every_method
def test_nonlinear_and_derivative_conditions(method):
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 2) - f(X),
        UNIT,
        conditions=lambda f: (f([[0]]) ** 3 - 8, f.derivative([[1]], 1) - f([[1]])),
    )
    assert_allclose(
        ProjectionSolver(equation, method=method).fit().predict(POINTS),
        2 * np.exp(POINTS[:, 0]),
        1e-9,
    )


@every_method
def test_heat_equation(method):
    u = np.linspace(0, 1, 25)

    def conditions(f):
        return f(np.c_[u, 0 * u]) - np.sin(np.pi * u), f(np.c_[0 * u, u]), f(np.c_[0 * u + 1, u])

    square = Box([0, 0], [1, 1])
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, (0, 1)) - f.derivative(X, (2, 0)),
        square,
        conditions=conditions,
    )
    x, t = inside(square).T
    found = (
        ProjectionSolver(equation, ChebyshevCollocation(12), method=method)
        .fit()
        .predict(inside(square))
    )
    assert_allclose(found, np.exp(-(np.pi**2) * t) * np.sin(np.pi * x), atol=3e-5)


NODES, WEIGHTS = GaussLegendre(5).rule(UNIT)


@pytest.mark.parametrize(
    "residual",
    [
        lambda f, X: f(X) - X[:, 0] - X[:, 0] * (WEIGHTS @ f(NODES)),
        lambda f, X: (
            f(X) - 1.5 * X[:, 0] - f((X @ NODES.T).reshape(-1, 1)).reshape(-1, 5) @ WEIGHTS / 2
        ),
        lambda f, X: (
            f(X) - 1.5 * X[:, 0] - WEIGHTS / 2 @ f((NODES @ X.T).reshape(-1, 1)).reshape(5, -1)
        ),
        lambda f, X: f(X) - 1.5 * X[:, 0] - f(f(X)[:, None] / 4) / 2,
    ],
    ids=["shared nodes", "nodes by row", "stacked nodes", "composition"],
)
def test_the_cost_is_not_a_residual_per_coefficient(residual):
    calls = []
    equation = FunctionalEquation(lambda f, X: calls.append(1) or residual(f, X), UNIT)
    solver = ProjectionSolver(
        equation, ChebyshevCollocation(199), init=lambda X: 1.9 * X, accuracy=None
    ).fit()
    assert_allclose(solver.predict(POINTS), 2 * POINTS[:, 0], atol=1e-9)
    assert len(calls) < 100


def test_a_residual_that_mixes_its_rows_is_still_solved():
    equation = FunctionalEquation(lambda f, X: f(X) - X[:, 0] - f(X).mean() / 2, UNIT)
    assert_allclose(
        ProjectionSolver(equation, ChebyshevCollocation(4)).fit().predict(POINTS),
        POINTS[:, 0] + 0.5,
        1e-9,
    )


def test_newton_backs_off_where_the_residual_fails():
    equation = FunctionalEquation(lambda f, X: np.log(f(X)) - X[:, 0], UNIT)
    assert_allclose(
        ProjectionSolver(equation, init=50.0).fit().predict(POINTS), np.exp(POINTS[:, 0]), 1e-9
    )
    with pytest.raises(DivergenceError, match="state"):
        ProjectionSolver(equation, init=-1.0).fit()
    with pytest.warns(ConvergenceWarning):
        assert not ProjectionSolver(equation, init=50.0, max_iter=2).fit().converged_
    with pytest.raises((DivergenceError, ValueError)):
        ProjectionSolver(FunctionalEquation(lambda f, X: f(X) ** 2 + 1, UNIT), init=0.7).fit()


@every_method
def test_growth(method):
    solver = ProjectionSolver(StochasticGrowth(), ChebyshevCollocation(8), method=method).fit()
    assert_allclose(solver.predict(GROWTH_STATES), GROWTH_CONSUMPTION, 5e-8)
    assert solver.simulate(3).controls.shape == (1, 3, 1)


@pytest.mark.parametrize(
    "model, approximator, sampler",
    [
        (StochasticGrowth(), ChebyshevCollocation(8), None),
        (StochasticGrowth(), ChebyshevCollocation(4), ChebyshevGrid(5)),
        (Labor(), ChebyshevCollocation(4, terms="smolyak"), None),
        (MultiCountry(3), ChebyshevCollocation(2, terms="smolyak"), None),
        (Savings(), SplineCollocation(40, degree=1), None),
    ],
)
@coarse
def test_collocation_agrees_with_time_iteration(model, approximator, sampler):
    iterated = FixedPointSolver(
        TimeIteration(model), approximator, sampler=sampler, tol=1e-10
    ).fit()
    direct = ProjectionSolver(
        model, approximator, sampler=sampler, init=None if isinstance(model, Savings) else "linear"
    ).fit()
    assert_allclose(
        direct.predict(iterated.states_), iterated.predict(iterated.states_), rtol=1e-8, atol=1e-9
    )


def test_galerkin_on_as_many_nodes_as_terms_is_collocation():
    options = {"method": "galerkin", "inner_product": GaussChebyshev(4, weight="chebyshev")}
    fits = [
        ProjectionSolver(StochasticGrowth(), ChebyshevCollocation(3), **o).fit()
        for o in ({}, options)
    ]
    assert_allclose(fits[0].predict(GROWTH_STATES), fits[1].predict(GROWTH_STATES), 1e-10)


@pytest.mark.parametrize(
    "options, at_radius, simulated",
    [
        ({"method": "galerkin", "inner_product": MonomialRule(5)}, 2.1e-4, 1.4e-6),
        ({"method": "least_squares"}, 3.3e-4, 9.6e-7),
        ({"method": "moments"}, 2.1e-4, 1.4e-6),
        ({}, 2.2e-4, 1.6e-5),
        *(
            ({"sampler": RandomChebyshevNodes(), "random_state": seed}, 2.2e-4, 1.6e-5)
            for seed in range(3)
        ),
    ],
)
def test_four_countries_beat_the_published_accuracy(options, at_radius, simulated):
    solver = ProjectionSolver(
        MultiCountry(4), ChebyshevCollocation(2), init="linear", **options
    ).fit()
    assert accuracy_at_radius(solver, 0.1) < at_radius
    assert accuracy_along_simulation(solver).largest[-1] < simulated


def test_random_nodes_are_drawn_again_when_singular():
    for seed in range(10):
        solver = ProjectionSolver(
            StochasticGrowth(),
            ChebyshevCollocation(3, terms="complete"),
            sampler=RandomChebyshevNodes(),
            random_state=seed,
        )
        assert solver.fit().states_.shape == (10, 2) and solver.score(GROWTH_STATES) > 4


def test_one_answer_starts_another():
    low = ProjectionSolver(StochasticGrowth(), ChebyshevCollocation(4), warm_start=True).fit()
    assert (
        ProjectionSolver(
            StochasticGrowth(), ChebyshevCollocation(7), method="galerkin", init=low.predict
        )
        .fit()
        .n_iter_
        <= 4
    )
    assert (
        low.set_params(method="least_squares", approximator__degree=6).fit().score(GROWTH_STATES)
        > 7
    )


@every_method
@pytest.mark.parametrize("degree", [4, 20])
@pytest.mark.parametrize(
    "equation, message",
    [
        (exponential(None), "Too few conditions"),
        (
            FunctionalEquation(
                lambda f, X: f.derivative(X, 2) + 1,
                UNIT,
                conditions=lambda f: (f([[0]]), 2 * f([[0]])),
            ),
            "Too few conditions",
        ),
        (exponential(lambda f: (f([[0]]) - 1, f([[0]]) - 2)), "contradictory"),
        (exponential(lambda f: (f([[0]]) - 1, f([[3]]) - 1)), "contradictory"),
        (
            FunctionalEquation(lambda f, X: np.tile(f(X).sum(1) - 1, (2, 1)).T, UNIT, n_outputs=2),
            "singular",
        ),
        (FunctionalEquation(lambda f, X: f(X) - f(1 - X), UNIT), "singular"),
    ],
)
def test_ill_posed_problems(method, degree, equation, message):
    with pytest.raises(ValueError, match=message):
        ProjectionSolver(equation, ChebyshevCollocation(degree), method=method).fit()


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"approximator": KernelRidge()}, TypeError, "coefficients"),
        ({"approximator": LassoProjection()}, TypeError, "coefficients"),
        ({"method": "tau"}, ValueError, "method"),
        ({"sampler": FixedStates([[1.0]])}, ValueError, "Too few collocation points"),
        ({"problem": growth_rate}, TypeError, "FunctionalEquation"),
        (
            {"problem": FunctionalEquation(lambda f, X: f(X) - X, UNIT)},
            ValueError,
            "residual returned shape",
        ),
        (
            {
                "problem": MultiCountry(2),
                "method": "least_squares",
                "inner_product": MonomialRule(5),
            },
            ValueError,
            "positive weights",
        ),
        ({"problem": MultiCountry(20)}, ValueError, "max_unknowns"),
        ({"init": "linear"}, ValueError, "EquilibriumModel"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        ProjectionSolver(**{"problem": exponential(), **options}).fit()
