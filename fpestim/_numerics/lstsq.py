"""Linear least squares with a design that is factorised once and reused for many targets."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .arrays import EPS, Array, nonzero


class LeastSquares:
    """The map from targets to the coefficients that minimise the weighted squared error.

    A well-conditioned design goes through the Cholesky factor of its Gram matrix, which is some
    twenty times cheaper than an SVD. Any other gets the minimum-norm solution from an SVD.
    """

    def __init__(self, design: Array, weights: Array | None = None) -> None:
        self._root = None if weights is None else np.sqrt(weights)[:, None]
        if self._root is not None:
            design = design * self._root
        n, p = design.shape
        self._design, self._cholesky = design, None
        if n >= p:
            gram = design.T @ design
            self._norms = nonzero(np.sqrt(gram.diagonal()))[:, None]
            gram /= self._norms
            gram /= self._norms.T
            size = lapack.dlange("1", gram.T)
            factor, failed = lapack.dpotrf(gram.T, overwrite_a=True)
            rcond = 0.0 if failed else lapack.dpocon(factor, size)[0]
            if rcond > 1e-9:
                # The Gram matrix squares the condition number; one refinement wins that back.
                self._cholesky, self._refine = factor, rcond * p < 1e-4
                return
        U, s, Vt = linalg.svd(design, full_matrices=False, check_finite=False)
        keep = slice(np.count_nonzero(s > s[0] * EPS * 1e3))  # A view, and not a copy.
        self._design, self._right = U[:, keep], Vt[keep].T / s[keep]

    def solve(self, Y: Array) -> Array:
        """Coefficients ``(p, m)`` for targets ``(n, m)``."""
        if self._root is not None:
            Y = Y * self._root
        if self._cholesky is None:
            return self._right @ (self._design.T @ Y)
        coef = self._solve_normal(Y)
        if self._refine:
            coef += self._solve_normal(Y - self._design @ coef)
        return coef

    def pseudo_inverse(self) -> Array:
        """The matrix ``(p, n)`` that ``solve`` applies, for an unweighted design."""
        if self._cholesky is None:
            return self._right @ self._design.T
        return lapack.dpotrs(self._cholesky, self._design.T / self._norms)[0] / self._norms

    def _solve_normal(self, Y: Array) -> Array:
        return lapack.dpotrs(self._cholesky, self._design.T @ Y / self._norms)[0] / self._norms


def solve_kronecker(solvers: list[Callable[[Array], Array]], sizes: list[int], Y: Array) -> Array:
    """Fit targets on a grid of the given sizes by fitting along one axis at a time."""
    out = Y
    for solve, size in zip(solvers, sizes):
        out = solve(out.reshape(size, -1)).T
    return out.reshape(Y.shape[1], -1).T
