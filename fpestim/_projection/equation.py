"""A ``FunctionalEquation`` as a checked problem.

An unknown scalar is solved for as a further function, whose derivative is zero.
"""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, squeeze_outputs
from .._rebuilding import up_to_date
from .._validation import (
    add_remedy,
    as_columns,
    check_integer,
    check_number,
    check_states,
    column_names,
)
from ..approximators._series import check_order
from ..operators import Batch, BoundOperator
from ..operators._applied import check_points
from ..operators._batch import Function
from ..problems import FunctionalEquation
from ..problems._space import StateSpace
from ..spaces._box import bounding_box, check_box
from .functional import Trial


class Differentiable(Protocol):
    def derivative(self, X: ArrayLike, order: Any = 1) -> Array: ...


class BoundEquation(BoundOperator):
    """It has residuals, but no step. ``n_outputs`` counts the scalars while they are unknown."""

    n_outputs: int

    def __init__(
        self,
        problem: FunctionalEquation,
        space: StateSpace,
        scalars: dict[str, float],
        known: bool = False,
        length: float = 1.0,
    ) -> None:
        #: ``scalars`` are guesses until they are known. The box has this share of its ``length``.
        self.problem, self.scalars, self.length = problem, scalars, length
        self.n_functions = check_integer(problem.n_outputs, "n_outputs")
        n_outputs = self.n_functions + (0 if known else len(scalars))
        super().__init__(space.domain, n_outputs=n_outputs, names=space.names)

    @classmethod
    def of(cls, problem: FunctionalEquation, X: Any = None) -> Self:
        """Check a copy of the equation. The points ``X`` supply a missing domain, and the names."""
        problem = copy.deepcopy(up_to_date(problem))
        domain, conditions = problem.domain, problem.conditions
        if not callable(problem.residual) or not (conditions is None or callable(conditions)):
            raise TypeError("residual(f, X) and conditions(f) must be callables.")
        if domain is None and X is not None:
            domain = bounding_box(check_states(X, None, None, "ProjectionSolver.fit"))
        scalars, box = _check_scalars(problem.scalars), check_box(domain)
        if scalars and box.n_dims > 1:
            raise ValueError(f"scalars need an equation in one variable; it has {box.n_dims}.")
        return cls(problem, StateSpace(box, names=column_names(X)), scalars)

    @property
    def name(self) -> str:
        return type(self.problem).__name__

    def with_scalars(self, values: Any, known: bool) -> "BoundEquation":
        """Return the equation with these values of its scalars, as guesses or as ``known``."""
        scalars = dict(zip(self.scalars, map(float, values)))
        return BoundEquation(self.problem, self.space, scalars, known, self.length)

    def shortened(self, length: float) -> "BoundEquation":
        """Return the equation on a share of its box, where the highest derivatives rule."""
        return BoundEquation(self.problem, self.space, self.scalars, length=length)

    def step(self, f: Function, batch: Batch) -> Array:
        raise TypeError("This is about an iteration, and a FunctionalEquation defines none.")

    def evaluate(self, f: Differentiable, X: Array) -> Array:
        """Return the user's residual, followed by the derivative of each unknown scalar."""
        try:
            found = self.problem.residual(_Unknown(self, f), X)
        except (ValueError, TypeError) as error:
            add_remedy(error, "FunctionalEquation's residual")
            raise
        found = as_columns(found, len(X), self.n_functions, "FunctionalEquation's residual")
        if self.n_outputs == self.n_functions:
            return found
        return np.hstack([found, f.derivative(X, 1)[:, self.n_functions :]])

    def conditions(self, f: Differentiable) -> Array:
        method = self.problem.conditions
        given = () if method is None else method(_Unknown(self, f))
        parts = [np.ravel(part) for part in (given if isinstance(given, tuple | list) else [given])]
        if any(np.iscomplexobj(part) for part in parts):
            raise TypeError(
                "FunctionalEquation's conditions returned complex values; expected real numbers. "
                "Write the real and the imaginary part as two functions."
            )
        return np.concatenate([[], *parts], dtype=float, casting="unsafe")[:, None]

    def residuals(self, f: Any, batch: Batch, following: Function, size: Array) -> Array:
        return self.evaluate(Trial(f, f.coefficients), batch.X)

    def highest_orders(self) -> Array:
        """Find the highest order of derivative that the residual takes, in each variable."""
        spy = _Spy(self)
        self.evaluate(spy, self.space.spread(3))
        return spy.orders


def _check_scalars(scalars: Any) -> dict[str, float]:
    if not isinstance(scalars, Mapping | None):
        raise TypeError(
            f'scalars must map names to first guesses, as {{"k": 1.0}}; got {scalars!r}.'
        )
    return {
        name: check_number(guess, f"The guess at {name!r}", -np.inf, ends="()")
        for name, guess in (scalars or {}).items()
    }


class _Unknown:
    """The f that the user's functions see."""

    def __init__(self, equation: BoundEquation, f: Differentiable) -> None:
        self._equation, self._f = equation, f

    def __call__(self, X: ArrayLike) -> Array:
        d = self._equation.space.n_dims
        return self.derivative(X, 0 if d == 1 else (0,) * d)

    def derivative(self, X: ArrayLike, order: Any = 1) -> Array:
        """A partial derivative, with one order per variable."""
        equation, values = self._equation, self._f.derivative(X, order)
        if equation.n_outputs > equation.n_functions:
            values = squeeze_outputs(values[:, : equation.n_functions])
        return values if equation.length == 1 else values / equation.length ** np.sum(order)

    @cached_property
    def scalars(self) -> dict[str, float]:
        equation = self._equation
        if equation.n_outputs == equation.n_functions:
            return dict(equation.scalars)
        values = self._f.derivative([equation.space.domain.center], 0)[0, equation.n_functions :]
        return dict(zip(equation.scalars, values))


class _Spy:
    """A function whose derivatives are all 1, and which notes those that are taken."""

    def __init__(self, equation: BoundEquation) -> None:
        self._space, self._m = equation.space, equation.n_outputs
        self.orders = np.zeros(equation.space.n_dims, int)

    def derivative(self, X: ArrayLike, order: Any = 1) -> Array:
        points = check_points(X, self._space)
        self.orders = np.maximum(self.orders, check_order(order, points.shape[1]))
        return squeeze_outputs(np.ones((len(points), self._m)))
