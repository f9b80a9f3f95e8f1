"""Newton's method for projected equations under side conditions.

Each step satisfies the linearised conditions exactly and solves the projected equations in the
directions that remain. A step is halved until the next one would be shorter, which also backs
off from where the residual cannot be evaluated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._numerics.arrays import EPS, Array, nonzero
from .functional import Differentiated
from .weights import Projection, dense

#: A condition with a smaller share of its own repeats the others.
_REPEATED = 1e-8
#: No row or column is scaled up as if it were less than this share of the median one.
_LEAST_NORM = 1e-3
#: The reciprocal condition numbers below which a matrix, or a Gram matrix, counts as singular.
_SINGULAR, _SINGULAR_GRAM = 1e-11, 1e-10
#: An output below this share of the largest, or of the start, has vanished.
_VANISHED = 1e-12
#: With fewer terms the sum of a step's coefficients bounds its size; with more, rounding adds up.
_FEW_TERMS = 200
#: The halvings of a step from a fresh derivative. If none helps, a shorter step than this is noise.
_MAX_HALVINGS, _NOISE = 24, 1e-6
#: A derivative is kept while each step is at most this share of the one before.
_FAST = 0.02


class Constraints:
    """The linearised conditions. Those that repeat others, as at a corner, count once."""

    def __init__(self, conditions: Differentiated | None, coef: Array) -> None:
        self.matrix = (
            np.zeros((0, coef.size)) if conditions is None else dense(conditions.jacobian(coef))
        )
        if not np.isfinite(self.matrix).all():
            raise ValueError(
                "The conditions cannot be evaluated near the current function: change init."
            )
        self.norms = nonzero(np.linalg.norm(self.matrix, axis=1))
        self.rank, self.free, self._inverse = 0, None, np.zeros((coef.size, 0))
        if len(self.matrix):
            U, s, Vt = np.linalg.svd(self.matrix / self.norms[:, None])
            r = self.rank = int((s > _REPEATED * max(s[0], 1.0)).sum())
            self.free, self._inverse = Vt[r:].T, Vt[:r].T / s[:r] @ U[:, :r].T / self.norms

    def correction(self, violation: Array) -> Array:
        return -self._inverse @ violation


class _Linearization:
    """The projected equations and conditions, linearised and factorised at some coefficients."""

    def __init__(self, system: "System", coef: Array) -> None:
        self.projection, self.constraints = system.projection, system.constraints(coef)
        self.m = coef.shape[1]
        self.matrix = self._assemble(system, coef)
        free = self.constraints.free
        reduced = self.matrix if free is None else self.matrix @ free
        if self.projection.reduced and free is not None:
            reduced = free.T @ reduced
        self.finite = bool(np.isfinite(reduced).all())
        reduced = np.array(reduced) if self.finite else np.nan_to_num(reduced)
        self.solve, self.singular = _factorize(reduced, self.projection.tests is not None)

    def _assemble(self, system: "System", coef: Array) -> Array:
        tests, weights, m = self.projection.tests, self.projection.weights, self.m
        blocks = system.residuals.slopes(coef)
        if tests is not None:
            parts = [np.zeros((test.shape[1], coef.size)) for test in tests]
            for rows, slopes in blocks:
                n = slopes.shape[0] // m
                for a, (part, test) in enumerate(zip(parts, tests)):
                    part += dense(test[rows].T @ slopes[a * n : (a + 1) * n])
            return np.vstack(parts)
        assert weights is not None
        self.root = np.sqrt(weights)
        matrix = np.empty((m, len(weights), coef.size))
        for rows, slopes in blocks:
            matrix[:, rows] = dense(slopes).reshape(m, -1, coef.size) * self.root[rows, None]
        return matrix.reshape(-1, coef.size)

    def step(self, residual: Array, violation: Array) -> Array:
        tests, free = self.projection.tests, self.constraints.free
        if tests is None:
            projected = (residual.T * self.root).ravel()
        else:
            projected = np.concatenate([test.T @ column for test, column in zip(tests, residual.T)])
        step = self.constraints.correction(violation)
        right = -(projected + self.matrix @ step)
        if free is None:
            return self.solve(right).reshape(self.m, -1).T
        right = free.T @ right if self.projection.reduced else right
        return (step + free @ self.solve(right)).reshape(self.m, -1).T


def _factorize(matrix: Array, scale_rows: bool) -> tuple[Callable[[Array], Array], bool]:
    """Return a least-squares solver for the matrix, and whether the matrix is singular."""
    n, p = matrix.shape
    if not p:
        return lambda right: np.zeros(0), False

    def scales(axis: int) -> Array:  # With a floor, so that a line of mere rounding stays small.
        norms = np.sqrt(np.einsum("ij,ij->" + "ji"[axis], matrix, matrix))
        return nonzero(np.maximum(norms, _LEAST_NORM * np.sort(norms)[len(norms) // 2]))

    rows = scales(1) if scale_rows else np.ones(n)
    matrix /= rows[:, None]
    columns = scales(0)
    matrix /= columns
    if n == p:
        lu, pivots, failed = lapack.dgetrf(matrix)
        if not failed and lapack.dgecon(lu, abs(matrix).sum(0).max())[0] > _SINGULAR:
            return lambda right: lapack.dgetrs(lu, pivots, right / rows)[0] / columns, False
    elif n > p:
        gram = matrix.T @ matrix
        factor, failed = lapack.dpotrf(gram)
        if not failed and lapack.dpocon(factor, abs(gram).sum(0).max())[0] > _SINGULAR_GRAM:
            return lambda b: lapack.dpotrs(factor, matrix.T @ (b / rows))[0] / columns, False
    U, s, Vt = linalg.svd(matrix, full_matrices=False)
    keep = s > _SINGULAR * s[0]
    return lambda b: Vt[keep].T @ (U[:, keep].T @ (b / rows) / s[keep]) / columns, keep.sum() < p


@dataclass
class Outcome:
    coef: Array
    reason: str
    error: float
    singular: bool = False


@dataclass
class System:
    residuals: Any
    conditions: Differentiated | None
    projection: Projection
    #: The conditions as they were last linearised, which is how linear ones stay.
    linearized: Constraints

    def constraints(self, coef: Array) -> Constraints:
        if self.conditions is not None and not self.conditions.is_unchanged(coef):
            self.linearized = Constraints(self.conditions, coef)
        return self.linearized

    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        residuals = self.residuals(coef)
        return residuals, np.zeros(0) if self.conditions is None else self.conditions(coef)[:, 0]

    def solve(
        self, coef: Array, tol: float, max_iter: int, record: Callable[[float, float], None]
    ) -> Outcome:
        """Run Newton's method from ``coef``, calling ``record(residual, error)`` at each step."""
        gaps, linear, error = self.evaluate(coef), None, np.inf
        start = abs(coef).max()
        for _ in range(max_iter):
            fresh = linear is None
            linear = linear or _Linearization(self, coef)
            if not linear.finite:
                return Outcome(coef, "failed", error)
            step = linear.step(*gaps)
            size = np.maximum(abs(coef), abs(coef + step)).max(0)
            largest = max(size.max(), start)
            scale = nonzero(np.where(size > _VANISHED * largest, size, largest))
            moves = abs(step).sum(0) if len(coef) < _FEW_TERMS else abs(step)
            error = max(float((moves / scale).max()), EPS)
            record(float(abs(gaps[0]).max()), error)
            # An old derivative finds the same root, but not the same minimum.
            if error <= tol and (fresh or self.projection.tests is not None):
                return Outcome(coef + step, "tolerance", error, linear.singular)
            found = self._search(linear, coef, step, scale, 1 + _MAX_HALVINGS * fresh)
            if found is None and fresh:
                reason = "noise_floor" if error < _NOISE else "failed"
                return Outcome(coef, reason, error, linear.singular)
            if found is not None:
                coef, gaps, contraction = found
            if found is None or contraction > _FAST or linear.singular or error <= tol:
                linear = None
        return Outcome(coef, "max_iter", error, linear is not None and linear.singular)

    def _search(
        self, linear: _Linearization, coef: Array, step: Array, scale: Array, tries: int
    ) -> Any:
        """Halve a step until the next one would be shorter; ``None`` if no length helps."""
        full = np.linalg.norm(step / scale)
        for length in 0.5 ** np.arange(tries):
            gaps = self.evaluate(coef + length * step)
            if all(np.isfinite(part).all() for part in gaps):
                contraction = np.linalg.norm(linear.step(*gaps) / scale) / full
                if contraction <= 1 - length / 4:
                    return coef + length * step, gaps, contraction
        return None
