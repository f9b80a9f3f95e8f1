"""What the operator makes of a solution at some states."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array, even_slices
from .._numerics.newton import clip
from .._parts.slopes import n_options
from .._parts.wrappers import CappedApproximation
from .._records import Fit
from .._refusals import REFUSALS, raise_if_ours
from ..integrators import Rule
from ..operators import Batch, BoundBellman, Sensitivity
from ..operators._batch import Function
from ..problems._equations import EquilibriumEquations
from .thinning import thinned

#: States times nodes in one call of the operator, which bounds the memory of its derivative.
_MAX_ROWS = 1_000_000
#: The numbers that the whole derivative may hold, and the nodes that it keeps in any case.
_MAX_HELD, _FEWEST_NODES = 1e7, 1000
#: An inner solve may stop when it has a defect to this share.
_SLACK = 0.01
#: A rule's defect below this share of the largest residual cannot change that.
_TRIFLE = 1e-3
#: A next state of less weight does not call for states beyond the box.
_NEGLIGIBLE_WEIGHT = 1e-7
#: A smaller residual has too few digits to give a slope.
_ROUNDING = 1e-11
#: The worst states, at which a model's residuals are found again under the finer rule.
_N_RECHECKED = 32
#: In half-widths: a next state this near a face is held back by it, from about this much further.
_AT_SIDE, _PAST_SIDE = 1e-3, 0.25


@dataclass(frozen=True)
class DefectSample:
    """Every array has one row per state. Defects are zero at states that are not ``valid``."""

    X: Array
    values: Array
    valid: Array
    #: Γf − f under the solution's own rule, and what a finer rule adds to that.
    defect: Array
    rule_defect: Array
    #: A maximiser's controls, and how a finer rule moves them; no columns for other operators.
    controls: Array
    rule_shift: Array
    #: Under taste shocks each action's probability, and how a finer rule moves it.
    chances: Array
    rule_chances: Array
    #: What a cap on the value beyond the box takes from Γf, and from the controls.
    cap_defect: Array
    cap_shift: Array
    #: The largest of a model's residuals.
    residual: Array
    #: For a linear spline, the change in the policy that moves the residual by 1; else infinite.
    units: Array
    #: The operator's derivative, if it has one.
    terms: list[Sensitivity]
    #: Next period's continuous states.
    reached: Array
    #: The choices that a maximiser tried at each state, on average.
    trials: float | None


def sample_defects(fit: Fit, X: Array, linearize: bool = True, most: int = 0) -> DefectSample:
    """Apply the operator to a solution at some states, under the solution's own rule.

    The derivative keeps at ``most`` so many nodes; by default, as many as can be held.
    """
    n_nodes = Batch.of(fit.space, X[:1], fit.rule).n_nodes * n_options(fit.operator)
    n_blocks = -(-len(X) * n_nodes // _MAX_ROWS) if fit.operator.traits.pointwise else 1
    blocks = even_slices(len(X), n_blocks)
    held = int(_MAX_HELD / (X.size + len(X) * fit.function.n_outputs**2))
    most = most or max(held, _FEWEST_NODES)
    found = join([_sample(fit, X[rows], linearize, most) for rows in blocks])
    is_capped = isinstance(fit.function, CappedApproximation)
    return _without_cap(fit, found, most) if is_capped else found


class RuleEffects(NamedTuple):
    """What another rule adds to Γf, to the controls and to their chances; and its residual."""

    change: Array
    shift: Array
    chances: Array
    residual: Array


def rule_effects(
    fit: Fit, found: DefectSample, rule: Rule, rows: Array, anew: bool = False
) -> RuleEffects:
    """Take the step again under another rule, at some rows of a sample, and compare.

    A maximiser climbs from its choices, unless it is to search ``anew``.
    """
    operator, targets = fit.operator, (found.values + found.defect)[rows]
    near = found.controls[rows] if found.controls.size and not anew else None
    batch = Batch.of(fit.space, found.X[rows], rule)
    batch = replace(batch, guess=targets, slack=_SLACK, near=near)
    change = operator.step(fit.following, batch) - targets
    old, residual = found.controls[rows], found.residual[rows]
    shift = needed_shifts(fit, fit.following, batch, old, _best_controls(fit, batch))
    # A finer rule reaches further, and may fail where its weights no longer matter.
    odds = _chances(fit, batch) - found.chances[rows]
    change, shift, odds = (_where_valid(found.valid[rows], a) for a in (change, shift, odds))
    if (abs(change) / fit.scale).max() > _TRIFLE * residual.max():
        worst = np.union1d(_largest(residual[:, None]), _largest(change / fit.scale))
        again = abs(_residuals(fit, batch[worst])).max(1)
        residual[worst] = np.where(
            np.isfinite(again) & found.valid[rows][worst], again, residual[worst]
        )
    return RuleEffects(change, shift, odds, residual)


def needed_shifts(fit: Fit, f: Function, batch: Batch, old: Array, new: Array) -> Array:
    """Return a maximiser's moves. One that gains nothing, as in a share of no savings, is none."""
    if not old.size or not isinstance(fit.operator, BoundBellman):
        return new - old
    return np.where(fit.operator.idle_shifts(f, batch, old, new), 0.0, new - old)


