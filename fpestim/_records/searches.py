"""What a maximiser's searches at the training states have found, and what they have cost."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array, Rows


@dataclass
class Searches:
    #: The best controls under each action, ``(a, n, k)``; NaN at states that were not searched.
    starts: Array | None = None
    #: The trials at a state: in its last full search, and in all steps together.
    in_full: float = 0.0
    in_all: float = 0.0

    def note(self, starts: Array, rows: Rows, n_states: int, trials: float, climbed: bool) -> None:
        """Note a step at some of the states, with its mean number of trials."""
        if self.starts is None:
            self.starts = np.full((len(starts), n_states, starts.shape[2]), np.nan)
        share = starts.shape[1] / n_states
        self.starts[:, rows] = starts
        self.in_all += share * trials
        if not climbed:
            self.in_full = trials if share == 1 else self.in_full + share * trials
