"""Parameterized expectations on simulated states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, PEARegression
from fpestim.exceptions import DivergenceError
from fpestim.integrators import GaussHermite, RealizedShock
from fpestim.models import MultiCountry, StochasticGrowth
from fpestim.operators import ParameterizedExpectations, TimeIteration, ValueIteration
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.samplers import ErgodicSampler
from fpestim.solvers import continuation, least_squares_learning, raise_degree
from fpestim.spaces import Normal
from tests.helpers import coarse
from tests.user_models import Labor, Savings


def pea(model, degree, sampler=2000, **options):
    sampler = ErgodicSampler(sampler) if isinstance(sampler, int) else sampler
    options = {"sampler": sampler, "random_state": 0, "accuracy": None, **options}
    return FixedPointSolver(ParameterizedExpectations(model), PEARegression(degree), **options)


def fresh_states(solver, n_paths=50):
    states = solver.simulate(400, n_paths=n_paths, random_state=99).states[:, 200:]
    return states.reshape(-1, states.shape[2])


@pytest.fixture(scope="module")
def exact():
    return FixedPointSolver(
        ParameterizedExpectations(StochasticGrowth(gamma=1)), ChebyshevCollocation(10)
    ).fit()


@pytest.mark.parametrize("integrator", [None, RealizedShock()])
def test_known_coefficients(integrator):
    start = {"init": lambda X: 2.6 * (X[:, 0] / 0.2) ** -0.3 * np.exp(-0.8 * X[:, 1])}
    fitted = (
        pea(StochasticGrowth(gamma=1, delta=1), 1, integrator=integrator, **start)
        .fit()
        .approximator_
    )
    assert_allclose(
        [fitted.intercept_, *fitted.coef_], [-np.log(1 - 0.36 * 0.99), -0.36, -1], atol=1e-6
    )


def test_continuation_in_depreciation_agrees_with_collocation(exact):
    path = continuation(
        pea(StochasticGrowth(gamma=1), 3), "operator__model__delta", [1, 0.5, 0.1, 0.025]
    )
    assert [solver.operator.model.delta for solver in path] == [1, 0.5, 0.1, 0.025]
    X = fresh_states(exact)
    assert_allclose(path[-1].policy(X), exact.policy(X), 1e-6)


@pytest.mark.slow
def test_error_with_realised_shocks_falls_like_the_root_of_the_sample(exact):
    X, sizes = fresh_states(exact, 10), [1000, 8000, 64_000]

    def error(size, seed):
        solver = pea(
            StochasticGrowth(gamma=1),
            2,
            size,
            integrator=RealizedShock(),
            tol=1e-6,
            random_state=seed,
        )
        return np.mean((solver.fit().predict(X) / exact.predict(X) - 1) ** 2)

    errors = [np.sqrt(np.mean([error(size, seed) for seed in range(5)])) for size in sizes]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.15)


@pytest.mark.parametrize(
    "degree, published", [(1, -3.4), (2, -4.9), (3, -6.0), (4, -7.0), (5, -7.2)]
)
def test_quadrature_reaches_the_published_accuracy(degree, published):
    solver = pea(
        StochasticGrowth(gamma=1, delta=0.02), degree, 10_000, integrator=GaussHermite(10)
    ).fit()
    assert np.log10(abs(solver.residuals(fresh_states(solver))).max()) < published


def test_the_papers_iteration_has_the_same_fixed_point():
    sampler = ErgodicSampler(400, n_paths=1, burn_in=20)
    fast = pea(StochasticGrowth(gamma=1, delta=0.2), 1, sampler, integrator=RealizedShock()).fit()
    paper = clone(fast).set_params(acceleration=None, damping=0.2, approximator__max_steps=1).fit()
    assert_allclose(paper.states_, fast.states_, atol=1e-6)
    assert_allclose(paper.predict(fast.states_), fast.predict(fast.states_), 1e-7)
    model, x, c = fast.operator.model, fast.states_, fast.policy(fast.states_)
    assert_allclose(model.transition(x, c, 0 * c)[0][:-1], x[1:, 0], 1e-7)


def test_short_runs_from_given_states_solve_a_transition():
    starts = [[10.0, 0.0], [12.0, 0.03], [14.0, -0.03]]
    solver = pea(StochasticGrowth(), 4, ErgodicSampler(40, n_paths=30, initial_states=starts)).fit()
    assert solver.states_.shape == (1200, 2)
    assert_array_equal(solver.states_[:3], starts)
    assert solver.score(solver.simulate(30, initial_state=[11, 0], random_state=1).states[0]) > 5


def test_twenty_states():
    solver = pea(MultiCountry(10), 2, 3000, tol=1e-7).fit()
    assert abs(solver.residuals(fresh_states(solver, 5)[::5])).max() < 1e-7


@pytest.mark.parametrize(
    "model, digits", [(Labor(), 5), (Savings(), 1.5)], ids=["no closed form", "chain"]
)
@coarse
@pytest.mark.slow
def test_users_models(model, digits):
    solver = FixedPointSolver(
        TimeIteration(model), sampler=ErgodicSampler(500), tol=1e-6, random_state=0
    ).fit()
    assert solver.converged_ and solver.score(fresh_states(solver, 5)) > digits


class Price(EquilibriumModel):
    states, controls, domain, shocks = ("x",), ("p",), Box(-1, 1), Normal(std=0.1)

    def __init__(self, drift=0.0):
        self.drift = drift

    def transition(self, x, y, eps):
        return y + self.drift * x + eps

    def integrand(self, x, y, x_next, y_next):
        return x_next

    def residual(self, x, y, e):
        return y - 0.5 * x


def test_without_shocks_the_slope_is_still_found():
    class Fishery(BellmanModel):
        states, controls, discount, domain = ("stock",), ("catch",), 0.9, Box(6, 9)

        def transition(self, x, y, eps):
            return 4 * (x - y) - 0.5 * (x - y) ** 2

        def reward(self, x, y):
            return 2 * np.sqrt(y) - 0.2 * y

        def bounds(self, x):
            return 0, x

    left = 4 - 1 / 0.9  # Where the stock's marginal growth equals the interest rate.
    stock = 4 * left - 0.5 * left**2
    solver = FixedPointSolver(
        ValueIteration(Fishery()), sampler=ErgodicSampler(300), random_state=0
    )
    assert_allclose(solver.fit().policy([[stock]]), stock - left, 1e-3)


def test_paths_that_drift_away_for_ever_are_not_a_solution():
    class Hoard(Price):
        def transition(self, x, y, eps):
            return x + 0.05 + 0.1 * eps

    with pytest.raises(DivergenceError, match="still moving away"):
        FixedPointSolver(TimeIteration(Hoard()), sampler=ErgodicSampler(100), random_state=0).fit()


def test_paths_that_explode_are_contained_or_reported():
    solver = FixedPointSolver(
        TimeIteration(Price()),
        ChebyshevCollocation(1),
        sampler=ErgodicSampler(2000),
        warm_start=True,
        random_state=0,
    )
    solver.set_params(operator__model__drift=0.45).fit()
    assert abs(solver.states_).max() > 0.5
    with pytest.raises(DivergenceError, match="explode"):
        solver.set_params(operator__model__drift=0.7).fit()


def test_learning_converges_to_the_same_fixed_point():
    solver = pea(
        StochasticGrowth(gamma=1),
        1,
        10_000,
        init=lambda X: 0.38 * np.exp(-0.3 * X[:, 1]) * (X[:, 0] / 38) ** -0.5,
    )
    learned, fixed = least_squares_learning(solver, 3000, random_state=0), clone(solver).fit()
    X = fresh_states(fixed)
    assert abs(learned.forecasts_[0] / fixed.predict([[37.99, 0]]) - 1) > 0.03
    assert_allclose(learned.policy(X), fixed.policy(X), 2e-3)


@coarse
def test_raising_the_degree_keeps_only_useful_terms():
    class Separable(EquilibriumModel):
        states, controls, domain, shocks = (
            ("a", "b"),
            ("p",),
            Box([-1, -1], [1, 1]),
            Normal(std=[0.3, 0.3]),
        )

        def transition(self, x, y, eps):
            return 0.5 * x + eps

        def integrand(self, x, y, x_next, y_next):
            return np.exp(x[:, 0] ** 2 + x[:, 1])

        def residual(self, x, y, e):
            return y / e - 1

    low = FixedPointSolver(ParameterizedExpectations(Separable()), PEARegression(1)).fit()
    high = raise_degree(low)
    assert low.approximator_.degree_ == 1 and high.score(low.states_) > 8
    assert [2, 0] in high.approximator_.terms_.tolist()
    assert len(raise_degree(high).approximator_.terms_) == len(high.approximator_.terms_) < 6
