"""States with their shock nodes, and the forms in which operators see a function.

States × nodes are flattened node by node: row ``j * n + i`` is state i under node j.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import ALL, Array, Rows, take_rows, tile_rows
from .._refusals import calls_the_user
from .._validation import add_remedy, as_columns
from ..integrators import Rule
from ..problems._outcomes import Outcomes
from ..problems._space import StateSpace

#: Maps states ``(n, d)`` to values ``(n, m)``.
Function = Callable[[Array], Array]


class NodeAware(ABC):
    """A function that is quicker when it knows that points are shocked copies of some states."""

    #: Whether it may be discontinuous, as a forest is.
    may_jump = False

    @abstractmethod
    def __call__(self, X: Array, n_nodes: int = 1) -> Array: ...

    def averaged(self) -> Function | None:
        """Its expectation over the chain's next value, if that costs no more than the function."""
        return None

    def on_grid(self, axes: list[Array]) -> Array | None:
        """Its values on a product of axes in every cell, if that is quicker than one by one."""
        return None

    def on_line(self, knots: Array) -> Array | None:
        """Its values at these knots in every cell, if it is straight between and beyond them."""
        return None


def by_outcome(rows: Array, n_outcomes: int, n_states: int) -> Array:
    """Return the places that some states have among all states under all outcomes."""
    return (np.arange(n_outcomes)[:, None] * n_states + rows).ravel()


def averaged(f: Function) -> Function | None:
    return f.averaged() if isinstance(f, NodeAware) else None


@dataclass
class CheckedCallable:
    """A user's callable as a ``Function``."""

    func: Callable[[Array], Any]
    n_outputs: int | None
    source: str

    @calls_the_user
    def __call__(self, X: Array) -> Array:
        finite = np.isfinite(X).all(1, keepdims=True)
        if finite.all():
            try:
                values = self.func(X)
            except (ValueError, TypeError) as error:
                add_remedy(error, self.source)
                raise
            return as_columns(values, len(X), self.n_outputs, self.source)
        # A trial step may lead nowhere. A validating ``predict`` would raise at such a point.
        if not finite.any():
            return np.full((len(X), self.n_outputs or 1), np.nan)
        return np.where(finite, self(np.where(finite, X, X[finite.argmax()])), np.nan)


def _constant(values: Array, X: Array) -> Array:
    return np.tile(values, (len(X), 1))


def constant_function(values: Array) -> Function:
    return CheckedCallable(partial(_constant, values), len(values), "init")


class Sensitivity(NamedTuple):
    """How n targets depend on f at q points each.

    A change δ in f moves target i by the sum over j of ``weights[j, i] @ δ(points[j * n + i])``.
    So ``points`` is ``(q n, d)``, and ``weights`` is ``(q, n, m, m)``.

    Examples
    --------
    >>> X = np.array([[0.0], [1.0]])
    >>> Sensitivity(X / 2, np.full((1, 2, 1, 1), 0.9)).points.ravel()  # Γf(x) = 0.9 f(x / 2)
    array([0. , 0.5])
    """

    points: Array
    weights: Array


