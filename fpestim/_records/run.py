"""A scheme is the parts that make f = Γ(f) a finite problem. A run is what came of solving it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._parts.approximation import Approximation
from .._parts.wrappers import unwrapped, wrapped_like
from ..operators import BoundOperator, ModelOperator, ParameterizedExpectations
from ..operators._equilibrium import BoundHiddenExpectations
from ..spaces import Box
from .estimate import ErrorEstimate
from .fit import Fit
from .progress import Record
from .searches import Searches


class Change(StrEnum):
    """How a scheme differs from the solution that it is to improve on."""

    #: The same size, from another start or on other states.
    START, STATES = "start", "states"
    #: A finer approximator: more knots, or any other kind of growth.
    KNOTS, SIZE = "knots", "size"
    #: A finer integration rule, a wider box, and a cap on the value beyond the box.
    RULE, BOX, CAP = "rule", "box", "cap"
    #: Another unknown; a spline in place of a series; and another degree of that spline.
    OPERATOR, SPLINE, LINEAR, CUBIC = "operator", "spline", "linear", "cubic"


@dataclass(frozen=True, eq=False)
class Scheme:
    """The parts of one solve. A sampler or an integrator that is ``None`` gets its default."""

    operator: BoundOperator
    approximator: Any
    sampler: Any
    integrator: Any
    box: Box
    seed: int
    #: The operator as a user would write it, if the solver chose it for a model.
    chosen_operator: Any = None
    start: Any = None
    #: Empty while a first solution is still being sought.
    changes: frozenset[Change] = frozenset()
    #: Which of the approximators to start with this is, from 0, and which way of starting it.
    candidate: int = 0
    way: int = 0
    #: Whether to give up when progress has ceased, because something else is left to try;
    may_give_up: bool = False
    #: and after how many iterations to give up in any case, if that is fewer than ``max_iter``.
    max_steps: int | None = None
    #: It is also given up if none of its last so many steps has had half the residual of its first.
    patience: int | None = None
    #: The working copy of this approximator from an earlier solve, with its factorisation.
    prepared: Approximation | None = None

    @property
    def regressor(self) -> Any:
        """The approximator without its wrapper."""
        return unwrapped(self.approximator)

    def changed(self, change: Change, **parts: Any) -> "Scheme":
        """Replace some parts, keep their wrappers, and note the change."""
        parts = {name: wrapped_like(getattr(self, name), part) for name, part in parts.items()}
        prepared = None if "approximator" in parts else self.prepared
        return replace(self, changes=self.changes | {change}, prepared=prepared, **parts)

    def with_operator(self, chosen: ModelOperator) -> "Scheme":
        """Give a model that was passed alone another operator. It still predicts its policy."""
        hides = isinstance(chosen, ParameterizedExpectations)
        bound = BoundHiddenExpectations(self.operator.equations.model) if hides else chosen.bind()
        return replace(self, operator=bound, chosen_operator=chosen)


@dataclass(frozen=True)
class Failure:
    """Why a run gave no solution. ``fit`` raises ``error`` if no other gives one."""

    error: Exception
    #: Whether the run was merely abandoned, and might have converged in the end.
    gave_up: bool = False
    n_steps: int = 0
    #: How many of those have failed, and the states at which the last one did.
    n_failed: int = 0
    holes: Array | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """A failed run has no ``fits``. A finite horizon has one for each period, and any other one."""

    scheme: Scheme
    fits: Sequence[Fit] = ()
    failure: Failure | None = None
    #: One for each fit, unless the error was not estimated.
    estimates: Sequence[ErrorEstimate] = ()
    #: The working copies of the parts other than the approximator.
    sampler: Any = None
    integrator: Any = None
    inner_product: Any = None
    #: An iteration's last moment; and its approximator with the factorisation, if that is kept.
    record: Record | None = None
    prepared: Approximation | None = None
    searches: Searches = field(default_factory=Searches)
    #: Returns what to tell the user if the economy leaves the box under this solution.
    leaves_box: Callable[[], str] = str
    #: What else the user is to be warned of.
    remark: str = ""

    def with_error(self, estimates: Sequence[ErrorEstimate]) -> "Run":
        return replace(self, estimates=estimates)

    @cached_property
    def worst(self) -> int:
        """The period with the largest error. ``fit`` and ``estimate`` are those of that period."""
        return int(np.argmax([estimate.error for estimate in self.estimates] or [0]))

    @property
    def fit(self) -> Fit:
        return self.fits[self.worst]

    @property
    def estimate(self) -> ErrorEstimate:
        return self.estimates[self.worst]

    @property
    def error(self) -> float:
        """The estimated error; infinite if there is no solution to build on."""
        return self.estimate.error if self.estimates else np.inf

    @property
    def converged(self) -> bool:
        return not self.failure and self.fit.ending.converged

    @property
    def n_steps(self) -> int:
        return self.failure.n_steps if self.failure else len(self.fit.ending.progress.history)

    @property
    def holes(self) -> Array | None:
        """The states at which the operator has failed, if that is what is wrong."""
        if self.failure or not self.estimates or self.estimate.by_state is None:
            return self.failure.holes if self.failure else None
        states, errors = self.estimate.by_state
        return states if np.isinf(errors).all() else None

    def trials(self, n_steps: int) -> float:
        """Predict a maximiser's trials at a state in so many steps, of which two search in full."""
        in_full, in_all = self.searches.in_full, self.searches.in_all
        if not in_full:
            return 0.0
        later = max(in_all - 2 * in_full, 0) / (self.n_steps - 2) if self.n_steps > 2 else in_full
        return min(n_steps, 2) * in_full + max(n_steps - 2, 0) * later

    def results(self) -> list[Fit]:
        """Return the fits as a user gets them: with their errors, but not the means to refine."""
        kept = [
            replace(one, locate=None, rule_errors=None, by_state=None) for one in self.estimates
        ]
        return [replace(fit, estimate=one) for fit, one in zip(self.fits, kept)] or list(self.fits)
