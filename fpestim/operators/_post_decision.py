"""Approximating after the expectation, where a kink has been smoothed away."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from .._numerics.arrays import ALL, Array, Rows, map_blocks, take_rows, tile_rows
from .._numerics.derivatives import chain, slopes
from .._numerics.tensor import Interpolant
from .._validation import REFUSALS
from ..integrators import Rule
from ..problems import BellmanModel
from ..problems._factors import Expanded, factorize
from ..problems._structure import Structure
from ._base import ModelOperator
from ._batch import Batch, Function, NodeAware
from ._bound import BoundOperator
from ._bound_bellman import relative_slope
from ._choosing import Chooser
from ._equilibrium import BoundTimeIteration
from ._expectation import Expectation, Fixed, Lookup, Slopes, in_combinations
from ._mesh import Mesh
from ._value import BoundValueIteration

#: A mesh in more variables than this is too large.
MAX_TABULATED_DIMS = 6
#: Predetermined variables are evaluated beforehand while that takes this many numbers per state.
_FIXED_ENTRIES = 8


class PostDecision(ModelOperator):
    """f is the value or the policy on a mesh, and only its expectation is ever interpolated.

    The post-decision state is next period's state at the median shock. As a function of that, the
    expectation is smooth in every variable that a shock moves, even if f has kinks. It is taken
    once per step, one variable at a time, so that a trial choice costs one interpolation however
    fine the rule is. ``predict`` and ``policy`` make the choice at the state that is asked for, so
    their kinks are exact.

    Parameters
    ----------
    model : BellmanModel or EquilibriumModel
        It has one to six continuous states.

    Notes
    -----
    The expectation is taken beforehand over each shock that only scales and shifts the states,
    provided that an ``integrand`` is a factor that is known today times a function of tomorrow.
    Any other shock is *enumerated*: its nodes are summed one by one at each trial, which costs
    more.

    The approximator is a tensor spline on its own nodes. The integrator gives the rule for each
    independent shock, and is ``Trapezoid(701)`` by default. If some shocks are enumerated, it gives
    the rule for those, and the default is short.

    ``backward_induction`` takes the same steps node by node. For a finite horizon on the
    post-decision state, make time a discrete state.

    Examples
    --------
    >>> from fpestim import Box, FixedPointSolver
    >>> from fpestim.spaces import Normal
    >>> class Search(BellmanModel):  # Take an offer, or wait for the next.
    ...     states, controls, actions = ("offer",), ("take",), [0, 1]
    ...     domain, shocks = Box(-3, 3), Normal(std=1)
    ...
    ...     def transition(self, x, y, eps):
    ...         return eps
    ...
    ...     def reward(self, x, y):
    ...         return x * y
    ...
    ...     def discount(self, x, y):
    ...         return 0.9 * (1 - y)
    >>> FixedPointSolver(PostDecision(Search())).fit().predict([[0.0], [2.0]]).round(2)
    array([0.9, 2. ])
    """

    def build(self) -> BoundOperator:
        """The bound operator for ``self.model``."""
        kind = _OfValues if isinstance(self.model, BellmanModel) else _OfPolicies
        return kind(self.model)


def post_decision_for(model: Any) -> BoundOperator | None:
    """Return the bound operator, if it applies to a model."""
    try:
        return PostDecision(model).bind()
    except REFUSALS:
        return None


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
        self.structure = Structure(self.equations, lambda columns: False)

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
        self, shares: list[Slopes], X: Array, values: Array, flat: bool = False
    ) -> Callable[[Array], Array]:
        assert self.mesh is not None
        mesh, cells = self.mesh.flat if flat else self.mesh, self.space.cells
        by_value = self.table_slopes(X, values)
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


class _OfValues(BoundPostDecision, BoundValueIteration):
    """The table has the value."""

    def tabulated(self, X: Array, values: Array) -> Array:
        return values

    def _expected(self, f: Any, batch: Batch, y: Array) -> Array:
        if not isinstance(f, Expecting):
            return super()._expected(f, batch, y)
        values = f.W(self._next_states(batch, y), self._kernels(batch, y))
        return batch.average(self.equations.risk_transform(values))

    def choose(self, W: Any, batch: Batch, in_step: bool) -> tuple[Array, Array]:
        """Return the best controls under W, and their value. The batch must be ``at_median``."""
        worth = partial(self.worth, Expecting(W), batch)
        return self._remember(
            Chooser(self.equations, batch, worth, None, in_step).choose(None), batch
        )

    def respond(self, W: Any, batch: Batch) -> Array:
        return self.choose(W, batch, in_step=True)[1][:, None]

    def _maximize(self, f: Function, batch: Batch, in_step: bool) -> tuple[Array, Array]:
        if self.mesh is None:
            return super()._maximize(f, batch, in_step)
        return self.choose(self._kept_expectation(f, batch), self.at_median(batch), in_step)

    def predict(self, f: Function, batch: Batch) -> Array:
        return self._maximize(f, batch, in_step=False)[1][:, None]

    def residuals(self, f: Function, batch: Batch, following: Function, size: Array) -> Array:
        """What the policy is worth under the batch's own rule, less the value that is predicted."""
        if self.mesh is None:
            return super().residuals(f, batch, following, size)

        def value(X: Array) -> Array:
            predict = partial(self.predict, following)
            return map_blocks(lambda at: predict(Batch.of(self.space, X[at], None)), len(X), 4)

        options, chances = self.options(following, batch)
        W, median = Expecting(self.expectation(following, {})), self.at_median(batch)
        gaps = [self.worth(value, batch, y) - self.worth(W, median, y) for y in options]
        return np.where(chances > 0, chances * gaps, 0.0).sum(0)[:, None] / size

    def _weights(self, W: Any, batch: Batch, targets: Array) -> tuple[Array, Any, Array]:
        """By the envelope theorem, the options and their probabilities may be held fixed."""
        parts = [self._of_option(W, batch, *option) for option in zip(*batch.memory["options"])]
        points, kernels, weights = map(np.concatenate, zip(*parts))
        return points, kernels, weights

    def _of_option(self, W: Any, batch: Batch, y: Array, chance: Array) -> tuple[Array, ...]:
        equations, q, n = self.equations, batch.n_nodes, len(y)
        points, kernels = tile_rows(batch.X, q), np.zeros(q * n, int)
        weights, rows = np.zeros((q, n, 1, 1)), np.flatnonzero((chance > 0) & np.isfinite(y).all(1))
        if len(rows):
            rows = rows[~equations.ends(batch.X[rows], y[rows])]
        if not len(rows):
            return points, kernels, weights
        part, y, at = batch[rows], y[rows], (np.arange(q)[:, None] * n + rows).ravel()
        factor = chance[rows, None] * equations.discount_at(part.X, y)
        points[at], kernels[at] = self._next_states(part, y), self._kernels(part, y)
        by_value = np.ones((len(at), 1))
        if not equations.is_linear:
            values, g = W(points[at], kernels[at]), equations.risk_transform
            certain = equations.inverse_risk_transform(part.average(g(values)))
            by_value = relative_slope(g, values)
            factor = factor / relative_slope(g, certain)
            if equations.aggregates:
                factor *= relative_slope(partial(equations.aggregate, part.X, y), certain)
        weights[:, rows] = part.weigh(by_value[:, :, None]) * factor[:, :, None]
        return points, kernels, weights


