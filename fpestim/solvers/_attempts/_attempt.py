"""What is tried, and what comes of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..._numerics.arrays import Array
from ...operators import BoundOperator
from .._discretization import Discretization, Effort, Iterate, Parts, Settings, Workers
from .._monitors import Progress
from .._parts import Approximation
from .._solution import Fit
from ._choices import Choices
from ._records import Record


@dataclass(frozen=True)
class Failure:
    """Why an attempt gave no solution. ``fit`` raises ``error`` if no other gives one."""

    error: Exception
    #: Whether the attempt was merely abandoned, and might have converged in the end.
    gave_up: bool = False
    n_steps: int = 0


@dataclass(frozen=True, eq=False)
class Beginning:
    """The first values, and what led to them."""

    values: Array
    past: Progress = field(default_factory=Progress)
    #: How many of the past iterations count against ``max_iter``.
    spent: int = 0
    effort: Effort = Effort.EXACT
    #: Whether fast steps on this very map have led here.
    has_jumped: bool = False
    #: Whether the values are a solution already, so that no step is needed.
    finished: bool = False
    #: How many stages of a sweep the values solve already.
    n_solved_stages: int = 0


#: Solves an operator's problem roughly with an approximator, as part of the same attempt.
RoughSolver = Callable[[BoundOperator, Any], Fit | Failure]


class Start(ABC):
    """A way to the first iterate."""

    #: Whether it comes from the model's stable dynamics, and so favours the stable root.
    seeks_stable_root = False

    @abstractmethod
    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure: ...


@dataclass(frozen=True, eq=False)
class Attempt:
    """Everything that determines one run of the loop."""

    parts: Parts
    start: Start
    settings: Settings
    #: Give up when progress has ceased, because something else is left to try.
    may_give_up: bool = False
    #: The result is only a start: inner solves are rough, and the map is not measured.
    rough: bool = False
    #: Which of the default approximators this is, from 0, and which way of starting it.
    stage: int = 0
    way: int = 0
    #: Whether the approximator was told to follow its tangent beyond the box.
    tangent: bool = False
    #: Give up after this many iterations, if that is fewer than ``max_iter``.
    step_limit: int | None = None
    #: Give up when more steps than this have failed.
    max_failures: int | None = None
    #: For a refinement of an earlier solution, what it changes.
    changes: frozenset[str] = frozenset()

    @cached_property
    def choices(self) -> Choices:
        return Choices.of(self.parts, self.stage, self.tangent)

    def record(self, iterate: Iterate, progress: Progress, reason: str = "") -> Record:
        return Record(iterate, progress, reason, self.parts.seed, self.choices)


@dataclass(frozen=True, eq=False)
class Result:
    """A solution, with the working copies that found it."""

    fit: Fit
    record: Record
    sampler: Any
    integrator: Any
    noisy: bool
    #: The approximator with its factorisation, if that is to be kept.
    working: Approximation | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    attempt: Attempt
    result: Result | Failure


@dataclass(frozen=True)
class Services:
    """What the attempts of one ``fit`` share."""

    workers: Workers
    #: Counts an iteration, and shows its error.
    show: Callable[[float], None]
    save: Callable[[Record], None] | None = None
