"""Carrying defects through the linearised operator: e = d + Γ′e, on the probes."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.arrays import Array, even_slices
from .._parts.approximation import Approximation
from .._parts.linear_system import LinearSystem, factor_by_stage, sweeps_first
from .._parts.slopes import by_state, coefficient_slopes, stack_by_output
from .._records import Fit
from ..operators import Batch, Sensitivity
from ..operators._batch import Function, NodeAware, averaged
from .defects import DefectSample, select

#: What a Krylov solve may leave of the largest defect: so little that, carried at the slowest rate,
#: it stays below this share of that defect; but within these limits.
_LEFT, _KRYLOV_TOLS = 0.3, (1e-3, 0.02)
#: Of a smaller defect it leaves at most this share.
_ROUGHEST = 0.1
#: The same for influences, which only steer the refinement.
_INFLUENCE_TOL = 0.02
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


class Propagator:
    """Γ′ on errors that are given at the probes. ``size`` is that of each output of f."""

    def __init__(self, fit: Fit, sample: DefectSample, interpolator: Any, size: Array) -> None:
        self._fit, self._sample, self._size = fit, sample, size
        self._function = Approximation(interpolator, fit.space)
        self._function.place(sample.X[:: self._function.n_values, : fit.space.domain.n_dims])

    def interpolate(self, errors: Array) -> Approximation:
        """It lasts until the propagator is next used."""
        self._function.fit(errors)
        return self._function

    def through(self, change: Function, size: float) -> Array:
        """Apply Γ′ to a change in next period's function, of about this relative size."""
        sample, fit = self._sample, self._fit
        if fit.operator.traits.linearizes:
            return sum(  # type: ignore[return-value]
                np.einsum("qnab,qnb->na", weights, change(points).reshape(*weights.shape[:2], -1))
                for points, weights in sample.terms
            )
        h = _DIFFERENCE / max(size, 1e-300)
        batch = replace(self._batch, guess=sample.values + sample.defect)
        moved = fit.operator.step(Sum(fit.following, lambda X: h * change(X)), batch)
        return np.nan_to_num((moved - self._base) / h, posinf=0, neginf=0) * sample.valid[:, None]

    @cached_property
    def _batch(self) -> Batch:
        sample = self._sample
        # An operator is not shown again the states at which it has failed.
        X = np.where(sample.valid[:, None], sample.X, sample.X[sample.valid.argmax()])
        return Batch.of(self._fit.space, X, self._fit.rule)

    @cached_property
    def _base(self) -> Array:
        if self._fit.operator.equations is None:  # Then the sample's step was exact.
            return self._sample.values + self._sample.defect
        return self._fit.operator.step(self._fit.following, self._batch)

    @cached_property
    def _slopes(self) -> Any:
        """The derivative by the interpolator's coefficients, if the operator gives one."""
        sample, function = self._sample, self._function
        if not self._fit.operator.traits.linearizes:
            return None
        (n, m), row = sample.values.shape, function.basis_matrix(sample.X[:1])
        if not sparse.issparse(row) and n * row.size * m * m > _MAX_DENSE:
            return None
        width = row.nnz if sparse.issparse(row) else row.size
        entries = width * m * m * sum(len(points) for points, _ in sample.terms)
        blocks = even_slices(n, int(entries / _MAX_ENTRIES) + 1)
        if len(blocks) == 1:
            return coefficient_slopes(function, sample.terms)
        parts = [
            coefficient_slopes(function, select(sample, np.arange(n)[b]).terms) for b in blocks
        ]
        return stack_by_output(parts, m)

    @cached_property
    def matrix(self) -> Any:
        """Γ′ as a sparse matrix on errors that are ordered by output, if it is known as one."""
        return self._by_probe(self._slopes) if sparse.issparse(self._slopes) else None

    def matrix_of(self, earlier: DefectSample) -> Any:
        """Return the derivative of the period before by the errors at this mesh's probes."""
        return self.on_probes(earlier.terms) if earlier.terms else None

    def on_probes(self, terms: list[Sensitivity]) -> Any:
        """Turn any derivative into a matrix on the values at the mesh's probes."""
        return self._by_probe(coefficient_slopes(self._function, terms))

    def _by_probe(self, slopes: Any) -> Any:
        return by_state(slopes, self._function.n_values, slopes.shape[1] // len(self._sample.X))

    @cached_property
    def _factors(self) -> Any:
        matrix = self.matrix
        if matrix is None:
            return None
        fit = self._fit
        return factor_by_stage(matrix, fit.space, fit.operator.stages, len(self._size))

    def _system(self, transposed: bool = False) -> LinearSystem:
        """Describe I − Γ′ on errors that are ordered by output, or its transpose."""
        fit, (n, m) = self._fit, self._sample.values.shape
        units = np.repeat(1 / self._size if transposed else self._size, n)
        if self.matrix is None:
            limit = _MAX_PRODUCTS if fit.operator.traits.linearizes else _MAX_STEPS
            return LinearSystem(self._product, units, max_products=limit)

        def directly(right: Array) -> Array | None:
            return self._factors and self._factors.solve(right, transposed)

        in_one_stage, space = len(fit.operator.stages) <= 1, fit.space
        sweeps = in_one_stage and sweeps_first(space.domain.n_dims, space.n_cells, n * m)
        matrix, row_length = self.matrix.T if transposed else self.matrix, self.matrix.nnz / (n * m)
        system = LinearSystem(matrix.dot, units, row_length if sweeps else None, directly)
        if sweeps or not self._factors or self._factors.is_cheap:
            return system
        sizes = np.fmax(abs(self._sample.values), self._size).T.ravel()
        return system.sparing_the_factors(row_length, 1 / sizes if transposed else sizes)

    def _product(self, z: Array) -> Array:
        """Apply Γ′ to errors that are ordered by output, through their interpolant."""
        errors = z.reshape(len(self._size), -1).T
        change = self.interpolate(errors)
        if self._slopes is not None:
            return self._slopes @ change.coefficients.T.ravel()
        return self.through(change, abs(errors / self._size).max()).T.ravel()

    def carry(self, defects: dict[str, Array]) -> dict[str, Array]:
        """Return the errors ``(n, m)`` that defects build up to."""
        sizes = {name: np.linalg.norm(defect / self._size) for name, defect in defects.items()}
        rate = np.nan_to_num(self._fit.ending.progress.rate, nan=1.0)
        left = np.clip(_LEFT * (1 - rate), *_KRYLOV_TOLS) * max(sizes.values())
        return {
            name: self._solve(defect, min(left / sizes[name], _ROUGHEST)) if sizes[name] else defect
            for name, defect in defects.items()
        }

    def _solve(self, defect: Array, rtol: float) -> Array:
        return self._system().solve(defect.T.ravel(), rtol).reshape(defect.shape[::-1]).T

    def influence(self, weights: Array) -> Array | None:
        """Return how much a defect at each probe adds to a weighted sum of errors, if known."""
        if self.matrix is None:
            return None
        right = (weights / self._size[:, None]).ravel()
        found = self._system(transposed=True).solve(right, _INFLUENCE_TOL)
        return abs(found.reshape(len(self._size), -1).T * self._size)
