"""Checkpoints hold the refined parts, and older ones are refined only on request."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from fpestim import FixedPointSolver
from fpestim.exceptions import AccuracyWarning
from fpestim.operators import (
    FunctionOperator,
    TimeIteration,
)
from tests.cases import lectures, textbook
from tests.helpers import UNIT
from tests.solvers.test_accuracy import LINE, cusp, off, quietly
from tests.user_models import Deaton, Savings

DATA = Path(__file__).parents[1] / "data"


def test_a_file_of_version_1_is_refined_only_toward_a_number(tmp_path):
    path = Path(shutil.copy(DATA / "v1_chain.npz", tmp_path))
    solver = FixedPointSolver(TimeIteration(Savings()), checkpoint=path)
    with pytest.warns(AccuracyWarning):
        solver.fit()
    assert path.read_bytes() == (DATA / path.name).read_bytes()
    X = solver.set_params(accuracy=1e-4).fit().states_
    assert solver.solution_error_ <= 1e-4
    with np.load(path) as stored:
        assert stored["version"] == 3
    reopened = clone(solver).set_params(accuracy="auto", max_iter=1).fit()
    assert_allclose(reopened.predict(X), solver.predict(X), atol=1e-10)


@pytest.mark.parametrize("model", [Deaton(), Savings(), lectures.DividendGrowth(), textbook.Mine()])
def test_a_checkpoint_holds_the_refined_parts(model, tmp_path):
    solver = FixedPointSolver(model, checkpoint=tmp_path / "run.npz", max_work=2e7)
    X, stored = quietly(solver).states_, (tmp_path / "run.npz").read_bytes()
    reopened = quietly(clone(solver).set_params(max_iter=1))
    assert reopened.converged_ and (tmp_path / "run.npz").read_bytes() == stored
    assert_array_equal(reopened.states_, X)
    assert_allclose(reopened.predict(X), solver.predict(X), atol=1e-10)
    assert reopened.solution_error_ == pytest.approx(solver.solution_error_, rel=0.01)


def test_a_stored_journal_opens(tmp_path):
    path = shutil.copy(DATA / "v2_while_refining.npz", tmp_path)
    solver = FixedPointSolver(FunctionOperator(cusp, UNIT), checkpoint=path).fit()
    assert off(solver.predict(LINE), 2 * abs(LINE - 0.3)) < 1e-4


def test_a_run_that_is_stopped_while_refining_goes_on(tmp_path):
    calls = []

    def func(f, X):
        calls.append(len(X))
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return cusp(f, X)

    for stop_at in range(10, 40, 3):
        calls.clear()
        solver = FixedPointSolver(
            FunctionOperator(func, UNIT), checkpoint=tmp_path / f"{stop_at}.npz"
        )
        with pytest.raises(KeyboardInterrupt):
            solver.fit()
        assert off(solver.fit().predict(LINE), 2 * abs(LINE - 0.3)) < 1e-4
