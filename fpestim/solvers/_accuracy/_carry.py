"""Carrying defects through the linearised operator: e = d + Γ′e, on the probes."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._numerics.arrays import Array, even_slices
from ..._numerics.krylov import solve_shifted
from ...operators import Batch
from ...operators._batch import Function, NodeAware, averaged
from .._discretization._factoring import factor_by_stage
from .._discretization._jacobian import coefficient_slopes, stack_by_output
from .._parts import Approximation
from .._solution import Fit
from ._survey import Survey, select

#: What the Krylov solve may leave of a defect. Even a slow mode then stays below the defect itself.
_KRYLOV_TOL = 1e-3
#: Its most products, when each is a matrix product and when each is a step of the operator.
_MAX_PRODUCTS, _MAX_STEPS = 300, 40
#: The relative size of a difference, well above an inner solve's noise.
_DIFFERENCE = 1e-6
#: Numbers in the table of the interpolator's basis at one block of next states.
_MAX_ENTRIES = 2e6
#: Numbers in a dense derivative, which grow with the square of the cells.
_MAX_DENSE = 5e7


class Sum(NodeAware):
    """A function with a change added to it."""

    def __init__(self, f: Function, change: Function) -> None:
        self._f, self._change = f, change

    def __call__(self, X: Array, n_nodes: int = 1) -> Array:
        return self._f(X) + self._change(X)

    def averaged(self) -> Function | None:
        f, change = averaged(self._f), averaged(self._change)
        return Sum(f, change) if f and change else None


class Carrier:
    """Γ′ on errors that are given at the probes. ``size`` is that of each output of f."""

    def __init__(self, fit: Fit, survey: Survey, interpolator: Any, size: Array) -> None:
        self._fit, self._survey, self._size = fit, survey, size
        self._function = Approximation(interpolator, fit.space)
        self._function.place(survey.X[:: self._function.n_values, : fit.space.domain.n_dims])

    def interpolate(self, errors: Array) -> Approximation:
        """It lasts until the carrier is next used."""
        self._function.fit(errors)
        return self._function

    def basis_matrix(self, X: Array) -> Any:
        return self._function.basis_matrix(X)

    def through(self, change: Function, size: float) -> Array:
        """Γ′ applied to a change in next period's function, of about this relative size."""
        survey, fit = self._survey, self._fit
        if fit.operator.traits.linearizes:
            return sum(  # type: ignore[return-value]
                np.einsum("qnab,qnb->na", weights, change(points).reshape(*weights.shape[:2], -1))
                for points, weights in survey.terms
            )
        h = _DIFFERENCE / max(size, 1e-300)
        batch = replace(self._batch, guess=survey.values + survey.defect)
        moved = fit.operator.step(Sum(fit.following, lambda X: h * change(X)), batch)
        return np.nan_to_num((moved - self._base) / h, posinf=0, neginf=0) * survey.valid[:, None]

    @cached_property
    def _batch(self) -> Batch:
        survey = self._survey
        # An operator is not shown again the states at which it has failed.
        X = np.where(survey.valid[:, None], survey.X, survey.X[survey.valid.argmax()])
        return Batch.of(self._fit.space, X, self._fit.rule)

    @cached_property
    def _base(self) -> Array:
        if self._fit.operator.equations is None:  # Then the survey's step was exact.
            return self._survey.values + self._survey.defect
        return self._fit.operator.step(self._fit.following, self._batch)

    @cached_property
    def _slopes(self) -> Any:
        """The derivative by the interpolator's coefficients, if the operator gives one."""
        survey, basis = self._survey, self._function.basis_matrix
        if not self._fit.operator.traits.linearizes:
            return None
        (n, m), row = survey.values.shape, basis(survey.X[:1])
        if not sparse.issparse(row) and n * row.size * m * m > _MAX_DENSE:
            return None
        width = row.nnz if sparse.issparse(row) else row.size
        entries = width * m * m * sum(len(points) for points, _ in survey.terms)
        blocks = even_slices(n, min(int(entries / _MAX_ENTRIES) + 1, n))
        if len(blocks) == 1:
            return coefficient_slopes(basis, survey.terms)
        parts = [coefficient_slopes(basis, select(survey, np.arange(n)[b]).terms) for b in blocks]
        return stack_by_output(parts, m)

    @cached_property
    def matrix(self) -> Any:
        """Γ′ as a sparse matrix on errors that are ordered by output, if it is known as one."""
        return self.by_probe(self._slopes) if sparse.issparse(self._slopes) else None

    def matrix_of(self, earlier: Survey) -> Any:
        """The same for the derivative of the period before, on a mesh."""
        if not earlier.terms:
            return None
        return self.by_probe(coefficient_slopes(self._function.basis_matrix, earlier.terms))

    def by_probe(self, slopes: Any) -> Any:
        """A derivative by a mesh's coefficients, as one by the values at its probes."""
        n, n_values = len(self._survey.X), self._function.n_values
        if n_values == 1:
            return slopes
        order = np.arange(slopes.shape[1]).reshape(-1, n_values, n // n_values)
        return slopes[:, order.transpose(0, 2, 1).ravel()]

    @cached_property
    def _factors(self) -> Any:
        matrix = self.matrix
        if matrix is None:
            return None
        fit = self._fit
        return factor_by_stage(matrix, fit.space, fit.operator.stages, len(self._size))

    def solve(self, defect: Array) -> Array:
        """The errors ``(n, m)`` that a defect builds up to."""
        n, m = defect.shape
        if not defect.any():
            return defect
        if self._factors is not None:
            return self._factors.solve(defect.T.ravel()).reshape(m, n).T
        unit = np.repeat(self._size, n)

        def apply(z: Array) -> Array:
            if self.matrix is not None:
                return self.matrix @ (z * unit) / unit
            change = self.interpolate((z * unit).reshape(m, n).T)
            if self._slopes is not None:
                return self._slopes @ change.coefficients.T.ravel() / unit
            return self.through(change, abs(z).max()).T.ravel() / unit

        limit = _MAX_PRODUCTS if self._fit.operator.traits.linearizes else _MAX_STEPS
        found = solve_shifted(apply, defect.T.ravel() / unit, _KRYLOV_TOL, limit)
        return (found * unit).reshape(m, n).T

    def influence(self, weights: Array) -> Array | None:
        """How much a defect at each probe adds to a weighted sum of relative errors, if known."""
        matrix = self.matrix
        if matrix is None:
            return None
        unit = np.repeat(self._size, len(weights))
        right = np.tile(weights, len(self._size))
        if self._factors is not None:
            found = self._factors.solve(right / unit, transposed=True) * unit
        else:
            found = solve_shifted(
                lambda z: matrix.T @ (z / unit) * unit, right, _KRYLOV_TOL, _MAX_PRODUCTS
            )
        return abs(found).reshape(len(self._size), -1).T
