"""The record of a solution, as the library's own modules read it. Nothing here checks its input."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any, Protocol

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import MAX_MESH_DIMS
from .._parts.approximation import Approximation
from .._parts.defaults import has_actions, scoring_rule
from ..integrators import Rule
from ..operators import Batch, BoundOperator
from ..operators._batch import Function
from ..operators._bound import drawn_controls
from ..operators._reachable import reachable_values
from ..problems._space import StateSpace
from ..spaces import Box
from .estimate import ErrorEstimate
from .progress import Progress

HISTORY = np.dtype([("residual", float), ("error", float), ("accelerated", bool)])

#: An output below this share of the largest is zero, and is measured against that.
_DROWNED = 1e-12
#: The size of f is read at this many training states at most.
_SIZING_STATES = 2000


class Policy(Protocol):
    """The controls at some states. With a period's ``draws``, an action may be drawn at random."""

    def __call__(self, x: Array, draws: Array | None = None) -> Array: ...


@dataclass(frozen=True)
class Ending:
    """How the search for a solution ended."""

    #: A solver's ``stop_reason_``; or ``"n_periods"`` for a run of a given length.
    reason: str
    progress: Progress
    tol: float = 0.0
    #: Whether ``progress.rate`` is that of the operator's plain iteration.
    iterated: bool = False
    #: The size of the first iterates, beside which f may have vanished.
    start_size: float = 0.0

    @property
    def converged(self) -> bool:
        return self.reason == "tolerance"

    @property
    def history(self) -> Array:
        return np.array(list(self.progress.history), dtype=HISTORY)


