"""B-splines in one variable, in the local form that tensor products and sparse fits need."""

from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import optimize, sparse, special
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from .arrays import Array, nonzero

#: The first basis function that is alive at each point, and the values ``(width, n)`` from it on.
Local = tuple[Array, Array]


class SplineAxis:
    """The B-splines of one degree on sorted knots, whose ends are given once.

    SciPy supplies each piece's polynomials. Points are then located here, because SciPy finds a
    point's piece by a linear search, which dominates the cost with thousands of knots.
    """

    def __init__(self, knots: Array, degree: int) -> None:
        self.degree, self.size = degree, len(knots) + degree - 1
        self.t = np.concatenate([[knots[0]] * degree, knots, [knots[-1]] * degree])
        self.first = np.flatnonzero(np.diff(knots) > 0)
        self.left, self.lower, self.upper = knots[self.first], knots[0], knots[-1]
        self._breaks = np.append(self.left, self.upper)
        self._origins = np.append(self.lower, self._breaks)
        gaps = np.diff(knots)
        self._even = degree > 0 and np.ptp(gaps) < 1e-12 * gaps[0]

    def __deepcopy__(self, memo: object) -> "SplineAxis":
        """It never changes, but for caches that another thread may be filling."""
        return self

    @cached_property
    def _pieces(self) -> Array:
        """The polynomials of the splines that are alive: ``(powers, splines, pieces)``."""
        degree = self.degree
        # Splines that are degree + 1 apart never overlap, so that many sums of them tell all.
        colours = np.arange(self.size)[:, None] % (degree + 1) == np.arange(degree + 1)
        sums = BSpline(self.t, colours.astype(float), degree)
        alive = (self.first[:, None] + np.arange(degree + 1)) % (degree + 1)
        factorials = np.cumprod([1, *range(1, degree + 1)])
        orders = enumerate(factorials)
        rows = [np.take_along_axis(sums(self.left, k), alive, 1).T / f for k, f in orders]
        return np.array(rows, order="C")

    @cached_property
    def _derivatives(self) -> list[Array]:
        return [np.polynomial.polynomial.polyder(self._pieces, k) for k in range(self.degree + 1)]

    def _locate(self, x: Array) -> Array:
        if not self._even:
            return np.searchsorted(self.left[1:], x, "right")
        position = (x - self.lower) * (len(self.left) / (self.upper - self.lower))
        return np.fmin(np.fmax(position, 0), len(self.left) - 1).astype(np.intp)

    def local(self, x: Array, extrapolate: str, order: int = 0) -> Local:
        """The splines that are alive at ``x``, or their derivatives."""
        inside = (
            x if extrapolate == "polynomial" else np.minimum(np.maximum(x, self.lower), self.upper)
        )
        piece = self._locate(inside)
        offset = inside - self.left[piece]
        values = self._horner(piece, offset, order)
        outside = np.flatnonzero(inside != x)
        if len(outside) and order > (extrapolate == "linear"):
            values[:, outside] = 0.0
        elif len(outside) and order == 0 and extrapolate == "linear":
            values[:, outside] += (
                self._horner(piece[outside], offset[outside], 1) * (x - inside)[outside]
            )
        return self.first[piece], values

    def polynomials(self, coef: Array, extrapolate: str) -> Array:
        """Each piece's polynomial, for splines with the coefficients ``(g, size)``.

        The result is ``(degree + 1, g, pieces + 2)``, in powers of the offsets that ``place``
        gives. Its first and last pieces continue the spline beyond the ends.
        """
        local = coef.take(self.first + np.arange(self.degree + 1)[:, None], axis=1)
        out = np.empty((self.degree + 1, len(coef), len(self.first) + 2))
        np.einsum("kwp,gwp->kgp", self._pieces, local, out=out[:, :, 1:-1])
        out[:, :, 0], out[:, :, -1] = out[:, :, 1], self._to_upper @ out[:, :, -2]
        out[{"linear": 2, "clip": 1}.get(extrapolate, self.degree + 1) :, :, [0, -1]] = 0
        return out

    @cached_property
    def _to_upper(self) -> Array:
        """It moves the origin of the last piece's polynomial to the upper end."""
        width, k = self.upper - self.left[-1], np.arange(self.degree + 1)
        return special.comb(k, k[:, None]) * width ** np.maximum(k - k[:, None], 0)

    def place(self, x: Array) -> tuple[Array, Array]:
        """Each point's piece, counting one beyond each end, and its offset in that piece."""
        piece = np.searchsorted(self._breaks, x, "right")
        return piece, x - self._origins.take(piece)

    def _horner(self, piece: Array, offset: Array, order: int) -> Array:
        if order > self.degree:
            return np.zeros((self.degree + 1, len(piece)))
        pieces = self._derivatives[order] if order else self._pieces
        values = pieces[-1].take(piece, axis=1)
        for coefficients in pieces[-2::-1]:
            values *= offset
            values += coefficients.take(piece, axis=1)
        return values

    def nodes(self) -> Array:
        """Greville's points, one per spline, on which interpolation is stable."""
        if self.degree == 0:
            return (self.t[1:] + self.t[:-1]) / 2
        windows = np.lib.stride_tricks.sliding_window_view(self.t[1:-1], self.degree)
        points = np.where(windows[:, 0] == windows[:, -1], windows[:, 0], windows.mean(1))
        jumps = np.flatnonzero(np.diff(points) == 0)  # The left one of a pair must be on the left.
        points[jumps] -= 1e-9 * (points[jumps] - points[jumps - 1])
        return points

    def roughness(self, order: int) -> Any:
        """Rows of unit size that vanish on polynomials of degree below ``order``."""
        rows, t = sparse.eye_array(self.size, format="csr"), self.t
        for step in range(min(order, self.degree + 1, self.size - 1)):
            k = self.degree - step
            span = t[k + 1 : -1] - t[1 : len(t) - k - 1] if k else np.ones(len(t) - 2)
            rows = sparse.diags_array(np.where(span > 0, 1 / nonzero(span), 0.0)) @ (
                rows[1:] - rows[:-1]
            )
            t = t[1:-1]
        if self.size == 1:
            return 0 * rows
        return sparse.diags_array(1 / nonzero(abs(rows).sum(1))) @ rows


