"""The loop that answers for a result: solve, estimate the error, and refine or give up.

A method solves a scheme and estimates its error. A strategy proposes the next scheme from the runs
so far, and chooses among them in the end.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._iteration.starts import FromSolution
from .._records import Change, ErrorEstimate, Run, Scheme
from ..exceptions import DivergenceError
from .budget import Budget, Freedom
from .evidence import Evidence
from .messages import describe_run, say
from .refinement import refine
from .remedies import Outlook, remedy
from .work import fits_in_memory

#: Each source is brought down to this share of the goal, so that their sum meets it.
_SHARE = 0.4
#: A refinement aims to cut the error by the first of these that it can afford. A bolder one would
#: be misled, since a large error in one place hides or inflates those elsewhere.
_GAINS = (40.0, 10.0, 3.0, 1.5)
#: Runs make progress if they cut the least error to this share, or cost less than this share of
#: the budget, as closing in on a jump does.
_PROGRESS, _TRIFLE = 0.7, 0.02
#: The most runs in all.
MAX_RUNS = 40
#: Estimates within this factor of each other do not tell which solution is better.
_TIE = 1.2


class Method(ABC):
    """A way to solve a scheme, to estimate its error, and to tell the work of both."""

    #: The ages or periods that are solved one after another. The budget grows with them.
    n_stages = 1

    @abstractmethod
    def solve(self, scheme: Scheme) -> Run:
        """Solve. A divergence is a failed run; only the user's own mistakes are raised."""

    @abstractmethod
    def estimate(self, run: Run) -> Sequence[ErrorEstimate]:
        """Estimate the error of each of a run's fits."""

    @abstractmethod
    def work(self, scheme: Scheme, like: Run) -> float:
        """Predict the work of solving a scheme and estimating its error, from a run ``like`` it."""

    def spent(self, run: Run) -> float:
        """Return the work that a run has taken."""
        return self.work(run.scheme, run)

    def affords(self, scheme: Scheme, like: Run, work: float) -> bool:
        """Tell whether a scheme takes at most this work, and stays within the bound on memory."""
        return self.work(scheme, like) <= work and fits_in_memory(scheme, like)


def drive(method: Method, strategy: "Strategy", budget: Budget | None, verbose: int = 0) -> Run:
    """Solve each scheme that the strategy proposes, and return the best run.

    That is a failure only if all are. Without a budget no error is estimated.
    """
    runs: list[Run] = []
    while scheme := strategy.next(runs, budget):
        run = method.solve(scheme)
        runs.append(run.with_error(method.estimate(run)) if budget and run.fits else run)
        if verbose and budget:
            say(describe_run(runs[-1]))
    return strategy.conclude(runs, budget)


