"""Most steps with the shocks at their mean, plus a frozen correction.

What the full rule adds to a step changes far more slowly than f does. So it is found only when the
iteration has gained some digits. Convergence needs a step under the full rule that is within
tolerance: the fixed point is that rule's own.
"""

import numpy as np

from ..._numerics.arrays import Array, nonzero
from ..._parts.capabilities import layout_of
from ..._records import Iterate, Scheme
from ...operators._batch import Function
from .fixed import Discretization
from .jacobian import CHEAP_DENSE
from .retuning import Retuning
from .types import BoundParts, Effort, Refresh
from .workers import Workers

#: The error at which the first correction is found, from a start that is not a solution.
_FIRST_GOAL = 1e-4
#: It is renewed when the error has fallen to the share of itself that the last renewal left, but
#: within these limits.
_GAINS = 1e-4, 0.05
#: If a renewal leaves more than this share, the risk is too large for it: all steps are then full.
_TOO_SLOW = 0.5


def is_long_series(scheme: Scheme) -> bool:
    """Tell whether the approximator is a series with too many terms for Newton's method.

    Its fit is cheap beside a step, so that many cheap steps are the quickest way.
    """
    layout, operator = layout_of(scheme.regressor, scheme.box), scheme.operator
    if layout is None or layout.exponents is None:
        return False
    return len(layout.exponents) * operator.space.n_cells * (operator.n_outputs or 1) > CHEAP_DENSE


class Corrected(Discretization):
    """The map for an integrator with a ``FrozenCorrection``."""

    def __init__(self, parts: BoundParts, workers: Workers, retuning: Retuning) -> None:
        super().__init__(parts, workers, retuning)
        self._correction: Array | float = 0.0
        self._goal, self._last_residual = _FIRST_GOAL, np.inf
        #: Whether the next step is under the full rule, the last one was, and all now are.
        self._due = self._renewed = self._given_up = False
        self._gain = _GAINS[0]

    def begin(self, start: Function | Array, solved: bool = False) -> Array:
        self._due = solved
        return super().begin(start, solved)

    def restore(self, iterate: Iterate) -> Array:
        self._due = True
        return super().restore(iterate)

    def _step(self, f: Function, values: Array, effort: Effort) -> Array:
        if self._given_up:
            return super()._step(f, values, effort)
        cheap = self._workers.step(f, values, effort, at_mean=True, hasty=True)
        if not self._due or not np.isfinite(cheap).all():
            return cheap + self._correction
        full = self._workers.step(f, values, effort, hasty=True)
        if np.isfinite(full).all():
            self._renew(full - cheap, full - values, nonzero(abs(full).max(0)))
        return full

    def _renew(self, correction: Array, residual: Array, size: Array) -> None:
        """Take a new correction, and judge from its change how soon the next will be due."""
        change = float((abs(correction - self._correction) / size).max())
        left = change / self._last_residual
        self._given_up = left > _TOO_SLOW and change > self._retuning.tol
        self._gain = float(np.clip(left, *_GAINS)) if left else self._gain
        self._correction = correction
        self._last_residual = max(change, float((abs(residual) / size).max())) or np.inf
        self._due, self._renewed = False, True

    def refresh(self, iteration: int, values: Array, error: float) -> Refresh | None:
        tol, renewed, self._renewed = self._retuning.tol, self._renewed, False
        if renewed:
            self._goal = self._gain * error
        if (retuned := super().refresh(iteration, values, error)) or self._given_up or renewed:
            return retuned
        self._due = error <= max(self._goal, tol)
        return Refresh(values) if self._due else None
