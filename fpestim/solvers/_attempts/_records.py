"""What a checkpoint holds: an attempt at one moment, and how those before it ended."""

from dataclasses import dataclass, field

from ..._numerics.arrays import Array
from .._discretization import Iterate
from .._monitors import Progress
from ._choices import Choices


@dataclass(frozen=True, eq=False)
class Record:
    """An attempt at one moment."""

    iterate: Iterate
    progress: Progress
    reason: str  # Empty while the run is under way.
    seed: int
    choices: Choices
    #: Once the run has ended, Γf at its states, by which an edited problem is noticed.
    image: Array | None = None
    journal: "Journal | None" = None


@dataclass(frozen=True, eq=False)
class Ended:
    """What the plan needs to know of an attempt that is over. A failure has no ``record``."""

    record: Record | None = None
    noisy: bool = False
    start_size: float = 0.0
    diverged: bool = False
    gave_up: bool = False
    n_steps: int = 0


@dataclass(frozen=True, eq=False)
class Journal:
    """The plan so far. Attempts are known by their labels; ``current`` is the record's own."""

    #: The parameters that shape a plan, but do not make it another file's.
    conditions: str
    max_iter: int
    current: str = ""
    ended: dict[str, Ended] = field(default_factory=dict)
