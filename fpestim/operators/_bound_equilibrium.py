"""What any operator for an ``EquilibriumModel`` needs: everything but the step itself."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._numerics.arrays import ALL, Array, Rows, map_blocks, row_max, take_rows
from .._numerics.derivatives import difference_steps, finite_differences
from .._numerics.newton import (
    Jacobians,
    PointwiseNewton,
    clip,
    local_size,
    natural_residual,
)
from .._numerics.roots import find_roots
from ..problems import EquilibriumModel
from ..problems._equations import EquilibriumEquations, check_kind
from ._batch import Batch, CheckedCallable, Function
from ._bound import BoundOperator, Traits

#: States per block at least, so that matrix products stay efficient in many dimensions.
_MIN_BLOCK = 48
#: A bound that is this many times further than the residual is large, in units of the control's
#: typical size, could excuse it only if the control all but dropped out of the equations.
_NEAR_BOUND = 1e3
#: A smaller residual is not taken to come from a jump.
_LEAST_JUMP = 1e-4


class BoundEquilibrium(BoundOperator):
    """The base of operators for an ``EquilibriumModel``. A subclass implements ``step``.

    f is the policy, unless the subclass overrides ``controls`` and ``start``.

    Parameters
    ----------
    model : EquilibriumModel
    n_outputs : int, optional
        The number of columns of f; by default, of controls.

    Examples
    --------
    >>> from fpestim.models import BrockMirman
    >>> class Euler(BoundEquilibrium):
    ...     def step(self, f, batch):
    ...         y = self.policy(f, batch)
    ...         return self.solve_given(batch.X, self.expect(f, batch, y), y)
    >>> bound = Euler(BrockMirman())
    >>> bound.step(lambda X: 0.706 * X, bound.batch([[1.0]], ([[0.0]], [1.0])))
    array([[0.706]])
    """

    equations: EquilibriumEquations
    traits = Traits(represents="policy")

    def __init__(self, model: Any, *, n_outputs: int | None = None) -> None:
        super().__init__(check_kind(model, EquilibriumModel), n_outputs=n_outputs)
        self.n_outputs = self.n_outputs or self.equations.n_controls

    def controls(self, x: Array, values: Array, near: Array | None = None) -> Array:
        """The controls that go with the values of f at the states ``x``; ``near`` is a hint."""
        return clip(values[:, self.traits.main_outputs], self.equations.bounds(x))

    def policy(self, f: Function, batch: Batch) -> Array:
        """``controls`` at the batch's states."""
        return self.controls(batch.X, f(batch.X))

    def start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        """``policy``, or else the model's guess."""
        equations = self.equations
        return policy or CheckedCallable(equations.guess, equations.n_controls, "initial_guess")

    def expect(self, f: Function, batch: Batch, y: Array) -> Array:
        """E[integrand], with the controls ``y`` today and those that f gives tomorrow."""
        at_nodes = batch.evaluator(f)
        return expectation(
            self.equations, batch, y, lambda x, near, rows: self.controls(x, at_nodes(x), near)
        )

    def residual_at(self, f: Function, batch: Batch, y: Array, rows: Rows = ALL) -> Array:
        """The model's residual for the controls ``y`` at some of the states, with f tomorrow."""
        part = batch[rows]
        return self.equations.residual(part.X, y, self.expect(f, part, y))

    def residuals(self, f: Function, batch: Batch, following: Function, size: Array) -> Array:
        """The model's residual, but no more than moving a control to its bound would change it."""
        y, bounds = self.policy(f, batch), self.equations.bounds(batch.X)
        residual = self._beside_jumps(following, batch, y, self.residual_at(following, batch, y))
        if bounds is None:
            return residual
        unit = np.broadcast_to(self.equations.scale, y.shape).copy()
        room = np.where(residual > 0, y - bounds[0], bounds[1] - y)
        rows = np.flatnonzero(((room > 0) & (room < _NEAR_BOUND * unit * abs(residual))).any(1))
        if len(rows):
            step = difference_steps(y[rows], unit[0], (bounds[0][rows], bounds[1][rows]))
            system = partial(self.residual_at, following, batch)
            # A multiplier may be absent from its own equation, so any equation's slope counts.
            slopes = abs(finite_differences(system, y[rows], rows, step, residual[rows])[1]).max(1)
            unit[rows] = np.where(slopes > 0, 1 / slopes, unit[rows])
        return natural_residual(residual, y, bounds, unit)

    def _beside_jumps(self, f: Function, batch: Batch, y: Array, residual: Array) -> Array:
        """If residuals jump across zero, none is larger than the relative distance to its root."""
        equations = self.equations
        if not (abs(residual) > _LEAST_JUMP).any() or not equations.roughness.jumps:
            return residual
        system, memory = partial(self.residual_at, f, batch), Jacobians.empty(*y.shape)
        bounds, roughness = equations.bounds(batch.X), equations.roughness
        newton = PointwiseNewton(system, bounds, equations.scale, memory, None, roughness)
        distance = row_max(abs(y - find_roots(newton, y, tuple)) / local_size(y, equations.scale))
        most = np.nan_to_num(distance, nan=np.inf)[:, None]
        return np.clip(residual, -most, most)

    def solve_given(self, x: Array, e: Array, near: Array | None = None) -> Array:
        """The controls that solve the equations at ``x`` when the expectations are ``e``."""
        return solve_given(self.equations, x, e, near)

    def describe_failure(self) -> str:
        return f"the equations of {self.name} have no root, or cannot be evaluated,"


