"""The fresh states at which a solution is examined, and how errors are interpolated between them.

In one or two dimensions they form a mesh: the training states, the midpoints between them, and
the faces. In more they are scattered. Either way further states lie beyond the box, where next
period's states go.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np

from .._numerics.arrays import Array, cartesian
from .._numerics.mesh import LOCATED, extended, subdivided
from .._numerics.random import sobol_points
from .._numerics.terms import count_terms
from .._records import Fit
from ..approximators import ChebyshevCollocation
from ..approximators._tables import Tents
from ..spaces import Box

#: By the number of variables: the fewest points per axis on which errors are carried faithfully,
_MIN_POINTS = {1: 65, 2: 9}
#: and the most for training states that are scattered.
_MAX_POINTS = {1: 513, 2: 41}
#: About this many points per axis of two tell the error of a rule.
_MAX_STAND_INS = 12
#: On a line all do, but in each of a horizon's many periods or stages only this many.
_MAX_IN_A_PERIOD = 130
#: In one variable, further points at these shares of the gap beside a face find a singular edge.
_NEAR_END = np.array([1 / 4, 1 / 32])
#: Layers beyond a face, in units of the farthest step across it. Those past 1 are for later steps.
_LAYERS = {1: 2.0 ** np.arange(-6, 6), 2: np.array([1 / 8, 1 / 3, 1, 2.5])}
#: A step across a face by less than this share of the width is rounding.
_ROUNDING = 1e-9
#: Points that agree to this share of their size are one.
_SAME = 1e-13
#: States within this share of the width from a face are not judged, unless they are on it.
UNJUDGED = 1e-8
#: The most terms of a polynomial that carries errors, and its states per term.
_MAX_TERMS, _STATES_PER_TERM = 400, 2
#: The degree of that polynomial when the solution is not a series itself.
_USUAL_DEGREE = 6


class Probes(ABC):
    """``inner`` covers the box on which the problem was solved."""

    inner: Array

    def stand_ins(self) -> Array:
        """Return, for each inner state, the nearby one at which the rule is checked for it."""
        return np.arange(len(self.inner))

    @abstractmethod
    def extend(self, reached: Array) -> tuple[Array, Array, Any]:
        """Add states where next period's go. Return them, the order of all, and an interpolator."""


