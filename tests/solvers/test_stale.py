"""A checkpoint gives no run another's answer, and the file system is left as it was found."""

import shutil
import stat
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, SplineCollocation
from fpestim._checkpoints.description import DEPTH, agree, describe
from fpestim.integrators import ImportanceSampling, MonteCarlo
from fpestim.models import BrockMirman
from fpestim.operators import FunctionOperator, ParameterizedExpectations
from fpestim.problems import BellmanModel
from fpestim.spaces import MarkovChain, Normal
from tests.helpers import POINTS, UNIT, on_unit
from tests.solvers.test_resuming import every_save

#: A global that the models below read, and that the tests edit.
EDIT = {"by": 0.0}


@pytest.fixture(autouse=True)
def unedited():
    EDIT["by"] = 0.0


class InControl(BrockMirman):
    def control(self, x, e):
        return super().control(x, e) * (1 + 1e-7 * EDIT["by"])


class Menu(BellmanModel):
    """Only the 71st action, at the second value of the chain, earns anything."""

    states, controls, domain, discount = ("z",), ("a",), None, 0.9
    shocks, actions = MarkovChain([0, 1], [[0.5, 0.5]] * 2), np.arange(100.0)

    def reward(self, x, y):
        return (y[:, 0] == 70) * x[:, 0] * (1 + EDIT["by"])


class FarCost(BellmanModel):
    states, controls, domain, discount = ("x",), ("u",), UNIT, 0.5

    def transition(self, x, y, eps):
        return x

    def bounds(self, x):
        return 0, 10

    def initial_guess(self, x):
        return 0

    def reward(self, x, y):
        return 20 + x[:, :1] - (y - 8) ** 2 - EDIT["by"] * np.maximum(y - 5, 0) ** 2 / 10


class Ages(FarCost):
    states, discrete = ("x", "age"), {"age": range(4)}

    def transition(self, x, y, eps):
        return x[:, 0], np.minimum(x[:, 1] + 1, 3)


def capped(f, X):
    return np.minimum(X[:, 0] + 0.9 * f(X), 20 - 15 * EDIT["by"])


EDITED = {
    "control": FixedPointSolver(ParameterizedExpectations(InControl()), accuracy=None, tol=1e-12),
    "one pair": FixedPointSolver(Menu()),
    "far cost": FixedPointSolver(FarCost()),
    "ages": FixedPointSolver(Ages(), ChebyshevCollocation(2), accuracy=None),
    "cap": FixedPointSolver(FunctionOperator(capped, UNIT), SplineCollocation(11, degree=1)),
}


@pytest.mark.parametrize("solver", EDITED.values(), ids=EDITED)
def test_an_edit_is_noticed_at_every_save(solver, tmp_path):
    old, files = every_save(solver, f"{tmp_path}/")
    (path,), X = tmp_path.iterdir(), old.states_
    EDIT["by"] = 1.0
    expected = clone(solver).fit().predict(X)
    assert abs(expected / (old.predict(X) + 1e-300) - 1)[expected != 0].max() > 1e-8
    for stored in files:
        for other in tmp_path.iterdir():
            other.unlink()
        path.write_bytes(stored)
        found = clone(solver).set_params(checkpoint=tmp_path).fit().predict(X)
        assert_allclose(found, expected, 0, 3 * solver.tol * abs(expected).max())


@pytest.mark.parametrize("name", ["one pair", "far cost", "cap"])
def test_an_edited_problem_is_refused_a_file_and_gets_its_own_in_a_directory(name, tmp_path):
    path, folder = tmp_path / "run.npz", f"{tmp_path}/all/"
    solver = clone(EDITED[name]).set_params(checkpoint=path).fit()
    solver.set_params(checkpoint=folder).fit()
    stored, EDIT["by"] = path.read_bytes(), 1.0
    with pytest.raises(ValueError, match="different problem"):
        solver.set_params(checkpoint=path).fit()
    assert path.read_bytes() == stored
    solver.set_params(checkpoint=folder).fit()
    for EDIT["by"] in (0.0, 1.0):
        assert solver.set_params(max_iter=1).fit().converged_
    assert len(list(Path(folder).iterdir())) == 2


