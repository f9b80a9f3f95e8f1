"""What an operator is, and the operator that wraps a plain function."""

from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._numerics.arrays import Array, nonzero, squeeze_outputs
from .._validation import as_columns, check_integer
from ..integrators import Rule
from ..problems._equations import Equations
from ..problems._space import StateSpace
from ..spaces import Box, MarkovChain
from ..spaces._box import bounding_box, check_box
from ..spaces._laws import as_law
from ._batch import Batch, CheckedCallable, Function, Sensitivity


class Effort(Enum):
    """How hard an inner solve works: its slack, and how far a Jacobian may be reused."""

    EXACT = (0.0, 0.01)
    ROUGH = (0.01, 0.01)
    BEFORE_LINEARIZING = (1e-4, 0.0)


class Operator(BaseEstimator):
    """The base of all operators. A subclass implements ``apply``.

    Attributes
    ----------
    domain : Box or None
        Without one, ``fit`` needs points and takes their bounding box.
    measure : law or None
        With one, ``apply`` receives an integration rule for it.
    n_outputs : int or None
        The number of columns of f. By default it is read from ``init`` and the first result.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> class Halve(Operator):
    ...     domain = Box(0, 1)
    ...
    ...     def apply(self, f, X, rule):
    ...         return X[:, 0] + f(X / 2)  / 2
    >>> FixedPointSolver(Halve()).fit().predict([[0.75]]).round(6)
    array([1.])
    """

    domain: Any = None
    measure: Any = None
    n_outputs: Any = None

    # What follows is the solver's side. It works on a copy of the operator, after ``_setup``.
    _space: StateSpace
    _n_outputs: int | None
    _equations: Any = None
    _linearize: Callable[[Function, Batch, Array], list[Sensitivity]] | None = None
    _averages_noise = False  # Whether targets are plain expectations, so that a fit averages them.
    _maximizes = False  # If so, a step costs far more than applying its linearisation.

    def apply(self, f: Callable[[Array], Array], X: Array, rule: Rule | None) -> ArrayLike:
        """Γf at the points ``X``. ``f`` maps ``(n, d)`` to ``(n,)`` or ``(n, m)``."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(f, X, rule).")

    def _setup(self, points: Array | None = None, fallback: Box | None = None) -> None:
        """Check the problem. ``points`` or ``fallback`` supply a missing domain."""
        domain = self.domain
        if domain is None:
            domain = fallback if fallback is not None or points is None else bounding_box(points)
        if domain is None:
            raise ValueError(
                f"{type(self).__name__} has no domain. Give it one, such as Box([0], [1]), or call "
                "fit(X) to use the box around X."
            )
        law = self.measure
        if law is not None and not isinstance(law, MarkovChain):
            law = as_law(law)
        self._space = StateSpace(check_box(domain), law)
        given = self.n_outputs
        self._n_outputs = None if given is None else check_integer(given, "n_outputs")

    def _start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        """The default first iterate: a function, or its values at the states."""
        return constant_function(np.zeros(self._n_outputs or 1))

    def _step(self, f: Function, batch: Batch, guess: Array | None, effort: Effort) -> Array:
        """Γf at the batch's states, with NaN where it does not exist."""
        result = self.apply(partial(_call_for_user, f, self._space), batch.X, batch.rule)
        n, source = len(batch.X), self._source()
        # (n, n) is nearly always an (n,) array broadcast against an (n, 1) one.
        width = self._n_outputs or (
            1 if np.ndim(result) == 2 and n > 1 and np.shape(result) == (n, n) else None
        )
        return as_columns(result, n, width, source).copy(order="F")

    def _source(self) -> str:
        return f"{type(self).__name__}.apply"

    def _policy(self, f: Function, batch: Batch) -> Array:
        raise TypeError(f"{type(self).__name__} has no model, and so no controls: use predict.")

    def _residuals(self, f: Function, batch: Batch, size: Array) -> Array:
        """Γf − f, relative to ``size``, the largest value of each output of f."""
        return (self._step(f, batch, None, Effort.EXACT) - f(batch.X)) / nonzero(size)

    def _failure(self) -> str:
        return "the operator's result is not finite"