class Strategy:
    """Solve the ``first`` scheme, and then refine it for as long as that pays."""

    #: Refinement ends after this many runs without progress.
    patience = 6
    #: A run that multiplies the error by this has found another root.
    setback = 30.0
    #: The share of the budget that is spent on a solution which is within the limit already.
    cheap = 0.06

    def __init__(self, method: Method, first: Scheme, freedom: Freedom) -> None:
        self.method, self.first, self.freedom = method, first, freedom

    def next(self, runs: list[Run], budget: Budget | None) -> Scheme | None:
        """Propose a scheme, or ``None`` if there is nothing left to try."""
        if not runs:
            return self.first
        return self.refine(runs, budget) if budget else None

    def solutions(self, runs: list[Run]) -> list[Run]:
        """Return the first solution, if there is one, and every attempt to improve on it."""
        return [] if runs[0].failure else runs

    def refine(self, runs: list[Run], budget: Budget) -> Scheme | None:
        """Propose the boldest refinement that the rest of the budget affords."""
        solutions = self.solutions(runs)
        if not solutions or not self.may_refine(solutions[0]):
            return None
        left = self._work_left(runs, solutions, budget)
        if not left > 0:
            return None
        base, setbacks = self._sort_out(solutions)
        for gain in _GAINS:
            target = max(_SHARE * budget.goal, min(base.error, 1.0) / gain)
            scheme = refine(Evidence(self.freedom, solutions, setbacks, base, target, budget.goal))
            if not scheme.changes:
                return None
            with suppress(ValueError):  # It has more terms or nodes than the part's own limit.
                if self.method.affords(scheme, base, left):
                    return self.started(scheme, base, runs, left)
        return None

    def may_refine(self, first: Run) -> bool:
        """Tell whether the first solution is one to build on."""
        return first.fit.ending.reason != "max_iter"

    def started(self, scheme: Scheme, base: Run, runs: list[Run], left: float) -> Scheme:
        """Give a refinement of ``base`` its start. ``left`` is the work that it may take."""
        return replace(scheme, start=FromSolution(base.fit.function))

    def _work_left(self, runs: list[Run], solutions: list[Run], budget: Budget) -> float:
        """Return what is left of the budget: none once the goal is met, or progress has ceased."""
        least = np.minimum.accumulate([run.error for run in solutions])
        if not least[-1] > budget.goal or len(solutions) >= MAX_RUNS:
            return 0.0
        spent = sum(map(self.method.spent, runs))
        stuck = len(least) > self.patience and not least[-1] < _PROGRESS * least[-1 - self.patience]
        if stuck and spent > _TRIFLE * budget.max_work:
            return 0.0
        return budget.allowance(least[-1], self.method.n_stages, self.cheap) - spent

    def _sort_out(self, solutions: list[Run]) -> tuple[Run, list[Run]]:
        """Return the latest run that can be built on, and all that led nowhere."""
        base, setbacks = solutions[0], []
        for run in solutions[1:]:
            if run.scheme.changes <= {Change.START, Change.STATES}:  # Not finer, only different.
                base = run if run.error < base.error else base
            elif not run.estimates or np.isnan(run.error):
                setbacks.append(run)
            elif run.error > self.setback * base.error and not run.fit.function.piecewise_linear:
                setbacks.append(run)  # A linear spline is expected to be coarser, and is safe.
            else:
                base = run
        return base, setbacks

    def conclude(self, runs: list[Run], budget: Budget | None) -> Run:
        """Return the most accurate run, with a remedy if it misses the accuracy.

        If there is no solution, return the failure that says the most.
        """
        solutions = self.solutions(runs)
        if not solutions:
            return min(runs, key=_vagueness)
        best = solutions[0] if budget is None else most_accurate(solutions, budget)
        if budget is None or not budget.missed(best) or best.estimate.remedy:
            return best
        advice = self.remedy(best, self._outlook(runs, budget))
        return best.with_error([replace(one, remedy=advice) for one in best.estimates])

    def _outlook(self, runs: list[Run], budget: Budget) -> Outlook:
        """Gather what the runs show of what more work would bring."""
        spent = np.cumsum([self.method.spent(run) for run in runs])
        solved = [runs.index(run) for run in self.solutions(runs)]
        larger = budget.larger()
        is_open = larger and self.refine(runs, larger[-1])
        cost = next(b.max_work for b in larger if self.refine(runs, b)) if is_open else None
        works = (budget.spent + spent[solved]) / budget.per_max_work(self.method.n_stages)
        errors = [runs[n].error for n in solved]
        return Outlook(works, np.fmin.accumulate(errors), cost, budget.limit)

    def remedy(self, run: Run, outlook: Outlook) -> str:
        """Say what the user can do about the error that is left."""
        return remedy(run, self.freedom, outlook)


def most_accurate(solutions: list[Run], budget: Budget) -> Run:
    """Return the run with the least error; among equals that miss the limit, the one best in f."""
    errors = np.nan_to_num([run.error for run in solutions], nan=np.inf, posinf=np.inf)
    if not budget.limit < errors.min() < np.inf:
        return solutions[errors.argmin()]
    # One spot that resists all refinement hides what has been gained everywhere else.
    tied = [run for run, error in zip(solutions, errors) if error <= _TIE * errors.min()]
    return min(tied, key=lambda run: run.estimate.error_of_f)


def _vagueness(run: Run) -> tuple[bool, bool]:
    """Rank failures: a divergence says more than giving up, and that more than a missing start."""
    assert run.failure is not None
    return not isinstance(run.failure.error, DivergenceError), run.failure.gave_up
