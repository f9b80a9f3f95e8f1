"""Fast paths for the common kernels. Any other goes through its own ``__call__``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, Product, Sum, WhiteKernel

from .._numerics.arrays import Array, map_blocks
from ._arcsine import ArcSine

#: The factors of a Gaussian lose digits in proportion to their exponents, which stay below this.
_MAX_EXPONENT = 30


def _peel(kernel: Any) -> tuple[Any, float]:
    """The kernel without constant factors, and without white noise, which predictions ignore."""
    if type(kernel) in (Product, Sum):
        extra = ConstantKernel if type(kernel) is Product else WhiteKernel
        for a, b in ((kernel.k1, kernel.k2), (kernel.k2, kernel.k1)):
            if type(a) is extra:
                core, factor = _peel(b)
                return core, factor * getattr(a, "constant_value", 1.0)
    return kernel, 1.0


def _smoothness(kernel: Any) -> float | None:
    nu = np.inf if type(kernel) is RBF else kernel.nu if type(kernel) is Matern else None
    return nu if nu in (1.5, 2.5, np.inf) else None


def _profile(exponent: Array, nu: float) -> Array:
    """The kernel from −r²/2, which is overwritten."""
    if nu == np.inf:
        return np.exp(exponent, out=exponent)
    exponent *= -4 * nu
    r = np.sqrt(np.abs(exponent, out=exponent))
    polynomial = exponent
    polynomial *= (nu == 2.5) / 3
    polynomial += r
    polynomial += 1
    polynomial *= np.exp(np.negative(r, out=r), out=r)
    return polynomial


def kernel_product(kernel: Any, X: Array, centers: Array, coef: Array) -> Array:
    """``kernel(X, centers) @ coef``: per block one product, one function in place, one product."""
    core, factor = _peel(kernel)
    nu = _smoothness(core)
    if type(core) is ArcSine:
        left, right = core._features(X), core._features(centers).T.copy()
    elif nu is not None:
        a, b = X / core.length_scale, centers / core.length_scale
        left = np.column_stack([a, -0.5 * (a * a).sum(1), np.ones(len(a))])
        right = np.vstack([b.T, np.ones(len(b)), -0.5 * (b * b).sum(1)])
    else:
        return map_blocks(
            lambda rows: kernel(X[rows], centers) @ coef, len(X), len(centers) // 4, 16
        )

    columns = coef.T.copy()

    def block(rows: slice) -> Array:
        inner = left[rows] @ right
        K = np.arcsin(inner, out=inner) if nu is None else _profile(inner, nu)
        # A matrix product first copies K, which for a few outputs costs more than it saves.
        return K @ coef if len(columns) > 4 else np.array([K @ column for column in columns]).T

    return factor * map_blocks(block, len(X), len(centers) * (1 if nu in (None, np.inf) else 2), 16)


def product_at_sums(
    kernel: Any, base: Array, shifts: Array, centers: Array, coef: Array
) -> Array | None:
    """The same ``(q n, m)`` at each shift plus each base point; ``None`` without a quick way.

    A Gaussian kernel is a product: k(b + s, c) = k(b, c) · exp(s·c − s·s/2) · exp(−s·b). So only
    the base points meet the centres, and the shifts go into the coefficients.
    """
    core, factor = _peel(kernel)
    if _smoothness(core) != np.inf:
        return None
    b, s, c = (points / core.length_scale for points in (base, shifts, centers))
    towards, away = c @ s.T - 0.5 * (s * s).sum(1), -s @ b.T
    if not max(abs(towards).max(), abs(away).max()) < _MAX_EXPONENT:
        return None
    shifted = (np.exp(towards)[:, None] * coef[:, :, None]).reshape(len(c), -1)
    found = kernel_product(core, base, centers, shifted).T.reshape(coef.shape[1], *away.shape)
    return (factor * found * np.exp(away)).reshape(len(found), -1).T


def matrix_and_gradient(kernel: Any, X: Array) -> tuple[Array, Callable[[Array], Array]]:
    """K, and the function that contracts a symmetric matrix with each ∂K/∂θ."""
    nu = _smoothness(kernel)
    if nu is None or not len(kernel.theta):
        K, gradient = kernel(X, eval_gradient=True)
        return K, lambda W: np.einsum("ij,ijk->k", W, gradient)
    Z = X / kernel.length_scale
    squared = cdist(Z, Z, "sqeuclidean")
    K = _profile(-0.5 * squared, nu)

    def contract(W: Array) -> Array:
        """∂K/∂log ℓⱼ is a common factor times (zⱼ − z′ⱼ)², so no (n, n, d) array is needed."""
        r = None if nu == np.inf else np.sqrt(2 * nu * squared)
        M = W * (K if r is None else np.exp(-r) * (3.0 if nu == 1.5 else 5 / 3 * (1 + r)))
        each = 2 * (M.sum(1) @ Z**2 - ((M @ Z) * Z).sum(0))
        return each if len(kernel.theta) > 1 else each.sum(keepdims=True)

    return K, contract
