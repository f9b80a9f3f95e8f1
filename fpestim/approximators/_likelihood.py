"""The marginal likelihood of targets whose covariance is K ⊗ B + ridge · I.

In the eigenvectors of K and B that covariance is diagonal, with entries λᵢ·dⱼ + ridge. One
decomposition of K therefore makes every trial of B and the ridge cost O(n·m²). They are optimised
inside each trial of the kernel's parameters, whose gradient then follows by the envelope theorem.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

from .._numerics.arrays import Array
from ..kernels._fast import matrix_and_gradient

#: The least ridge, relative to the prior variance. Below it, rounding in the predictions is too
#: large for an iteration to settle.
RIDGE_FLOOR = 1e-10


def decompose(K: Array, root_weights: Array) -> tuple[Array, Array]:
    values, vectors = linalg.eigh(
        K * np.outer(root_weights, root_weights), driver="evd", overwrite_a=True, check_finite=False
    )
    return np.maximum(values, 0.0), vectors


def negative_log_likelihood(
    values: Array, projected: Array, L: Array, ridge: float
) -> tuple[float, Array, float]:
    """From K's eigenvalues and the targets in its eigenvectors; with slopes in L and ridge."""
    d, V = np.linalg.eigh(L @ L.T)
    variance = np.outer(values, np.maximum(d, 0)) + ridge
    rotated = projected @ V
    dual = rotated / variance
    value = 0.5 * ((rotated * dual).sum() + np.log(2 * np.pi * variance).sum())
    by_B = np.diag(values @ (1 / variance)) - dual.T @ (values[:, None] * dual)
    return value, V @ by_B @ V.T @ L, 0.5 * (1 / variance - dual**2).sum()


@dataclass
class Likelihood:
    """Targets ``Y`` at points ``X``. ``B`` and ``ridge`` are chosen where they are ``None``."""

    X: Array
    Y: Array
    weights: Array
    rank: int
    B: Array | None = None
    ridge: float | None = None
    #: What repeated points say of the noise: a sum of squares, and its degrees of freedom.
    scatter: float = 0.0
    n_repeats: float = 0.0

    def subset(self, n: int) -> "Likelihood":
        rows = np.random.default_rng(0).permutation(len(self.X))[:n]
        share = len(rows) / len(self.X)
        chosen = self.X[rows], self.Y[rows], self.weights[rows], self.rank, self.B, self.ridge
        return Likelihood(*chosen, share * self.scatter, share * self.n_repeats)

    def _loss(self, values: Array, projected: Array, L: Array, ridge: float) -> tuple[Any, ...]:
        value, by_L, by_ridge = negative_log_likelihood(values, projected, L, ridge)
        value += 0.5 * (self.scatter / ridge + self.n_repeats * np.log(2 * np.pi * ridge))
        return value, by_L, by_ridge + 0.5 * (self.n_repeats - self.scatter / ridge) / ridge

    def _closed_form_start(self, values: Array, projected: Array) -> tuple[Array, float]:
        """If the noise were correlated like B, B would have a closed form for each ratio."""
        (n, m), best = projected.shape, (np.inf, np.eye(projected.shape[1]), 1.0)
        repeats = self.n_repeats / m
        for ratio in values.mean() * RIDGE_FLOOR * 10.0 ** np.arange(14):
            B = projected.T @ (projected / (values + ratio)[:, None])
            B = (B + np.eye(m) * self.scatter / (m * ratio)) / (n + repeats)
            loss = (n + repeats) * np.log(np.trace(B)) + np.log(values + ratio).sum()
            loss += repeats * np.log(ratio)
            best = min(best, (loss, B, ratio * np.trace(B) / m), key=lambda entry: entry[0])
        return best[1:]

    def _inner(self, values: Array, projected: Array) -> tuple[float, Array, float, float]:
        """The best loss, L and ridge for one kernel, and its slope in K's mean eigenvalue."""
        m = projected.shape[1]
        B, ridge = self._closed_form_start(values, projected)
        d, V = np.linalg.eigh(B if self.B is None else self.B)
        root = (V * np.sqrt(np.maximum(d, 1e-12 * d[-1] * (self.B is None))))[:, ::-1]
        floor = RIDGE_FLOOR * values.mean() * (self.ridge is None)
        shape = (m, self.rank if self.B is None else m)

        def unpack(p: Array) -> tuple[Array, float]:
            L = root if self.B is not None else np.exp(p[1]) * root @ p[2:].reshape(shape)
            return L, (np.exp(p[0]) if self.ridge is None else self.ridge) + floor * (L**2).sum()

        def loss(p: Array) -> tuple[float, Array]:
            L, ridge = unpack(p)
            value, by_L, by_ridge = self._loss(values, projected, L, ridge)
            by_L = (by_L + 2 * floor * by_ridge * L) * (self.B is None)
            by_noise = by_ridge * np.exp(p[0]) * (self.ridge is None)
            gradient = np.append([by_noise, (by_L * L).sum()], np.exp(p[1]) * root.T @ by_L)
            return value / len(values), gradient / len(values)

        start = np.append([np.log(ridge), 0.0], np.eye(*shape))
        limits = [(-60, 10), (-15, 15)] + [(None, None)] * (len(start) - 2)
        found = optimize.minimize(
            loss,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=limits,
            options={"maxiter": 100, "ftol": 1e-9, "gtol": 1e-4},
        )
        L, ridge = unpack(found.x)
        value, _, by_ridge = self._loss(values, projected, L, ridge)
        return value, L, ridge, by_ridge * RIDGE_FLOOR * (L**2).sum() * (self.ridge is None)

    def profile(self, kernel: Any) -> tuple[float, Array, Array, float]:
        """The least loss for this kernel, its gradient in ``kernel.theta``, and B and the ridge."""
        K, contract = matrix_and_gradient(kernel, self.X)
        root = np.sqrt(self.weights)
        values, U = decompose(K, root)
        projected = U.T @ (root[:, None] * self.Y)
        value, L, ridge, by_mean = self._inner(values, projected)
        B = L @ L.T
        d, V = np.linalg.eigh(B)
        d = np.maximum(d, 0)
        variance = np.outer(values, d) + ridge
        dual = U @ (projected @ V / variance * np.sqrt(d))
        U *= np.sqrt((d / variance).sum(1))
        W = 0.5 * (U @ U.T - dual @ dual.T)
        W[np.diag_indices_from(W)] += by_mean / len(W)
        W *= np.outer(root, root)
        return value, contract(W), B, ridge

    def maximize(self, kernel: Any, starts: list[Array]) -> tuple[Array, Array, float, float]:
        """The best ``theta``, B, ridge and log-likelihood that a descent from the starts finds."""
        if len(self.X) > 300 and starts:  # Most of the way is found on a few points, cheaply.
            starts = [self.subset(200).maximize(kernel, starts)[0]]
        best: list[tuple[float, Array, Array, float]] = []

        def loss(theta: Array) -> tuple[float, Array]:
            value, gradient, B, ridge = self.profile(kernel.clone_with_theta(theta))
            if not best or value < best[0][0]:
                best[:] = [(value, theta.copy(), B, ridge)]
            return value / self.Y.size, gradient / self.Y.size

        if not starts:
            loss(kernel.theta)
        for start in starts:
            options = {"maxiter": 40, "maxls": 6, "ftol": 1e-5, "gtol": 2e-3}
            optimize.minimize(
                loss, start, jac=True, method="L-BFGS-B", bounds=kernel.bounds, options=options
            )
        value, theta, B, ridge = best[0]
        return theta, B, ridge, -value
