"""A result that is marked as converged is within tol of the plain iteration's limit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.exceptions import DivergenceError
from fpestim.operators import EulerIteration, FunctionOperator, TimeIteration
from fpestim.problems import EquilibriumModel
from fpestim.samplers import UniformSampler
from tests.helpers import POINTS, UNIT, coarse, on_unit

METHODS = [None, "auto", "anderson", "newton"]
every_method = pytest.mark.parametrize("acceleration", METHODS)
coefficients = st.lists(st.floats(-1, 1), min_size=4, max_size=4).map(
    lambda c: np.polynomial.Polynomial([5, *c])
)


def contraction(truth, rate, shrink, bend=0.0):
    def func(f, X):
        gap = f(shrink * X) - truth(shrink * X[:, 0])
        return truth(X[:, 0]) + rate * ((1 - bend) * gap + bend * np.sin(gap))

    return func


@given(coefficients, st.floats(0.2, 0.95), st.floats(0.2, 1), st.sampled_from([0, 0.3]))
@coarse
def test_iterates_contract_at_the_known_rate(truth, rate, shrink, damping):
    solver = on_unit(
        contraction(truth, rate, shrink),
        init=lambda X: truth(X) + 1,
        acceleration=None,
        damping=damping,
    )
    with pytest.warns(ConvergenceWarning):
        solver.set_params(max_iter=6).fit()
    assert_allclose(
        solver.predict(POINTS) - truth(POINTS[:, 0]), (damping + (1 - damping) * rate) ** 6, 1e-7
    )
    assert solver.contraction_rate_ == pytest.approx(rate, abs=1e-6)
    assert solver.set_params(max_iter=None).fit().contraction_rate_ == pytest.approx(rate, abs=0.02)


@every_method
@given(
    coefficients,
    st.floats(-0.97, 0.97),
    st.floats(0.2, 1),
    st.floats(-20, 20),
    st.sampled_from([1e-4, 1e-7, 1e-10]),
)
def test_answer_is_within_tol_from_any_start(acceleration, truth, rate, shrink, start, tol):
    solver = on_unit(
        contraction(truth, rate, shrink, 0.3), init=start, acceleration=acceleration, tol=tol
    ).fit()
    exact = truth(POINTS[:, 0])
    error = abs(solver.predict(POINTS) - exact).max() / abs(exact).max()
    assert solver.converged_ and solver.stop_reason_ == "tolerance"
    assert error <= tol and solver.error_estimate_ <= tol
    assert len(solver.history_) == solver.n_iter_


@every_method
def test_slow_contraction(acceleration):
    solver = on_unit(lambda f, X: 1 + 0.999 * f(X), 2, init=0, acceleration=acceleration).fit()
    assert solver.converged_
    assert_allclose(solver.predict(POINTS), 1000, 1e-8)
    assert acceleration is None or solver.n_iter_ < 30


@every_method
def test_slow_mode_hidden_under_a_fast_one(acceleration):
    def func(f, X):
        level = f(0 * X)
        return 0.001 + 0.999 * level + 0.3 * (f(X) - level)

    solver = on_unit(
        func, 2, init=lambda X: 1 + 1e-4 + X, acceleration=acceleration, tol=1e-6
    ).fit()
    assert_allclose(solver.predict(POINTS), 1, 1e-6)


@every_method
def test_limit_of_zero(acceleration):
    solver = on_unit(lambda f, X: f(X) / 2, init=1, acceleration=acceleration).fit()
    assert solver.converged_ and abs(solver.predict(POINTS)).max() < 1e-8
    assert on_unit(lambda f, X: f(X) / 2, acceleration=acceleration).fit().converged_


@every_method
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("init", [0, 1])
def test_units_do_not_matter(acceleration, scale, init):
    solver = on_unit(
        lambda f, X: scale * (1 + X[:, 0]) + 0.9 * f(X), init=init, acceleration=acceleration
    ).fit()
    assert_allclose(solver.predict(POINTS), 10 * scale * (1 + POINTS[:, 0]), 2e-8)


@every_method
def test_each_output_is_held_to_its_own_size(acceleration):
    solver = on_unit(
        lambda f, X: [1e5, 1e-6, 0] + f(X) * [0.5, 0.95, 0.5],
        init=[0, 0, 0],
        acceleration=acceleration,
    )
    assert_allclose(solver.fit().predict([[0.5]]), [[2e5, 2e-5, 0]], 1e-8)


@every_method
def test_max_iter_equal_to_the_steps_needed(acceleration):
    for solver in (
        on_unit(lambda f, X: np.cos(f(X) + X[:, 0]) / 2),
        FixedPointSolver(TimeIteration(TwoRoots()), ChebyshevCollocation(5)),
    ):
        needed = solver.set_params(acceleration=acceleration).fit().n_iter_
        assert solver.set_params(max_iter=needed).fit().converged_
        with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
            solver.set_params(max_iter=needed - 1).fit()
        assert (solver.converged_, solver.stop_reason_, solver.n_iter_) == (
            False,
            "max_iter",
            needed - 1,
        )


@every_method
def test_nan_at_one_state(acceleration):
    solver = on_unit(
        lambda f, X: np.where(abs(X[:, 0] - 0.5) < 0.01, np.nan, 1.0), acceleration=acceleration
    )
    with pytest.raises(DivergenceError, match=r"iteration 1.*\[0\.5\]"):
        solver.fit()
    assert not hasattr(solver, "converged_")


@every_method
def test_an_expansion_diverges_though_it_has_a_fixed_point(acceleration):
    with pytest.raises(DivergenceError, match="exploded"):
        on_unit(lambda f, X: 1 + 2 * f(X), acceleration=acceleration).fit()


@every_method
@coarse
def test_no_fixed_point_is_never_converged(acceleration):
    with pytest.warns(ConvergenceWarning):
        assert (
            not on_unit(lambda f, X: 1 + f(X), acceleration=acceleration, max_iter=300)
            .fit()
            .converged_
        )


def test_oscillation_needs_damping_or_acceleration():
    solver = on_unit(lambda f, X: 3 - 2 * f(X), acceleration=None)
    with pytest.raises(DivergenceError):
        solver.fit()
    for options in ({"damping": 0.6}, {"damping": 0, "acceleration": "auto"}):
        assert_allclose(solver.set_params(**options).fit().predict(POINTS), 1, 1e-8)


class TwoRoots(EquilibriumModel):
    """x″ − 2.05x′ + 1.045x = 0, whose policies are 0.95x and the explosive 1.1x."""

    states, controls, domain = ("x",), ("x_next",), Box(-1, 1)

    def transition(self, x, y, eps):
        return y

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        return 2.05 * y - e - 1.045 * x

    def initial_guess(self, x):
        return x / 2


@every_method
@pytest.mark.parametrize("operator", [TimeIteration, EulerIteration])
@pytest.mark.parametrize("slope", [1.05, 1.09, 1.0999])
def test_the_explosive_root_is_avoided(acceleration, operator, slope):
    solver = FixedPointSolver(
        operator(TwoRoots()),
        ChebyshevCollocation(1),
        init=lambda X: slope * X,
        acceleration=acceleration,
    )
    assert_allclose(solver.fit().predict(POINTS), 0.95 * POINTS[:, 0], atol=1e-8)


@every_method
def test_a_root_that_repels_in_one_output_only(acceleration):
    def func(f, X):
        a, b = f(X).T
        return 1 + 0.99 * a, 1.045 / (2.05 - b)

    assert_allclose(
        on_unit(func, 1, init=[0, 1.099], acceleration=acceleration).fit().predict([[0.5]]),
        [[100, 0.95]],
        1e-8,
    )


def test_a_failed_gamble_is_recovered():
    solver = on_unit(lambda f, X: 0.3 * np.sqrt(f(X)) + 0.6 * f(X), init=400).fit()
    assert_allclose(solver.predict(POINTS), 0.5625, 1e-8)


def test_tol_below_rounding_stops_at_the_noise_floor():
    with pytest.warns(ConvergenceWarning, match="noise floor"):
        solver = on_unit(lambda f, X: np.exp(X[:, 0]) + 0.9 * f(X), 14, tol=1e-18).fit()
    assert solver.stop_reason_ == "noise_floor" and solver.n_iter_ < 150
    assert_allclose(solver.predict(POINTS), 10 * np.exp(POINTS[:, 0]), 1e-12)


@pytest.mark.parametrize("rate", [0.5, 0.97])
def test_fresh_draws_stop_at_their_noise_floor(rate):
    seen = []

    def func(f, X):
        seen.append(X[0, 0])
        return (1 - rate) * np.exp(3 * X[:, 0]) + rate * f(X)

    solver = on_unit(
        func, 4, sampler=UniformSampler(60, resample=True), accuracy=None, random_state=0
    )
    with pytest.warns(ConvergenceWarning, match="noise floor"):
        solver.fit()
    best = np.polynomial.Polynomial.fit(POINTS[:, 0], np.exp(3 * POINTS[:, 0]), 4)(POINTS[:, 0])
    error = np.sqrt(np.mean((solver.predict(POINTS) - best) ** 2) / np.mean(best**2))
    assert solver.stop_reason_ == "noise_floor" and not solver.converged_
    assert len(set(seen)) == solver.n_iter_ < 30 / (1 - rate)
    assert error < 3e-3 and 1e-6 < solver.error_estimate_ < 1e-2
    assert solver.set_params(tol=0.05).fit().converged_


def test_fresh_draws_converge_when_the_truth_is_in_the_span():
    solver = on_unit(
        lambda f, X: X[:, 0] + 0.5 * f(X),
        2,
        sampler=UniformSampler(20, resample=True),
        random_state=0,
    )
    assert_allclose(solver.fit().predict(POINTS), 2 * POINTS[:, 0], atol=2e-8)


@pytest.mark.filterwarnings("ignore:.*far outside:fpestim.exceptions.DomainWarning")
def test_convergence_is_confirmed_at_the_users_states():
    series = ChebyshevCollocation(4, extrapolate="polynomial")
    solver = FixedPointSolver(
        FunctionOperator(lambda f, X: 0.2 + 0.8 * f(X), UNIT),
        series,
        init=lambda X: X**4,
        acceleration=None,
        tol=1e-4,
    )
    assert abs(solver.fit().predict([[8.0]]) - 1) > 1e-2
    assert abs(solver.fit([[8.0]]).predict([[8.0]]) - 1) < 1e-4
