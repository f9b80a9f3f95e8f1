"""``PostDecision`` on problems with kinks whose solutions are known in closed form."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, SplineCollocation
from fpestim.diagnostics import accuracy_report
from fpestim.exceptions import AccuracyWarning
from fpestim.integrators import GaussHermite, Trapezoid
from fpestim.models import StochasticGrowth
from fpestim.operators import PostDecision, TimeIteration, ValueIteration
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.samplers import SobolSampler
from fpestim.solvers import backward_induction
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, coarse, inside


def call(mean, std):
    """E max(0, z) for a normal z."""
    return mean * stats.norm.cdf(mean / std) + std * stats.norm.pdf(mean / std)


class Kinked:
    """Its solution is max(0, w·x − strike), with a kink across all variables."""

    def __init__(self, n_dims=2, rho=0.8, sigma=0.2, strike=0.1, beta=0.9, correlation=0.0):
        self.n_dims, self.rho, self.sigma, self.strike = n_dims, rho, sigma, strike
        self.beta, self.correlation = beta, correlation

    @property
    def states(self):
        return tuple(f"x{j}" for j in range(self.n_dims))

    @property
    def domain(self):
        return Box([-1] * self.n_dims, [1] * self.n_dims)

    @property
    def shocks(self):
        common = self.correlation
        return Normal(cov=self.sigma**2 * (common + (1 - common) * np.eye(self.n_dims)))

    @property
    def weights(self):
        return 0.7 ** np.arange(self.n_dims)

    def transition(self, x, y, eps):
        return self.rho * x + eps

    def truth(self, x):
        return np.maximum(x @ self.weights - self.strike, 0)

    def flow(self, x):
        """What today must pay, for today and tomorrow together to be worth w·x − strike."""
        std = np.sqrt(self.weights @ self.shocks.cov @ self.weights)
        index = x @ self.weights
        return index - self.strike - self.beta * call(self.rho * index - self.strike, std)


class Stopping(Kinked, BellmanModel):
    controls, actions = ("stay",), [0, 1]

    def reward(self, x, y):
        return y[:, 0] * self.flow(x)

    def discount(self, x, y):
        return self.beta * y


class Floor(Kinked, EquilibriumModel):
    controls = ("price",)

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        return y[:, 0] - self.flow(x) - self.beta * e[:, 0]

    def bounds(self, x):
        return 0, np.inf


def true_error(solver, model):
    X = inside(model.domain, 3000, 1.1).clip(-1, 1)
    return abs(solver.predict(X) - model.truth(X)).max() / model.truth(X).max()


@pytest.mark.parametrize("kind", [Stopping, Floor])
@pytest.mark.parametrize(("n_dims", "correlation"), [(1, 0), (2, 0), (2, 0.6), (3, 0)])
def test_a_kink_across_the_variables(kind, n_dims, correlation):
    model = kind(n_dims, correlation=correlation)
    solver = FixedPointSolver(PostDecision(model)).fit()
    assert true_error(solver, model) < 3e-4


@pytest.mark.parametrize("kind", [Stopping, Floor])
def test_a_model_alone_gets_it_at_a_kink(kind):
    solver = FixedPointSolver(kind(), accuracy=3e-5).fit()
    assert isinstance(solver.operator_, PostDecision) and true_error(solver, kind()) < 3e-5


def test_a_smooth_model_keeps_its_series():
    assert isinstance(
        FixedPointSolver(StochasticGrowth()).fit().approximator_, ChebyshevCollocation
    )


@coarse
@settings(max_examples=25)
@given(
    kind=st.sampled_from([Stopping, Floor]),
    n_dims=st.integers(2, 3),
    rho=st.floats(0.3, 0.97),
    sigma=st.floats(0.05, 0.4),
    strike=st.floats(-0.5, 0.5),
    beta=st.floats(0.5, 0.98),
    n_knots=st.integers(4, 14),
    degree=st.sampled_from([1, 3]),
)
def test_the_estimate_is_at_least_half_of_the_error(kind, n_knots, degree, **parameters):
    model, spline = kind(**parameters), SplineCollocation(n_knots, degree=degree)
    solver = FixedPointSolver(PostDecision(model), spline).fit()
    assert true_error(solver, model) < 2 * solver.solution_error_ + 1e-7


@coarse
def test_a_coarse_rule_is_used_and_shows_as_the_source():
    solver = FixedPointSolver(PostDecision(Floor()), integrator=GaussHermite(3)).fit()
    assert max(solver.error_sources_, key=solver.error_sources_.get) == "integration"
    assert 1e-3 < true_error(solver, Floor()) < 2 * solver.solution_error_


def test_a_factor_of_today_and_an_endogenous_state():
    solver = FixedPointSolver(PostDecision(StochasticGrowth()), accuracy=1e-5).fit()
    assert_allclose(solver.predict(GROWTH_STATES), GROWTH_CONSUMPTION, rtol=2e-5)


class Regimes(BellmanModel):
    """A call that is paid once, after a wait. Its risk depends on a chain and an action."""

    states, controls, actions = ("x", "wait", "regime"), ("bold",), [0, 1]
    domain, discrete = Box(-1, 1), {"wait": [0, 1]}
    chain = MarkovChain([1.0, 2.0], [[0.9, 0.1], [0.3, 0.7]])
    shocks = chain, Normal(std=0.1), Discrete([0.0, -0.3], [0.8, 0.2])

    def __init__(self, taste_shock=None):
        self.taste_shock = taste_shock

    def transition(self, x, y, eps):
        return x[:, 0] + (1 + y[:, 0]) * eps[:, 0] * eps[:, 1] + eps[:, 2], x[:, 1] + 1

    def reward(self, x, y):
        return np.where(x[:, 1] == 1, np.maximum(x[:, 0], 0), -0.02 * y[:, 0])

    def discount(self, x, y):
        return 1 - x[:, 1]

    def worth(self, x, bold):
        by_regime = [
            0.8 * call(x, std) + 0.2 * call(x - 0.3, std)
            for std in (1 + bold) * np.array([0.1, 0.2])
        ]
        return self.chain.transition_matrix[1] @ by_regime - 0.02 * bold


@pytest.mark.parametrize("scale", [None, 0.01])
def test_a_kernel_for_each_action_and_each_move_of_a_chain(scale):
    model, x = Regimes(scale), np.linspace(-1, 1, 101)
    solver = FixedPointSolver(PostDecision(model)).fit()
    X, worth = np.c_[x, 0 * x, 2 + 0 * x], np.array([model.worth(x, 0), model.worth(x, 1)])
    if scale is None:
        assert_allclose(solver.predict(X), worth.max(0), atol=2e-4)
    else:
        odds = np.exp(worth / scale)
        assert_allclose(solver.predict(X), scale * np.log(2 * odds.sum(0)), atol=2e-4)
        assert_allclose(solver.choice_probabilities(X), (odds / odds.sum(0)).T, atol=1e-3)


class Sensitive(BellmanModel):
    """Risk-sensitive preferences, under which the value is linear."""

    states, controls, actions = ("x",), ("idle",), [0]
    domain, shocks, discount = Box(-1, 1), Normal(std=0.2), 0.9

    def transition(self, x, y, eps):
        return 0.5 * x + eps

    def reward(self, x, y):
        return x

    def risk_transform(self, v):
        return np.exp(-v)

    def inverse_risk_transform(self, e):
        return -np.log(e)


def test_recursive_preferences():
    slope, x = 1 / 0.55, np.linspace(-1, 1, 9)
    solver = FixedPointSolver(PostDecision(Sensitive())).fit()
    assert_allclose(solver.predict(x[:, None]), slope * x - 4.5 * (0.2 * slope) ** 2, atol=5e-4)


class Regulator(BellmanModel):
    """A linear regulator under a SciPy law that multiplies the state."""

    states, controls, discount = ("x",), ("u",), 0.9
    domain, shocks = Box(-1, 1), stats.uniform(0.5, 1)

    def transition(self, x, y, eps):
        return (x + y) * eps

    def reward(self, x, y):
        return -(x**2) - y**2

    def bounds(self, x):
        return -2, 2


def test_a_continuous_control_under_a_multiplied_shock():
    k, x = 0.9 * 13 / 12, np.linspace(-1, 1, 9)
    P = np.roots([k, 1 - 2 * k, -1]).max()
    solver = FixedPointSolver(PostDecision(Regulator())).fit()
    assert_allclose(solver.predict(x[:, None]), -P * x**2, atol=2e-4)
    assert_allclose(solver.policy(x[:, None])[:, 0], -k * P / (1 + k * P) * x, atol=2e-4)


class Bent(Stopping):
    """In the variable asinh(x), it is the same problem."""

    def transition(self, x, y, eps):
        return np.sinh(super().transition(np.arcsinh(x), y, eps))

    def reward(self, x, y):
        return super().reward(np.arcsinh(x), y)

    def truth(self, x):
        return super().truth(np.arcsinh(x))


class HalfBent(Floor):
    """The first shock moves the second state too, by an amount that depends on the first state."""

    def _straight(self, x):
        return np.c_[x[:, 0], x[:, 1] - 0.3 * np.sin(x[:, 0])]

    def transition(self, x, y, eps):
        z = super().transition(self._straight(x), y, eps)
        return z[:, 0], z[:, 1] + 0.3 * np.sin(z[:, 0])

    def flow(self, x):
        return super().flow(self._straight(x))

    def truth(self, x):
        return super().truth(self._straight(x))


class Entangled(Floor):
    def integrand(self, x, y, x_next, y_next):
        return y_next + y

    def residual(self, x, y, e):
        return super().residual(x, y, e - y)


class ReadsTheShock(Floor):
    """The factor that it reads tilts the shock's mean back to zero."""

    def transition(self, x, y, eps):
        return self.rho * x + eps - self.sigma**2

    def integrand(self, x, y, x_next, y_next, eps):
        return y_next * np.exp(eps - self.sigma**2 / 2)