@dataclass(frozen=True)
class Horizon:
    """Each period's function, with the terminal one last; and which period this is."""

    functions: Sequence[Function]
    period: int

    @property
    def periods_left(self) -> int:
        """Counting this one."""
        return len(self.functions) - 1 - self.period


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted function with its problem. ``rule`` is that of its policy's expectations."""

    operator: BoundOperator
    function: Approximation
    rule: Rule | None
    states: Array
    ending: Ending
    #: Whether the states were simulated, and the shocks that followed them if those were used.
    simulated: bool = False
    realized: Array | None = None
    horizon: Horizon | None = None
    #: The box that was solved on, if it is not the problem's own.
    box: Box | None = None
    estimate: ErrorEstimate | None = None

    @property
    def solved_box(self) -> Box:
        return self.space.domain if self.box is None else self.box

    def promises(self, X: Array) -> Array:
        """Mark the states that lie in the user's box."""
        return _within(self.space.domain, X)

    def beyond(self, X: Array) -> Array:
        """Mark the states at which f is extrapolated."""
        return ~_within(self.solved_box, X)

    @cached_property
    def two_valued(self) -> list[int]:
        """The variables that have knots only at their ends, and never take another value."""
        if not has_actions(self.operator) or self.space.domain.n_dims > MAX_MESH_DIMS:
            return []
        bare = [j for j, axis in enumerate(self.function.knots or ()) if len(axis) == 2]
        reached = {j: reachable_values(self.operator, j) for j in bare}
        return [j for j, values in reached.items() if values is not None and len(values) == 2]

    @property
    def space(self) -> StateSpace:
        return self.operator.space

    @property
    def equations(self) -> Any:
        """The model, for work that needs one."""
        if self.operator.equations is None:
            raise TypeError(
                "This problem has no model, and so no controls or law of motion: use predict."
            )
        return self.operator.equations

    @property
    def following(self) -> Function:
        """Next period's function."""
        horizon = self.horizon
        return self.function if horizon is None else horizon.functions[horizon.period + 1]

    @cached_property
    def size(self) -> Array:
        """The largest value of each output, in the user's box."""
        states = self.states[:: -(-len(self.states) // _SIZING_STATES)]
        if not self.simulated:
            d, domain = self.space.domain.n_dims, self.space.domain
            states = np.hstack([np.clip(states[:, :d], domain.lower, domain.upper), states[:, d:]])
        return abs(self.function(states)).max(0)

    @cached_property
    def scale(self) -> Array:
        """``size``, made safe to divide by."""
        floor = _DROWNED * max(self.size.max(), self.ending.start_size)
        typical, traits = np.ones(len(self.size)), self.operator.traits
        if traits.represents == "policy":
            typical[traits.main_outputs] = self.equations.scale
        return np.where(self.size > floor, self.size, typical)

    def policy_given(self, f: Function) -> Policy:
        """The operator's policy under f. Each call starts from the last, so its size is fixed."""
        memory: dict[str, Any] = {}

        def policy(x: Array, draws: Array | None = None) -> Array:
            batch = replace(Batch.of(self.space, x, self.rule), memory=memory)
            with np.errstate(all="ignore"):
                if draws is None:
                    return self.operator.policy(f, batch)
                return drawn_controls(self.operator, f, batch, draws)

        return policy

    def predict(self, X: Array) -> Array:
        """Return f, or for a tabulated value the worth of the best choice."""
        operator: Any = self.operator
        if not operator.traits.tabulates:
            return self.function(X)
        with np.errstate(all="ignore"):
            return operator.predict(self.function, Batch.of(self.space, X, self.rule))

    def policy(self, x: Array) -> Array:
        return next(self.policies())(x)

    def options(self, x: Array) -> tuple[Array, Array]:
        """As ``BoundOperator.options``."""
        f = self.following if self.operator.traits.maximizes else self.function
        with np.errstate(all="ignore"):
            return self.operator.options(f, Batch.of(self.space, x, self.rule))

    def policies(self) -> Iterator[Policy]:
        """Return the policy of this period, and of each later one."""
        if self.horizon is None:
            return repeat(self.policy_given(self.function))
        first = self.horizon.period + self.operator.traits.maximizes
        functions = self.horizon.functions[first : first + self.horizon.periods_left]
        return map(self.policy_given, functions)

    def periods(self) -> list["Fit"]:
        """Return this period of a finite horizon, and each later one."""
        assert self.horizon is not None
        functions: Any = self.horizon.functions
        return [
            replace(self, function=functions[t], horizon=Horizon(functions, t), estimate=None)
            for t in range(self.horizon.period, len(functions) - 1)
        ]

    def accurate_batch(self, X: Array) -> Batch:
        """Return the states, with a rule that does not depend on the solver's."""
        return Batch.of(self.space, X, scoring_rule(self.space))

    def residuals(self, X: Array) -> Array:
        with np.errstate(all="ignore"):
            batch = self.accurate_batch(X)
            return self.operator.residuals(self.function, batch, self.following, self.size)

    def training_batch(self) -> tuple[Array, Batch]:
        """Return the continuous training states, and the batch on which the targets are found."""
        space, d = self.space, self.space.domain.n_dims
        X = self.states[:: self.function.n_values, :d]
        if not np.array_equal(space.complete(X), self.states):  # A projection picks its rows.
            X = np.unique(self.states[:, :d], axis=0)
        rule = self.rule if self.realized is None else None
        return X, Batch.of(space, space.complete(X), rule, self.realized)

    def training_targets(self) -> tuple[Array, Array]:
        """The continuous training states, and Γf at them as the approximator sees its targets."""
        X, batch = self.training_batch()
        with np.errstate(all="ignore"):
            return X, self.operator.step(self.following, batch).reshape(len(X), -1)


def _within(box: Box, X: Array) -> Array:
    inner = X[:, : box.n_dims]
    return np.all((inner >= box.lower) & (inner <= box.upper), axis=1)


def digits(residuals: Array) -> float:
    """−log10 of the root mean square; ``-inf`` if it is not finite."""
    with np.errstate(all="ignore"):
        rms = np.sqrt(np.mean(residuals**2))
    return float(-np.log10(max(rms, 1e-17))) if np.isfinite(rms) else -np.inf