class Mesh(Probes):
    """A product of axes, on which errors are interpolated linearly."""

    def __init__(self, fit: Fit) -> None:
        self._box = fit.solved_box
        self._in_a_horizon = fit.horizon is not None or len(fit.operator.stages) > 1
        self.axes = [_axis(fit, j) for j in range(self._box.n_dims)]
        self.inner = cartesian(self.axes) if self.axes else np.empty((1, 0))

    def stand_ins(self) -> Array:
        """Use a coarser mesh, since the error of a rule changes slowly with the state."""
        if len(self.axes) < 2:
            rows = super().stand_ins()
            stride = -(-len(rows) // _MAX_IN_A_PERIOD) if self._in_a_horizon else 1
            return rows // stride * stride
        nearest = []
        for axis in self.axes:
            stride = max(len(axis) // _MAX_STAND_INS // 2 * 2, 2) if len(axis) > 2 else 1
            nearest.append(
                np.minimum(np.round(np.arange(len(axis)) / stride) * stride, len(axis) - 1)
            )
        return (nearest[0][:, None] * len(self.axes[1]) + nearest[1]).ravel().astype(int)

    def extend(self, reached: Array) -> tuple[Array, Array, Any]:
        if not self.axes:
            return self.inner[:0], np.zeros(1, int), Tents([])
        box, above = self._box, partial(_layers_above, shares=_LAYERS[len(self.axes)])
        ends = zip(reached.min(0, initial=np.inf), reached.max(0, initial=-np.inf))
        self.axes = [extended(axis, above, pair) for axis, pair in zip(self.axes, ends)]
        points = cartesian(self.axes)
        outer = ((points < box.lower) | (points > box.upper)).any(1)
        order = np.argsort(np.argsort(outer, kind="stable"))
        return points[outer], order, Tents(self.axes)


def _axis(fit: Fit, j: int) -> Array:
    """Choose the probes along variable j: the training states, the points between, and the ends."""
    box, promised, d = fit.solved_box, fit.space.domain, fit.solved_box.n_dims
    if j in fit.two_valued:
        return np.array([promised.lower[j], promised.upper[j]])
    own, n = np.unique(fit.states[:, j]), len(fit.states) // fit.function.n_values
    if fit.simulated or np.prod([len(np.unique(x)) for x in fit.states.T[:d]]) != n:
        count = np.clip(2 * round(n ** (1 / d)), 2 * _MIN_POINTS[d], _MAX_POINTS[d])
        own = np.linspace(box.lower[j], box.upper[j], count // 2 + 1)
    own = own[(own > box.lower[j]) & (own < box.upper[j])]
    ends = box.lower[j], box.upper[j]
    faces = np.clip([*ends, promised.lower[j], promised.upper[j]], *ends)
    if d > 1 and fit.function.exponents is not None and len(own) >= _MIN_POINTS[d] - 1:
        # A series' defect changes its sign at each node, so the peaks between them tell all.
        axis = np.append(faces, (own[1:] + own[:-1]) / 2)
    else:
        # Only a linear spline can hold a jump. Others need far narrower gaps at a singular edge.
        located = LOCATED * 2 * promised.half_width[j] * fit.function.piecewise_linear
        axis = _between(np.union1d(own, faces), located, d)
    axis = np.unique(axis)
    return axis[np.append(True, np.diff(axis) > _SAME * abs(axis[1:]))]


def _between(points: Array, located: float, d: int) -> Array:
    """Add points in every gap that is wider than ``located``, and on a line close to both ends."""
    gaps = np.diff(points)
    wide, pieces = gaps > located, 2 * -(-_MIN_POINTS[d] // (2 * len(points)))
    added = [points[0] + gaps[0] * _NEAR_END] * bool(wide[0])
    added += [points[-1] - gaps[-1] * _NEAR_END] * bool(wide[-1])
    return np.concatenate([subdivided(points, np.where(wide, pieces, 1)), *added * (d == 1)])


def _layers_above(axis: Array, farthest: float, shares: Array) -> Array:
    """Return points above an axis. A variable that keeps its sign in one step keeps it in all."""
    end, width, step = axis[-1], np.ptp(axis), farthest - axis[-1]
    if not step > _ROUNDING * min(width, abs(end) or width):
        return np.empty(0)
    points = end + step * shares[step * shares <= max(2.5 * step, width)]
    return points[points < 0] if farthest < 0 else points


class Scatter(Probes):
    """Quasi-random states, on which errors are fitted by a polynomial of a higher degree."""

    def __init__(self, fit: Fit) -> None:
        self._box, d = fit.solved_box, fit.solved_box.n_dims
        own = fit.function.exponents
        degrees = range((_USUAL_DEGREE if own is None else int(own.max())) + 1, 0, -1)
        affordable = (k for k in degrees if count_terms("complete", (k,) * d) <= _MAX_TERMS)
        self._degree = next(affordable, 1)
        n = _STATES_PER_TERM * count_terms("complete", (self._degree,) * d)
        self.inner = spread_to_boundary(self._box, max(n, 256))

    def extend(self, reached: Array) -> tuple[Array, Array, Any]:
        beyond = reached[(abs(self._box.to_cube(reached)) > 1 + _ROUNDING).any(1)]
        # As large a share of the probes as it is of next period's states.
        n = -(-len(self.inner) * len(beyond) // max(len(reached), 1))
        outer = np.random.default_rng(0).permutation(beyond)[:n]
        series = ChebyshevCollocation(self._degree, terms="complete", extrapolate="clip")
        return outer, np.arange(len(self.inner) + n), series


def spread_to_boundary(box: Box, n: int) -> Array:
    """Spread points over a box. A quarter have half their variables on its boundary, or all."""
    Z = np.sin(np.pi * (sobol_points(n, box.n_dims, 1) - 0.5))
    Z[: n // 8] = np.sign(Z[: n // 8])
    Z[n // 8 : n // 4] = np.clip(np.sqrt(2) * Z[n // 8 : n // 4], -1, 1)
    Z[-1] = 0
    return box.from_cube(Z)
