"""Solving so that a ``fit`` which was stopped ends as if it had not been.

A strategy depends only on the runs so far. So a resumed ``fit`` follows it from the beginning, and
takes each run from the checkpoint's journal where that has it.
"""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from enum import Enum

import numpy as np

from .._adaptive.driver import Method
from .._adaptive.fixed_point import Iteration, with_coverage
from .._adaptive.recovery import stalled
from .._adaptive.request import Request
from .._adaptive.work import work_for
from .._iteration.run import iterate, recall
from .._iteration.starts import FromRecord, Services
from .._numerics.arrays import Array, nonzero
from .._records import Failure, Fit, Record, Run, Scheme
from .._refusals import REFUSALS
from .._warnings import warn
from .description import DEPTH, describe
from .file import Journal, Saved
from .schemes import Unstorable, describe_scheme, with_size
from .store import Checkpoint

#: About a second, in the units of ``max_work``.
_LITTLE_WORK = 3e7
#: One step is the same twice to this share of f.
_ROUNDING = 1e-10
#: Up to this, a difference may be an ill-conditioned fit's rounding on another machine.
_DOUBTFUL = 1e-5
#: Without an image to compare with, a step may be this many times the last that was recorded.
_SLACK = 10


def solve_with_checkpoint(
    store: Checkpoint,
    request: Request,
    services: Services,
    solve: Callable[[Request, Method], Run],
    replays: bool,
) -> Run:
    """Go on from the first stored record that belongs to this problem, or else start anew.

    ``replays`` says that the same request can be made again, so that a journal is worth keeping.
    """
    conditions = store.conditions if replays else None
    try:
        for saved in store.contents():
            for resumed in _requests(request, saved, conditions):
                method = _Journaled(resumed, services, store, saved, conditions)
                with suppress(StaleRecord):
                    run = solve(resumed, method)
                    if run.failure and method.recalled_a_failure:  # An edit may have cured it.
                        method = _Journaled(resumed, services, store, None, conditions)
                        run = solve(resumed, method)
                    method.finish(run)
                    return run
    finally:
        store.flush()
    raise AssertionError("A solve without a record cannot find it stale.")


def _requests(request: Request, saved: Saved | None, conditions: str | None) -> Iterator[Request]:
    """Yield the request as it goes on from what was saved: by its journal, or from its record."""
    if saved is None:
        yield request
        return
    request = replace(request, given=replace(request.given, seed=saved.seed))
    if saved.journal and saved.journal.conditions == conditions:
        yield request
        return
    for scheme in saved.schemes(request.given):
        yield replace(request, resumed=scheme, reopens=saved.record.reason == "tolerance")


