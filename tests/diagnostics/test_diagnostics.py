import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from fpestim import (
    Box,
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    LassoProjection,
    PEARegression,
    SplineCollocation,
    models,
)
from fpestim.diagnostics import (
    accuracy_along_simulation,
    accuracy_at_radius,
    accuracy_report,
    bellman_errors,
    check_model,
    contraction_rate,
    den_haan_marcet,
    error_lower_bound,
    error_split,
    fixed_point_criterion,
    stability_condition,
)
from fpestim.exceptions import DomainWarning
from fpestim.integrators import RealizedShock
from fpestim.models import IrreversibleInvestment, StochasticGrowth
from fpestim.operators import (
    FunctionOperator,
    ParameterizedExpectations,
    TimeIteration,
    ValueIteration,
)
from fpestim.samplers import ErgodicSampler, UniformSampler
from tests.helpers import POINTS, UNIT, coarse, inside, on_unit
from tests.operators.test_value import McCall
from tests.solvers.test_ergodic import Price
from tests.user_models import (
    Deaton,
    Growth,
    GrowthBellman,
    Labor,
    Regulator,
    Savings,
    SavingsBellman,
)


def solve(model, degree=8, operator=TimeIteration, **options):
    return FixedPointSolver(operator(model), ChebyshevCollocation(degree), **options).fit()


def stopped_early(solver, n):
    with pytest.warns(ConvergenceWarning):
        return solver.set_params(acceleration=None, max_iter=n).fit()


@pytest.fixture(scope="module")
def exact():
    return solve(StochasticGrowth())


def test_contraction_rate_of_growth_with_a_closed_form():
    assert contraction_rate(solve(Growth(), 2)) == pytest.approx(0.3 * 0.98, abs=1e-3)


@coarse
def test_error_split_tracks_each_source():
    def func(f, X):
        return 0.2 * np.exp(3 * X[:, 0]) + 0.8 * f(X)

    x = np.linspace(0, 1, 2001)
    truth = np.exp(3 * x)
    best = abs(np.polynomial.Polynomial.fit(x, truth, 3)(x) - truth).max() / truth.max()
    few, many = (
        error_split(on_unit(func, 3, sampler=UniformSampler(n), random_state=0).fit())
        for n in (8, 2000)
    )
    assert best < many.approximation < 2 * best and best / 2 < few.approximation < 4 * best
    assert few.estimation > best > 5 * many.estimation and few.iteration < 1e-8
    assert error_split(stopped_early(on_unit(func, 12), 5)).iteration > 0.8**5
    assert "estimates" in repr(few) and few.total > few.estimation


@pytest.mark.parametrize(
    "approximator",
    [None, SplineCollocation(), LassoProjection(), CoregionalizedKernelRidge(), PEARegression()],
    ids=repr,
)
def test_split_and_criterion_work_for_every_approximator(approximator):
    solver = FixedPointSolver(
        FunctionOperator(lambda f, X: np.exp(X[:, 0]) + f(X) / 2, UNIT),
        approximator,
        random_state=0,
    ).fit()
    error = np.sqrt(np.mean((solver.predict(POINTS) / (2 * np.exp(POINTS[:, 0])) - 1) ** 2))
    assert error / 5 < error_split(solver).total + 1e-12 < 1e-4
    assert fixed_point_criterion(solver) < 1e-15


@coarse
def test_fixed_point_criterion():
    assert fixed_point_criterion(
        stopped_early(on_unit(lambda f, X: 1 + f(X) / 2), 3)
    ) == pytest.approx(1 / 64)
    options = {"sampler": ErgodicSampler(500), "integrator": RealizedShock(), "random_state": 0}
    assert (
        fixed_point_criterion(
            FixedPointSolver(
                ParameterizedExpectations(StochasticGrowth()), PEARegression(1), **options
            ).fit()
        )
        < 1e-16
    )


def test_stability_condition(exact):
    assert stability_condition(solve(Price(0.3), 1)).value == pytest.approx(np.log(0.8), abs=1e-6)
    assert np.log(0.95) < stability_condition(exact).value < 0
    with pytest.warns(DomainWarning):
        assert not stability_condition(solve(Price(0.52), 1)).holds


@coarse
def test_den_haan_marcet_has_its_size_and_power(exact):
    result = den_haan_marcet(exact, 1500, n_paths=300)
    assert result.dof == 3 and 0.02 < result.rejection_rate() < 0.1
    assert stats.kstest(result.pvalue, "uniform").pvalue > 0.001
    assert (
        den_haan_marcet(
            stopped_early(
                FixedPointSolver(TimeIteration(StochasticGrowth()), ChebyshevCollocation(4)), 10
            )
        ).rejection_rate()
        > 0.9
    )
    assert (
        den_haan_marcet(solve(Labor()), 500, n_paths=3, instruments=lambda x: np.ones(len(x))).dof
        == 1
    )


@coarse
def test_accuracy_tests_measure_a_known_error():
    wrong = stopped_early(FixedPointSolver(TimeIteration(Growth()), ChebyshevCollocation(1)), 1)
    share = 1 / (1 + 2 * 0.294)
    known = abs(1 - (1 - share) / 0.294)
    assert accuracy_at_radius(wrong, 0.1) == pytest.approx(known)
    assert_allclose(accuracy_along_simulation(wrong, 20), known)
    assert_allclose(accuracy_report(wrong).residuals["box"]["c"], known)
    assert "NOT converged" in str(accuracy_report(wrong))


