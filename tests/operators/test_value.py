import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, SplineCollocation
from fpestim.exceptions import DivergenceError, DomainWarning
from fpestim.models import StochasticGrowth
from fpestim.operators import TimeIteration, ValueIteration
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import Discrete, MarkovChain
from tests.helpers import POINTS, UNIT, coarse, inside
from tests.test_spaces import PRINTED
from tests.user_models import GrowthBellman, Regulator, Savings, SavingsBellman

WAGES, OFFERS = np.linspace(10, 60, 51), stats.betabinom(50, 200, 100).pmf(np.arange(51))


def myopic(reward, bounds=(0, 1), controls=("y",), **members):
    members = {
        "states": ("x",),
        "controls": controls,
        "domain": UNIT,
        "discount": 0.5,
        "transition": lambda self, x, y, eps: x,
        "reward": lambda self, x, y: reward(x, y),
        "bounds": None if bounds is None else lambda self, x: bounds,
        **members,
    }
    return FixedPointSolver(
        ValueIteration(type("Myopic", (BellmanModel,), members)()), ChebyshevCollocation(2)
    )


def test_rbc_benchmark():
    class RBC(BellmanModel):
        states, controls, discount = ("k", "z"), ("k_next",), 0.95
        domain = Box(0.5 * 0.1781983, 1.5 * 0.1781983)
        shocks = MarkovChain(
            [0.9792, 0.9896, 1, 1.0106, 1.0212], PRINTED / PRINTED.sum(1, keepdims=True)
        )

        def transition(self, x, y, eps):
            return y

        def reward(self, x, y):
            return 0.05 * np.log(x[:, 1] * x[:, 0] ** (1 / 3) - y[:, 0])

        def bounds(self, x):
            return self.domain.lower, self.domain.upper

    assert FixedPointSolver(ValueIteration(RBC())).fit().policy([[0.0990891437, 1]])[
        0, 0
    ] == pytest.approx(0.1465360, abs=5e-8)


class McCall(BellmanModel):
    states, controls, discount, actions = ("wage",), ("accept",), 0.99, [0, 1]
    domain, shocks = Box(10, 60), Discrete(WAGES, OFFERS)

    def transition(self, x, y, eps):
        return np.where(y == 1, x, eps)

    def reward(self, x, y):
        return np.where(y == 1, x, 25)


@pytest.mark.parametrize("approximator", [None, SplineCollocation(51, degree=1)])
@coarse
def test_reservation_wage(approximator):
    solver = FixedPointSolver(ValueIteration(McCall()), approximator, tol=1e-12).fit()
    assert 0.01 * solver.predict([[10]])[0] == pytest.approx(47.3164997665, abs=1e-9)
    assert_array_equal(solver.policy(WAGES[:, None])[:, 0], WAGES > 47.3)


@pytest.mark.parametrize("beta", [0.9, 0.99, 0.999])
def test_growth_agrees_with_its_euler_solution_at_any_discount(beta):
    solver = FixedPointSolver(ValueIteration(GrowthBellman(beta))).fit()
    X = inside(solver.operator.model.domain)
    assert_allclose(
        solver.policy(X),
        FixedPointSolver(TimeIteration(StochasticGrowth(beta=beta))).fit().policy(X),
        1e-6,
    )
    assert solver.n_iter_ < 20 and solver.contraction_rate_ == pytest.approx(beta, abs=2e-3)


@pytest.mark.parametrize("acceleration", [None, "anderson"])
@coarse
def test_other_accelerations_agree(acceleration):
    solvers = [
        FixedPointSolver(
            ValueIteration(GrowthBellman(0.9)), ChebyshevCollocation(4), acceleration=a
        ).fit()
        for a in ("auto", acceleration)
    ]
    assert_allclose(*(solver.predict(solvers[0].states_) for solver in solvers), 2e-8)


def test_savings_agree_between_the_two_formulations():
    X = np.array([[a, z] for a in np.linspace(0, 7.5, 101) for z in (0.5, 1, 1.5)])
    by_value, by_euler = (
        FixedPointSolver(op).fit().policy(X)
        for op in (ValueIteration(SavingsBellman()), TimeIteration(Savings()))
    )
    assert_allclose(by_value, by_euler, atol=2e-3)
    assert by_value[0] == 0 and by_value.min() == 0


