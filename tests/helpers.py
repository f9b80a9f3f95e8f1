"""Truths that do not come from the library, and small conveniences."""

import numpy as np
import pytest

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.operators import FunctionOperator

#: For a test whose parts are too coarse for an accuracy of 1e-3, and which is about something else.
coarse = pytest.mark.filterwarnings("ignore::fpestim.exceptions.AccuracyWarning")

UNIT = Box(0, 1)
POINTS = np.linspace(0, 1, 41)[:, None]

#: Consumption in the default growth model, from an independent solution.
GROWTH_STATES = np.array([[1.0, 0.0], [0.8, -0.05], [1.2, 0.05]]) * [37.98925354, 1]
GROWTH_CONSUMPTION = np.array([2.7537263, 2.4392539, 3.0483760])


def inside(box, n=200, share=1.0, seed=0):
    u = np.random.default_rng(seed).uniform(-share, share, (n, len(box.lower)))
    return (box.lower + box.upper) / 2 + u * (box.upper - box.lower) / 2


def on_unit(func, degree=8, **options):
    return FixedPointSolver(FunctionOperator(func, UNIT), ChebyshevCollocation(degree), **options)


def growth_euler_error(solver, floor=-np.inf):
    """log10 of the largest Euler error in the default calibration, on the inner 80% of the box."""
    k, z = inside(solver.operator.model.domain, 2000, 0.8).T
    output = np.exp(z) * k**0.36
    c = solver.policy(np.c_[k, z])[:, 0]
    k1, expected = output + 0.975 * k - c, 0.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    for node, weight in zip(nodes, weights / weights.sum()):
        z1 = 0.95 * z + 0.01 * node
        y1 = solver.policy(np.c_[k1, z1])
        mu = y1[:, 1] if y1.shape[1] > 1 else 0.0
        expected += (
            weight * 0.99 * y1[:, 0] ** -2 * (0.36 * np.exp(z1) * k1**-0.64 + 0.975 * (1 - mu))
        )
    return np.log10(abs(np.minimum(expected**-0.5, output - floor) / c - 1).max())
