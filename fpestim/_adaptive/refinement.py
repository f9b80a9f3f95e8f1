"""The rules that make a scheme finer where the error is made.

Each takes the evidence and the scheme so far, and returns that with one change, or ``None``. The
parts refine themselves; these rules only decide which of them is asked.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._estimators import fill_in
from .._parts import Capped, ask_to_refine, offered, offers_nodes
from .._records import Change, Scheme
from ..samplers import SobolSampler
from .evidence import MAX_FAILURES, Evidence
from .family import choose_the_spline_degree, switch_to_a_spline, switch_to_expectations
from .widening import wider_box

#: A regressor without nodes gets twice the states when it has fewer than this many per parameter.
_STATES_PER_PARAMETER = 8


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
    if not (evidence.freedom.box and evidence.on_mesh and evidence.matters("domain")):
        return None
    exchanged = scheme.changes & {Change.SPLINE, Change.OPERATOR}
    if exchanged or evidence.failures(Change.BOX) > MAX_FAILURES:
        return None
    # Only a spline can follow a function over many orders of magnitude.
    boldly = evidence.function.knots is not None and Change.BOX not in evidence.just_failed
    level = min(evidence.target, evidence.error_from("domain") / 2) / 4
    box = wider_box(scheme.box, evidence.base.fit.space.domain, evidence.map, level, boldly)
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
