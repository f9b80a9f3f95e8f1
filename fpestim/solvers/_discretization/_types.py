"""What goes into a discretisation, and what comes out of it."""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.arrays import Array
from ...approximators._base import Tuning
from ...integrators import Rule
from ...operators import BoundOperator
from ...problems._space import StateSpace
from ...spaces import Box
from .._parts import Approximation


class Ready(NamedTuple):
    """A working copy of ``approximator``, still prepared for the states of an earlier solve."""

    approximator: Any
    function: Approximation


@dataclass(frozen=True)
class Parts:
    """What defines the map. A sampler or integrator that is ``None`` gets its default."""

    operator: BoundOperator
    approximator: Any
    sampler: Any
    integrator: Any
    box: Box
    seed: int
    #: The variables that take only the two values on their faces.
    two_valued: tuple[int, ...] = ()
    #: Whether the user gave a model with equations, and so expects its policy from ``predict``.
    predicts_policy: bool = False
    #: Whether a value function is kept from rising beyond the box.
    capped: bool = False
    #: Whether most steps take the shocks at their mean, with a frozen correction.
    corrected: bool = False
    #: Whether the states are those on which a quadratic needs no factorisation.
    on_stencil: bool = False
    #: Whether the solution is taken to be one of a line of fixed points through zero.
    neutral: bool = False
    ready: Ready | None = None


@dataclass(frozen=True)
class BoundParts:
    """Working copies of the parts, checked against each other. ``space`` has their box."""

    operator: BoundOperator
    space: StateSpace
    estimator: Any
    sampler: Any
    integrator: Any
    rule: Rule | None
    capped: bool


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


class Effort(Enum):
    """How hard an operator's inner solves work: ``Batch.slack`` and ``Batch.linearizing``."""

    EXACT = (0.0, False)
    #: Enough for a stepper that gains less than two digits in a step.
    ROUGH = (0.01, False)
    #: Enough for Newton's method, whose derivative is only that accurate.
    BEFORE_LINEARIZING = (1e-4, True)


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


@dataclass(frozen=True, eq=False)
class Iterate:
    """Everything that determines the current function, and so everything a checkpoint needs."""

    states: Array
    values: Array
    tuning: Tuning = field(default_factory=dict)
    progress: dict[str, float] = field(default_factory=dict)
    realized: Array | None = None