@pytest.mark.parametrize("centre", [0.13, 0.537, 0.68])
def test_an_edit_between_the_stored_states_is_noticed(centre, tmp_path):
    def bump(x):
        return EDIT["by"] * (abs(x[:, 0] - centre) < 0.006)

    class Bumped(FarCost):
        def reward(self, x, y):
            return 1 + bump(x) - y[:, 0] ** 2

    operator = FunctionOperator(lambda f, X: 1 + bump(X) + f(X / 2) / 2, UNIT)
    for n, problem in enumerate((operator, Bumped())):
        EDIT["by"] = 0.0
        solver = FixedPointSolver(problem, checkpoint=tmp_path / f"{n}.npz").fit()
        EDIT["by"] = 1.0
        assert not bump(solver.states_).any()
        with pytest.raises(ValueError, match="different problem"):
            solver.fit()


def test_an_operator_that_works_only_on_its_own_states_has_a_checkpoint(tmp_path):
    operator = FunctionOperator(lambda f, X: np.ones((5, 5)) @ f(X) / 10 + 1, UNIT)
    solver = FixedPointSolver(operator, ChebyshevCollocation(4), accuracy=None)
    for _ in range(2):
        assert_allclose(solver.set_params(checkpoint=tmp_path / "run.npz").fit().predict(POINTS), 2)


def test_a_run_that_was_stopped_while_refining_is_not_overwritten(tmp_path):
    path = tmp_path / "run.npz"
    solver = FixedPointSolver(
        FunctionOperator(lambda f, X: capped(f, X) + abs(X[:, 0] - 0.3), UNIT)
    )
    path.write_bytes(stored := every_save(solver, path)[1][-2])
    EDIT["by"] = 0.7
    with pytest.raises(ValueError, match="different problem"):
        solver.set_params(checkpoint=path).fit()
    assert path.read_bytes() == stored


def test_a_changed_parameter_is_named(tmp_path):
    solver = FixedPointSolver(BrockMirman(beta=0.9), checkpoint=tmp_path / "run.npz").fit()
    with pytest.raises(ValueError, match=r"beta was 0\.9, and is now 0\.95"):
        solver.set_params(operator__beta=0.95).fit()


def test_an_edit_is_noticed_in_a_file_of_version_1(tmp_path):
    def func(f, X):  # As it was stored, but for values that only the solution reaches.
        return X[:, 0] + 0.5 * f(X) + (abs(f(X) - 2 * X[:, 0]) < 1e-6)

    stored = Path(__file__).parents[1] / "data" / "v1_function.npz"
    path = Path(shutil.copy(stored, tmp_path))
    with pytest.warns(UserWarning, match="another release"):
        solver = on_unit(func, 3, checkpoint=path, init=lambda X: 2 * X + 1e-3, tol=1e-2)
        solver.set_params(accuracy=None).fit()
    assert path.read_bytes() == stored.read_bytes() and len(list(tmp_path.iterdir())) == 2


def shifted(f, X, rule):
    return X[:, 0] + rule.weights @ rule.nodes[:, 0] ** 2 + 0.5 * f(X)


def features(func):
    return make_pipeline(FunctionTransformer(func), LinearRegression())


def power(p):
    return lambda X: X**p


def powers(listed):
    return lambda X: np.hstack([X**p for p in listed])


def looked_up(table):
    return lambda X: X ** table["power"]


class Spaced:
    def __init__(self, n):
        self.n = n

    def sample(self, domain):
        return np.linspace(0, 1, self.n)[:, None] ** 3


LOOKALIKES = {
    "generators": [{"random_state": np.random.default_rng(seed)} for seed in (1, 2)],
    "large seeds": [{"random_state": 2**63 + n} for n in (1, 2)],
    "arrays of them": [{"random_state": np.array([2**62 + n])} for n in (1, 2)],
    "seed sequences": [{"random_state": np.random.SeedSequence(n)} for n in (1, 2)],
    "bit generators": [{"random_state": np.random.PCG64(n)} for n in (1, 2)],
    "lists": [{"approximator": features(powers(listed))} for listed in ([2], [2, 3])],
    "sets": [{"approximator": features(powers(listed))} for listed in ({2}, {3})],
    "dicts": [{"approximator": features(looked_up({"power": p}))} for p in (2, 3)],
    "proposals": [{"integrator": ImportanceSampling(stats.norm(0, s), 50)} for s in (2, 3)],
    "lambdas": [{"approximator": features(f)} for f in (lambda X: X**2, lambda X: X**3)],
    "closures": [{"approximator": features(power(p))} for p in (2, 3)],
    "plain objects": [{"approximator": features(np.square), "sampler": Spaced(n)} for n in (5, 9)],
}


