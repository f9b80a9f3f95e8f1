"""A warm start reuses what has not changed, and nothing that has."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, SplineCollocation
from fpestim.models import BrockMirman, Household, StochasticGrowth
from fpestim.operators import FunctionOperator, Operator
from fpestim.samplers import SobolSampler


class Kinked(Operator):
    """Its fixed point is 2 |x − kink|."""

    def __init__(self, kink=0.3, upper=1.0):
        self.kink, self.upper = kink, upper

    @property
    def domain(self):
        return Box(0, self.upper)

    def apply(self, f, X, rule):
        return abs(X[:, 0] - self.kink) + f(X) / 2


def error(solver):
    X = np.linspace(0, solver.operator.upper, 2001)[:, None]
    true = 2 * abs(X[:, 0] - solver.operator.kink)
    return abs(solver.predict(X) - true).max() / true.max()


def test_a_small_change_keeps_the_knots_and_agrees_with_a_cold_solve():
    solver = FixedPointSolver(Household(n_incomes=3), warm_start=True).fit()
    knots, before = solver.approximator_.knots_[0], solver.solution_
    X = solver.states_[::7]
    old = before.predict(X)
    solver.set_params(operator__r=0.01516).fit()
    assert np.isin(knots, solver.approximator_.knots_[0]).all() and solver.n_iter_ < 12
    cold = FixedPointSolver(Household(r=0.01516, n_incomes=3)).fit()
    assert_allclose(solver.predict(X), cold.predict(X), atol=1e-3)
    assert_array_equal(before.predict(X), old)


def test_a_kink_that_wanders_stays_accurate_and_knots_do_not_pile_up():
    solver, sizes = FixedPointSolver(Kinked(), warm_start=True), []
    for kink, upper in zip(np.linspace(0.11, 0.83, 14), np.tile([1.0, 1.0, 1.3], 5)):
        solver.set_params(operator__kink=kink, operator__upper=upper).fit()
        assert error(solver) < 1e-3
        sizes.append(len(solver.states_))
    assert max(sizes) < 4 * min(sizes)


class Counted(ChebyshevCollocation):
    preparations = 0

    def prepare(self, X, tuning=None):
        Counted.preparations += 1
        return super().prepare(X, tuning)


def test_the_factorisation_is_kept_until_the_parts_change():
    solver = FixedPointSolver(
        BrockMirman(), Counted(3), sampler=SobolSampler(64), warm_start=True, random_state=0
    ).fit()
    Counted.preparations = 0
    solver.set_params(operator__beta=0.9).fit()
    assert Counted.preparations == 0
    assert_allclose(solver.predict([[1.0]]), 1 - 0.3 * 0.9, rtol=1e-7)
    solver.set_params(approximator__degree=2).fit()
    assert Counted.preparations == 1 and solver.approximator_.degree_ == (2,)


def test_the_domain_may_move_and_the_solver_be_pickled():
    solver = FixedPointSolver(StochasticGrowth(), warm_start=True).fit()
    solver = pickle.loads(pickle.dumps(solver)).set_params(operator__beta=0.98).fit()
    cold = FixedPointSolver(StochasticGrowth(beta=0.98)).fit()
    assert_allclose(solver.predict(cold.states_), cold.predict(cold.states_), rtol=1e-6)
    assert solver.approximator_.domain_ == cold.approximator_.domain_


@pytest.mark.parametrize("approximator", [None, SplineCollocation(9)])
def test_another_problem_altogether_gets_its_own_answer(approximator):
    def problem(power):
        return FunctionOperator(lambda f, X: X[:, 0] ** power + f(X) / 2, Box(0, 1))

    solver = FixedPointSolver(problem(1), approximator, warm_start=True).fit()
    assert_allclose(solver.set_params(operator=problem(3)).fit().predict([[0.5]]), 0.25, rtol=1e-6)
