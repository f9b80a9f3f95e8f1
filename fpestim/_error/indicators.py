"""Error indicators: where the error is made, which is where a refinement should go."""

from typing import Any, NamedTuple

import numpy as np

from .._indicators import ErrorIndicators
from .._numerics.arrays import Array, cartesian, nonzero
from .._numerics.mesh import along, grid_axes
from .._records import ErrorMap, Fit
from .defects import DefectSample, sample_defects
from .effects import SAFETY, Effects
from .propagation import Propagator

#: Errors are weighted by this power, so that the largest few are the ones that are traced.
_FOCUS = 4
#: A point stands for this share of the distance to its nearest neighbour.
_RADIUS = 0.6
#: Beyond a mesh's dimensions, each variable is examined on lines through this many bad states.
_N_LINES = 24


class Readers(NamedTuple):
    """The states whose choices look at a value, and how far each of them is misled."""

    #: Their derivative by the value at the probes, if it is known.
    matrix: Any
    misled: Array

    @classmethod
    def of(cls, matrix: Any, effects: Effects) -> "Readers":
        shifts = abs(effects.by_source["approximation"][:, effects.n_outputs :])
        return cls(matrix, shifts.max(1, initial=0) * effects.promised)


def locate_on_mesh(
    fit: Fit,
    sample: DefectSample,
    effects: Effects,
    axes: list[Array],
    propagator: Propagator | None,
    readers: Readers | None,
) -> ErrorMap:
    """Trace the largest errors back to the defects that cause them, and to their variables.

    ``propagator`` is ``None`` over a finite horizon, where each defect stands for itself.
    """
    defect, errors = abs(sample.defect) / fit.scale, effects.per_state
    outside, traits, m = fit.beyond(sample.X), fit.operator.traits, effects.n_outputs
    weights = (errors / (errors.max() or 1.0)) ** _FOCUS
    influence = propagator and propagator.influence(weights / (weights.sum() or 1.0))
    if influence is None:  # Far from the box, f may be much larger than in it.
        influence = 1 / np.maximum(abs(sample.values) / fit.scale, 1)
    felt = (influence * defect).max(1)

    def largest(source: str, columns: slice = slice(None)) -> float:
        return abs(effects.by_source[source][effects.promised, columns]).max(initial=0)

    carried = largest("approximation", slice(m) if sample.controls.size else slice(None))
    direct = np.maximum(defect.max(1) * (not traits.predicts_policy), sample.residual)
    local = np.maximum(direct * effects.promised, _scaled(felt * ~outside, carried))
    inside = _inside(fit, sample, axes, _by_variable(fit, sample, axes, local, readers))
    if sample.cap_defect[~outside].any():  # The economy is held back, and would go on and on.
        felt = np.where(outside, sample.cap_defect.max(1) > 0, felt)
    shape = (*map(len, axes), -1)
    coming = SAFETY * _scaled(felt * outside, largest("domain")).reshape(shape)
    defined = [along(sample.valid.reshape(shape), j).mean(1) > 0.5 for j in range(len(axes))]
    beyond = [np.where(ok, along(coming, j).max(1), np.nan) for j, ok in enumerate(defined)]
    return ErrorMap(inside, list(zip(axes, beyond)))


def _by_variable(
    fit: Fit, sample: DefectSample, axes: list[Array], local: Array, readers: Readers | None
) -> list[Array]:
    """Split the ``local`` error among the variables, by how the defect oscillates along each."""
    shape, box, m = (*map(len, axes), -1), fit.solved_box, len(fit.scale)
    inner = [(axis >= a) & (axis <= b) for axis, a, b in zip(axes, box.lower, box.upper)]
    swings = _oscillations((sample.defect / fit.scale).reshape(shape), np.ix_(*inner))
    found = [local.reshape(shape) * share for share in _shares(swings, m)]
    for j, swing in enumerate(swings):
        if sample.controls.size and readers is not None:  # The value is the first output.
            misleading = _on_slopes(sample, readers, swing[..., ::m], axes, j)
            found[j] = np.maximum(found[j], misleading.reshape(shape))
        found[j] *= SAFETY * (j not in fit.two_valued)
    return found


def _inside(
    fit: Fit, sample: DefectSample, axes: list[Array], errors: list[Array]
) -> ErrorIndicators:
    """List the indicators in the box, with the largest over the cells at each point."""
    ahead = []
    if fit.operator.traits.takes_line and fit.function.piecewise_linear:
        share = _share_made_ahead(fit, sample, axes[0])
        there, here = (errors[0] * np.minimum(2 * part, 1) for part in (share, 1 - share))
        ahead, errors = [_at_next_states(fit, sample, there)], [here]
    gaps = [np.minimum(np.diff(a, prepend=-np.inf), np.diff(a, append=np.inf)) for a in axes]
    points, by_variable = cartesian(axes), np.column_stack([e.max(-1).ravel() for e in errors])
    rows = ~fit.beyond(points)
    own = _indicators(points[rows], by_variable[rows], _RADIUS * cartesian(gaps)[rows])
    return _joined([own, *ahead])


def _indicators(points: Array, by_variable: Array, radius: Array | None = None) -> ErrorIndicators:
    """Return indicators whose aim the strategy has yet to set."""
    values = by_variable.max(1, initial=0)
    return ErrorIndicators(points, values, 1.0, by_variable=by_variable, radius=radius)


def _joined(parts: list[ErrorIndicators]) -> ErrorIndicators:
    names = "points", "by_variable", "radius"
    return _indicators(*(np.vstack([getattr(part, name) for part in parts]) for name in names))


