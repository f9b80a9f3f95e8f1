"""When a solve has gone wrong: looking for a mistake in the model, and what to suggest."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._adaptive.budget import Budget
from .._adaptive.messages import warn_if_missed
from .._records import Fit, Run
from .._refusals import REFUSALS, raise_if_ours
from .._warnings import warn
from ..exceptions import DivergenceError
from ..operators import BoundOperator
from ..operators._perturbation import misplaced_domain
from ..problems._checks import all_faults, wrong_signs
from ..problems._readings import misplaced_chain


def explained(error: Exception, operator: BoundOperator, stationary: bool = True) -> Exception:
    """A divergence with its likely cause in front."""
    if not isinstance(error, DivergenceError) or operator.equations is None:
        return error
    try:
        faults = all_faults(operator.equations)
    except REFUSALS as refusal:
        raise_if_ours(refusal)
        faults = [str(refusal)] * isinstance(refusal, ValueError)
    if order := misplaced_chain(operator.equations, has_failed=True):
        error = DivergenceError(f"{error} {order}")
    if faults:
        return DivergenceError(f"{' '.join(faults)} The solve failed: {error}")
    if not stationary:
        return error
    with np.errstate(all="ignore"):
        return DivergenceError(f"{error}{misplaced_domain(operator.equations)}")


def warn_if_inaccurate(run: Run, budget: Budget | None, subject: str = "The solution") -> None:
    """Warn of an error above the limit. The order of the states is mentioned if it is in doubt."""
    missed = budget is not None and budget.missed(run)
    if missed and (order := misplaced_chain(run.fit.operator.equations, has_failed=True)):
        estimates = [replace(one, remedy=f"{one.remedy} {order}") for one in run.estimates]
        run = run.with_error(estimates)
    warn_if_missed(run, budget, subject)


def check_signs(fit: Fit) -> None:
    """With the wrong sign a bound holds a root of its own, to which a run may well converge."""
    equations = fit.operator.equations
    if not (faults := wrong_signs(equations)):
        return
    if fit.estimate is not None and fit.estimate.error == np.inf:
        raise DivergenceError(" ".join(faults))
    y, (lower, upper) = fit.policy(fit.states), equations.bounds(fit.states)
    if not ((y > lower) & (y < upper)).all():  # Otherwise the sign makes no difference.
        warn(" ".join(faults))


def convergence_remedy(run: Run, approximator: Any, acceleration: str | None) -> str:
    """Say why an iteration has not converged, and what to try."""
    ending = run.fit.ending
    if ending.progress.error <= ending.tol:
        return (
            "The fixed point that was reached does not attract the iteration, and may be one "
            "of many. Give an init or an initial_guess near the one that you want."
        )
    if ending.reason == "noise_floor" and run.fit.function.can.is_opaque:
        figure = "solution_error_" if run.estimates else "score(X)"
        return (
            f"{type(approximator).__name__} does not follow its targets smoothly, which "
            f"prevents any gain (the noise floor); {figure} says how good it is. "
            "Raise tol, fix the regressor's hyperparameters, or use ChebyshevCollocation."
        )
    if ending.reason == "noise_floor":
        cause, cure = (
            ("fresh draws or retuning", "use more states or fixed ones")
            if run.record and run.record.noisy
            else ("rounding, or an inexact fit,", "use a better conditioned approximator")
        )
        return (
            f"Noise from {cause} prevents any gain (the noise floor). Raise tol above that "
            f"error, or {cure}."
        )
    with np.errstate(all="ignore"):
        if misplaced := misplaced_domain(run.fit.operator.equations):
            return misplaced.strip()
    if acceleration is None:
        return 'Raise max_iter, use acceleration="auto", or add damping if it oscillates.'
    return (
        "Raise max_iter if the error is still falling (see history_). Otherwise add damping, "
        "give a better init, or use an approximator that suits kinks, such as "
        "SplineCollocation."
    )
