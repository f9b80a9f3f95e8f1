"""Refinement in words: what a round used, and what the user can do about an error that is left."""

import numpy as np

from .._solution import Fit
from ._causes import flaw
from ._freedom import Freedom
from ._round import Round


def describe_round(one: Round) -> str:
    """One line for ``verbose``."""
    done = f"Refined {', '.join(sorted(one.changes))}" if one.changes else "Solved"
    if one.fit is None or one.judgement is None:
        return f"{done}: failed" if one.changes else "An attempt failed"
    function, assessment = one.fit.function, one.judgement.assessment
    parts = [type(function.estimator).__name__]
    if function.knots is not None:
        sizes = " × ".join(str(len(axis)) for axis in function.knots)
        parts = [f"spline of degree {function.estimator.degree} on {sizes} knots"]
    elif function.degrees is not None:
        parts = [f"series of degree {np.unique(function.degrees).max()}"]
    if one.fit.rule is not None:
        parts.append(f"{len(one.fit.rule.weights)} nodes")
    if one.fit.box is not None:
        parts.append(repr(one.fit.box))
    sources = ", ".join(f"{name} {size:.0e}" for name, size in assessment.sources.items())
    return f"{done}: {', '.join(parts)}; error {assessment.error:.1e} ({sources})"


def remedy(fit: Fit, freedom: Freedom, short_of_work: bool = True) -> str:
    assert fit.assessment is not None
    if fit.assessment.remedy:
        return fit.assessment.remedy
    source = fit.assessment.largest_source
    if source != "iteration" and (found := flaw(fit)):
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
    if source == "approximation" and not (freedom.family and freedom.size):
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