class PiecewisePolynomial:
    """Splines ``(groups, p)`` on a product of axes, as one polynomial per cell.

    It takes (degree + 1)^d times the memory of the coefficients, and a third of their time.
    """

    def __init__(self, axes: list[SplineAxis], coef: Array, extrapolate: str) -> None:
        self._axes, table = axes, coef.reshape(len(coef), *[axis.size for axis in axes])
        for axis in axes:  # Each pass puts a power first and its pieces last.
            lines = np.moveaxis(table, table.ndim - len(axes), -1)
            table = axis.polynomials(lines.reshape(-1, axis.size), extrapolate)
            table = table.reshape(len(table), *lines.shape[:-1], -1)
        self._n_cells = int(np.prod(table.shape[-len(axes) :]))
        self._table = np.ascontiguousarray(table).reshape(*table.shape[: len(axes)], -1)

    def __call__(self, columns: Iterable[Array], groups: Array) -> Array:
        """Values ``(k, n)`` at some points, of the splines that ``groups`` broadcasts to."""
        cell: Any = 0
        offsets = []
        for axis, x in zip(self._axes, columns):
            piece, offset = axis.place(x)
            cell = cell * (len(axis.left) + 2) + piece
            offsets.append(offset)
        return _horner(self._table, groups * self._n_cells + cell, offsets)


def _horner(table: Array, cells: Array, offsets: list[Array]) -> Array:
    """The first axis of ``table`` holds the powers of the last offset."""
    if not offsets:
        return table.take(cells)
    values = _horner(table[-1], cells, offsets[:-1])
    for lower in table[-2::-1]:
        values *= offsets[-1]
        values += _horner(lower, cells, offsets[:-1])
    return values


def tensor_local(parts: list[Local], sizes: list[int]) -> tuple[Array, Array]:
    """Columns and values, each ``(width, n)``, of the tensor product's nonzero entries."""
    columns, values = np.zeros((1, 1), np.intp), np.ones((1, 1))
    for (first, weights), size in zip(parts, sizes):
        own = first + np.arange(len(weights))[:, None]
        columns = (columns[:, None] * size + own).reshape(-1, len(first))
        values = (values[:, None] * weights).reshape(-1, len(first))
    return columns, values


def additive_local(parts: list[Local], sizes: list[int]) -> tuple[Array, Array]:
    starts = np.cumsum([0, *sizes])
    columns = [
        start + first + np.arange(len(w))[:, None] for start, (first, w) in zip(starts, parts)
    ]
    return np.vstack(columns), np.vstack([weights for _, weights in parts])