def test_two_unbounded_controls_match_riccati():
    m = Regulator()
    P = linalg.solve_discrete_are(np.sqrt(0.95) * m.A, np.sqrt(0.95) * m.B, np.eye(2), m.R)
    gain = np.linalg.solve(m.R + 0.95 * m.B.T @ P @ m.B, 0.95 * m.B.T @ P @ m.A)
    solver, X = FixedPointSolver(ValueIteration(m), ChebyshevCollocation(2)).fit(), inside(m.domain)
    assert_allclose(solver.policy(X), -X @ gain.T, atol=1e-6)
    assert_allclose(solver.predict(X), -((X @ P) * X).sum(1) - 19 * 0.05**2 * np.trace(P), 1e-7)


@coarse
def test_binding_bounds_are_hit_exactly():
    found = myopic(lambda x, y: -((y - 3 * x + 1) ** 2), (0.1, 0.7)).fit().policy(POINTS)
    wanted = np.clip(3 * POINTS - 1, 0.1, 0.7)
    assert_allclose(found, wanted, atol=1e-8)
    assert_array_equal(found[np.isin(wanted, [0.1, 0.7])], wanted[np.isin(wanted, [0.1, 0.7])])

    def coupled(x, y):
        return -((y[:, 0] - 2) ** 2) - (y[:, 1] - y[:, 0] * x[:, 0]) ** 2

    found = myopic(coupled, ([0, -1], [0.7, 1]), ("a", "b")).fit().policy(POINTS)
    assert_array_equal(found[:, 0], 0.7)
    assert_allclose(found[:, 1], 0.7 * POINTS[:, 0], atol=1e-7)


@pytest.mark.parametrize(
    "reward, best",
    [
        (lambda x, y: np.exp(-30 * (y - 0.2) ** 2) + 1.2 * np.exp(-3000 * (y - 0.86) ** 2), 0.86),
        (lambda x, y: np.cos(40 * (y - 0.777)) - (y - 0.777) ** 2, 0.777),
        (lambda x, y: np.minimum(3 * (y - 0.4321), 0.1 * (0.4321 - y)), 0.4321),
        (lambda x, y: np.log(y - 0.507) + np.log(0.515 - y), 0.511),
        (lambda x, y: -((y - 1e-4) ** 2), 1e-4),
    ],
    ids=["narrow peak", "many peaks", "kink", "narrow feasible set", "near a bound"],
)
def test_hard_maximisations(reward, best):
    solver = myopic(reward, initial_guess=lambda self, x: 0.2).fit()
    assert_allclose(solver.policy(POINTS), best, atol=1e-7)


@pytest.mark.parametrize(
    "members", [{}, {"bounds": None, "actions": [0, 0.5, 1]}], ids=["continuous", "finite"]
)
def test_ties_do_not_cycle(members):
    solver = (
        myopic(lambda x, y: np.ones(len(x)), transition=lambda self, x, y, eps: y, **members)
        .set_params(init=0)
        .fit()
    )
    assert solver.n_iter_ < 6
    assert_allclose(solver.predict(POINTS), 2, 1e-10)


@coarse
def test_infeasible_actions():
    solver = myopic(lambda x, y: np.where(y <= x, y, -np.inf), None, actions=[0, 0.5, 1]).fit()
    assert_array_equal(solver.policy([[0.2], [0.7], [1]])[:, 0], [0, 0.5, 1])
    with pytest.raises(DivergenceError, match=r"no feasible choice.*x=0\.06"):
        myopic(lambda x, y: np.where(y <= x, y, -np.inf), None, actions=[0.5, 1]).fit()
    with pytest.raises(TypeError, match="leaves none for bounds"):
        myopic(lambda x, y: y, actions=[0, 1]).fit()


class Inventory(BellmanModel):
    states, controls, discount, actions = ("stock",), ("order",), 0.9, np.linspace(0, 0.5, 6)
    domain, shocks = UNIT, Discrete([0.1, 0.37], [0.5, 0.5])

    def transition(self, x, y, eps):
        return np.clip(x + y - eps, 0, 1)

    def reward(self, x, y):
        return np.sqrt(x) - y


