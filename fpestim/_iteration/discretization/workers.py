"""Applying an operator to all training states, in one piece or spread over joblib's workers."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config

from ..._numerics.arrays import Array, even_slices
from ..._numerics.resources import keep_freed_memory, single_threaded_blas
from ...operators import Batch, BoundOperator
from ...operators._batch import Function
from .types import Effort

#: Steps in which an operator that may treat X as a grid is applied both whole and split.
_TRIAL_STEPS = 3
#: How closely the two must agree: to rounding.
_AGREEMENT = 1e-11
#: The seconds to wait for a cluster's first worker; and the shares that let it see a need for more.
_WORKER_TIMEOUT, _FEWEST_ADAPTIVE = 600, 2

Outcome = tuple[Array, dict[str, Any]]


class Share:
    """What one worker needs that never changes: the operator and its states."""

    def __init__(self, operator: BoundOperator, batch: Batch) -> None:
        self.operator, self.batch = operator, batch


@dataclass(frozen=True)
class Manner:
    """How a step is taken."""

    effort: Effort
    at_mean: bool = False
    hasty: bool = False
    #: scikit-learn's settings, which are the calling thread's own.
    config: dict[str, Any] | None = None


def _step(
    share: Share, memory: dict[str, Any], f: Function, guess: Array | None, manner: Manner
) -> Outcome:
    (slack, linearizing, hasty), batch = manner.effort.value, share.batch
    batch = replace(batch.at_mean() if manner.at_mean else batch, memory=memory, guess=guess)
    batch = replace(batch, slack=slack, linearizing=linearizing, hasty=hasty or manner.hasty)
    configured = config_context(**manner.config) if manner.config else nullcontext()
    with np.errstate(all="ignore"), configured:
        return share.operator.step(f, batch), memory


def _dask_client() -> Any:
    return (
        getattr(get_active_backend()[0], "client", None) if "distributed" in sys.modules else None
    )


def count_workers(n_jobs: Any) -> int:
    """Check ``n_jobs``, and return the number of threads, processes or Dask workers to use."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    if (client := _dask_client()) is None:
        return effective_n_jobs(n_jobs)
    with suppress(ValueError):  # Inside a search's task the cluster is busy already.
        sys.modules["distributed"].get_worker()
        return 1
    if n_jobs != 1 and not client.nthreads():
        # An adaptive cluster starts its workers only when it has a task.
        try:
            client.submit(int, pure=False).result(_WORKER_TIMEOUT)
        except TimeoutError as error:
            raise TimeoutError(
                f"The Dask cluster has had no worker for {_WORKER_TIMEOUT} s. Start one, or pass "
                "n_jobs=1."
            ) from error
        return max(effective_n_jobs(n_jobs), _FEWEST_ADAPTIVE)
    return effective_n_jobs(n_jobs)


