"""The mesh on which a model is tabulated, and the matrices by which its shocks average a table.

A *table* has the values of some function at the nodes of a mesh, in some cells. Its shape is
``(n_1, ..., n_d, combinations, chain, outputs)``. Shocks that move one variable average it by one
small matrix, however many nodes their rule has. A shock that moves several adds a short sum.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Array, cartesian, row_product
from .._numerics.tensor import Interpolant
from ..integrators import GaussHermite, Rule, Trapezoid
from ..problems._independent import Shock
from ..problems._outcomes import Outcomes
from ..problems._structure import Structure
from ._batch import Function

#: Shocks that move the same variable have at most the square of a lone shock's nodes over this.
_JOINT_SAVING = 135
#: A common shock, whose every node is a pass over the table, has this many nodes; or, if that is
#: more, this multiple of the square root of a lone shock's.
_COMMON_NODES, _COMMON_SHARE = 15, 0.85
#: Beside enumerated shocks, each other one has this many times their nodes.
_FREE_NODES = 40
#: A joint node of the enumerated shocks is dropped if it has less than this weight.
_UNLIKELY = 1e-9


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
        return self._outcomes_under(self.integrator)

    @cached_property
    def short_outcomes(self) -> Outcomes:
        """The same with two nodes for each enumerated shock, for a first, rough search."""
        return self._outcomes_under(GaussHermite(2))

    def _outcomes_under(self, integrator: Any) -> Outcomes:
        structure = self.structure
        if structure.rule is None or not structure.enumerated:
            return structure.outcomes
        moves, weights = _joint(structure.enumerated, lambda s: integrator.rule(s.law))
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
    def _offsets(self) -> Array:
        numbers = range(len(self.structure.kernels))
        return np.array([[self._offset(n, j) for j in range(len(self.axes))] for n in numbers]).T

    def _offset(self, number: int, j: int) -> float:
        """Return how far W's nodes in variable j lie above the table's, under one kernel.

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
            points = a[:, [j]] * (axis.nodes + self._offsets[j, number]) + b[:, [j]]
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