class _Journaled(Iteration):
    """Iteration that saves each step, and repeats no run that the checkpoint has seen end."""

    def __init__(
        self,
        request: Request,
        services: Services,
        store: Checkpoint,
        saved: Saved | None,
        conditions: str | None,
    ) -> None:
        super().__init__(request, services)
        self._given, self._store, self._saved = request.given, store, saved
        self._journal = self._past = Journal(conditions or "", request.settings.max_iter)
        if saved and saved.journal and saved.journal.conditions == conditions:
            self._past = saved.journal
        #: The journal as it was when each scheme was begun; and the latest save.
        self._journals: dict[Scheme, Journal] = {}
        self._last: Saved | None = None
        self._has_warned = False
        #: Whether a failure was taken on trust.
        self.recalled_a_failure = False

    def solve(self, scheme: Scheme) -> Run:
        label = _label(scheme)
        self._journals[scheme] = journal = replace(self._journal, current=label)
        run = self._recalled(scheme, label) or self._solved(scheme, label)
        ended = run.failure or run.record
        assert ended is not None
        self._journal = replace(journal, ended=journal.ended | {label: ended})
        return with_coverage(run)

    def finish(self, run: Run) -> None:
        """Save the best run. If all have failed, let the next ``fit`` start anew."""
        if run.record is not None:
            self._saver(run.scheme, -1)(run.record)
        elif self._last is not None and self._last.journal is not None:
            self._store.save(
                replace(self._last, journal=replace(self._journal, current="", ended={}))
            )

    def _recalled(self, scheme: Scheme, label: str) -> Run | None:
        """Return the run as the journal has it, if that still holds."""
        ended = self._past.ended.get(label)
        unfinished = isinstance(ended, Failure) or (ended and ended.reason == "max_iter")
        if ended is None or (unfinished and self._past.max_iter != self._journal.max_iter):
            return None
        if isinstance(ended, Failure):
            self.recalled_a_failure = True
            return Run(scheme, failure=ended)
        run = recall(scheme, self.settings, self.services, ended)
        finding = verify(run.fit, ended)
        if finding is Finding.HOLDS:
            return run
        if finding is Finding.STALE and self._last is None:
            raise StaleRecord
        self._past = replace(self._past, current="", ended={})  # The problem has been edited.
        return None

    def _solved(self, scheme: Scheme, label: str) -> Run:
        """Solve a scheme; if it is the one that was under way, from where it had come to."""
        if isinstance(scheme.start, FromRecord):
            return self._reopened(scheme, scheme.start.record)
        if self._saved is None or label != self._past.current:
            return self._iterate(scheme)
        record = self._saved.record
        if self._is_better_repeated(scheme, record):
            return self._iterate(scheme, n_saved=len(record.progress.history))
        run = self._iterate(scheme, record)
        # The stepper's memory and its ways back are lost, so a failure here proves nothing.
        doubtful = run.failure or stalled(run) or _kept_stale_stages(record, run)
        return self._iterate(scheme) if doubtful else run

    def _reopened(self, scheme: Scheme, record: Record) -> Run:
        """Take up a record without its journal: a finished one, or one of another request."""
        if record.reason != "tolerance":
            run = self._iterate(scheme)
            return self._iterate(scheme, run.record) if _kept_stale_stages(record, run) else run
        run = recall(scheme, self.settings, self.services, record)
        finding = verify(run.fit, record)
        if finding is Finding.STALE:
            raise StaleRecord
        holds = finding is Finding.HOLDS and record.progress.error <= self.settings.tol
        return run if holds else self._iterate(scheme, record)

    def _is_better_repeated(self, scheme: Scheme, record: Record) -> bool:
        """Tell whether to take an interrupted run's steps again from their start.

        Where a model's accelerated steps end can depend on all that the stepper has seen, so they
        are repeated unless they were much work.
        """
        fast = self.settings.acceleration is not None and scheme.operator.equations is not None
        interrupted = not record.reason and self._past.max_iter == self._journal.max_iter
        if not (fast and interrupted) or "stages" in record.iterate.progress:
            return False
        return work_for(scheme, Run(scheme)).of_steps(len(record.progress.history)) <= _LITTLE_WORK

    def _iterate(self, scheme: Scheme, record: Record | None = None, n_saved: int = -1) -> Run:
        """Solve from the scheme's start or from a record, saving all but ``n_saved`` iterations."""
        services = replace(self.services, save=self._saver(scheme, n_saved))
        started = scheme if record is None else replace(scheme, start=FromRecord(record))
        return replace(with_image(iterate(started, self.settings, services)), scheme=scheme)

    def _saver(self, scheme: Scheme, n_saved: int) -> Callable[[Record], None]:
        """Return the function that saves a scheme's records."""
        try:
            parts = describe_scheme(scheme, self._given)
        except Unstorable as reason:
            if not self._has_warned:
                warn(
                    f"The checkpoint cannot hold a refined part, because {reason}. It keeps the "
                    "runs before that one, and a later fit repeats the rest.",
                    UserWarning,
                )
            self._has_warned = True
            return lambda record: None
        journal = self._journals[scheme] if self._journal.conditions else None

        def save(record: Record) -> None:
            sized = with_size(parts, scheme, record.iterate.size)
            self._last = Saved(record, scheme.seed, sized, journal)
            if len(record.progress.history) > n_saved:
                self._store.save(self._last)

        return save


def _kept_stale_stages(record: Record, run: Run) -> bool:
    """Check as a whole a sweep that has taken the record's solved stages on trust."""
    if "stages" not in record.iterate.progress or run.record is None:
        return False
    return verify(run.fit, replace(run.record, image=None)) is not Finding.HOLDS


def _label(scheme: Scheme) -> str:
    """Name a scheme, so that the journal's entry for it can be found again."""
    parts = scheme.approximator, scheme.sampler, scheme.integrator, scheme.box
    kinds = type(scheme.operator).__name__, type(scheme.start).__name__
    text = json.dumps(
        [describe(parts, DEPTH), kinds, scheme.candidate, scheme.way, sorted(scheme.changes)]
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Finding(Enum):
    HOLDS, DOUBTFUL, STALE = range(3)


class StaleRecord(Exception):
    """The checkpoint holds the solution of a problem that only looked like this one."""


def _image(fit: Fit, record: Record) -> Array:
    shape = record.iterate.values.shape
    try:
        return fit.training_targets()[1].reshape(shape)
    except REFUSALS:
        return np.full(shape, np.nan)


def with_image(run: Run) -> Run:
    """Add Γf to a run's record, for a later verification to compare with."""
    if run.record is None:
        return run
    return replace(run, record=replace(run.record, image=_image(run.fit, run.record)))


def verify(fit: Fit, record: Record) -> Finding:
    """Apply today's operator to a stored function, and compare the result with the record's."""
    values, image = record.iterate.values, _image(fit, record)
    expected, allowed = record.image, _ROUNDING
    if expected is None:
        last = record.progress.history[-1].residual
        expected, allowed = values, max(_SLACK * last, record.progress.error, _ROUNDING)
    size = np.maximum(abs(values).max(0), fit.scale)
    gaps = np.where(np.isnan(image) & np.isnan(expected), 0.0, abs(image - expected))
    gap = (gaps / nonzero(size)).max()
    if gap <= allowed:
        return Finding.HOLDS
    return Finding.DOUBTFUL if gap <= _DOUBTFUL else Finding.STALE
