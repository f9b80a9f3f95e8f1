"""Running a plan's attempts so that a ``fit`` that was stopped ends as if it had not been.

The plan depends only on the outcomes so far. So a resumed ``fit`` makes the same plan from its
beginning, and takes each outcome from the checkpoint's journal where that has it.
"""

import hashlib
import json
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from ...exceptions import DivergenceError
from .._attempts import (
    Attempt,
    Ended,
    Failure,
    FromRecord,
    Journal,
    Outcome,
    Record,
    Result,
    Services,
    recall,
    run,
)
from .._refinement import step_work
from ._assess import assess
from ._request import Request
from ._verification import Finding, StaleRecord, verify, with_image

#: About a second, in the units of ``max_work``.
_LITTLE_WORK = 1e8


class Logbook:
    def __init__(self, request: Request, services: Services) -> None:
        self._request, self._services = request, services
        self._journal = Journal(request.conditions or "", request.settings.max_iter)
        self._past = request.journal or self._journal
        self._last_saved: Record | None = None
        #: Whether a failure was taken on trust, which an edit to the model may have cured.
        self.recalled_a_failure = False

    def run(self, attempt: Attempt) -> Outcome:
        if self._services.save is None:
            return run(attempt, self._services)
        label = _label(attempt)
        self._journal = journal = replace(self._journal, current=label)
        result = self._recalled(attempt, label) or self._solved(attempt, label)
        self._journal = replace(journal, ended=journal.ended | {label: _ended(result)})
        if isinstance(result, Result):
            result = replace(result, record=self._with_journal(result.record, journal))
        return Outcome(attempt, result)

    def forget(self) -> None:
        """All has failed. The next ``fit`` starts anew, since the model may have been mended."""
        if self._services.save and self._last_saved:
            empty = replace(self._journal, current="", ended={})
            self._services.save(self._with_journal(self._last_saved, empty))

    def _with_journal(self, record: Record, journal: Journal) -> Record:
        return record if self._request.conditions is None else replace(record, journal=journal)

    def _recalled(self, attempt: Attempt, label: str) -> Result | Failure | None:
        ended = self._past.ended.get(label)
        if ended is None:
            return None
        unfinished = ended.record is None or ended.record.reason == "max_iter"
        if unfinished and self._past.max_iter != self._journal.max_iter:
            return None
        if ended.record is None:
            self.recalled_a_failure = True
            error = (DivergenceError if ended.diverged else ValueError)("It failed before.")
            return Failure(error, ended.gave_up, ended.n_steps)
        result = recall(attempt, ended, self._services.workers)
        finding = verify(result.fit, ended.record)
        if finding is Finding.HOLDS:
            return result
        if finding is Finding.STALE and self._last_saved is None:
            raise StaleRecord
        self._past = replace(self._past, current="", ended={})  # The problem has been edited.
        return None

    def _solved(self, attempt: Attempt, label: str) -> Result | Failure:
        saved = self._request.saved
        if isinstance(attempt.start, FromRecord):
            return self._reopened(attempt, attempt.start.record)
        if saved is None or label != self._past.current:
            return self._run(attempt)
        if self._is_better_repeated(attempt, saved):
            return self._run(attempt, n_saved=len(saved.progress.history))
        continued = replace(attempt, start=FromRecord(saved))
        result = self._run(continued)
        # The stepper's memory and its ways back are lost, so a failure here proves nothing.
        doubtful = isinstance(result, Failure) or assess(Outcome(continued, result)).stalled
        return self._run(attempt) if doubtful or _kept_stale_stages(saved, result) else result

    def _reopened(self, attempt: Attempt, record: Record) -> Result | Failure:
        """A record that is taken up without its plan: a finished one, or one of another plan."""
        if record.reason != "tolerance":
            result = self._run(attempt)
            return (
                self._confirmed(attempt, result) if _kept_stale_stages(record, result) else result
            )
        result = recall(attempt, Ended(record), self._services.workers)
        finding = verify(result.fit, record)
        if finding is Finding.STALE:
            raise StaleRecord
        if finding is Finding.HOLDS and record.progress.error <= attempt.settings.tol:
            return result
        return self._confirmed(attempt, result)

    def _confirmed(self, attempt: Attempt, result: Result | Failure) -> Result | Failure:
        """Iterate on from a solution, on all of its states."""
        assert isinstance(result, Result)
        return self._run(replace(attempt, start=FromRecord(result.record)))

    def _is_better_repeated(self, attempt: Attempt, saved: Record) -> bool:
        """Where a model's fast steps end can depend on all that the stepper has seen.

        So they are best taken again from their start, unless they were much work.
        """
        parts, progress = attempt.parts, saved.progress
        fast = attempt.settings.acceleration is not None and parts.operator.equations is not None
        interrupted = not saved.reason and self._past.max_iter == self._journal.max_iter
        if not (fast and interrupted) or "stages" in saved.iterate.progress:
            return False
        return len(progress.history) * step_work(parts) <= _LITTLE_WORK

    def _run(self, attempt: Attempt, n_saved: int = -1) -> Result | Failure:
        result = run(attempt, replace(self._services, save=partial(self._save, n_saved))).result
        return with_image(result) if isinstance(result, Result) else result

    def _save(self, n_saved: int, record: Record) -> None:
        """The file has the first ``n_saved`` iterations already."""
        assert self._services.save is not None
        self._last_saved = record
        if len(record.progress.history) > n_saved:
            self._services.save(self._with_journal(record, self._journal))


def _kept_stale_stages(saved: Record, result: Result | Failure) -> bool:
    """A sweep takes the stages that were solved on trust, and is checked as a whole at its end."""
    if "stages" not in saved.iterate.progress or isinstance(result, Failure):
        return False
    return verify(result.fit, replace(result.record, image=None)) is not Finding.HOLDS


def _label(attempt: Attempt) -> str:
    start = type(attempt.start).__name__
    text = json.dumps([asdict(attempt.choices), attempt.way, start, sorted(attempt.changes)])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _ended(result: Result | Failure) -> Ended:
    if isinstance(result, Failure):
        diverged = isinstance(result.error, DivergenceError)
        return Ended(diverged=diverged, gave_up=bool(result.gave_up), n_steps=int(result.n_steps))
    return Ended(result.record, bool(result.noisy), float(np.max(result.fit.ending.start_size)))
