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
from tests.helpers import GROWTH_CONSUMPTION, GROWTH_STATES, POINTS, UNIT
from tests.solvers.catalogue import APPROXIMATORS, GROWTH
from tests.user_models import GrowthBellman


def halfway(f, X):
    return X[:, 0] + 0.5 * f(X)


class PositiveValue(GrowthBellman):
    def reward(self, x, y):
        return 1 - 1 / y


@pytest.mark.parametrize("approximator", APPROXIMATORS, ids=repr)
@pytest.mark.parametrize("sampler", [None, ErgodicSampler(150, burn_in=40)], ids=["box", "ergodic"])
@pytest.mark.parametrize(
    "operator",
    [
        GROWTH,
        EulerIteration(StochasticGrowth()),
        ParameterizedExpectations(StochasticGrowth()),
        ValueIteration(PositiveValue()),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_every_approximator_with_every_model_operator(operator, approximator, sampler):
    if sampler is not None:
        # Simulated states fill little of their box, and pin down few terms.
        fewer = {
            ChebyshevCollocation: ChebyshevCollocation(3),
            SplineCollocation: SplineCollocation(2),
            LassoProjection: LassoProjection(ChebyshevBasis(3)),
        }
        approximator = fewer.get(type(approximator), approximator)
    elif isinstance(operator, ValueIteration) and isinstance(approximator, PEARegression):
        approximator = PEARegression(4, log_inputs=[0])  # In levels, its slope errs by 8e-4.
    solver = FixedPointSolver(
        operator,
        approximator,
        sampler=sampler,
        integrator=GaussHermite(3),
        tol=1e-6,
        random_state=0,
    ).fit()
    n = 3 if sampler is None else 1
    assert solver.converged_
    assert_allclose(solver.policy(GROWTH_STATES)[:n, 0], GROWTH_CONSUMPTION[:n], 2e-4)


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
