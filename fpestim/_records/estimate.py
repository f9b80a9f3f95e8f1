"""An estimate of a solution's error, and of where that error is made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._indicators import ErrorIndicators
from .._numerics.arrays import Array

SOURCES = ("iteration", "approximation", "integration", "domain")


class ErrorMap(NamedTuple):
    """Where the approximator errs: in the box that was solved on, and beyond it."""

    inside: ErrorIndicators
    #: On a mesh, for each variable: points along it, and the error that comes in from extrapolating
    #: to each. That is NaN where the problem is not defined.
    beyond: Sequence[tuple[Array, Array]] = ()
    #: For a tabulated solution, the box that holds where the paths go.
    wider: Any = None


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The estimated distance to the true solution, its parts, and the state where it is largest."""

    error: float
    sources: dict[str, float]
    state: Array
    #: Why the error is infinite or unknown, if it is; and what the user can do about it.
    obstacle: str = ""
    remedy: str = ""
    #: The error of f alone, without that of the policy.
    error_of_f: float = np.nan
    #: The choices that a maximiser tries at a state, on which its work depends.
    trials: float | None = None
    #: Where the approximator errs, which is worked out only if it is asked for; and the rule.
    locate: Callable[[], ErrorMap] | None = None
    rule_errors: ErrorIndicators | None = None
    #: The states of the user's box that were examined, and the error at each.
    by_state: tuple[Array, Array] | None = None

    @classmethod
    def infinite(cls, source: str, state: Array, obstacle: str, remedy: str = "") -> Self:
        """Return the estimate for a function that is no solution at this state."""
        return cls(np.inf, dict.fromkeys(SOURCES, 0.0) | {source: np.inf}, state, obstacle, remedy)

    @classmethod
    def unsolved(cls, states: Array, obstacle: str) -> Self:
        """Return the estimate for an operator that fails at these states."""
        found = cls.infinite("approximation", states[0], obstacle)
        return replace(found, by_state=(states, np.full(len(states), np.inf)))

    @property
    def largest_source(self) -> str:
        return max(self.sources, key=self.sources.__getitem__)
