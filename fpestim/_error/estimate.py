"""Estimating a solution's error: sample the defects, propagate them, and measure the effects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import MAX_MESH_DIMS
from .._parts.wrappers import Homogeneous
from .._records import SOURCES, ErrorEstimate, ErrorMap, Fit
from .._refusals import REFUSALS, raise_if_ours
from ..operators._batch import Function
from .defects import DefectSample, join, sample_beyond, sample_defects, select, without_idle_defects
from .deflated import deflated
from .effects import (
    Effects,
    Maximizer,
    beside_jumps,
    chance_shifts,
    conclude,
    measure,
    policy_shifts,
)
from .indicators import Readers, locate_on_mesh, locate_rule_errors, locate_scattered, merged
from .paths import carry_along, follow_paths
from .probes import UNJUDGED, Mesh, Probes, Scatter
from .propagation import Propagator
from .rules import with_rule_defects
from .visited import visited

#: A source whose error in f is below this share of the largest cannot matter to the policy.
_MINOR = 1e-3
#: One below this share is handed to the period before as it is, if carrying it would take a step.
_NOT_CARRIED = 0.1


def estimate_error(fit: Fit) -> ErrorEstimate:
    """Estimate the distance from a fixed point to the true one."""
    operator = fit.operator
    many = fit.space.domain.n_dims > MAX_MESH_DIMS
    try:
        fit = deflated(fit) if isinstance(operator, Homogeneous) else fit
        if many and operator.equations is not None and not operator.traits.maximizes:
            return _estimate_along_paths(fit)
        probes, found, propagator = _examine(fit)
    except REFUSALS as error:
        raise_if_ours(error)
        return _unknown(fit, error)
    errors = propagator.carry(_defects(fit, found))
    promised = _judged(fit, found) | visited(fit, found, propagator, errors)
    changes = {name: partial(propagator.interpolate, error) for name, error in errors.items()}
    effects = _effects(fit, probes, found, errors, changes, promised)
    estimate = _estimate(fit, found, effects)
    if not isinstance(probes, Mesh):
        return estimate

    def locate() -> ErrorMap:
        readers = Readers.of(propagator.matrix, effects)
        return locate_on_mesh(fit, found, effects, probes.axes, propagator, readers)

    return replace(estimate, locate=cache(locate))


def estimate_horizon(fits: Sequence[Fit]) -> list[ErrorEstimate]:
    """Estimate the error of each period of a finite horizon, which inherits that of the next.

    The periods share their parts, and so the map of where those err.
    """
    estimates: list[ErrorEstimate] = []
    later: dict[str, Callable[[], Function]] = {}
    sizes: dict[str, float] = {}
    maps: list[ErrorMap] = []
    pending: tuple[Callable[[Readers | None], ErrorMap], Propagator] | None = None
    for fit in reversed(fits):
        try:
            probes, found, propagator = _examine(fit)
        except REFUSALS as error:
            raise_if_ours(error)
            return [_unknown(fit, error)] * len(fits)
        errors = _defects(fit, found)
        for name, change in later.items():
            minor = sizes[name] < _NOT_CARRIED * max(sizes.values())
            minor &= not fit.operator.traits.linearizes
            inherited = change()(found.X) if minor else propagator.through(change(), sizes[name])
            errors[name] = errors[name] + inherited
        effects = _effects(fit, probes, found, errors, later, _judged(fit, found))
        if pending is not None:  # A period's value misleads the choices of the one before.
            matrix = pending[1].matrix_of(found) if found.controls.size else None
            maps.append(pending[0](Readers.of(matrix, effects)))
        if isinstance(probes, Mesh) and probes.axes:
            pending = partial(locate_on_mesh, fit, found, effects, probes.axes, None), propagator
        estimates.append(_estimate(fit, found, effects))
        sizes = {name: float((abs(error) / fit.scale).max()) for name, error in errors.items()}
        later = {
            name: partial(propagator.interpolate, errors[name]) for name in errors if sizes[name]
        }

    @cache
    def locate() -> ErrorMap:
        scattered = (one.locate() for one in estimates if one.locate)
        return merged([*maps, pending[0](None)] if pending else list(scattered))

    return [replace(one, locate=locate) for one in reversed(estimates)]


def _unknown(fit: Fit, error: Exception) -> ErrorEstimate:
    """Return the estimate for a problem that refuses any other states than its own."""
    sources, state = dict.fromkeys(SOURCES, np.nan), fit.space.spread(1)[0]
    return ErrorEstimate(np.nan, sources, state, f"{type(error).__name__}: {error}")


def _examine(fit: Fit) -> tuple[Probes, DefectSample, Propagator]:
    """Choose the probes, sample the defects there, and prepare to propagate them."""
    space = fit.space
    probes = Mesh(fit) if space.domain.n_dims <= MAX_MESH_DIMS else Scatter(fit)
    found = sample_defects(fit, space.complete(probes.inner))
    found = with_rule_defects(fit, found, _in_each_cell(probes.stand_ins(), space.n_cells))
    outer, order, interpolator = probes.extend(found.reached)
    if len(outer):
        rows = _in_each_cell(order, space.n_cells)
        found = select(join([found, sample_beyond(fit, space.complete(outer), found)]), rows)
    found = without_idle_defects(fit, found)
    return probes, found, Propagator(fit, found, interpolator, fit.scale)


def _in_each_cell(states: Array, n_cells: int) -> Array:
    """Return the rows that some continuous states have among the full ones."""
    return (states[:, None] * n_cells + np.arange(n_cells)).ravel()


def _judged(fit: Fit, found: DefectSample) -> Array:
    """Mark the user's box, but for a thin layer inside its boundary where a solution may jump."""
    box = fit.space.domain
    depth = (1 - abs(box.to_cube(found.X[:, : box.n_dims]))) / 2
    on_a_side = (found.X[:, : box.n_dims] == box.lower) | (found.X[:, : box.n_dims] == box.upper)
    return fit.promises(found.X) & (on_a_side | (depth > UNJUDGED)).all(1)