@pytest.mark.parametrize("model", [Bent(1), HalfBent(), Entangled(1), ReadsTheShock(1)])
def test_other_shocks_are_enumerated(model):
    assert len(PostDecision(model).bind().structure.enumerated) == 1
    solver = FixedPointSolver(PostDecision(model)).fit()
    assert true_error(solver, model) < min(3e-4, 2 * solver.solution_error_)


@coarse
@pytest.mark.parametrize("model", [Bent(1), HalfBent(), Entangled(2)])
@pytest.mark.parametrize("n_nodes", [3, 6, 15])
def test_the_estimate_sees_a_short_rule_for_them(model, n_nodes):
    solver = FixedPointSolver(
        PostDecision(model), SplineCollocation(20), integrator=Trapezoid(n_nodes)
    ).fit()
    assert true_error(solver, model) < 2 * solver.solution_error_


class Cash(BellmanModel):
    """Log utility and Cobb-Douglas output, on a box that nearly reaches the singularity."""

    states, controls, discount = ("wealth",), ("c",), 0.95
    domain, shocks = Box(1e-4, 2), Normal(std=0.1)

    def transition(self, x, y, eps):
        return np.exp(eps) * (x - y) ** 0.3

    def reward(self, x, y):
        return np.log(y)

    def bounds(self, x):
        return 0, x[:, 0]


