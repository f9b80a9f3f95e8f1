"""What ``PostDecision`` does for either kind of model."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array, take_rows
from .._numerics.derivatives import slopes
from .._numerics.tensor import Interpolant
from ..integrators import Rule
from ..problems._structure import Structure
from ._batch import Batch, Function, NodeAware
from ._bound import BoundOperator
from ._equilibrium import BoundTimeIteration
from ._expectation import Expectation, Fixed, Lookup, Slopes, in_combinations
from ._mesh import Mesh
from ._value import BoundValueIteration

#: A mesh in more variables than this is too large.
MAX_TABULATED_DIMS = 6
#: Predetermined variables are evaluated beforehand while that takes this many numbers per state.
_FIXED_ENTRIES = 8


class BoundPostDecision(BoundOperator):
    """What both kinds of model share. Without a ``mesh`` it takes expectations node by node."""

    structure: Structure
    mesh: Mesh | None = None

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.traits = replace(self.traits, tabulates=True, hidden=not self.traits.maximizes)
        if not 0 < self.space.domain.n_dims <= MAX_TABULATED_DIMS:
            other = "ValueIteration" if self.traits.maximizes else "TimeIteration"
            raise ValueError(
                f"PostDecision does not apply to {self.name}: it needs 1 to {MAX_TABULATED_DIMS} "
                f"continuous states. Use {other}."
            )
        with np.errstate(all="ignore"):
            self._find_structure()

    def _find_structure(self) -> None:
        raise NotImplementedError

    def tabulated(self, X: Array, values: Array) -> Array:
        """Return what the expectation is taken of, where f has these values."""
        raise NotImplementedError

    def respond(self, W: Any, batch: Batch) -> Array:
        """Return the targets under an expectation W. The batch must be ``at_median``."""
        raise NotImplementedError

    def _weights(self, W: Any, batch: Batch, targets: Array) -> tuple[Array, Any, Array]:
        """Return the points, kernels and weights of the targets' ``Slopes``."""
        raise NotImplementedError

    def misfit(self, x: Array, y: Array, rng: np.random.Generator) -> Array:
        """Mark the choices at which the model lacks the structure that the probes showed."""
        return self.structure.misfit(x, y, rng)

    def node_by_node(self) -> BoundOperator:
        """Return the general operator with the same step, for work that has no mesh."""
        kind = BoundValueIteration if self.traits.maximizes else BoundTimeIteration
        return kind(self.equations.model)

    def on_axes(self, axes: list[Interpolant], integrator: Any) -> Self:
        """Return a copy that tabulates on these axes, with this rule for each shock."""
        equations: Any = self.equations
        risk = None
        if self.traits.maximizes and equations.transforms:
            risk = equations.risk_transform, equations.inverse_risk_transform
        return self.on_mesh(Mesh(self.structure, axes, integrator, risk))

    def on_mesh(self, mesh: Mesh) -> Self:
        found = copy.copy(self)
        found.mesh = mesh
        return found

    def at_median(self, batch: Batch) -> Batch:
        """Return the batch with the kernels' shocks at their median, and with its memory."""
        assert self.mesh is not None
        rule = (outcomes := self.mesh.outcomes).rule and Rule(*outcomes.rule)
        return replace(batch, rule=rule, outcomes=outcomes)

    def expectation(self, f: Function, fixed: Fixed) -> Expectation:
        """Return W for a function, which is read at the nodes of the mesh."""
        mesh, cells = self.mesh, self.space.cells
        assert mesh is not None
        whole = cache(lambda: f.on_grid(mesh.nodes) if isinstance(f, NodeAware) else None)

        def source(combinations: Array) -> Array:
            X, values = mesh.states(combinations), whole()
            if values is not None and cells is not None and len(values) != len(X):
                values = mesh.as_table(values)[..., combinations, :, :].reshape(len(X), -1)
            return mesh.as_table(self.tabulated(X, f(X) if values is None else values))

        return Expectation(Lookup(mesh, fixed), source)

    def fixed_for(self, batch: Batch) -> Fixed:
        """Find the predetermined variables that take few values at the batch's states."""
        if "fixed" in batch.memory:
            return batch.memory["fixed"]
        fixed = batch.memory["fixed"] = {}
        assert self.mesh is not None
        if not self.structure.predetermined or self.equations.only_actions:
            return fixed
        x, y = batch.X, self.equations.guess(batch.X)
        eps = self.at_median(batch).outcomes.one_each(batch.now, None, len(x))
        if self.traits.maximizes and not (going := ~self.equations.ends(x, y)).all():
            x, y, eps = x[going], y[going], eps[going]
        if not len(x):
            return fixed
        points, sizes = self.equations.transition(x, y, eps), list(self.mesh.shape)
        most = _FIXED_ENTRIES * max(len(x) // self.space.n_cells, math.prod(sizes) // 4)
        values = {j: np.unique(points[:, j]) for j in self.structure.predetermined}
        for j in sorted(values, key=lambda j: len(values[j]) / sizes[j]):
            sizes[j] = len(values[j])
            if math.prod(sizes) <= most and np.isfinite(values[j]).all():
                fixed[j] = values[j]
        return fixed

    def step(self, f: Function, batch: Batch) -> Array:
        if self.mesh is None:
            return super().step(f, batch)
        guess = f(batch.X) if batch.guess is None and not self.traits.maximizes else batch.guess
        W, box = self.expectation(f, self.fixed_for(batch)), self.space.domain
        targets = self.respond(W, replace(self.at_median(batch), guess=guess))
        # Beyond the user's box the model need not be defined, and f is then continued flat.
        rows = np.flatnonzero(~np.isfinite(targets).all(1))
        nearest = np.array(batch.X[rows])
        nearest[:, : box.n_dims] = nearest[:, : box.n_dims].clip(box.lower, box.upper)
        if (outside := (nearest != batch.X[rows]).any(1)).any():
            inner = self.at_median(Batch.of(self.space, nearest[outside], None))
            inner.guess = None if guess is None else guess[rows[outside]]
            targets[rows[outside]] = self.respond(W, inner)
        batch.memory["undefined"] = rows
        return targets

    def slopes(
        self, W: Any, batch: Batch, targets: Array, fixed: Fixed, undefined: Any = ()
    ) -> Slopes:
        """Return how the last ``respond`` on this batch depends on W, but at ``undefined`` rows."""
        points, kernels, weights = self._weights(W, self.at_median(batch), targets)
        usable = np.isfinite(points).all(1) & np.isfinite(weights).all((2, 3)).ravel()
        usable = usable.reshape(weights.shape[:2]) & weights.any((2, 3))
        usable[:, np.array(undefined, int)] = False
        if not usable.all():  # A point without weight must not call for a table of its own.
            stand_in, kept = usable.argmax(), usable.ravel()
            points = np.where(kept[:, None], points, points[stand_in] if kept.any() else batch.X[0])
            kernels = (
                kernels if np.ndim(kernels) == 0 else np.where(kept, kernels, kernels[stand_in])
            )
        return Slopes(points, kernels, np.where(usable[:, :, None, None], weights, 0.0), fixed)

    def slopes_on_mesh(self, f: Function, batch: Batch, targets: Array) -> Slopes:
        fixed, undefined = self.fixed_for(batch), batch.memory.get("undefined", ())
        return self.slopes(self.expectation(f, fixed), batch, targets, fixed, undefined)

    def table_slopes(self, X: Array, values: Array) -> Array:
        """Return the derivative of ``tabulated`` by the values."""
        found = slopes(lambda v, rows: self.tabulated(take_rows(X, rows), v), values)
        return np.nan_to_num(found, posinf=0, neginf=0)

    def product_on_mesh(
        self, shares: list[Slopes], X: Array, by_value: Array, flat: bool = False
    ) -> Callable[[Array], Array]:
        """Return the derivative of a step at the nodes ``X``, whose table has these slopes."""
        assert self.mesh is not None
        mesh, cells = self.mesh.flat if flat else self.mesh, self.space.cells
        own = np.zeros(1, int) if cells is None else np.unique(cells.combination_of(X))
        maps = [Lookup(mesh.neutral, s.fixed).linear_map(s.points, s.kernels) for s in shares]

        def product(change: Array) -> Array:
            table = mesh.as_table(np.einsum("nkm,nm->nk", by_value, change))
            source = partial(in_combinations, table, own)
            return np.vstack([share.of(at(source)) for share, at in zip(shares, maps)])

        return product

    def _kernels(self, batch: Batch, y: Array) -> Array | int:
        return self.structure.kernels_of(batch.X, y, batch.n_nodes)

    def _kept_expectation(self, f: Function, batch: Batch) -> Expectation:
        """Return W, which a simulation finds again in its memory."""
        known = batch.memory.get("expectation")
        if known is None or known[0] is not f:
            known = batch.memory["expectation"] = f, self.expectation(f, {})
        return known[1]


class Expecting:
    """Stands in for f where its expectation W is at hand."""

    def __init__(self, W: Any) -> None:
        self.W = W

    def __call__(self, X: Array) -> Array:
        raise TypeError("Only the expectation of this function is known.")
