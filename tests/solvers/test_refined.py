"""Parts refine themselves through ``refined``, and a user's part is treated as a built-in one."""

import inspect
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin, clone

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, ProjectionSolver, SplineCollocation
from fpestim.approximators import ErrorIndicators
from fpestim.exceptions import AccuracyWarning
from fpestim.integrators import Integrator, Rule
from fpestim.models import StochasticGrowth
from fpestim.operators import FunctionOperator
from fpestim.problems import FunctionalEquation
from fpestim.solvers import backward_induction
from fpestim.spaces import Normal
from tests.helpers import UNIT, inside

ANGLES = Box(0, np.pi)
X = np.linspace(0, np.pi, 301)[:, None]


class PlainCosines:
    """The least that a refinable approximator can be."""

    def __init__(self, n_terms=2):
        self.n_terms = n_terms

    def terms(self, X):
        return np.cos(np.asarray(X) * np.arange(self.n_terms))

    def fit(self, X, y):
        self.weights_ = np.linalg.lstsq(self.terms(X), y, rcond=None)[0]
        return self

    def predict(self, X):
        return self.terms(X) @ self.weights_

    def refined(self, errors):
        return type(self)(2 * self.n_terms)


class Cosines(PlainCosines, RegressorMixin, BaseEstimator):
    pass


def peak(X):
    return 1 / (1.3 + np.cos(X[:, 0]))


def toward_peak(f, X):
    return (peak(X) + f(X)) / 2


def solver_with(approximator, func=toward_peak, **options):
    return FixedPointSolver(FunctionOperator(func, ANGLES), approximator, random_state=0, **options)


@pytest.mark.parametrize("kind", [Cosines, PlainCosines])
@pytest.mark.parametrize("accuracy", [1e-3, 1e-7])
def test_a_users_approximator_reaches_the_accuracy(kind, accuracy):
    solver = solver_with(kind(), accuracy=accuracy).fit()
    assert_allclose(solver.predict(X), peak(X), rtol=0, atol=accuracy * peak(X).max())
    assert solver.approximator.n_terms == 2 and isinstance(solver.approximator_, kind)


def test_with_several_outputs():
    def both(X):
        return np.c_[peak(X), np.cos(X)]

    operator = FunctionOperator(lambda f, X: (both(X) + f(X)) / 2, ANGLES, n_outputs=2)
    solver = FixedPointSolver(operator, Cosines(), accuracy=1e-6).fit()
    assert_allclose(solver.predict(X), both(X), atol=4e-6)


def test_it_is_fitted_and_told_where_the_error_is():
    seen = []

    class Listening(Cosines):
        def refined(self, errors):
            seen.append((self.weights_, errors))

    with pytest.warns(AccuracyWarning):
        solver_with(Listening(3)).fit()
    weights, errors = seen[0]
    assert len(weights) == 3 and errors.points.shape == (len(errors.values), 1)
    assert errors.reduction > 1 and errors.points[errors.values.argmax()] > 3  # At the peak.


@pytest.mark.parametrize("answer", [lambda self: self, type, lambda self: 8])
def test_a_wrong_answer_is_named(answer):
    class Wrong(Cosines):
        def refined(self, errors):
            return answer(self)

    with pytest.raises(TypeError, match=r"Wrong\.refined must return a new object"):
        solver_with(Wrong()).fit()


@pytest.mark.parametrize("kind", [Cosines, PlainCosines])
def test_it_is_reopened_from_a_checkpoint(kind, tmp_path):
    path = tmp_path / "run.npz"
    solver = solver_with(kind(), checkpoint=path, accuracy=1e-6).fit()
    stored = path.read_bytes()
    again = solver_with(kind(), checkpoint=path, accuracy=1e-6, max_iter=1).fit()
    assert again.approximator_.n_terms == solver.approximator_.n_terms > 2
    assert_allclose(again.predict(X), solver.predict(X), atol=1e-12)
    assert path.read_bytes() == stored and list(tmp_path.iterdir()) == [path]


