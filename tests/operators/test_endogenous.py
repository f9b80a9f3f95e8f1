"""Endogenous grid points, beside closed forms, time iteration and a solver written by hand."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fpestim import (
    Box,
    ChebyshevCollocation,
    FixedPointSolver,
    SplineCollocation,
)
from fpestim._numerics.secant import follow_roots
from fpestim.exceptions import AccuracyWarning
from fpestim.models import BrockMirman, StochasticGrowth
from fpestim.operators import EndogenousGrid, TimeIteration
from fpestim.problems import EquilibriumModel
from fpestim.solvers import backward_induction
from fpestim.spaces import Discrete, MarkovChain, Normal

R, INCOMES = 1.02, np.array([0.3, 1.0, 1.6])
MOVES = np.array([[0.7, 0.3, 0.0], [0.1, 0.8, 0.1], [0.0, 0.25, 0.75]])
ASSETS = 20 * np.linspace(0, 1, 201) ** 3
X = np.column_stack([np.tile(ASSETS, 3), np.repeat(INCOMES, len(ASSETS))])


def by_hand(beta=0.95, n_periods=3000):
    """Consumption at X, on 6,000 points."""
    a = 200 * np.linspace(0, 1, 6000) ** 4
    c = R * a + INCOMES[:, None]
    for _ in range(n_periods):
        cash = (beta * R * MOVES @ c**-2) ** -0.5 + a
        new = np.array([R * a + y - np.interp(R * a + y, m, a) for y, m in zip(INCOMES, cash)])
        c, change = new, abs(new / c - 1).max()
        if change < 1e-9:
            break
    return np.concatenate([np.interp(ASSETS, a, row) for row in c])


TRUE = by_hand()


class Saving(EquilibriumModel):
    """The control is tomorrow's assets."""

    states, controls = ("a", "income"), ("saving",)
    domain, shocks = Box(0, 20), MarkovChain(INCOMES, MOVES)

    def __init__(self, beta=0.95):
        self.beta = beta

    def cash(self, x):
        return R * x[:, :1] + x[:, 1:]

    def consumption(self, x, y):
        return self.cash(x) - y

    def transition(self, x, y, eps):
        return y

    def integrand(self, x, y, x_next, y_next):
        return self.beta * R * self.consumption(x_next, y_next) ** -2

    def residual(self, x, y, e):
        return e**-0.5 / self.consumption(x, y) - 1

    def bounds(self, x):
        return 0.0, self.cash(x) - 1e-9

    def error(self, solver, true=TRUE):
        return abs(self.consumption(X, solver.policy(X))[:, 0] / true - 1).max()


class Spending(Saving):
    """The control is consumption."""

    controls = ("c",)

    def consumption(self, x, y):
        return y

    def transition(self, x, y, eps):
        return self.cash(x) - y

    def residual(self, x, y, e):
        return e * y**2 - 1

    def bounds(self, x):
        return 1e-9, self.cash(x)


class Cash(Spending):
    """The state is cash."""

    domain = Box(0.3, 22.5)

    def cash(self, x):
        return x[:, :1]

    def transition(self, x, y, eps):
        return R * (x[:, :1] - y) + eps

    def error(self, solver, true=TRUE):
        return abs(solver.predict(np.hstack([Saving().cash(X), X[:, 1:]])) / true - 1).max()


class Wealth(Cash):
    """The state is cash, and the control is what is saved of it."""

    def consumption(self, x, y):
        return x[:, :1] - y

    def transition(self, x, y, eps):
        return R * y + eps

    residual, bounds = Saving.residual, Saving.bounds

    def error(self, solver, true=TRUE):
        at = np.hstack([Saving().cash(X), X[:, 1:]])
        return abs((at[:, 0] - solver.predict(at)) / true - 1).max()


