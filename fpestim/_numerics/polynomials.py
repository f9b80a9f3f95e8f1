"""Univariate polynomial tables and Chebyshev nodes, on [-1, 1]."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from .arrays import Array, read_only

#: Up to this many terms, a product with the matrix is quicker than the transform.
_LONG = 256


def chebyshev_table(Z: Array, degree: int) -> Array:
    """T_0 to T_degree at each entry of ``Z``, along a new first axis."""
    T = np.empty((degree + 1, *Z.shape))
    T[0] = 1.0
    T[1:2] = Z
    known = 1
    while known < degree:  # T_(n+k) = 2 T_n T_k − T_(n−k) doubles the table at each pass.
        k = min(known, degree - known)
        new = T[known + 1 : known + k + 1]
        np.multiply(T[1 : k + 1], T[known] + T[known], out=new)
        new -= T[known - k : known][::-1]
        known += k
    return T


def differentiate_table(T: Array, order: int) -> Array:
    """The derivatives of a Chebyshev table: each is a sum of lower terms."""
    return np.tensordot(_derivatives(len(T), order), T, 1)


@lru_cache(maxsize=8)
def _derivatives(n: int, order: int) -> Array:
    k, j = np.ogrid[:n, :n]
    first = np.where((j < k) & ((k - j) % 2 == 1), k * (2.0 - (j == 0)), 0.0)
    return read_only(np.linalg.matrix_power(first, order))


@lru_cache(maxsize=32)
def _edge_slopes(degree: int, reach: tuple[float, ...]) -> Array:
    """Slopes at ``-reach`` and then at ``+reach``, as ``(degree + 1, 2 d)``."""
    Z = np.array([-r for r in reach] + list(reach))
    return differentiate_table(chebyshev_table(Z, degree), 1)


def continued_table(Z: Array, degree: int, reach: tuple[float, ...], linear: bool = True) -> Array:
    """A Chebyshev table of ``Z``, ``(d, n)``, that is linear or constant beyond ``±reach``."""
    if max(Z.max(), -Z.min()) <= min(reach):
        return chebyshev_table(Z, degree)
    limit = np.array(reach)[:, None]
    inside = np.minimum(np.maximum(Z, -limit), limit)
    T = chebyshev_table(inside, degree)
    if linear:
        excess = (Z - inside).ravel()
        outside = np.flatnonzero(excess)
        excess = excess[outside]
        edge = outside // Z.shape[1] + len(Z) * (excess > 0)
        T.reshape(degree + 1, -1)[:, outside] += _edge_slopes(degree, reach)[:, edge] * excess
    return T


def tame_reach(degree: Array | int) -> Array:
    """Where T_degree has grown to 100, which a fit's errors can usually bear."""
    return np.cosh(np.arccosh(100) / np.maximum(degree, 1))


@lru_cache(maxsize=32)
def chebyshev_zeros(n: int) -> Array:
    """The zeros of T_n, increasing. The sine form is exactly symmetric."""
    return read_only(np.sin(np.pi * np.arange(1 - n, n, 2) / (2 * n)))


@lru_cache(maxsize=32)
def interpolation_matrix(n: int) -> Array:
    """The map from values at the zeros of T_n to Chebyshev coefficients."""
    inverse = chebyshev_table(chebyshev_zeros(n), n - 1) * (2 / n)
    inverse[0] /= 2
    return read_only(inverse)


def interpolator(n: int) -> Callable[[Array], Array]:
    """That map, applied to columns. A long series takes the cosine transform, for linear memory."""
    return interpolation_matrix(n).dot if n <= _LONG else _by_cosines


def _by_cosines(values: Array) -> Array:
    coef = fft.dct(values[::-1], axis=0) / len(values)
    coef[0] /= 2
    return coef


def nested_extrema(degree: int) -> Array:
    """The extrema of T_degree, ordered so that those of each Smolyak level come first."""
    points, n = [0.0, -1.0, 1.0], 4
    while n <= degree:
        points.extend(-np.cos(np.pi * np.arange(1, n, 2) / n))
        n *= 2
    return np.array(points[: degree + 1])
