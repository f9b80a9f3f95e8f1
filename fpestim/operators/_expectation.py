"""The expectation of a table on a ``Mesh``, as a function W of the post-decision state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import starmap
from typing import Any

import numpy as np

from .._numerics.arrays import Array, cartesian, map_blocks
from .._numerics.splines import PiecewisePolynomial, to_sparse
from .._numerics.tensor import along_axes, along_axis
from ._batch import by_outcome
from ._mesh import Mesh

#: ``source(combinations)``: the table in these combinations of the discrete states.
Source = Callable[[Array], Array]
#: For some predetermined variables, the only post-decision values that will be asked for.
Fixed = dict[int, Array]

#: A predetermined value may differ from the expected one by this share of the mesh's width.
_ROUNDING = 1e-12
#: W is turned into polynomials once it has been read this often for each of their coefficients,
#: unless they would have more than so many.
_READINGS, _MAX_COEFFICIENTS = 0.1, 6e6


class Lookup:
    """How W is stored and read. A ``fixed`` variable is evaluated beforehand, and then indexed."""

    def __init__(self, mesh: Mesh, fixed: Fixed) -> None:
        self.mesh, self.fixed, self._structure = mesh, fixed, mesh.structure
        self._last = [
            axis.matrix(fixed[j]) if j in fixed else axis.to_coefficients
            for j, axis in enumerate(mesh.axes)
        ]
        self._sizes = [len(fixed.get(j, axis)) for j, axis in enumerate(mesh.axes)]
        self._merged: dict[int, list[Any]] = {}
        cells = self._structure.space.cells
        self.n_combinations = 1 if cells is None else cells.n_combinations
        #: The coefficients of one output in one combination.
        self.size = math.prod(self._sizes) * (1 if cells is None else cells.per_combination)
        #: The coefficients that one value depends on, at most.
        self.width = math.prod(1 if j in fixed else 4 for j in range(len(mesh.axes)))

    def coefficients(self, table: Array, kernel: int) -> Array:
        """Take the expectation of a table. The result is ``(outputs, combinations × size)``."""
        if self.mesh.risk is not None:
            found = along_axes(self._last, self._certain(table, kernel))
        elif self.mesh.structure.kernels[kernel].common:
            found = along_axes(self._last, self._averaged(table, kernel))
        else:
            if kernel not in self._merged:
                own = self.mesh.passes(kernel).own
                self._merged[kernel] = list(starmap(self._after, enumerate(own)))
            found = self._over_the_chain(along_axes(self._merged[kernel], table), 1)
        return np.moveaxis(found, 2, 0).reshape(found.shape[2], -1)

    def _averaged(self, table: Array, kernel: int) -> Array:
        """Return the expectation of a table, at its own nodes."""
        passes = self.mesh.passes(kernel)
        d = len(passes.own)
        table = np.moveaxis(along_axes(passes.own, table), range(-d, 0), range(d))
        for terms in passes.common:
            table = _under_a_common_shock(terms, table)
        return self._over_the_chain(table, table.ndim - 2)

    def _certain(self, table: Array, kernel: int) -> Array:
        """Return the certainty equivalent; where interpolation leaves none, the expectation."""
        assert self.mesh.risk is not None
        transform, inverse = self.mesh.risk
        expected = self._averaged(transform(table.reshape(-1, 1)).reshape(table.shape), kernel)
        found = inverse(expected.reshape(-1, 1)).reshape(table.shape)
        lost = ~np.isfinite(found)
        return np.where(lost, self._averaged(table, kernel), found) if lost.any() else found

    def _over_the_chain(self, table: Array, axis: int) -> Array:
        chain = self._structure.space.chain
        if chain is None or not self._structure.averages_chain:
            return table
        return along_axis(chain.transition_matrix, table, axis)

    def _after(self, j: int, own: Array | None) -> Array | None:
        """Return one matrix for variable j's own shocks and then its last pass."""
        if own is None:
            return self._last[j]
        return self._last[j] @ own if j in self.fixed else self.mesh.axes[j].coefficients_of(own)

    def keys(self, points: Array, kernels: Array | int) -> Array:
        """Number the pairs of a kernel and a combination that these points need."""
        cells = self._structure.space.cells
        combination = np.zeros(len(points), int) if cells is None else cells.combination_of(points)
        return kernels * self.n_combinations + combination

    def locate(self, points: Array) -> tuple[Array, Array] | None:
        """Return the places in a combination, and the weights, that give W at some points.

        Both are ``(width, n)``. The result is ``None`` if a fixed variable has another value.
        """
        if (places := self._places(points)) is None:
            return None
        parts, strides, stride = [], [], math.prod(self._sizes)
        first = places[0] * stride
        for j, axis in enumerate(self.mesh.axes):
            stride //= self._sizes[j]
            if j in self.fixed:
                place = places[1][j]
            else:
                place, weights = axis.local(points[:, j])
                parts.append(weights)
                strides.append(stride)
            first = first + place * stride
        if not parts:
            return np.array([first]), np.ones((1, len(points)))
        offsets = cartesian([np.arange(len(w)) * s for w, s in zip(parts, strides)]).sum(1)
        weights = parts[0]
        for more in parts[1:]:
            weights = (weights[:, None] * more).reshape(-1, len(points))
        return first + offsets.astype(np.intp)[:, None], weights

    def _places(self, points: Array) -> tuple[Any, dict[int, Array]] | None:
        """Number the chain's values and each fixed variable's; ``None`` if one has another."""
        chain, places = self._structure.space.chain, {}
        for j, (edges, rounding) in self._edges.items():
            places[j] = edges.searchsorted(points[:, j])
            if (abs(self.fixed[j].take(places[j]) - points[:, j]) > rounding).any():
                return None
        return 0 if chain is None else chain.index_of(points), places

    @cached_property
    def _edges(self) -> dict[int, tuple[Array, float]]:
        return {
            j: ((values[1:] + values[:-1]) / 2, _ROUNDING * np.ptp(self.mesh.nodes[j]))
            for j, values in self.fixed.items()
        }

    def as_polynomials(self, coefficients: Array) -> Callable[[Array, Any], Array | None]:
        """Return W as a function of points and of their slots among these ``coefficients``.

        It is twice as quick as the B-splines, and takes ``width`` times their memory.
        """
        axes, d, k = self.mesh.axes, len(self._sizes), len(coefficients)
        free = [j for j in range(d) if j not in self.fixed]
        table = coefficients.reshape(-1, *self._sizes)
        table = table.transpose(0, *(j + 1 for j in [*self.fixed, *free]))
        table = table.reshape(-1, math.prod(self._sizes[j] for j in free))
        pieces = PiecewisePolynomial([axes[j].spline for j in free], table, axes[0].extrapolate)
        outputs = np.arange(k)[:, None] * (len(table) // k)
        n_values = self.size // math.prod(self._sizes)

        def evaluate(points: Array, slots: Any) -> Array | None:
            if (places := self._places(points)) is None:
                return None
            group = slots * n_values + places[0]
            for j, place in places[1].items():
                group = group * self._sizes[j] + place
            return pieces([points[:, j] for j in free], outputs + group).T

        return evaluate

    @cached_property
    def general(self) -> "Lookup":
        """The lookup that serves any point."""
        return Lookup(self.mesh, {})

    def coefficients_for(self, keys: Array, source: Source) -> Array:
        """Return the coefficients for sorted keys, side by side."""
        kernels, combinations = np.divmod(keys, self.n_combinations)
        parts = [
            self.coefficients(source(combinations[kernels == kernel]), kernel)
            for kernel in np.unique(kernels).tolist()
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def linear_map(self, points: Array, kernels: Array | int) -> Callable[[Source], Array]:
        """Return the map from any table to W at these points, for repeated use."""
        if (located := self.locate(self.mesh.placed(points, kernels))) is None:
            return self.general.linear_map(points, kernels)
        keys, slots = np.unique(self.keys(points, kernels), return_inverse=True)
        matrix = to_sparse(located[0] + slots * self.size, located[1], len(keys) * self.size)
        return lambda source: np.column_stack(
            [matrix @ output for output in self.coefficients_for(keys, source)]
        )


def _under_a_common_shock(terms: list[tuple[float, dict[int, Array]]], table: Array) -> Array:
    """Sum over the nodes. With the moved variables first, each pass is one matrix product."""
    moved = list(terms[0][1])
    first = np.ascontiguousarray(np.moveaxis(table, moved, range(len(moved))))
    total = reduce(np.add, (w * along_axes(list(each.values()), first) for w, each in terms))
    return np.moveaxis(total, range(-len(moved), 0), moved)


class Expectation:
    """W for one table. Each key, a kernel in a combination, is worked out when it is first needed.

    A search reads W so often that it pays to expand the keys in use into polynomials.
    """

    def __init__(self, lookup: Lookup, source: Source) -> None:
        self.lookup, self.source = lookup, source
        n_keys = len(lookup.mesh.structure.kernels) * lookup.n_combinations
        #: Each key's slot among the coefficients and among the polynomials, or -1.
        self._slots, self._expanded = np.full((2, n_keys), -1)
        self._coefficients: Any = None
        self._polynomials: Any = None
        #: How often each key has been read from the coefficients since the last expansion.
        self._readings = np.zeros(n_keys, int)

    def __call__(self, points: Array, kernels: Array | int = 0) -> Array:
        """Return W at full post-decision states, ``(n, outputs)``."""
        lookup, placed = self.lookup, self.lookup.mesh.placed(points, kernels)
        keys = np.zeros(1, int) if len(self._slots) == 1 else lookup.keys(points, kernels)
        read, slots = self._reader(keys, len(points))

        def block(rows: slice) -> Array:
            found = read(placed[rows], slots if len(slots) == 1 else slots[rows])
            if found is None:
                return self._general(points[rows], np.broadcast_to(kernels, len(points))[rows])
            return found

        width = lookup.width + 4 if read == self._from_coefficients else 8
        return map_blocks(block, len(points), width, 64)

    @cached_property
    def _general(self) -> "Expectation":
        return Expectation(self.lookup.general, self.source)

    def _reader(self, keys: Array, n_points: int) -> tuple[Any, Array]:
        """Return the quickest way to read W under these keys, and their slots in it."""
        if (slots := self._expanded.take(keys)).min(initial=0) >= 0 and self._polynomials:
            return self._polynomials, slots
        lookup, counts = self.lookup, np.bincount(keys, minlength=len(self._slots))
        if len(missing := np.flatnonzero((counts > 0) & (self._slots < 0))):
            new, old = lookup.coefficients_for(missing, self.source), self._coefficients
            self._slots[missing] = self._slots.max() + 1 + np.arange(len(missing))
            self._coefficients = new if old is None else np.hstack([old, new])
        self._readings += counts * (n_points if len(keys) == 1 else 1)
        used, k = np.flatnonzero(self._readings), len(self._coefficients)
        size = len(used) * lookup.size * lookup.width * k
        pays = 0 < size <= min(self._readings.sum() / _READINGS, _MAX_COEFFICIENTS)
        if lookup.width == 1 or not pays:
            return self._from_coefficients, self._slots.take(keys)
        kept = self._coefficients.reshape(k, -1, lookup.size)[:, self._slots[used]]
        self._polynomials = lookup.as_polynomials(kept)
        self._expanded[:], self._readings[:] = -1, 0
        self._expanded[used] = np.arange(len(used))
        return self._polynomials, self._expanded.take(keys)

    def _from_coefficients(self, points: Array, slots: Array) -> Array | None:
        if (located := self.lookup.locate(points)) is None:
            return None
        places = located[0] if len(self._slots) == 1 else located[0] + slots * self.lookup.size
        return np.einsum("kwn,wn->kn", self._coefficients.take(places, axis=1), located[1]).T


@dataclass(frozen=True)
class Slopes:
    """How n targets depend on W: ``weights`` is ``(q, n, m, k)``, for q points each."""

    points: Array
    kernels: Array | int
    weights: Array
    fixed: Fixed

    def __getitem__(self, rows: Array) -> "Slopes":
        q, n = self.weights.shape[:2]
        at = by_outcome(rows, q, n)
        kernels = self.kernels if isinstance(self.kernels, int) else self.kernels[at]
        return Slopes(self.points[at], kernels, self.weights[:, rows], self.fixed)

    def of(self, values: Array) -> Array:
        """Return the change in the targets, given the change in W at the points."""
        q, n, _, k = self.weights.shape
        return np.einsum("qnmk,qnk->nm", self.weights, values.reshape(q, n, k))

    def under(self, mesh: Mesh, table: Array) -> Array:
        """Return the change in the targets, for a change in a whole table on any mesh."""
        W = Expectation(Lookup(mesh, self.fixed), as_source(table))
        return self.of(W(self.points, self.kernels))


def in_combinations(table: Array, own: Array, wanted: Array) -> Array:
    """Return some combinations of a table that has the ``own`` ones, and is zero in all others."""
    if np.array_equal(own, wanted):
        return table
    places = np.searchsorted(own, wanted).clip(max=len(own) - 1)
    return table[..., places, :, :] * (own[places] == wanted)[:, None, None]


def as_source(table: Array) -> Source:
    """Return the source of a table that has all combinations."""
    return partial(in_combinations, table, np.arange(table.shape[-3]))
