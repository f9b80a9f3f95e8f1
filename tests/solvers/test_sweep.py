"""Discrete values that lead only one way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, SplineCollocation
from fpestim._checkpoints.store import Checkpoint
from fpestim.exceptions import DivergenceError
from fpestim.problems import BellmanModel
from fpestim.solvers import backward_induction
from tests.cases.research import Retirement, exact_retirement
from tests.problems.small import Saver, states_of

PARTS = {"approximator": SplineCollocation(20), "accuracy": None}


def recording(kind):
    """A subclass that notes the ages of the rows at which its reward is asked for."""
    ages = []

    class Recording(kind):
        def reward(self, x, y):
            if np.ptp(x[:, 0]):  # The model's check repeats one row.
                ages.append(np.array(x[:, 1]))
            return super().reward(x, y)

    return Recording, ages


def test_later_ages_come_first_and_once():
    kind, ages = recording(Saver)
    solver = FixedPointSolver(kind(8), **PARTS).fit()
    alone = [int(some[0]) for some in ages if np.ptp(some) == 0]
    assert alone == sorted(alone, reverse=True) and set(alone) == set(range(8))
    assert (solver.n_iter_, solver.converged_, solver.error_estimate_) == (1, True, 0)


def test_the_work_is_linear_in_the_ages():
    def rows(n_ages):
        kind, ages = recording(Saver)
        FixedPointSolver(kind(n_ages), **PARTS).fit()
        return sum(map(len, ages))

    assert rows(30) < 3.3 * rows(10)


def test_a_move_that_the_trials_miss_is_noticed():
    class Loop(BellmanModel):
        states, controls, actions = ("x", "level"), ("stay",), [0]
        domain, discrete = Box(0, 1), {"level": [0, 1]}

        def transition(self, x, y, eps):
            return x[:, 0], 1 - x[:, 1]

        def reward(self, x, y):
            return 1.0 + 0 * y

        def discount(self, x, y):
            return 0.5 * ((x[:, 1] == 0) | (abs(x[:, 0] - 0.25) < 0.01))

    solver = FixedPointSolver(Loop(), SplineCollocation(5, degree=1), accuracy=None).fit()
    assert [stage.cyclic for stage in solver.operator_.bind().stages] == [False, False]
    assert_allclose(solver.predict([[0.25, 0], [0.25, 1], [0.5, 0]]), [2, 2, 1.5])


def test_a_series_is_swept_again_under_its_final_extrapolation():
    solver = FixedPointSolver(Saver(), ChebyshevCollocation(12), accuracy=1e-5).fit()
    X = states_of(Saver())
    assert solver.n_iter_ <= 2 and abs(solver.residuals(solver.states_)).max() < 1e-12
    assert_allclose(solver.policy(X)[:, 0], Saver().exact(X), 1e-5)


def test_a_failure_names_its_age():
    class Starving(Saver):
        def reward(self, x, y):
            return np.where(x[:, 1:2] == 2, -np.inf, np.log(y))

    with pytest.raises(DivergenceError, match=r"no feasible choice.*age=2"):
        FixedPointSolver(Starving()).fit()


@pytest.mark.parametrize("n_saves", [1, 3])
def test_a_stopped_sweep_goes_on_where_it_was(n_saves, tmp_path, monkeypatch):
    kind, ages = recording(Saver)
    solver = FixedPointSolver(kind(6), checkpoint=tmp_path / "a.npz", **PARTS)
    save, saves = Checkpoint.save, []

    def stopping(self, record):
        saves.append(save(self, record))
        if len(saves) == n_saves:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", stopping)
    with pytest.raises(KeyboardInterrupt):
        solver.fit()
    ages.clear()
    X = states_of(Saver(6))
    values = solver.fit().predict(X)
    assert max(some[0] for some in ages if np.ptp(some) == 0) == 5 - n_saves
    assert_allclose(values, FixedPointSolver(Saver(6), **PARTS).fit().predict(X), 1e-12)


def check_retirement(solution, n_left, columns, slack=1e-3):
    cash = np.linspace(2, 399, 400)
    value, c, periods = exact_retirement(cash, n_left)
    X = np.column_stack([cash, *(np.full(400, column) for column in columns)])
    away = exact_retirement(cash - 1, n_left)[2] == exact_retirement(cash + 1, n_left)[2]
    assert_allclose(solution.predict(X), value, atol=1e-4 * value.max())
    assert_allclose(solution.policy(X[away]), np.c_[periods > 0, c][away], slack)


@pytest.mark.slow
def test_retirement():
    solver = FixedPointSolver(Retirement()).fit()
    for age in (0, 9, 17):
        check_retirement(solver, 20 - age, (age, 0))
    X = [[cash, 0, 0] for cash in (10, 30, 50, 100, 200, 300, 400)]
    values = [33.156360, 34.309807, 35.143482, 36.991836, 40.753829, 45.219189, 49.900189]
    c = [10, 22.748907, 25.083230, 28.861172, 24.067966, 20.457771, 24.067966]
    assert_allclose(solver.predict(X), values, 1e-4)
    assert_allclose(solver.policy(X)[:, 1], c, 1e-3)


def test_retirement_by_backward_induction():
    class Ageless(Retirement):
        states, discrete, discount = ("cash", "retired"), {"retired": [0, 1]}, 0.98

        def transition(self, x, y, eps):
            return x[:, 0] - y[:, 1] + 20 * y[:, 0], 1 - y[:, 0]

        def reward(self, x, y):
            return super().reward(x[:, [0, 0, 1]], y)

    # An error of 1e-3 in half the marginal utility is one of 2e-3 in consumption.
    check_retirement(backward_induction(FixedPointSolver(Ageless()), 6)[0], 6, (0,), 2e-3)
