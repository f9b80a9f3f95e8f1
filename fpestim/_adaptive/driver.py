"""The loop that answers for a result: solve, estimate the error, and refine or give up."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

from .._records import ErrorEstimate, Run, Scheme
from .budget import Budget
from .messages import describe_run
from .progress import say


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


class Proposer(Protocol):
    """What the driver needs of a strategy."""

    def next(self, runs: list[Run], budget: Budget | None) -> Scheme | None: ...
    def conclude(self, runs: list[Run], budget: Budget | None) -> Run: ...


def drive(method: Method, strategy: Proposer, budget: Budget | None, verbose: int = 0) -> Run:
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