def _where_valid(valid: Array, array: Array) -> Array:
    return np.where(valid[:, None] & np.isfinite(array), array, 0.0)


def _without_cap(fit: Fit, capped: DefectSample, most: int) -> DefectSample:
    """Add what would change if the value went on along its tangent, as the true one nearly does."""
    assert isinstance(fit.function, CappedApproximation)
    free = sample_defects(replace(fit, function=fit.function.uncapped()), capped.X, most=most)
    # Where the tangent promises a gain without end, take it to be as large as f itself.
    unbounded = (capped.valid & ~free.valid)[:, None]
    gain = np.where(
        unbounded, abs(capped.values), free.values + free.defect - capped.values - capped.defect
    )
    shift = np.where(unbounded, capped.controls, np.nan_to_num(free.controls - capped.controls))
    # Such a state stops at a face, and would like to be a little further on.
    box, ahead = fit.solved_box, select(capped, np.flatnonzero(unbounded)).terms[0].points
    Z = box.to_cube(ahead[:, : box.n_dims])
    wanted = box.from_cube(np.where(abs(Z) > 1 - _AT_SIDE, np.sign(Z) * (1 + _PAST_SIDE), Z))
    gain, shift = (np.nan_to_num(change) * capped.valid[:, None] for change in (gain, shift))
    reached = np.vstack([free.reached, wanted])
    return replace(capped, cap_defect=gain, cap_shift=shift, terms=free.terms, reached=reached)


def without_idle_defects(fit: Fit, found: DefectSample) -> DefectSample:
    """Drop the defects where f and Γf are both past a bound, since no control depends on them."""
    if fit.operator.traits.represents != "unclipped":
        return found
    bounds = fit.equations.bounds(found.X)
    if bounds is None:
        return found
    ends = np.array([found.values, found.values + found.defect + found.rule_defect])
    main, matters = fit.operator.traits.main_outputs, np.ones(found.values.shape, bool)
    matters[:, main] = ~(
        (ends[..., main] <= bounds[0]).all(0) | (ends[..., main] >= bounds[1]).all(0)
    )
    return replace(found, defect=found.defect * matters, rule_defect=found.rule_defect * matters)


def sample_beyond(fit: Fit, X: Array, like: DefectSample) -> DefectSample:
    """Sample the defects outside the box, where the problem may not be defined at all."""
    try:
        return sample_defects(fit, X, most=max((len(w) for _, w in like.terms), default=0))
    except REFUSALS as refusal:
        raise_if_ours(refusal)
        blank = select(like, np.zeros(len(X), int))
        terms = [Sensitivity(points, 0 * weights) for points, weights in blank.terms]
        zero, none = np.zeros_like(blank.defect), np.zeros(len(X), bool)
        return replace(blank, X=X, valid=none, defect=zero, rule_defect=zero, terms=terms)


def _sample(fit: Fit, X: Array, linearize: bool, most_nodes: int) -> DefectSample:
    """Sample the defects at one block of states."""
    operator, values = fit.operator, fit.function(X)
    linearizing = linearize and operator.traits.linearizes
    batch = Batch.of(fit.space, X, fit.rule)
    batch = replace(batch, guess=values, slack=_SLACK, linearizing=linearizing)
    spy = _Spy(fit.following)
    targets = operator.step(spy if linearize and not linearizing else fit.following, batch)
    valid = np.isfinite(targets - values).all(1)
    equations = operator.equations
    if equations and equations.actions is None and (bounds := equations.bounds(batch.X)):
        valid &= (bounds[0] <= bounds[1]).all(1)
    terms = operator.linearize(fit.following, batch, targets) if linearizing else []
    terms = [thinned(_cleaned(t, batch.X, valid), most_nodes, n_options(operator)) for t in terms]
    controls, promised = _best_controls(fit, batch), np.flatnonzero(~fit.beyond(X))
    residual = np.zeros(len(X))
    if len(promised):
        residual[promised] = abs(
            _where_valid(valid[promised], _residuals(fit, batch[promised]))
        ).max(1)
    no_defect, no_shift = np.zeros_like(values), np.zeros_like(controls)
    return DefectSample(
        X=X,
        values=values,
        valid=valid,
        defect=_where_valid(valid, targets - values),
        rule_defect=no_defect,
        controls=controls,
        rule_shift=no_shift,
        chances=(chances := _chances(fit, batch)),
        rule_chances=np.zeros_like(chances),
        cap_defect=no_defect,
        cap_shift=no_shift,
        residual=residual,
        units=_units(fit, batch, values, targets, residual),
        terms=terms,
        reached=_reached(terms, spy, X)[:, : fit.space.domain.n_dims],
        trials=batch.memory.get("trials"),
    )