def gather(coef: Array, columns: Array, values: Array, outputs: Array) -> Array:
    """At each point, only the outputs ``(n, k)`` of splines with the coefficients ``(m, p)``."""
    return np.einsum("kwn,wn->kn", coef[outputs.T[:, None], columns], values).T


def to_sparse(columns: Array, values: Array, size: int) -> Any:
    width, n = values.shape
    return sparse.csr_array(
        (values.T.ravel(), columns.T.ravel(), np.arange(n + 1) * width), (n, size)
    )


def smoothness_penalty(axes: list[SplineAxis], additive: bool) -> Any:
    """What decides the coefficients that the data leave open: the smoothest choice wins."""

    def total(order: Callable[[SplineAxis], int]) -> Any:
        blocks = [axis.roughness(order(axis)) for axis in axes]
        blocks = [rows.T @ rows for rows in blocks]
        if additive:
            return sparse.block_diag(blocks)
        return reduce(lambda a, b: sparse.kronsum(b, a), blocks)

    # One variable's gaps are short, and best bridged by continuing the neighbouring piece.
    main = total(lambda axis: axis.degree + 1 if len(axes) == 1 else 2)
    slopes = 1e-4 * total(lambda axis: 2) + 1e-7 * total(lambda axis: 1)
    return main + slopes + 1e-4 * additive * sparse.eye_array(main.shape[0])


def curvature(axes: list[SplineAxis], additive: bool) -> Any:
    """A matrix whose form is about the mean squared second derivatives on the unit cube."""

    def squared(axis: SplineAxis, order: int) -> Any:
        rows = axis.roughness(order) * (2.0 * len(axis.left)) ** order
        return rows.T @ rows / max(rows.shape[0], 1)

    if additive:
        return sparse.block_diag([squared(axis, 2) for axis in axes], format="csc")
    unit = np.eye(len(axes), dtype=int)
    pairs = (a + b for a in unit for b in unit)
    return sum(reduce(sparse.kron, map(squared, axes, orders)) for orders in pairs)


class SparseLeastSquares:
    """Least squares on a sparse design, factorised once.

    ``penalty`` is used only if it must be; ``given`` is one that always is.
    """

    def __init__(
        self, design: Any, weights: Array | None, penalty: Callable[[], Any], given: Any = None
    ) -> None:
        self._transposed = (design.T if weights is None else design.T * weights).tocsr()
        self.gram = sparse.csc_array(self._transposed @ design)
        size, self._penalty = self.gram.diagonal().mean(), given
        if given is not None:
            self.gram = sparse.csc_array(self.gram + given)
        try:
            self._factor = self._factorize()
            determined = abs(self._factor.U.diagonal()).min() > 1e-9 * size
        except RuntimeError:
            determined = False
        if not determined:
            needed = 1e-7 * size * penalty()
            self._penalty = needed if given is None else given + needed
            self.gram = sparse.csc_array(self.gram + needed)
            self._factor = self._factorize()
        self._design = design

    def _factorize(self) -> Any:
        return splu(
            self.gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )

    def solve(self, Y: Array) -> Array:
        coef = self._factor.solve(self._transposed @ Y)
        if self._penalty is not None:  # Refine: the penalty is not far above rounding.
            coef += self._factor.solve(
                self._transposed @ (Y - self._design @ coef) - self._penalty @ coef
            )
        return coef

    def solve_monotone(self, Y: Array, increasing: bool | None) -> Array:
        """The best coefficients that are ordered, by accelerated projected gradient steps."""
        coef, right = self.solve(Y), self._transposed @ Y
        bound = abs(self.gram).sum(1)
        for j, free in enumerate(coef.T):
            up = increasing
            if increasing is None:
                up = np.cov(free, np.arange(len(free)), aweights=bound)[0, 1] >= 0
            best = ahead = free.copy()
            momentum = 0
            for _ in range(5000):
                trial = ahead - (self.gram @ ahead - right[:, j]) / bound
                trial = optimize.isotonic_regression(trial, weights=bound, increasing=bool(up)).x
                move = trial - best
                momentum = 0 if (bound * (ahead - trial)) @ move > 0 else momentum + 1
                best, ahead = trial, trial + momentum / (momentum + 3) * move
                if abs(move).max() <= 1e-15 * abs(best).max():
                    break
            free[:] = best
        return coef
