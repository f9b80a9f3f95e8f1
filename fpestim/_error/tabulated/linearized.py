"""Carrying a defect at the nodes of a mesh through the operator's derivative J."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..._parts.defaults import is_finite_lived
from ..._parts.linear_system import LinearSystem
from ...operators._expectation import Expectation, Lookup, Slopes, as_source

#: The share of a defect that a linear solve may leave.
_RTOL = 0.01


@dataclass(frozen=True, eq=False)
class Linearized:
    """J where f has these ``values`` at the nodes ``X``.

    Each of the ``shares`` has the slopes of some targets, and their places among the nodes.
    """

    operator: Any
    shares: list[tuple[Slopes, Array]]
    X: Array
    values: Array

    def carry(self, defect: Array, scale: Array) -> Array:
        """Solve (I − J) e = defect, and return the change that e makes in the table."""
        if is_finite_lived(self.operator):
            return self._stage_by_stage(defect)
        system = LinearSystem(self._product, np.tile(scale, len(defect)))
        error = system.solve(defect.ravel(), _RTOL).reshape(defect.shape)
        return self.operator.mesh.as_table(np.einsum("nkm,nm->nk", self._by_value, error))

    @cached_property
    def _by_value(self) -> Array:
        return self.operator.table_slopes(self.X, self.values)

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        slopes, places = zip(*self.shares)
        product = self.operator.product_on_mesh(slopes, self.X, self._by_value)
        order, shape = np.argsort(np.concatenate(places)), self.values.shape
        return lambda z: product(z.reshape(shape))[order].ravel()

    def _stage_by_stage(self, defect: Array) -> Array:
        """In a finite life each age depends only on later ones, so that one sweep solves it."""
        mesh, by_value = self.operator.mesh, self._by_value
        change = np.zeros(by_value.shape[:2])
        table, combinations = (
            mesh.as_table(change),
            self.operator.space.cells.combination_of(self.X),
        )
        lookups = [Lookup(mesh.neutral, slopes.fixed) for slopes, _ in self.shares]
        for stage in self.operator.stages:
            for lookup, (slopes, places) in zip(lookups, self.shares):
                rows = np.flatnonzero(np.isin(combinations[places], stage.combinations))
                W, part, at = Expectation(lookup, as_source(table)), slopes[rows], places[rows]
                error = defect[at] + part.of(W(part.points, part.kernels))
                change[at] = np.einsum("nkm,nm->nk", by_value[at], error)
        return table
