"""The library leaves the process as it found it, and its memory is bounded."""

import copy
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import lars_path

from fpestim import Box, ChebyshevCollocation, FixedPointSolver, LassoProjection, ProjectionSolver
from fpestim._error import defects
from fpestim._iteration.discretization import jacobian
from fpestim._numerics.lars import lasso_path
from fpestim.integrators import GaussChebyshev, GaussHermite, MonteCarlo, QuasiMonteCarlo, Trapezoid
from fpestim.models import BrockMirman, StochasticGrowth
from fpestim.operators import FunctionOperator, TimeIteration
from fpestim.problems import BellmanModel
from fpestim.samplers import SobolSampler
from fpestim.solvers import continuation
from tests.helpers import GROWTH_STATES, POINTS, UNIT, coarse


def run(code):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_warning_filters_are_not_touched(monkeypatch):
    callers, enter = [], warnings.catch_warnings.__enter__

    def spy(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
    continuation(FixedPointSolver(BrockMirman()), "operator__beta", [0.9, 0.95])
    LassoProjection().fit(np.hstack([POINTS, POINTS]), np.exp(POINTS[:, 0]))
    ProjectionSolver(BrockMirman()).fit()
    assert not [name for name in callers if name.startswith("fpestim")]


def test_a_continuation_holds_back_only_its_own_threads_warnings():
    inside, leave = threading.Event(), threading.Event()

    def func(f, X):
        inside.set()
        leave.wait(30)
        return 1 + f(X) / 2

    with ThreadPoolExecutor(1) as pool:
        walk = pool.submit(
            continuation, FixedPointSolver(FunctionOperator(func, UNIT)), "tol", [1e-6]
        )
        inside.wait(30)
        with pytest.warns(UserWarning, match="is itself a fixed point"):
            FixedPointSolver(FunctionOperator(lambda f, X: f(X), UNIT), accuracy=None).fit()
        leave.set()
        assert walk.result()[0].converged_


@given(st.integers(0, 999), st.integers(5, 40), st.integers(1, 30))
def test_the_lassos_path_is_scikit_learns(seed, n, p):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(n, p)) + rng.normal(size=(n, 1)), rng.normal(size=n)
    design /= np.linalg.norm(design, axis=0)
    knots, _, coefs = lars_path(design, target, method="lasso", alpha_min=1e-3 / n)
    penalties = np.geomspace(10, 1e-2, 20)
    expected = [np.interp(-penalties, -n * knots, row) for row in coefs]
    assert_allclose(lasso_path(design, target, penalties, 500), expected, atol=1e-7)


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_overlapping_fits_restore_the_blas_threads(order):
    run(f"""
import threading
from threadpoolctl import threadpool_info, threadpool_limits
from fpestim import Box, FixedPointSolver
from fpestim.operators import FunctionOperator

def counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

def work(name):
    def func(f, X):
        inside[name].set()
        leave[name].wait(30)
        return 1 + f(X) / 2
    FixedPointSolver(FunctionOperator(func, Box(0, 1))).fit()
    done[name].set()
    end.wait(30)  # The thread lives on, as in a pool.

setup = threading.Thread(target=threadpool_limits, args=(2,))
setup.start(), setup.join()
before, end = counts(), threading.Event()
inside, leave, done = ({{name: threading.Event() for name in "ab"}} for _ in range(3))
for name in "ab":
    threading.Thread(target=work, args=name).start()
    inside[name].wait(30)
during = counts()
for name in {order!r}:
    leave[name].set()
    done[name].wait(30)
after = counts()
end.set()
assert set(during) <= {{1}} and after == before, (before, during, after)
""")


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap.")
@pytest.mark.slow
def test_large_work_runs_under_a_cap_of_two_gigabytes():
    run("""
import os, resource
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
import numpy as np
from fpestim import *
from fpestim.integrators import GaussChebyshev, MonteCarlo
from tests.test_resources import JobSearch

nodes, weights = GaussChebyshev(20_000).rule(Box(0, 1))
assert abs(weights @ np.exp(nodes[:, 0]) - (np.e - 1)) < 1e-12
series = ChebyshevCollocation(20_000, domain=Box(0, 1))
assert abs(series.fit(X := series.nodes(), np.exp(X[:, 0])).predict([[0.5]]) - np.exp(0.5)) < 1e-9
solver = FixedPointSolver(JobSearch(), integrator=MonteCarlo(100_000), random_state=0).fit()
assert solver.converged_ and solver.policy([[0.6], [0.7]]).tolist() == [[0], [1]]
""")


