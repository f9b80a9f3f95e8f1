import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpestim import ChebyshevCollocation, FixedPointSolver
from fpestim.models import IrreversibleInvestment
from fpestim.operators import ParameterizedExpectations, TimeIteration
from fpestim.plotting import (
    BindingRegionDisplay,
    ConvergenceDisplay,
    ImpulseResponseDisplay,
    PolicyDisplay,
    ResidualDisplay,
)
from tests.helpers import on_unit
from tests.user_models import Savings

DISPLAYS = [
    PolicyDisplay,
    ResidualDisplay,
    ConvergenceDisplay,
    BindingRegionDisplay,
    ImpulseResponseDisplay,
]


@pytest.fixture(scope="module")
def solver():
    return FixedPointSolver(
        ParameterizedExpectations(IrreversibleInvestment()), ChebyshevCollocation(7), accuracy=None
    ).fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("kind", DISPLAYS)
def test_draws_in_a_new_or_a_given_axes(solver, kind, tmp_path):
    kind.from_estimator(solver).figure_.savefig(tmp_path / "figure.png")
    figure, ax = plt.subplots()
    display = kind.from_estimator(solver, ax=ax)
    assert display.ax_ is ax and display.figure_ is figure and ax.has_data()


def test_the_curves_are_the_solvers(solver):
    x, y = (
        PolicyDisplay.from_estimator(solver, "z", controls="mu", at={"k": 30}).lines_[0].get_data()
    )
    assert_array_equal(y, solver.policy(np.c_[np.full(200, 30), x])[:, 1])
    x, y = ResidualDisplay.from_estimator(solver).lines_[0].get_data()
    assert_allclose(np.nan_to_num(y), abs(solver.residuals(np.c_[x, 0 * x])[:, 0]), atol=1e-15)
    assert_array_equal(
        ConvergenceDisplay.from_estimator(solver).lines_[1].get_ydata(), solver.history_["residual"]
    )
    assert_allclose(
        ImpulseResponseDisplay.from_estimator(solver, -0.02, variables="z").lines_[0].get_ydata(),
        -0.02 * 0.95 ** np.arange(40),
    )
    regions = [
        BindingRegionDisplay.from_estimator(solver, binds=binds).regions
        for binds in (None, lambda x, y: y[:, 1] > 0)
    ]
    assert_array_equal(regions[0]["c at its upper bound"], regions[1]["binds"])


def test_chains_and_plain_functions():
    saver = FixedPointSolver(TimeIteration(Savings()), ChebyshevCollocation(6), accuracy=None).fit()
    assert_array_equal(PolicyDisplay.from_estimator(saver, "income").x, [0.5, 1, 1.5])
    assert BindingRegionDisplay.from_estimator(saver).regions["saving at its lower bound"][0, 0]
    assert_allclose(
        PolicyDisplay.from_estimator(on_unit(lambda f, X: 1 + f(X) / 2).fit()).values, 2
    )
    with pytest.raises(ValueError, match="'wealth' is not a state"):
        PolicyDisplay.from_estimator(saver, "wealth")


@pytest.mark.parametrize("kind", DISPLAYS)
def test_without_matplotlib_the_extra_is_named(solver, kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"fpestim\[plot\]"):
        kind.from_estimator(solver)
