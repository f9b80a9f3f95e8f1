"""Every operator, approximator, sampler, diagnostic, display and checkpoint serves the language."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    LassoProjection,
    PEARegression,
    ProjectionSolver,
    SplineCollocation,
    diagnostics,
    integrators,
    plotting,
)
from fpestim.exceptions import AccuracyWarning
from fpestim.operators import (
    EulerIteration,
    ModelOperator,
    ParameterizedExpectations,
    TimeIteration,
    ValueIteration,
)
from fpestim.samplers import ErgodicSampler, FixedStates, SobolSampler, UniformSampler
from fpestim.solvers import backward_induction, continuation
from tests.helpers import coarse
from tests.problems.small import Saver, Switch, Tree, states_of

TREE, SWITCH, SAVER = (states_of(kind()) for kind in (Tree, Switch, Saver))
APPROXIMATORS = [
    ChebyshevCollocation(8),
    SplineCollocation(12),
    PEARegression(6, link="identity"),
    LassoProjection(),
    CoregionalizedKernelRidge(),
]


@cache
def solved(kind):
    return FixedPointSolver(kind(), random_state=0).fit()


@pytest.mark.parametrize("operator", [TimeIteration, EulerIteration, ParameterizedExpectations])
@pytest.mark.parametrize("approximator", [None, *APPROXIMATORS, LinearRegression()], ids=repr)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_equations(operator, approximator):
    solver = FixedPointSolver(operator(Tree()), approximator, random_state=0).fit()
    assert_allclose(solver.policy(TREE)[:, 0], Tree().exact(TREE), 1e-4)


@pytest.mark.parametrize("approximator", [None, *APPROXIMATORS], ids=repr)
@coarse
@pytest.mark.slow
def test_mixed_choice_and_life_cycle(approximator):
    solver = FixedPointSolver(Switch(), approximator, tol=1e-6, random_state=0).fit()
    value, chance, u = Switch().exact(SWITCH)
    assert_allclose(solver.predict(SWITCH), value, 1e-3)
    assert_allclose(solver.choice_probabilities(SWITCH), np.c_[1 - chance, chance], atol=1e-3)
    assert_allclose(solver.policy(SWITCH), np.c_[chance > 0.5, u], atol=5e-3)
    solver = FixedPointSolver(Saver(), approximator, tol=1e-6, random_state=0).fit()
    assert_allclose(solver.policy(SAVER)[:, 0], Saver().exact(SAVER), 5e-3)


@pytest.mark.parametrize(
    "sampler",
    [
        SobolSampler(30),
        FixedStates(TREE),
        UniformSampler(30, resample=True),
        ErgodicSampler(100, burn_in=10),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@coarse
def test_samplers(sampler):
    def fit(model, degree, sampler=sampler):
        series = ChebyshevCollocation(degree)
        return FixedPointSolver(model, series, sampler=sampler, tol=1e-5, random_state=0).fit()

    assert_allclose(fit(Tree(), 1).predict(TREE), Tree().exact(TREE), 1e-4)
    if not isinstance(sampler, FixedStates):
        visited = SWITCH * [0.2, 1]
        assert_allclose(fit(Switch(), 2).predict(visited), Switch().exact(visited)[0], 1e-3)


@pytest.mark.parametrize(
    "integrator",
    [
        integrators.GaussHermite(2),
        integrators.MonomialRule(),
        integrators.Trapezoid(9),
        integrators.QuasiMonteCarlo(64),
        integrators.RealizedShock(),
    ],
    ids=repr,
)
@coarse
def test_the_integrator_covers_only_the_continuous_shocks(integrator):
    sampler = ErgodicSampler(2000) if isinstance(integrator, integrators.RealizedShock) else None
    solver = FixedPointSolver(
        ParameterizedExpectations(Tree()),
        ChebyshevCollocation(1),
        sampler=sampler,
        integrator=integrator,
        random_state=0,
    ).fit()
    inner = TREE * [0.05, 1, 1]
    assert_allclose(solver.policy(inner)[:, 0], Tree().exact(inner), 2e-3)


@pytest.mark.parametrize("method", ["collocation", "galerkin", "least_squares", "moments"])
def test_projection(method):
    solver = ProjectionSolver(Tree(), ChebyshevCollocation(2), method=method).fit()
    assert_allclose(solver.predict(TREE), Tree().exact(TREE), 1e-7)


def test_an_operator_of_ones_own():
    class Cautious(ModelOperator):
        def apply(self, f, X, rule):
            return (f(X) + TimeIteration(self.model).apply(f, X, rule)) / 2

    solver = FixedPointSolver(Cautious(Tree()), ChebyshevCollocation(1)).fit()
    assert_allclose(solver.predict(TREE), Tree().exact(TREE), 1e-6)


def test_apply_takes_a_rule_for_all_the_shocks():
    rule = integrators.GaussHermite(3).rule(Tree.shocks)
    assert rule.nodes.shape == (12, 3)
    assert_allclose(TimeIteration(Tree()).apply(Tree().exact, TREE, rule), Tree().exact(TREE))


def test_a_long_horizon_tends_to_the_fixed_point():
    solver = FixedPointSolver(Switch(), ChebyshevCollocation(2), accuracy=None)
    periods = backward_induction(solver, 100)
    assert_allclose(periods[0].predict(SWITCH), Switch().exact(SWITCH)[0], 1e-4)
    last = np.where(SWITCH[:, 1], 1, 1 / (1 + np.exp(-0.3 / 0.5)))
    assert_allclose(periods[-1].choice_probabilities(SWITCH)[:, 1], last)


@pytest.mark.parametrize("kind", [Tree, Switch, Saver])
def test_diagnostics(kind):
    solver, X = solved(kind), states_of(kind())
    diagnostics.check_model(kind())
    report = diagnostics.accuracy_report(solver, n_samples=100, burn_in=5)
    assert max(r[1] for sample in report.residuals.values() for r in sample.values()) < 1e-3
    assert diagnostics.accuracy_at_radius(solver, 0.01, n_points=5) < 1e-3
    assert diagnostics.accuracy_along_simulation(solver, 10).largest[-1] < 1e-3
    assert diagnostics.error_split(solver, n_samples=200).total < 1e-3
    assert diagnostics.fixed_point_criterion(solver) < 1e-10
    assert diagnostics.contraction_rate(solver) < 1
    assert diagnostics.stability_condition(solver, n_states=5).holds
    if kind is Tree:
        assert diagnostics.error_lower_bound(solver, X).max() < 1e-7
        assert diagnostics.den_haan_marcet(solver, 300).rejection_rate() < 0.25
    else:
        assert abs(diagnostics.bellman_errors(solver, X)).max() < 1e-3


@pytest.mark.parametrize("kind", [Tree, Switch, Saver])
def test_displays(kind):
    solver, listed = solved(kind), kind.states[1]
    along = plotting.PolicyDisplay.from_estimator(solver, listed)
    assert along.x.tolist() == list(kind().discrete[listed])
    assert plotting.ResidualDisplay.from_estimator(solver, at={listed: 1}, n_points=5).lines_
    assert plotting.ConvergenceDisplay.from_estimator(solver).lines_
    shock = {Tree: None, Switch: None, Saver: 0.1}[kind]
    response = plotting.ImpulseResponseDisplay.from_estimator(solver, shock, n_periods=2, n_paths=9)
    assert not response.response[listed].any()
    newborn = states_of(kind(), 1) if kind is Saver else None
    shown = plotting.DistributionDisplay.from_estimator(
        solver, [0, 1], newborn=newborn, n_points=150
    )
    assert_allclose([sum(bar.get_height() for bar in bars) for bars in shown.bars_], 1, 3e-3)
    if kind is Saver:
        binds = plotting.BindingRegionDisplay.from_estimator(solver, n_points=5)
        assert binds.regions["c at its upper bound"].all(0).tolist() == [False] * 3 + [True]
    plt.close("all")


@pytest.mark.parametrize("kind", [Tree, Switch, Saver])
def test_checkpoint_pickle_and_threads(kind, tmp_path):
    X, path = states_of(kind()), tmp_path / "a.npz"
    first = FixedPointSolver(kind(), checkpoint=path, n_jobs=2).fit()
    assert_allclose(first.policy(X), solved(kind).policy(X), atol=1e-4)
    again = FixedPointSolver(kind(), checkpoint=path).fit()
    assert again.n_iter_ == first.n_iter_
    assert_array_equal(again.predict(X), first.predict(X))
    assert_array_equal(pickle.loads(pickle.dumps(again)).policy(X), first.policy(X))


@pytest.mark.parametrize(
    ("kind", "members"),
    [
        (Tree, {"probabilities": lambda self, x, y: (0.8, 0.2)}),
        (Tree, {"discrete": {"age": [1, 0, 2]}}),
        (Switch, {"shocks": Switch.shocks[::-1]}),
        (Switch, {"risk_transform": lambda self, v: v**3, "inverse_risk_transform": np.cbrt}),
        (Saver, {"discount": lambda self, x, y: 0.8 * (x[:, 1] < 3)}),
    ],
)
def test_a_checkpoint_knows_each_member(kind, members, tmp_path):
    options = {"checkpoint": tmp_path / "a.npz", "accuracy": None}
    FixedPointSolver(kind(), ChebyshevCollocation(2), **options).fit()
    with pytest.raises(ValueError, match="different problem"):
        FixedPointSolver(
            type("Edited", (kind,), members)(), ChebyshevCollocation(2), **options
        ).fit()


def test_search_and_continuation():
    search = GridSearchCV(
        FixedPointSolver(Switch(), ChebyshevCollocation(), accuracy=None),
        {"approximator__degree": [2, 3], "operator__taste_shock": [0.5]},
        cv=2,
    ).fit(pd.DataFrame(SWITCH, columns=Switch.states)[["switched", "x"]])
    assert search.best_score_ > 7
    walk = continuation(FixedPointSolver(Tree()), "operator__beta", [0.5, 0.7])
    assert_allclose(walk[-1].predict(TREE), Tree(0.7).exact(TREE), 1e-6)


def test_the_assessment_covers_the_probabilities():
    """A value that is right to 1e-3 can still mislead a choice whose taste shocks are small."""

    class Machine(Switch):
        states, controls, discrete, bounds = ("wear",), ("replace",), None, None
        domain, shocks = Switch.domain, None

        def transition(self, x, y, eps):
            return (1 - y) * (0.3 + 0.7 * x) - y

        def reward(self, x, y):
            return np.where(y == 1, -1.5, -x) - 100

    X = np.linspace(-1, 1, 200)[:, None]
    fine = FixedPointSolver(ValueIteration(Machine(0.05)), accuracy=1e-5).fit()
    with pytest.warns(AccuracyWarning):
        rough = FixedPointSolver(Machine(0.05), SplineCollocation(7)).fit()
    assert_allclose(rough.predict(X), fine.predict(X), 1e-4)
    true = abs(rough.choice_probabilities(X) - fine.choice_probabilities(X)).max()
    assert 1e-3 < true / 2 < rough.solution_error_ < 4 * true


def test_past_the_bounds_needs_no_knot_at_the_kink():
    class Eater(Tree):
        states, controls, discrete = ("m", "age"), ("c",), {"age": range(2)}
        domain, shocks, probabilities, control = type(Tree.domain)(0.2, 3), None, None, None

        def transition(self, x, y, eps):
            return x[:, 0] - y[:, 0] + 1, x[:, 1] + 1

        def integrand(self, x, y, x_next, y_next):
            return (x[:, 1] == 0) / y_next[:, 0]

        def residual(self, x, y, e):
            return y * e - 1

        def bounds(self, x):
            return 0.01, x[:, 0]

    m = np.linspace(0.2, 3, 500)
    X, true = np.c_[m, 0 * m], np.minimum(m, (m + 1) / 2)

    def error(past_bounds):
        operator = TimeIteration(Eater(), past_bounds=past_bounds)
        solver = FixedPointSolver(operator, SplineCollocation(30), accuracy=None).fit()
        return abs(solver.predict(X) - true).max()

    assert error(True) < 5e-4 < error(False) / 5
    assert FixedPointSolver(Eater(), SplineCollocation()).fit().operator_.past_bounds
