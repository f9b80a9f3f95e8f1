"""Piecewise polynomials, which confine the damage of a kink to its neighbourhood."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._indicators import ErrorIndicators, as_indicators
from .._numerics.arrays import Array, cartesian, map_blocks
from .._numerics.lstsq import solve_kronecker
from .._numerics.mesh import grid_axes
from .._numerics.random import sobol_points
from .._numerics.splines import (
    PiecewisePolynomial,
    SparseLeastSquares,
    SplineAxis,
    additive_local,
    curvature,
    gather,
    smoothness_penalty,
    tensor_local,
    to_sparse,
)
from .._validation import check_counts, check_option, check_size
from ..bases._polynomial import EXTRAPOLATIONS, refuse_outside
from ..spaces._box import Box, bounding_box, box_for, check_box
from ._base import BasisLayout, Refit, Tuning, count_distinct
from ._knots import extended_knots, graded, split_by_error
from ._series import SeriesApproximator

_DEFAULT_KNOTS = {1: 101, 2: 31, 3: 11, 4: 5}
#: The most coefficients for which each cell's polynomial is kept: 32 MB for a bicubic.
_MAX_TABLED = 250_000
#: A spline that is asked for some of its outputs is expected to be asked up to this often.
_REUSES = 16
#: A derivative of order k on n knots magnifies rounding by about nᵏ, which stays below this.
_MAX_MAGNIFICATION = 2e8


class SplineCollocation(SeriesApproximator):
    """A B-spline: interpolation on its own nodes, least squares on any others.

    The fit is sparse, and on a grid it works one variable at a time, so thousands of knots are
    cheap. Coefficients that the data leave open are chosen to make the spline smooth.

    Parameters
    ----------
    n_knots : int or sequence of int, optional
        Evenly spaced knots per variable, counting both ends. The default falls from 101 in one
        dimension to 5 in four, and further if there are few points.
    degree : int or sequence of int, default=3
        0 is a step function, 1 a tent, 2 quadratic and 3 cubic.
    knots : array-like, or one per variable, optional
        Your own knots, in order, in place of ``n_knots``. The ends of the domain are added if the
        knots do not reach them. A knot repeated ``degree`` times allows a kink there.
    alpha : float, optional
        A penalty on curvature: the fit minimises the mean squared error plus ``alpha`` times about
        the mean squared second derivatives, with the box as the unit cube. If it and the size are
        ``None``, ``fit`` chooses it by leave-one-out. Otherwise, and in a solver, ``None`` is 0.
    domain : Box, optional
        By default the solver's, or the box around the knots and the points given to ``fit``.
    extrapolate : {"linear", "polynomial", "clip", "raise"}, default="linear"
    monotone : {"increasing", "decreasing"} or bool, default=False
        In one dimension, keep the spline monotone. ``True`` takes the direction from the data.
    terms : {"auto", "tensor", "additive"}, default="auto"
        A tensor product, or a sum of one spline per variable. ``"auto"`` is additive only if the
        knots are left to their default and a product would be too large for the data.
    max_terms : int, default=1_000_000
        A larger basis is refused.

    Attributes
    ----------
    coef_ : ndarray of shape (p,) or (m, p)
    alpha_ : float or ndarray of shape (m,)
        The penalty in use. Infinity leaves a straight line.
    knots_ : list of ndarray
    terms_ : str
    domain_ : Box

    Examples
    --------
    >>> X = np.linspace(-1, 1, 50)[:, None]
    >>> kinked = SplineCollocation(knots=[-1, 0, 0, 0, 1]).fit(X, abs(X))
    >>> kinked.predict([[-0.001], [0.5]]).round(9)
    array([0.001, 0.5  ])
    """

    def __init__(
        self,
        n_knots: int | Sequence[int] | None = None,
        *,
        degree: int | Sequence[int] = 3,
        knots: Any = None,
        alpha: float | None = None,
        domain: Box | None = None,
        extrapolate: str = "linear",
        monotone: str | bool | None = False,
        terms: str = "auto",
        max_terms: int = 1_000_000,
    ) -> None:
        self.n_knots = n_knots
        self.degree = degree
        self.knots = knots
        self.alpha = alpha
        self.domain = domain
        self.extrapolate = extrapolate
        self.monotone = monotone
        self.terms = terms
        self.max_terms = max_terms

    def nodes(self, domain: Box | None = None) -> Array:
        """One point per coefficient, in the spline's own domain or else in ``domain``."""
        box = check_box(domain if self.domain is None else self.domain)
        axes, additive = self._choose(box)
        if additive:
            return box.from_uniform(sobol_points(8 * sum(a.size for a in axes), box.n_dims, 0))
        return cartesian([axis.nodes() for axis in axes])

    def basis_layout(self, domain: Box | None = None) -> BasisLayout:
        """The knots that the spline has on its own nodes in ``domain``; without one, as fitted."""
        if domain is None:
            axes, additive = self._axes, self._additive
        else:
            axes, additive = self._choose(check_box(domain if self.domain is None else self.domain))
        return BasisLayout(tuple(axis.degree for axis in axes), _knots_of(axes), None, additive)

    def evaluation_cost(self, domain: Box) -> float:
        """The work of one value, in the units of ``max_work``."""
        return max(math.prod(np.broadcast_to(self.degree, domain.n_dims) + 1) / 4, domain.n_dims)

    @property
    def size_is_open(self) -> bool:
        """Whether the knots were left to the solver."""
        return self.n_knots is None and self.knots is None

    @property
    def chosen_params_(self) -> dict[str, Any]:
        """The parameters that give the size which the fit chose."""
        chosen = {"n_knots": [len(axis) for axis in self.knots_], "terms": self.terms_}
        return chosen if self.size_is_open else {}

    def refined(self, errors: ErrorIndicators) -> Self | None:
        """An unfitted copy, with more knots where the error is made and along its variable."""
        check_is_fitted(self)
        errors = as_indicators(errors)
        knots = split_by_error(self.knots_, errors, self.basis_layout().piecewise_linear)
        if sum(map(len, knots)) == sum(map(len, self.knots_)):
            return None
        finer = self._on_knots(knots, errors.measured)
        return finer.set_params(terms="additive") if self._additive else finer

    def widened(self, box: Box, wider: Box) -> Self | None:
        """A copy with further knots out to a wider box; ``None`` if it is tied to its own."""
        if self.domain is not None or self.extrapolate == "raise":
            return None
        knots = _knots_of(self._choose(box)[0])
        return self._on_knots(extended_knots(knots, wider.lower, wider.upper))

    def rescaled(self, box: Box, other: Box) -> Self:
        """A copy whose knots stand in the ``other`` box as these do in ``box``."""
        if self.knots is None:
            return self
        knots = []
        for j, axis in enumerate(_knots_of(self._choose(box)[0])):
            share = (axis - box.lower[j]) / (box.upper[j] - box.lower[j])
            knots.append((1 - share) * other.lower[j] + share * other.upper[j])
        return self._on_knots(knots, grade=False)

    def coarsened(self, series: Any, domain: Box) -> Any:
        """For a rough start: in one variable a linear spline, and otherwise the short series."""
        if domain.n_dims > 1:
            return series
        return clone(self).set_params(degree=1) if np.max(self.degree) > 1 else None

    def for_derivatives(self, orders: Array, domain: Box) -> Self:
        """A copy that suits an equation with derivatives of these orders, one per variable."""
        n_nodes, degrees = len(self.nodes(domain)), np.broadcast_to(self.degree, len(orders))
        spline, short = clone(self), degrees < orders
        if short.any() and not self.size_is_open:
            raise ValueError(
                f"The equation takes a derivative of order {orders[short].max()}, which a spline "
                f"of degree {degrees[short].min()} does not have. Raise the degree to that order "
                "at least."
            )
        if short.any():
            spline.set_params(degree=np.where(short, orders + 2, degrees).tolist())
        noisy = len(orders) == 1 and float(n_nodes) ** orders[0] > _MAX_MAGNIFICATION
        if self.size_is_open and noisy:
            spline.set_params(n_knots=int(_MAX_MAGNIFICATION ** (1 / orders[0]) / 2) + 2)
        return spline

    def _on_knots(self, knots: list[Array], grade: bool = True) -> Self:
        """Return an unfitted copy on these knots, with more where a smooth spline would ripple."""
        if grade and np.max(self.degree) > 1:
            knots = list(map(graded, knots))
        return clone(self).set_params(n_knots=None, knots=[axis.tolist() for axis in knots])

    def _choose(self, box: Box, at_most: float = np.inf) -> tuple[list[SplineAxis], bool]:
        """One axis per variable, and whether they are summed rather than multiplied."""
        check_option(self.extrapolate, "extrapolate", EXTRAPOLATIONS[1:])
        check_option(self.terms, "terms", ("auto", "tensor", "additive"))
        check_option(self.monotone, "monotone", (False, True, None, "increasing", "decreasing"))
        d, additive = box.n_dims, self.terms == "additive"
        if self.monotone and d > 1:
            raise ValueError(f"monotone needs one variable; there are {d}.")
        degrees = check_counts(self.degree, "degree", d, minimum=0)

        def size(counts: Sequence[int]) -> int:
            return (sum if additive else math.prod)([n + k - 1 for n, k in zip(counts, degrees)])

        given = self._given_knots(d)
        if self.n_knots is not None:
            counts = check_counts(self.n_knots, "n_knots", d, minimum=2)
        elif self.knots is not None:
            counts = (_DEFAULT_KNOTS.get(d, 5),) * d
        else:
            additive |= self.terms == "auto" and (d > 4 or (d > 1 and size([2] * d) > at_most))
            options = range(_DEFAULT_KNOTS.get(d, 5), 1, -1)
            counts = (next((n for n in options if size([n] * d) <= at_most), 2),) * d
        total = size([n if own is None else len(own) for n, own in zip(counts, given)])
        advice = "Use fewer knots, or ChebyshevCollocation"
        check_size(total, self.max_terms, "spline coefficients", "max_terms", advice)
        knots = [
            np.linspace(low, high, n) if own is None else _complete_knots(own, low, high, k)
            for low, high, n, own, k in zip(box.lower, box.upper, counts, given, degrees)
        ]
        return [SplineAxis(points, k) for points, k in zip(knots, degrees)], additive

    def _given_knots(self, d: int) -> list[Array | None]:
        if self.knots is None:
            return [None] * d
        flat = all(np.ndim(entry) == 0 and entry is not None for entry in self.knots)
        lists = (
            [self.knots] if flat or np.shape(self.knots[0]) == (1,) * (d == 1) != () else self.knots
        )
        if len(lists) != d:
            raise ValueError(f"knots has {len(lists)} list(s), but there are {d} variables.")
        given = [None if entry is None else np.ravel(entry).astype(float) for entry in lists]
        for j, own in enumerate(given):
            if own is not None and not (
                len(own) and np.isfinite(own).all() and (np.diff(own) >= 0).all()
            ):
                raise ValueError(
                    f"The knots of variable {j} must be finite and in increasing order."
                )
        return given

    def _prepare(self, X: Array, weights: Array | None, tuning: Tuning | None) -> Refit:
        box = box_for(self.domain, X)
        axes, additive = self._choose(box)
        grid = None if weights is not None else grid_axes(X)
        own = grid is not None and all(len(points) >= axis.size for points, axis in zip(grid, axes))
        if self.size_is_open and not own:
            axes, additive = self._choose(box, count_distinct(X) / 3)
        self._axes, self._additive = axes, additive
        self.terms_ = "additive" if additive else "tensor"
        self.knots_ = _knots_of(axes)
        self.domain_ = bounding_box(np.array([[a.lower for a in axes], [a.upper for a in axes]]))
        solve: Callable[[Array], Array]
        alpha = self._fixed_alpha()
        grid = None if alpha or additive or self.monotone else grid
        if grid is not None and _are_tents_on(axes, grid):
            solve = np.array
        elif grid is not None and len(axes) > 1:
            solvers = [self._solver_along(axis, points) for axis, points in zip(axes, grid)]
            solve = partial(solve_kronecker, solvers, [len(points) for points in grid])
        else:
            total = len(X) if weights is None else weights.sum()
            penalty = total * alpha * curvature(axes, additive) if alpha else None
            smoothness = partial(smoothness_penalty, axes, additive)
            system = SparseLeastSquares(self._basis_matrix(X), weights, smoothness, penalty)
            direction = {"increasing": True, "decreasing": False}.get(str(self.monotone))
            monotone = partial(system.solve_monotone, increasing=direction)
            solve = monotone if self.monotone else system.solve

        def refit(Y: Array, tune: bool = False) -> None:
            self.set_coefficients(solve(Y))

        return refit

    def _solver_along(self, axis: SplineAxis, points: Array) -> Callable[[Array], Array]:
        """Return the least-squares fit in one variable of a grid."""
        local = tensor_local([axis.local(points, self.extrapolate)], [axis.size])
        smoothness = partial(smoothness_penalty, [axis], False)
        return SparseLeastSquares(to_sparse(*local, axis.size), None, smoothness).solve

    def _is_open(self, X: Array) -> bool:
        if not self.size_is_open:
            return False
        own = self.nodes(box_for(self.domain, X))
        return own.shape != X.shape or not np.allclose(own, X, 0, 1e-12 * abs(own).max())

    def _roughness(self) -> Array:
        return curvature(self._axes, self._additive).toarray()

    def _follows_trend(self) -> bool:
        return self.extrapolate == "linear" and not self.monotone

    def _local(self, X: Array, order: tuple[int, ...] | None = None) -> tuple[Array, Array]:
        if self.extrapolate == "raise":
            refuse_outside(X, self.domain_)
        order = order or (0,) * X.shape[1]
        parts = [axis.local(x, self.extrapolate, k) for axis, x, k in zip(self._axes, X.T, order)]
        sizes = [axis.size for axis in self._axes]
        if not self._additive:
            return tensor_local(parts, sizes)
        parts = [(first, values * (k == sum(order))) for (first, values), k in zip(parts, order)]
        return additive_local(parts, sizes)

    def set_coefficients(self, coef: Array) -> None:
        """Make the fitted function ``basis_matrix(X) @ coef``, for ``coef`` of shape ``(p, m)``."""
        super().set_coefficients(coef)
        self._table: PiecewisePolynomial | None = None

    def _by_cell(self, n_points: int) -> bool:
        """Whether a table of each cell's polynomial is allowed, and pays for this many points."""
        smooth = all(axis.degree for axis in self._axes)
        if self._additive or len(self._axes) > 2 or self.extrapolate == "raise" or not smooth:
            return False
        return self._table is not None or (
            4 * n_points > self._coef.size and self._coef.size < _MAX_TABLED
        )

    def _cells(self, X: Array, outputs: Array) -> Array:
        table = self._table or PiecewisePolynomial(self._axes, self._coef, self.extrapolate)
        self._table = table
        return table(X.T, outputs)

    def evaluate_outputs(self, X: Array, outputs: Array) -> Array:
        """``evaluate`` for only some outputs at each point; their numbers are ``(n, k)``."""
        if not all(axis.degree for axis in self._axes):
            return np.take_along_axis(self.evaluate(X), outputs, 1)
        width = 6 + 3 * outputs.shape[1]
        if not self._by_cell(len(X) * min(len(self._coef), _REUSES)):
            return map_blocks(
                lambda rows: gather(self._coef, *self._local(X[rows]), outputs[rows]),
                len(X),
                width * 2 ** min(len(self._axes), 6),
                64,
            )
        return map_blocks(lambda rows: self._cells(X[rows], outputs[rows].T).T, len(X), width, 64)

    def evaluate_grid(self, axes: list[Array]) -> Array | None:
        """``evaluate`` on the product of some points in each variable, one variable at a time."""
        if self._additive or self.extrapolate == "raise":
            return None
        table = self._coef.T.reshape(*(axis.size for axis in self._axes), -1)
        for axis, points in zip(self._axes, axes):
            local = tensor_local([axis.local(points, self.extrapolate)], [axis.size])
            lines = to_sparse(*local, axis.size) @ table.reshape(axis.size, -1)
            table = lines.T.reshape(*table.shape[1:], -1)
        return table.reshape(len(self._coef), -1).T

    def _evaluate(self, X: Array) -> Array:
        if self._by_cell(len(X)):
            outputs = np.arange(len(self._coef))[:, None]
            return map_blocks(
                lambda rows: self._cells(X[rows], outputs).T, len(X), 6 + 3 * len(outputs), 64
            )

        def block(rows: slice) -> Array:
            columns, values = self._local(X[rows])
            out = np.einsum("mwn,wn->mn", self._coef.take(columns, axis=1), values).T
            steps = not all(axis.degree for axis in self._axes)  # They would lose a NaN in X.
            return out + 0 * X[rows].sum(1)[:, None] if steps else out

        width = (sum if self._additive else math.prod)([axis.degree + 1 for axis in self._axes])
        return map_blocks(block, len(X), width * (2 + len(self._coef)), 64)

    def _basis_matrix(self, X: Array, order: tuple[int, ...] | None = None) -> Any:
        size = (sum if self._additive else math.prod)([axis.size for axis in self._axes])
        return to_sparse(*self._local(X, order), size)

    @available_if(lambda self: not (self.monotone or self.alpha))
    def basis_matrix(self, X: Array, order: tuple[int, ...] | None = None) -> Any:
        """Every spline, or its derivative of the given orders, at every point: sparse ``(n, p)``.

        With ``monotone`` or a given ``alpha`` there is none, since the fit is not least squares.
        """
        return self._basis_matrix(X, order)


def _knots_of(axes: list[SplineAxis]) -> list[Array]:
    return [axis.t[axis.degree : len(axis.t) - axis.degree] for axis in axes]


def _complete_knots(knots: Array, lower: float, upper: float, degree: int) -> Array:
    lower, upper = min(lower, knots[0]), max(upper, knots[-1])
    # A knot that misses an end by rounding is that end; beside one that hits it, any gap is meant.
    slack = 1e-12 * (upper - lower) * (knots[[0, -1]] != [lower, upper])
    inner = knots[(knots > lower + slack[0]) & (knots < upper - slack[1])]
    if np.unique(inner, return_counts=True)[1].max(initial=0) > degree + 1:
        raise ValueError(f"At degree {degree}, a knot may appear at most {degree + 1} times.")
    return np.concatenate([[lower], inner, [upper]])


def _are_tents_on(axes: list[SplineAxis], grid: list[Array]) -> bool:
    """Then the coefficients are the values."""
    return all(
        axis.degree == 1 and np.array_equal(axis.t[1:-1], points)
        for axis, points in zip(axes, grid)
    )
