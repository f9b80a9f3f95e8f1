"""One attempt at a solution: what it consists of, how it starts, and the loop that runs it."""

from .beginning import Services, Start
from .discretization import (
    Discretization,
    Settings,
    Workers,
    count_workers,
    discretize,
    is_long_series,
)
from .neutral import is_homogeneous
from .run import iterate, recall
from .starts import (
    AfterTimeIteration,
    FromInit,
    FromOtherOperator,
    FromRecord,
    FromRoughSolution,
    FromSolution,
    first_iterate,
    is_trivial,
)
