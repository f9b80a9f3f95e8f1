"""How an iteration has gone so far."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Array
from ..approximators._base import Tuning


class Entry(NamedTuple):
    """One iteration."""

    residual: float
    error: float
    accelerated: bool


@dataclass(frozen=True)
class Progress:
    """The iterations so far, and the latest estimates of the error and the contraction rate."""

    history: tuple[Entry, ...] = ()
    error: float = np.inf
    rate: float = np.nan


@dataclass(frozen=True, eq=False)
class Iterate:
    """Everything that determines the current function, and so everything a checkpoint needs."""

    states: Array
    values: Array
    tuning: Tuning = field(default_factory=dict)
    progress: dict[str, float] = field(default_factory=dict)
    realized: Array | None = None
    #: The approximator's ``chosen_params_``.
    size: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Record:
    """An iteration at one moment: what a checkpoint holds of it."""

    iterate: Iterate
    progress: Progress
    #: Why it stopped; empty while it is under way.
    reason: str = ""
    #: Whether noise in the map or in the regressor limited it, and the size of its first iterates.
    noisy: bool = False
    start_size: float = 0.0
    #: Once it has stopped, Γf at its states, by which an edited problem is noticed.
    image: Array | None = None
