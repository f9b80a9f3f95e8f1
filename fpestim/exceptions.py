"""The errors and warnings that fpestim adds to scikit-learn's."""

from collections.abc import Sequence
from typing import Any

__all__ = ["AccuracyWarning", "DivergenceError", "DomainWarning"]


class DivergenceError(RuntimeError):
    """The iteration became non-finite or exploded beyond recovery.

    The message names the iteration and a state where it happened. After ``continuation``,
    ``solvers`` holds the solutions that were found before the failure.
    """

    solvers: Sequence[Any] = ()

    def __init__(self, *args: Any, solvers: Sequence[Any] = ()) -> None:
        super().__init__(*args)
        self.solvers = solvers


class AccuracyWarning(UserWarning):
    """The solution is further from the true one than ``accuracy`` allows, or may be.

    The message gives the estimate, its largest source, a state where it arises, and a remedy.
    """


class DomainWarning(UserWarning):
    """States lie outside the box on which the problem was solved.

    They are most of a simulation's, or some far outside it that ``predict`` or ``policy`` got.
    """