class Remembering(Saving):
    """Today's income scales the integrand, so that the chain cannot be folded."""

    def integrand(self, x, y, x_next, y_next):
        return x[:, 1:] * super().integrand(x, y, x_next, y_next)

    def residual(self, x, y, e):
        return super().residual(x, y, e / x[:, 1:])


class TwoTerms(Saving):
    def integrand(self, x, y, x_next, y_next):
        term = super().integrand(x, y, x_next, y_next)
        return np.hstack([0.25 * term, 3 * term])

    def residual(self, x, y, e):
        return super().residual(x, y, e[:, :1] + e[:, 1:] / 4)


def line(n, model=None):
    box = (model or Saving).domain
    knots = box.lower + np.ptp([box.lower, box.upper]) * np.linspace(0, 1, n) ** 3
    return SplineCollocation(knots=knots, degree=1)


@pytest.mark.parametrize("kind", [Saving, Spending, Cash, Wealth, Remembering, TwoTerms])
def test_a_household_passed_alone_gets_it_in_every_form(kind):
    solver = FixedPointSolver(kind(), accuracy=2e-4).fit()
    assert isinstance(solver.operator_, EndogenousGrid)
    assert kind().error(solver) < solver.solution_error_ < 2e-4


@pytest.mark.parametrize("kind", [Saving, Cash])
def test_the_error_falls_with_the_knots(kind):
    solvers = [
        FixedPointSolver(EndogenousGrid(kind()), line(n, kind), accuracy=None).fit()
        for n in (50, 800)
    ]
    coarse, fine = (kind().error(solver) for solver in solvers)
    assert fine < 1e-3 and fine < coarse / 10


@pytest.mark.parametrize("kind", [Saving, Spending, Remembering, TwoTerms])
def test_the_derivative_on_a_line_is_that_of_the_step(kind):
    solver = FixedPointSolver(EndogenousGrid(kind()), line(40), accuracy=None).fit()
    bound, states = EndogenousGrid(kind()).bind(), solver.states_
    knots, coef = states[::3, 0], solver.approximator_.coef_
    batch = bound.batch(states)
    batch.line = knots

    def step(table):
        spline = SplineCollocation(knots=knots, degree=1).fit(knots[:, None], table)
        cell = bound.space.chain.index_of
        return bound.step(
            lambda x: spline.predict(x[:, :1])[np.arange(len(x)), cell(x), None], batch
        )

    change = np.outer(np.sqrt(1 + knots), [1.0, -0.5, 0.7])
    moved, base = step(coef.T + 1e-7 * change), step(coef.T)
    free = np.isclose(solver.policy(states), base)[:, 0]
    found = bound.linearize_on_line(batch)(change.ravel())
    assert_allclose(found[free], (moved - base)[free, 0] / 1e-7, atol=1e-3)


def test_patience_costs_few_steps_and_the_plain_iteration_agrees():
    def solve(**options):
        return FixedPointSolver(EndogenousGrid(Saving(0.979)), line(500), **options).fit()

    fast, plain = solve(accuracy=None), solve(accuracy=None, acceleration=None, tol=1e-7)
    assert plain.n_iter_ > 4 * fast.n_iter_
    assert_allclose(fast.predict(X), plain.predict(X), atol=4e-6)


def test_a_step_at_any_states_is_the_exact_one():
    def eat_all(x):
        return 0 * x[:, 0]

    found = np.maximum(EndogenousGrid(Saving()).apply(eat_all, X), 0)
    assert_allclose(Saving().cash(X)[:, 0] - found, by_hand(n_periods=1), rtol=1e-4)


@pytest.mark.parametrize("kind", [Saving, Cash])
def test_a_finite_horizon(kind):
    last = (lambda x: 0 * x[:, 0]) if kind is Saving else (lambda x: x[:, 0])
    first = backward_induction(FixedPointSolver(EndogenousGrid(kind()), init=last), 4)[0]
    assert kind().error(first, by_hand(n_periods=4)) < first.solution_error_ < 1e-3


