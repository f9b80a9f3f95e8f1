import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from fpestim.integrators import RealizedShock
from fpestim.models import StochasticGrowth
from fpestim.operators import (
    FunctionOperator,
    ParameterizedExpectations,
    TimeIteration,
    ValueIteration,
)
from fpestim.samplers import ErgodicSampler, UniformSampler
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS, UNIT, coarse, inside, on_unit
from tests.user_models import Growth, Savings, SavingsBellman

DATA = Path(__file__).parents[1] / "data"


def slow(f, X):
    return 1 + np.sin(2 * X[:, 0]) + 0.8 * f(X / 2)


def growth(path=None, **options):
    return FixedPointSolver(
        TimeIteration(StochasticGrowth()), ChebyshevCollocation(8), checkpoint=path, **options
    )


CASES = {
    type(approximator).__name__: FixedPointSolver(
        FunctionOperator(slow, UNIT), approximator, random_state=0
    )
    for approximator in (
        ChebyshevCollocation(12),
        SplineCollocation(30),
        LassoProjection(),
        CoregionalizedKernelRidge(),
        PEARegression(5),
        KernelRidge(1e-6, kernel="rbf", gamma=5),
    )
} | {
    "model": growth(),
    "default parts": FixedPointSolver(TimeIteration(Savings())),
    "value": FixedPointSolver(ValueIteration(SavingsBellman()), SplineCollocation(30, degree=1)),
    "simulated": FixedPointSolver(
        ParameterizedExpectations(StochasticGrowth()),
        PEARegression(1),
        sampler=ErgodicSampler(500),
        integrator=RealizedShock(),
        random_state=0,
    ),
}


@pytest.mark.parametrize("solver", CASES.values(), ids=CASES)
@coarse
def test_resume_and_reopen(solver, tmp_path):
    path, whole = tmp_path / "run.npz", clone(solver).fit()
    X = whole.states_
    with pytest.warns(ConvergenceWarning):
        clone(solver).set_params(checkpoint=path, max_iter=3).fit()
    resumed = clone(solver).set_params(checkpoint=path).fit()
    assert resumed.converged_
    # Hyperparameters that were still open are chosen on a slightly different path.
    tolerance = (
        1e-6
        if isinstance(solver.approximator, CoregionalizedKernelRidge | LassoProjection)
        else 2e-8
    )
    assert_allclose(
        resumed.predict(X), whole.predict(X), atol=tolerance * abs(whole.predict(X)).max()
    )
    stored = path.read_bytes()
    reopened = clone(solver).set_params(checkpoint=str(path), max_iter=1).fit()
    assert_allclose(reopened.predict(X), resumed.predict(X), atol=1e-10)
    assert (reopened.converged_, reopened.n_iter_, reopened.error_estimate_) == (
        True,
        resumed.n_iter_,
        resumed.error_estimate_,
    )
    assert path.read_bytes() == stored and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "sampler", [None, UniformSampler(50, resample=True)], ids=["fixed", "redrawn"]
)
def test_ctrl_c_keeps_the_last_iterate(tmp_path, sampler):
    calls = []

    def func(f, X):
        calls.append(1)
        if len(calls) == 30:
            raise KeyboardInterrupt
        return X[:, 0] + 0.8 * f(X)

    solver = on_unit(func, 3, acceleration=None, sampler=sampler, checkpoint=tmp_path / "run.npz")
    with pytest.raises(KeyboardInterrupt):
        solver.fit()
    with np.load(tmp_path / "run.npz", allow_pickle=False) as stored:
        assert_allclose(
            stored["values"], 5 * (1 - 0.8 ** len(stored["history"])) * stored["states"]
        )
        assert len(stored["history"]) == 28
    assert_allclose(solver.fit().predict(POINTS), 5 * POINTS[:, 0], atol=1e-7)
    assert len(calls) < solver.n_iter_ + 15


def test_a_tighter_tol_goes_on_from_a_finished_run(tmp_path):
    solver = growth(tmp_path / "run.npz", tol=1e-3, acceleration=None)
    first = solver.fit().history_
    assert solver.set_params(tol=1e-8).fit().error_estimate_ <= 1e-8
    assert_array_equal(solver.history_[: len(first)], first)


