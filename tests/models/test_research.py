"""The household, the life cycle and the buses, against solvers that do not use the library."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import FixedPointSolver
from fpestim.diagnostics import check_model
from fpestim.models import BusEngines, Household, LifeCycle


@pytest.mark.parametrize("kind", [BusEngines, Household, LifeCycle])
def test_no_fault(kind):
    assert check_model(kind()) is None


def test_household():
    """Endogenous grids and a histogram on 3,000 points give the figures."""
    model = Household()
    solver, X = FixedPointSolver(model).fit(), np.array([[0, 0], [1, 0], [5, 0], [0.065, -0.8]])
    c = model.consumption(X, solver.policy(X))[:, 0]
    assert_allclose(c, [1.036625, 1.128149, 1.373371, 0.5813], 3e-4)
    found = solver.stationary_distribution()
    assert found.mean("assets") == pytest.approx(7.9976, abs=2e-3)
    assert found.weights[found["saving"] < 1e-9].sum() == pytest.approx(0.011, abs=1e-3)


def test_life_cycle():
    """Endogenous grids and a histogram on 6,000 points give the figures."""
    solver = FixedPointSolver(LifeCycle()).fit()
    c = solver.predict([[1, age, 0] for age in (0, 20, 39, 40, 58)])
    assert_allclose(c, [1.230570, 1.617642, 1.172305, 1.110509, 1.541943], 1e-4)
    ages, means = [10, 20, 40, 50], [0.23531, 1.62064, 7.37390, 3.15427]
    paths = solver.simulate(60, n_paths=10_000, initial_state=[0, 0, 0], random_state=0)
    assets = paths["assets"][:, ages]
    assert (abs(assets.mean(0) - means) < 3 * assets.std(0) / 100).all()
    found = solver.stationary_distribution(newborn=[0, 0, 0], n_points=300)
    by_age = 60 * np.bincount(found["age"].astype(int), found.weights * found["assets"])
    assert_allclose(by_age[ages], means, 1e-3)


def test_bus_engines():
    """Newton's method on the 90 equations gives the figures."""
    solver = FixedPointSolver(BusEngines()).fit()
    assert solver.predict([[0]]) == pytest.approx(-1278.481247, abs=1e-6)
    assert_allclose(
        solver.choice_probabilities([[0], [20], [40], [60], [89]])[:, 1],
        [4.2117715e-5, 1.3083956e-3, 1.0754822e-2, 3.4521490e-2, 7.2704974e-2],
        1e-7,
    )
