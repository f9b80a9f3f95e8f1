"""The derivative J of the discretised map, in the cheapest form that the parts allow.

A model's operator says how each target depends on f at a few points. If the approximator is
linear in a basis, that gives the derivative B with respect to the coefficients, and J = B Φ⁺.
Otherwise J is applied to one vector at a time, by finite differences.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._numerics.arrays import Array
from ..._numerics.factors import Factors
from ..._parts.linear_system import (
    LinearSystem,
    is_banded,
    sweeps_first,
    worth_counting,
    worth_factoring,
)
from ..._parts.slopes import by_state, coefficient_slopes, n_options, stack_by_output
from ...operators import Sensitivity
from .fixed import Discretization
from .types import Effort, Point

#: The most numbers that an explicit derivative, or the basis behind it, may hold.
_MAX_ENTRIES = 2e7
#: The same for the sensitivities, whose computation takes several times their own size.
_MAX_HELD = 1e7
#: The most unknowns of a dense system; beyond, its cubic cost exceeds that of a Krylov solve.
_MAX_DENSE = 2000
#: Up to this many dense unknowns, a few Newton steps cost less than some fifty of Anderson's.
CHEAP_DENSE = 400
#: Differences stand this far above the residual, which is the noise of a rough inner solve,
_STEP_OVER_RESIDUAL = 100
#: within these limits: above rounding, and below where curvature shows.
_STEP_LIMITS = 1e-6, 1e-5
#: GMRES stops at the accuracy of the differences.
_KRYLOV_TOL = 1e-4
#: On a mesh, the future is discounted at this multiple of the relative residual.
_BRAKE = 2.0

#: The sensitivities of each worker's share of the states, or of each block of them in turn.
Terms = Iterable[list[Sensitivity]]


def _flatten(values: Array) -> Array:
    return values.T.ravel()


class Jacobian:
    """J at ``point``, by finite differences of the whole map. ``scale`` is each output's size."""

    def __init__(
        self, gamma: Discretization, point: Point, scale: Array, effort: Effort = Effort.EXACT
    ) -> None:
        self.gamma, self.values, self.scale, self._effort = gamma, point.values, scale, effort
        self._base: Array | None = None if gamma.function.is_piecewise else point.targets
        size = (abs(point.residual) / scale).max()
        self._h = float(np.clip(_STEP_OVER_RESIDUAL * size, *_STEP_LIMITS))

    def _evaluate(self, values: Array) -> Array:
        return self.gamma.apply(values, self._effort, smoothly=True)

    def apply(self, direction: Array) -> Array:
        """Return the product of J with a change in the values."""
        if self._base is None:
            self.gamma.fit(self.values)  # This settles the piece on which a fit stays.
            self._base = self._evaluate(self.values)
        h = self._h / max((abs(direction) / self.scale).max(), 1e-300)
        change = (self._evaluate(self.values + h * direction) - self._base) / h
        if np.isfinite(change).all():
            return change
        return (self._base - self._evaluate(self.values - h * direction)) / h

    def newton_step(self, residual: Array, rtol: float = _KRYLOV_TOL) -> Array:
        """Solve (I − J) step = residual. A sparse J may leave the share ``rtol`` of that."""
        shape = residual.shape[::-1]
        system = self._system(lambda z: _flatten(self.apply(z.reshape(shape).T)))
        rtol = _KRYLOV_TOL if system.row_length is None else rtol
        return system.solve(_flatten(residual), rtol).reshape(shape).T

    def _system(self, product: Callable[[Array], Array]) -> LinearSystem:
        """Describe I − J, given J's product with a vector that is ordered by output."""
        return LinearSystem(product, np.repeat(self.scale, len(self.values)))


class _ThroughFunction(Jacobian):
    """Differences of the fit alone: no equation is solved, and nothing is maximised."""

    def __init__(self, gamma: Discretization, point: Point, scale: Array, terms: Terms) -> None:
        super().__init__(gamma, point, scale)
        self._terms, self._base = list(terms), None

    def _evaluate(self, values: Array) -> Array:
        f = self.gamma.fit(values, smoothly=True)

        def term(points: Array, weights: Array) -> Array:
            q, n = weights.shape[:2]
            return np.einsum("qnab,qnb->na", weights, f(points, q).reshape(q, n, -1))

        return np.vstack([sum(term(*pair) for pair in terms) for terms in self._terms])


