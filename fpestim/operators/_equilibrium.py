"""Three operators for a model's equations 0 = residual(x, y, E[integrand(x, y, x′, y′)]).

They differ in what f is, the policy or the expectation, and in what is held fixed while today's
controls are solved for. All three have the same fixed point, up to approximation.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._numerics.arrays import ALL, Array, Rows, even_slices, nonzero, take_rows, tile_rows
from .._numerics.derivatives import (
    chain,
    difference_steps,
    differentiate,
    finite_differences,
    slopes,
)
from .._numerics.newton import (
    Jacobians,
    PointwiseNewton,
    clip,
    invert,
)
from .._numerics.roots import FEW_ROUNDS, find_roots
from ._base import ModelOperator
from ._batch import Batch, CheckedCallable, Function, NodeAware, Sensitivity
from ._bound import BoundOperator, Traits
from ._bound_equilibrium import (
    BoundEquilibrium,
    expectation,
    next_states,
    solve_given,
    spare_starts,
)

#: A Jacobian serves again if the controls have moved by less than this, relatively.
_JACOBIAN_REACH = 0.01
#: With this many controls, a Jacobian for each state costs more than the steps that it saves.
_MANY_CONTROLS = 4
#: A shared Jacobian is trusted for a step of this share of a control's typical size.
_LONGEST_CHORD = 0.1
#: The most numbers in Jacobians that are kept from step to step; and in those of one block, if not.
_MAX_REMEMBERED, _MAX_AT_ONCE = 20_000_000, 2_000_000
#: How far f goes past a bound at most, in units of the control's typical size.
_REACH = 0.25


class TimeIteration(ModelOperator):
    """f is the policy. One step solves today's equations with f as tomorrow's policy.

    It is the most robust operator: a step is the exact solution of a model one period longer.

    Parameters
    ----------
    model : EquilibriumModel
    past_bounds : bool, default=False
        Where a bound binds, let f go on smoothly past it, so that the policy is f clipped. The
        kink at the bound then needs no knots. ``predict`` still gives the policy.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> FixedPointSolver(TimeIteration(StochasticGrowth())).fit().predict([[38, 0]]).round(5)
    array([2.75409])
    """

    past_bounds = False  # For a subclass whose constructor does not know of it.

    def __init__(self, model: Any, *, past_bounds: bool = False) -> None:
        super().__init__(model)
        self.past_bounds = past_bounds

    def build(self) -> BoundOperator:
        """The bound operator for ``self.model``."""
        return (BoundPastBounds if self.past_bounds else BoundTimeIteration)(self.model)


class EulerIteration(ModelOperator):
    """f is the policy. One step takes expectations under f, then solves with them held fixed.

    A step is cheaper than time iteration's, above all when the model has a ``control``, but the
    textbook iteration often needs damping.

    Parameters
    ----------
    model : EquilibriumModel

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import BrockMirman
    >>> FixedPointSolver(EulerIteration(BrockMirman())).fit().predict([[1.0]]).round(6)
    array([0.706])
    """

    def build(self) -> BoundOperator:
        """The bound operator for ``self.model``."""
        return _BoundEuler(self.model)


class ParameterizedExpectations(ModelOperator):
    """f is the conditional expectation. One step is the expectation that f's controls produce.

    Where a constraint puts a kink in the policy, the expectation is the smoother function, and
    the controls derived from it satisfy the Kuhn-Tucker conditions exactly.

    Parameters
    ----------
    model : EquilibriumModel
        With a ``control(x, e)`` it is much faster; without, the library solves for the controls.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> solver = FixedPointSolver(ParameterizedExpectations(StochasticGrowth())).fit()
    >>> solver.policy([[38, 0]]).round(5)
    array([[2.75409]])
    """

    def build(self) -> BoundOperator:
        """The bound operator for ``self.model``."""
        return _BoundExpectations(self.model)


def _expectation_slopes(
    operator: BoundEquilibrium, f: Function, batch: Batch, y: Array
) -> tuple[Array, Sensitivity]:
    """E[integrand], and how it depends on f at next period's states."""
    equations = operator.equations
    xs, ys, eps = batch.expand(y)
    x_next, listed = next_states(equations, batch, xs, ys, eps)

    at_nodes = batch.evaluator(f)(listed)
    y_next = operator.controls(listed, at_nodes, ys)

    def integrand(values: Array, rows: Rows) -> Array:
        copies = len(values) // len(xs)
        x, y, following, near = (tile_rows(a, copies) for a in (xs, ys, x_next, y_next))
        at = following if listed is x_next else tile_rows(listed, copies)
        shocks = tile_rows(eps, copies) if equations.integrand_takes_eps else None
        return equations.integrand(x, y, following, operator.controls(at, values, near), shocks)

    base, by_value = differentiate(integrand, at_nodes)
    return batch.average(base), Sensitivity(listed, batch.weigh(by_value))