class Workers(ExitStack):
    """Threads by default; any other backend under ``joblib.parallel_config``."""

    def __init__(self, n_jobs: int | None) -> None:
        super().__init__()
        self._n_workers = count_workers(n_jobs)
        self._run: Callable[[list[tuple[Any, ...]]], list[Outcome]] | None = None
        self._pending: Iterator[None] = iter(())
        self._trials_left = _TRIAL_STEPS

    def __enter__(self) -> Self:
        keep_freed_memory()
        self.enter_context(single_threaded_blas())
        return self

    def place(self, operator: BoundOperator, batch: Batch) -> None:
        """Divide the states among the workers."""
        self._whole = Share(operator, batch)
        self._slices = even_slices(len(batch.X), self._n_workers if batch.line is None else 1)
        parts = [batch] if len(self._slices) == 1 else [batch[rows] for rows in self._slices]
        # Each share is sent once, so what changes from step to step travels beside it.
        self._memories = [part.memory for part in parts]
        self._shares: list[Any] = [Share(operator, replace(part, memory={})) for part in parts]
        self._sent: list[Any] = []

    def shares(self) -> list[tuple[Batch, slice]]:
        """Return each worker's batch, as its last step left it, and its rows of the whole."""
        return [
            (replace(share.batch, memory=memory), rows)
            for share, memory, rows in zip(self._shares, self._memories, self._slices)
        ]

    def recall(self, key: str) -> list[Any]:
        """Return what each worker's last step has remembered under a key, if it has."""
        return [memory[key] for memory in self._memories if key in memory]

    def step(
        self,
        f: Function,
        guess: Array | None,
        effort: Effort,
        at_mean: bool = False,
        hasty: bool = False,
    ) -> Array:
        """Apply the operator. Unless it is pointwise, check at first that it may be split."""
        whole, manner = self._whole, Manner(effort, at_mean, hasty)
        if len(self._shares) == 1:
            return _step(whole, whole.batch.memory, f, guess, manner)[0]
        if whole.operator.traits.pointwise or not self._trials_left:
            return self._spread(f, guess, manner)
        self._trials_left -= 1
        together = _step(whole, whole.batch.memory, f, guess, manner)[0]
        try:
            split = self._spread(f, guess, manner)
            agree = np.allclose(split, together, 0, _AGREEMENT * abs(together).max())
        except (ValueError, IndexError):
            agree = False
        if not agree:
            self._n_workers = 1
            self.place(whole.operator, whole.batch)
        return together

    def step_elsewhere(
        self, operator: BoundOperator, batch: Batch, f: Function, guess: Array
    ) -> tuple[Array, list[dict[str, Any]]]:
        """Take one step on other states, and return it with each worker's memory of it."""
        self.place(operator, batch)
        return self.step(f, guess, Effort.EXACT), self._memories

    def _spread(self, f: Function, guess: Array | None, manner: Manner) -> Array:
        self._run, manner = self._run or self._open(), replace(manner, config=get_config())
        tasks = [
            (memory, f, None if guess is None else guess[rows], manner)
            for memory, rows in zip(self._memories, self._slices)
        ]
        outcomes = self._run(tasks)
        self._memories = [memory for _, memory in outcomes]
        return np.concatenate([targets.T for targets, _ in outcomes], axis=1).T

    def _open(self) -> Callable[[list[tuple[Any, ...]]], list[Outcome]]:
        """Start the workers of joblib's active backend, and return the way to hand them tasks."""
        if _dask_client() is not None:
            return self._on_cluster
        if getattr(get_active_backend(prefer="threads")[0], "uses_threads", False):
            self._pool = self.enter_context(
                Parallel(self._n_workers, prefer="threads", return_as="generator", batch_size=1)
            )
            self.callback(lambda: list(self._pending))
            return self._in_threads
        pool = self.enter_context(Parallel(self._n_workers, max_nbytes=None))
        return lambda tasks: pool(delayed(_step)(s, *task) for s, task in zip(self._shares, tasks))

    def _in_threads(self, tasks: list[tuple[Any, ...]]) -> list[Outcome]:
        """Collect through a semaphore: joblib polls every 10 ms, which is as long as a step."""
        outcomes: list[Any] = [None] * len(tasks)
        finished = threading.Semaphore(0)

        def work(i: int) -> None:
            try:
                outcomes[i] = _step(self._shares[i], *tasks[i])
            except BaseException as error:  # Raised again below, in the caller's thread.
                outcomes[i] = error
            finished.release()

        list(self._pending)
        self._pending = self._pool([delayed(work)(i) for i in range(len(tasks))])
        for _ in tasks:
            finished.acquire()
        for outcome in outcomes:
            if isinstance(outcome, BaseException):
                raise outcome
        return outcomes

    def _on_cluster(self, tasks: list[tuple[Any, ...]]) -> list[Outcome]:
        """Send each share once, and again only if the worker that held it is lost."""
        client, attempts = _dask_client(), 5
        while True:
            try:
                self._sent = self._sent or client.scatter(self._shares, hash=False)
                pairs = zip(self._sent, tasks)
                return client.gather(
                    [client.submit(_Task(task), share, pure=False) for share, task in pairs]
                )
            except (CancelledError, OSError, sys.modules["distributed"].KilledWorker):
                self._sent, attempts = [], attempts - 1
                if not attempts:
                    raise


class _Task:
    """A step's changing arguments, as one object that Dask does not search for futures."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments

    def __call__(self, share: Share) -> Outcome:
        return _step(share, *self.arguments)
