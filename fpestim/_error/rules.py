"""The error of an integration rule, by rules that are finer than it and independent of it."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._parts.defaults import scoring_rule
from .._records import Fit
from ..integrators import Rule
from ..integrators._finer import finer_integrator
from ..problems._space import StateSpace
from ..spaces._shocks import n_shocks
from .defects import DefectSample, rule_effects

#: A rule that errs by less than this has met a smooth integrand, and there is no chance in it.
_SMOOTH = 1e-7
#: The states at which any other is checked by a second finer rule.
_N_CHECKED_TWICE = 12
#: A control that moves by more than this share of its size has jumped to another hill.
_SHORT = 0.1


def _checking_rule(space: StateSpace, rule: Rule | None) -> Rule | None:
    """Return the rule by which ``rule`` is judged; ``None`` if it is exact."""
    finer = finer_integrator(space.law, rule)
    if finer is None or rule is None:
        return None
    if n_shocks(space.law) > 2:  # A product that is fine enough for kinks is then too large.
        usual = scoring_rule(space)
        if usual is not None and len(usual.weights) > 2 * len(rule.weights):
            return usual
    return finer.rule(space.law)


def _second_rule(space: StateSpace, rule: Rule | None) -> Rule | None:
    """Return a further fine rule, whose spacing is unrelated to that of the other two."""
    finer = finer_integrator(space.law, rule, 1.37)
    return None if finer is None or n_shocks(space.law) > 2 else finer.rule(space.law)


def with_rule_defects(fit: Fit, found: DefectSample, stand_ins: Array) -> DefectSample:
    """Add the error of the integration to a sample, as found at each state's stand-in."""
    rule = _checking_rule(fit.space, fit.rule)
    if rule is None:
        return found
    pointwise, residual = fit.operator.traits.pointwise, found.residual.copy()
    rows, spread = np.unique(
        stand_ins if pointwise else np.arange(len(found.X)), return_inverse=True
    )
    change, shift, odds, residual[rows] = rule_effects(fit, found, rule, rows)
    size, factor = (abs(change) / fit.scale).max(1), 1.0
    if pointwise and size.max() > _SMOOTH and (second := _second_rule(fit.space, fit.rule)):
        # At a jump, two rules can agree by chance. A third seldom agrees too.
        some = np.argsort(-size)[:: -(-len(size) // _N_CHECKED_TWICE)]
        other = rule_effects(fit, found, second, rows[some], anew=True)
        factor = max((abs(other.change) / fit.scale).max(1).sum() / size[some].sum(), 1.0)
        # A kinked integrand gives the objective a kink at each node, on which a climb stays.
        moves, control_size = abs(other.shift), np.fmax.reduce(abs(found.controls), initial=0)
        is_short = (moves < _SHORT * control_size).all(1, keepdims=True)
        shift[some] = np.where(is_short & (moves > abs(shift[some])), other.shift, shift[some])
    kept = factor * found.valid[:, None]
    change, shift, odds = (kept * effect[spread] for effect in (change, shift, odds))
    found = replace(found, rule_defect=change, rule_shift=shift, rule_chances=odds)
    return replace(found, residual=residual)