def merged(maps: list[ErrorMap]) -> ErrorMap:
    """Join the maps of several periods, which share their parts."""
    inside, beyond, _ = zip(*maps)
    by_variable = [tuple(map(np.concatenate, zip(*same))) for same in zip(*beyond)]
    return ErrorMap(_joined(list(inside)), by_variable)  # type: ignore[arg-type]


def locate_scattered(fit: Fit, X: Array, defect: Array, error: float) -> ErrorMap:
    """Share an ``error`` among scattered states, in proportion to their defects.

    If the training states form a grid, the defect is also taken between them, on lines that run
    along one variable and keep the others on the grid. That shows each variable's own error. A
    series needs none of this, since its coefficients show it.
    """
    d, rows = fit.space.domain.n_dims, ~fit.beyond(X)
    X, sizes = X[rows], (abs(defect[rows]) / fit.scale).max(1)
    axes = grid_axes(fit.states[:: fit.function.n_values, :d])
    found = _indicators(X[:, :d], np.repeat(sizes[:, None], d, axis=1))
    if axes is not None and fit.function.exponents is None:
        worst = X[np.argsort(-sizes)[:_N_LINES]]
        for column, axis in zip(worst.T, axes):
            column[:] = axis[abs(column[:, None] - axis).argmin(1)]
        found = _joined([_along_lines(fit, worst, axis, j) for j, axis in enumerate(axes)])
    return ErrorMap(
        _indicators(found.points, _scaled(found.by_variable, min(error, 1.0)), found.radius)
    )


def _along_lines(fit: Fit, through: Array, axis: Array, j: int) -> ErrorIndicators:
    """Take the defect at the middle of each gap of an axis, on the lines ``through`` some nodes."""
    d, X = fit.space.domain.n_dims, np.repeat(through, len(axis) - 1, axis=0)
    X[:, j] = np.tile((axis[1:] + axis[:-1]) / 2, len(through))
    by_variable, radius = np.zeros((2, len(X), d))
    by_variable[:, j] = (abs(sample_defects(fit, X, linearize=False).defect) / fit.scale).max(1)
    radius[:, j] = _RADIUS / 2 * np.tile(np.diff(axis), len(through))
    return _indicators(X[:, :d], by_variable, radius)


def locate_rule_errors(fit: Fit, sample: DefectSample, error: float) -> ErrorIndicators:
    """Share the ``error`` of the integration among the states at which the rule was checked."""
    rows = ~fit.beyond(sample.X)
    sizes = _scaled((abs(sample.rule_defect[rows]) / fit.scale).max(1), min(error, 1.0))
    return ErrorIndicators(sample.X[rows, : fit.space.domain.n_dims], sizes, 1.0)


def _share_made_ahead(fit: Fit, sample: DefectSample, axis: Array) -> Array:
    """Return the share of each defect that stems from the gap in which next period's state lies.

    A step along a line interpolates there. That alone causes the defect at a knot.
    """
    defect, knots = sample.defect.reshape(len(axis), -1), np.isin(axis, fit.states[:, 0])
    at_knots = np.column_stack([np.interp(axis, axis[knots], d[knots]) for d in defect.T])
    return abs(at_knots) / nonzero(abs(at_knots) + abs(defect - at_knots))


def _at_next_states(fit: Fit, sample: DefectSample, errors: Array) -> ErrorIndicators:
    """Place errors at the states that follow those of the sample."""
    points, box = sample.terms[0].points[: errors.size, :1], fit.solved_box
    # A state at the lower end is held there by a bound, whatever the gaps.
    inside = ((points > box.lower) & (points < box.upper))[:, 0]
    return _indicators(points[inside], errors.reshape(-1, 1)[inside])


def _scaled(errors: Array, largest: float) -> Array:
    return errors * (largest / (errors.max() or 1.0))


def _oscillations(defect: Array, inner: tuple[Array, ...]) -> list[Array]:
    """Measure, for each variable, how much the defect in the box oscillates along it."""
    found = [np.zeros_like(defect) for _ in inner]
    for j, swing in enumerate(found):
        padding = [(int(k == j),) * 2 for k in range(defect.ndim)]
        swing[inner] = abs(np.diff(np.pad(defect[inner], padding, "reflect"), 2, axis=j)) / 2
    return found


def _shares(swings: list[Array], m: int) -> list[Array]:
    """Return each variable's oscillation over the largest, which is 1 for the coarsest variable."""
    sizes = [swing.reshape(*swing.shape[:-1], -1, m).max(-1) for swing in swings]
    return [size / np.maximum(np.max(sizes, axis=0), 1e-300) for size in sizes]


def _on_slopes(
    sample: DefectSample, readers: Readers, swing: Array, axes: list[Array], j: int
) -> Array:
    """Trace a maximiser's error to the slope of the defect at the states to which it may move."""
    spacing = np.gradient(axes[j]).reshape(-1, *[1] * (len(axes) - j))
    slope = (swing / spacing).ravel() * (sample.defect[:, 0] != 0)
    matrix, misled = readers
    if matrix is None:
        return _scaled(slope / np.maximum(_steepness(sample, axes, j), 1e-300), misled.max())
    errors = abs(matrix[: len(slope), : len(slope)]).multiply(slope).tocsr()
    largest = errors.max(axis=1).toarray().ravel()
    errors = errors.multiply((misled / np.maximum(largest, 1e-300))[:, None])
    return errors.max(axis=0).toarray().ravel()


def _steepness(sample: DefectSample, axes: list[Array], j: int) -> Array:
    """Return the value's own slope, or its typical one where it is flatter."""
    values = sample.values[:, 0].reshape(*map(len, axes), -1)
    slopes = np.nan_to_num(abs(np.gradient(values, axes[j], axis=j))).ravel()
    return np.maximum(slopes, np.median(slopes) + 1e-3 * slopes.mean())