class Expecting:
    """Stands in for f where its expectation W is at hand."""

    def __init__(self, W: Any) -> None:
        self.W = W

    def __call__(self, X: Array) -> Array:
        raise TypeError("Only the expectation of this function is known.")


class _OfPolicies(BoundPostDecision, BoundTimeIteration):
    """The table has tomorrow's part of the integrand, or else the controls."""

    def _find_structure(self) -> None:
        self.structure, self._factors = factorize(self.equations)
        x = self.space.spread(2)
        #: The outputs of the table.
        self.n_tabulated = self.tabulated(x, self.equations.guess(x)).shape[1]

    def tabulated(self, X: Array, values: Array) -> Array:
        return self._factors.tomorrow(X, values)

    def misfit(self, x: Array, y: Array, rng: np.random.Generator) -> Array:
        return super().misfit(x, y, rng) | self._factors.misfit(x, y, y, rng)

    def _ahead(self, W: Any, batch: Batch, y: Array) -> tuple[Expanded, Array, Array]:
        """Return the arguments of the factors' ``integrand``."""
        today = batch.expand(y)
        points, unlisted = self.equations.advance(*today)
        values = W(points, self._kernels(batch, y))
        if unlisted is not None:
            self.equations.refuse_unlisted(*today, points, unlisted & batch.possible())
            values = np.where(unlisted[:, None], self._factors.after_the_end(today[1]), values)
        return today, points, values

    def expect(self, f: Any, batch: Batch, y: Array) -> Array:
        if not isinstance(f, Expecting):
            return super().expect(f, batch, y)
        return batch.average(self._factors.integrand(*self._ahead(f.W, batch, y)))

    def residual_at(self, f: Function, batch: Batch, y: Array, rows: Rows = ALL) -> Array:
        """As the base's, in blocks that fit the cache, since a mesh has so many states."""
        whole, numbers = super().residual_at, np.arange(len(batch.X))[rows]
        return map_blocks(
            lambda at: whole(f, batch, y[at], at if rows is ALL else numbers[at]),
            len(y),
            batch.n_nodes * self.equations.width * 2,
        )

    def respond(self, W: Any, batch: Batch) -> Array:
        return BoundTimeIteration.step(self, Expecting(W), batch)

    def policy(self, f: Function, batch: Batch) -> Array:
        if self.mesh is None:
            return super().policy(f, batch)
        fresh = replace(self.at_median(batch), memory={}, guess=f(batch.X), slack=0.0)
        return self.respond(self._kept_expectation(f, batch), fresh)

    def residuals(self, f: Function, batch: Batch, following: Function, size: Array) -> Array:
        """The model's residual under the batch's own rule, with the exact policy tomorrow."""
        memory: dict[str, Any] = {}

        def exact(X: Array) -> Array:
            return self.policy(following, replace(Batch.of(self.space, X, None), memory=memory))

        return super().residuals(following, batch, exact, size)

    def _weights(self, W: Any, batch: Batch, targets: Array) -> tuple[Array, Any, Array]:
        x, y, f = batch.X, targets, Expecting(W)
        today, points, values = self._ahead(W, batch, y)

        def by_expectation(rows: slice) -> Array:
            X, Y, e = x[rows], y[rows], self.expect(f, batch[rows], y[rows])
            residual = self.equations.residual
            return slopes(lambda e, at: residual(take_rows(X, at), take_rows(Y, at), e), e)

        by_e = map_blocks(by_expectation, len(y), 4 * batch.n_nodes * self.equations.width)
        response = chain(self._newton(f, batch).sensitivity(y), by_e[None])
        by_value = batch.weigh(self._factors.slopes(today, points, values))
        if (unlisted := self.equations.advance(*today)[1]) is not None:
            by_value = by_value * ~unlisted.reshape(-1, len(y), 1, 1)
        return points, self._kernels(batch, y), chain(response[0], by_value)
