"""Under ``warm_start``, results differ by what the parameters do, and by nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpestim import FixedPointSolver
from fpestim.models import BrockMirman, BusEngines, Household, LifeCycle, StochasticGrowth
from tests.solvers.test_warm import Kinked

STEP = 1.5e-8


@pytest.mark.parametrize("tol", [1e-8, 1e-13])
def test_the_difference_quotient_of_mean_assets(tol):
    solver = FixedPointSolver(Household(), warm_start=True, tol=tol)

    def assets(beta):
        return solver.set_params(operator__beta=beta).fit().stationary_distribution().mean("assets")

    *_, here, there = map(assets, [0.94, 0.97, 0.95, 0.96, 0.96 + STEP])
    assert_allclose((there - here) / STEP, 306.1, atol=0.1)


def test_the_difference_quotient_of_a_closed_form():
    solver = FixedPointSolver(BrockMirman(), warm_start=True)
    *_, here, there = (
        solver.set_params(operator__beta=beta).fit().predict([[1.0]])
        for beta in (0.9, 0.97, 0.95, 0.95 + STEP)
    )
    assert_allclose((there - here) / STEP, -0.3, 1e-3)


@pytest.mark.filterwarnings("ignore::fpestim.exceptions.AccuracyWarning")
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Household(n_incomes=3), {}),
        (Household(n_incomes=3), {"accuracy": 1e-7, "max_work": 3e6}),
        (LifeCycle(n_ages=4), {}),
        (BusEngines(), {}),
        (Kinked(), {}),
        (StochasticGrowth(), {"tol": 1e-4}),
        (BrockMirman(), {"acceleration": None}),
    ],
)
def test_a_refit_that_changes_nothing_changes_no_result(problem, options):
    solver = FixedPointSolver(problem, warm_start=True, **options).fit()
    X = solver.states_
    before = solver.predict(X)
    for _ in range(2):
        assert_array_equal(solver.fit().states_, X)
        assert_array_equal(solver.predict(X), before)


def test_nor_does_it_when_knots_have_piled_up():
    solver = FixedPointSolver(Kinked(), warm_start=True)
    for kink in np.linspace(0.11, 0.83, 8):
        X = solver.set_params(operator__kink=kink).fit().states_
        assert_array_equal(solver.fit().states_, X)