def _units(fit: Fit, batch: Batch, values: Array, targets: Array, residual: Array) -> Array:
    """Return the change in the policy that moves the residual by 1, for a step along a line.

    A linear spline lies to one side of a curve, so its defects add up to far more than any one
    residual. Their sum must be measured in a residual's units too.
    """
    if not (fit.operator.traits.takes_line and fit.function.piecewise_linear):
        return np.full(len(values), np.inf)
    bounds = fit.equations.bounds(batch.X)
    units = abs(clip(targets, bounds) - clip(values, bounds))[:, 0] / residual
    return np.where((residual > _ROUNDING) & (units > 0), units, np.inf)


def _largest(values: Array) -> Array:
    return np.argsort(-np.nan_to_num(abs(values)).max(1))[:_N_RECHECKED]


def _best_controls(fit: Fit, batch: Batch) -> Array:
    """Return a maximiser's continuous controls. A wrong action costs no more than f's error."""
    equations = fit.operator.equations
    if not fit.operator.traits.maximizes or equations is None or equations.only_actions:
        return np.empty((len(batch.X), 0))
    known = batch.memory.get("controls")
    return fit.operator.policy(fit.following, batch) if known is None else known


def _chances(fit: Fit, batch: Batch) -> Array:
    if not fit.space.draws_actions:
        return np.empty((len(batch.X), 0))
    return (batch.memory.get("options") or fit.operator.options(fit.following, batch))[1].T


def _residuals(fit: Fit, batch: Batch) -> Array:
    """Return a model's residuals; but none that jump, since they are then only the defect again."""
    equations = fit.operator.equations
    if not isinstance(equations, EquilibriumEquations) or equations.roughness.jumps:
        return np.zeros((len(batch.X), 1))
    return fit.operator.residuals(fit.function, batch, fit.following, fit.size)


def _cleaned(term: Sensitivity, X: Array, valid: Array) -> Sensitivity:
    """Give no weight to the states and nodes at which a derivative is not finite."""
    points, weights = term
    usable = np.isfinite(points).all(1).reshape(weights.shape[:2]) & valid
    usable &= np.isfinite(weights).all((2, 3))
    if usable.all():
        return term
    points = np.where(usable.reshape(-1, 1), points, np.tile(X, (len(weights), 1)))
    return Sensitivity(points, np.where(usable[:, :, None, None], weights, 0.0))


class _Spy:
    """f, noting the extreme points at which an operator without a derivative looks."""

    def __init__(self, f: Function) -> None:
        self._f = f
        self.seen: list[Array] = []

    def __call__(self, X: Array) -> Array:
        finite = X[np.isfinite(X).all(1)]
        if finite.size:
            extremes = np.append(finite.argmin(0), finite.argmax(0))
            self.seen += [finite[extremes], finite[:: -(-len(finite) // 64)]]
        return self._f(X)


def _reached(terms: list[Sensitivity], spy: _Spy, X: Array) -> Array:
    found = [p[abs(w).max((2, 3)).ravel() > _NEGLIGIBLE_WEIGHT] for p, w in terms] + spy.seen
    return np.vstack([X[:0], *found])


def join(parts: list[DefectSample]) -> DefectSample:
    """Join the samples of several blocks of states."""
    if len(parts) == 1:
        return parts[0]
    terms = []
    for same in zip(*(part.terms for part in parts)):
        weights = np.concatenate([w for _, w in same], axis=1)
        points = np.concatenate([p.reshape(*w.shape[:2], -1) for p, w in same], axis=1)
        terms.append(Sensitivity(points.reshape(-1, points.shape[2]), weights))
    arrays = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _PER_STATE}
    return DefectSample(
        **arrays, terms=terms, reached=np.vstack([p.reached for p in parts]), trials=parts[0].trials
    )


def select(whole: DefectSample, rows: Array) -> DefectSample:
    terms = [
        Sensitivity(p.reshape(*w.shape[:2], -1)[:, rows].reshape(-1, p.shape[1]), w[:, rows])
        for p, w in whole.terms
    ]
    return replace(whole, **{name: getattr(whole, name)[rows] for name in _PER_STATE}, terms=terms)


_PER_STATE = [
    field.name for field in fields(DefectSample) if field.name not in ("terms", "reached", "trials")
]
