"""Many small nonlinear systems with bounds, solved together by one Newton iteration.

Each row solves F(y) = 0, with F ≥ 0 allowed where y is at its lower bound and F ≤ 0 at its upper.
Every decision (bounds that bind, step length, a new Jacobian, stopping) is taken row by row, so a
row's answer does not depend on the others.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import ALL, Array, Rows, nonzero, row_max
from .derivatives import Bounds, System, difference_steps, finite_differences

_MAX_ROUNDS, _ROUNDS_AT_A_JUMP = 80, 8
#: A short step ends the search only if the residual is at most this many times its length, or is
#: below this. Otherwise it is short because the slope is huge, as beside a pole or across a jump.
_ELASTICITY, _SOLVED = 1e3, 1e-6
#: A step of this many times a variable's scale comes from a singular Jacobian. This share of each
#: equation's slope is then added to its diagonal.
_SINGULAR, _DIAGONAL = 1e3, 1e-4


def invert(matrices: Array) -> Array:
    """Inverses of a stack ``(n, m, m)``; NaN for those that are singular."""
    m = matrices.shape[1]
    if m == 1:
        return 1 / np.where(matrices == 0, np.nan, matrices)
    if m == 2:  # LAPACK's overhead per matrix is ten times this, and thrice the next.
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        det = a * d - b * c
        return (np.array([[d, -b], [-c, a]]) / np.where(det == 0, np.nan, det)).transpose(2, 0, 1)
    if m == 3:
        M, after = matrices.transpose(1, 2, 0), ([1, 2, 0], [2, 0, 1])
        u, v = M[after[0]], M[after[1]]
        cofactors = u[:, after[0]] * v[:, after[1]] - u[:, after[1]] * v[:, after[0]]
        det = (M[0] * cofactors[0]).sum(0)
        return (cofactors / np.where(det == 0, np.nan, det)).T
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(matrices)[0] == 0
        return np.linalg.inv(np.where(singular[:, None, None], np.nan, matrices))


def clip(y: Array, bounds: Bounds, rows: Rows = ALL) -> Array:
    return y if bounds is None else np.minimum(np.maximum(y, bounds[0][rows]), bounds[1][rows])


def local_size(y: Array, scale: Array) -> Array:
    """The size against which a change in a variable is measured, also where that is zero."""
    return abs(y) + 0.01 * scale


def natural_residual(F: Array, y: Array, bounds: Bounds, unit: Array) -> Array:
    """F, capped by the distance (in ``unit``) to the bound that would excuse it."""
    if bounds is None:
        return F
    return np.maximum(np.minimum(F, (y - bounds[0]) / unit), (y - bounds[1]) / unit)


@dataclass
class Roughness:
    """Whether a system's roots lie on a kink, and whether any has been found at a jump."""

    on_a_kink: bool = False
    jumps: bool = False


@dataclass
class Jacobians:
    """What one solve hands to the next solve of nearly the same systems."""

    at: Array  # Where each was taken; NaN where none has been.
    matrix: Array
    reach: Array  # How much each residual moves when a variable moves by its scale.
    binding: Array  # The bounds that were taken to bind in ``inverse``.
    inverse: Array
    jumps: Array  # Where a variable's equation was found to jump across zero; otherwise NaN.

    @classmethod
    def empty(cls, n: int, m: int) -> "Jacobians":
        at = np.full((n, m), np.nan)
        matrix, inverse = np.empty((2, n, m, m))
        return cls(at, matrix, at.copy(), np.zeros((n, m), bool), inverse, at.copy())

    def reinvert(self, rows: Rows, binding: Array) -> None:
        """Invert with each binding equation replaced by "the variable is at its bound"."""
        matrix = self.matrix[rows]
        if binding.any():
            matrix = np.where(binding[:, :, None], np.eye(matrix.shape[1]), matrix)
        self.binding[rows], self.inverse[rows] = binding, invert(matrix)


class _Search:
    """The rows that are still being solved. Every attribute has one entry per row."""

    def __init__(self, y: Array, F: Array, rows: Array) -> None:
        n = len(y)
        self.y, self.F, self.trial, self.rows, self.place = y, F, y, rows, np.arange(n)
        self.length, self.width = np.ones(n), np.ones(n)  # Of the step, and of the differences.
        self.merit = self.size = self.goal = self.length
        self.fresh, self.close = np.zeros(n, bool), np.zeros(n, bool)
        self.setbacks = np.zeros(n, int)

    def keep(self, which: Array) -> None:
        vars(self).update({name: values[which] for name, values in vars(self).items()})

    def judge(self, F: Array, merit: Array, slow: float) -> Array:
        """Take or shorten each trial step; return the rows that need a new Jacobian."""
        ratio = merit / self.merit
        better = ratio < 1 - 1e-4 * self.length
        self.setbacks += self.close & ~(ratio < 0.5)
        self.y = np.where(better[:, None], self.trial, self.y)
        self.F = np.where(better[:, None], F, self.F)
        # If even a short step is no better, noise or a kink misled the differences: widen them.
        misled = ~better & self.fresh & (self.width == 1)
        misled &= ((self.length < 0.01) & np.isfinite(merit)) | ~np.isfinite(self.size)
        shorter = np.where(misled, 1.0, self.length * np.where(self.fresh, 0.3, 1.0))
        self.length = np.where(better, np.minimum(3 * self.length, 1), shorter)
        self.width = np.where(misled, 1000.0, self.width)
        renew = np.where(better, ratio > slow, ~self.fresh | misled)
        self.fresh &= ~better
        return renew


