"""Each test holds an input on which the steps go wrong without one of their safeguards."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import ChebyshevCollocation, SplineCollocation
from fpestim.integrators import GaussHermite
from fpestim.operators import (
    EulerIteration,
    ValueIteration,
)
from fpestim.samplers import ErgodicSampler
from tests.helpers import POINTS
from tests.operators.test_value import McCall
from tests.solvers.maps import (
    Differentiable,
    Price,
    assert_finds,
    iterate,
    unassessed,
    unconverged,
    value,
)
from tests.solvers.test_plan import Ramsey
from tests.user_models import Growth

# Fast steps.


def test_a_step_that_overshoots_is_shortened():
    assert_finds(iterate(lambda y: y + 0.1 * (1 / y - 1), 3), 1, within=30)


def test_a_step_that_lowers_a_large_residual_is_not_shortened():
    assert_finds(iterate(lambda y: 10 - 2 * y**3, 1.5, "newton"), 1.6126202314, within=20)


def test_a_small_residual_may_grow():
    solver = iterate(lambda y: y - 0.05 * (y - 1) * (1.05 + np.sin(y)), -2)
    assert_finds(solver, 1, within=30)


def test_the_step_from_the_start_stays_out_of_andersons_history():
    assert_finds(iterate(lambda y: y - 2 * np.tanh(y - 1), -2), 1, within=12)


def test_a_models_steps_are_limited():
    init = 1.5 * Ramsey.consumption
    series = ChebyshevCollocation(3, extrapolate="linear")
    solver = unassessed(EulerIteration(Ramsey()), series, init=init, max_iter=18).fit()
    assert_allclose(solver.policy([[Ramsey.capital]]), Ramsey.consumption, 1e-3)


def test_policy_iteration_takes_full_steps_though_the_residual_grows():
    solver = unassessed(ValueIteration(McCall()), SplineCollocation(51, degree=1))
    assert solver.set_params(max_iter=10).fit().converged_


def test_the_history_is_dropped_when_one_output_outgrows_another():
    rates = np.linspace(0.9979, 0.9999, 8)

    def step(u, *v):
        return 1 + 0.9 * u, *(u + rate * each for rate, each in zip(rates, v))

    assert_finds(iterate(step, np.zeros(9)), [10, *10 / (1 - rates)], within=300)


def test_steps_are_weighed_by_the_largest_size_that_an_output_has_had():
    solver = iterate(lambda u, v: (u - 5 * np.tanh(u - 1), 1e6 * u + 0.8 * v), [10, 30], "newton")
    assert_finds(solver, [1, 5e6], within=30)


# Falling back on plain steps.


def test_fast_steps_get_time_to_pass_a_bottleneck():
    assert_finds(iterate(lambda y: y + 0.05 * ((y - 1) ** 2 + 0.1) * (3 - y), 0.5), 3, within=70)


def test_useless_fast_steps_cost_little_more_than_the_plain_iteration():
    """The declared derivative is far off. The plain iteration needs 375 steps."""
    operator = Differentiable(lambda x, y: 0.05 + 0.95 * y, lambda x, y: -20)
    assert_finds(unassessed(operator, ChebyshevCollocation(0)), 1, within=500)


def test_fast_steps_that_lead_nowhere_twice_return_to_the_plain_path():
    def step(u, v):
        return u + 0.15 * np.sin(2 * u) + 0.02 * (v - 1), 0.8 * v + u - 1

    limit = 0.5, 2.0
    for _ in range(1000):
        limit = step(*limit)
    assert_finds(iterate(step, [0.5, 2], "newton"), limit)


@pytest.mark.parametrize(
    "step, init, root",
    [(lambda y: y - 0.2 * (y**3 - 2 * y + 2), 10, -1.7692923542), (lambda y: y**-5, 3, 1)],
    ids=["after a fall-back", "after a failure"],
)
def test_a_small_residual_is_not_given_up_for_the_plain_path(step, init, root):
    assert_finds(iterate(step, init, "newton"), root)


def test_only_the_steps_of_a_plain_phase_count_as_oscillation():
    assert_finds(iterate(lambda y: y - 0.5 * np.tanh(y - 1), -2), 1, within=60)


def test_fast_steps_that_stop_paying_give_way_to_plain_ones_from_the_best_point():
    assert_finds(iterate(lambda y: y - 5 * np.tanh(y - 1), 30), 1, within=60)


def test_plain_steps_that_oscillate_are_damped():
    assert_finds(iterate(lambda y: 2 * np.exp(-2 * y), -10, "newton"), 0.6010839366, within=60)


def test_a_failure_after_fast_steps_returns_to_the_plain_path():
    assert_finds(iterate(lambda y: y - (y**3 - 2 * y + 2), 0.9), -1.7692923542)


def test_a_plain_step_that_fails_is_shortened():
    assert_finds(iterate(lambda y: y - 5 * np.log(y), 3), 1)


def test_a_fast_step_that_the_operator_refuses_is_shortened():
    def step(y):
        if (y < 0).any():
            raise ValueError("negative")
        return y + 0.1 * (1 / y - 1)

    assert_finds(iterate(step, 3), 1)
    with pytest.raises(ValueError, match="negative"):
        iterate(step, -3).fit()


def test_differences_do_not_span_a_change_of_the_states():
    solver = unassessed(
        EulerIteration(Growth(gamma=2)),
        ChebyshevCollocation(3),
        sampler=ErgodicSampler(40, burn_in=5),
        integrator=GaussHermite(2),
        acceleration="anderson",
        random_state=0,
    )
    assert solver.set_params(max_iter=40).fit().converged_


# Repelling roots.


def test_steps_are_plain_until_a_repelling_root_is_left_behind():
    assert_finds(iterate(lambda y: y + 0.5 * (y - 1) * (2 - y) / y**5, 1 + 1e-5, "newton"), 2)


def test_a_repelling_root_is_accepted_if_plain_steps_alone_reach_it():
    """A constant would grow by 10% in a step, but the iterates have none."""
    solver = unassessed(EulerIteration(Price(1.1)), ChebyshevCollocation(1), max_iter=100)
    assert_allclose(solver.fit().predict(POINTS), POINTS[:, 0] / 0.45, atol=1e-7)


def test_a_resumed_run_leaves_the_repelling_root_that_fast_steps_had_reached(tmp_path):
    solver = iterate(lambda y: y + 0.5 * np.sin(y), 2 * np.pi + 0.03, "newton", tol=1e-12)
    unconverged(solver.set_params(checkpoint=tmp_path / "run.npz", max_iter=3), "max_iter")
    solver.set_params(max_iter=None, tol=1e-4).fit()
    assert np.cos(value(solver)) == pytest.approx(-1)


def test_modes_that_only_extrapolation_adds_do_not_make_a_root_repel():
    class Outward(Price):
        """A contraction with the solution 2 + x. Next states lie beyond the two nodes."""

        def transition(self, x, y, eps):
            return 0.95 * np.sin(2 * x)

        def integrand(self, x, y, x_next, y_next):
            return y_next - x_next

        def residual(self, x, y, e):
            return y - 2 - x - self.discount * (e - 2)

    operator = EulerIteration(Outward(0.9))
    solver = unassessed(operator, ChebyshevCollocation(1), init=lambda X: 1.001 * (2 + X))
    assert_allclose(solver.set_params(max_iter=6).fit().predict(POINTS), 2 + POINTS[:, 0], 1e-7)


def test_newtons_derivative_is_not_reused_far_from_where_it_was_taken():
    def slope(x, y):
        return np.where(y < 1.5, 0.99, 0.5)

    operator = Differentiable(lambda x, y: 1 + slope(x, y) * (y - 1), slope)
    solver = unassessed(operator, ChebyshevCollocation(0), init=9).fit()
    assert solver.contraction_rate_ == pytest.approx(0.99)


def test_a_repelling_root_is_left_from_the_plain_path():
    assert_finds(iterate(lambda y: y + 0.5 * np.sin(y), 100, "newton"), 31 * np.pi)


def test_the_plain_iteration_may_stay_at_a_repelling_root():
    assert_finds(iterate(lambda y: 2 * y - 1, 1 + 1e-12), 1, within=3)
