"""The rules that make a scheme finer where the error is made.

Each takes the evidence and the scheme so far, and returns that with one change, or ``None``. The
parts refine themselves; these rules only decide which of them is asked.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._estimators import fill_in
from .._numerics.arrays import Array
from .._parts.binding import offers_nodes
from .._parts.capabilities import ask_to_refine, offered
from .._parts.wrappers import Capped
from .._records import Change, ErrorMap, Scheme
from .._simulation.reach import reached_box
from ..samplers import SobolSampler
from ..spaces import Box
from .evidence import MAX_FAILURES, Evidence
from .family import choose_the_spline_degree, switch_to_a_spline, switch_to_expectations

#: A regressor without nodes gets twice the states when it has fewer than this many per parameter.
_STATES_PER_PARAMETER = 8
#: The economy drifts on if the outermost layer has this share of a side's largest error.
_DRIFT = 0.3
#: The box then reaches this many times further: as far again as it has come, within these limits.
_FACTORS = 10.0, 1e3
#: Where the errors are not known on a mesh, the box follows paths for so many periods.
_N_PERIODS = 12


def refine(evidence: Evidence) -> Scheme:
    """Apply every rule in turn to the scheme of the base run."""
    scheme = replace(evidence.base.scheme, changes=frozenset())
    for rule in (
        switch_to_expectations,
        switch_to_a_spline,
        _refine_the_approximator,
        choose_the_spline_degree,
        _widen_the_box,
        _refine_the_integrator,
        _cap_the_value,
    ):
        scheme = rule(evidence, scheme) or scheme
    return scheme


def _refine_the_approximator(evidence: Evidence, scheme: Scheme) -> Scheme | None:
    """Ask the approximator for a finer copy, unless it has just been exchanged."""
    if scheme.changes or not evidence.freedom.size or not evidence.matters("approximation"):
        return None
    if evidence.widens_first and evidence.function.knots is None:
        return None
    # Further knots act only nearby, so they are worth trying again. Further terms act everywhere.
    local = evidence.function.knots is not None
    change = Change.KNOTS if local else Change.SIZE
    if evidence.failures(change) > MAX_FAILURES * local:
        return None
    if not (local or np.isfinite(evidence.base.error)):
        return None
    finer = ask_to_refine(
        evidence.function.fitted_part, evidence.approximation_errors(), ("fit", "predict")
    )
    if finer is None:
        return None
    if getattr(scheme.regressor, "domain", False) is None and hasattr(finer, "domain"):
        fill_in(finer, domain=None)  # The solver had filled it in, and the box may yet change.
    sampler = _states_for(finer, evidence) if evidence.freedom.states else scheme.sampler
    return scheme.changed(change, approximator=finer, sampler=sampler)


def _states_for(finer: Any, evidence: Evidence) -> Any:
    """Choose the sampler: ``None`` for a part's own nodes, or else enough Sobol points."""
    if offers_nodes(finer):
        return None
    n_states = len(evidence.base.fit.states) // evidence.function.n_values
    scarce = n_states < _STATES_PER_PARAMETER * evidence.function.n_parameters
    return SobolSampler(2 * n_states) if scarce else evidence.base.scheme.sampler


def _widen_the_box(evidence: Evidence, scheme: Scheme) -> Scheme | None:
    """Move out the sides of the box from beyond which an error comes in."""
    if not (evidence.freedom.box and evidence.matters("domain")):
        return None
    exchanged = scheme.changes & {Change.SPLINE, Change.OPERATOR}
    if exchanged or evidence.failures(Change.BOX) > MAX_FAILURES:
        return None
    # Only a spline can follow a function over many orders of magnitude.
    boldly = evidence.function.knots is not None and Change.BOX not in evidence.just_failed
    level = min(evidence.target, evidence.error_from("domain") / 2) / 4
    fit, box = evidence.base.fit, scheme.box
    if evidence.on_mesh:
        box = wider_box(box, fit.space.domain, evidence.map, level, boldly)
    elif evidence.follows_paths:
        box = reached_box(fit, _N_PERIODS, shocked=True)
    wider = None if box == scheme.box else offered(scheme.regressor, "widened", scheme.box, box)
    return None if wider is None else scheme.changed(Change.BOX, approximator=wider, box=box)


def _refine_the_integrator(evidence: Evidence, scheme: Scheme) -> Scheme | None:
    """Ask the integrator for a finer rule, unless a cubic is about to smooth its integrand."""
    if not evidence.freedom.rule or not evidence.matters("integration"):
        return None
    if evidence.failures(Change.RULE) > MAX_FAILURES or Change.CUBIC in scheme.changes:
        return None
    finer = ask_to_refine(evidence.base.integrator, evidence.integration_errors(), ("rule",))
    return None if finer is None else scheme.changed(Change.RULE, integrator=finer)


def _cap_the_value(evidence: Evidence, scheme: Scheme) -> Scheme | None:
    """Cap a value whose refinement has failed, since a maximiser runs away beyond the box."""
    if not (evidence.wants_cap and scheme.changes):
        return None
    return scheme.changed(Change.CAP, approximator=Capped(scheme.approximator))


def wider_box(box: Box, promised: Box, errors: ErrorMap, level: float, boldly: bool) -> Box:
    """Move out every side from beyond which more error than ``level`` comes in.

    Unless ``boldly``, it stays among the states at which the problem was seen to be defined.
    """
    lower, upper = [], []
    for j, (points, values) in enumerate(errors.beyond):
        ends = promised.lower[j], promised.upper[j]
        lower.append(-_new_end(-box.lower[j], -ends[0], -ends[1], -points, values, level, boldly))
        upper.append(_new_end(box.upper[j], ends[1], ends[0], points, values, level, boldly))
    return Box(lower, upper)


def _new_end(
    end: float,
    first: float,
    opposite: float,
    points: Array,
    errors: Array,
    level: float,
    boldly: bool,
) -> float:
    """Return the new upper end of a variable, which was at ``first`` in the user's box."""
    layers, errors = points[points > end], errors[points > end]
    edge = layers[np.isnan(errors)].min(initial=np.inf)  # The problem ends before this.
    layers, errors = layers[layers < edge], errors[layers < edge]
    if not errors.max(initial=0) > level:
        return end
    outermost = layers.max()
    if not boldly or errors[layers == outermost].max() < _DRIFT * errors.max():
        reached = layers[errors > level].max()
        return float(layers[layers > reached].min(initial=outermost) if boldly else reached)
    if outermost < 0:  # The variable has kept its sign.
        edge = min(edge, 0.0)
    if np.isfinite(edge):
        factor = np.clip((edge - first) / (edge - end), *_FACTORS)
        return float(max(edge - (edge - end) / factor, outermost))
    come = np.clip((end - opposite) / (first - opposite), *_FACTORS)
    return float(max(opposite + (end - opposite) * come, outermost))