@given(*[arrays(float, 9, elements=st.floats(-50, 50))] * 2)
def test_bellman_operator_is_a_monotone_contraction(u, v):
    knots = np.linspace(0, 1, 9)[:, None]

    def step(values):
        f = SplineCollocation(9, degree=1).fit(knots, values)
        targets = ValueIteration(Inventory()).apply(
            f.predict, knots, (Inventory.shocks.values, Inventory.shocks.probabilities)
        )
        return f.fit(knots, targets).predict(POINTS)

    assert abs(step(u) - step(v)).max() <= 0.9 * abs(u - v).max() + 1e-10
    assert (step(np.maximum(u, v)) >= step(u) - 1e-10).all()


class FreeGrowth(BellmanModel):
    """No guess, and bounds that let capital leave the box in one step."""

    states, controls, discount = ("k",), ("c",), 0.99
    steady = (0.36 / (1 / 0.99 - 0.975)) ** (1 / 0.64)

    def __init__(self, gamma, span):
        self.gamma, self.span = gamma, span

    @property
    def domain(self):
        return Box(self.span[0] * self.steady, self.span[1] * self.steady)

    def transition(self, x, y, eps):
        return x**0.36 + 0.975 * x - y

    def reward(self, x, y):
        return y ** (1 - self.gamma) / (1 - self.gamma)

    def bounds(self, x):
        return 1e-3, x**0.36 + 0.975 * x


@pytest.mark.parametrize("approximator", [None, SplineCollocation(100)], ids=repr)
@pytest.mark.parametrize("span", [(0.7, 1.3), (0.3, 2)])
@pytest.mark.parametrize("gamma", [2, 5])
def test_choices_that_can_leave_the_box(gamma, span, approximator):
    solver = FixedPointSolver(ValueIteration(FreeGrowth(gamma, span)), approximator).fit()
    k = FreeGrowth.steady
    assert solver.converged_ and solver.n_iter_ < 15
    assert_allclose(solver.policy([[k]]), k**0.36 - 0.025 * k, 1e-4)


class Cake(BellmanModel):
    states, controls, domain, discount = ("size",), ("c",), Box(0.1, 2), 0.95

    def transition(self, x, y, eps):
        return x - y

    def reward(self, x, y):
        return np.log(y)

    def bounds(self, x):
        return 1e-8, x


class LogCake(Cake):
    """The state is the logarithm of the size, and the control the share that is eaten."""

    domain = Box(-2, 1)

    def transition(self, x, y, eps):
        return x + np.log1p(-y)

    def reward(self, x, y):
        return x + np.log(y)

    def bounds(self, x):
        return 1e-8, 1 - 1e-8


def test_a_state_that_leaves_the_box_for_good():
    with pytest.warns(DomainWarning):
        FixedPointSolver(ValueIteration(Cake()), accuracy=None).fit()
    solver = FixedPointSolver(ValueIteration(LogCake())).fit()  # Its tangent is exact.
    assert_allclose(solver.policy([[-1], [0.5]]), 1 - Cake.discount, 1e-5)


class Patient:
    """A saver whose best choice at the top of the box lies beyond it."""

    states, controls, discount, domain = ("assets", "income"), ("c",), 0.99, Box(0, 16)
    shocks = MarkovChain([0.1, 1.0], [[0.6, 0.4], [0.05, 0.95]])

    def __init__(self, gamma):
        self.gamma = gamma

    def transition(self, x, y, eps):
        return self.bounds(x)[1] - y

    def bounds(self, x):
        return 1e-8, 1.005 * x[:, :1] + x[:, 1:]


class PatientBellman(Patient, BellmanModel):
    def reward(self, x, y):
        return np.log(y) if self.gamma == 1 else y ** (1.0 - self.gamma) / (1 - self.gamma)


class PatientEuler(Patient, EquilibriumModel):
    def integrand(self, x, y, x_next, y_next):
        return 0.99 * 1.005 * y_next ** -float(self.gamma)

    def residual(self, x, y, e):
        return y * e ** (1 / self.gamma) - 1


@pytest.mark.parametrize("gamma", [1, 4])
def test_the_default_avoids_spurious_fixed_points(gamma):
    X = np.column_stack([np.linspace(1, 11, 50), np.ones(50)])
    by_value = FixedPointSolver(ValueIteration(PatientBellman(gamma))).fit()
    by_euler = FixedPointSolver(TimeIteration(PatientEuler(gamma))).fit()
    assert_allclose(by_value.policy(X), by_euler.policy(X), 1e-3)
