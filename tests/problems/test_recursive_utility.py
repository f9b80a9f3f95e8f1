"""With an elasticity below one, zero is a root of the Epstein-Zin equation, but not the value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import FixedPointSolver
from fpestim.exceptions import AccuracyWarning
from fpestim.problems import BellmanModel
from fpestim.spaces import Discrete

WAGES = np.linspace(0.5, 2, 16)


class Search(BellmanModel):
    """Risk aversion is 5 and the elasticity 1/2. Keeping the wage w for ever is worth w."""

    states, controls, actions = ("w",), ("accept",), (0, 1)

    def __init__(self, unit=1.0):
        self.unit = unit

    discrete = property(lambda self: {"w": self.unit * WAGES})
    shocks = property(lambda self: Discrete(self.unit * WAGES, np.full(16, 1 / 16)))

    def transition(self, x, y, eps):
        return np.where(y == 1, x, eps)

    def risk_transform(self, v):
        return v**-4.0

    def inverse_risk_transform(self, e):
        return e**-0.25

    def aggregate(self, x, y, certain):
        return 1 / (0.05 / np.where(y == 1, x, 0.7 * self.unit) + 0.95 / certain)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 5e4])
def test_the_value_does_not_depend_on_the_units(unit):
    value = np.ones(16)
    for _ in range(1000):
        rejecting = 1 / (0.05 / 0.7 + 0.95 * np.mean(value**-4) ** 0.25)
        value = np.maximum(1 / (0.05 / WAGES + 0.95 / value), rejecting)
    solver = FixedPointSolver(Search(unit)).fit()
    assert_allclose(solver.predict(unit * WAGES[:, None]), unit * value, 1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_value_that_collapses_to_zero_is_warned_of():
    class Endless(Search):
        """Its weight on the future is above one, so that zero is the only root."""

        def aggregate(self, x, y, certain):
            return 1 / (0.05 / x + 1.5 / certain)

    with pytest.warns(AccuracyWarning, match="collapsed to 0"):
        FixedPointSolver(Endless()).fit()