def solve_given(
    equations: EquilibriumEquations,
    x: Array,
    e: Array,
    near: Array | None,
    jacobians: Jacobians | None = None,
    slack: float = 0.0,
) -> Array:
    """``jacobians`` are those of an earlier solve at nearly the same states."""
    bounds = equations.bounds(x)
    if equations.has_control:
        return clip(equations.control(x, e), bounds)
    guess = equations.guess(x) if near is None else near
    newton = PointwiseNewton(
        lambda y, rows: equations.residual(take_rows(x, rows), y, take_rows(e, rows)),
        bounds,
        equations.scale,
        jacobians or Jacobians.empty(*guess.shape),
        roughness=equations.roughness,
    )
    return find_roots(newton, guess, partial(spare_starts, equations, x, guess), slack)


def expectation(equations: EquilibriumEquations, batch: Batch, y: Array, tomorrow: Any) -> Array:
    """E[integrand] in blocks, where ``tomorrow(x_next, y, block)`` gives next period's controls."""
    q = batch.n_nodes

    def block(rows: slice) -> Array:
        part = batch[rows]
        xs, ys, eps = part.expand(y[rows])
        x_next, listed = next_states(equations, part, xs, ys, eps)
        return part.average(equations.integrand(xs, ys, x_next, tomorrow(listed, ys, rows), eps))

    return map_blocks(block, len(y), q * equations.width // 3, _MIN_BLOCK if q < 500 else 1)


def next_states(
    equations: EquilibriumEquations, batch: Batch, xs: Array, ys: Array, eps: Array
) -> tuple[Array, Array]:
    """For expanded rows: next period's states, and those at which its controls are looked up.

    They differ only where the problem ends, so that any controls will do.
    """
    x_next, unlisted = equations.advance(xs, ys, eps)
    if unlisted is None:
        return x_next, x_next
    equations.refuse_unlisted(xs, ys, eps, x_next, unlisted & batch.possible())
    return x_next, equations.listed(x_next)


def spare_starts(equations: EquilibriumEquations, x: Array, guess: Array) -> Iterator[Array]:
    """Other starts, for states whose equations fail from the usual one."""
    model_guess, bounds = equations.guess(x), equations.bounds(x)
    yield model_guess
    centre = np.where(np.isfinite(guess), guess, model_guess)
    for factor in (0.9, 1.1, 0.5, 2.0, 0.1, 10.0, 0.01):
        yield centre * factor
    if bounds is not None:
        for share in (0.5, 0.05, 0.95, 0.001, 0.999):
            between = bounds[0] + share * (bounds[1] - bounds[0])
            yield np.where(np.isfinite(between), between, centre)
