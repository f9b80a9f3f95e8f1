"""Three operators for a model's equations 0 = residual(x, y, E[integrand(x, y, x′, y′)]).

They differ in what f is, the policy or the expectation, and in what is held fixed while today's
controls are solved for. All three have the same fixed point, up to approximation.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._numerics.arrays import ALL, Array, Rows, map_blocks, nonzero, tile_rows
from .._numerics.newton import (
    Jacobians,
    PointwiseNewton,
    System,
    clip,
    difference_steps,
    finite_differences,
    natural_residual,
)
from ..problems._equations import EquilibriumEquations
from ._base import Effort, ModelOperator
from ._batch import Batch, CheckedCallable, Function, Sensitivity

#: States per block at least, so that matrix products stay efficient in many dimensions.
_MIN_BLOCK = 48


def differentiate(func: System, at: Array, base: Array | None = None) -> tuple[Array, Array]:
    """The values and Jacobians of a row-wise function, with steps scaled to each column."""
    step = difference_steps(at, nonzero(np.fmax.reduce(abs(at), axis=0)))
    return finite_differences(func, at, np.arange(len(at)), step, base)


def slopes(func: System, at: Array, base: Array | None = None) -> Array:
    return differentiate(func, at, base)[1]


def chain(outer: Array, inner: Array) -> Array:
    """``outer @ inner`` for stacks ``(n, a, b)`` and ``(q, n, b, c)``, quick for tiny matrices."""
    if outer.shape[2] > 2:
        return outer @ inner
    return sum(outer[:, :, j, None] * inner[:, :, None, j] for j in range(outer.shape[2]))  # type: ignore[return-value]


class EquilibriumOperator(ModelOperator):
    _equations_class = EquilibriumEquations
    _equations: EquilibriumEquations

    def _controls(self, x: Array, values: Array, near: Array | None = None) -> Array:
        """The controls that go with the values of f at ``x``; ``near`` is a hint."""
        return clip(values, self._equations.bounds(x))

    def _policy(self, f: Function, batch: Batch) -> Array:
        return self._controls(batch.X, f(batch.X))

    def _start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        equations = self._equations
        return policy or CheckedCallable(equations.guess, equations.n_controls, "initial_guess")

    def _expect(self, f: Function, batch: Batch, y: Array) -> Array:
        """E[integrand], with controls ``y`` today and those that f gives tomorrow."""
        equations, q = self._equations, batch.n_nodes

        def block(rows: slice) -> Array:
            part = batch[rows]
            xs, ys, eps = part.expand(y[rows])
            x_next = equations.transition(xs, ys, eps)
            y_next = self._controls(x_next, f(x_next, q), ys)
            return part.average(equations.integrand(xs, ys, x_next, y_next))

        return map_blocks(block, len(y), q * self._width // 3, _MIN_BLOCK if q < 500 else 1)

    def _expectation_slopes(self, f: Function, batch: Batch, y: Array) -> tuple[Array, Sensitivity]:
        """E[integrand], and how it depends on f at next period's states."""
        equations = self._equations
        xs, ys, eps = batch.expand(y)
        x_next = equations.transition(xs, ys, eps)

        def integrand(values: Array, rows: Rows) -> Array:
            x, y, following = (tile_rows(a, len(values) // len(xs)) for a in (xs, ys, x_next))
            return equations.integrand(x, y, following, self._controls(following, values, y))

        base, by_value = differentiate(integrand, f(x_next, batch.n_nodes))
        return batch.average(base), Sensitivity(x_next, batch.weigh(by_value))

    def _residual_given(self, f: Function, batch: Batch, y: Array, rows: Rows) -> Array:
        part = batch[rows]
        return self._equations.residual(part.X, y, self._expect(f, part, y))

    def _residuals(self, f: Function, batch: Batch, size: Array) -> Array:
        y, equations = self._policy(f, batch), self._equations
        residual = self._residual_given(f, batch, y, ALL)
        return natural_residual(residual, y, equations.bounds(batch.X), equations.scale)

    def _spares(self, x: Array, guess: Array) -> Iterator[Array]:
        """Other starts, for states whose equations fail from the usual one."""
        model_guess, bounds = self._equations.guess(x), self._equations.bounds(x)
        yield model_guess
        centre = np.where(np.isfinite(guess), guess, model_guess)
        for factor in (0.9, 1.1, 0.5, 2.0, 0.1, 10.0, 0.01):
            yield centre * factor
        if bounds is not None:
            for share in (0.5, 0.05, 0.95, 0.001, 0.999):
                between = bounds[0] + share * (bounds[1] - bounds[0])
                yield np.where(np.isfinite(between), between, centre)

    def _solve_given(self, x: Array, e: Array, near: Array | None = None) -> Array:
        """The controls that solve the equations when the expectations are ``e``."""
        equations = self._equations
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
        return newton.solve(guess, partial(self._spares, x, guess))

    def _failure(self) -> str:
        name = self._equations.name
        return f"the equations of {name} have no root, or cannot be evaluated,"


class TimeIteration(EquilibriumOperator):
    """f is the policy. One step solves today's equations with f as tomorrow's policy.

    It is the most robust operator: a step is the exact solution of a model one period longer.

    Parameters
    ----------
    model : EquilibriumModel

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> FixedPointSolver(TimeIteration(StochasticGrowth())).fit().predict([[38, 0]]).round(5)
    array([2.75409])
    """

    def _newton(self, f: Function, batch: Batch) -> PointwiseNewton:
        equations = self._equations
        if "jacobians" not in batch.memory:
            batch.memory["jacobians"] = Jacobians.empty(len(batch.X), equations.n_controls)
            batch.memory["bounds"] = equations.bounds(batch.X)
        rough = None
        if equations.n_controls > 2 and batch.n_nodes > 3 and batch.weights is None:
            rough = partial(self._residual_given, f, batch.at_mean())
        system = partial(self._residual_given, f, batch)
        return PointwiseNewton(
            system, batch.memory["bounds"], equations.scale, batch.memory["jacobians"], rough
        )

    def _step(self, f: Function, batch: Batch, guess: Array | None, effort: Effort) -> Array:
        guess = f(batch.X) if guess is None else guess
        return self._newton(f, batch).solve(
            guess, partial(self._spares, batch.X, guess), *effort.value
        )

    def _future_slopes(self, f: Function, batch: Batch, y: Array) -> Sensitivity:
        """How the residual at the controls ``y`` depends on tomorrow's policy."""
        e, (points, weights) = self._expectation_slopes(f, batch, y)
        by_e = slopes(lambda e, rows: self._equations.residual(batch.X[rows], y[rows], e), e)
        return Sensitivity(points, chain(by_e, weights))

    def _linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        points, weights = self._future_slopes(f, batch, targets)
        return [Sensitivity(points, chain(self._newton(f, batch).sensitivity(targets), weights))]


class _ExplicitOperator(EquilibriumOperator):
    """An operator that takes expectations with f's own controls, today and tomorrow."""

    def _from_expectation(self, x: Array, e: Array, near: Array) -> Array:
        return e

    def _targets_given(self, f: Function, batch: Batch, values: Array, rows: Rows) -> Array:
        part = batch[rows]
        near = batch.memory.get("controls")
        y = self._controls(part.X, values, None if near is None else near[rows])
        if rows is ALL and np.isfinite(y).all():
            batch.memory["controls"] = y
        targets = self._from_expectation(part.X, self._expect(f, part, y), y)
        return targets + 0 * y.sum(1, keepdims=True)  # No controls, no target.

    def _step(self, f: Function, batch: Batch, guess: Array | None, effort: Effort) -> Array:
        return self._targets_given(f, batch, f(batch.X), ALL)

    def _linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        x, values = batch.X, f(batch.X)
        today = slopes(partial(self._targets_given, f, batch), values, targets)
        y = batch.memory["controls"]
        e, (points, weights) = self._expectation_slopes(f, batch, y)
        by_e = slopes(lambda e, rows: self._from_expectation(x[rows], e, y[rows]), e, targets)
        return [Sensitivity(x, today[None]), Sensitivity(points, chain(by_e, weights))]


class EulerIteration(_ExplicitOperator):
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

    def _from_expectation(self, x: Array, e: Array, near: Array) -> Array:
        return self._solve_given(x, e, near)


class ParameterizedExpectations(_ExplicitOperator):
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

    _averages_noise = True

    def _count_outputs(self) -> int:
        return self._equations.n_expectations or 1

    def _controls(self, x: Array, values: Array, near: Array | None = None) -> Array:
        return self._solve_given(x, values, near)

    def _start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        on_policy = EulerIteration(self.model)
        on_policy._equations, on_policy._width = self._equations, self._width
        guess = policy or CheckedCallable(self._equations.guess, None, "initial_guess")
        y = batch.memory["controls"] = on_policy._policy(guess, batch)
        return on_policy._expect(guess, batch, y)
