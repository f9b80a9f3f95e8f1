"""The error of an integration rule, by rules that are finer than it and independent of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ...integrators import GaussLegendre, MonomialRule, QuasiMonteCarlo, Rule, Trapezoid
from ...problems._space import StateSpace
from ...spaces import Box
from .._parts import n_shocks, scoring_rule
from .._solution import Fit
from ._survey import Survey, rule_effects

#: By the number of shocks: the factor by which the nodes per shock grow, which at least halves the
#: error at a kink; and the fewest nodes that integrate a smooth function to all useful digits.
_GROWTH, _MIN_NODES = {1: 2.3, 2: 1.6, 3: 1.4, 4: 1.3}, {1: 24, 2: 12, 3: 10, 4: 8}
#: Gauss-Legendre's nodes close up evenly, so they converge at kinks too; but they take a time that
#: is quadratic in their number to find.
_MAX_LEGENDRE = 2000
#: In more dimensions than a product allows, Sobol points: at least this many times the rule's own.
_SOBOL_GROWTH = 4
#: A rule that errs by less than this has met a smooth integrand, and there is no chance in it.
_SMOOTH = 1e-7
#: The states at which any other is checked by a second finer rule.
_N_CHECKED_TWICE = 12


def finer_integrator(space: StateSpace, rule: Rule | None, steps: float = 1.0) -> Any:
    """One that is some steps finer than ``rule``; ``None`` if the expectation is exact."""
    s = n_shocks(space.law)
    if not s or rule is None:
        return None
    q = len(rule.weights)
    if s not in _GROWTH:
        if q <= 2 * s and not isinstance(space.law, Box):
            return MonomialRule(5)
        return QuasiMonteCarlo(1 << (_SOBOL_GROWTH * q).bit_length(), random_state=0)
    own = max(len(set(rule.nodes[:, j].tolist())) for j in range(rule.nodes.shape[1]))
    own = min(own, round((2 ** (s - 1) * q) ** (1 / s)))  # A product may be pruned, or rotated.
    n = round(max(own * _GROWTH[s] + 1, _MIN_NODES[s]) * _GROWTH[s] ** (steps - 1))
    n += (n - own + 1) % 2  # With the other parity, the two do not even share the centre.
    return (GaussLegendre if isinstance(space.law, Box) and n <= _MAX_LEGENDRE else Trapezoid)(n)


def _checking_rule(space: StateSpace, rule: Rule | None) -> Rule | None:
    """The rule by which ``rule`` is judged; ``None`` if it is exact."""
    finer = finer_integrator(space, rule)
    if finer is None or rule is None:
        return None
    if n_shocks(space.law) > 2:  # A product that is fine enough for kinks is then too large.
        usual = scoring_rule(space)
        if usual is not None and len(usual.weights) > 2 * len(rule.weights):
            return usual
    return finer.rule(space.law)


def _second_rule(space: StateSpace, rule: Rule | None) -> Rule | None:
    """Another, whose spacing is unrelated to that of either."""
    finer = finer_integrator(space, rule, 1.37)
    return None if finer is None or n_shocks(space.law) > 2 else finer.rule(space.law)


def with_rule_defects(fit: Fit, found: Survey, stand_ins: Array) -> Survey:
    """``stand_ins`` holds, for each state, the row of a nearby one at which the rule is checked."""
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
        other = abs(rule_effects(fit, found, second, rows[some]).change) / fit.scale
        factor = max(other.max(1).sum() / size[some].sum(), 1.0)
    kept = factor * found.valid[:, None]
    return replace(
        found,
        rule_defect=kept * change[spread],
        rule_shift=kept * shift[spread],
        rule_chances=kept * odds[spread],
        residual=residual,
    )
