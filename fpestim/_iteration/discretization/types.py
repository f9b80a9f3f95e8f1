"""What goes into a discretisation, and what comes out of it."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.arrays import Array
from ..._parts.approximation import Approximation
from ...integrators import Rule
from ...operators import BoundOperator
from ...problems._space import StateSpace


@dataclass(frozen=True)
class BoundParts:
    """Working copies of the parts, checked against each other. ``space`` has their box."""

    operator: BoundOperator
    space: StateSpace
    estimator: Any
    sampler: Any
    integrator: Any
    rule: Rule | None
    function_type: type[Approximation]


@dataclass(frozen=True)
class Settings:
    """How to iterate: a solver's checked parameters."""

    acceleration: str | None
    damping: float
    tol: float
    max_iter: int
    retune: str | tuple[int, ...]
    #: The user's states, at which convergence is confirmed too.
    watched: Array | None = None
    #: Whether the working approximator outlasts the run, for a warm start.
    keeps: bool = False
    #: Whether the result is only a start: inner solves are rough, and the map is not measured.
    rough: bool = False
    #: The run is given up when more steps than this have failed.
    max_failures: int | None = None


class Effort(Enum):
    """How hard an operator's inner solves work: a batch's ``slack``, ``linearizing``, ``hasty``."""

    EXACT = (0.0, False, False)
    #: Enough for a stepper that gains less than two digits in a step.
    ROUGH = (0.01, False, False)
    #: Enough for Newton's method, whose derivative is only that accurate.
    BEFORE_LINEARIZING = (1e-4, True, False)
    #: The same, for a maximiser who need not look for other peaks than its last.
    CLIMBING = (1e-4, True, True)


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, and what the map makes of it."""

    values: Array
    targets: Array

    @cached_property
    def residual(self) -> Array:
        return self.targets - self.values

    def norm(self, scale: Array) -> float:
        return float(np.linalg.norm(self.residual / scale))


class Refresh(NamedTuple):
    """The map has changed, and these are the values to go on from."""

    values: Array
    #: Whether the states were replaced by unrelated ones, so that old iterates mean nothing.
    relocated: bool = False