def _without(pinned: Array, system: System) -> System:
    """Drop the equations of the pinned variables, which need not even be defined."""
    return lambda y, rows: np.where(pinned[rows], 0.0, system(y, rows))


class PointwiseNewton:
    """Newton's method on every row at once, keeping its Jacobians from one solve to the next.

    ``scale`` is each variable's typical size. ``rough`` is a cheaper system with nearly the same
    Jacobian; a row on which it does not pay goes back to the true one.

    A variable whose bounds meet, or whose equation is zero whatever its value, stays where it is.
    """

    def __init__(
        self,
        system: System,
        bounds: Bounds,
        scale: Array,
        memory: Jacobians,
        rough: System | None = None,
        roughness: Roughness | None = None,
    ) -> None:
        self.system, self.rough, self.bounds = system, rough, bounds
        self.scale, self.memory, self.roughness = scale, memory, roughness or Roughness()
        self._pinned = None
        if bounds is not None and (pinned := bounds[0] == bounds[1]).any():
            self._pinned, self.system = pinned, _without(pinned, system)
            self.rough = rough and _without(pinned, rough)

    def iterate(
        self, start: Array, rows: Array, slack: float, reuse: float, n_rounds: int = _MAX_ROUNDS
    ) -> Array:
        """The roots in some rows, with NaN in each for which this start leads to none.

        With ``slack``, a row stops once its step has shrunk to that share of its first step, or
        at once if the first is small. Jacobians taken within ``reuse`` (relative) are kept.
        """
        y = clip(start, self.bounds, rows)
        out = np.full(y.shape, np.nan, order="F")
        index: Rows = ALL if len(rows) == len(self.memory.at) else rows
        renew = ~(self._size(y - self.memory.at[index], y) < reuse)
        if renew.all() and (self.rough is None or not reuse):
            s = _Search(y, self._renew(y, rows, None, False, np.ones(len(y))), rows)
            s.fresh, renew = renew, ~renew
        else:
            s = _Search(y, self.system(y, index), rows)
        for round_ in range(n_rounds):
            roughly = self.rough is not None and round_ < 2 and reuse > 0
            if renew.any():
                self._renew(s.y[renew], s.rows[renew], s.F[renew], roughly, s.width[renew])
                s.fresh |= renew & (not roughly)
            step, s.merit = self._step(s.y, s.F, index)
            s.size = self._size(step, s.y)
            if round_ == 0:
                s.goal = np.where(
                    (s.size < 1e-3) & (slack > 0), 1e-3, np.fmax(slack * s.size, 1e-12)
                )
            s.trial = clip(s.y + s.length[:, None] * step, self.bounds, index)
            left = row_max(np.where(self.memory.binding[index], 0.0, abs(s.F)))
            believed = (s.size < 1e-14) | (left < np.clip(_ELASTICITY * s.size, _SOLVED, 1))
            # Where Newton stumbles twice this close to a root, the residual is down to its noise.
            s.close = (s.size < 1e-7) | ((s.size < 1e-5) & (left < 1e-8))
            stuck = s.close & (s.setbacks > 1)
            done = ((s.size <= s.goal) & believed) | (stuck & (left < _ELASTICITY * _SOLVED))
            out[s.place[done]] = s.trial[done]
            going = ~(done | stuck) & np.isfinite(s.merit) & (s.length > 1e-6)
            going &= np.isfinite(s.size) | ~s.fresh | (s.width == 1)
            if round_ == _ROUNDS_AT_A_JUMP and going.any() and self.roughness.jumps:
                break  # Bisection is the quicker there.
            if not going.all():
                if not going.any():
                    break
                s.keep(going)
                index = s.rows
            F = self.system(s.trial, index)
            renew = s.judge(F, self._merit(s.trial, F, index)[1], max(0.03, slack))
        return out

    def sensitivity(self, y: Array) -> Array:
        """How the roots ``y`` move, ``(n, m, m)``, when a constant is added to each residual."""
        rows = np.flatnonzero(~(self._size(y - self.memory.at, y) < 1e-3))
        if len(rows):
            self._renew(y[rows], rows, None, False, np.ones(len(rows)))
        return -self.memory.inverse * ~self.memory.binding[:, None]

    def _size(self, step: Array, y: Array) -> Array:
        return row_max(abs(step) / local_size(y, self.scale))

    def _renew(self, y: Array, rows: Array, F: Array | None, roughly: bool, width: Array) -> Array:
        """Take new Jacobians, and return the residuals ``F`` that go with them."""
        system, memory = self.system, self.memory
        if roughly and self.rough is not None:
            system, F = self.rough, None
        bounds = None if self.bounds is None else (self.bounds[0][rows], self.bounds[1][rows])
        step = difference_steps(y, self.scale, bounds, width[:, None])
        F, matrix = finite_differences(system, y, rows, step, F, self.roughness.on_a_kink)
        if self._pinned is not None:
            matrix = np.where(self._pinned[rows, None], 0.0, matrix)
        edge = (
            ~np.isfinite(matrix).all((1, 2)) & ~np.isnan(F).any(1)
            if not np.isfinite(matrix).all()
            else None
        )
        if edge is not None and edge.any():  # At the edge of the feasible set, look the other way.
            matrix[edge] = finite_differences(system, y[edge], rows[edge], -step[edge], F[edge])[1]
        reach = (abs(matrix) * self.scale).max(2)
        memory.at[rows], memory.matrix[rows] = y, matrix
        memory.reach[rows] = np.where(reach > 0, reach, 1.0)
        memory.reinvert(rows, memory.binding[rows])
        return F

    def _merit(self, y: Array, F: Array, rows: Rows) -> tuple[Array, Array]:
        """Each residual in units of its variable's scale, capped by its bounds; and their norm."""
        gap = F / self.memory.reach[rows]
        if self.bounds is not None:
            bounds = (self.bounds[0][rows], self.bounds[1][rows])
            gap = natural_residual(gap, y, bounds, self.scale)
        return gap, np.sqrt(np.einsum("nj,nj->n", gap, gap))

    def _step(self, y: Array, F: Array, rows: Rows) -> tuple[Array, Array]:
        gap, merit = self._merit(y, F, rows)
        binding = F == 0
        if binding.any():
            binding &= ~self.memory.matrix[rows].any(2)
        if self.bounds is None:
            return self._apply_inverse(F, rows, binding), merit
        binding |= (gap != F / self.memory.reach[rows]) & np.isfinite(gap)
        F = np.where(binding, gap * self.scale, F)
        step = self._apply_inverse(F, rows, binding)
        # A variable that sits on a bound, nearly satisfied, must not be stepped across it.
        outward = ((y <= self.bounds[0][rows]) & (step < 0)) | (
            (y >= self.bounds[1][rows]) & (step > 0)
        )
        blocked = outward & ~binding & (abs(gap) < 0.5 * merit[:, None])
        if blocked.any():
            F, binding = np.where(blocked, 0.0, F), binding | blocked
            step = self._apply_inverse(F, rows, binding)
        if y.shape[1] > 1 and (lost := ~(row_max(abs(step) / self.scale) < _SINGULAR)).any():
            step = self._apply_inverse(*self._to_the_first_bound(y, F, rows, binding, lost))
        return step, merit

    def _to_the_first_bound(
        self, y: Array, F: Array, rows: Rows, binding: Array, lost: Array
    ) -> tuple[Array, Rows, Array]:
        """Bind one more variable in the rows whose free equations cannot all hold.

        Saving and borrowing at different rates are such a pair. With a small diagonal added, the
        step heads along the singular direction, and the first bound that it meets is taken.
        """
        assert self.bounds is not None
        memory, at = self.memory, np.flatnonzero(lost)
        numbers, identity = np.arange(len(memory.at))[rows][at], np.eye(y.shape[1])
        diagonal = identity * (_DIAGONAL * memory.reach[numbers] / self.scale)[:, None]
        matrix = np.where(binding[at, :, None], identity, memory.matrix[numbers] + diagonal)
        way = -np.einsum("nij,nj->ni", invert(matrix), F[at])
        distance = np.where(way < 0, self.bounds[0][numbers], self.bounds[1][numbers]) - y[at]
        share = np.where(
            binding[at] | ~(abs(way) > 0), np.inf, distance / nonzero(abs(way)) * np.sign(way)
        )
        met = (share == share.min(1, keepdims=True)) & np.isfinite(share)
        F, binding = np.array(F), np.array(binding)
        F[at], binding[at] = np.where(met, -distance, F[at]), binding[at] | met
        return F, rows, binding

    def _apply_inverse(self, F: Array, rows: Rows, binding: Array) -> Array:
        memory = self.memory
        if (changed := binding != memory.binding[rows]).any():
            changed = changed.any(1)
            memory.reinvert(np.arange(len(memory.at))[rows][changed], binding[changed])
        return -np.einsum("nij,nj->ni", memory.inverse[rows], F)
