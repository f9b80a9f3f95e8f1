"""Where the points of a histogram go, and the rule by which its shocks are integrated."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._numerics.arrays import Array, nonzero
from .._numerics.mesh import inner_box, jumps
from .._numerics.random import sobol_points
from .._parts.defaults import has_actions
from .._records import Fit
from ..integrators import GaussLegendre, Rule, Trapezoid
from ..spaces import Box
from ..spaces._shocks import n_shocks

#: Mass below this is rounding.
NO_MASS = 1e-14
#: The share of the points that are spread like those of the last grid, whatever the mass.
_KEPT_SHARE = 0.2
#: A side on which the problem is undefined moves in by one of these shares of the width.
_OFFSETS = 1e-7, 1e-5
#: The least jump in a policy, as a share of the control's size.
_JUMP = 1e-3
#: The most jumps that are located; each round cuts their gaps into this many pieces.
_MAX_JUMPS, _PIECES, _ROUNDS = 60, 16, 4
#: The nodes per shock of ever smaller rules. The last still integrates a smooth policy well.
_FEWER_NODES = 40, 28, 20, 14, 10, 7


def first_axes(fit: Fit, n: int) -> list[Array]:
    """Return axes of n points, on the part of the box where the policy is defined.

    They are even, but on a box that was widened they are spread like the knots.
    """
    box = fit.solved_box
    X = fit.space.complete(np.array([box.center]))

    def is_defined(j: int, value: float) -> bool:
        return bool(np.isfinite(fit.policy(np.where(np.arange(X.shape[1]) == j, value, X))).all())

    box = inner_box(box, is_defined, _OFFSETS) if box.n_dims else box
    if fit.box is None or (knots := fit.function.knots) is None:
        return list(map(np.linspace, box.lower, box.upper, [n] * box.n_dims))
    spread = (np.interp(np.linspace(0, len(k) - 1, n), np.arange(len(k)), k) for k in knots)
    return [np.unique(axis.clip(*ends)) for axis, *ends in zip(spread, box.lower, box.upper)]


def following_the_mass(old: Array, mass: Array, n: int, width: float) -> Array:
    """Lay out an axis of n points, densest where the mass is.

    Sharing adds a variance of the gap squared, so the best gaps go like density^(−1/3). It matters
    less far out in a tail, many times the box's ``width`` from the bulk.
    """
    held = np.flatnonzero(mass > NO_MASS)
    kept = slice(max(held[0] - 1, 0), held[-1] + 2)
    old, mass = old[kept], mass[kept]
    far = 1 + abs(old[1:] - old[mass.argmax()]) / width
    need = np.cbrt((mass[1:] + mass[:-1]) * np.diff(old) ** 2 / far)
    share = (1 - _KEPT_SHARE) * need / need.sum() + _KEPT_SHARE / len(need)
    axis = np.interp(np.linspace(0, 1, n), np.append(0, np.cumsum(share)), old)
    axis[-1] = old[-1]
    return np.unique(axis)


def points_above(axis: Array, step: float, growth: float) -> Array:
    """Return points past an axis that mass leaves by ``step``. A variable keeps its sign."""
    if not step > 0:
        return np.empty(0)
    reach = max(4 * step, growth * np.ptp(axis))
    if axis[-1] + step < 0:
        reach = min(reach, max(-0.9 * axis[-1], step))
    first = min(step, reach / 4)
    return axis[-1] + np.geomspace(first, reach, int(np.clip(len(axis) // 8, 6, 40)))


def own_points(fit: Fit, j: int, at_most: int) -> Array:
    """Return the knots, if they are the values that finite actions reach."""
    knots = fit.function.knots
    if knots is None or not has_actions(fit.operator) or len(knots[j]) > at_most:
        return np.empty(0)
    return knots[j]


def policy_jumps(controls: Array, axis: Array) -> Array:
    """Return each gap's relative move where curves ``(points, k, controls)`` jump, and else 0."""
    size = nonzero(np.fmax.reduce(abs(controls), axis=(0, 1)))
    return (jumps(controls, axis, _JUMP * size) / size).max(2)


def around_jumps(fit: Fit, axis: Array, controls: Array) -> Array:
    """Find points close to both sides of each jump on a line, so that no mass crosses it."""
    sizes, space = policy_jumps(controls, axis), fit.space
    largest = np.argsort(-sizes, axis=None)[: min(np.count_nonzero(sizes), _MAX_JUMPS)]
    gap, cell = np.unravel_index(largest, sizes.shape)
    if not len(gap):
        return np.empty(0)
    ends, each = np.array([axis[gap], axis[gap + 1]]), np.arange(len(gap))
    X = np.tile(space.complete(np.zeros((1, 1)))[cell], (_PIECES + 1, 1))
    for _ in range(_ROUNDS):
        points = np.linspace(ends[0], ends[1], _PIECES + 1)
        X[:, 0] = points.ravel()
        y = fit.policy(X).reshape(*points.shape, -1)
        moves = np.nan_to_num(abs(np.diff(y, axis=0)) / nonzero(abs(y).max(0)))
        ends = points[moves.sum(2).argmax(0) + np.array([[0], [1]]), each]
    return ends.ravel()


def fewer_nodes(law: Any, rule: Rule | None) -> Iterator[Rule]:
    """Yield ever smaller rules than this one, all with positive weights."""
    for n in _FEWER_NODES:
        if rule and n ** n_shocks(law) < len(rule.weights):
            yield (GaussLegendre if isinstance(law, Box) else Trapezoid)(n).rule(law)


def even_in_probability(fit: Fit, n: int) -> Rule:
    """Return a rule with equal weights, whose error at a jump is only one over its nodes."""
    law = fit.space.law
    n = 1 << n.bit_length() - 1
    U = (np.arange(n)[:, None] + 0.5) / n if law.n_dims == 1 else sobol_points(n, law.n_dims, 0)
    return Rule(law.from_uniform(U), np.full(n, 1 / n))
