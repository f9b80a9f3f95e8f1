"""Refinement in words: what a round used, and what the user can do about an error that is left."""

import numpy as np

from .._records import Run
from .._validation import describe_state
from .._warnings import warn
from ..exceptions import AccuracyWarning
from .budget import Budget
from .causes import flaw
from .freedom import Freedom


def describe_run(run: Run) -> str:
    """Return the line that ``verbose`` shows for a run."""
    changes = run.scheme.changes
    done = f"Refined {', '.join(sorted(changes))}" if changes else "Solved"
    if not run.estimates:
        return f"{done}: failed" if changes else "An attempt failed"
    fit, layout = run.fit, run.fit.function.layout
    parts = [type(fit.function.fitted_part).__name__]
    if layout is not None and layout.knots is not None:
        sizes = " × ".join(str(len(axis)) for axis in layout.knots)
        parts = [f"spline of degree {max(layout.degrees)} on {sizes} knots"]
    elif layout is not None:
        parts = [f"series of degree {max(layout.degrees)}"]
    if fit.rule is not None:
        parts.append(f"{len(fit.rule.weights)} nodes")
    if fit.box is not None:
        parts.append(repr(fit.box))
    sources = ", ".join(f"{name} {size:.0e}" for name, size in run.estimate.sources.items())
    return f"{done}: {', '.join(parts)}; error {run.error:.1e} ({sources})"


def warn_if_missed(run: Run, budget: Budget | None, subject: str = "The solution") -> None:
    """Tell the user of an error above the limit: how large it is, why, where, and what to do."""
    if budget is None or not budget.missed(run):
        return
    estimate, source = run.estimate, run.estimate.largest_source
    state = describe_state(estimate.state, run.fit.space.names)
    if np.isnan(estimate.error):
        message = (
            f"{subject} could not be assessed, because the problem fails at other states than "
            f"its own ({estimate.obstacle}). Make it work at any states of the box, or "
            "pass accuracy=None."
        )
    elif estimate.obstacle:
        message = (
            f"{subject} does not hold everywhere (solution_error_ is inf): "
            f"{estimate.obstacle} at the state {state}. {estimate.remedy}"
        )
    else:
        message = (
            f"{subject} may be off by {estimate.error:.1e} of its size, which is above "
            f"{budget.limit:.0e}. The largest source is {source} ({estimate.sources[source]:.1e}), "
            f"and the error is largest at the state {state}. {estimate.remedy}"
        )
    warn(message, AccuracyWarning)


def remedy(run: Run, freedom: Freedom, short_of_work: bool) -> str:
    """Say what would reduce the largest source of a run's error."""
    fit, source = run.fit, run.estimate.largest_source
    if source != "iteration" and (found := flaw(fit, run.estimate.state)):
        return found
    if source == "iteration":
        return "Lower tol." if fit.ending.converged else "Let the iteration converge first."
    if fit.simulated and source != "integration":
        return (
            "The states were simulated, and the error is judged on the whole box: narrow the "
            "domain to where the economy goes, raise the degree, or leave sampler=None."
        )
    if source == "integration" and not freedom.rule:
        return "Leave integrator=None so that it is refined, or use Trapezoid with more nodes."
    if source == "approximation" and not (freedom.family or (freedom.size and short_of_work)):
        return "Leave approximator and sampler at None so that they are refined, or enrich them."
    if source == "domain" and not freedom.box:
        return (
            "Next period's states leave the box. Widen the domain, or leave approximator and "
            "sampler at None so that the solver can."
        )
    hints = {
        "approximation": "narrow the domain, or choose states in which the solution is smoother",
        "integration": "write a threshold on a shock as a Discrete shock",
        "domain": "keep next period's states in the box by bounds, or by a change of variable",
    }
    if short_of_work:
        return f"Refinement has used its budget. Raise max_work, or {hints[source]}."
    return f"Refinement gains no more: {hints[source]}."