def test_accuracy_falls_with_the_radius():
    solver = solve(StochasticGrowth(), 4)
    assert accuracy_at_radius(solver, 0.01) < accuracy_at_radius(solver, 0.3) / 10


@pytest.mark.parametrize("norm", ["max", "l2"])
@coarse
def test_lower_bound_is_below_the_true_error_but_not_far(exact, norm):
    rough, X = solve(StochasticGrowth(), 2), inside(exact.operator.model.domain, share=0.8)
    error, bound = (
        abs(rough.policy(X) / exact.policy(X) - 1).max(),
        error_lower_bound(rough, X, norm=norm),
    )
    assert error / 100 < bound.max() < error
    assert_allclose(bound, abs(rough.residuals(X)[:, 0]) / (2.04 if norm == "max" else 1.44), 0.03)


@coarse
def test_bellman_errors_in_consumption_units():
    solver = solve(GrowthBellman(), 2, ValueIteration)
    X = inside(solver.operator.model.domain, 20)
    gap = solver.residuals(X)[:, 0] * abs(solver.predict(solver.states_)).max()
    assert_allclose(bellman_errors(solver, X), gap * solver.policy(X)[:, 0], 1e-4)
    saver, X = (
        FixedPointSolver(ValueIteration(SavingsBellman()), SplineCollocation(30, degree=1)).fit(),
        np.c_[8 * POINTS, np.ones(41)],
    )
    gap = saver.residuals(X)[:, 0] * abs(saver.predict(saver.states_)).max()
    found = bellman_errors(saver, X, lambda x, y: SavingsBellman().cash(x) - y)
    assert_allclose(found, gap * (SavingsBellman().cash(X) - saver.policy(X))[:, 0], 1e-4)
    with pytest.raises(TypeError, match="BellmanModel"):
        bellman_errors(solve(Growth()), [[1]])


@pytest.mark.parametrize("operator", [ParameterizedExpectations, TimeIteration])
@coarse
def test_report_on_a_binding_constraint(operator):
    solver = solve(IrreversibleInvestment(), 9, operator)
    report, X = accuracy_report(solver), inside(IrreversibleInvestment().domain, 4000)
    share = (
        solve(IrreversibleInvestment(), 9, ParameterizedExpectations).policy(X)[:, 1] > 0
    ).mean()
    assert report.binding["box"]["c", "upper"] == pytest.approx(share, abs=0.04)
    assert report.outside["z"] < 0.02
    for text in (str(report), report._repr_html_()):
        assert all(word in text for word in ("mu, lower", "simulation: largest", "suggested box"))


def test_report_suggests_a_box_that_fits():
    class Tight(StochasticGrowth):
        domain = Box([30, -0.012], [46, 0.012])

    with pytest.warns(DomainWarning):
        report = accuracy_report(solve(Tight(), 3))
    assert report.outside["z"] == pytest.approx(2 * stats.norm.sf(0.012 / 0.032), abs=0.08)
    Tight.domain = report.suggested_box
    assert max(accuracy_report(solve(Tight(), 3)).outside.values()) < 0.01


@coarse
def test_reports_of_other_problems():
    assert list(accuracy_report(on_unit(lambda f, X: 1 + f(X) / 2).fit()).residuals) == ["box"]
    assert (
        accuracy_report(
            FixedPointSolver(
                ValueIteration(SavingsBellman()), SplineCollocation(30, degree=1)
            ).fit(),
            n_samples=200,
            burn_in=30,
        ).binding["simulation"]["saving", "lower"]
        > 0
    )


@pytest.mark.parametrize(
    "model",
    [getattr(models, name)() for name in models.__all__]
    + [
        kind()
        for kind in (
            Growth,
            Labor,
            Savings,
            Deaton,
            GrowthBellman,
            SavingsBellman,
            Regulator,
            McCall,
        )
    ],
    ids=lambda model: type(model).__name__,
)
def test_sound_models_pass_the_check(model):
    assert check_model(model) is None


@pytest.mark.parametrize(
    "base, method, body, message",
    [
        (Growth, "transition", lambda self, x, y, eps: np.c_[x, x], "transition returned shape"),
        (Growth, "transition", lambda self, x, y, eps: np.log(x - 1), "transition is not finite"),
        (Growth, "initial_guess", lambda self, x: np.sqrt(x - 1), "initial_guess is not finite"),
        (
            Growth,
            "integrand",
            lambda self, x, y, x_next, y_next: np.log(-y_next),
            "integrand is not finite",
        ),
        (Growth, "residual", lambda self, x, y, e: y - e.mean(), "residual mixes rows"),
        (Growth, "control", lambda self, x, e: e, "control contradicts"),
        (Deaton, "bounds", lambda self, x: (x, 0), "bounds gives"),
        (Deaton, "residual", lambda self, x, y, e: 1 / (e * y**3) - 1, "wrong sign"),
        (SavingsBellman, "reward", lambda self, x, y: np.log(-1 - y), "reward is not finite"),
    ],
)
def test_check_names_the_method_at_fault(base, method, body, message):
    with pytest.raises(ValueError, match=message) as error:
        check_model(type("Faulty", (base,), {method: body})())
    assert f"Faulty.{method}" in str(error.value)


def test_check_finds_a_parameter_that_is_not_stored():
    class Forgetful(Growth):
        def __init__(self, patience=0.9):
            super().__init__(beta=patience)

    with pytest.raises(TypeError, match="__init__ must store"):
        check_model(Forgetful())