class JobSearch(BellmanModel):
    states, controls, actions = ("wage",), ("accept",), [0, 1]
    domain, shocks, discount = Box(0, 1), Box(0, 1), 0.9

    def transition(self, x, y, eps):
        return np.where(y == 1, x, eps)

    def reward(self, x, y):
        return np.where(y == 1, x, 0.2)


@pytest.mark.parametrize("held", [1e4, 100], ids=["in blocks", "by differences"])
@coarse
def test_a_derivative_that_cannot_be_held_gives_the_same_steps(held, monkeypatch):
    solver = FixedPointSolver(
        TimeIteration(StochasticGrowth()),
        ChebyshevCollocation(6),
        integrator=MonteCarlo(100, random_state=0),
        acceleration="newton",
    )
    whole = copy.deepcopy(solver).fit()
    monkeypatch.setattr(jacobian, "_MAX_HELD", held)
    monkeypatch.setattr(defects, "_MAX_HELD", held)
    monkeypatch.setattr(defects, "_FEWEST_NODES", 30)
    assert_allclose(solver.fit().predict(GROWTH_STATES), whole.predict(GROWTH_STATES), 1e-8)
    assert solver.n_iter_ <= whole.n_iter_ + 1
    assert solver.solution_error_ == pytest.approx(whole.solution_error_, rel=0.2)


@given(st.integers(1, 60))
def test_fejers_rule_is_exact_for_polynomials(n):
    nodes, weights = GaussChebyshev(n).rule(UNIT)
    assert_allclose(weights @ nodes ** np.arange(n), 1 / np.arange(1, n + 1), atol=1e-14)


@pytest.mark.parametrize("integrator", [GaussHermite(60), Trapezoid(201)], ids=repr)
@pytest.mark.parametrize(
    "law",
    [
        stats.pearson3(0.5),
        stats.genlogistic(2),
        stats.f(5, 20),
        stats.betaprime(5, 9),
        stats.rice(1),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_law_with_a_rough_tail_has_finite_nodes(law, integrator):
    nodes, weights = integrator.rule(law)
    assert_allclose(weights @ nodes, law.mean(), 1e-6, 1e-6)


@pytest.mark.parametrize(
    "law, mean, variance",
    [
        (stats.binom(4, 0.5, loc=0.1), 2.1, 1),
        (stats.poisson(3, -0.7), 2.3, 3),
        (stats.binom(n=4, p=0.5), 2, 1),
        (stats.Normal(), 0, 1),
        (stats.Normal(mu=1, sigma=2), 1, 4),
        (stats.Uniform(a=0, b=6), 3, 3),
        (2 * stats.Normal() + 1, 1, 4),
        (stats.make_distribution(stats.gamma)(a=3), 3, 3),
        *([(stats.Binomial(n=4, p=0.5), 2, 1)] if hasattr(stats, "Binomial") else []),
    ],
)
def test_shifted_and_newer_scipy_laws(law, mean, variance):
    nodes, weights = GaussHermite(30).rule(law)
    assert_allclose(
        [weights @ nodes, weights @ (nodes - mean) ** 2], [[mean], [variance]], 1e-7, 1e-9
    )


def test_a_jumped_generator_is_reproducible():
    def jumped(times=1):
        return np.random.Generator(np.random.PCG64(1).jumped(times))

    first, again, other = (SobolSampler(8, random_state=jumped(k)).sample(UNIT) for k in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()
    assert_array_equal(*(QuasiMonteCarlo(8, random_state=jumped()).rule(UNIT).nodes for _ in "ab"))


def test_scikit_learns_settings_reach_the_threads():
    seen = set()

    class Watched(BrockMirman):
        def residual(self, x, y, e):
            seen.add((threading.get_ident(), sklearn.get_config()["working_memory"]))
            return super().residual(x, y, e)

    with sklearn.config_context(working_memory=77):
        FixedPointSolver(Watched(), n_jobs=2).fit()
    assert len(seen) > 1 and {setting for _, setting in seen} == {77}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n_jobs", [None, -1])
def test_an_adaptive_cluster_is_used_once_it_has_workers(n_jobs):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        cluster.adapt(minimum=0, maximum=2, interval="50 ms", wait_count=1000)
        solver = FixedPointSolver(BrockMirman(), n_jobs=n_jobs).fit()
        assert_allclose(solver.predict([[1.0]]), 0.706, 1e-6)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 2


def test_a_long_series_interpolates():
    series = ChebyshevCollocation((300, 2), terms="tensor", domain=Box([0, 0], [1, 1]))
    X = series.nodes()
    series.fit(X, np.sin(50 * X[:, 0]) * X[:, 1] ** 2)
    assert_allclose(series.predict([[0.3, 0.5]]), np.sin(15) / 4, 1e-10)