def check_points(X: ArrayLike, space: StateSpace) -> Array:
    """The argument with which a user's function called f."""
    points = np.asarray(X, dtype=float)
    if points.ndim != 2 or points.shape[1] != space.n_dims:
        raise ValueError(
            f"f was called with shape {points.shape}; expected (n, {space.n_dims}). "
            f"Flatten any extra axes first, with reshape(-1, {space.n_dims})."
        )
    return points


def _call_for_user(f: Function, space: StateSpace, X: ArrayLike) -> Array:
    points = check_points(X, space)
    return squeeze_outputs(f(points) if len(points) else f(space.spread(1))[:0])


def _constant(values: Array, X: Array) -> Array:
    return np.tile(values, (len(X), 1))


def constant_function(values: Array) -> Function:
    return CheckedCallable(partial(_constant, values), len(values), "init")


class FunctionOperator(Operator):
    """Any operator, written as a function.

    Parameters
    ----------
    func : callable
        ``func(f, X)`` returns Γf at the points ``X``; with a measure it is ``func(f, X, rule)``.
        ``f`` maps ``(n, d)`` to ``(n,)``, or to ``(n, m)`` for several outputs.
    domain : Box, optional
        Without one, ``fit`` needs points and takes their bounding box.
    measure : law, optional
        What ``rule`` integrates against. A ``Box`` is the uniform law, so its weights sum to 1.
    n_outputs : int, optional
        The number of columns of f. By default it is read from ``init`` and the first result.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> def fredholm(f, X, rule):  # f(x) = 1 + x ∫ f(t) dt
    ...     return 1 + X[:, 0] * (rule.weights @ f(rule.nodes))
    >>> operator = FunctionOperator(fredholm, Box(0, 1), measure=Box(0, 1))
    >>> FixedPointSolver(operator).fit().predict([[0.5]]).round(6)
    array([2.])
    """

    def __init__(
        self,
        func: Callable[..., ArrayLike],
        domain: Box | None = None,
        *,
        measure: Any = None,
        n_outputs: int | None = None,
    ) -> None:
        self.func = func
        self.domain = domain
        self.measure = measure
        self.n_outputs = n_outputs

    def apply(self, f: Callable[[Array], Array], X: Array, rule: Rule | None = None) -> ArrayLike:
        """Γf at the points ``X``."""
        return self.func(f, X) if self.measure is None else self.func(f, X, rule)

    def _setup(self, points: Array | None = None, fallback: Box | None = None) -> None:
        if not callable(self.func):
            raise TypeError(f"func must be a callable func(f, X); got {self.func!r}.")
        super()._setup(points, fallback)

    def _source(self) -> str:
        return "FunctionOperator's func"


class ModelOperator(Operator):
    """An operator that is defined by a model."""

    _equations_class: type[Equations]

    def __init__(self, model: Any) -> None:
        self.model = model

    def apply(self, f: Callable[[Array], Array], X: Array, rule: Rule | None = None) -> Array:
        """Γf at the states ``X``, with NaN where it does not exist.

        ``rule`` integrates over the model's shocks; a Markov chain needs none.
        """
        bound = type(self)(**self.get_params(deep=False))
        bound._setup()
        if rule is None and bound._space.law is not None:
            raise ValueError("This model has shocks: pass rule=integrator.rule(model.shocks).")
        rule = None if rule is None else Rule(*map(np.asarray, rule))
        batch = Batch.of(bound._space, bound._space.check(X, f"{type(self).__name__}.apply"), rule)
        with np.errstate(all="ignore"):
            function = CheckedCallable(f, bound._n_outputs, "f")
            return squeeze_outputs(bound._step(function, batch, None, Effort.EXACT))

    def _setup(self, points: Array | None = None, fallback: Box | None = None) -> None:
        self._equations = self._equations_class(self.model)
        self._space = self._equations.space
        self._n_outputs = self._count_outputs()
        # A block's working set is several arrays of this many columns for each state and node.
        self._width = self._space.n_dims + self._equations.n_controls

    def _count_outputs(self) -> int:
        return self._equations.n_controls
