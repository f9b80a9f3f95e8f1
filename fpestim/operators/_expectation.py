"""The expectation of a table, as a function W of the post-decision state.

A *table* has the values of some function at the nodes of a mesh, in some cells. Its shape is
``(n_1, ..., n_d, combinations, chain, outputs)``. Shocks that move one variable average it by one
small matrix, however many nodes their rule has. A shock that moves several adds a short sum.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Array, cartesian, map_blocks, row_product
from .._numerics.splines import to_sparse
from .._numerics.tensor import Interpolant, along_axes, along_axis
from ..integrators import Rule, Trapezoid
from ..problems._independent import Shock
from ..problems._outcomes import Outcomes
from ..problems._structure import Structure
from ._batch import Function

#: ``source(combinations)``: the table in these combinations of the discrete states.
Source = Callable[[Array], Array]
#: For some predetermined variables, the only post-decision values that will be asked for.
Fixed = dict[int, Array]

#: Shocks that move the same variable have at most the square of a lone shock's nodes over this.
_JOINT_SAVING = 135
#: A common shock, whose every node is a pass over the table, has this many nodes; or, if that is
#: more, this multiple of the square root of a lone shock's.
_COMMON_NODES, _COMMON_SHARE = 15, 0.85
#: Beside enumerated shocks, each other one has this many times their nodes.
_FREE_NODES = 40
#: A joint node of the enumerated shocks is dropped if it has less than this weight.
_UNLIKELY = 1e-9
#: A predetermined value may differ from the expected one by this share of the mesh's width.
_ROUNDING = 1e-12


class _Passes(NamedTuple):
    """A kernel on a mesh. Each matrix acts on one variable, and ``None`` is the identity."""

    own: list[Array | None]
    #: For each common shock and each of its nodes, a weight and the matrices by variable.
    common: list[list[tuple[float, dict[int, Array]]]]


@dataclass(frozen=True, eq=False)
class Mesh:
    """The nodes on which a model is tabulated, and the rule for each of its shocks."""

    structure: Structure
    axes: Sequence[Interpolant]
    integrator: Any
    #: A risk transform and its inverse. W is then the certainty equivalent, which is as easy to
    #: interpolate as the value itself.
    risk: tuple[Function, Function] | None = None
    #: The matrices so far. Meshes that differ only in their axes share it.
    _known: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def nodes(self) -> list[Array]:
        return [axis.nodes for axis in self.axes]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def states(self, combinations: Array) -> Array:
        """Return the full states at which a table has its values, in its order."""
        cells, points = self.structure.space.cells, cartesian(self.nodes)
        if cells is None:
            return points
        return row_product([points, cells.values[cells.numbers(combinations)]])

    def as_table(self, values: Array) -> Array:
        """Give values at ``states`` the shape of a table."""
        cells = self.structure.space.cells
        n_values = 1 if cells is None else cells.per_combination
        return values.reshape(*self.shape, -1, n_values, values.shape[1])

    def with_nodes(self, j: int, nodes: Array) -> "Mesh":
        """Return the mesh with other nodes in one variable."""
        axes = [axis.on(nodes) if i == j else axis for i, axis in enumerate(self.axes)]
        return replace(self, axes=axes)

    def with_integrator(self, integrator: Any) -> "Mesh":
        """Return the mesh with another rule for each shock."""
        return Mesh(self.structure, self.axes, integrator, self.risk)

    @property
    def neutral(self) -> "Mesh":
        """The same mesh without a risk transform. It serves for small changes in a table."""
        return self if self.risk is None else replace(self, risk=None)

    @cached_property
    def flat(self) -> "Mesh":
        """The same mesh, with functions that are constant beyond it."""
        return replace(self, axes=[Interpolant(a.nodes, a.degree, "clip") for a in self.axes])

    @cached_property
    def outcomes(self) -> Outcomes:
        """The terms that are summed one by one: those of the discrete and the enumerated shocks."""
        structure = self.structure
        if structure.rule is None or not structure.enumerated:
            return structure.outcomes
        moves, weights = _joint(structure.enumerated, lambda s: self.integrator.rule(s.law))
        likely = abs(weights) > _UNLIKELY
        nodes, weights = structure.rule[0] + moves[likely], weights[likely]
        return structure.outcomes_under((nodes, weights / weights.sum()))

    def placed(self, points: Array, kernels: Array | int) -> Array:
        """Return where post-decision states lie among the nodes."""
        if self.structure.positive:
            points = np.array(points)
        for j in self.structure.positive:
            points[:, j] -= self._offsets[j][kernels]
        return points

    @cached_property
    def _offsets(self) -> dict[int, Array]:
        numbers = range(len(self.structure.kernels))
        return {j: np.array([self._offset(n, j) for n in numbers]) for j in self.structure.positive}

    def _offset(self, number: int, j: int) -> float:
        """Return how far W's nodes in variable j lie above the table's.

        Cash is savings plus income, so its post-decision value is at least the median income. From
        any less, a low income would lead below zero, and the wild values that W has there would
        spoil its interpolation. Its nodes therefore begin where no shock does that.
        """
        kernel = self.structure.kernels[number]
        shared = any(j in moved for _, moved in kernel.common)
        if j not in self.structure.positive or shared or not kernel.own[j]:
            return 0.0
        _, a, b = self._maps(number, kernel.own[j])
        least = np.max(-b[:, j] / a[:, j], where=a[:, j] > 0, initial=0)
        return max(least - max(self.axes[j].nodes[0], 0), 0.0)

    def passes(self, number: int) -> _Passes:
        """Return the matrices that take the expectation under one of the kernels."""
        kernel = self.structure.kernels[number]
        own = [self._matrices(number, s, j)[0] if s else None for j, s in enumerate(kernel.own)]
        common = []
        for shock, moved in kernel.common:
            by_node = zip(*(self._matrices(number, [shock], j) for j in moved.tolist()))
            weights = self._maps(number, [shock])[0]
            common.append(
                [(w, dict(zip(moved, matrices))) for w, matrices in zip(weights, by_node)]
            )
        return _Passes(own, common)

    def _matrices(self, number: int, shocks: list[int], j: int) -> list[Array]:
        """Return variable j's matrix for its own shocks, or one for each node of a common shock."""
        if (key := (number, *shocks, axis := self.axes[j])) not in self._known:
            weights, a, b = self._maps(number, shocks)
            points = a[:, [j]] * (axis.nodes + self._offset(number, j)) + b[:, [j]]
            own = shocks == self.structure.kernels[number].own[j]
            self._known[key] = (
                [axis.matrix(points, weights)] if own else [*map(axis.matrix, points)]
            )
        return self._known[key]

    def _maps(self, number: int, shocks: list[int]) -> tuple[Array, Array, Array]:
        """Return the weights of some shocks' joint nodes, and the kernel's a and b at each."""
        if (key := (number, *shocks)) not in self._known:
            kernel = self.structure.kernels[number]
            rule = partial(self._rule, n_shocks=len(shocks), own=shocks in kernel.own)
            moves, weights = _joint([self.structure.shocks[i] for i in shocks], rule)
            self._known[key] = weights, *self.structure.maps(kernel, moves)
        return self._known[key]

    def _rule(self, shock: Shock, n_shocks: int, own: bool) -> Rule:
        """Return the integrator's rule for a shock, or a shorter one if that costs too much."""
        rule = Rule(*map(np.asarray, self.integrator.rule(shock.law)))
        if self.structure.enumerated:
            rule = Trapezoid(_FREE_NODES * len(rule.weights)).rule(shock.law)
        n = len(rule.weights)
        most = (n * n / _JOINT_SAVING) ** (1 / n_shocks) if own else _COMMON_SHARE * math.sqrt(n)
        most = max(round(most), _COMMON_NODES if n_shocks <= 3 else 5)
        return rule if n <= most else Trapezoid(most).rule(shock.law)


