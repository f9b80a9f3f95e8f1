"""States with their shock nodes, and the forms in which operators see a function.

States × nodes are flattened node by node: row ``j * n + i`` is state i under node j.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._numerics.arrays import Array, Rows, tile_rows
from .._validation import as_columns
from ..integrators import Rule
from ..problems._space import StateSpace


class Function(Protocol):
    """Values ``(n, m)`` at points that are ``n_nodes`` copies of some states, each shocked."""

    def __call__(self, X: Array, n_nodes: int = 1) -> Array: ...


@dataclass
class CheckedCallable:
    """A user's callable as a :class:`Function`."""

    func: Callable[[Array], Any]
    n_outputs: int | None
    source: str

    def __call__(self, X: Array, n_nodes: int = 1) -> Array:
        finite = np.isfinite(X).all(1, keepdims=True)
        if finite.all():
            return as_columns(self.func(X), len(X), self.n_outputs, self.source)
        # A trial step may lead nowhere. A validating ``predict`` would raise at such a point.
        if not finite.any():
            return np.full((len(X), self.n_outputs or 1), np.nan)
        return np.where(finite, self(np.where(finite, X, X[finite.argmax()])), np.nan)


class Sensitivity(NamedTuple):
    """How n targets depend on f at ``points`` ``(q n, d)``: ``weights`` is ``(q, n, out, in)``."""

    points: Array
    weights: Array


@dataclass
class Batch:
    """Some states, the rule for expectations at them, and what an operator keeps between steps."""

    X: Array
    rule: Rule | None
    weights: Array | None = None  # (q, n), where they differ by state.
    realized: Array | None = None  # (n, s), each state's own shock in place of a rule.
    memory: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, space: StateSpace, X: Array, rule: Rule | None, realized: Array | None = None
    ) -> "Batch":
        X = np.asfortranarray(X).view()
        X.flags.writeable = False
        chain = space.chain
        if chain is None:
            return cls(X, rule, None, realized)
        return cls(X, Rule(chain.values, np.ones(0)), chain.transition_matrix[chain.index_of(X)].T)

    @property
    def n_nodes(self) -> int:
        return 1 if self.rule is None else len(self.rule.nodes)

    def __getitem__(self, rows: Rows) -> "Batch":
        weights = None if self.weights is None else self.weights[:, rows]
        realized = None if self.realized is None else self.realized[rows]
        return Batch(self.X[rows], self.rule, weights, realized)

    def at_mean(self) -> "Batch":
        """The same states with the shocks at their mean."""
        assert self.rule is not None
        return Batch(self.X, Rule((self.rule.weights @ self.rule.nodes)[None], np.ones(1)))

    def expand(self, y: Array) -> tuple[Array, Array, Array]:
        """States, controls and shocks, with one row per state and node."""
        if self.rule is None:
            return self.X, y, np.zeros((len(y), 1)) if self.realized is None else self.realized
        eps = np.repeat(self.rule.nodes.T, len(y), axis=1).T
        return tile_rows(self.X, self.n_nodes), tile_rows(y, self.n_nodes), eps

    def average(self, values: Array) -> Array:
        """The expectation ``(n, k)`` of values with one row per state and node."""
        if self.rule is None:
            return values
        by_node = values.T.reshape(values.shape[1], self.n_nodes, -1)
        if self.weights is None:
            return (self.rule.weights @ by_node).T
        return np.where(self.weights > 0, by_node * self.weights, 0.0).sum(1).T

    def weigh(self, slopes: Array) -> Array:
        """Slopes ``(q n, a, b)`` times their nodes' weights, as ``(q, n, a, b)``."""
        by_node = slopes.reshape(self.n_nodes, -1, *slopes.shape[1:])
        if self.rule is None:
            return by_node
        weights = (self.rule.weights[:, None] if self.weights is None else self.weights)[
            ..., None, None
        ]
        return (
            by_node * weights
            if self.weights is None
            else np.where(weights > 0, by_node * weights, 0.0)
        )
