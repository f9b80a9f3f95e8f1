"""Tables on a tensor mesh, and linear maps that act on one variable at a time."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_banded

from .arrays import Array, row_blocks
from .splines import Local, SplineAxis

#: A cubic's values at the nodes depend on coefficients that are at most this many places away.
_BAND = 3


class Interpolant:
    """The spline through values at sorted nodes: linear, or else a not-a-knot cubic.

    Its matrices are dense, since one variable of a mesh has few nodes.
    """

    def __init__(self, nodes: Array, degree: int, extrapolate: str) -> None:
        self.nodes, self.degree, self.extrapolate = nodes, degree, extrapolate
        used = 1 if degree <= 1 else min(3, len(nodes) - 1)
        knots = nodes if used == 1 else np.concatenate([nodes[:1], nodes[2:-2], nodes[-1:]])
        self.spline = SplineAxis(knots, used)
        self._collocation = None if used == 1 else self._design(nodes[None])
        #: From values at the nodes to coefficients; ``None`` if they are the same.
        self.to_coefficients = None if used == 1 else self.coefficients_of(np.eye(len(nodes)))

    def __len__(self) -> int:
        return len(self.nodes)

    def on(self, nodes: Array) -> "Interpolant":
        """Return the same kind of spline on other nodes."""
        return Interpolant(nodes, self.degree, self.extrapolate)

    def local(self, x: Array) -> Local:
        """Return the first basis function that is alive at each point, and the values of all."""
        return self.spline.local(x, self.extrapolate)

    def matrix(self, points: Array, weights: Array | None = None) -> Array:
        """Return the map from values at the nodes to values at ``points``.

        With q ``weights``, the points are ``(q, n)``, and the result is their weighted sum.
        """
        design = self._design(np.atleast_2d(points), weights)
        return design if self._collocation is None else _solve(self._collocation.T, design.T).T

    def coefficients_of(self, values: Array) -> Array:
        """Return the coefficients for each column of values at the nodes."""
        return values if self._collocation is None else _solve(self._collocation, values)

    def _design(self, points: Array, weights: Array | None = None) -> Array:
        (q, n), size = points.shape, len(self.nodes)
        total = np.zeros(n * size)
        for some in row_blocks(q, n // 4):
            first, values = self.local(points[some].ravel())
            values = values if weights is None else values * np.repeat(weights[some], n)
            first += np.tile(size * np.arange(n), len(first) // n)
            places = first + np.arange(len(values))[:, None]
            total += np.bincount(places.ravel(), values.ravel(), n * size)
        return total.reshape(n, size)


def _solve(matrix: Array, right: Array) -> Array:
    """Solve with a collocation matrix, in a time that is linear in its size for each column."""
    n = len(matrix)
    rows = np.arange(n) + np.arange(-_BAND, _BAND + 1)[:, None]
    bands = matrix[rows.clip(0, n - 1), np.arange(n)]
    return solve_banded((_BAND, _BAND), bands, right, check_finite=False)


def along_axis(matrix: Array | None, table: Array, j: int) -> Array:
    """Apply a matrix to axis j of a table."""
    if matrix is None:
        return table
    before, after = table.shape[:j], table.shape[j + 1 :]
    lines = table.reshape(int(np.prod(before)), table.shape[j], -1)
    found = lines[:, :, 0] @ matrix.T if lines.shape[2] == 1 else matrix @ lines
    return found.reshape(*before, len(matrix), *after)


def along_axes(matrices: Sequence[Array | None], table: Array) -> Array:
    """Apply one matrix to each of a table's first axes, and move those axes to the end.

    Each is a single matrix product, and needs no copy.
    """
    for matrix in matrices:
        lines = table.reshape(len(table), -1).T
        table = (lines if matrix is None else lines @ matrix.T).reshape(*table.shape[1:], -1)
    return np.ascontiguousarray(table)