def _joint(shocks: list[Shock], rule_for: Callable[[Shock], Any]) -> tuple[Array, Array]:
    """Return the moves and the weights of some shocks' joint nodes."""
    moves, weights = np.zeros((1, 1)), np.ones(1)
    for shock in shocks:
        rule = Rule(*map(np.asarray, rule_for(shock)))
        moves = (moves[:, None] + shock.moves(rule.nodes)).reshape(-1, len(shock.loading))
        weights = np.outer(weights, rule.weights).ravel()
    return moves, weights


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
        chain, parts, strides = self._structure.space.chain, [], []
        first: Any = 0
        stride = math.prod(self._sizes)
        if chain is not None:
            first = chain.index_of(points) * stride
        for j, (axis, x) in enumerate(zip(self.mesh.axes, points.T)):
            stride //= self._sizes[j]
            if j not in self.fixed:
                place, weights = axis.local(x)
                parts.append(weights)
                strides.append(stride)
            else:
                values = self.fixed[j]
                place = np.searchsorted((values[1:] + values[:-1]) / 2, x)
                if (abs(values.take(place) - x) > _ROUNDING * np.ptp(axis.nodes)).any():
                    return None
            first = first + place * stride
        if not parts:
            return np.array([first]), np.ones((1, len(points)))
        offsets = cartesian([np.arange(len(w)) * s for w, s in zip(parts, strides)]).sum(1)
        weights = parts[0]
        for more in parts[1:]:
            weights = (weights[:, None] * more).reshape(-1, len(points))
        return first + offsets.astype(np.intp)[:, None], weights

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
    """W for one table. Each kernel and combination is worked out when it is first needed."""

    def __init__(self, lookup: Lookup, source: Source) -> None:
        self.lookup, self.source = lookup, source
        self._slots = np.full(len(lookup.mesh.structure.kernels) * lookup.n_combinations, -1)
        self._coefficients: Any = None

    def __call__(self, points: Array, kernels: Array | int = 0) -> Array:
        """Return W at full post-decision states, ``(n, outputs)``."""
        starts, placed = self._starts(points, kernels), self.lookup.mesh.placed(points, kernels)

        def block(rows: slice) -> Array:
            if (located := self.lookup.locate(placed[rows])) is None:
                return self._general(points[rows], np.broadcast_to(kernels, len(points))[rows])
            places = located[0] if starts is None else located[0] + starts[rows]
            return np.einsum("kwn,wn->kn", self._coefficients.take(places, axis=1), located[1]).T

        return map_blocks(block, len(points), self.lookup.width + 4, 64)

    @cached_property
    def _general(self) -> "Expectation":
        return Expectation(self.lookup.general, self.source)

    def _starts(self, points: Array, kernels: Array | int) -> Array | None:
        """Work out what is missing, and return where each point's coefficients start."""
        only = len(self._slots) == 1
        keys = np.zeros(1, int) if only else self.lookup.keys(points, kernels)
        if len(missing := np.unique(keys[self._slots.take(keys) < 0])):
            new = self.lookup.coefficients_for(missing, self.source)
            self._slots[missing] = self._slots.max() + 1 + np.arange(len(missing))
            old = self._coefficients
            self._coefficients = new if old is None else np.hstack([old, new])
        return None if only else self._slots.take(keys) * self.lookup.size


@dataclass(frozen=True)
class Slopes:
    """How n targets depend on W: ``weights`` is ``(q, n, m, k)``, for q points each."""

    points: Array
    kernels: Array | int
    weights: Array
    fixed: Fixed

    def __getitem__(self, rows: Array) -> "Slopes":
        q, n = self.weights.shape[:2]
        at = (np.arange(q)[:, None] * n + rows).ravel()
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
