"""Operators that are written outside the library, from public imports alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.diagnostics import accuracy_report, bellman_errors, den_haan_marcet, error_lower_bound
from fpestim.integrators import RealizedShock
from fpestim.models import StochasticGrowth
from fpestim.operators import (
    BoundBellman,
    BoundEquilibrium,
    BoundOperator,
    EulerIteration,
    FunctionOperator,
    ModelOperator,
    Operator,
    ParameterizedExpectations,
    Sensitivity,
    TimeIteration,
    Traits,
    ValueIteration,
)
from fpestim.problems import BellmanModel
from fpestim.samplers import ErgodicSampler
from fpestim.solvers import backward_induction
from fpestim.spaces import MarkovChain, Normal
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS, UNIT, coarse
from tests.user_models import Growth

WEALTH = np.linspace(0.1, 5, 20)[:, None]


class BoundLogEuler(BoundEquilibrium):
    """f is the logarithm of the policy."""

    traits = Traits(pointwise=True)

    def controls(self, x, values, near=None):
        return np.exp(values)

    def start(self, batch, policy=None):
        return np.log((policy or self.equations.guess)(batch.X))

    def step(self, f, batch):
        y = self.policy(f, batch)
        return np.log(self.solve_given(batch.X, self.expect(f, batch, y), y))


class LogEuler(ModelOperator):
    def build(self):
        return BoundLogEuler(self.model)


def test_an_operator_for_equations_has_a_policy_paths_and_diagnostics():
    solver = FixedPointSolver(LogEuler(StochasticGrowth()), ChebyshevCollocation(8)).fit()
    assert_allclose(solver.predict(GROWTH_STATES), np.log(GROWTH_CONSUMPTION), atol=1e-7)
    assert_allclose(solver.policy(GROWTH_STATES)[:, 0], GROWTH_CONSUMPTION, 1e-7)
    paths = solver.simulate(30, n_paths=5, random_state=0)
    k, z, c = paths["k"], paths["z"], paths["c"]
    assert_allclose(k[:, 1:], (np.exp(z) * k**0.36 + 0.975 * k - c)[:, :-1])
    assert accuracy_report(solver, n_samples=200).residuals["simulation"]["c"][1] < 1e-7
    assert error_lower_bound(solver, GROWTH_STATES).max() < 1e-7
    assert den_haan_marcet(solver, 300, n_paths=10).rejection_rate() < 0.35


@coarse
def test_it_works_on_simulated_states():
    sampler = ErgodicSampler(300, burn_in=60)
    solver = FixedPointSolver(
        LogEuler(StochasticGrowth()), ChebyshevCollocation(4), sampler=sampler, random_state=0
    ).fit()
    assert solver.converged_ and solver.states_[:, 0].std() < 2
    assert_allclose(solver.policy(GROWTH_STATES[:1]), GROWTH_CONSUMPTION[0], 1e-5)


class Regulator(BellmanModel):
    states, controls, domain, discount = ("x",), ("u",), Box(-1, 1), 0.99
    shocks = Normal(std=0.05)

    def transition(self, x, y, eps):
        return x + y + eps

    def reward(self, x, y):
        return -(x**2) - y**2

    def bounds(self, x):
        return -2, 2


class BoundHoward(BoundBellman):
    traits = Traits(represents="value", monotone=True, costly_step=True, rate=0.99, linearizes=True)

    def step(self, f, batch):
        batch.memory["choice"], value = self.maximize(f, batch)
        return value[:, None]

    def linearize(self, f, batch, targets):
        x_next = self.equations.transition(*batch.expand(batch.memory["choice"]))
        return [Sensitivity(x_next, batch.weigh(np.full((len(x_next), 1, 1), 0.99)))]


class Howard(ModelOperator):
    def build(self):
        return BoundHoward(self.model)


def test_a_declared_derivative_gives_newton_steps():
    solver = FixedPointSolver(Howard(Regulator()), ChebyshevCollocation(2), init=0).fit()
    P = linalg.solve_discrete_are([[0.99**0.5]], [[0.99**0.5]], [[1]], [[1]]).item()
    assert solver.n_iter_ < 9 and solver.history_["accelerated"].any()
    assert_allclose(solver.predict(POINTS), -P * (POINTS[:, 0] ** 2 + 99 * 0.05**2), 1e-7)
    assert_allclose(solver.policy(POINTS), (1 - P) * POINTS, atol=1e-6)
    assert abs(bellman_errors(solver, [[0.5]])) < 1e-7


@pytest.mark.parametrize("base", [TimeIteration, EulerIteration])
@pytest.mark.parametrize("acceleration", ["auto", "newton", None])
def test_an_overridden_apply_changes_the_answer(base, acceleration):
    class Thrifty(base):
        def apply(self, f, X, rule):
            return 0.9 * super().apply(f, X, rule)

    solver = FixedPointSolver(
        Thrifty(Growth()), ChebyshevCollocation(2), acceleration=acceleration, damping=0.3
    ).fit()
    # A share s of wealth is consumed; one step gives s / (s + αβ), or s (1 − s) / αβ.
    share = 0.9 - 0.294 if base is TimeIteration else 1 - 0.294 / 0.9
    assert_allclose(solver.policy(WEALTH), share * WEALTH, 1e-7)
    assert_allclose(solver.simulate(3, initial_state=[1.0], random_state=0)["c"][0, 0], share)
    assert solver.score(WEALTH) > 7


def test_an_overridden_apply_wins_over_a_finite_horizon_and_with_a_chain():
    class Shop(BellmanModel):
        states, controls, discount, actions = ("profit",), ("open",), 0.9, [0, 1]
        shocks = MarkovChain([-1, 1], [[0.5, 0.5], [0.5, 0.5]])

        def reward(self, x, y):
            return x * y

    class Subsidised(ValueIteration):
        def apply(self, f, X, rule):
            return 1 + super().apply(f, X, rule)

    solver, X = FixedPointSolver(Subsidised(Shop())), [[-1], [1]]
    assert_allclose(solver.fit().predict(X), [14.5, 15.5])
    assert_allclose(solver.policy(X), [[0], [1]])
    assert_allclose(backward_induction(solver, 2)[0].predict(X), [2.35, 3.35])


def test_an_overridden_expectation_cannot_take_realised_shocks():
    class Halved(ParameterizedExpectations):
        def apply(self, f, X, rule):
            return super().apply(f, X, rule) / 2

    solver = FixedPointSolver(
        Halved(Growth()), sampler=ErgodicSampler(100), integrator=RealizedShock()
    )
    with pytest.raises(ValueError, match="bias"):
        solver.fit()


def test_a_problem_without_a_model_can_declare_its_derivative():
    steps = []

    class Bound(BoundOperator):
        traits = Traits(linearizes=True, rate=0.999)

        def step(self, f, batch):
            steps.append(1)
            return batch.X + 0.999 * f(batch.X / 2)

        def linearize(self, f, batch, targets):
            return [Sensitivity(batch.X / 2, np.full((1, len(batch.X), 1, 1), 0.999))]

    class Shrink(Operator):
        def bind(self, X=None):
            return Bound(UNIT)

    solver = FixedPointSolver(Shrink(), ChebyshevCollocation(3)).fit()
    assert_allclose(solver.predict(POINTS), POINTS[:, 0] / 0.5005, atol=1e-9)
    assert solver.n_iter_ <= 3 and len(steps) <= 6


def test_binding_takes_a_copy():
    operator = TimeIteration(Growth())
    bound = operator.bind()
    operator.set_params(model__beta=0.5)
    targets = bound.step(lambda X: X / 2, bound.batch(WEALTH, ([[0.0]], [1.0])))
    assert_allclose(targets, WEALTH / (1 + 2 * 0.294))
    assert FunctionOperator(lambda f, X: X).bind([[2], [5]]).space.domain == Box(2, 5)


@pytest.mark.parametrize(
    "members, error, message",
    [
        ({}, NotImplementedError, "must define step"),
        ({"step": lambda self, f, batch: f(batch.X)[:, 0]}, ValueError, r"returned shape \(3,\)"),
        (
            {"step": lambda self, f, batch: f(batch.X) / 2, "traits": Traits(linearizes=True)},
            NotImplementedError,
            "must define linearize",
        ),
        ({"traits": Traits(rate=1)}, ValueError, "rate.*below 1"),
    ],
)
def test_mistakes_in_an_operator_are_named(members, error, message):
    class Faulty(ModelOperator):
        def build(self):
            return type("Bound", (BoundEquilibrium,), members)(self.model)

    with pytest.raises(error, match=message):
        FixedPointSolver(Faulty(Growth()), ChebyshevCollocation(2)).fit()


class BoundWithClaim(BoundEquilibrium):
    """Beside consumption, the value of a claim that pays −1 for ever."""

    traits = Traits(represents="policy", roles=("policy", "auxiliary"))

    def start(self, batch, policy=None):
        return np.c_[self.equations.guess(batch.X), np.zeros(len(batch.X))]

    def step(self, f, batch):
        y = self.policy(f, batch)
        return np.c_[
            self.solve_given(batch.X, self.expect(f, batch, y), y), f(batch.X)[:, 1] / 2 - 1
        ]


class WithClaim(ModelOperator):
    def build(self):
        return BoundWithClaim(self.model, n_outputs=2)


def test_an_auxiliary_output_is_no_control_and_is_not_clipped():
    solver = FixedPointSolver(WithClaim(StochasticGrowth())).fit()
    assert_allclose(solver.policy(GROWTH_STATES), GROWTH_CONSUMPTION[:, None], rtol=1e-4)
    assert_allclose(solver.predict(GROWTH_STATES)[:, 1], -2, rtol=1e-6)


def test_the_auxiliary_outputs_come_last():
    with pytest.raises(ValueError, match="roles must list 'value', and then"):
        Traits(represents="value", roles=("auxiliary", "value"))
