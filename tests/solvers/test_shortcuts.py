"""The shortcuts for many states end where the usual way does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim._numerics.krylov import solve_by_sweeps
from fpestim._numerics.stencil import stencil_points
from fpestim.integrators import MonomialRule
from fpestim.models import MultiCountry
from fpestim.operators import EulerIteration, ParameterizedExpectations, TimeIteration
from fpestim.problems import EquilibriumModel
from fpestim.spaces import Normal
from tests.helpers import coarse, inside


@given(st.integers(4, 9), st.integers(0, 100))
def test_the_stencil_gives_any_quadratic(d, seed):
    rng, box = np.random.default_rng(seed), Box(np.arange(d), 2 * np.arange(d) + 1)
    H, slope = rng.normal(size=(d, d)), rng.normal(size=d)

    def quadratic(X):
        return np.c_[((X @ H) * X).sum(1) + X @ slope, 1 + X[:, 0]]

    X, test = box.from_cube(stencil_points(d)), inside(box)
    series = ChebyshevCollocation(2, terms="complete", domain=box).fit(X, quadratic(X))
    assert len(X) == series.coef_.shape[1]
    assert_allclose(series.predict(test), quadratic(test), atol=1e-9)


class Counted(MultiCountry):
    rows = 0

    def integrand(self, x, y, x_next, y_next):
        Counted.rows += len(x)
        return super().integrand(x, y, x_next, y_next)


@pytest.mark.parametrize("operator", [TimeIteration, EulerIteration, ParameterizedExpectations])
def test_the_fixed_point_is_the_full_rules(operator):
    Counted.rows, model = 0, Counted(5, sigma=0.005)
    solver = FixedPointSolver(operator(model), ChebyshevCollocation(3), accuracy=None).fit()
    rows = Counted.rows
    rule = solver.integrator_.rule(solver.operator.model.shocks)
    targets = solver.operator.apply(solver.predict, solver.states_, rule)
    again = ChebyshevCollocation(3, domain=solver.approximator_.domain_).fit(
        solver.states_, targets
    )
    assert_allclose(again.predict(solver.states_), solver.predict(solver.states_), 1e-8)
    assert rows < 0.5 * solver.n_iter_ * len(solver.states_) * len(rule.weights)


class Prices(EquilibriumModel):
    """Each price is exp(a·Σx) plus a share of the next, whose weight has a mean of 1."""

    def __init__(self, n=4, std=0.1, a=1.0, share=0.5):
        self.n, self.std, self.a, self.share = n, std, a, share

    states = property(lambda self: tuple(f"x{j}" for j in range(self.n)))
    controls = ("p", "q", "r", "s")
    domain = property(lambda self: Box([-0.3] * self.n, [0.3] * self.n))
    shocks = property(lambda self: Normal(std=[self.std] * self.n))

    def transition(self, x, y, eps):
        return 0.3 * x + eps

    def integrand(self, x, y, x_next, y_next, eps):
        return np.exp(self.a * x.sum(1, keepdims=True)) + self.share * y_next * self.weight(eps)

    def weight(self, eps):
        return 1.0

    def residual(self, x, y, e):
        return y - e


@pytest.mark.parametrize("sign", [1, -1])
def test_risk_that_the_mean_cannot_stand_for(sign):
    """At the mean shock the weight is 0, or so large that steps diverge."""

    class Risky(Prices):
        def weight(self, eps):
            square = (eps[:, :1] / self.std) ** 2
            return square if sign > 0 else 3 - 2 * square

    solver = FixedPointSolver(Risky(a=0, share=0.9), integrator=MonomialRule(5)).fit()
    assert solver.converged_
    assert_allclose(solver.predict(np.zeros((1, 4))), 10, 1e-7)


def test_a_jacobian_that_differs_between_states():
    class Uneven(Prices):
        def residual(self, x, y, e):
            return (y - e) * np.exp(8 * x[:, :1])

    solver = FixedPointSolver(Uneven(a=0)).fit()
    assert_allclose(solver.predict(inside(Uneven().domain)), 2, 1e-7)


def test_many_countries_on_the_stencil(tmp_path):
    solver = FixedPointSolver(MultiCountry(12), checkpoint=tmp_path / "a.npz").fit()
    X = inside(MultiCountry(12).domain)
    assert len(solver.states_) == 325 and abs(solver.residuals(X)).max() < 2e-5
    scattered = FixedPointSolver(MultiCountry(12), accuracy=None).fit()
    assert len(scattered.states_) == 650
    assert abs(scattered.predict(X) - solver.predict(X)).max() < 2 * solver.solution_error_
    assert_allclose(solver.predict(X), solver.fit().predict(X), 1e-14)


@coarse
def test_scattered_states_are_kept_where_the_stencil_is_worse():
    solver = FixedPointSolver(Prices(24, std=0.001, a=0.3), ChebyshevCollocation(2)).fit()
    assert len(solver.states_) == 650


@given(st.integers(0, 1000), st.floats(0.5, 0.97), st.sampled_from([2, 14, 100]))
def test_sweeps_solve_a_discounted_chain(seed, discount, row_length):
    rng = np.random.default_rng(seed)
    moves = sparse.random_array((60, 60), density=0.1, rng=rng) + sparse.eye_array(60, k=1)
    J = (discount * moves / np.maximum(moves.sum(1), 1e-9)[:, None]).tocsr()
    right = rng.normal(size=60)
    found = solve_by_sweeps(J.dot, right, 1e-9, row_length)
    assert_allclose(found, np.linalg.solve(np.eye(60) - J, right), atol=1e-6)


def test_sweeps_give_up_on_a_long_cycle():
    J = 0.9999 * sparse.csr_array(np.roll(np.eye(1000), 1, axis=1))
    assert solve_by_sweeps(J.dot, np.eye(1000)[0], 1e-4, 1) is None
