"""Assessing a solution: survey, carry, and translate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._numerics.arrays import Array
from ..._validation import REFUSALS
from ...operators._batch import Function
from .._solution import SOURCES, Assessment, Fit
from ._carry import Carrier
from ._deflated import deflated
from ._degenerate import degenerate
from ._effects import (
    Effects,
    Maximizer,
    chance_shifts,
    conclude,
    measure,
    policy_shifts,
)
from ._guide import Guide, Readers, trace
from ._jumps import beside_jumps, beside_switches
from ._paths import carry_along, follow_paths
from ._probes import MAX_MESH_DIMS, SLIVER, Mesh, Probes, Scatter
from ._rules import with_rule_defects
from ._survey import Survey, join, select, survey, survey_beyond, without_idle_defects
from ._visited import visited

#: A source whose error in f is below this share of the largest cannot matter to the policy.
_MINOR = 1e-3
#: One below this share is handed to the period before as it is, if carrying it would take a step.
_NOT_CARRIED = 0.1


@dataclass(frozen=True)
class Judgement:
    assessment: Assessment
    #: Where to refine, for a problem on a mesh. It is worked out only when it is asked for.
    guide: Callable[[], Guide] | None = None
    #: The error of f alone, without that of the policy.
    error_of_f: float = np.nan
    #: The choices that a maximiser tries at a state, which its work depends on.
    trials: float | None = None


def judge(fit: Fit) -> Judgement:
    """For a fixed point."""
    operator = fit.operator
    many = fit.space.domain.n_dims > MAX_MESH_DIMS
    try:
        fit = deflated(fit) if fit.neutral else fit
        if many and operator.equations is not None and not operator.traits.maximizes:
            return _judge_along_paths(fit)
        probes, found, carrier = _examine(fit)
    except REFUSALS as error:
        return _unknown(fit, f"{type(error).__name__}: {error}")
    errors = carrier.carry(_defects(fit, found))
    promised = _judged(fit, found) | visited(fit, found, carrier, errors)
    changes = {name: partial(carrier.interpolate, error) for name, error in errors.items()}
    effects = _effects(fit, probes, found, errors, changes, promised)

    def guide() -> Guide:
        assert isinstance(probes, Mesh)
        return trace(fit, found, effects, probes.axes, carrier, Readers.of(carrier.matrix, effects))

    return Judgement(
        _assessment(fit, found, effects),
        guide if isinstance(probes, Mesh) else None,
        effects.error_of_f,
        found.trials,
    )


def judge_horizon(fits: list[Fit]) -> list[Judgement]:
    """For the periods of a finite horizon. Each inherits the errors of the next.

    They share their parts, and so their guide.
    """
    judgements: list[Judgement] = []
    later: dict[str, Callable[[], Function]] = {}
    sizes: dict[str, float] = {}
    guides: list[Guide] = []
    untraced: tuple[Callable[[Readers | None], Guide], Carrier] | None = None
    for fit in reversed(fits):
        try:
            probes, found, carrier = _examine(fit)
        except REFUSALS as error:
            return [_unknown(fit, f"{type(error).__name__}: {error}")] * len(fits)
        errors = _defects(fit, found)
        for name, change in later.items():
            minor = sizes[name] < _NOT_CARRIED * max(sizes.values())
            minor &= not fit.operator.traits.linearizes
            inherited = change()(found.X) if minor else carrier.through(change(), sizes[name])
            errors[name] = errors[name] + inherited
        effects = _effects(fit, probes, found, errors, later, _judged(fit, found))
        if untraced is not None:  # A period's value misleads the choices of the one before.
            matrix = untraced[1].matrix_of(found) if found.controls.size else None
            guides.append(untraced[0](Readers.of(matrix, effects)))
        if isinstance(probes, Mesh):
            untraced = partial(trace, fit, found, effects, probes.axes, None), carrier
        judgements.append(
            Judgement(_assessment(fit, found, effects), None, effects.error_of_f, found.trials)
        )
        sizes = {name: float((abs(error) / fit.scale).max()) for name, error in errors.items()}
        later = {name: partial(carrier.interpolate, errors[name]) for name in errors if sizes[name]}
    if untraced is not None:
        shared = partial(Guide.merge, [*guides, untraced[0](None)])
        judgements = [replace(judgement, guide=shared) for judgement in judgements]
    return judgements[::-1]


def _unknown(fit: Fit, obstacle: str) -> Judgement:
    sources = dict.fromkeys(SOURCES, np.nan)
    return Judgement(Assessment(np.nan, sources, fit.space.spread(1)[0], obstacle))


def _examine(fit: Fit) -> tuple[Probes, Survey, Carrier]:
    space = fit.space
    probes = Mesh(fit) if space.domain.n_dims <= MAX_MESH_DIMS else Scatter(fit)
    found = survey(fit, space.complete(probes.inner))
    found = with_rule_defects(fit, found, _in_each_cell(probes.stand_ins(), space.n_cells))
    outer, order, interpolator = probes.extend(found.reached)
    if len(outer):
        rows = _in_each_cell(order, space.n_cells)
        found = select(join([found, survey_beyond(fit, space.complete(outer), found)]), rows)
    found = without_idle_defects(fit, found)
    return probes, found, Carrier(fit, found, interpolator, fit.scale)


def _in_each_cell(states: Array, n_cells: int) -> Array:
    """The rows that some continuous states have among the full ones."""
    return (states[:, None] * n_cells + np.arange(n_cells)).ravel()


def _judged(fit: Fit, found: Survey) -> Array:
    """The box without a sliver beside each face, where a solution may jump or have no limit."""
    box = fit.space.domain
    depth = (1 - abs(box.to_cube(found.X[:, : box.n_dims]))) / 2
    on_a_face = (found.X[:, : box.n_dims] == box.lower) | (found.X[:, : box.n_dims] == box.upper)
    return fit.promises(found.X) & (on_a_face | (depth > SLIVER)).all(1)


def _defects(fit: Fit, found: Survey) -> dict[str, Array]:
    beyond = fit.beyond(found.X)[:, None]
    return {
        "approximation": found.defect * ~beyond,
        "integration": found.rule_defect,
        "domain": found.defect * beyond + found.cap_defect,
    }


def _effects(
    fit: Fit,
    probes: Probes,
    found: Survey,
    errors: dict[str, Array],
    changes: Mapping[str, Callable[[], Function]],
    promised: Array,
) -> Effects:
    """``changes`` give the errors of next period's function."""
    odds = chance_shifts(fit, found, errors, changes)
    if not found.controls.size:
        shifts = policy_shifts(fit, found, errors, promised)
        return measure(fit, found, errors, shifts, promised, odds)
    maximizer = Maximizer(fit, found, promised)
    shifts = {name: np.zeros_like(found.controls) for name in errors}
    sizes = {name: abs(error[promised]).max() for name, error in errors.items()}
    for name, change in changes.items():
        if name == "approximation" and fit.piecewise_linear and isinstance(probes, Mesh):
            shifts[name] = maximizer.shift_without_kinks(change(), probes.axes)
        elif sizes[name] > _MINOR * max(sizes.values()):
            shifts[name] = maximizer.shift(change())
    shifts["integration"] += found.rule_shift
    shifts["domain"] += found.cap_shift
    if isinstance(probes, Mesh):
        jumps = beside_jumps(found, probes.axes, sum(shifts.values()), promised)
        if fit.equations.actions is not None:
            jumps |= beside_switches(found, probes.axes, sum(shifts.values()), fit.space.domain)
        shifts = {name: np.where(jumps, 0.0, shift) for name, shift in shifts.items()}
    return measure(fit, found, errors, shifts, promised, odds)


def _judge_along_paths(fit: Fit) -> Judgement:
    (box, paths), derivatives = follow_paths(fit)
    at_once = _defects(fit, box)
    errors = {
        name: np.vstack([at_once[name], carry_along(defect, derivatives)])
        for name, defect in _defects(fit, paths).items()
    }
    found = join([box, paths])
    promised = np.ones(len(found.X), bool)  # The paths are where the economy goes.
    effects = measure(fit, found, errors, policy_shifts(fit, found, errors, promised), promised)
    return Judgement(_assessment(fit, found, effects))


def _assessment(fit: Fit, found: Survey, effects: Effects) -> Assessment:
    """A face may be singular. A failure anywhere else means that f is no solution there."""
    box = fit.space.domain
    interior = (abs(box.to_cube(found.X[:, : box.n_dims])) < 1 - 1e-12).all(1)
    failed = interior & ~found.valid & ~fit.beyond(found.X)
    if not failed.any():
        return degenerate(fit, found, interior & _judged(fit, found)) or conclude(
            fit, found, effects
        )
    sources = dict.fromkeys(SOURCES, 0.0) | {"approximation": np.inf}
    return Assessment(np.inf, sources, found.X[failed.argmax()], fit.operator.describe_failure())
