import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, SplineCollocation
from fpestim.exceptions import DivergenceError, DomainWarning
from fpestim.integrators import GaussHermite
from fpestim.operators import (
    EulerIteration,
    FunctionOperator,
    ParameterizedExpectations,
    TimeIteration,
)
from fpestim.problems import EquilibriumModel
from fpestim.samplers import UniformGrid
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.helpers import POINTS, UNIT, coarse, inside, on_unit
from tests.user_models import Deaton, Growth, Labor, Savings

every_operator = pytest.mark.parametrize(
    "operator", [TimeIteration, EulerIteration, ParameterizedExpectations]
)
WEALTH = np.linspace(0.1, 5, 30)[:, None]


def static(residual, **members):
    """A model with no dynamics, whose solution is the root of ``residual(x, y)``."""
    members = {
        "states": ("x",),
        "controls": ("y",),
        "domain": UNIT,
        "transition": lambda self, x, y, eps: x,
        "integrand": lambda self, x, y, x_next, y_next: np.ones(len(x)),
        "residual": lambda self, x, y, e: residual(x, y),
        **members,
    }
    return type("Static", (EquilibriumModel,), members)()


def test_one_step_of_each_operator():
    rule, x, saved = GaussHermite(3).rule(Growth.shocks), WEALTH[:, 0], 0.3 * 0.98
    assert_allclose(
        TimeIteration(Growth()).apply(lambda X: X / 2, WEALTH, rule), x / (1 + 2 * saved), 1e-12
    )
    assert_allclose(
        EulerIteration(Growth()).apply(lambda X: X / 2, WEALTH, rule), x / (4 * saved), 1e-12
    )
    assert_allclose(
        ParameterizedExpectations(Growth()).apply(lambda X: 2 / X, WEALTH, rule),
        4 * saved / x,
        1e-12,
    )


@every_operator
def test_a_users_model_at_default_settings(operator):
    assert_allclose(
        FixedPointSolver(operator(Growth())).fit().policy(WEALTH),
        0.706 * WEALTH,
        2e-4 if operator is ParameterizedExpectations else 1e-8,
    )
    model = Labor(delta=1)
    hours = 0.67 / (0.67 + 1.8 * (1 - 0.33 * 0.98))
    assert_allclose(
        FixedPointSolver(operator(model)).fit().policy(inside(model.domain))[:, 1], hours, 1e-6
    )


@every_operator
@pytest.mark.parametrize(
    "model, digits",
    [(Labor(), 8), (Growth(gamma=3), 4), (Deaton(), 3)],
    ids=["labour", "curved", "kinked"],
)
def test_models_without_a_closed_form(operator, model, digits):
    solver = FixedPointSolver(operator(model)).fit()
    assert solver.converged_ and solver.score(inside(model.domain)) > digits


@pytest.mark.parametrize(
    "shocks",
    [
        None,
        Normal(std=0),
        Normal(std=0.3),
        Discrete([-0.2, 0.1], [0.5, 0.5]),
        Box(-0.1, 0.3),
        stats.t(30, scale=0.1),
        stats.gamma(3, scale=0.05),
    ],
    ids=lambda law: type(law).__name__,
)
def test_every_kind_of_shock(shocks):
    model = Growth()
    model.shocks = shocks
    assert_allclose(
        FixedPointSolver(TimeIteration(model)).fit().predict(WEALTH), 0.706 * WEALTH[:, 0], 1e-8
    )


def test_a_high_degree_survives_next_states_far_outside():
    class Wide(Growth):
        domain, shocks = Box(0.1, 10), Normal(std=0.8)

    solver = FixedPointSolver(TimeIteration(Wide(gamma=1.5)), ChebyshevCollocation(40)).fit()
    with pytest.warns(DomainWarning, match="far outside"):
        assert solver.score(WEALTH) > 3 and 5 < solver.predict([[30]]) < 30


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("operator", [TimeIteration, EulerIteration])
def test_units_do_not_matter(operator, scale):
    class Scaled(Growth):
        domain = Box(0.1 * scale, 5 * scale)

        def transition(self, x, y, eps):
            return scale * super().transition(x / scale, y / scale, eps)

    assert_allclose(
        FixedPointSolver(operator(Scaled())).fit().predict(scale * WEALTH),
        0.706 * scale * WEALTH[:, 0],
        1e-8,
    )


@every_operator
def test_a_step_into_the_log_of_a_negative_number_shrinks(operator):
    model = static(lambda x, y: np.log(y) - x, initial_guess=lambda self, x: 100 + 0 * x)
    assert_allclose(FixedPointSolver(operator(model)).fit().policy(POINTS), np.exp(POINTS), 1e-10)


@every_operator
@pytest.mark.parametrize(
    "residual",
    [lambda x, y: y**2 - 0.9 + x, lambda x, y: np.exp(y) - 0.9 + x, lambda x, y: 1 / y - (x < 0.9)],
)
def test_a_state_without_a_root_is_reported(operator, residual):
    solver = FixedPointSolver(
        operator(static(residual)), ChebyshevCollocation(2), sampler=UniformGrid(5)
    )
    with pytest.raises(DivergenceError, match=r"no root.*x=1 \(1 of 5"):
        solver.fit()


@every_operator
@coarse
def test_complementarity_on_both_sides(operator):
    model = static(lambda x, y: y**3 + y - (8 * x - 4), bounds=lambda self, x: (-1, 1))
    solver = FixedPointSolver(operator(model), SplineCollocation(9, degree=1)).fit()
    assert_allclose(solver.policy([[0], [0.25], [0.5], [0.875]])[:, 0], [-1, -1, 0, 1], atol=1e-10)
    assert_allclose(solver.residuals([[0], [1]]), 0, atol=1e-10)


