"""Results do not depend on how the work is spread."""

import os
import threading

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from threadpoolctl import threadpool_info, threadpool_limits

from fpestim import ChebyshevCollocation, FixedPointSolver, ProjectionSolver, SplineCollocation
from fpestim.integrators import QuasiMonteCarlo
from fpestim.models import IrreversibleInvestment, MultiCountry, StochasticGrowth
from fpestim.operators import ParameterizedExpectations, TimeIteration, ValueIteration
from fpestim.samplers import UniformGrid
from tests.helpers import POINTS, coarse, inside, on_unit
from tests.user_models import SavingsBellman

SOLVERS = [
    FixedPointSolver(TimeIteration(StochasticGrowth()), ChebyshevCollocation(6)),
    FixedPointSolver(
        TimeIteration(MultiCountry(4)), ChebyshevCollocation(2), acceleration="anderson"
    ),
    FixedPointSolver(ParameterizedExpectations(IrreversibleInvestment()), ChebyshevCollocation(5)),
    FixedPointSolver(ValueIteration(SavingsBellman()), SplineCollocation(20, degree=1)),
    on_unit(lambda f, X: np.cos(X[:, 0]) + 0.8 * f(X / 2)),
]


def assert_same(solver, **options):
    serial, spread = clone(solver).fit(), clone(solver).set_params(**options).fit()
    assert_allclose(spread.predict(serial.states_), serial.predict(serial.states_), 1e-10)


@pytest.mark.parametrize(
    "solver",
    [
        *SOLVERS,
        ProjectionSolver(
            MultiCountry(2),
            ChebyshevCollocation(2),
            method="galerkin",
            inner_product=QuasiMonteCarlo(4096, random_state=0),
        ),
    ],
)
@coarse
def test_threads(solver):
    assert_same(solver, n_jobs=3)


def test_processes():
    with joblib.parallel_config(backend="loky"):
        assert_same(SOLVERS[1], n_jobs=2)


def test_threads_hold_blas_to_one_and_release_it():
    seen = set()

    def func(f, X):
        if threading.current_thread() is not threading.main_thread() and len(X) < 9:
            seen.update(
                pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
            )
        return 1 + f(X) / 2

    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        on_unit(func, n_jobs=2).fit()
        assert seen == {1} and threadpool_info() == before


def test_a_function_that_needs_all_its_states_is_not_split():
    solver = on_unit(lambda f, X: X[:, 0] + f(X).mean() / 2, 1, sampler=UniformGrid(20), n_jobs=2)
    assert_allclose(solver.fit().predict(POINTS), POINTS[:, 0] + 0.5, 1e-7)


def test_an_error_in_a_thread_reaches_the_caller():
    class Faulty(StochasticGrowth):
        def residual(self, x, y, e):
            if threading.current_thread().name.startswith("Thread") and len(x) < 13:
                raise ZeroDivisionError("mine")
            return super().residual(x, y, e)

    with pytest.raises(ZeroDivisionError, match="mine"):
        FixedPointSolver(TimeIteration(Faulty()), ChebyshevCollocation(3), n_jobs=2).fit()


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


class Traced(StochasticGrowth):
    """Notes where it runs and each time that it is unpickled; can end a worker once."""

    def __init__(self, folder=None, driver=None, dies_after=None):
        super().__init__()
        self.folder, self.driver, self.dies_after = folder, driver, dies_after

    def __setstate__(self, state):
        super().__setstate__(state)
        self._note("arrivals")

    def _note(self, name):
        if os.getpid() != self.driver:
            with (self.folder / name).open("a") as log:
                log.write(f"{os.getpid()}\n")

    def residual(self, x, y, e):
        self._note("calls")
        if (
            self.dies_after
            and os.getpid() != self.driver
            and len((self.folder / "calls").read_text().split()) > self.dies_after
        ):
            try:
                (self.folder / "died").touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return super().residual(x, y, e)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.xdist_group("dask")
class TestCluster:
    @pytest.mark.parametrize("solver", SOLVERS)
    @coarse
    def test_same_answer(self, client, solver):
        serial = clone(solver).fit()
        with joblib.parallel_config(backend="dask"):
            spread = clone(solver).fit()
        assert_allclose(spread.predict(serial.states_), serial.predict(serial.states_), 1e-10)

    def test_search(self, client):
        search = GridSearchCV(
            SOLVERS[0], {"approximator__degree": [3, 6, 4]}, cv=ShuffleSplit(1), n_jobs=-1
        )
        with joblib.parallel_config(backend="dask"):
            assert search.fit(inside(StochasticGrowth().domain)).best_params_ == {
                "approximator__degree": 6
            }

    @pytest.mark.parametrize("dies_after", [None, 40])
    def test_model_is_sent_once_and_a_lost_worker_is_survived(self, client, tmp_path, dies_after):
        solver = FixedPointSolver(
            TimeIteration(Traced(tmp_path, os.getpid(), dies_after)),
            ChebyshevCollocation(5),
            acceleration="anderson",
        )
        serial = clone(solver).fit()
        client.wait_for_workers(2)
        with joblib.parallel_config(backend="dask"):
            solver.fit()
        assert_allclose(solver.predict(serial.states_), serial.predict(serial.states_), 1e-10)
        assert len(set((tmp_path / "calls").read_text().split())) >= 2
        assert len((tmp_path / "arrivals").read_text().split()) <= 8 < solver.n_iter_
        assert (tmp_path / "died").exists() == bool(dies_after)
