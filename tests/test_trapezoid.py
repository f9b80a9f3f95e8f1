"""The rule that converges where Gauss rules do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fpestim import Box
from fpestim.integrators import Trapezoid
from fpestim.spaces import Normal


def test_the_trapezoid_converges_on_kinks_and_jumps():
    shifts = np.linspace(-2, 2, 57)

    def errors(n):
        nodes, weights = Trapezoid(n).rule(Normal(std=1))
        kink = weights @ np.maximum(nodes - shifts, 0)
        kink -= stats.norm.pdf(shifts) - shifts * stats.norm.sf(shifts)
        return abs(kink).max(), abs(weights @ (nodes > shifts) - stats.norm.sf(shifts)).max()

    assert_allclose(np.log10(np.divide(errors(100), errors(1000))), [2, 1], atol=0.15)


@pytest.mark.parametrize(
    "law, mean",
    [
        (Normal(cov=[[0.04, 0.01], [0.01, 0.09]], mean=[0.1, 0]), np.exp(0.1 + 0.15 / 2)),
        (stats.gamma(3, scale=0.1), 0.9**-3),
        (Box([0, 0], [1, 0.5]), (np.e - 1) * 2 * (np.exp(0.5) - 1)),
    ],
)
def test_the_trapezoid_on_smooth_integrands(law, mean):
    nodes, weights = Trapezoid(41).rule(law)
    assert weights.min() > 0
    assert weights @ np.exp(nodes.sum(1)) == pytest.approx(
        mean, 1e-4 if isinstance(law, Box) else 1e-7
    )
