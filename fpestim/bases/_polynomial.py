"""Bases whose terms are products of one function per variable."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._numerics.arrays import Array
from .._numerics.polynomials import chebyshev_table, tame_reach
from .._numerics.split import SplitSeries
from .._numerics.terms import Terms, choose_terms, make_terms, selected_table
from .._validation import check_option, describe_state
from ..spaces import Box
from ._base import Basis

EXTRAPOLATIONS = ("auto", "linear", "polynomial", "clip", "raise")


class ProductBasis(Basis):
    def __init__(
        self,
        degree: int | Sequence[int] | None = None,
        *,
        terms: str = "complete",
        domain: Box | None = None,
        max_terms: int = 100_000,
    ) -> None:
        self.degree = degree
        self.terms = terms
        self.domain = domain
        self.max_terms = max_terms

    def _fit(self, X: Array) -> None:
        self._terms = self._choose(X.shape[1])
        self.exponents_, self.n_terms_ = self._terms.exponents.copy(), len(self._terms)
        #: The terms that were last evaluated at nodes.
        self._split = np.empty(0), SplitSeries(self.exponents_[:0], whole=False)

    def _choose(self, n_dims: int) -> Terms:
        return make_terms(*choose_terms(self.degree, self.terms, n_dims, self.max_terms, 1000))

    def _table(self, X: Array, terms: Array | None = None) -> Array:
        if terms is None:
            return self._terms.table(self._univariate(X, self._terms.degree))
        exponents = self.exponents_[terms]
        return selected_table(self._univariate(X, exponents.max(initial=0)), exponents)

    def evaluate_nodes(self, X: Array, n_nodes: int, terms: Array, coef: Array) -> Array | None:
        """``evaluate_terms(X, terms) @ coef``, if the shocks' pattern in X offers a quicker way."""
        exponents, d = self.exponents_[terms], X.shape[1]

        def table(points: Array, variables: Array) -> Array:
            full = np.tile(self.domain_.center[:, None], points.shape[1])
            full[variables] = points
            return self._univariate(full.T, exponents.max(initial=0))[:, variables]

        known, series = self._split
        if not np.array_equal(known, terms):
            self._split = terms, (series := SplitSeries(exponents, whole=False))
        return series.values(X.T.reshape(d, n_nodes, -1), coef.T, table, len(terms))

    def _names(self, variables: list[str]) -> list[str]:
        return [
            " ".join(self._factor_name(v, k) for v, k in zip(variables, row) if k) or "1"
            for row in self.exponents_
        ]

    @abstractmethod
    def _univariate(self, X: Array, degree: int) -> Array: ...

    @abstractmethod
    def _factor_name(self, variable: str, k: int) -> str: ...


class _PolynomialBasis(ProductBasis):
    """A family of polynomials of a variable z that the box maps into [−1, 1]."""

    def __init__(
        self,
        degree: int | Sequence[int] | None = None,
        *,
        terms: str = "auto",
        domain: Box | None = None,
        extrapolate: str = "auto",
        max_terms: int = 100_000,
    ) -> None:
        super().__init__(degree, terms=terms, domain=domain, max_terms=max_terms)
        self.extrapolate = extrapolate

    def _fit(self, X: Array) -> None:
        check_option(self.extrapolate, "extrapolate", EXTRAPOLATIONS)
        super()._fit(X)

    def _univariate(self, X: Array, degree: int) -> Array:
        box, mode = self.domain_, self.extrapolate
        if mode == "raise":
            refuse_outside(X, box)
        Z = self._standardize(X)
        if mode == "polynomial":
            return self._recurrence(Z, degree)
        inside = self._standardize(np.clip(X, box.lower, box.upper))
        table, outside = self._recurrence(inside, degree), inside != Z
        if mode != "clip" and outside.any():
            k, z = np.arange(1, degree + 1)[:, None], Z[outside]
            edge = (
                np.clip(z, -self._reach(k), self._reach(k)) if mode == "auto" else inside[outside]
            )
            value, slope = self._value_and_slope(k, edge)
            table[1:, outside] = value + slope * (z - edge)
        return table

    def _standardize(self, X: Array) -> Array:
        return self.domain_.to_cube(X).T

    def _reach(self, k: Array) -> Array:
        return tame_reach(k)

    @abstractmethod
    def _recurrence(self, Z: Array, degree: int) -> Array: ...

    @abstractmethod
    def _value_and_slope(self, k: Array, z: Array) -> tuple[Array, Array]: ...