class _OnMesh(Jacobian):
    """The product with J that an operator which tabulates gives."""

    def __init__(self, gamma: Discretization, point: Point, scale: Array, flat: bool) -> None:
        super().__init__(gamma, point, scale)
        self._product = gamma.product_on_mesh(point, flat)
        self._brake = _BRAKE * float(abs(point.residual / scale).max())

    def apply(self, direction: Array) -> Array:
        return self._product(direction)

    def newton_step(self, residual: Array, rtol: float = _KRYLOV_TOL) -> Array:
        """Look less far ahead while the residual is large, as if the future were discounted more.

        A policy that is far off leaves the mesh, and its value out there cannot be trusted. This is
        pseudo-transient continuation (Kelley and Keyes, 1998), which ends as Newton's method.
        """
        shape, keep = residual.shape[::-1], 1 / (1 + self._brake)
        system = self._system(lambda z: keep * _flatten(self.apply(z.reshape(shape).T)))
        return system.solve(_flatten(residual), rtol).reshape(shape).T


class _OnLine(Jacobian):
    """The operator's own product with J, for a function of one variable with one output."""

    def __init__(
        self, gamma: Discretization, point: Point, scale: Array, product: Callable[[Array], Array]
    ) -> None:
        super().__init__(gamma, point, scale)
        self._product = product

    def apply(self, direction: Array) -> Array:
        return self._product(direction[:, 0])[:, None]

    def _system(self, product: Callable[[Array], Array]) -> LinearSystem:
        return LinearSystem(self._product, np.ones(1), row_length=1)


class _Explicit(Jacobian):
    def __init__(self, gamma: Discretization, point: Point, scale: Array, terms: Terms) -> None:
        super().__init__(gamma, point, scale)
        m = point.values.shape[1]
        parts = [coefficient_slopes(gamma.function, share) for share in terms]
        self._slopes = stack_by_output(parts, m)

    def _from_coefficients(self, coef: Array) -> Array:
        return (self._slopes @ coef).reshape(self.values.shape[::-1]).T


class _Dense(_Explicit):
    """J as a dense matrix on the coefficients of a series."""

    def apply(self, direction: Array) -> Array:
        return self._from_coefficients(_flatten(self.gamma.design.inverse @ direction))

    def newton_step(self, residual: Array, rtol: float = _KRYLOV_TOL) -> Array:
        n, m = residual.shape
        inverse = self.gamma.design.inverse
        system = -(inverse @ self._slopes.reshape(m, n, -1)).reshape(m * len(inverse), -1)
        system[np.diag_indices_from(system)] += 1
        *_, coef, singular = lapack.dgesv(system, _flatten(inverse @ residual))
        return residual + self._from_coefficients(coef) * (np.nan if singular else 1)


class _Sparse(_Explicit):
    """J as a sparse matrix on the coefficients of a spline."""

    def apply(self, direction: Array) -> Array:
        if self._by_values is not None:
            return (self._by_values @ _flatten(direction)).reshape(direction.shape[::-1]).T
        return self._from_coefficients(_flatten(self.gamma.fit(direction).coefficients))

    @cached_property
    def _by_values(self) -> Any:
        """J itself, if the coefficients are the values."""
        function = self.gamma.function
        if not function.joins_its_values:
            return None
        self._slopes.eliminate_zeros()  # Half are, where next period's states are knots.
        return by_state(self._slopes, function.n_values, function.n_outputs)

    def _system(self, product: Callable[[Array], Array]) -> LinearSystem:
        space, size = self.gamma.space, self.values.size
        system = replace(super()._system(product), directly=self._solve_directly)
        sweeps = sweeps_first(space.domain.n_dims, space.n_cells, size)
        if not sweeps and (self._factors is None or self._factors.is_cheap):
            return system
        product = product if self._by_values is None else self._by_values.dot
        system, row_length = replace(system, product=product), self._slopes.nnz / size
        if sweeps:
            return replace(system, row_length=row_length)
        return system.sparing_the_factors(row_length, _flatten(self._sizes()))

    def _sizes(self) -> Array:
        """Return each value's own size, but at least that of its output in the user's box."""
        box, sizes = self.gamma.operator.space.domain, abs(self.values)
        inside = (abs(box.to_cube(self.gamma.batch.X[:, : box.n_dims])) <= 1).all(1)
        least = sizes[inside].max(0, initial=0)
        return np.maximum(sizes, np.where(least > 0, least, self.scale))

    def _solve_directly(self, right: Array) -> Array | None:
        """Solve for the coefficients by a factorisation, and turn them into a step."""
        if self._factors is None:
            return None
        design, (rows, columns) = self._design, self._orders
        projected = right if design.shape[0] == design.shape[1] else design.T @ right
        if (found := self._factors.solve(projected[rows])) is None:
            return None
        coef = np.empty_like(found)
        coef[columns] = found
        return right + self._slopes @ coef

    @cached_property
    def _design(self) -> Any:
        return sparse.block_diag([self.gamma.design.matrix] * self.values.shape[1], format="csr")

    @cached_property
    def _orders(self) -> tuple[Array, Array]:
        """The equations and the coefficients, each in the order of the states."""
        (n, m), size = self.values.shape, self._slopes.shape[1]
        columns = np.arange(size).reshape(m, self.gamma.function.n_values, -1).T.ravel()
        return np.arange(size).reshape(m, n).T.ravel() if size == n * m else columns, columns

    @cached_property
    def _factors(self) -> Factors | None:
        d, n_cells = self.gamma.space.domain.n_dims, self.gamma.space.n_cells
        if not worth_counting(d, n_cells, self._slopes.shape[1]):
            return None
        design, (rows, columns) = self._design, self._orders
        system = design - self._slopes
        system = system if design.shape[0] == design.shape[1] else design.T @ system
        if not abs(system).sum(0).all():  # A piece of the spline holds no state.
            return None
        if (np.diff([rows, columns]) < 0).any():
            system = sparse.csr_array(system)[rows][:, columns]
        return Factors(system, is_banded(d, n_cells) and design.shape[0] == design.shape[1])


