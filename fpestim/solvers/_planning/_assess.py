"""What an outcome is worth. Each answer is worked out when the plan first asks for it."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ...approximators import ChebyshevCollocation
from .._accuracy import Judgement, judge, rate_along
from .._attempts import Attempt, Failure, Outcome, Result
from .._refinement import Round
from .._solution import Fit, check_coverage

#: A noise floor below these is the approximator's own: rounding for a series, and an inexact
#: fit for any other. No other start would lower it.
_SERIES_NOISE, _REGRESSOR_NOISE = 1e-10, 1e-5
#: A density may lose this share in a step, as over the ends of its box, and still be a solution.
_LEAK = 1e-5
#: One that loses less than this was probably meant to lose nothing.
_SLOW_LEAK = 0.005


@dataclass(frozen=True, eq=False)
class Assessed:
    attempt: Attempt
    result: Result | Failure
    #: What the user is to be warned of.
    remark: str = ""
    #: Whether refinement would go on with a larger budget.
    short_of_work: bool = False

    @property
    def failed(self) -> bool:
        return isinstance(self.result, Failure)

    @property
    def fit(self) -> Fit:
        assert isinstance(self.result, Result)
        return self.result.fit

    @property
    def converged(self) -> bool:
        return not self.failed and self.fit.ending.converged

    @property
    def stalled(self) -> bool:
        """Whether it stopped at a noise floor that another start may avoid."""
        if isinstance(self.result, Failure) or self.result.noisy:
            return False
        series = isinstance(self.fit.function.estimator, ChebyshevCollocation)
        natural = _SERIES_NOISE if series else _REGRESSOR_NOISE
        return self.fit.ending.reason == "noise_floor" and self.fit.ending.progress.error >= natural

    @property
    def fades(self) -> bool:
        """Whether what was taken for one of a line of fixed points is clearly none."""
        if self.failed or not self.fit.neutral:
            return False
        return abs(rate_along(self.fit) - 1) > max(_LEAK, self.judgement.assessment.error)

    def describe_leak(self) -> str:
        loss = 1 - rate_along(self.fit)
        if not 0 < loss < _SLOW_LEAK:
            return ""
        return (
            f"The operator is linear, and each step loses {loss:.1e} of the start, so its fixed "
            "point is zero. If it moves a density, mass leaks: widen the box, or divide the "
            "result by its integral."
        )

    @cached_property
    def leaves_box(self) -> str:
        """What to tell the user, if the economy leaves the box under this solution."""
        # Simulated states follow the economy, and only a maximiser looks elsewhere.
        if not self.converged or (self.fit.simulated and not self.fit.operator.traits.maximizes):
            return ""
        return check_coverage(self.fit)

    @cached_property
    def judgement(self) -> Judgement:
        return judge(self.fit)

    @cached_property
    def as_round(self) -> Round:
        """A refinement that has not settled is nothing to build on."""
        attempt = self.attempt
        if self.failed or (attempt.changes and self.fit.ending.reason == "max_iter"):
            return Round(attempt.parts, attempt.changes)
        return Round(attempt.parts, attempt.changes, self.fit, self.judgement)

    def noting(self, **notes: Any) -> "Assessed":
        """A copy that keeps the answers which have been worked out."""
        noted = copy.copy(self)
        vars(noted).update(notes)
        return noted

    def judged_fit(self) -> Fit:
        return replace(self.fit, assessment=self.judgement.assessment)


def assess(outcome: Outcome) -> Assessed:
    return Assessed(outcome.attempt, outcome.result)