def _defects(fit: Fit, found: DefectSample) -> dict[str, Array]:
    """Split the defects by their source."""
    beyond = fit.beyond(found.X)[:, None]
    return {
        "approximation": found.defect * ~beyond,
        "integration": found.rule_defect,
        "domain": found.defect * beyond + found.cap_defect,
    }


def _effects(
    fit: Fit,
    probes: Probes,
    found: DefectSample,
    errors: dict[str, Array],
    changes: Mapping[str, Callable[[], Function]],
    promised: Array,
) -> Effects:
    """Turn errors of f into errors of the answer. ``changes`` give those of next period's f."""
    odds = chance_shifts(fit, found, errors, changes)
    if not found.controls.size:
        shifts = policy_shifts(fit, found, errors, promised)
        return measure(fit, found, errors, shifts, promised, odds)
    maximizer = Maximizer(fit, found, promised)
    shifts = {name: np.zeros_like(found.controls) for name in errors}
    sizes = {name: abs(error[promised]).max() for name, error in errors.items()}
    for name, change in changes.items():
        if name == "approximation" and fit.function.piecewise_linear and isinstance(probes, Mesh):
            shifts[name] = maximizer.shift_without_kinks(change(), probes.axes)
        elif sizes[name] > _MINOR * max(sizes.values()):
            shifts[name] = maximizer.shift(change())
    shifts["integration"] += found.rule_shift
    shifts["domain"] += found.cap_shift
    if isinstance(probes, Mesh):
        jumps = beside_jumps(fit, found, probes.axes, sum(shifts.values()), promised)
        shifts = {name: np.where(jumps, 0.0, shift) for name, shift in shifts.items()}
    return measure(fit, found, errors, shifts, promised, odds)


def _estimate_along_paths(fit: Fit) -> ErrorEstimate:
    """Estimate the error of a model with too many states for a mesh, along simulated paths."""
    (box, paths), derivatives = follow_paths(fit)
    at_once = _defects(fit, box)
    errors = {
        name: np.vstack([at_once[name], carry_along(defect, derivatives)])
        for name, defect in _defects(fit, paths).items()
    }
    found = join([box, paths])
    promised = np.ones(len(found.X), bool)  # The paths are where the economy goes.
    effects = measure(fit, found, errors, policy_shifts(fit, found, errors, promised), promised)
    return _estimate(fit, found, effects)


def _estimate(fit: Fit, found: DefectSample, effects: Effects) -> ErrorEstimate:
    """Sum up the effects. The error is infinite if f is no solution at some inner state.

    The boundary of the box does not count for that, since a problem may be singular there.
    """
    box, operator = fit.space.domain, fit.operator
    interior = (abs(box.to_cube(found.X[:, : box.n_dims])) < 1 - 1e-12).all(1)
    failed, rows = interior & ~found.valid & ~fit.beyond(found.X), interior & _judged(fit, found)
    size = max(abs(found.values[rows]).max(initial=0), fit.ending.start_size)
    if failed.any():
        estimate = ErrorEstimate.unsolved(found.X[failed], operator.describe_failure())
    elif rows.any() and (
        flaw := operator.refute(found.X[rows], found.values[rows], size, fit.policy)
    ):
        estimate = ErrorEstimate.infinite("iteration", *flaw)
    else:
        estimate = conclude(fit, found, effects)
    own, of_rule = (estimate.sources[name] for name in ("approximation", "integration"))
    return replace(
        estimate,
        error_of_f=effects.error_of_f,
        trials=found.trials,
        locate=cache(partial(locate_scattered, fit, found.X, found.defect, own)),
        rule_errors=locate_rule_errors(fit, found, of_rule) if of_rule else None,
    )
