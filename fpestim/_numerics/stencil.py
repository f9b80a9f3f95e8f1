"""Points on which a quadratic's coefficients are differences of its values.

They are the centre, two points on each axis, and one for each pair of axes: as many as the terms.
"""

import numpy as np

from .arrays import Array

#: The share of the way to a face. Nearer points would serve the centre, and further ones the faces.
_RADIUS = 0.75


def stencil_points(d: int) -> Array:
    """In the cube [−1, 1]^d."""
    i, j = np.triu_indices(d, 1)
    Z = np.zeros((1 + 2 * d + len(i), d), order="F")
    Z[1 : 2 * d + 1] = _RADIUS * np.vstack([np.eye(d), -np.eye(d)])
    pairs = np.arange(2 * d + 1, len(Z))
    Z[pairs, i] = Z[pairs, j] = _RADIUS
    return Z


class StencilFit:
    """The Chebyshev coefficients of the complete quadratic with these ``exponents``."""

    def __init__(self, exponents: Array) -> None:
        d, used = exponents.shape[1], exponents > 0
        first, last = used.argmax(1), d - 1 - used[:, ::-1].argmax(1)
        # The place of each term among: the constant, the slopes, the squares, the products.
        product = 2 * d + first * (2 * d - first - 1) // 2 + last - first
        alone = first + 1 + d * (exponents.max(1) == 2)
        self._d, self._pairs = d, np.triu_indices(d, 1)
        self._places = np.select([used.sum(1) == 2, used.any(1)], [product, alone])

    def solve(self, Y: Array) -> Array:
        d, (i, j) = self._d, self._pairs
        centre, up, down, both = Y[0], Y[1 : d + 1], Y[d + 1 : 2 * d + 1], Y[2 * d + 1 :]
        squares = (up + down - 2 * centre) / (4 * _RADIUS**2)  # T_2 = 2z² − 1
        products = (both - up[i] - up[j] + centre) / _RADIUS**2
        slopes = (up - down) / (2 * _RADIUS)
        return np.vstack([centre + squares.sum(0), slopes, squares, products])[self._places]
