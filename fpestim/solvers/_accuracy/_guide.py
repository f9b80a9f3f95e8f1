"""Where on a mesh the error is made, which is where a refinement should go."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.arrays import Array, nonzero
from .._solution import Fit
from ._carry import Carrier
from ._effects import SAFETY, Effects
from ._survey import Survey

#: Errors are weighted by this power, so that the largest few are the ones that are traced.
_FOCUS = 4


@dataclass(frozen=True)
class Guide:
    """For each variable: points along it, and the error that is blamed on each."""

    points: list[Array]
    #: How far to each side a point speaks for.
    radius: list[Array]
    #: On the gaps between knots there, for points in the box that was solved on.
    gaps: list[Array]
    #: On extrapolating there, for points beyond it; NaN where the problem is not defined.
    beyond: list[Array]

    @classmethod
    def merge(cls, guides: list["Guide"]) -> "Guide":
        fields = (
            [getattr(guide, name) for guide in guides]
            for name in ("points", "radius", "gaps", "beyond")
        )
        return cls(*([np.concatenate(same) for same in zip(*field)] for field in fields))


class Readers(NamedTuple):
    """The states whose choices look at a value, and how far each of them is misled."""

    #: Their derivative by the value at the probes, if it is known.
    matrix: Any
    misled: Array

    @classmethod
    def of(cls, matrix: Any, effects: Effects) -> "Readers":
        shifts = abs(effects.by_source["approximation"][:, effects.n_outputs :])
        return cls(matrix, shifts.max(1, initial=0) * effects.promised)


def trace(
    fit: Fit,
    survey: Survey,
    effects: Effects,
    axes: list[Array],
    carrier: Carrier | None,
    readers: Readers | None,
) -> Guide:
    """``carrier`` is ``None`` over a finite horizon, where each defect stands for itself."""
    defect, errors = abs(survey.defect) / fit.scale, effects.per_state
    outside = fit.beyond(survey.X)
    weights = (errors / (errors.max() or 1.0)) ** _FOCUS
    influence = None if carrier is None else carrier.influence(weights / (weights.sum() or 1.0))
    if influence is None:  # Far from the box, f may be much larger than in it.
        influence = 1 / np.maximum(abs(survey.values) / fit.scale, 1)
    felt = (influence * defect).max(1)
    m = effects.n_outputs

    def largest(source: str, columns: slice = slice(None)) -> float:
        return abs(effects.by_source[source][effects.promised, columns]).max(initial=0)

    carried = largest("approximation", slice(m) if survey.controls.size else slice(None))
    direct = np.maximum(defect.max(1) * (not fit.predicts_policy), survey.residual)
    local = np.maximum(direct * effects.promised, _scaled(felt * ~outside, carried))
    shape = (*map(len, axes), -1)
    box = fit.solved_box
    inner = [(axis >= a) & (axis <= b) for axis, a, b in zip(axes, box.lower, box.upper)]
    wiggles = _wiggles((survey.defect / fit.scale).reshape(shape), np.ix_(*inner))
    gaps = [local.reshape(shape) * share for share in _shares(wiggles, m)]
    if survey.controls.size and readers is not None:
        gaps = [
            np.maximum(blame, _on_slopes(survey, readers, wiggle, axes, j).reshape(shape))
            for j, (blame, wiggle) in enumerate(zip(gaps, wiggles))
        ]
    if survey.cap_defect[~outside].any():  # The economy is held back, and would go on and on.
        felt = np.where(outside, survey.cap_defect.max(1) > 0, felt)
    beyond = _scaled(felt * outside, largest("domain")).reshape(shape)
    valid, ahead = survey.valid.reshape(shape), []
    if fit.operator.traits.takes_line and fit.piecewise_linear:
        share = _share_of_carries(fit, survey, axes[0])
        there, here = (gaps[0] * np.minimum(2 * part, 1) for part in (share, 1 - share))
        ahead, gaps = [_at_next_states(fit, survey, there)], [here]
    own = Guide(
        axes,
        [0.6 * np.minimum(np.diff(a, prepend=-np.inf), np.diff(a, append=np.inf)) for a in axes],
        [SAFETY * _along(blame, j).max(1) for j, blame in enumerate(gaps)],
        [
            np.where(_along(valid, j).mean(1) > 0.5, SAFETY * _along(beyond, j).max(1), np.nan)
            for j in range(len(axes))
        ],
    )
    return Guide.merge([own, *ahead])


def _share_of_carries(fit: Fit, survey: Survey, axis: Array) -> Array:
    """On a knot there is no gap to blame, but for the one in which next period's state lies."""
    defect, knots = survey.defect.reshape(len(axis), -1), np.isin(axis, fit.states[:, 0])
    at_knots = np.column_stack([np.interp(axis, axis[knots], d[knots]) for d in defect.T])
    return abs(at_knots) / nonzero(abs(at_knots) + abs(defect - at_knots))


def _at_next_states(fit: Fit, survey: Survey, blame: Array) -> Guide:
    points, box = survey.terms[0].points[: blame.size, 0], fit.solved_box
    # One on the lower face is held there by a bound, whatever the gaps.
    inside = (points > box.lower[0]) & (points < box.upper[0])
    none = np.zeros(inside.sum())
    return Guide([points[inside]], [none], [SAFETY * blame.ravel()[inside]], [none])


def _scaled(blame: Array, largest: float) -> Array:
    return blame * (largest / (blame.max() or 1.0))


def _along(array: Array, j: int) -> Array:
    return np.moveaxis(array, j, 0).reshape(array.shape[j], -1)


def _wiggles(defect: Array, inner: tuple[Array, ...]) -> list[Array]:
    """For each variable, how much the defect in the box differs from its neighbours' along it."""
    found = [np.zeros_like(defect) for _ in inner]
    for j, wiggle in enumerate(found):
        padding = [(int(k == j),) * 2 for k in range(defect.ndim)]
        wiggle[inner] = abs(np.diff(np.pad(defect[inner], padding, "reflect"), 2, axis=j)) / 2
    return found


def _shares(wiggles: list[Array], m: int) -> list[Array]:
    """Each variable's wiggle over the largest: 1 for the variable that is most to blame."""
    sizes = [wiggle.reshape(*wiggle.shape[:-1], -1, m).max(-1) for wiggle in wiggles]
    return [size / np.maximum(np.max(sizes, axis=0), 1e-300) for size in sizes]


def _on_slopes(survey: Survey, readers: Readers, wiggle: Array, axes: list[Array], j: int) -> Array:
    """A maximiser is misled by the slope of the defect at the states to which it may move."""
    spacing = np.gradient(axes[j]).reshape(-1, *[1] * (len(axes) - j))
    slope = (wiggle / spacing).ravel() * (survey.defect[:, 0] != 0)
    matrix, misled = readers
    if matrix is None:
        return _scaled(slope / np.maximum(_steepness(survey, axes, j), 1e-300), misled.max())
    blame = abs(matrix).multiply(slope).tocsr()
    largest = blame.max(axis=1).toarray().ravel()
    blame = blame.multiply((misled / np.maximum(largest, 1e-300))[:, None])
    return blame.max(axis=0).toarray().ravel()


def _steepness(survey: Survey, axes: list[Array], j: int) -> Array:
    """The value's own slope, or its typical one where it is flatter."""
    values = survey.values.reshape(*map(len, axes), -1)
    slopes = np.nan_to_num(abs(np.gradient(values, axes[j], axis=j))).ravel()
    return np.maximum(slopes, np.median(slopes) + 1e-3 * slopes.mean())
