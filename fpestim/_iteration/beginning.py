"""What a run of the loop is given: its start, and the services that all runs share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .._numerics.arrays import Array
from .._records import Failure, Fit, Progress, Record
from ..operators import BoundOperator
from .discretization import Discretization, Effort, Workers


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


#: Solves an operator's problem roughly with an approximator, as part of the same run.
RoughSolver = Callable[[BoundOperator, Any], Fit | Failure]


class Start(ABC):
    """A way to the first iterate."""

    #: Whether it comes from the model's stable dynamics, and so favours the stable root.
    seeks_stable_root = False

    @abstractmethod
    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure: ...


@dataclass(frozen=True)
class Services:
    """What the runs of one ``fit`` share."""

    workers: Workers
    #: Counts an iteration, and shows its error.
    show: Callable[[float], None]
    save: Callable[[Record], None] | None = None
