"""What errors in f mean for the user: relative errors of ``predict`` and ``policy``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import jumps
from .._parts.approximation import Approximation
from .._records import ErrorEstimate, Fit
from ..approximators import SplineCollocation
from ..operators import Batch
from ..operators._batch import Function
from .defects import DefectSample, needed_shifts
from .propagation import Sum
from .values import relative_to_range

#: Covers what lies between the probes, and the linearisation.
SAFETY = 1.5
#: A control that stays below this share of its typical size is zero, and is measured against that.
_VANISHED = 1e-6
#: The least jump in a policy, as a share of the control's size; and the least where a change of
#: action can cause it. Otherwise so small a step is more likely the trace of a coarse spline.
_JUMP, _SWITCH = 0.15, 0.005


@dataclass(frozen=True)
class Effects:
    """By source, the signed relative errors at the probes: of f, the controls and the chances."""

    by_source: dict[str, Array]
    n_outputs: int
    residual: Array
    #: The probes at which the answer is promised.
    promised: Array

    @cached_property
    def total(self) -> Array:
        return abs(sum(self.by_source.values())) * self.promised[:, None]

    @property
    def error_of_f(self) -> float:
        return float(self.total[:, : self.n_outputs].max())

    @cached_property
    def per_state(self) -> Array:
        return np.maximum(self.total.max(1), self.residual * self.promised)


def measure(
    fit: Fit,
    sample: DefectSample,
    errors: dict[str, Array],
    shifts: dict[str, Array],
    promised: Array,
    odds: dict[str, Array] | None = None,
) -> Effects:
    """Express the ``errors`` of f, and the changes of controls and chances, in relative terms."""
    size: Any = (
        _control_size(fit, sample, promised) if any(s.size for s in shifts.values()) else 1.0
    )
    if sample.controls.size:
        rows, overall = promised & sample.valid, size
        size = np.tile(overall, (len(rows), 1))
        size[rows] = fit.operator.control_scales(sample.X[rows], sample.controls[rows], overall)
    elif np.isfinite(sample.units).any():
        size = np.minimum(size, sample.units[:, None])
    by_source = {}
    for name, error in errors.items():
        own = error / fit.scale
        if fit.operator.traits.maximizes:
            rows = promised & sample.valid
            own[:, :1] = relative_to_range(error[:, :1], sample.values[:, :1], fit.scale[0], rows)
        columns = [own, shifts[name] / size, *([odds[name]] if odds else [])]
        by_source[name] = np.nan_to_num(np.hstack(columns))
    if fit.operator.traits.predicts_policy:  # Then f itself is never shown.
        for effect in by_source.values():
            effect[:, : len(fit.scale)][:, fit.operator.traits.main_outputs] = 0
    return Effects(by_source, len(fit.scale), sample.residual, promised & sample.valid)


def _control_size(fit: Fit, sample: DefectSample, promised: Array) -> Array:
    rows = promised & sample.valid
    y = sample.controls[rows] if sample.controls.size else fit.policy(sample.X[rows])
    size, typical = np.fmax.reduce(abs(y), axis=0, initial=0), fit.equations.scale
    return np.where(size > _VANISHED * typical, size, typical)


def policy_shifts(
    fit: Fit, sample: DefectSample, errors: dict[str, Array], promised: Array
) -> dict[str, Array]:
    """Find how the controls move when f, from which they follow state by state, is corrected."""
    operator = fit.operator
    if operator.equations is None or operator.traits.represents in ("policy", "value"):
        return {name: np.empty((len(sample.X), 0)) for name in errors}
    batch = Batch.of(fit.space, sample.X[promised], fit.rule)

    def policy(error: Array) -> Array:
        y = np.zeros((len(sample.X), operator.equations.n_controls))
        y[promised] = operator.policy(lambda X: fit.function(X) + error[promised], batch)
        return y

    base = policy(0 * sample.values)
    return {
        name: policy(error) - base if error.any() else 0 * base for name, error in errors.items()
    }


def chance_shifts(
    fit: Fit,
    sample: DefectSample,
    errors: dict[str, Array],
    changes: Mapping[str, Callable[[], Function]],
) -> dict[str, Array] | None:
    """Find how logit's probabilities move when next period's value is corrected.

    The derivative of the value has each action's own, times its probability, one after another.
    """
    if not sample.chances.size:
        return None
    shifts = {name: np.zeros_like(sample.chances) for name in errors}
    shifts["integration"] += sample.rule_chances
    for name, change in changes.items() if sample.terms else ():
        ((points, weights),) = sample.terms
        moved = weights.ravel() * change()(points)[:, 0]
        by_action = moved.reshape(sample.chances.shape[1], -1, len(sample.X)).sum(1).T
        gain = by_action - sample.chances * by_action.sum(1, keepdims=True)
        shifts[name] += np.clip(gain / fit.equations.taste_shock, -1, 1)
    return shifts


class Maximizer:
    """How the best controls move when next period's value is corrected.

    They are only followed up their own hill. Where another hill would win, the true policy jumps
    nearby, and the wrong choice loses no more than the error of the value.
    """

    def __init__(self, fit: Fit, sample: DefectSample, promised: Array) -> None:
        self._fit, self._sample, self._rows = fit, sample, promised & sample.valid
        batch = Batch.of(fit.space, sample.X[self._rows], fit.rule)
        self._batch = replace(batch, near=sample.controls[self._rows])
        self._base = self._policy(fit.following)

    def _policy(self, f: Function) -> Array:
        y = np.zeros_like(self._sample.controls)
        y[self._rows] = self._fit.operator.policy(f, self._batch)
        return y

    def shift(self, change: Function) -> Array:
        return self._shift_under(Sum(self._fit.following, change))

    def _shift_under(self, f: Function) -> Array:
        y, rows = self._policy(f), self._rows
        shift = y - self._base
        shift[rows] = needed_shifts(self._fit, f, self._batch, self._base[rows], y[rows])
        return shift

    def shift_without_kinks(self, change: Function, axes: list[Array]) -> Array:
        """Smooth a linear spline first: a maximiser stays on its kinks, which the truth lacks."""
        sample, space = self._sample, self._fit.space
        spline = SplineCollocation(knots=[axis[::2] for axis in axes], degree=2)
        smooth = Approximation(spline, space)
        smooth.place(sample.X[:: smooth.n_values, : space.domain.n_dims])
        smooth.fit(Sum(self._fit.following, change)(sample.X))
        return self._shift_under(smooth)


def conclude(fit: Fit, sample: DefectSample, effects: Effects) -> ErrorEstimate:
    """Return the largest error, and each source's share of it."""
    per_state, promised = effects.per_state, effects.promised
    sources = {name: abs(e[promised]).max(initial=0) for name, e in effects.by_source.items()}
    # A residual stems from the rule or from the fit, in the proportion of their defects.
    own, rule = ((abs(d) / fit.scale).max(1) for d in (sample.defect, sample.rule_defect))
    by_rule = rule / np.maximum(own + rule, 1e-300)
    for name, share in (("approximation", 1 - by_rule), ("integration", by_rule)):
        sources[name] = max(sources[name], (effects.residual * share)[promised].max(initial=0))
    # The defect includes what the iteration has left undone.
    undone = min(np.nan_to_num(fit.ending.progress.error, nan=0.0), sources["approximation"])
    sources = {"iteration": undone, **sources, "approximation": sources["approximation"] - undone}
    error, total = SAFETY * float(per_state.max()), sum(sources.values()) or 1.0
    shares = {name: float(error * (part / total)) for name, part in sources.items()}
    by_state = sample.X[promised], SAFETY * per_state[promised]
    return ErrorEstimate(error, shares, sample.X[per_state.argmax()], by_state=by_state)


def beside_jumps(
    fit: Fit, sample: DefectSample, axes: list[Array], shift: Any, promised: Array
) -> Array:
    """Mark the controls whose shift only moves a jump in the policy across the probe.

    Such a state is judged by the value that it loses.
    """
    y = sample.controls.reshape(*map(len, axes), -1, shift.shape[1])
    size, largest = np.fmax.reduce(abs(sample.controls[promised]), axis=0), np.zeros(y.shape)
    least = size * (_JUMP if fit.equations.actions is None else _SWITCH)
    for j, axis in enumerate(axes):
        moves, ends = jumps(np.moveaxis(y, j, 0), axis, least), np.moveaxis(largest, j, 0)
        for beside in (ends[1:], ends[:-1]):
            np.maximum(beside, moves, out=beside)
    return abs(shift) < 2 * largest.reshape(shift.shape)
