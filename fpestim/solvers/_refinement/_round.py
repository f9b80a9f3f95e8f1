"""One round of solving and assessing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._accuracy import Guide, Judgement
from .._discretization import Parts
from .._solution import Fit


@dataclass(frozen=True, eq=False)
class Round:
    """``fit`` and ``judgement`` are ``None`` if it failed. ``changes`` name what was refined."""

    parts: Parts
    changes: frozenset[str]
    fit: Fit | None = None
    judgement: Judgement | None = None

    @property
    def error(self) -> float:
        return np.inf if self.judgement is None else self.judgement.assessment.error

    @property
    def trials(self) -> float | None:
        return None if self.judgement is None else self.judgement.trials

    @cached_property
    def guide(self) -> Guide | None:
        return self.judgement.guide() if self.judgement and self.judgement.guide else None
