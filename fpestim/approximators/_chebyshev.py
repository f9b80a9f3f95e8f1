"""Chebyshev series on a box: interpolation on their own nodes, least squares on any others."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._indicators import ErrorIndicators, as_indicators
from .._numerics.arrays import Array, map_blocks, nonzero
from .._numerics.lstsq import LeastSquares, solve_kronecker
from .._numerics.polynomials import (
    chebyshev_table,
    continued_table,
    differentiate_table,
    interpolator,
    tame_reach,
)
from .._numerics.quadratic import Quadratic, split_sums
from .._numerics.smoothing import PenaltyPath
from .._numerics.split import split_terms
from .._numerics.stencil import StencilFit, stencil_points
from .._numerics.terms import (
    choose_terms,
    count_terms,
    make_terms,
    selected_table,
    tensor_table,
    tensor_values,
)
from .._validation import check_option
from ..bases._polynomial import EXTRAPOLATIONS, refuse_outside
from ..spaces._box import Box, box_for, check_box
from ._base import BasisLayout, Refit, Tuning, count_distinct
from ._degrees import (
    count_nodes,
    needed_degrees,
    polynomial_nodes,
    raised_evenly,
    raised_toward,
    series_cost,
)
from ._series import SeriesApproximator

#: On scattered nodes the terms that are left out leak into all others, by a few hundredths of their
#: size. So last coefficients that are this many times smaller than the largest show nothing.
_ABOVE_ALIASING = 10.0
#: How far past a face, in half-widths of the box, ``extrapolate="auto"`` may stay polynomial.
_MARGINS = np.array([0.0, 0.0625, 0.125, 0.25, 0.5])
#: Up to this many times the wanted outputs, a matrix product for all is quicker than picking.
_FEW_OUTPUTS = 24


class ChebyshevCollocation(SeriesApproximator):
    """A Chebyshev series: the most accuracy per term for a smooth function on a box.

    Parameters
    ----------
    degree : int or sequence of int, optional
        The highest degree in one variable, or one per variable. For Smolyak terms it is a power
        of two: 4 is level 2. The default falls from 20 in one dimension to 2 beyond twelve, and
        further if there are few points.
    terms : {"auto", "tensor", "complete", "smolyak"}, default="auto"
        All products; those of total degree at most ``max(degree)``; or Smolyak's sparse set.
        ``"auto"`` is tensor in one or two dimensions, and in three up to 1,000 terms;
        otherwise it is complete.
    alpha : float, optional
        A penalty on curvature: the fit minimises the mean squared error plus ``alpha`` times about
        the mean squared second derivatives, with the box as the unit cube. If it and the size are
        ``None``, ``fit`` chooses it by leave-one-out. Otherwise, and in a solver, ``None`` is 0.
    domain : Box, optional
        By default the solver's, or the box around the points given to ``fit``.
    extrapolate : {"auto", "linear", "polynomial", "clip", "raise"}, default="auto"
        What happens outside the box, in each variable. ``"auto"`` follows the polynomial as far
        as the decay of its coefficients justifies, and a straight line from there on.
    max_terms : int, default=25_000
        A larger basis is refused.

    Attributes
    ----------
    coef_ : ndarray of shape (p,) or (m, p)
    alpha_ : float or ndarray of shape (m,)
        The penalty in use. Infinity leaves a straight line.
    exponents_ : ndarray of shape (p, d)
        The degree of each term in each variable.
    degree_ : tuple of int
    terms_ : str
    domain_ : Box
    truncation_error_ : float or ndarray of shape (m,)
        An estimate of the largest error, from the size of the last coefficients.

    Examples
    --------
    >>> series = ChebyshevCollocation(degree=14)
    >>> X = series.nodes(Box(0, 1))
    >>> series.fit(X, np.exp(X)).derivative([[0.5]]).round(9)
    array([1.64872127])
    """

    def __init__(
        self,
        degree: int | Sequence[int] | None = None,
        *,
        terms: str = "auto",
        alpha: float | None = None,
        domain: Box | None = None,
        extrapolate: str = "auto",
        max_terms: int = 25_000,
    ) -> None:
        self.degree = degree
        self.terms = terms
        self.alpha = alpha
        self.domain = domain
        self.extrapolate = extrapolate
        self.max_terms = max_terms

    def nodes(self, domain: Box | None = None) -> Array:
        """The points on which the series is best fitted, in its own domain or else in ``domain``.

        Tensor and Smolyak terms have one point per term. Complete terms have two to four.
        """
        box = check_box(domain if self.domain is None else self.domain)
        return box.from_cube(polynomial_nodes(*self._choose(box.n_dims)))

    def exponents(self, n_dims: int) -> Array:
        """The degrees ``(p, d)`` of the terms that the series has on its own nodes."""
        return make_terms(*self._choose(n_dims)).exponents.copy()

    def basis_layout(self, domain: Box | None = None) -> BasisLayout:
        """The terms that the series has on its own nodes in ``domain``; without one, as fitted."""
        chosen = (self.terms_, self.degree_) if domain is None else self._choose(domain.n_dims)
        return BasisLayout(chosen[1], exponents=make_terms(*chosen).exponents)

    def evaluation_cost(self, domain: Box) -> float:
        """The work of one value, in the units of ``max_work``."""
        return series_cost(count_nodes(*self._choose(domain.n_dims)))

    @property
    def size_is_open(self) -> bool:
        """Whether the degree was left to the solver."""
        return self.degree is None

    @property
    def chosen_params_(self) -> dict[str, Any]:
        """The parameters that give the size which the fit chose."""
        return {"degree": list(self.degree_), "terms": self.terms_} if self.size_is_open else {}

    def refined(self, errors: ErrorIndicators) -> Self | None:
        """An unfitted copy, of higher degree in the variables whose last coefficients are large."""
        check_is_fitted(self)
        errors, old = as_indicators(errors), np.array(self.degree_)
        if errors.measured:
            most = _ABOVE_ALIASING if self.terms_ == "complete" else np.inf
            reduction = min(max(errors.reduction, 2.0), most)
            needed = needed_degrees(self._terms.exponents, self._coef, reduction)
            new = raised_toward(needed, old, self.terms_)
        else:
            new = raised_evenly(old, self.terms_)
        if np.array_equal(new, old):
            return None
        return clone(self).set_params(degree=new.tolist(), terms=self.terms_)

    def widened(self, box: Box, wider: Box) -> Self | None:
        """A copy for a wider box; ``None`` if it is tied to its own."""
        return clone(self) if self.domain is None and self.extrapolate != "raise" else None

    def coarsened(self, series: Any, domain: Box) -> Any:
        """The short ``series`` that a solver offers for a rough start, unless this is as short."""
        short = self.degree is not None and np.max(self.degree) <= series.degree
        return None if short or self.extrapolate == "raise" else series

    def linear_outside(self) -> Self | None:
        """A copy that follows its tangent beyond the box, if that was left open."""
        return clone(self).set_params(extrapolate="linear") if self.extrapolate == "auto" else None

    def _choose(self, n_dims: int, at_most: float = np.inf) -> tuple[str, tuple[int, ...]]:
        check_option(self.extrapolate, "extrapolate", EXTRAPOLATIONS)
        return choose_terms(self.degree, self.terms, n_dims, self.max_terms, at_most)

    def _prepare(self, X: Array, weights: Array | None, tuning: Tuning | None) -> Refit:
        n, d = X.shape
        self.domain_ = box_for(self.domain, X)
        chosen = self._choose(d)
        own = n == count_nodes(*chosen) and self._are(X, polynomial_nodes(*chosen))
        quadratic = chosen == ("complete", (2,) * d) and n == count_terms(*chosen)
        on_stencil = quadratic and self._are(X, stencil_points(d))
        if self.degree is None and not (own or on_stencil):
            # On scattered points a stable fit needs many points per term, above all in 1-d.
            distinct = count_distinct(X)
            kind = "complete" if self.terms == "auto" else self.terms
            chosen = choose_terms(
                None, kind, d, self.max_terms, min(distinct / 3, d**2 * 0.8 * distinct**0.5)
            )
        self.terms_, self.degree_ = chosen
        self._terms = make_terms(*chosen)
        self._reach = (np.inf if self.extrapolate == "polynomial" else 1.0,) * d
        solve: Callable[[Array], Array]
        if alpha := self._fixed_alpha():
            shares = np.full(n, 1 / n) if weights is None else weights / weights.sum()
            path = PenaltyPath(self._basis_matrix(X), shares, self._roughness())
            solve = partial(path.solve, alphas=np.array([alpha]))
        elif own and self.terms_ == "tensor":
            sizes = [k + 1 for k in self.degree_]
            solve = partial(solve_kronecker, [interpolator(k) for k in sizes], sizes)
        elif on_stencil:
            solve = StencilFit(self._terms.exponents).solve
        else:
            solve = LeastSquares(self._basis_matrix(X), weights).solve
        # Points outside the box are fitted by the continued terms, which must then stay as they
        # are.
        adapts = self.extrapolate == "auto" and abs(self.domain_.to_cube(X)).max() <= 1 + 1e-9
        self.tuning_ = dict(tuning or {})

        def refit(Y: Array, tune: bool = False) -> None:
            self.set_coefficients(solve(Y))
            if adapts:
                if tune or not self.tuning_:
                    self.tuning_ = {"margin": self._safe_margins()}
                self._reach = tuple((1 + self.tuning_["margin"]).tolist())

        return refit

    def _is_open(self, X: Array) -> bool:
        chosen = self._choose(X.shape[1])
        own = len(X) == count_nodes(*chosen) and self._are(X, polynomial_nodes(*chosen))
        return self.degree is None and not own

    def _roughness(self) -> Array:
        order = (self._terms.exponents.astype(float) ** 2).sum(1)
        return np.diag(np.where(order > 1, 16 * order**2, 0.0))

    def _follows_trend(self) -> bool:
        return self.extrapolate == "auto"

    def _are(self, X: Array, nodes: Array) -> bool:
        """Whether the points are these nodes of the cube. Mapping to it magnifies rounding."""
        blur = 1 + float((abs(self.domain_.center) / self.domain_.half_width).max())
        return bool(abs(self.domain_.to_cube(X) - nodes).max() < 1e-14 * blur)

    def _safe_margins(self) -> Array:
        """In each variable, the widest margin at which the polynomial beats its tangent.

        The tangent errs by about the curvature times the margin squared; the polynomial errs by
        less than its last coefficients times the growth of its last term. The test is lenient,
        because in a solver the tangent's own error inflates those coefficients.
        """
        size = abs(self._coef) / nonzero(abs(self._coef).max(1, keepdims=True))
        size = size.max(0)
        margins = np.zeros(len(self.degree_))
        for j, degree in enumerate(self.degree_):
            powers = self._terms.exponents[:, j]
            if degree <= 3:
                margins[j] = 1.0 if degree <= 2 else 0.5
                continue
            tail, curvature = size[powers >= degree - 1].sum(), size[powers == 2].sum()
            growth = np.cosh(np.minimum(degree * np.arccosh(1 + _MARGINS), 50))
            safe = ((tail + 1e-13) * growth <= 10 * curvature * _MARGINS**2) & (growth < 1e4)
            margins[j] = _MARGINS[safe].max(initial=0.0)
        if self.domain is None:  # The data's own box is too tight for the next point like them.
            margins = np.maximum(margins, np.minimum(tame_reach(np.array(self.degree_)) - 1, 0.5))
        return margins

    def set_coefficients(self, coef: Array) -> None:
        """Make the fitted function ``basis_matrix(X) @ coef``, for ``coef`` of shape ``(p, m)``."""
        super().set_coefficients(coef)
        wide = self.terms_ == "complete" and self._terms.degree == 2 and len(self.degree_) > 5
        fast = wide and self.extrapolate != "raise"
        self._quadratic = Quadratic(self._terms.exponents, self._coef) if fast else None

    def _univariate(self, X: Array) -> Array:
        if self.extrapolate == "raise":
            refuse_outside(X, self.domain_)
        Z = self.domain_.to_cube(X).T
        return continued_table(Z, self._terms.degree, self._reach, self.extrapolate != "clip")

    def _evaluate(self, X: Array) -> Array:
        m, p = self._coef.shape
        width = (self._terms.degree + 1) * X.shape[1]
        if self.terms_ == "tensor":
            return map_blocks(
                lambda rows: tensor_values(self._univariate(X[rows]), self.degree_, self._coef).T,
                len(X),
                width + (m + 2) * int(p**0.6),
                64,
            )
        return map_blocks(
            lambda rows: self._terms.values(self._univariate(X[rows]), self._coef).T,
            len(X),
            (width + self._terms.width(m)) // 4,
            512,
        )

    def evaluate_outputs(self, X: Array, outputs: Array) -> Array:
        """``evaluate`` for only some outputs at each point; their numbers are ``(n, k)``."""
        m, p = self._coef.shape

        def block(rows: slice) -> Array:
            if m <= _FEW_OUTPUTS * outputs.shape[1]:
                return np.take_along_axis(self.evaluate(X[rows]), outputs[rows], 1)
            return np.einsum("nkp,pn->nk", self._coef[outputs[rows]], self._table(X[rows], None))

        return map_blocks(block, len(X), min(m // 2, p * outputs.shape[1]), 256)

    def evaluate_nodes(self, X: Array, n_nodes: int) -> Array:
        """``evaluate`` on ``n_nodes`` stacked copies of some points, each with its own shock."""
        sums = None
        if self._quadratic is not None and n_nodes > 3:
            sums = split_sums(X.T.reshape(X.shape[1], n_nodes, -1))
        if sums is None or self._quadratic is None:
            return self._split_values(X, n_nodes)
        base, shifts = self.domain_.to_cube(sums[0].T).T, sums[1] / self.domain_.half_width[:, None]
        out = self._quadratic.at_sums(base, shifts).reshape(-1, len(X)).T
        farthest = np.maximum(base + shifts.max(1)[:, None], -base - shifts.min(1)[:, None])
        beyond = (farthest > np.array(self._reach)[:, None]).any(0)
        if beyond.any():
            rows = np.tile(beyond, n_nodes)
            out[rows] = self.evaluate(X[rows])
        return out

    def _split_values(self, X: Array, n_nodes: int) -> Array:
        box, degree, m = self.domain_, self._terms.degree, len(self._coef)

        def table(points: Array, variables: Array) -> Array:
            Z = (points - box.center[variables, None]) / box.half_width[variables, None]
            reach = tuple(np.compress(variables, self._reach).tolist())
            return continued_table(Z, degree, reach, self.extrapolate != "clip")

        if self.extrapolate == "raise":
            return self.evaluate(X)
        cost = self._terms.width(m) * (1 + m / 10) + 2 * degree * X.shape[1]
        points = X.T.reshape(X.shape[1], n_nodes, -1)
        found = split_terms(self.terms_, self.degree_).values(points, self._coef, table, cost)
        return self.evaluate(X) if found is None else found

    @available_if(lambda self: not self.alpha)
    def basis_matrix(self, X: Array, order: tuple[int, ...] | None = None) -> Array:
        """Every term, or its derivative of the given orders, at every point: ``(n, p)``.

        With a given ``alpha`` there is none, because the fit is not least squares on it.
        """
        return self._basis_matrix(X, order)

    def _basis_matrix(self, X: Array, order: tuple[int, ...] | None = None) -> Array:
        return map_blocks(lambda rows: self._table(X[rows], order).T, len(X), len(self._terms), 512)

    def _table(self, X: Array, order: tuple[int, ...] | None) -> Array:
        table = self._univariate(X)
        if order is None or not any(order):
            if self.terms_ == "tensor":
                return tensor_table(table, self.degree_)
            return self._terms.table(table)
        Z = self.domain_.to_cube(X).T
        for j in np.flatnonzero(order):
            inside = np.clip(Z[j], -self._reach[j], self._reach[j])
            slopes = differentiate_table(chebyshev_table(inside, len(table) - 1), order[j])
            if order[j] > 1 or self.extrapolate == "clip":
                slopes *= abs(Z[j] - inside) < 1e-12
            table[:, j] = slopes / self.domain_.half_width[j] ** order[j]
        return selected_table(table, self._terms.exponents)

    @property
    def exponents_(self) -> Array:
        """The degree of each term in each variable, ``(p, d)``."""
        return self._terms.exponents.copy()

    @property
    def truncation_error_(self) -> float | Array:
        """An estimate of the largest error, from the size and the decay of the last coefficients.

        Degrees are taken in pairs, because every other coefficient of an even function is zero.
        The estimate is high for a smooth function, and can be ten times too low at a kink.
        """
        exponents, degrees = self._terms.exponents, np.array(self.degree_)
        gap = np.where((exponents > 1) | (exponents == degrees), degrees - exponents, np.inf)
        depth = np.where(exponents > 0, gap, np.inf).min(1)
        mixed = (exponents > 0).sum(1) > 1
        if self.terms_ == "complete":
            depth[mixed] = degrees.max() - exponents[mixed].sum(1)
        elif self.terms_ == "smolyak":
            level = (np.ceil(np.log2(np.maximum(exponents, 2))) * (exponents > 0)).sum(1)
            depth[mixed & (level == level.max())] = 0
        last, before = (abs(self._coef[:, (depth >= k) & (depth < k + 2)]).sum(1) for k in (0, 2))
        # The slower the decay, the more is still to come.
        error = last / (1 - np.minimum(last / nonzero(before), 0.8) * (before > 0))
        return float(error[0]) if len(error) == 1 else error