def test_a_killed_run_ends_at_the_uninterrupted_answer(tmp_path):
    path = tmp_path / "run.npz"
    code = (
        f"from tests.solvers.test_checkpoint import growth; growth({str(path)!r}, "
        "acceleration=None, damping=0.7).fit()"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=DATA.parents[1]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(np.random.default_rng().uniform(0, 0.2))
        process.kill()
    assert path.exists()
    resumed, whole = (growth(where, acceleration=None, damping=0.7).fit() for where in (path, None))
    assert_allclose(resumed.predict(GROWTH_STATES), whole.predict(GROWTH_STATES), 2e-8)


def spoil(path, how):
    if how == "truncated":
        path.write_bytes(path.read_bytes()[:900])
    elif how == "empty":
        path.write_bytes(b"")
    elif how == "text":
        path.write_text("my notes")
    else:
        with np.load(path) as stored:
            arrays = dict(stored)
        np.savez(path, **({"data": np.ones(3)} if how == "foreign" else arrays | {"version": 4}))


@pytest.mark.parametrize("how", ["truncated", "empty", "text", "foreign", "newer"])
def test_an_unreadable_file_is_refused_and_left(tmp_path, how):
    path = tmp_path / "run.npz"
    growth(path).fit()
    spoil(path, how)
    before = path.read_bytes()
    with pytest.raises(
        ValueError, match="version 4" if how == "newer" else "not an fpestim checkpoint"
    ):
        growth(path).fit()
    assert path.read_bytes() == before


class Taxed(Growth):
    def integrand(self, x, y, x_next, y_next):
        return 0.999 * super().integrand(x, y, x_next, y_next)


@pytest.mark.parametrize(
    "first, second",
    [
        (TimeIteration(Growth()), TimeIteration(Growth(beta=0.97))),
        (TimeIteration(Growth()), TimeIteration(Taxed())),
        (TimeIteration(Growth()), TimeIteration(StochasticGrowth())),
        (TimeIteration(Growth()), FunctionOperator(slow, UNIT)),
        (
            FunctionOperator(lambda f, X: 1 + 0.5 * f(X), UNIT),
            FunctionOperator(lambda f, X: 1.2 + 0.4 * f(X), UNIT),
        ),
    ],
)
def test_another_problems_file_is_refused_and_left(tmp_path, first, second):
    path = tmp_path / "run.npz"
    FixedPointSolver(first, checkpoint=path).fit()
    before = path.read_bytes()
    with pytest.raises(ValueError, match="different problem"):
        FixedPointSolver(second, checkpoint=path).fit()
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "name, grid",
    [
        ("run.npz", {"approximator__degree": [3, 4, 5, 6]}),
        ("", {"approximator__degree": [3, 5], "operator__model__gamma": [1, 2]}),
    ],
)
def test_parallel_candidates_get_a_file_each(tmp_path, name, grid):
    X = inside(StochasticGrowth().domain, 30)
    options = {"cv": ShuffleSplit(1, random_state=0), "n_jobs": 2, "error_score": "raise"}
    scores = [
        GridSearchCV(growth(path), grid, **options).fit(X).cv_results_["mean_test_score"]
        for path in (None, tmp_path / name, tmp_path / name)
    ]
    assert_allclose(scores[1:], [scores[0]] * 2, atol=1e-3)
    assert len(list(tmp_path.iterdir())) == 4


#: Files that were written by the first release of each format version. They are never rewritten.
STORED = {
    "v1_finished": lambda: growth(),
    "v1_unfinished": lambda: growth(acceleration=None),
    "v1_kernel": lambda: FixedPointSolver(
        TimeIteration(StochasticGrowth()),
        CoregionalizedKernelRidge(),
        sampler=UniformSampler(100),
        tol=1e-6,
    ),
    "v1_lasso": lambda: FixedPointSolver(
        TimeIteration(StochasticGrowth()), LassoProjection(), sampler=UniformSampler(100), tol=1e-6
    ),
    "v1_simulated": lambda: FixedPointSolver(
        ParameterizedExpectations(StochasticGrowth()), PEARegression(3), sampler=ErgodicSampler(300)
    ),
}


@pytest.mark.parametrize("name", STORED)
def test_stored_files_still_open(tmp_path, name):
    path = Path(shutil.copy(DATA / f"{name}.npz", tmp_path))
    with np.load(path) as stored:
        history = stored["history"]
    solver = STORED[name]().set_params(checkpoint=path).fit()
    assert solver.converged_ and list(tmp_path.iterdir()) == [path]
    assert_array_equal(solver.history_["residual"][: len(history)], history[:, 0])
    assert (solver.n_iter_ > len(history)) == (name == "v1_unfinished")
    assert_allclose(
        solver.policy(GROWTH_STATES)[:, 0], GROWTH_CONSUMPTION, 1e-7 if "finished" in name else 1e-4
    )


def test_a_stored_function_operator_still_opens(tmp_path):
    path = shutil.copy(DATA / "v1_function.npz", tmp_path)
    solver = on_unit(lambda f, X: X[:, 0] + 0.5 * f(X), 3, checkpoint=path, max_iter=1).fit()
    assert_allclose(solver.predict(POINTS), 2 * POINTS[:, 0], atol=1e-7)


def test_a_stored_run_goes_on_with_the_fallback_that_it_had_reached(tmp_path):
    def ledge(f, X):  # A series or a cubic dips below zero beside the jump.
        return (X[:, 0] > 0.5) + 0.5 * np.sqrt(f(0.9 * X))

    path = Path(shutil.copy(DATA / "v1_unfinished_last_fallback.npz", tmp_path))
    with np.load(path) as stored:
        history = stored["history"]
    solver = FixedPointSolver(FunctionOperator(ledge, UNIT), acceleration=None, checkpoint=path)
    solver.set_params(accuracy=None)
    assert solver.fit().converged_ and solver.approximator_.degree == 1
    assert_array_equal(solver.history_["residual"][:4], history[:, 0])
    assert_allclose(solver.predict([[0.4], [0.53], [0.58]]), [0, 1, 1.5], atol=1e-7)