class BoundTimeIteration(BoundEquilibrium):
    traits = Traits(represents="policy", linearizes=True, pointwise=True, looks_ahead=True)

    def _newton(self, f: Function, batch: Batch) -> PointwiseNewton:
        equations = self.equations
        if "jacobians" not in batch.memory:
            batch.memory["jacobians"] = Jacobians.empty(len(batch.X), equations.n_controls)
            batch.memory["bounds"] = equations.bounds(batch.X)
        rough = None
        if equations.n_controls > 2 and batch.rule is not None and len(batch.rule.weights) > 3:
            rough = partial(self.residual_at, f, batch.at_mean())
        system = partial(self.residual_at, f, batch)
        bounds, jacobians = batch.memory["bounds"], batch.memory["jacobians"]
        return PointwiseNewton(
            system, bounds, equations.scale, jacobians, rough, self.equations.roughness
        )

    def step(self, f: Function, batch: Batch) -> Array:
        guess = f(batch.X) if batch.guess is None else batch.guess
        if batch.hasty and (targets := self._chord_step(f, batch, guess)) is not None:
            return targets
        size = guess.size * guess.shape[1]
        if size <= _MAX_REMEMBERED:
            return self._solve(f, batch, guess)
        blocks = even_slices(len(guess), size // _MAX_AT_ONCE + 1)
        parts = (replace(batch[rows], slack=batch.slack) for rows in blocks)
        return np.vstack([self._solve(f, part, guess[rows]) for part, rows in zip(parts, blocks)])

    def _solve(self, f: Function, batch: Batch, guess: Array) -> Array:
        spares = partial(spare_starts, self.equations, batch.X, guess)
        reuse = 0.0 if batch.linearizing else _JACOBIAN_REACH
        newton = self._newton(f, batch)
        if isinstance(f, NodeAware) and f.may_jump:
            # An equation may jump over its root. With its expectation held, it has one again.
            y = newton.iterate(guess, np.arange(len(guess)), batch.slack, reuse, FEW_ROUNDS)
            if len(rows := np.flatnonzero(np.isnan(y).any(1))):
                part = batch[rows]
                near = self.controls(part.X, guess[rows])
                y[rows] = self.solve_given(part.X, self.expect(f, part, near), near)
            if np.isfinite(y).all():
                return y
        return find_roots(newton, guess, spares, batch.slack, reuse)

    def _chord_step(self, f: Function, batch: Batch, y: Array) -> Array | None:
        """One step of Newton's method, with the Jacobian of a central state for all of them."""
        equations = self.equations
        if equations.has_bounds or equations.n_controls < _MANY_CONTROLS:
            return None
        known = batch.memory.get("chord")
        reach = _JACOBIAN_REACH * equations.scale
        if known is None or not (abs(y[known[0]] - known[1]) < reach).all():
            offsets = (batch.X - batch.X.mean(0)) / nonzero(np.ptp(batch.X, axis=0))
            row = (offsets**2).sum(1).argmin(keepdims=True)
            system = partial(self.residual_at, f, batch.at_mean())
            slopes = finite_differences(
                system, y[row], row, difference_steps(y[row], equations.scale)
            )[1]
            known = batch.memory["chord"] = row, y[row], invert(slopes)[0]
        step = (known[2] @ self.residual_at(f, batch, y).T).T
        return y - step if (abs(step).max(0) < _LONGEST_CHORD * equations.scale).all() else None

    def future_slopes(self, f: Function, batch: Batch, y: Array) -> Sensitivity:
        """How the residual at the controls ``y`` depends on tomorrow's policy."""
        e, (points, weights) = _expectation_slopes(self, f, batch, y)
        return Sensitivity(points, chain(self.slopes_by_expectation(batch.X, y, e), weights))

    def slopes_by_expectation(self, x: Array, y: Array, e: Array) -> Array:
        """How the residual depends on the expectations."""

        def residual(e: Array, rows: Rows) -> Array:
            return self.equations.residual(take_rows(x, rows), take_rows(y, rows), e)

        return slopes(residual, e, two_sided=self.equations.roughness.on_a_kink)

    def linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        points, weights = self.future_slopes(f, batch, targets)
        return [Sensitivity(points, chain(self._newton(f, batch).sensitivity(targets), weights))]


class BoundPastBounds(BoundTimeIteration):
    """Past a bound, f is where one step of Newton's method from that bound would lead.

    That has the policy's own value and slope where the bound starts to bind.
    """

    traits = replace(BoundTimeIteration.traits, represents="unclipped")

    def step(self, f: Function, batch: Batch) -> Array:
        y = super().step(f, batch)
        bounds, scale = self.equations.bounds(batch.X), self.equations.scale
        if bounds is None:
            return y
        binds = (y <= bounds[0]) | (y >= bounds[1])
        if not len(rows := np.flatnonzero(binds.any(1))):
            return y
        step = difference_steps(y[rows], scale, (bounds[0][rows], bounds[1][rows]))
        F, slopes = finite_differences(partial(self.residual_at, f, batch), y[rows], rows, step)
        reach = _REACH * scale
        # Far past the bound any smooth curve will do, and at a last age the step is infinite.
        beyond = np.nan_to_num(np.tanh(abs(F / slopes.diagonal(0, 1, 2)) / reach), nan=1.0) * reach
        pinned = (bounds[0] == bounds[1])[rows]
        y[rows] += np.where(y[rows] >= bounds[1][rows], beyond, -beyond) * (binds[rows] & ~pinned)
        return y

    def linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        """How f moves past a bound is left out, since no control depends on it."""
        return super().linearize(f, batch, self.controls(batch.X, targets))


class _BoundExplicit(BoundEquilibrium):
    """An operator that takes expectations with f's own controls, today and tomorrow."""

    def _from_expectation(self, x: Array, e: Array, near: Array) -> Array:
        return e

    def _targets_given(self, f: Function, batch: Batch, values: Array, rows: Rows) -> Array:
        part = batch if rows is ALL else batch[rows]
        near = batch.memory.get("controls")
        y = self.controls(part.X, values, None if near is None else near[rows])
        if rows is ALL and np.isfinite(y).all():
            batch.memory["controls"] = y
        targets = self._from_expectation(part.X, self.expect(f, part, y), y)
        return targets + 0 * y.sum(1, keepdims=True)  # No controls, no target.

    def step(self, f: Function, batch: Batch) -> Array:
        return self._targets_given(f, batch, f(batch.X), ALL)

    def linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        x, values = batch.X, f(batch.X)
        today = slopes(partial(self._targets_given, f, batch), values, targets)
        y = batch.memory["controls"]
        e, (points, weights) = _expectation_slopes(self, f, batch, y)
        by_e = slopes(lambda e, rows: self._from_expectation(x[rows], e, y[rows]), e, targets)
        return [Sensitivity(x, today[None]), Sensitivity(points, chain(by_e, weights))]


class _BoundEuler(_BoundExplicit):
    traits = Traits(represents="policy", linearizes=True, pointwise=True)

    def _from_expectation(self, x: Array, e: Array, near: Array) -> Array:
        return self.solve_given(x, e, near)


class _BoundExpectations(_BoundExplicit):
    traits = Traits(represents="expectation", linearizes=True, pointwise=True, averages_noise=True)

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.n_outputs = self.equations.n_expectations

    def controls(self, x: Array, values: Array, near: Array | None = None) -> Array:
        return self.solve_given(x, values, near)

    def expect(self, f: Function, batch: Batch, y: Array) -> Array:
        """The controls at each node are solved for from those of the last step, if they fit."""
        equations, at_nodes = self.equations, batch.evaluator(f)
        size = len(y) * batch.n_nodes * equations.n_controls**2
        if equations.has_control or batch.guess is None or size > _MAX_REMEMBERED:
            return super().expect(f, batch, y)

        def tomorrow(x: Array, near: Array, block: slice) -> Array:
            key = f"nodes {batch.n_nodes} {block.start}"
            # Differences need exact targets, and may follow any first step.
            slack = batch.slack if key in batch.memory and not batch.linearizing else 0.0
            near, jacobians = batch.memory.get(key) or (near, Jacobians.empty(*near.shape))
            found = solve_given(equations, x, at_nodes(x), near, jacobians, slack)
            batch.memory[key] = np.where(np.isfinite(found), found, near), jacobians
            return found

        return expectation(equations, batch, y, tomorrow)

    def start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        """The expectation when ``policy``, or the model's guess, holds today and tomorrow."""
        equations = self.equations
        guess = policy or CheckedCallable(equations.guess, None, "initial_guess")
        y = batch.memory["controls"] = clip(guess(batch.X), equations.bounds(batch.X))
        at_nodes = batch.evaluator(guess)
        return expectation(
            equations, batch, y, lambda x, *_: clip(at_nodes(x), equations.bounds(x))
        )


class BoundHiddenExpectations(_BoundExpectations):
    """The expectation as the unknown of a model that was passed alone, and so shows its policy."""

    traits = replace(_BoundExpectations.traits, hidden=True)
