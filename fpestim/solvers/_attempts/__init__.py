"""One attempt at a solution: what it consists of, how it starts, and the loop that runs it."""

from ._attempt import Attempt, Failure, Outcome, Result, Services, Start
from ._choices import Choices
from ._linear import misplaced_domain
from ._neutral import is_homogeneous
from ._records import Ended, Journal, Record
from ._run import recall, run
from ._starts import (
    AfterTimeIteration,
    FromInit,
    FromOtherOperator,
    FromRecord,
    FromRoughSolution,
    FromSolution,
    first_iterate,
    is_trivial,
)

__all__ = [
    "AfterTimeIteration",
    "Attempt",
    "Choices",
    "Ended",
    "Failure",
    "FromInit",
    "FromOtherOperator",
    "FromRecord",
    "FromRoughSolution",
    "FromSolution",
    "Journal",
    "Outcome",
    "Record",
    "Result",
    "Services",
    "Start",
    "first_iterate",
    "is_homogeneous",
    "is_trivial",
    "misplaced_domain",
    "recall",
    "run",
]