@pytest.mark.parametrize("approximator", [None, ChebyshevCollocation(12)])
def test_a_smooth_model_has_its_closed_form(approximator):
    solver = FixedPointSolver(EndogenousGrid(BrockMirman()), approximator).fit()
    assert_allclose(solver.predict([[0.5], [2.0]]), [0.353, 1.412], rtol=1e-7)
    assert isinstance(FixedPointSolver(BrockMirman()).fit().operator_, TimeIteration)


@pytest.mark.parametrize("law", [Normal(std=0.2), Discrete([-1.0, 0.1], [0.1, 0.9])])
def test_independent_incomes_agree_with_time_iteration(law):
    class Model(Cash):
        states, shocks = ("cash",), law

        def transition(self, x, y, eps):
            return R * (x - y) + np.exp(eps)

    cash = np.geomspace(0.3, 22, 300)[:, None]
    ours, theirs = (FixedPointSolver(op).fit() for op in (Model(), TimeIteration(Model())))
    assert isinstance(ours.operator_, EndogenousGrid)
    assert_allclose(ours.predict(cash), theirs.predict(cash), rtol=3e-4)


def test_a_cap_on_saving_binds():
    class Capped(Saving):
        def bounds(self, x):
            return 0.0, np.minimum(self.cash(x) - 1e-9, 3.0)

    ours, theirs = (FixedPointSolver(op).fit() for op in (Capped(), TimeIteration(Capped())))
    assert ours.predict(X).max() == 3
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-3)


def test_too_few_knots_are_warned_of():
    with pytest.warns(AccuracyWarning, match="approximation"):
        solver = FixedPointSolver(EndogenousGrid(Saving()), line(15)).fit()
    assert Saving().error(solver) < solver.solution_error_


def test_threads_checkpoints_and_pickles_change_nothing(tmp_path):
    def solve(**options):
        return FixedPointSolver(EndogenousGrid(Saving()), line(100), accuracy=None, **options).fit()

    whole, path = solve(), tmp_path / "run.npz"
    assert_array_equal(solve(n_jobs=2).predict(X), whole.predict(X))
    with warnings.catch_warnings(action="ignore"):
        assert not solve(checkpoint=path, max_iter=9).converged_
    assert_allclose(solve(checkpoint=path).predict(X), whole.predict(X), atol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(whole)).predict(X), whole.predict(X))


class Habit(Saving):
    def integrand(self, x, y, x_next, y_next):
        return super().integrand(x, y, x_next, y_next) * self.consumption(x, y) ** 2

    def residual(self, x, y, e):
        return 1 - e


class Costly(Saving):
    def transition(self, x, y, eps):
        return 0.5 * x[:, :1] + np.sqrt(1 + y) - 1


class Working(Saving):
    controls = ("saving", "hours")

    def transition(self, x, y, eps):
        return y[:, 0]

    def bounds(self, x):
        return 0.0, 1.0


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (StochasticGrowth(), "2 continuous states"),
        (Working(), "2 controls"),
        (Habit(), "move today's terms into `residual`"),
        (Costly(), "its next state does not follow"),
    ],
)
def test_any_other_model_is_refused_with_the_reason(model, reason):
    with pytest.raises(ValueError, match=reason):
        FixedPointSolver(EndogenousGrid(model)).fit()


@given(st.floats(0.01, 100), st.floats(0.01, 100), st.sampled_from([-3.0, -1.0, 0.5, 2.0]))
def test_roots_are_followed_past_poles(root, start, power):
    def F(x, rows):
        return np.where(x > 0, (abs(x) / root) ** power - 1, np.nan)

    slope = np.array([power * (start / root) ** power / start])
    with np.errstate(all="ignore"):
        found = follow_roots(F, np.array([start]), slope, 0.0, 1.0)
    # From very far away it may give up, but it never reports a false root.
    assert (np.isnan(found[0]) and not 0.02 < root / start < 50) or abs(found[0] / root - 1) < 1e-9