def test_knots_close_in_on_a_singular_side():
    x = np.geomspace(1e-4, 2, 20)[:, None]
    assert_allclose(FixedPointSolver(PostDecision(Cash())).fit().policy(x), 0.715 * x, 1e-3)


def test_too_many_states_are_refused():
    with pytest.raises(ValueError, match=r"needs 1 to 6 continuous states\. Use TimeIteration"):
        FixedPointSolver(PostDecision(Floor(7))).fit()


@pytest.mark.parametrize(("kind", "operator"), [(Stopping, ValueIteration), (Floor, TimeIteration)])
def test_other_operators_get_a_spline_in_three_variables(kind, operator):
    class AlongOne(kind):
        weights, shocks = np.array([1.0, 0, 0]), None

        def flow(self, x):
            return x[:, 0] - self.strike - self.beta * self.truth(self.rho * x)

    solver = FixedPointSolver(operator(AlongOne(3))).fit()
    sizes = list(map(len, solver.approximator_.knots_))
    assert sizes[0] > 4 * max(sizes[1:]) and true_error(solver, AlongOne(3)) < 1e-3


@pytest.mark.parametrize(
    "parts", [{"approximator": ChebyshevCollocation()}, {"sampler": SobolSampler(64)}]
)
def test_other_parts_are_refused(parts):
    with pytest.raises(ValueError, match="needs a tensor spline on its own nodes"):
        FixedPointSolver(PostDecision(Floor()), **parts).fit()


