import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpestim import ChebyshevCollocation, FixedPointSolver
from fpestim.diagnostics import accuracy_along_simulation, accuracy_at_radius
from fpestim.models import MultiCountry
from fpestim.operators import TimeIteration
from tests.helpers import inside

A = 0.01 / (0.36 * 0.99)
VARIANTS = [
    {},
    {"mu": -0.5, "gamma": 0.5, "phi": 2.0},
    {"gamma": [0.25, 1.0], "mu": [0.0, 0.2], "phi": [0.5, 2.0]},
    {"utility": "separable", "gamma": [0.5, 1.0], "eta": [0.1, 1.0]},
    {"utility": "cobb_douglas", "gamma": 0.25},
    {"utility": "ces", "gamma": [0.25, 0.5], "chi": [0.75, 0.9], "mu": [-0.2, 0.2]},
]


def utility(model, c, hours):
    """The paper's preferences, with the weight on leisure that makes steady hours 1."""
    power, wage = 1 - 1 / np.asarray(model.gamma), 0.64 * A

    def crra(x):
        return np.where(power == 0, np.log(x), x**power / np.where(power == 0, 1, power))

    if model.utility == "fixed_labor":
        return crra(c)
    if model.utility == "separable":
        curve = 1 + 1 / np.asarray(model.eta)
        return crra(c) - wage * A ** (power - 1) * hours**curve / curve
    if model.utility == "cobb_douglas":
        psi = 1 / (1 + 0.64 * 1.5)
        return crra(c**psi * (2.5 - hours) ** (1 - psi))
    rho = 1 - 1 / np.asarray(model.chi)
    return crra((c**rho + wage * (1.5 / A) ** (1 - rho) * (2.5 - hours) ** rho) ** (1 / rho))


def resources(model, k, k_next, hours, ln_a):
    mu = np.asarray(model.mu)
    ces = (0.36 * k**mu + 0.64 * hours**mu) ** (1 / np.where(mu == 0, 1, mu))
    output = A * np.exp(ln_a) * np.where(mu == 0, k**0.36 * hours**0.64, ces)
    return output - (k_next - k) - np.asarray(model.phi) / 2 * (k_next - k) ** 2 / k


def slope(func, arguments, j):
    moved = [a + 1e-20j * (i == j) for i, a in enumerate(arguments)]
    return func(*moved).imag / 1e-20


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_first_order_conditions_match_numerical_derivatives(options):
    model, rng = MultiCountry(2, **options), np.random.default_rng(0)
    x, m = inside(model.domain, 6), len(model.controls)

    def period(x):
        k_next, hours = (
            x[:, :2] + rng.uniform(-0.004, 0.004, (6, 2)),
            1 + (m == 6) * rng.uniform(-0.1, 0.1, (6, 2)),
        )
        plan = (x[:, :2], k_next, hours, x[:, 2:])
        goods = resources(model, *plan).real.mean(1, keepdims=True)
        c = goods * (1 + (m > 2) * rng.uniform(-0.1, 0.1, (6, 2)))
        by_c, by_hours = (slope(lambda *a: utility(model, *a), (c, hours), j) for j in (0, 1))
        slopes = [slope(lambda *a: resources(model, *a), plan, j) for j in range(3)]
        return np.hstack([k_next, c, hours])[:, :m], c.mean(1) / goods[:, 0], by_c, by_hours, slopes

    y, budget, by_c, by_hours, (_, by_k_next, by_work) = period(x)
    x_next = np.hstack(model.transition(x, y, 0.001))
    y_next, _, by_c_next, _, (by_k, _, _) = period(x_next)
    weights = 1 / slope(lambda c: utility(model, c, 1.0), [np.full(2, A)], 0)
    expected = np.c_[
        0.99 * by_c_next * by_k / (-by_c * by_k_next),
        budget,
        weights[0] * by_c[:, 0] / (weights[1] * by_c[:, 1]),
        -by_hours / (by_c * by_work),
    ]
    assert_allclose(
        np.hstack(model.residual(x, y, model.integrand(x, y, x_next, y_next))),
        expected[:, :m] - 1,
        atol=1e-11,
    )
    assert_allclose(model.negishi_weights, weights)


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_variants_solve_and_have_unit_steady_states(options):
    model = MultiCountry(2, **options)
    solver = FixedPointSolver(TimeIteration(model), ChebyshevCollocation(3, terms="complete")).fit()
    assert abs(solver.residuals(inside(model.domain))).max() < 1e-4
    assert_allclose(
        solver.policy([[1, 1, 0, 0]])[0], [1, 1, A, A, 1, 1][: len(model.controls)], 1e-4
    )


def test_shocks_have_a_common_and_an_own_part():
    assert_allclose(MultiCountry(2).shocks.cov, [[2e-6, 1e-6], [1e-6, 2e-6]])


@pytest.mark.parametrize(
    "n_countries, approximator",
    [(1, None), (3, None), (8, ChebyshevCollocation(2, terms="complete")), (20, None)],
)
def test_default_parts_from_two_to_forty_states(n_countries, approximator):
    solver = FixedPointSolver(TimeIteration(MultiCountry(n_countries)), approximator).fit()
    assert accuracy_at_radius(solver, 0.01) < 1e-5
    assert n_countries < 8 or accuracy_at_radius(solver, 0.1) < 1e-4
    assert accuracy_along_simulation(solver).largest[-1] < 1e-5


@pytest.mark.parametrize(
    "options",
    [{"n_countries": 0}, {"utility": "linear"}, {"gamma": [1, 2, 3]}, {"chi": 1, "utility": "ces"}],
)
def test_refusals(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        FixedPointSolver(TimeIteration(MultiCountry(**options))).fit()
