"""Nonlinear least squares for y ≈ exp(design @ coef), for many targets on one design."""

import numpy as np
from scipy import linalg

from .arrays import Array


class LinkRegression:
    """Least squares through an identity or log link, with a ridge or a truncated SVD.

    The design, whose first column is constant, is orthonormalised once. Newton's method then has
    small, well-conditioned Hessians, which are kept from one target to the next while they work.
    """

    def __init__(self, design: Array, weights: Array | None, alpha: float, rcond: float) -> None:
        self.weights = (
            np.full(len(design), 1 / len(design)) if weights is None else weights / weights.sum()
        )
        means = self.weights @ design[:, 1:]
        centred = (design[:, 1:] - means) * np.sqrt(self.weights)[:, None]
        triangle = linalg.qr(centred, mode="r", overwrite_a=True, check_finite=False)[0][
            : centred.shape[1]
        ]
        _, s, Vt = np.linalg.svd(triangle, full_matrices=False)
        keep = s > max(rcond * s.max(initial=0), 1e-13)
        slopes = Vt[keep].T / s[keep]
        self._to_coef = linalg.block_diag(1.0, slopes)[: design.shape[1]]
        self._to_coef[0, 1:] = -means @ slopes
        self._basis = np.asfortranarray(design @ self._to_coef)
        self._ridge = alpha * np.append(0.0, s[keep] ** -2.0)
        self._state: dict[int, tuple[Array, Array | None]] = {}

    def linear(self, Y: Array) -> Array:
        return self._to_coef @ self._project(Y)

    def _project(self, Y: Array) -> Array:
        return self._basis.T @ (self.weights[:, None] * Y) / (1 + self._ridge)[:, None]

    def negative_share(self, y: Array) -> float:
        """The share of the points at which the linear fit of ``y`` is not positive."""
        return float(self.weights @ (self._basis @ self._project(y[:, None])[:, 0] <= 0))

    def exponential(self, output: int, y: Array, max_steps: int | None) -> Array:
        """Coefficients for a target with a positive mean; at most ``max_steps`` from its last."""
        mean = self.weights @ y
        found = self._descend(output, y / mean, max_steps).copy()
        found[0] += np.log(mean)
        return self._to_coef @ found

    def _loss(self, coef: Array, y: Array) -> tuple[float, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            fit = np.exp(self._basis @ coef)
            loss = self.weights @ (y - fit) ** 2 + self._ridge @ coef**2
            return float(np.nan_to_num(loss, nan=np.inf, posinf=np.inf)), fit

    def _hessian(self, y: Array, fit: Array, exact: bool) -> Array:
        """Newton's, if it is wanted and positive definite; otherwise Gauss-Newton's."""
        for curvature in [fit * (2 * fit - y)] * exact + [fit * fit]:
            hessian = self._basis.T @ (self._basis * (self.weights * curvature)[:, None])
            hessian[np.diag_indices_from(hessian)] += self._ridge + 1e-14 * abs(hessian).max()
            factor, failed = linalg.lapack.dpotrf(hessian)
            if not failed:
                return factor
        return np.eye(len(hessian))

    def _descend(self, output: int, y: Array, max_steps: int | None) -> Array:
        last, factor = self._state.get(output, (None, None))
        # Regressing the logarithm is biased, so it serves only as a start.
        starts = [
            np.zeros(len(self._ridge)),
            self._project(np.log(np.maximum(y, 1e-3 * y[y > 0].min()))[:, None])[:, 0],
        ]
        if last is not None:
            starts = [last] if max_steps else [last, starts[1]]
        coef = min(starts, key=lambda start: self._loss(start, y)[0])
        loss, fit = self._loss(coef, y)
        previous = np.inf
        for _ in range(max_steps or 200):
            fresh = factor is None or max_steps is not None
            factor = self._hessian(y, fit, max_steps is None) if fresh or factor is None else factor
            gradient = self._basis.T @ (self.weights * fit * (y - fit)) - self._ridge * coef
            step = linalg.lapack.dpotrs(factor, gradient)[0]
            size = float(np.linalg.norm(step))
            if size < 1e-14 or (fresh and previous <= size < 1e-9):
                coef = coef + step
                break
            for length in 0.5 ** np.arange(30):
                new_loss, new_fit = self._loss(coef + length * step, y)
                if new_loss <= loss * (1 + 1e-9) + 1e-28 or size < 1e-9:
                    coef, loss, fit = coef + length * step, new_loss, new_fit
                    break
            if size > 0.2 * previous or length < 1:
                factor = None
            previous = size
        self._state[output] = (coef, factor)
        return coef