class CalmBeyondTheBox(Stopping):
    """Every probe lies in the box, where the shock is only added."""

    def transition(self, x, y, eps):
        return self.rho * x + eps * (abs(x) <= 1)


def test_a_structure_that_holds_only_at_the_probes_is_caught():
    model = CalmBeyondTheBox(1)
    with pytest.warns(AccuracyWarning, match="lacks the form that PostDecision found"):
        FixedPointSolver(PostDecision(model)).fit()
    alone, general = (FixedPointSolver(problem).fit() for problem in (model, ValueIteration(model)))
    assert isinstance(alone.operator_, ValueIteration)
    assert_allclose(alone.predict([[0.9]]), general.predict([[0.9]]))


class OnlyInItsBox(Stopping):
    def reward(self, x, y):
        if abs(x).max() > 1:
            raise ValueError("The table of profits ends at 1.")
        return super().reward(x, y)


@coarse
def test_a_model_that_refuses_states_beyond_its_box_keeps_the_general_method():
    solver = FixedPointSolver(OnlyInItsBox(), max_work=3e7).fit()
    assert isinstance(solver.operator_, ValueIteration) and true_error(solver, Stopping()) < 0.05


@pytest.fixture(scope="module", params=[Stopping, Floor])
def solved(request):
    return FixedPointSolver(request.param(), random_state=0).fit()


X = inside(Box([-1, -1], [1, 1]))


def test_it_pickles_simulates_and_reports(solved):
    assert_array_equal(pickle.loads(pickle.dumps(solved)).predict(X), solved.predict(X))
    paths = solved.simulate(20, n_paths=50, initial_state=[0.5, 0.5], random_state=0)
    assert_allclose(paths.controls[:, 0], solved.policy([[0.5, 0.5]])[[0] * 50], atol=1e-4)
    assert abs(solved.residuals(X)).max() < 1e-3 and "error" in str(accuracy_report(solved))


def test_two_threads_agree_with_one(solved):
    assert_allclose(
        clone(solved).set_params(n_jobs=2).fit().predict(X), solved.predict(X), atol=1e-6
    )


def test_a_checkpoint_holds_it(solved, tmp_path):
    path = tmp_path / "run.npz"
    first = clone(solved).set_params(checkpoint=path).fit()
    stored = path.read_bytes()
    again = clone(first).set_params(max_iter=1).fit()
    assert isinstance(again.operator_, PostDecision) and path.read_bytes() == stored
    assert_allclose(again.predict(X), solved.predict(X), atol=1e-9)


def test_a_warm_start_keeps_it(solved):
    solver = clone(solved).set_params(warm_start=True).fit()
    solver.set_params(operator__strike=0.12).fit()
    assert isinstance(solver.operator_, PostDecision) and true_error(solver, solver.operator) < 3e-4


@pytest.mark.parametrize("kind", [Stopping, Floor])
def test_over_a_finite_horizon(kind):
    solver = FixedPointSolver(PostDecision(kind(1)), init=kind(1).truth)
    assert true_error(backward_induction(solver, 3)[0], kind(1)) < 1e-3


@pytest.mark.parametrize("options", [{"accuracy": None}, {"acceleration": None}])
def test_without_refinement_or_acceleration(options):
    solver = FixedPointSolver(PostDecision(Stopping(1, sigma=0.1)), **options).fit()
    assert true_error(solver, Stopping(1, sigma=0.1)) < 1e-3
