"""Looking for a mistake in the model, when a solve has gone wrong."""

import numpy as np

from .._validation import REFUSALS
from .._warnings import warn
from ..exceptions import DivergenceError
from ..operators import BoundOperator
from ..problems._checks import all_faults, wrong_signs
from ._attempts import misplaced_domain
from ._solution import Fit


def explained(error: Exception, operator: BoundOperator, stationary: bool = True) -> Exception:
    """A divergence with its likely cause in front."""
    if not isinstance(error, DivergenceError) or operator.equations is None:
        return error
    try:
        faults = all_faults(operator.equations)
    except REFUSALS as refusal:
        faults = [str(refusal)] * isinstance(refusal, ValueError)
    if faults:
        return DivergenceError(f"{' '.join(faults)} The solve failed: {error}")
    if not stationary:
        return error
    with np.errstate(all="ignore"):
        return DivergenceError(f"{error}{misplaced_domain(operator.equations)}")


def check_signs(fit: Fit) -> None:
    """With the wrong sign a bound holds a root of its own, to which a run may well converge."""
    equations = fit.operator.equations
    if not (faults := wrong_signs(equations)):
        return
    if fit.assessment is not None and fit.assessment.error == np.inf:
        raise DivergenceError(" ".join(faults))
    y, (lower, upper) = fit.policy(fit.states), equations.bounds(fit.states)
    if not ((y > lower) & (y < upper)).all():  # Otherwise the sign makes no difference.
        warn(" ".join(faults))
