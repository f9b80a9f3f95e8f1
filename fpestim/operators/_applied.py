"""Bound operators whose step is a user's ``apply``."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, squeeze_outputs
from .._validation import add_remedy, as_columns
from .._warnings import warn
from ..integrators import Rule
from ..problems._space import StateSpace
from ..spaces import MarkovChain
from ._batch import Batch, Function
from ._bound import BoundOperator, Traits


class Applied(BoundOperator):
    """An operator without a model. ``source`` is what messages call its function."""

    def __init__(
        self, operator: Any, domain: Any, names: tuple[str, ...] | None, source: str
    ) -> None:
        super().__init__(
            domain, measure=operator.measure, n_outputs=operator.n_outputs, names=names
        )
        self._operator, self._source = operator, source
        chain = operator.measure
        if isinstance(chain, MarkovChain) and np.ptp(chain.transition_matrix, axis=0).any():
            warn(
                f"{self.name} weighs a MarkovChain by its stationary distribution, whatever its "
                "value today. For conditional expectations, write a model with the chain as its "
                "shocks. To keep these weights, pass "
                "measure=Discrete(chain.values, chain.stationary_distribution)."
            )

    @property
    def name(self) -> str:
        return type(self._operator).__name__

    def step(self, f: Function, batch: Batch) -> Array:
        return _apply(self._operator, self, f, batch.X, batch.rule, self._source)


class Overridden(BoundOperator):
    """A model's operator with another step.

    f means what it did, so the start and the policy are kept. The derivative, the rate and the
    model's own residual belonged to the old step, and are not.
    """

    def __init__(self, operator: Any, built: BoundOperator) -> None:
        self.equations, self.space, self.n_outputs = built.equations, built.space, built.n_outputs
        self.traits = Traits(represents=built.traits.represents, roles=built.traits.roles)
        self._operator, self._built = operator, built

    def start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        return self._built.start(batch, policy)

    def step(self, f: Function, batch: Batch) -> Array:
        source = f"{type(self._operator).__name__}.apply"
        return _apply(self._operator, self, f, batch.X, batch.rule, source)

    def policy(self, f: Function, batch: Batch) -> Array:
        return self._built.policy(f, batch)

    def options(self, f: Function, batch: Batch) -> tuple[Array, Array]:
        return self._built.options(f, batch)

    def control_scales(self, x: Array, y: Array, size: Array) -> Array:
        return self._built.control_scales(x, y, size)

    def refute(self, *root: Any) -> Any:
        return self._built.refute(*root)


def _apply(
    operator: Any, bound: BoundOperator, f: Function, X: Array, rule: Rule | None, source: str
) -> Array:
    try:
        result = operator.apply(partial(_call_for_user, f, bound.space), X, rule)
    except (ValueError, TypeError) as error:
        add_remedy(error, source)
        raise
    n, width = len(X), bound.n_outputs
    if width is None and n > 1 and np.ndim(result) == 2 and np.shape(result) == (n, n):
        # Unless f has that many outputs, an (n,) array was broadcast against an (n, 1) one.
        width = f(X[:1]).shape[1]
    return as_columns(result, n, width, source).copy(order="F")


def _call_for_user(f: Function, space: StateSpace, X: ArrayLike) -> Array:
    points = check_points(X, space)
    return squeeze_outputs(f(points) if len(points) else f(space.spread(1))[:0])


def check_points(X: ArrayLike, space: StateSpace) -> Array:
    """The argument with which a user's function called f."""
    points = np.asarray(X, dtype=float)
    if points.ndim != 2 or points.shape[1] != space.n_dims:
        raise ValueError(
            f"f was called with shape {points.shape}; expected (n, {space.n_dims}). "
            f"Flatten any extra axes first, with reshape(-1, {space.n_dims})."
        )
    return points