class ChebyshevBasis(_PolynomialBasis):
    """Products of Chebyshev polynomials on a box, the constant first.

    Parameters
    ----------
    degree : int or sequence of int, optional
        The highest degree in one variable, or one per variable. The default falls with the
        dimension.
    terms : {"auto", "tensor", "complete", "smolyak"}, default="auto"
        As in :class:`~fpestim.approximators.ChebyshevCollocation`.
    domain : Box, optional
        By default, the box around the points given to ``fit``.
    extrapolate : {"auto", "linear", "polynomial", "clip", "raise"}, default="auto"
        What each polynomial does outside the box. Under ``"auto"`` it goes on until it has grown
        about a hundredfold, and along its tangent from there.
    max_terms : int, default=100_000
        A larger basis is refused.

    Examples
    --------
    >>> ChebyshevBasis(2, domain=Box(-1, 1)).fit_transform([[0.5]])
    array([[ 1. ,  0.5, -0.5]])
    """

    def _recurrence(self, Z: Array, degree: int) -> Array:
        return chebyshev_table(Z, degree)

    def _value_and_slope(self, k: Array, z: Array) -> tuple[Array, Array]:
        return special.eval_chebyt(k, z), k * special.eval_chebyu(k - 1, z)

    def _factor_name(self, variable: str, k: int) -> str:
        return f"T{k}({variable})"


class LegendreBasis(_PolynomialBasis):
    """Products of Legendre polynomials, which are orthogonal under uniform draws on the box.

    The parameters are those of :class:`ChebyshevBasis`.

    Examples
    --------
    >>> LegendreBasis(2, domain=Box(-1, 1)).fit_transform([[0.5]])
    array([[ 1.   ,  0.5  , -0.125]])
    """

    def _recurrence(self, Z: Array, degree: int) -> Array:
        return np.moveaxis(np.polynomial.legendre.legvander(Z, degree), -1, 0)

    def _value_and_slope(self, k: Array, z: Array) -> tuple[Array, Array]:
        return special.eval_legendre(k, z), special.eval_gegenbauer(k - 1, 1.5, z)

    def _factor_name(self, variable: str, k: int) -> str:
        return f"P{k}({variable})"


class MonomialBasis(_PolynomialBasis):
    """Products of powers of the variables, from the constant upwards.

    The parameters are those of :class:`ChebyshevBasis`, except that ``terms`` is ``"complete"`` by
    default, and that under ``extrapolate="auto"`` a power may grow a thousandfold. A power whose
    size on the box would pass 1e±30 is rescaled to that size, so that degree 1000 does not
    overflow. Lower powers are left as they are.

    Examples
    --------
    >>> MonomialBasis(3).fit_transform([[2.0]]).round(9)
    array([[1., 2., 4., 8.]])
    """

    def __init__(
        self,
        degree: int | Sequence[int] | None = None,
        *,
        terms: str = "complete",
        domain: Box | None = None,
        extrapolate: str = "auto",
        max_terms: int = 100_000,
    ) -> None:
        super().__init__(
            degree, terms=terms, domain=domain, extrapolate=extrapolate, max_terms=max_terms
        )

    def _size(self) -> Array:
        return np.maximum(abs(self.domain_.lower), abs(self.domain_.upper))[:, None]

    def _univariate(self, X: Array, degree: int) -> Array:
        k, size = np.arange(degree + 1.0)[:, None, None], self._size()
        with np.errstate(over="ignore", under="ignore"):
            return super()._univariate(X, degree) * np.clip(size**k, 1e-30, 1e30)

    def _standardize(self, X: Array) -> Array:
        return X.T / self._size()

    def _reach(self, k: Array) -> Array:
        return 1000 ** (1 / k)

    def _recurrence(self, Z: Array, degree: int) -> Array:
        return np.moveaxis(np.polynomial.polynomial.polyvander(Z, degree), -1, 0)

    def _value_and_slope(self, k: Array, z: Array) -> tuple[Array, Array]:
        return z**k, k * z ** (k - 1)

    def _factor_name(self, variable: str, k: int) -> str:
        return variable if k == 1 else f"{variable}^{k}"


def refuse_outside(X: Array, box: Box) -> None:
    """The error of ``extrapolate="raise"``."""
    slack = 1e-12 * (box.upper - box.lower)
    outside = (box.lower - slack > X) | (box.upper + slack < X)
    if outside.any():
        row, j = np.argwhere(outside)[0]
        raise ValueError(
            f"The point {describe_state(X[row], None)} is outside the domain: variable {j} must "
            f'lie in [{box.lower[j]:g}, {box.upper[j]:g}] when extrapolate="raise".'
        )
