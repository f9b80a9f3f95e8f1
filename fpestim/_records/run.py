"""A run: one scheme, what came of solving it, and how large the error is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._parts import Approximation
from .estimate import ErrorEstimate
from .fit import Fit
from .progress import Record
from .scheme import Scheme


@dataclass(frozen=True)
class Failure:
    """Why a run gave no solution. ``fit`` raises ``error`` if no other gives one."""

    error: Exception
    #: Whether the run was merely abandoned, and might have converged in the end.
    gave_up: bool = False
    n_steps: int = 0


@dataclass(frozen=True, eq=False)
class Run:
    """A failed run has no ``fits``. A finite horizon has one for each period, and any other one."""

    scheme: Scheme
    fits: Sequence[Fit] = ()
    failure: Failure | None = None
    #: One for each fit, unless the error was not estimated.
    estimates: Sequence[ErrorEstimate] = ()
    #: The working copies of the parts other than the approximator.
    sampler: Any = None
    integrator: Any = None
    inner_product: Any = None
    #: An iteration's last moment; and its approximator with the factorisation, if that is kept.
    record: Record | None = None
    prepared: Approximation | None = None
    #: Returns what to tell the user if the economy leaves the box under this solution.
    leaves_box: Callable[[], str] = str
    #: What else the user is to be warned of.
    remark: str = ""

    def with_error(self, estimates: Sequence[ErrorEstimate]) -> "Run":
        return replace(self, estimates=estimates)

    @cached_property
    def worst(self) -> int:
        """The period with the largest error. ``fit`` and ``estimate`` are those of that period."""
        return int(np.argmax([estimate.error for estimate in self.estimates] or [0]))

    @property
    def fit(self) -> Fit:
        return self.fits[self.worst]

    @property
    def estimate(self) -> ErrorEstimate:
        return self.estimates[self.worst]

    @property
    def error(self) -> float:
        """The estimated error; infinite if there is no solution to build on."""
        return self.estimate.error if self.estimates else np.inf

    @property
    def converged(self) -> bool:
        return not self.failure and self.fit.ending.converged

    @property
    def n_steps(self) -> int:
        return self.failure.n_steps if self.failure else len(self.fit.ending.progress.history)

    def results(self) -> list[Fit]:
        """Return the fits as a user gets them: with their errors, but not the means to refine."""
        kept = [replace(one, locate=None, rule_errors=None) for one in self.estimates]
        return [replace(fit, estimate=one) for fit, one in zip(self.fits, kept)] or list(self.fits)
