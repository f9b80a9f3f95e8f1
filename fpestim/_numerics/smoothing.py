"""Errors at points that are left out of a fit, without fitting again.

For a fit that is linear in its targets, the error at a point that is left out is its residual over
one less its leverage.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .arrays import Array, row_blocks

#: A leverage is at most one less this, which is rounding.
_LEAST_FREEDOM = 1e-10
#: Directions that neither data nor penalty determine are held by a ridge of this relative size.
_RIDGE = 1e-12
#: A direction is not penalised if the penalty has less than this share in it.
_FREE = 1e-11
#: The penalties that are compared, per factor of ten.
_PER_DECADE = 3


def left_out(design: Array, weights: Array, residuals: Array, ridge: float = 0.0) -> Array:
    """The errors that go with the residuals ``(n,)`` or ``(n, m)`` of weighted least squares.

    The ``ridge`` spares the first column.
    """
    weighted = design * np.sqrt(weights)[:, None]
    if ridge:
        weighted = np.vstack([weighted, np.sqrt(ridge) * np.eye(design.shape[1])[1:]])
    norms = np.linalg.norm(weighted, axis=0)
    U, s, _ = np.linalg.svd(weighted[:, norms > 0] / norms[norms > 0], full_matrices=False)
    leverage = (U[: len(design), s > _LEAST_FREEDOM * s.max(initial=0)] ** 2).sum(1)
    return (residuals.T / np.maximum(1 - leverage, _LEAST_FREEDOM)).T


class PenaltyPath:
    """The coefficients c that minimise mean (y − design c)² + α cᵀ ``penalty`` c, for every α.

    One generalised eigendecomposition makes both forms diagonal. ``weights`` sum to 1. The square
    of ``held @ c`` is penalised too, whatever α.
    """

    def __init__(
        self, design: Any, weights: Array, penalty: Array, held: Array | None = None
    ) -> None:
        self._design, self._weights = design, weights
        gram = design.T @ (design * weights[:, None])
        gram = gram.toarray() if sparse.issparse(gram) else gram
        # Only the penalty's lighter directions are ever in balance with the data.
        self._unit = np.trace(gram) / (np.trace(penalty) or 1.0)
        both = gram + self._unit * penalty + (0.0 if held is None else held.T @ held)
        both[np.diag_indices_from(both)] *= 1 + _RIDGE
        both[np.diag_indices_from(both)] += _RIDGE * _RIDGE * both.max()
        share, self._vectors = linalg.eigh(self._unit * penalty, both, check_finite=False)
        self._share = np.where(share > _FREE, np.minimum(share, 1.0), 0.0)

    @property
    def alphas(self) -> Array:
        """From infinity, which leaves only what is not penalised, down to next to nothing."""
        lightest = self._share[self._share > 0].min(initial=1.0)
        exponents = np.arange(np.log10(30 / lightest), -8, -1 / _PER_DECADE)
        return np.append(np.inf, self._unit * 10.0**exponents)

    def _gains(self, alphas: Array) -> Array:
        """``(p, len(alphas))``."""
        penalised = self._share > 0
        load = np.zeros((len(penalised), len(alphas)))
        load[penalised] = np.outer(self._share[penalised], alphas / self._unit - 1)
        return 1 / (1 + load)

    def _coordinates(self, Y: Array) -> Array:
        return self._vectors.T @ (self._design.T @ (self._weights * Y.T).T)

    def solve(self, Y: Array, alphas: Array) -> Array:
        """``(p, m)``, for targets ``(n, m)`` with a penalty each."""
        return self._vectors @ (self._gains(alphas) * self._coordinates(Y))

    def left_out(self, y: Array) -> Array:
        """The errors ``(n, len(alphas))`` for one target."""
        gains = self._gains(self.alphas)
        coef = gains * self._coordinates(y)[:, None]
        errors = np.empty((len(y), gains.shape[1]))
        for rows in row_blocks(len(y), len(gains) // 4, 256):
            basis = self._design[rows] @ self._vectors
            freedom = 1 - self._weights[rows, None] * (basis**2 @ gains)
            errors[rows] = (y[rows, None] - basis @ coef) / np.maximum(freedom, _LEAST_FREEDOM)
        return errors
