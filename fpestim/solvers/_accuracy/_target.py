"""The accuracy that was asked for, and telling the user when it was missed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._validation import check_number, check_option, describe_state
from ..._warnings import warn
from ...exceptions import AccuracyWarning
from .._solution import Fit

#: ``"auto"`` aims at the first while that is cheap, and warns above the second.
_AUTO_GOAL, _AUTO_LIMIT = 1e-4, 1e-3
#: The default budget: a few seconds.
MAX_WORK = 3e8
#: More work is offered as a remedy if this multiple of the budget would let refinement go on.
_AMPLE = 100
#: Cheap is this share of ``max_work``.
_CHEAP = 0.2
#: The budget is for this many ages or periods, so that a longer life is no less accurate.
_STAGES = 10
#: ``tol`` is at most this share of a given accuracy, so that the iteration leaves room for the
#: rest.
_TOL_SHARE = 0.1


@dataclass(frozen=True)
class Target:
    """Refinement aims at ``goal``; an error above ``limit`` is warned of."""

    goal: float
    limit: float
    max_work: float
    #: Whether the user named the accuracy.
    given: bool

    @classmethod
    def of(cls, accuracy: Any, max_work: Any) -> "Target | None":
        max_work = check_number(max_work, "max_work", 0, ends="[]")
        if accuracy is None or isinstance(accuracy, str):
            check_option(accuracy, "accuracy, unless it is a number,", ("auto", None))
            return None if accuracy is None else cls(_AUTO_GOAL, _AUTO_LIMIT, max_work, False)
        number = check_number(accuracy, "accuracy", 0, ends="()")
        return cls(number, number, max_work, True)

    def tighten(self, tol: float) -> float:
        return min(tol, _TOL_SHARE * self.goal) if self.given else tol

    def with_ample_work(self) -> "Target":
        return replace(self, max_work=_AMPLE * max(self.max_work, MAX_WORK))

    def budget(self, error: float, n_stages: int = 1) -> float:
        """The work that is worth spending in all, on a solution with this error."""
        if error <= self.goal:
            return 0.0
        return self.max_work * (_CHEAP if error <= self.limit else max(n_stages / _STAGES, 1))

    def missed(self, fit: Fit) -> bool:
        assert fit.assessment is not None
        return not fit.assessment.error <= self.limit

    def warn(self, fit: Fit, remedy: str, subject: str = "The solution") -> None:
        assessment = fit.assessment
        assert assessment is not None
        state = describe_state(assessment.state, fit.space.names)
        if not self.missed(fit):
            return
        if np.isnan(assessment.error):
            message = (
                f"{subject} could not be assessed, because the problem fails at other states than "
                f"its own ({assessment.obstacle}). Make it work at any states of the box, or "
                "pass accuracy=None."
            )
        elif assessment.obstacle:
            message = (
                f"{subject} does not hold everywhere (solution_error_ is inf): "
                f"{assessment.obstacle} at the state {state}. {remedy}"
            )
        else:
            source = assessment.largest_source
            message = (
                f"{subject} may be off by {assessment.error:.1e} of its size, which is above "
                f"{self.limit:.0e}. The largest source is {source} "
                f"({assessment.sources[source]:.1e}), and the error is largest at the state "
                f"{state}. {remedy}"
            )
        warn(message, AccuracyWarning)
