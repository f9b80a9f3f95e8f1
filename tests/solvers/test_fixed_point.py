"""The solver as an estimator: its inputs and its results."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning, NotFittedError
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV, ShuffleSplit, validation_curve
from sklearn.preprocessing import (
    StandardScaler,
)
from sklearn.utils.estimator_checks import check_estimator

from fpestim import (
    Box,
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    ProjectionSolver,
    SplineCollocation,
)
from fpestim.exceptions import DivergenceError, DomainWarning
from fpestim.integrators import GaussHermite, MonteCarlo, RealizedShock
from fpestim.models import BrockMirman, StochasticGrowth
from fpestim.operators import (
    EulerIteration,
    FunctionOperator,
    TimeIteration,
    ValueIteration,
)
from fpestim.samplers import (
    ErgodicSampler,
    FixedStates,
    UniformSampler,
)
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS, UNIT, coarse, inside, on_unit
from tests.solvers.catalogue import APPROXIMATORS, GROWTH
from tests.user_models import Growth, GrowthBellman, Savings

STATES = inside(GROWTH.model.domain, 40)


def halfway(f, X):
    return X[:, 0] + 0.5 * f(X)


def test_scikit_learn_conventions():
    results = check_estimator(FixedPointSolver(FunctionOperator(halfway)), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 35


@coarse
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
@coarse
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


@coarse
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
        ({"operator": "growth"}, TypeError, "operator"),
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

    # Rounding decides whether the iteration explodes or wanders. Either way the cause is named.
    solver = FixedPointSolver(TimeIteration(Misplaced()), ChebyshevCollocation(2), max_iter=300)
    cause = r"steady state lies outside the domain, at k=37\.98"
    with (
        warnings.catch_warnings(),
        pytest.raises((DivergenceError, ConvergenceWarning), match=cause),
    ):
        warnings.simplefilter("error", ConvergenceWarning)
        solver.fit()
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
@coarse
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
@coarse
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
