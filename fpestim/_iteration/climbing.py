"""Sparing a maximiser the search for other peaks, in the middle steps of policy iteration.

Once the value moves little, each choice stays on its hill, and a few trials find the new peak. The
last step still searches everywhere, so the result is that of the full search.
"""

import numpy as np

from .._numerics.arrays import Array, nonzero
from .discretization.fixed import Discretization
from .discretization.types import Effort

#: A step may climb if the values have moved by less than this share of their spread.
_SMALL_MOVE = 0.03
#: A full search holds for values within this share of their size from those that it was made for.
_SAME = 1e-7
#: If it finds more than this share above what climbing did, all further searches are full.
_ROUNDING = 1e-11


class Climbing:
    """Takes the steps of a run that stops at a relative residual of ``tol`` or less."""

    def __init__(self, gamma: Discretization, tol: float) -> None:
        self._gamma, self._tol = gamma, max(tol, _SAME)
        equations, maximizes = gamma.operator.equations, gamma.operator.traits.maximizes
        searches = maximizes and equations and equations.has_bounds and not gamma.simulates
        #: Whether climbing applies, and has not yet been seen to miss a peak.
        self._trusted = bool(searches)
        #: The values of the last step, and of the last full search.
        self._last: Array | None = None
        self._searched = np.empty(0)

    def targets(self, values: Array, effort: Effort) -> Array:
        last, self._last, size = self._last, values, nonzero(abs(values).max())
        climbed = None
        if self._trusted and effort is Effort.BEFORE_LINEARIZING and _is_close(values, last):
            climbed = self._gamma.apply(values, Effort.CLIMBING)
            may_stop = not abs(climbed - values).max() > self._tol * size
            if not may_stop or abs(values - self._searched).max() < _SAME * size:
                return climbed
        found, self._searched = self._gamma.apply(values, effort), values
        if climbed is not None and not abs(found - climbed).max() < _ROUNDING * size:
            self._trusted = False
        return found


def _is_close(values: Array, last: Array | None) -> bool:
    """A move by a constant changes no choice, and does not count."""
    if last is None or last.shape != values.shape:
        return False
    return bool(np.ptp(values - last) < _SMALL_MOVE * np.ptp(values))
