"""What an outcome is worth. Each question is one function; the plan reads the answers."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import nonzero
from ...approximators import ChebyshevCollocation
from .._attempts import Attempt, Failure, Outcome, Result
from .._solution import check_coverage, digits

#: A series has resolved its function if its last coefficients are below this share of all.
_RESOLVED = 1e-5
#: An iteration that ended this near its limit has all but converged.
_ALL_BUT_CONVERGED = 1e-7
#: A noise floor below these is the approximator's own: rounding for a series, and an inexact
#: fit for any other. No other start would lower it.
_SERIES_NOISE, _REGRESSOR_NOISE = 1e-10, 1e-5
#: The states at which two solutions are compared.
_COMPARISON_STATES = 500


@dataclass(frozen=True, eq=False)
class Assessed:
    attempt: Attempt
    result: Result | Failure
    converged: bool = False
    #: It stopped at a noise floor that another start may avoid.
    stalled: bool = False
    #: What to tell the user, if the economy leaves the box under this solution.
    leaves_box: str = ""
    #: It converged, or all but did, and the economy stays in the box.
    sound: bool = False

    @property
    def failed(self) -> bool:
        return isinstance(self.result, Failure)


def assess(outcome: Outcome) -> Assessed:
    attempt, result = outcome.attempt, outcome.result
    if isinstance(result, Failure):
        return Assessed(attempt, result)
    ending = result.fit.ending
    settled = ending.converged or ending.progress.error < _ALL_BUT_CONVERGED
    leaves_box = _leaves_box(result) if settled else ""
    sound = settled and not leaves_box
    return Assessed(attempt, result, ending.converged, _stalled(result), leaves_box, sound)


def _stalled(result: Result) -> bool:
    ending = result.fit.ending
    series = isinstance(result.fit.function.estimator, ChebyshevCollocation)
    natural = result.noisy or ending.progress.error < (
        _SERIES_NOISE if series else _REGRESSOR_NOISE
    )
    return ending.reason == "noise_floor" and not natural


def _leaves_box(result: Result) -> str:
    # Simulated states follow the economy, and only a maximiser looks elsewhere.
    fit = result.fit
    return "" if fit.simulated and not fit.operator.traits.maximizes else check_coverage(fit)


def is_resolved(result: Result) -> bool:
    """Whether a Chebyshev series' coefficients have died out, as a smooth function's do."""
    series = result.fit.function.estimator
    size = nonzero(abs(np.atleast_2d(series.coef_)).sum(1))
    return result.noisy or bool((series.truncation_error_ / size < _RESOLVED).all())


def accuracy(result: Result) -> float:
    """Digits of the residuals, at states that depend on the problem alone."""
    return digits(result.fit.residuals(result.fit.space.spread(_COMPARISON_STATES)))