@every_operator
def test_a_multiplier_paired_with_its_constraint(operator):
    model = static(
        lambda x, y: (y[:, 0] - x[:, 0] - y[:, 1], y[:, 0] - 0.5),
        controls=("y", "multiplier"),
        bounds=lambda self, x: ([-np.inf, 0], [np.inf, np.inf]),
    )
    found = FixedPointSolver(operator(model), SplineCollocation(3, degree=1)).fit().policy(POINTS)
    assert_allclose(found, np.c_[np.maximum(POINTS, 0.5), np.maximum(0.5 - POINTS, 0)], atol=1e-10)


@every_operator
@coarse
def test_policies_respect_bounds_between_nodes_and_in_simulation(operator):
    solver = FixedPointSolver(operator(Deaton()), ChebyshevCollocation(15)).fit()
    cash, paths = (
        np.linspace(0.3, 10, 2000)[:, None],
        solver.simulate(200, n_paths=20, random_state=0),
    )
    assert (solver.policy(cash) <= cash).all() and (solver.policy(cash) == cash).any()
    assert (paths.controls <= paths.states).all()


@every_operator
def test_a_chain_alone_matches_linear_algebra(operator):
    chain = MarkovChain([[1, 0], [1, 5], [3, 0]], [[0.5, 0.5, 0], [0.2, 0.2, 0.6], [0.1, 0, 0.9]])

    class Bond(EquilibriumModel):
        states, controls, shocks = ("coupon", "bonus"), ("price",), chain

        def integrand(self, x, y, x_next, y_next):
            return 0.9 * (y_next[:, 0] + x_next.sum(1))

        def residual(self, x, y, e):
            return y / e - 1

    P = 0.9 * chain.transition_matrix
    assert_allclose(
        FixedPointSolver(operator(Bond())).fit().policy(chain.values)[:, 0],
        np.linalg.solve(np.eye(3) - P, P @ [1, 6, 3]),
        1e-8,
    )


@coarse
def test_a_value_that_the_chain_lacks_is_refused():
    solver = FixedPointSolver(TimeIteration(Savings()), SplineCollocation(10)).fit()
    assert solver.predict(np.float32([[1, 0.5]])) == solver.predict([[1, 0.5]])
    for method in (solver.predict, solver.policy, solver.residuals):
        with pytest.raises(ValueError, match=r"income=0\.6 .*not a value"):
            method([[1.0, 0.6]])


@pytest.mark.parametrize(
    "members, error, message",
    [
        (
            {"transition": lambda self, x, y, eps: x[:, 0] + y},
            ValueError,
            r"Static.transition returned shape \((\d+), \1\); expected \(\1,\)",
        ),
        ({"integrand": lambda self, *a: 1.0}, ValueError, r"Static.integrand returned shape \(\)"),
        (
            {"integrand": lambda self, x, y, x_next, y_next: x[:, 0] + y},
            ValueError,
            "Static.integrand returned shape",
        ),
        ({"residual": lambda self, x, y, e: (y, y)}, ValueError, "Static.residual returned shape"),
        ({"residual": lambda self, x, y, e: y.T}, ValueError, "Static.residual returned shape"),
        ({"residual": lambda self, x, y, e: None}, TypeError, "Static.residual returned None"),
        ({"control": lambda self, x, e: x[1:]}, ValueError, "Static.control returned shape"),
        (
            {"initial_guess": lambda self, x: x[:3]},
            ValueError,
            "Static.initial_guess returned shape",
        ),
        ({"bounds": lambda self, x: x}, ValueError, "Static.bounds must return a pair"),
        (
            {"bounds": lambda self, x: (1, 0)},
            ValueError,
            "Static.bounds gives 'y' the lower bound 1",
        ),
        ({"states": "x"}, TypeError, "Static.states .*comma"),
        ({"states": ("x", "z")}, ValueError, "2 names"),
        ({"domain": (0, 1)}, TypeError, "Static.domain must be a Box"),
        ({"domain": property(lambda self: Box(1, 0))}, ValueError, "0 is 'x'"),
        ({"shocks": 0.1}, TypeError, "Static.shocks"),
        (
            {"transition": EquilibriumModel.transition},
            NotImplementedError,
            "must define transition",
        ),
        ({"transition": lambda self, x, y, eps: np.negative(x, out=x)}, ValueError, "read-only"),
    ],
)
def test_mistakes_in_a_model_are_named(members, error, message):
    members = dict(members)
    model = static(lambda x, y: y - x, **{k: v for k, v in members.items() if k != "residual"})
    if "residual" in members:
        type(model).residual = members["residual"]
    with pytest.raises(error, match=message):
        FixedPointSolver(TimeIteration(model)).fit()


def test_function_operators_shapes():
    expected = on_unit(lambda f, X: X[:, 0] + f(X) / 2).fit().predict(POINTS)
    assert_allclose(on_unit(lambda f, X: X + f(X)[:, None] / 2).fit().predict(POINTS), expected)
    with pytest.raises(ValueError, match=r"func returned shape \(9, 9\)"):
        on_unit(lambda f, X: X + f(X) / 2).fit()
    with pytest.raises(ValueError, match=r"f was called with shape \(9,\)"):
        on_unit(lambda f, X: f(X[:, 0])).fit()
    square = FunctionOperator(lambda f, X: X * [1, 2, 3] + f(X) / 2, UNIT, n_outputs=3)
    assert_allclose(
        FixedPointSolver(square, ChebyshevCollocation(2)).fit().predict(np.ones((3, 1))),
        [[2, 4, 6]] * 3,
        1e-8,
    )
