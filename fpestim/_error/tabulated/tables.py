"""A solution's table, the ways to enrich it, and the change in W that each leads to."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.arrays import Array, cartesian
from ..._numerics.tensor import along_axis
from ..._records import Fit
from ...integrators import Trapezoid
from ...operators import Batch
from ...operators._expectation import Expectation, Lookup, Slopes, as_source
from ...operators._mesh import Mesh
from ...operators._tabulated import Expecting
from .linearized import Linearized

#: A root need only be found to this share of its distance from the interpolated policy.
_SLACK = 0.01
#: A maximiser's choice in the middle of a gap is on the same hill as those at its ends if it is
#: within this share of their distance from their mean, or this share of its typical size.
_LEEWAY, _STILL = 0.3, 1e-4
#: A side is crossed by a choice that goes this share of the last gap beyond it.
_CROSSED = 0.01
#: A finer rule has this many times the nodes, and at least so many.
_RULE_GROWTH, _FEWEST_NODES = 2.3, 101


class Enriched(NamedTuple):
    """A table that is richer in one respect, and how that moves the targets at the old nodes."""

    #: The variable that has more nodes, or ``None`` if the rule has.
    variable: int | None
    mesh: Mesh
    table: Array
    defect: Array

    @property
    def W(self) -> Expectation:
        return expectation_of(self.mesh, self.table)


def expectation_of(mesh: Mesh, table: Array) -> Expectation:
    """Return W for a whole table, at any points."""
    return Expectation(Lookup(mesh, {}), as_source(table))


def finer_rule(integrator: Any, mesh: Mesh) -> Trapezoid:
    """Return the integrator that has over twice the nodes: for each shock, or all enumerated."""
    enumerated = mesh.structure.enumerated
    n_nodes = max(len(integrator.rule(s.law)[1]) for s in enumerated or mesh.structure.shocks)
    if enumerated:
        return Trapezoid(math.ceil(_RULE_GROWTH ** (1 / len(enumerated)) * n_nodes))
    return Trapezoid(max(round(_RULE_GROWTH * n_nodes), _FEWEST_NODES))


class _Added(NamedTuple):
    """The operator's step at further nodes of one variable."""

    batch: Batch
    W: Expectation
    values: Array
    table: Array
    undefined: Array


