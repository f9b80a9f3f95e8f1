"""Adding up the sources of a tabulated solution's error."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..._parts.defaults import is_finite_lived
from ..._records import SOURCES, ErrorEstimate, ErrorMap, Fit, Searches
from .answers import Answers, Change
from .places import gaps_at_fault, sides_at_fault
from .reach import outer_nodes, wandering
from .tables import Enriched, Tables, expectation_of
from .visits import MeshPolicy, Visits, follow, joined, worst_states

#: Halving the gaps removes at least half of the error, even at a kink.
_SAFETY = 2.0
#: A wider mesh removes less where the states wander, since it is extrapolated in its turn.
_DOMAIN_SAFETY = 4.0
#: A defect below this share of the approximation's is not carried forward.
_MINOR = 1e-3
#: A path ends where a variable that the controls steer leaves the mesh. That side is then examined
#: for this share of the width of the user's box.
_STEERED_REACH = 0.3
#: In a finite life a wide mesh cannot upset an iteration, and may grow by this many widths at once.
_FINITE_REACH = 4
#: Once it is so many times as wide as the box, it grows by a whole width at least.
_WIDENED = 1.5
#: The choices at which the model's own transition is compared with its kernels.
_N_CHECKED = 1500


def estimate_tabulated(fit: Fit, searches: Searches) -> ErrorEstimate:
    """Estimate the distance from the answers of a tabulated solution to the true ones."""
    tables = Tables(fit, searches.starts)
    visits = follow(fit, policy := MeshPolicy(fit, tables.batch, tables.targets))
    finer = [tables.between_nodes(j) for j in range(fit.space.domain.n_dims)]
    in_full = searches.in_full or tables.batch.memory.get("trials", 0)
    answers = Answers(fit, expectation_of(tables.mesh, tables.table), in_full)
    if flaw := _flaw(fit, visits, tables, answers):
        return flaw
    defect = np.sum([one.defect for one in finer], axis=0)
    minor = _MINOR * abs(defect / fit.scale).max()
    wider = _wider(fit, tables, visits, minor)
    changes: list[Change] = [(_SAFETY, one.W, True) for one in finer]
    changes += [(_DOMAIN_SAFETY, one.W, True) for one in wider]
    changes.append((_SAFETY, tables.carried(defect), False))
    direct = np.zeros(len(answers.X))
    if fit.space.law is not None:
        rule = tables.under_finer_rule()
        changes.append((_SAFETY, rule.W, True))
        if rule.mesh.structure.enumerated:
            direct = _SAFETY * answers.moves_under(rule.mesh)
        if abs(rule.defect / fit.scale).max() > minor:
            changes.append((_SAFETY, tables.carried(rule.defect), False))
    errors, shares, of_f = answers.errors(changes, everywhere=_is_held_back(fit, tables))
    effects, errors = np.append((errors * shares).max(1), direct.max()), errors + direct
    effects *= errors.max() / (effects.sum() or 1.0)
    of_gaps, of_sides, (carried,), of_rule = np.split(
        effects, np.cumsum([len(finer), len(wider), 1])
    )
    weights = np.array([abs(one.defect / fit.scale).mean() for one in finer])
    of_gaps = of_gaps + carried * weights / (weights.sum() or 1.0)
    undone = np.nan_to_num(fit.ending.progress.error)
    sources = dict(zip(SOURCES, map(float, (undone, of_gaps.sum(), of_rule.sum(), of_sides.sum()))))

    def locate() -> ErrorMap:
        both = visits, follow(fit, policy, worst_states(answers.X, errors))
        gaps = gaps_at_fault(fit, tables, both, finer, of_gaps)
        return ErrorMap(gaps, wider=sides_at_fault(fit, tables, joined(both), wider, of_sides))

    error, state = sum(sources.values()), answers.X[errors.argmax()]
    found = ErrorEstimate(error, sources, state, "", "", of_f, tables.trials, _Once(locate))
    return replace(found, by_state=(answers.X, errors + undone))


class _Once:
    """Calls a function when it is first needed, and then lets go of the tables that it holds."""

    def __init__(self, function: Callable[[], ErrorMap]) -> None:
        self._known: Any = function

    def __call__(self) -> ErrorMap:
        self._known = self._known() if callable(self._known) else self._known
        return self._known


def _wider(fit: Fit, tables: Tables, visits: Visits, minor: float) -> list[Enriched]:
    """Extend each variable in turn to where the paths go."""
    found, structure = [], tables.mesh.structure
    flat, finite = _is_held_back(fit, tables), is_finite_lived(fit.operator)
    for j, nodes in enumerate(tables.mesh.nodes):
        width, promised = np.ptp(nodes), 2 * fit.space.domain.half_width[j]
        least = width if finite and width > _WIDENED * promised else _STEERED_REACH * promised
        least *= j not in structure.exogenous
        # Among many ages few paths start where the worst is, as rich and young. The nodes do.
        crossed = tables.crossed_sides(j) & (least > 0 and len(fit.operator.stages) > 1)
        wanders = j in wandering(fit) or (flat and least > 0)
        most = width * (_FINITE_REACH if finite and least else 1)
        new = outer_nodes(nodes, visits, j, (least, most), wanders, crossed)
        found.append(tables.beyond_nodes(j, new, minor))
    return [one for one in found if one is not None]


def _is_held_back(fit: Fit, tables: Tables) -> bool:
    """Tell whether a flat end may stop a maximiser, who then shows no wish to go further."""
    steers = fit.operator.traits.maximizes and not fit.equations.only_actions
    return steers and tables.mesh.axes[0].extrapolate == "clip"


def _flaw(fit: Fit, visits: Visits, tables: Tables, answers: Answers) -> ErrorEstimate | None:
    """Look for a state at which the structure does not hold, or f is no solution at all."""
    operator: Any = fit.operator
    rows = slice(None, None, len(visits.states) // _N_CHECKED + 1)
    x, y = visits.states[rows], visits.choices[rows]
    if len(x) and (wrong := operator.misfit(x, y, np.random.default_rng(0))).any():
        obstacle = f"{operator.name} lacks the form that PostDecision found elsewhere"
        remedy = "Pass the model alone, or with another operator."
        return ErrorEstimate.infinite("integration", x[wrong.argmax()], obstacle, remedy)
    failed: Array = np.vstack([*tables.failures, answers.failures()])
    if len(failed):
        return ErrorEstimate.unsolved(failed, operator.describe_failure())
    size = max(float(answers.size[0]), fit.ending.start_size)
    refuted = operator.refute(answers.X, answers.targets, size, fit.policy)
    return refuted and ErrorEstimate.infinite("iteration", *refuted)