@pytest.mark.parametrize("pair", LOOKALIKES.values(), ids=LOOKALIKES)
def test_settings_that_share_a_name_get_a_file_each(pair, tmp_path):
    operator = FunctionOperator(shifted, UNIT, measure=Normal(std=1))
    usual = {"integrator": MonteCarlo(50), "random_state": 0, "accuracy": None}
    for options in pair * 2:
        solver = FixedPointSolver(operator, **usual | options)
        expected = solver.fit().predict(POINTS)
        assert_allclose(
            solver.set_params(checkpoint=tmp_path / "a.npz").fit().predict(POINTS), expected
        )
    assert len(list(tmp_path.iterdir())) == 2


def halving(path, level=1.0, **options):
    return on_unit(lambda f, X: level + f(X) / 2, 3, acceleration=None, checkpoint=path, **options)


def test_a_file_that_holds_a_large_seed_as_a_float_is_still_found():
    assert agree(repr(float(2**63 + 1)), describe(2**63 + 1, DEPTH))


def test_a_lambda_may_capture_a_list_that_holds_itself():
    listed = [2]
    listed.append(listed)
    assert not agree(describe(powers(listed), DEPTH), describe(powers([2]), DEPTH))


KILLED = """
import os, sys
from tests.solvers.test_stale import halving
os.fsync = lambda descriptor: os._exit(9)
halving(sys.argv[1], level=3.0).fit()
"""


@pytest.mark.parametrize("name", ["run.npz", ""])
def test_what_a_kill_during_a_save_leaves_is_removed(name, tmp_path):
    path, root = f"{tmp_path}/{name}", Path(__file__).parents[2]
    assert subprocess.run([sys.executable, "-c", KILLED, path], cwd=root).returncode == 9
    assert [left.suffix for left in tmp_path.iterdir()] == [".tmp"]
    (tmp_path / ".run.notes.tmp").touch()
    halving(path).fit()
    assert [left.name for left in tmp_path.glob(".*")] == [".run.notes.tmp"]


def test_a_save_that_is_under_way_is_left_alone(tmp_path, monkeypatch):
    def another_fit_begins(descriptor):
        monkeypatch.undo()
        (draft,) = tmp_path.glob(".*.tmp")
        halving(tmp_path, 2.0).fit()
        assert draft.exists()

    monkeypatch.setattr("os.fsync", another_fit_begins)
    assert halving(tmp_path).fit().converged_


def test_a_draft_that_vanishes_is_written_again(tmp_path, monkeypatch):
    def remove(descriptor):
        monkeypatch.undo()
        next(tmp_path.glob(".*.tmp")).unlink()

    monkeypatch.setattr("os.fsync", remove)
    halving(tmp_path / "run.npz").fit()
    assert [left.name for left in tmp_path.iterdir()] == ["run.npz"]


def test_the_mode_and_a_link_are_kept(tmp_path):
    link, target = tmp_path / "link.npz", tmp_path / "elsewhere" / "run.npz"
    target.parent.mkdir()
    link.symlink_to(target)
    halving(link, tol=1e-4).fit()
    target.chmod(0o600)
    before = target.read_bytes()
    halving(link).fit()
    assert link.is_symlink() and target.read_bytes() != before
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


def test_a_read_only_file_opens_and_is_not_changed(tmp_path):
    path = tmp_path / "run.npz"
    halving(path, tol=1e-4).fit()
    path.chmod(0o444)
    before = path.read_bytes()
    assert halving(path, tol=1e-4).fit().converged_
    with pytest.raises(PermissionError, match="read-only"):
        halving(path).fit()
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    path.chmod(0o644)
    assert halving(path).fit().error_estimate_ < 1e-8


def test_two_problems_that_start_together_are_both_found_again(tmp_path):
    barrier, path, waited = threading.Barrier(2), tmp_path / "run.npz", set()

    def solver(level):
        def func(f, X):
            if level not in waited:  # Both have seen that the path is free.
                waited.add(level)
                barrier.wait(30)
            return level + f(X) / 2

        return FixedPointSolver(FunctionOperator(func, Box(0, 1)), checkpoint=path)

    threads = [threading.Thread(target=solver(level).fit) for level in (1, 2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for level in (1, 2):
        assert_allclose(solver(level).set_params(max_iter=1).fit().predict([[0]]), 2 * level)


def test_a_damaged_file_in_a_directory_blocks_only_its_own_problem(tmp_path):
    halving(tmp_path).fit()
    (path,) = tmp_path.iterdir()
    path.write_bytes(damaged := path.read_bytes()[:900])
    assert halving(tmp_path, 2.0).fit().converged_
    with pytest.raises(ValueError, match="damaged"):
        halving(tmp_path).fit()
    assert path.read_bytes() == damaged
    path.unlink()
    assert halving(tmp_path).fit().converged_