@dataclass(eq=False, repr=False)
class Batch:
    """Some states, and the means to take expectations at them. ``BoundOperator.batch`` makes one.

    Indexing by rows gives a batch of those states, with an empty memory.

    Attributes
    ----------
    X : ndarray of shape (n, d)
        Full states, read-only.
    rule : Rule or None
        The integrator's. Use ``expand`` and ``average``, which serve all kinds of shock.
    memory : dict
        What an operator keeps from one step on these states to the next.
    guess : ndarray of shape (n, m), or None
        Values near the coming targets, from which an inner solve may start.
    slack : float
        An inner solve may stop when its step has shrunk to this share of its first.
    linearizing : bool
        Whether ``linearize`` is likely to follow the step.
    hasty : bool
        Whether a step need only head from ``guess`` for the targets. It must stay at a ``guess``
        that is the targets.
    near : ndarray of shape (n, k), or None
        The best controls under nearly the same f. A maximiser need only look beside them.
    line : ndarray of shape (p,), or None
        The knots of f, if it is a linear spline and the states are its knots in each cell.

    Examples
    --------
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import TimeIteration
    >>> batch = TimeIteration(BrockMirman()).bind().batch([[2.0]], ([[-1], [3]], [0.5, 0.5]))
    >>> x, y, eps = batch.expand(batch.X / 2)
    >>> batch.average(y * eps**2)
    array([[5.]])
    """

    X: Array
    rule: Rule | None
    outcomes: Outcomes
    now: Array | None = None  # (n,), the number of the chain's value.
    realized: Array | None = None  # (n, s), each state's own shock in place of a rule.
    memory: dict[str, Any] = field(default_factory=dict)
    guess: Array | None = None
    slack: float = 0.0
    linearizing: bool = False
    near: Array | None = None
    hasty: bool = False
    line: Array | None = None
    _expanded: Array | None = field(default=None, init=False)
    _weights: Array | None = field(default=None, init=False)

    @classmethod
    def of(
        cls, space: StateSpace, X: Array, rule: Rule | None, realized: Array | None = None
    ) -> "Batch":
        """A batch of states that need no checking."""
        X = np.asfortranarray(X).view()
        X.setflags(write=False)
        rule = None if space.law is None and not space.shocks.is_plain else rule
        now = None if space.chain is None else space.chain.index_of(X)
        return cls(X, rule, space.outcomes(rule), now, realized)

    @property
    def n_nodes(self) -> int:
        """The number of rows that ``expand`` gives each state."""
        return self.outcomes.size

    @property
    def weights(self) -> Array:
        """Those of the nodes: ``(q,)``, or ``(q, n)`` if they differ by state."""
        if self._weights is None:
            self._weights = self.outcomes.weights(self.X, self._expanded, self.now)
        return self._weights

    def __getitem__(self, rows: Rows) -> "Batch":
        now = None if self.now is None else self.now[rows]
        realized = None if self.realized is None else self.realized[rows]
        return Batch(take_rows(self.X, rows), self.rule, self.outcomes, now, realized)

    def evaluator(self, f: Function) -> Function:
        """f for points that have one row per state and node, on which it may be quicker."""
        return partial(f, n_nodes=self.n_nodes) if isinstance(f, NodeAware) else f

    def at_mean(self) -> "Batch":
        """The same states, with the shocks that the rule covers at their mean."""
        if self.rule is None:
            return self[ALL]
        rule, old = Rule((self.rule.weights @ self.rule.nodes)[None], np.ones(1)), self.outcomes
        return Batch(self.X, rule, Outcomes(old.shocks, rule, old.chances), self.now)

    def holding_the_chain(self) -> "Batch":
        """The same states, with a chain that stays at its value."""
        old = self.outcomes
        held = Outcomes(old.shocks, old.rule, old.chances, held=True)
        return Batch(self.X, self.rule, held, self.now, self.realized)

    def expand(self, y: Array) -> tuple[Array, Array, Array]:
        """States, controls and shocks, with one row per state and node.

        If the model has ``probabilities``, the weights are from now on those under ``y``.
        """
        if self.outcomes.chances is not None:
            self._expanded, self._weights = y, None
        eps, q = self.outcomes.eps(len(y), self.now, self.realized), self.n_nodes
        return (self.X, y, eps) if q == 1 else (tile_rows(self.X, q), tile_rows(y, q), eps)

    def possible(self) -> Array:
        """Which of the rows, one per state and node, have some weight."""
        weights = self.weights.reshape(self.n_nodes, -1)
        return np.broadcast_to(abs(weights) > 0, (self.n_nodes, len(self.X))).ravel()

    def average(self, values: Array) -> Array:
        """The expectation ``(n, k)`` of values with one row per state and node."""
        weights, by_node = self.weights, values.T.reshape(values.shape[1], self.n_nodes, -1)
        if weights.ndim == 1:
            return values if weights.tolist() == [1] else (weights @ by_node).T
        total = np.einsum("kqn,qn->kn", by_node, weights)
        if np.isnan(total).any():  # What cannot happen need not be defined.
            total = np.where(weights == 0, 0.0, by_node * weights).sum(1)
        return total.T

    def weigh(self, slopes: Array) -> Array:
        """Slopes ``(q n, a, b)`` times their nodes' weights, as ``(q, n, a, b)``."""
        by_node = slopes.reshape(self.n_nodes, -1, *slopes.shape[1:])
        weights = self.weights.reshape(self.n_nodes, -1, 1, 1)
        return (
            by_node * weights if weights.all() else np.where(weights == 0, 0.0, by_node * weights)
        )