def _n_points(gamma: Discretization) -> int:
    """Count the points on which a target depends: under taste shocks, those of every action."""
    return gamma.batch.n_nodes * n_options(gamma.operator)


def _form(gamma: Discretization, m: int) -> tuple[Any, int]:
    """Return the class to use, and the number of coefficients if it is explicit."""
    if gamma.operator.traits.tabulates or not gamma.operator.traits.linearizes:
        return Jacobian, 0
    n, q, held = len(gamma.batch.X), _n_points(gamma), _can_be_held(gamma, m)
    if gamma.function.can.has_basis and (held or _rows_per_block(gamma, m)):
        row = gamma.design.first_row
        p = row.shape[1]
        if sparse.issparse(row):
            if n * (q * row.nnz if held else min(q * row.nnz, p)) * m * m <= _MAX_ENTRIES:
                return _Sparse, p * m
        elif p * m <= _MAX_DENSE and n * p * max(q if held else 1, m * m) <= _MAX_ENTRIES:
            return _Dense, p * m
    return _ThroughFunction if held else Jacobian, 0


def _can_be_held(gamma: Discretization, m: int) -> bool:
    """Tell whether the sensitivities at all states and nodes fit in memory together."""
    (n, d), q = gamma.batch.X.shape, _n_points(gamma)
    return n * q * (d + m * m) <= _MAX_HELD


def _rows_per_block(gamma: Discretization, m: int) -> int:
    """The states whose sensitivities and basis do; none if the operator needs all together."""
    row, d = gamma.design.first_row, gamma.batch.X.shape[1]
    width = d + m * m + (row.nnz if sparse.issparse(row) else row.shape[1])
    return int(_MAX_HELD // (_n_points(gamma) * width)) * gamma.operator.traits.pointwise


def make_jacobian(
    gamma: Discretization, point: Point, scale: Array, effort: Effort, clipped: bool = False
) -> Jacobian:
    """Build J at ``point``, from the operator's own derivative if it has one.

    If ``clipped``, a change in f is taken to be constant beyond the box of the training states.
    """
    if not gamma.operator.traits.linearizes:
        return Jacobian(gamma, point, scale, effort)
    if gamma.operator.traits.tabulates:
        return _OnMesh(gamma, point, scale, clipped)
    if not clipped and (product := gamma.operator.linearize_on_line(gamma.batch)) is not None:
        return _OnLine(gamma, point, scale, product)
    m = point.values.shape[1]
    form = _form(gamma, m)[0]
    if form is Jacobian:
        return Jacobian(gamma, point, scale, effort)
    terms: Terms = (
        gamma.sensitivities(point)
        if _can_be_held(gamma, m)
        else gamma.sensitivities_in_blocks(point, _rows_per_block(gamma, m))
    )
    if clipped:
        box = gamma.batch.X.min(0), gamma.batch.X.max(0)
        terms = (
            [Sensitivity(np.clip(points, *box), weights) for points, weights in share]
            for share in terms
        )
    return form(gamma, point, scale, terms)


def is_direct(gamma: Discretization, m: int) -> bool:
    """Tell whether Newton's step comes from a factorised matrix, or from sweeps as good."""
    form, size = _form(gamma, m)
    d, n_cells = gamma.space.domain.n_dims, gamma.space.n_cells
    factors = d <= 1 and worth_factoring(d, n_cells, size) and not sweeps_first(d, n_cells, size)
    return form is _Dense or (form is _Sparse and factors and gamma.batch.line is None)


def newton_pays(gamma: Discretization, m: int) -> bool:
    """Tell whether Newton's method is likely to be quicker than Anderson's."""
    form, size = _form(gamma, m)
    traits = gamma.operator.traits
    if traits.tabulates or (traits.costly_step and traits.linearizes):
        return True
    return form is _Sparse or (form is _Dense and size <= CHEAP_DENSE)
