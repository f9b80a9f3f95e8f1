"""A run that is stopped at any save ends where the uninterrupted one does."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from fpestim import ChebyshevCollocation, FixedPointSolver, PEARegression
from fpestim._checkpoints import disk, resuming
from fpestim.exceptions import AccuracyWarning, DivergenceError
from fpestim.models import Household, LifeCycle, StochasticGrowth
from fpestim.operators import FunctionOperator, ParameterizedExpectations, TimeIteration
from fpestim.samplers import ErgodicSampler
from tests.helpers import UNIT, coarse, on_unit
from tests.user_models import SavingsBellman


def every_save(solver, path):
    """The fitted solver, and the file as a kill after each save would leave it."""
    files, replace = [], disk.os.replace
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            disk.os, "replace", lambda a, b: files.append(a.read_bytes()) or replace(a, b)
        )
        return clone(solver).set_params(checkpoint=path).fit(), files


def assert_resumes(solver, saves=slice(None), tolerance=2e-8):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.npz"
        whole, files = every_save(solver, path)
        X = whole.states_
        expected = whole.predict(X)
        assert len(files) > 1
        assert_allclose(clone(solver).fit().predict(X), expected, 1e-12)
        for stored in files[saves]:
            path.write_bytes(stored)
            found = clone(solver).set_params(checkpoint=path).fit().predict(X)
            assert_allclose(found, expected, 0, tolerance * abs(expected).max())


def cusp_at(share):
    return FunctionOperator(lambda f, X: abs(X[:, 0] - share) + 0.5 * f(X), UNIT)


#: Each takes a number in [0, 1].
PROBLEMS = {
    "smooth": lambda u: FixedPointSolver(StochasticGrowth(gamma=1 + 5 * u)),
    "kinked": lambda u: FixedPointSolver(Household(beta=0.9 + 0.04 * u), accuracy=2e-2),
    "refined": lambda u: FixedPointSolver(cusp_at(0.2 + 0.6 * u)),
    "simulated": lambda u: FixedPointSolver(
        ParameterizedExpectations(StochasticGrowth(gamma=1 + u)),
        PEARegression(2),
        sampler=ErgodicSampler(100),
        tol=1e-5,
        accuracy=None,
    ),
    "in stages": lambda u: FixedPointSolver(LifeCycle(3 + int(2 * u)), accuracy=1e-2),
}


@pytest.mark.parametrize("name", PROBLEMS)
@settings(max_examples=2)
@given(u=st.floats(0, 1), seed=st.integers(0, 99))
@pytest.mark.slow
def test_at_every_save(name, u, seed):
    solver = PROBLEMS[name](u).set_params(random_state=seed)
    assert_resumes(solver, tolerance=2 * solver.tol)


def test_while_a_value_function_is_refined():
    assert_resumes(FixedPointSolver(SavingsBellman(), accuracy=1e-3), slice(None, None, 6))


@pytest.mark.parametrize(
    "operator, saves", [(ParameterizedExpectations, slice(0, 7, 3)), (TimeIteration, slice(30, 31))]
)
@coarse
@pytest.mark.slow
def test_where_rounding_decides_which_start_succeeds(operator, saves):
    solver = FixedPointSolver(operator(StochasticGrowth(gamma=30)), ChebyshevCollocation(14))
    assert_resumes(solver, saves)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        assert abs(solver.fit().policy([[38, 0]]) - 2.7304) < 1e-3 or caught


def test_much_work_is_not_repeated(monkeypatch):
    monkeypatch.setattr(resuming, "_LITTLE_WORK", 0)
    assert_resumes(PROBLEMS["smooth"](0.5))
    assert_resumes(PROBLEMS["kinked"](0.5), slice(None, None, 3), tolerance=1e-3)


def test_attempts_that_had_ended_are_not_run_again(tmp_path, monkeypatch):
    solver, runs, run = PROBLEMS["refined"](0.3), [], resuming.iterate
    monkeypatch.setattr(resuming, "iterate", lambda *args: runs.append(1) or run(*args))
    files = every_save(solver, tmp_path / "run.npz")[1]
    assert len(runs) > 2
    runs.clear()
    (tmp_path / "run.npz").write_bytes(files[-2])
    solver.set_params(checkpoint=tmp_path / "run.npz").fit()
    assert len(runs) == 1


def test_a_problem_that_failed_and_was_mended_starts_anew(tmp_path):
    edit = {"limit": 1.9}

    def func(f, X):  # The iterate creeps up to 2, and meets a wall.
        return np.where(f(X) > edit["limit"], np.nan, 1 + f(X) / 2)

    solver = FixedPointSolver(FunctionOperator(func, UNIT), checkpoint=tmp_path / "run.npz")
    with pytest.raises(DivergenceError):
        solver.fit()
    edit["limit"] = 3
    assert_allclose(solver.fit().predict([[0.5]]), 2)
    assert isinstance(solver.approximator_, ChebyshevCollocation)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_bytes_written_are_linear_in_the_iterations(tmp_path):
    def written(n):
        options = {"acceleration": None, "accuracy": None, "max_iter": n}
        solver = on_unit(lambda f, X: 1 + 0.9999 * f(X), 3, **options)
        return sum(map(len, every_save(solver, tmp_path / f"{n}.npz")[1]))

    assert written(3000) < 10 * written(300)


def test_ctrl_c_writes_an_iterate_whose_save_was_put_off(tmp_path):
    calls = []

    def func(f, X):
        calls.append(1)
        if len(calls) == 1001:
            raise KeyboardInterrupt
        return 1 + 0.9999 * f(X)

    with pytest.raises(KeyboardInterrupt):
        on_unit(func, 3, acceleration=None, checkpoint=tmp_path / "run.npz").fit()
    with np.load(tmp_path / "run.npz") as stored:
        assert len(stored["history"]) == 999  # One call was for the signature.