def test_it_resumes_where_it_was_stopped(tmp_path):
    calls, stop_at = [], None

    def func(f, X):
        calls.append(len(X))
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return toward_peak(f, X)

    whole = solver_with(Cosines(), func, accuracy=1e-7, checkpoint=tmp_path / "whole.npz").fit()
    n_calls = len(calls)
    for stop_at in (n_calls // 2, 3 * n_calls // 4):
        calls.clear()
        solver = clone(whole).set_params(checkpoint=tmp_path / f"{stop_at}.npz")
        with pytest.raises(KeyboardInterrupt):
            solver.fit()
        assert_allclose(solver.fit().predict(X), whole.predict(X), atol=1e-7)
        assert solver.approximator_.n_terms == whole.approximator_.n_terms
    assert len(calls) - stop_at < n_calls


def test_a_part_that_no_file_can_name_is_solved_with_a_warning(tmp_path):
    class Local(Cosines):
        pass

    class First(Cosines):
        def refined(self, errors):
            return Local(32)

    with pytest.warns(UserWarning, match="Local cannot be found by its name"):
        solver = solver_with(First(), checkpoint=tmp_path / "run.npz").fit()
    assert_allclose(solver.predict(X), peak(X), atol=1e-4)


def test_over_a_finite_horizon():
    first = backward_induction(solver_with(Cosines(), init=lambda X: 0 * X[:, 0]), 3)[0]
    assert_allclose(first.predict(X), 7 / 8 * peak(X), atol=4e-4)


class Collocated(Cosines):
    """With what ``ProjectionSolver`` needs."""

    def nodes(self, domain):
        return np.linspace(domain.lower, domain.upper, self.n_terms)

    def basis_matrix(self, X, order=None):
        return self.terms(X)

    def prepare(self, X, tuning=None):
        return lambda Y, tune=False: self.set_coefficients(self.fit(X, Y).weights_)

    def set_coefficients(self, coef):
        self.weights_, self.coef_ = coef, np.transpose(coef)


def test_in_a_projection():
    equation = FunctionalEquation(lambda f, X: f(X) - peak(X), ANGLES)
    solver = ProjectionSolver(equation, Collocated(), accuracy=1e-7).fit()
    assert_allclose(solver.predict(X), peak(X), atol=4e-7)


def test_a_copy_of_the_series_refines_as_the_original(monkeypatch):
    original = sys.modules[ChebyshevCollocation.__module__]
    module = types.ModuleType("own_series")
    module.__package__ = original.__package__
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(inspect.getsource(original).replace("ChebyshevCollocation", "OwnSeries"), vars(module))
    assert not issubclass(module.OwnSeries, ChebyshevCollocation)

    model = StochasticGrowth()
    copy, built_in = (
        FixedPointSolver(model, kind(), accuracy=1e-9, random_state=0).fit()
        for kind in (module.OwnSeries, ChebyshevCollocation)
    )
    assert_array_equal(copy.states_, built_in.states_)
    assert_allclose(copy.predict(inside(model.domain)), built_in.predict(inside(model.domain)))
    unrefined = FixedPointSolver(model, ChebyshevCollocation(), accuracy=None).fit()
    assert not np.array_equal(copy.states_, unrefined.states_)


@pytest.mark.parametrize("kind", [ChebyshevCollocation, SplineCollocation])
@pytest.mark.parametrize("n_dims", [2, 3, 4])
def test_only_the_variable_that_needs_it_is_refined(kind, n_dims):
    def truth(X):
        return np.sin(12 * X[:, 1]) + X.sum(1)

    box = Box([0] * n_dims, [1] * n_dims)
    operator = FunctionOperator(lambda f, X: (truth(X) + f(X)) / 2, box)
    first, last = (
        FixedPointSolver(operator, kind(), accuracy=accuracy, random_state=0).fit()
        for accuracy in (None, 1e-5 if n_dims == 2 else 1e-3)
    )
    assert_allclose(last.predict(inside(box)), truth(inside(box)), atol=5e-3)

    def sizes(solver):
        layout = solver.approximator_.basis_layout()
        return np.array(list(map(len, layout.knots)) if layout.knots else layout.degrees)

    assert np.flatnonzero(sizes(last) > sizes(first)).tolist() == [1]


class Midpoints(Integrator):
    def __init__(self, n_nodes=2):
        self.n_nodes = n_nodes

    def continuous_rule(self, law):
        nodes = np.linspace(-7, 7, 2 * self.n_nodes + 1)[1::2]
        return Rule(nodes[:, None], stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum())

    def refined(self, errors):
        return Midpoints(2 * self.n_nodes)


def test_a_users_integrator_is_refined_and_stored(tmp_path):
    operator = FunctionOperator(
        lambda f, X, rule: rule.weights @ np.cos(rule.nodes[:, 0]) + f(X) / 2,
        UNIT,
        measure=Normal(std=1),
    )
    solver = FixedPointSolver(operator, integrator=Midpoints(), checkpoint=tmp_path / "run.npz")
    assert_allclose(solver.fit().predict([[0.5]]), 2 * np.exp(-0.5), rtol=1e-4)
    again = clone(solver).set_params(max_iter=1).fit()
    assert again.integrator_.n_nodes == solver.integrator_.n_nodes > 2


def test_a_regressors_own_attributes_are_not_taken_for_a_splines():
    class Namesake(Cosines):
        def fit(self, X, y):
            self.knots_, self.degree_ = "none", 3
            return super().fit(X, y)

    assert_allclose(solver_with(Namesake()).fit().predict(X), peak(X), atol=4e-4)


def test_indicators_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"expected \(n, d\) and \(n,\)"):
        ErrorIndicators([0.0, 1.0], [0.0, 1.0], 2)
