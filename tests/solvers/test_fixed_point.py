"""The solver as an estimator: its parts, its inputs and its results."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning, NotFittedError
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV, ShuffleSplit, validation_curve
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)
from sklearn.utils.estimator_checks import check_estimator

from fpestim import (
    Box,
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    LassoProjection,
    PEARegression,
    ProjectionSolver,
    SplineCollocation,
)
from fpestim.bases import ChebyshevBasis
from fpestim.exceptions import DivergenceError, DomainWarning
from fpestim.integrators import GaussHermite, MonteCarlo, RealizedShock
from fpestim.models import BrockMirman, StochasticGrowth
from fpestim.operators import (
    EulerIteration,
    FunctionOperator,
    ParameterizedExpectations,
    TimeIteration,
    ValueIteration,
)
from fpestim.samplers import (
    ChebyshevGrid,
    ErgodicSampler,
    FixedStates,
    SobolSampler,
    UniformGrid,
    UniformSampler,
)
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS, UNIT, inside, on_unit
from tests.user_models import Growth, GrowthBellman, Savings

GROWTH = TimeIteration(StochasticGrowth())
STATES = inside(GROWTH.model.domain, 40)
APPROXIMATORS = [
    ChebyshevCollocation(6),
    SplineCollocation(8),
    LassoProjection(),
    CoregionalizedKernelRidge(),
    PEARegression(4),
]


def halfway(f, X):
    return X[:, 0] + 0.5 * f(X)


def test_scikit_learn_conventions():
    results = check_estimator(FixedPointSolver(FunctionOperator(halfway)), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 35


class PositiveValue(GrowthBellman):
    def reward(self, x, y):
        return 1 - 1 / y


@pytest.mark.parametrize("approximator", APPROXIMATORS, ids=repr)
@pytest.mark.parametrize("sampler", [None, ErgodicSampler(150, burn_in=40)], ids=["box", "ergodic"])
@pytest.mark.parametrize(
    "operator",
    [
        GROWTH,
        EulerIteration(StochasticGrowth()),
        ParameterizedExpectations(StochasticGrowth()),
        ValueIteration(PositiveValue()),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_every_approximator_with_every_model_operator(operator, approximator, sampler):
    if sampler is not None:
        # Simulated states fill little of their box, and pin down few terms.
        fewer = {
            ChebyshevCollocation: ChebyshevCollocation(3),
            SplineCollocation: SplineCollocation(2),
            LassoProjection: LassoProjection(ChebyshevBasis(3)),
        }
        approximator = fewer.get(type(approximator), approximator)
    elif isinstance(operator, ValueIteration) and isinstance(approximator, PEARegression):
        approximator = PEARegression(4, log_inputs=[0])  # In levels, its slope errs by 8e-4.
    solver = FixedPointSolver(
        operator,
        approximator,
        sampler=sampler,
        integrator=GaussHermite(3),
        tol=1e-6,
        random_state=0,
    ).fit()
    n = 3 if sampler is None else 1
    assert solver.converged_
    assert_allclose(solver.policy(GROWTH_STATES)[:n, 0], GROWTH_CONSUMPTION[:n], 2e-4)


@pytest.mark.parametrize("approximator", APPROXIMATORS, ids=repr)
@pytest.mark.parametrize(
    "sampler",
    [None, UniformSampler(150), SobolSampler(100), UniformGrid(40), ChebyshevGrid(40)],
    ids=repr,
)
def test_every_approximator_with_a_function_operator(approximator, sampler):
    operator = FunctionOperator(
        lambda f, X: np.exp(X[:, 0]) + (f(X / 2) - np.exp(X[:, 0] / 2)) / 2, UNIT
    )
    solver = FixedPointSolver(operator, approximator, sampler=sampler, random_state=0).fit()
    assert_allclose(solver.predict(POINTS), np.exp(POINTS[:, 0]), 1e-4)


@pytest.mark.parametrize(
    "regressor",
    [
        make_pipeline(
            SplineTransformer(4, extrapolation="linear"),
            PolynomialFeatures(2, interaction_only=True),
            LinearRegression(tol=1e-12),
        ),
        make_pipeline(StandardScaler(), KernelRidge(1e-10, kernel="rbf", gamma=0.05)),
        TransformedTargetRegressor(ChebyshevCollocation(6), func=np.log, inverse_func=np.exp),
        make_pipeline(ChebyshevBasis(6), LinearRegression()),
    ],
    ids=["splines", "kernel", "logs", "basis"],
)
def test_unchanged_scikit_learn_regressors(regressor):
    solver = FixedPointSolver(GROWTH, regressor, random_state=0).fit()
    assert_allclose(solver.predict(GROWTH_STATES), GROWTH_CONSUMPTION, 1e-5)


def test_a_single_output_regressor_serves_several_outputs():
    operator = FunctionOperator(lambda f, X: X * [1, 2] + f(X) / 2, UNIT, n_outputs=2)
    assert_allclose(
        FixedPointSolver(operator, BayesianRidge(), tol=1e-6).fit().predict([[1.0]]), [[2, 4]], 1e-5
    )


def test_nested_approximators_get_the_domain():
    def fitted(approximator):
        return (
            FixedPointSolver(
                GROWTH, approximator, sampler=UniformSampler(200), tol=1e-3, random_state=0
            )
            .fit()
            .approximator_
        )

    box, series = GROWTH.model.domain, ChebyshevCollocation(3)
    assert fitted(make_pipeline(series))[0].domain_ == box
    assert fitted(make_pipeline(FunctionTransformer(), series))[1].domain_ == box
    assert fitted(TransformedTargetRegressor(series)).regressor_.domain_ == box
    assert fitted(LassoProjection(ChebyshevBasis(3))).basis_.domain_ == box
    scaler, scaled = fitted(make_pipeline(StandardScaler(), series))
    assert_allclose(
        scaler.inverse_transform([scaled.domain_.lower, scaled.domain_.upper]),
        [box.lower, box.upper],
    )
    assert series.domain is None


def test_a_third_partys_protocol_is_used_and_factorised_once():
    calls = []

    class Line(BaseEstimator):
        def fit(self, X, y):
            raise AssertionError

        predict = fit

        def nodes(self, domain):
            return np.array([domain.lower, domain.upper])

        def prepare(self, X, tuning=None):
            calls.append(X)
            inverse = np.linalg.inv(np.c_[np.ones(2), X])
            return lambda Y, tune=False: setattr(self, "coef_", inverse @ Y)

        def evaluate(self, X):
            return self.coef_[0] + X * self.coef_[1]

    assert_allclose(
        FixedPointSolver(FunctionOperator(halfway, UNIT), Line()).fit().predict([[0.3]]), 0.6
    )
    assert len(calls) == 1


def test_hyperparameters_are_frozen_unless_told_otherwise(monkeypatch):
    from fpestim.approximators._likelihood import Likelihood

    tunings, maximize = [], Likelihood.maximize
    monkeypatch.setattr(Likelihood, "maximize", lambda *a: tunings.append(1) or maximize(*a))
    operator = FunctionOperator(lambda f, X: np.sin(4 * X[:, 0]) + 0.7 * f(X / 2), UNIT)
    solver = FixedPointSolver(
        operator, CoregionalizedKernelRidge(), sampler=UniformGrid(40), acceleration=None, tol=1e-3
    )
    counts = []
    for retune in ("auto", [3, 5], "always"):
        tunings.clear()
        counts.append((solver.set_params(retune=retune).fit().n_iter_, len(tunings)))
    assert (
        counts[0][1] <= 6 < counts[0][0] and counts[1][1] == 3 and counts[2][1] >= counts[2][0] - 1
    )


def test_fit_changes_no_parameter_and_repeats():
    X = STATES.copy()
    solver = FixedPointSolver(
        GROWTH,
        ChebyshevCollocation(3),
        sampler=FixedStates(X),
        integrator=MonteCarlo(30),
        random_state=3,
    )
    before = joblib.hash(solver.get_params())
    first = solver.fit(X).predict(X)
    assert joblib.hash(solver.get_params()) == before
    assert_array_equal(X, STATES)
    assert_array_equal(solver.fit(X).predict(X), first)
    assert not np.array_equal(solver.set_params(random_state=4).fit().predict(X), first)
    assert_array_equal(solver.set_params(operator__model__beta=0.99).sampler_.X, STATES)


@pytest.mark.parametrize(
    "solver",
    [FixedPointSolver(GROWTH, a, tol=1e-4, random_state=0) for a in APPROXIMATORS]
    + [
        FixedPointSolver(ValueIteration(GrowthBellman()), ChebyshevCollocation(4)),
        ProjectionSolver(StochasticGrowth(), ChebyshevCollocation(4)),
    ],
)
def test_copies_predict_the_same(solver, tmp_path):
    expected = solver.fit().policy(STATES)
    joblib.dump(solver, tmp_path / "copy")
    for copy in (
        pickle.loads(pickle.dumps(solver)),
        joblib.load(tmp_path / "copy"),
        clone(solver).fit(),
    ):
        assert_allclose(copy.policy(STATES), expected, 1e-9)


def test_a_solution_outlives_changes_to_its_model():
    solver = FixedPointSolver(TimeIteration(Growth())).fit()
    assert solver.set_params(operator__model__beta=0.5).score([[1.0]]) > 8


def test_warm_start_and_init():
    cold = FixedPointSolver(
        GROWTH, ChebyshevCollocation(5), acceleration=None, warm_start=True
    ).fit()
    n_cold = cold.n_iter_
    assert cold.fit().n_iter_ <= 5
    assert (
        FixedPointSolver(GROWTH, ChebyshevCollocation(8), acceleration=None, init=cold.predict)
        .fit()
        .n_iter_
        < 0.6 * n_cold
    )
    assert cold.set_params(approximator__degree=7).fit().n_iter_ < 0.6 * n_cold


def test_input_shapes_and_names():
    solver = FixedPointSolver(GROWTH, ChebyshevCollocation(3)).fit()
    expected = solver.predict([[38.0, 0.0]])
    assert expected.shape == (1,) and solver.policy([[38, 0]]).shape == solver.residuals(
        [[38, 0]]
    ).shape == (1, 1)
    for X in (
        [[38, 0]],
        np.array([[38, 0]], "f4"),
        pd.DataFrame({"z": [0], "k": [38]}),
        pd.DataFrame([[38, 0]]),
    ):
        assert_array_equal(solver.predict(X), expected)
    for X, message in [
        (38.0, r"predict.*\(\).*\(n, 2\)"),
        ([38, 0], r"predict.*\(2,\).*\(n, 2\)"),
        ([[38]], r"predict.*\(1, 1\).*\(1, 2\)"),
        ([[np.nan, 0]], "NaN"),
        (pd.DataFrame({"k": [38], "a": [0]}), r"\['k', 'z'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.predict(X)
    with pytest.raises(NotFittedError):
        clone(solver).predict([[38, 0]])


def test_a_problem_without_a_domain_takes_the_box_of_X():
    solver = FixedPointSolver(FunctionOperator(halfway))
    with pytest.raises(ValueError, match="no domain"):
        solver.fit()
    assert solver.fit([[2], [5], [3]]).approximator_.domain_ == Box(2, 5)
    with pytest.raises(TypeError, match="no model"):
        solver.policy([[3]])


def test_score_is_digits_and_independent_of_the_solvers_rule():
    crude = FixedPointSolver(GROWTH, ChebyshevCollocation(8), integrator=GaussHermite(1)).fit()
    assert crude.score(STATES) == pytest.approx(
        -np.log10(np.sqrt(np.mean(crude.residuals(STATES) ** 2)))
    )
    assert crude.score(STATES) < 6 < 9 < crude.set_params(integrator__n_nodes=5).fit().score(STATES)
    line = on_unit(lambda f, X: 10 * X[:, 0] ** 2, 0).fit()
    assert_allclose(line.residuals([[1.0]]), [[3.0]])


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"operator": StochasticGrowth()}, TypeError, r"TimeIteration\(model\)"),
        ({"operator": TimeIteration(StochasticGrowth)}, TypeError, "instance"),
        ({"operator": ValueIteration(StochasticGrowth())}, TypeError, "BellmanModel"),
        ({"approximator": StandardScaler()}, TypeError, "predict"),
        ({"approximator": ChebyshevCollocation}, TypeError, "instance"),
        ({"sampler": 100}, TypeError, "sampler"),
        ({"integrator": "hermite"}, TypeError, "integrator"),
        ({"integrator": RealizedShock()}, ValueError, "ErgodicSampler"),
        ({"integrator": RealizedShock(), "sampler": ErgodicSampler()}, ValueError, "bias"),
        (
            {"operator": FunctionOperator(halfway, UNIT), "sampler": ErgodicSampler()},
            ValueError,
            "model",
        ),
        (
            {"sampler": UniformSampler(resample=True), "acceleration": "newton"},
            ValueError,
            "resample",
        ),
        (
            {"approximator": CoregionalizedKernelRidge(), "sampler": UniformSampler(10**6)},
            ValueError,
            "n_components",
        ),
        (
            {"approximator": ChebyshevCollocation(8), "sampler": UniformSampler(20)},
            ValueError,
            "81 coefficients.*20",
        ),
        ({"acceleration": "fast"}, ValueError, "acceleration"),
        ({"damping": 1}, ValueError, "damping"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"retune": "never"}, ValueError, "retune"),
        ({"init": "steady"}, ValueError, "init"),
        ({"init": lambda X: X}, ValueError, "init returned shape"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"random_state": "seed"}, ValueError, "random_state"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        FixedPointSolver(**{"operator": GROWTH, **options}).fit()


def test_progress_bar(capsys):
    on_unit(halfway).fit()
    assert capsys.readouterr() == ("", "")
    solver = on_unit(halfway, verbose=1).fit()
    assert f"{solver.n_iter_} iterations" in capsys.readouterr().err


def test_a_box_that_the_economy_leaves():
    class Misplaced(StochasticGrowth):
        domain = Box([10, -0.1], [20, 0.1])

    with pytest.raises(DivergenceError, match=r"steady state lies outside the domain, at k=37\.98"):
        FixedPointSolver(TimeIteration(Misplaced()), ChebyshevCollocation(2)).fit()
    Misplaced.domain = Box([24, -0.1], [35, 0.1])
    with pytest.warns(DomainWarning, match=r"'k'.*Box\("):
        solver = FixedPointSolver(TimeIteration(Misplaced()), ChebyshevCollocation(2)).fit()
    with pytest.warns(DomainWarning, match="'k'"):
        solver.simulate(300, random_state=0)


def test_the_default_turns_to_a_spline_at_a_kink():
    assert isinstance(
        FixedPointSolver(TimeIteration(Savings())).fit().approximator_, SplineCollocation
    )
    assert isinstance(FixedPointSolver(GROWTH).fit().approximator_, ChebyshevCollocation)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize(
    "solver",
    [
        FixedPointSolver(GROWTH, ChebyshevCollocation()),
        ProjectionSolver(StochasticGrowth(), ChebyshevCollocation()),
    ],
    ids=["fixed point", "projection"],
)
def test_searches(solver, n_jobs):
    options = {"cv": ShuffleSplit(1, random_state=0), "n_jobs": n_jobs}
    grid = [
        {"approximator__degree": [3, 8, 5]},
        {"approximator": [SplineCollocation(4)], "integrator": [GaussHermite(2)]},
    ]
    search = GridSearchCV(solver, grid, **options).fit(STATES)
    assert search.best_params_ == {"approximator__degree": 8}
    assert_allclose(search.predict(GROWTH_STATES), GROWTH_CONSUMPTION, 1e-7)
    random = RandomizedSearchCV(
        solver, {"approximator__degree": stats.randint(2, 7)}, n_iter=3, random_state=0, **options
    ).fit(STATES)
    assert random.best_params_["approximator__degree"] == max(
        random.cv_results_["param_approximator__degree"]
    )
    _, scores = validation_curve(
        solver, STATES, None, param_name="approximator__degree", param_range=[2, 4, 6], **options
    )
    assert (np.diff(scores[:, 0]) > 1).all()


@pytest.mark.filterwarnings("ignore:One or more of the", "ignore:invalid value")
def test_a_candidate_that_diverges_or_stalls_never_wins():
    grid = [
        {"operator": [EulerIteration(BrockMirman())], "init": [-1.0]},
        {"max_iter": [10], "approximator__degree": [1]},
        {
            "approximator__degree": [0],
            "operator__model__sigma": [0.1],
            "init": [0.05],
            "sampler": [FixedStates([[0.6]])],
        },
    ]
    solver = FixedPointSolver(
        TimeIteration(BrockMirman()), ChebyshevCollocation(), acceleration=None
    )
    with pytest.warns((ConvergenceWarning, FitFailedWarning, DomainWarning)):
        search = GridSearchCV(solver, grid, cv=ShuffleSplit(1, random_state=0)).fit(1 + POINTS)
    assert search.best_index_ == 2
