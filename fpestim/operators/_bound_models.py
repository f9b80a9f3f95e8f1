"""What any operator needs for each kind of model: everything but the step itself."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._numerics.arrays import ALL, Array, Rows, map_blocks, row_blocks
from .._numerics.maximize import evaluate_copies, maximize, maximize_nearby
from .._numerics.newton import (
    Jacobians,
    PointwiseNewton,
    clip,
    difference_steps,
    finite_differences,
    natural_residual,
)
from ..problems import BellmanModel, EquilibriumModel
from ..problems._equations import BellmanEquations, EquilibriumEquations, check_kind
from ._batch import Batch, CheckedCallable, Function, constant_function
from ._bound import BoundOperator, Traits
from ._rest import reward_at_rest

#: States per block at least, so that matrix products stay efficient in many dimensions.
_MIN_BLOCK = 48
#: A bound that is this many times further than the residual is large, in units of the control's
#: typical size, could excuse it only if the control all but dropped out of the equations.
_NEAR_BOUND = 1e3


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
        return clip(values, self.equations.bounds(x))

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
            self.equations, batch, y, lambda x, near: self.controls(x, at_nodes(x), near)
        )

    def residual_at(self, f: Function, batch: Batch, y: Array, rows: Rows = ALL) -> Array:
        """The model's residual for the controls ``y`` at some of the states, with f tomorrow."""
        part = batch[rows]
        return self.equations.residual(part.X, y, self.expect(f, part, y))

    def residuals(self, f: Function, batch: Batch, following: Function, size: Array) -> Array:
        """The model's residual, but no more than moving a control to its bound would change it."""
        y, bounds = self.policy(f, batch), self.equations.bounds(batch.X)
        residual = self.residual_at(following, batch, y)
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

    def solve_given(self, x: Array, e: Array, near: Array | None = None) -> Array:
        """The controls that solve the equations at ``x`` when the expectations are ``e``."""
        equations = self.equations
        bounds = equations.bounds(x)
        if equations.has_control:
            return clip(equations.control(x, e), bounds)
        guess = equations.guess(x) if near is None else near
        newton = PointwiseNewton(
            lambda y, rows: equations.residual(x[rows], y, e[rows]),
            bounds,
            equations.scale,
            Jacobians.empty(*guess.shape),
        )
        return newton.solve(guess, partial(spare_starts, equations, x, guess))

    def describe_failure(self) -> str:
        return f"the equations of {self.name} have no root, or cannot be evaluated,"


def expectation(equations: EquilibriumEquations, batch: Batch, y: Array, tomorrow: Any) -> Array:
    """E[integrand] in blocks, where ``tomorrow(x_next, y)`` gives next period's controls."""
    q = batch.n_nodes

    def block(rows: slice) -> Array:
        part = batch[rows]
        xs, ys, eps = part.expand(y[rows])
        x_next = equations.transition(xs, ys, eps)
        return part.average(equations.integrand(xs, ys, x_next, tomorrow(x_next, ys)))

    return map_blocks(block, len(y), q * equations.width // 3, _MIN_BLOCK if q < 500 else 1)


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


class BoundBellman(BoundOperator):
    """The base of operators for a ``BellmanModel``. f is the value; a subclass implements ``step``.

    Parameters
    ----------
    model : BellmanModel

    Examples
    --------
    >>> from fpestim.spaces import MarkovChain
    >>> class Shop(BellmanModel):
    ...     states, controls, discount, actions = ("profit",), ("open",), 0.9, [0, 1]
    ...     shocks = MarkovChain([-1, 1], [[0.5, 0.5], [0.5, 0.5]])
    ...
    ...     def reward(self, x, y):
    ...         return x * y
    >>> bound = BoundBellman(Shop())
    >>> bound.policy(lambda X: 0 * X, bound.batch([[-1], [1]])).ravel()
    array([0., 1.])
    """

    equations: BellmanEquations
    traits = Traits(represents="value")

    def __init__(self, model: Any) -> None:
        super().__init__(check_kind(model, BellmanModel), n_outputs=1)

    def start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        """The value of one period's reward for ever: under ``policy``, or with the state held."""
        equations = self.equations
        reward = reward_at_rest(equations, batch.X) if policy is None else None
        if reward is None and equations.has_guess:
            reward = equations.reward(batch.X, (policy or equations.guess)(batch.X))
        if reward is None or not np.isfinite(reward).all():
            return constant_function(np.zeros(1))
        return reward / (1 - equations.discount)

    def worth(self, f: Function, batch: Batch, y: Array, rows: Array | None = None) -> Array:
        """Reward plus discounted expected f, ``(n,)``, for controls ``y`` at some of the states."""
        equations, at_nodes = self.equations, batch.evaluator(f)

        def block(some: slice) -> Array:
            part, choice = batch[some if rows is None else rows[some]], y[some]
            value = np.array(equations.reward(part.X, choice))
            possible = value[:, 0] > -np.inf
            if not possible.any():
                return value
            feasible = ALL if possible.all() else np.flatnonzero(possible)
            part = part[feasible]
            future = part.average(at_nodes(equations.transition(*part.expand(choice[feasible]))))
            value[feasible] += equations.discount * future
            return value

        return map_blocks(block, len(y), 4 * batch.n_nodes * equations.width)[:, 0]

    def maximize(self, f: Function, batch: Batch) -> tuple[Array, Array]:
        """The best controls ``(n, k)`` and their ``worth``. The search starts from the last."""
        equations, n = self.equations, len(batch.X)
        start = batch.memory.get("controls")
        y, value = np.empty((n, equations.n_controls)), np.empty(n)
        actions, n_trials = equations.actions, 0

        def counted(part: Batch, y: Array, rows: Array) -> Array:
            nonlocal n_trials
            n_trials += len(y)
            return self.worth(f, part, y, rows)

        for rows in row_blocks(n, 40 if actions is None else len(actions) // 4):
            part = batch[rows]
            worth = partial(counted, part)
            bounds = equations.bounds(part.X)
            if bounds is not None and batch.near is not None:
                y[rows], value[rows] = maximize_nearby(worth, batch.near[rows], *bounds)
            elif bounds is not None:
                guess = equations.guess(part.X) if start is None else start[rows]
                y[rows], value[rows] = maximize(worth, np.nan_to_num(guess), *bounds)
            else:
                assert actions is not None
                trials = np.broadcast_to(actions[:, None], (len(actions), *y[rows].shape))
                found = evaluate_copies(worth, trials, np.arange(len(part.X)))
                best = found.max(0)
                # The first of the choices that tie to rounding, so that the policy is stable.
                y[rows] = actions[(found >= best - 1e-14 * abs(best)).argmax(0)]
                value[rows] = np.where(best > -np.inf, best, np.nan)
        batch.memory.update(controls=y, trials=n_trials / n)
        return np.where(np.isnan(value)[:, None], np.nan, y), value

    def policy(self, f: Function, batch: Batch) -> Array:
        """The controls that are best when f is tomorrow's value."""
        return self.maximize(f, batch)[0]

    def describe_failure(self) -> str:
        return f"{self.name} has no feasible choice with a finite value"
