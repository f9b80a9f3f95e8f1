"""The small solvers under the operators, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import Box
from fpestim._numerics.line_search import search_line
from fpestim._numerics.mesh import box_without
from fpestim._numerics.neighbours import local_peaks
from fpestim._numerics.newton import Jacobians, PointwiseNewton
from fpestim._numerics.roots import find_roots

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
PEAKS = np.linspace(0.11, 0.93, 20)


def test_a_kinked_peak_takes_few_rounds():
    rounds = []

    def line(points, which):
        rounds.append(1)
        gap = points - PEAKS[which]
        return np.minimum(3 * gap, -gap) - gap**2

    found, _ = search_line(line, 0 * PEAKS, 0 * PEAKS, 1 + 0 * PEAKS)
    assert_allclose(found, PEAKS, atol=1e-10)
    assert len(rounds) < 14  # Trisection alone would take over twenty.


@pytest.mark.parametrize("n_controls", [1, 2])
def test_climbing_reaches_a_smooth_peak_and_stays_on_a_kink(n_controls):
    peaks = np.tile(PEAKS[:, None], n_controls)
    for start, power in (peaks + 0.02, 2), (peaks, 1):

        def worth(y, rows, power=power):
            return 1 - (abs(y - peaks[rows]) ** power + 0.3 * (power == 1) * (y - peaks[rows])).sum(
                1
            )

        y, value = local_peaks(worth, start, 0 * peaks, 1 + 0 * peaks)
        assert_allclose(y, peaks, atol=1e-6)
        assert_allclose(value, 1, atol=1e-12)


def test_of_saving_and_borrowing_at_two_rates_only_one_is_used():
    wanted = np.linspace(-1, 1, 21)

    def system(y, rows):
        gap = y[:, 0] - y[:, 1] - wanted[rows]
        return np.column_stack([gap + 0.1, 0.1 - gap])

    guess, memory = np.full((21, 2), 0.5), Jacobians.empty(21, 2)
    newton = PointwiseNewton(system, (0 * guess, guess + 9), np.ones(2), memory)
    found = newton.iterate(guess, np.arange(21), 0.0, 0.0)
    assert_allclose(found, np.maximum(np.column_stack([wanted, -wanted]) - 0.1, 0), atol=1e-9)


def test_a_root_at_a_jump_does_not_move_until_it_leaves():
    memory, guess = Jacobians.empty(1, 1), np.ones((1, 1))
    for level, root, slope in (0.1, 0.5, 0), (-0.1, 0.5, 0), (0.3, 0.6, -1):

        def system(y, rows, level=level):
            return y - 0.5 + 0.2 * np.sign(y - 0.5) - level

        newton = PointwiseNewton(system, None, np.ones(1), memory)
        guess = find_roots(newton, guess, tuple)
        assert_allclose([guess.item(), newton.sensitivity(guess).item()], [root, slope], atol=1e-8)


def test_a_box_loses_the_side_that_costs_least():
    box, points = Box([0, 0], [1, 10]), np.array([[0.95, 4], [0.9, 7], [1, 9]])
    inner = box_without(box, points, 0.05)
    assert_allclose([inner.lower, inner.upper], [[0, 0], [0.85, 10]])
    assert box_without(box, np.array([[0.5, 5]]), 0.05) is None
