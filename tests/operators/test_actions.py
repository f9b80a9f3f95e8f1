"""The rewards and transitions of finite actions are computed once."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import Box, FixedPointSolver, SplineCollocation
from fpestim.operators import _action_table
from fpestim.problems import BellmanModel
from fpestim.spaces import MarkovChain

GRID, CHAIN = np.linspace(0, 3, 31), MarkovChain.rouwenhorst(3, 0.8, 0.2)
ROWS = Counter()

#: Next period's assets: the action; a function of the state too; and of the chain's move too.
MOTIONS = {
    "action": lambda x, y, eps: y,
    "state": lambda x, y, eps: np.where(y == x[:, :1], 0.0, y),
    "shock": lambda x, y, eps: np.where(eps == 0, 0.0, y),
    "both": lambda x, y, eps: np.where((eps > 0) & (y == x[:, :1]), 3.0, y),
}


class Savings(BellmanModel):
    states, controls, actions = ("a", "z"), ("saving",), GRID
    domain, shocks = Box(0, 3), CHAIN

    def __init__(self, motion="action"):
        self.motion = motion

    def transition(self, x, y, eps):
        return MOTIONS[self.motion](x, y, eps)

    def reward(self, x, y):
        ROWS["reward"] += len(y)
        return np.log(1.02 * x[:, 0] + np.exp(x[:, 1]) - y[:, 0])

    def discount(self, x, y):
        return 0.9 + 0.01 * y


class Listed(Savings):
    domain, discrete = None, {"a": GRID}


def by_iteration(model):
    a, z, y, move = (
        v.reshape(-1, 1) for v in np.meshgrid(GRID, range(3), GRID, range(3), indexing="ij")
    )
    z, move = z.astype(int)[:, 0], move.astype(int)[:, 0]
    x = np.hstack([a, CHAIN.values[z]])
    place = np.rint(10 * model.transition(x, y, CHAIN.values[move])[:, 0]).astype(int)
    with np.errstate(all="ignore"):
        reward = np.nan_to_num(model.reward(x, y), nan=-1e9)
    values = np.zeros((31, 3))
    for _ in range(350):
        worth = CHAIN.transition_matrix[z, move] * (
            reward + model.discount(x, y)[:, 0] * values[place, move]
        )
        values = worth.reshape(31, 3, 31, 3).sum(3).max(2)
    return values.ravel()


@pytest.mark.parametrize("kind", [Savings, Listed])
@pytest.mark.parametrize("motion", MOTIONS)
def test_the_values_are_those_of_plain_iteration(kind, motion, monkeypatch):
    def fit(tol):
        ROWS.clear()
        spline = SplineCollocation(knots=GRID, degree=1)
        solver = FixedPointSolver(kind(motion), spline, acceleration=None, accuracy=None, tol=tol)
        return solver.fit().predict(solver.states_), ROWS["reward"]

    (_, few), (values, many) = fit(1e-3), fit(1e-9)
    assert_allclose(values, by_iteration(kind(motion)), atol=1e-7)
    assert many < few + 93 * 31
    monkeypatch.setattr(_action_table, "_MAX_PAIRS", 100)
    untabulated, more = fit(1e-9)
    assert_allclose(untabulated, values, 1e-12)
    assert more > many + 50 * 93 * 31
