"""Going on around the states whose equations have no root under an early iterate."""

import numpy as np

from .._numerics.arrays import Array
from .discretization.fixed import Discretization

#: If more than this share of the states fail, the iterate is wrong, and not only early.
_MOST_STATES = 0.25
#: So many steps in all may have such states.
_MOST_STEPS = 12
#: After the first of them, a control that moves by this many times its size is running away.
_RUNAWAY = 10.0


class Holes:
    """Only time iteration is given this patience: its plain step cannot overshoot."""

    def __init__(self, gamma: Discretization) -> None:
        traits = gamma.operator.traits
        applies = traits.looks_ahead and not traits.maximizes and not gamma.simulates
        self._equations = gamma.operator.equations
        self._steps_left = _MOST_STEPS if applies and self._equations else 0

    def around(self, values: Array, targets: Array, accelerated: bool) -> Array | None:
        """Return the targets, with the old values in the holes; ``None`` if that is not needed.

        Once a step has been ``accelerated``, a failure is rather that step's fault.
        """
        if accelerated or not self._steps_left or np.isfinite(targets).all():
            return None
        holes = ~np.isfinite(targets).all(1, keepdims=True)
        found = np.where(holes, values, targets)
        size = np.maximum(abs(values).max(0), self._equations.scale.max())
        runs_away = self._steps_left < _MOST_STEPS and (abs(found - values) > _RUNAWAY * size).any()
        if holes.mean() > _MOST_STATES or runs_away:
            return None
        self._steps_left -= 1
        return found