class Tables:
    """It takes one step at the nodes, which gives the ``targets`` and their derivative.

    A maximiser climbs from the solve's own ``starts``, if those are known.
    """

    def __init__(self, fit: Fit, starts: Array | None) -> None:
        operator: Any = fit.operator
        self._fit, self._operator, self.mesh = fit, operator, operator.mesh
        self._values = fit.function.on_grid(self.mesh.nodes)
        self.table = self.mesh.as_table(operator.tabulated(fit.states, self._values))
        self.batch = self._batch(fit.states, self._values, starts)
        self.targets = operator.step(fit.function, self.batch)
        #: A maximiser's trials in all of the steps here, for each node of the mesh.
        self.trials: float = self.batch.memory.get("trials", 0.0)
        self._slopes: Slopes = operator.slopes_on_mesh(fit.function, self.batch, self.targets)
        self._base = self._slopes.under(self.mesh, self.table)
        whole = [(self._slopes, np.arange(len(fit.states)))]
        self._linear = Linearized(operator, whole, fit.states, self._values)
        #: The states inside the user's box at which the operator has failed, step by step.
        self.failures: list[Array] = []

    def crossed_sides(self, j: int) -> Array:
        """Tell whether some node's choice leads below the mesh in one variable, and above it."""
        slopes, nodes = self._slopes, self.mesh.nodes[j]
        x = self.mesh.placed(slopes.points, slopes.kernels)[:, j]
        margin = _CROSSED * np.diff(nodes)[[0, -1]]
        return np.array([x.min() < nodes[0] - margin[0], x.max() > nodes[-1] + margin[1]])

    def between_nodes(self, j: int) -> Enriched:
        """Halve the gaps of one variable."""
        old = self.mesh.nodes[j]
        added = self._step_at(j, new := (old[1:] + old[:-1]) / 2, *self._between_choices(j))
        mesh = self.mesh.with_nodes(j, np.union1d(old, new))
        return self._enriched(j, mesh, _merged(j, old, new, self.table, added.table))

    def under_finer_rule(self) -> Enriched:
        """Give each shock more nodes."""
        mesh = self.mesh.with_integrator(finer_rule(self.mesh.integrator, self.mesh))
        if not mesh.structure.enumerated:
            return self._enriched(None, mesh, self.table)
        operator, batch = (
            self._operator.on_mesh(mesh),
            self._batch(self._fit.states, self.targets, None),
        )
        if not operator.traits.maximizes:
            defect = operator.step(self._fit.function, batch) - self.targets
        else:  # By the envelope theorem, the choices may stay as they are.
            sides = [self._worth_under(one, batch) for one in (operator, self._operator)]
            defect = np.zeros(self.targets.shape)
            for y, chance in zip(*self.batch.memory["options"]):
                if len(rows := np.flatnonzero((chance > 0) & np.isfinite(y).all(1))):
                    one, other = (worth(y[rows], rows) for worth in sides)
                    defect[rows, 0] += chance[rows] * (one - other)
        return Enriched(None, mesh, self.table, np.nan_to_num(defect, posinf=0, neginf=0))

    def _worth_under(self, operator: Any, batch: Batch) -> Callable[[Array, Array], Array]:
        W = Expectation(Lookup(operator.mesh, self._slopes.fixed), as_source(self.table))
        return partial(operator.worth, Expecting(W), operator.at_median(batch))

    def beyond_nodes(self, j: int, new: Array, negligible: float) -> Enriched | None:
        """Extend one variable by some nodes, as far as the model is defined.

        The values out there depend on each other, so the table is solved for on the wider mesh, by
        one step of Newton's method; unless even the defect is ``negligible``.
        """
        if not len(new):
            return None
        old, added = self.mesh.nodes[j], self._step_at(j, new)
        ends = np.moveaxis(added.undefined, j, 0).reshape(len(new), -1).mean(1) > 0.5
        if ends.any():
            low = new[ends & (new < old[0])].max(initial=-np.inf)
            high = new[ends & (new > old[-1])].min(initial=np.inf)
            return self.beyond_nodes(j, new[(new > low) & (new < high)], negligible)
        mesh = self.mesh.with_nodes(j, np.union1d(old, new))
        found = self._enriched(j, mesh, _merged(j, old, new, self.table, added.table))
        if abs(found.defect / self._fit.scale).max() < negligible:
            return found

        def merged(inner: Array, outer: Array) -> Array:
            shape = list(self.table.shape[:-1])
            inner = inner.reshape(*shape, -1)
            shape[j] = len(new)
            return _merged(j, old, new, inner, outer.reshape(*shape, -1)).reshape(
                -1, inner.shape[-1]
            )

        fixed, undefined = added.W.lookup.fixed, np.flatnonzero(added.undefined)
        outer = self._operator.slopes(added.W, added.batch, added.values, fixed, undefined)
        defect = outer.under(mesh, found.table) - outer.under(self.mesh, self.table)
        n, numbers = len(self._values), np.arange(len(self._values) + len(defect))[:, None]
        places = np.split(np.argsort(merged(numbers[:n], numbers[n:])[:, 0]), [n])
        linear = Linearized(
            self._operator.on_mesh(mesh),
            list(zip([self._slopes, outer], places)),
            merged(self._fit.states, added.batch.X),
            merged(self._values, added.values),
        )
        change = linear.carry(merged(found.defect, defect), self._fit.scale)
        return Enriched(j, mesh, found.table + change, found.defect)

    def carried(self, defect: Array) -> Expectation:
        """Return the change in W that a defect at the nodes builds up to."""
        return expectation_of(self.mesh.neutral, self._linear.carry(defect, self._fit.scale))

    def _enriched(self, j: int | None, mesh: Mesh, table: Array) -> Enriched:
        return Enriched(j, mesh, table, self._slopes.under(mesh, table) - self._base)

    def _batch(self, X: Array, guess: Array, starts: Array | None, leeway: Any = None) -> Batch:
        """Return a batch for one step, in which a maximiser climbs from any known ``starts``."""
        batch = Batch.of(self._fit.space, X, None)
        if starts is not None and starts.size and not np.isnan(starts).any():
            batch = replace(batch, hasty=True, memory={"starts": starts, "leeway": leeway})
        return replace(batch, guess=guess, slack=_SLACK, linearizing=True)

    def _between_choices(self, j: int) -> tuple[Array | None, Array | None]:
        """Return the mean of the best controls at both ends of each gap, and a leeway around it.

        A peak that is much nearer to one end's shows a jump in the gap, which needs a full search.
        """
        starts = self.batch.memory.get("starts")
        if starts is None or not starts.size:
            return None, None
        a, _, k = starts.shape
        table = starts.reshape(a, *self.mesh.shape, -1, k)
        one, other = (np.delete(table, end, j + 1).reshape(a, -1, k) for end in (0, -1))
        return (one + other) / 2, _LEEWAY * abs(one - other) + _STILL * self._fit.equations.scale

    def _step_at(self, j: int, new: Array, starts: Any = None, leeway: Any = None) -> _Added:
        """Take a step at further nodes of one variable. Where it fails, the table is continued."""
        space, operator, mesh = self._fit.space, self._operator, self.mesh
        points = [new if i == j else nodes for i, nodes in enumerate(mesh.nodes)]
        X, shape = (
            space.complete(cartesian(points)),
            (*map(len, points), *self.table.shape[-3:-1], -1),
        )
        guess = along_axis(mesh.flat.axes[j].matrix(new), mesh.as_table(self._values), j)
        guess = guess.reshape(len(X), -1)
        batch = operator.at_median(self._batch(X, guess, starts, leeway))
        W = Expectation(Lookup(mesh, operator.fixed_for(batch)), as_source(self.table))
        table = operator.tabulated(X, values := operator.respond(W, batch))
        self.trials += batch.memory.get("trials", 0.0) * len(X) / len(self._values)
        bad = ~np.isfinite(table).all(1, keepdims=True)
        interior = (abs(space.domain.to_cube(X[:, : space.domain.n_dims])) < 1).all(1)
        self.failures.append(X[bad[:, 0] & interior])
        continued = along_axis(mesh.axes[j].matrix(new), self.table, j).reshape(table.shape)
        values, table = np.where(bad, guess, values), np.where(bad, continued, table)
        return _Added(batch, W, values, table.reshape(shape), bad.reshape(shape))


def _merged(j: int, old: Array, new: Array, at_old: Array, at_new: Array) -> Array:
    """Join two tables whose nodes differ in variable j."""
    order = np.unique(np.append(old, new), return_index=True)[1]
    return np.concatenate([at_old, at_new], j).take(order, j)
