"""Every part works with every other, whoever wrote it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from fpestim.bases import ChebyshevBasis
from fpestim.integrators import GaussHermite
from fpestim.models import StochasticGrowth
from fpestim.operators import (
    EulerIteration,
    FunctionOperator,
    ParameterizedExpectations,
    ValueIteration,
)
from fpestim.samplers import (
    ChebyshevGrid,
    ErgodicSampler,
    SobolSampler,
    UniformGrid,
    UniformSampler,
)
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS, UNIT, coarse
from tests.solvers.catalogue import APPROXIMATORS, GROWTH
from tests.user_models import GrowthBellman


def halfway(f, X):
    return X[:, 0] + 0.5 * f(X)


class PositiveValue(GrowthBellman):
    def reward(self, x, y):
        return 1 - 1 / y


every_model_operator = pytest.mark.parametrize(
    "operator",
    [
        GROWTH,
        EulerIteration(StochasticGrowth()),
        ParameterizedExpectations(StochasticGrowth()),
        ValueIteration(PositiveValue()),
    ],
    ids=lambda operator: type(operator).__name__,
)


def solve(operator, approximator, sampler=None):
    solver = FixedPointSolver(
        operator,
        approximator,
        sampler=sampler,
        integrator=GaussHermite(3),
        tol=1e-6,
        random_state=0,
    )
    assert solver.fit().converged_
    return solver


@pytest.mark.parametrize("approximator", APPROXIMATORS, ids=repr)
@every_model_operator
@coarse
def test_every_approximator_with_every_model_operator(operator, approximator):
    # For a value function, "auto" keeps capital in levels, and a quartic's slope is then coarser.
    in_levels = isinstance(operator, ValueIteration) and isinstance(approximator, PEARegression)
    policy = solve(operator, approximator).policy(GROWTH_STATES)
    assert_allclose(policy[:, 0], GROWTH_CONSUMPTION, 1e-3 if in_levels else 2e-4)


def test_a_value_function_in_the_logarithm_of_capital():
    solver = solve(ValueIteration(PositiveValue()), PEARegression(4, log_inputs=[0]))
    assert_allclose(solver.policy(GROWTH_STATES)[:, 0], GROWTH_CONSUMPTION, 2e-4)


@pytest.fixture(scope="module")
def ergodic_set():
    """A hundred fresh simulated states, and consumption there by collocation on the box."""
    solver = FixedPointSolver(GROWTH, ChebyshevCollocation(10)).fit()
    assert_allclose(solver.predict(GROWTH_STATES), GROWTH_CONSUMPTION, 1e-7)
    X = solver.simulate(41, n_paths=100, random_state=5).states[:, -1]
    return X, solver.policy(X)


#: Simulated states fill little of their box, and pin down few terms. As docs/limits.md says, a
#: spline with inner knots, the Lasso's default basis, and a value function of degree 6 are not
#: supported on them.
FOR_SIMULATED_STATES = [
    ChebyshevCollocation(4),
    SplineCollocation(2),
    LassoProjection(ChebyshevBasis(3)),
    CoregionalizedKernelRidge(),
    PEARegression(4),
]


@pytest.mark.parametrize("approximator", FOR_SIMULATED_STATES, ids=repr)
@every_model_operator
@coarse
@pytest.mark.slow
def test_each_kind_of_approximator_with_few_terms_on_simulated_states(
    operator, approximator, ergodic_set
):
    X, truth = ergodic_set
    policy = solve(operator, approximator, ErgodicSampler(150, burn_in=40)).policy(X)
    errors = abs(policy / truth - 1)
    # A policy follows the slope of a value function, which the Lasso's penalty flattens.
    shrunk = isinstance(operator, ValueIteration) and isinstance(approximator, LassoProjection)
    tolerance = 4e-3 if shrunk else 2e-4
    # Some of the fresh states lie beyond all that were trained on.
    assert np.quantile(errors, 0.9) < tolerance and errors.max() < 10 * tolerance


@pytest.mark.parametrize("approximator", APPROXIMATORS, ids=repr)
@pytest.mark.parametrize(
    "sampler",
    [None, UniformSampler(150), SobolSampler(100), UniformGrid(40), ChebyshevGrid(40)],
    ids=repr,
)
def test_every_approximator_with_a_function_operator(approximator, sampler):
    operator = FunctionOperator(
        lambda f, X: np.exp(X[:, 0]) + (f(X / 2) - np.exp(X[:, 0] / 2)) / 2, UNIT
    )
    solver = FixedPointSolver(operator, approximator, sampler=sampler, random_state=0).fit()
    assert_allclose(solver.predict(POINTS), np.exp(POINTS[:, 0]), 1e-4)


@pytest.mark.parametrize(
    "regressor",
    [
        make_pipeline(
            SplineTransformer(4, extrapolation="linear"),
            PolynomialFeatures(2, interaction_only=True),
            LinearRegression(tol=1e-12),
        ),
        make_pipeline(StandardScaler(), KernelRidge(1e-10, kernel="rbf", gamma=0.05)),
        TransformedTargetRegressor(ChebyshevCollocation(6), func=np.log, inverse_func=np.exp),
        make_pipeline(ChebyshevBasis(6), LinearRegression()),
    ],
    ids=["splines", "kernel", "logs", "basis"],
)
def test_unchanged_scikit_learn_regressors(regressor):
    solver = FixedPointSolver(GROWTH, regressor, random_state=0).fit()
    assert_allclose(solver.predict(GROWTH_STATES), GROWTH_CONSUMPTION, 1e-5)


def test_a_single_output_regressor_serves_several_outputs():
    operator = FunctionOperator(lambda f, X: X * [1, 2] + f(X) / 2, UNIT, n_outputs=2)
    assert_allclose(
        FixedPointSolver(operator, BayesianRidge(), tol=1e-6).fit().predict([[1.0]]), [[2, 4]], 1e-5
    )


def test_nested_approximators_get_the_domain():
    def fitted(approximator):
        return (
            FixedPointSolver(
                GROWTH, approximator, sampler=UniformSampler(200), tol=1e-3, random_state=0
            )
            .fit()
            .approximator_
        )

    box, series = GROWTH.model.domain, ChebyshevCollocation(3)
    assert fitted(make_pipeline(series))[0].domain_ == box
    assert fitted(make_pipeline(FunctionTransformer(), series))[1].domain_ == box
    assert fitted(TransformedTargetRegressor(series)).regressor_.domain_ == box
    assert fitted(LassoProjection(ChebyshevBasis(3))).basis_.domain_ == box
    scaler, scaled = fitted(make_pipeline(StandardScaler(), series))
    assert_allclose(
        scaler.inverse_transform([scaled.domain_.lower, scaled.domain_.upper]),
        [box.lower, box.upper],
    )
    assert series.domain is None


def test_a_third_partys_protocol_is_used_and_factorised_once():
    calls = []

    class Line(BaseEstimator):
        def fit(self, X, y):
            raise AssertionError

        predict = fit

        def nodes(self, domain):
            return np.array([domain.lower, domain.upper])

        def prepare(self, X, tuning=None):
            calls.append(X)
            inverse = np.linalg.inv(np.c_[np.ones(2), X])
            return lambda Y, tune=False: setattr(self, "coef_", inverse @ Y)

        def evaluate(self, X):
            return self.coef_[0] + X * self.coef_[1]

    assert_allclose(
        FixedPointSolver(FunctionOperator(halfway, UNIT), Line()).fit().predict([[0.3]]), 0.6
    )
    assert len(calls) == 1


def test_hyperparameters_are_frozen_unless_told_otherwise(monkeypatch):
    from fpestim.approximators._likelihood import Likelihood

    tunings, maximize = [], Likelihood.maximize
    monkeypatch.setattr(Likelihood, "maximize", lambda *a: tunings.append(1) or maximize(*a))
    operator = FunctionOperator(lambda f, X: np.sin(4 * X[:, 0]) + 0.7 * f(X / 2), UNIT)
    solver = FixedPointSolver(
        operator, CoregionalizedKernelRidge(), sampler=UniformGrid(40), acceleration=None, tol=1e-3
    )
    counts = []
    for retune in ("auto", [3, 5], "always"):
        tunings.clear()
        counts.append((solver.set_params(retune=retune).fit().n_iter_, len(tunings)))
    assert (
        counts[0][1] <= 6 < counts[0][0] and counts[1][1] == 3 and counts[2][1] >= counts[2][0] - 1
    )
