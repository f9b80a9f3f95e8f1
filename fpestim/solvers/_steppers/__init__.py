"""How to get from one iterate to the next: the plain step, or a safeguarded faster one."""

from .._discretization import Discretization, Effort, Settings
from ._plain import Stepper
from ._safeguarded import Safeguarded

__all__ = ["Stepper", "make_stepper"]


def make_stepper(
    gamma: Discretization, settings: Settings, effort: Effort, has_jumped: bool
) -> Stepper:
    """``effort`` is that of the first steps; ``has_jumped`` tells of a resumed run's past."""
    if gamma.noisy or settings.acceleration is None:
        return Stepper(gamma, 0.0 if gamma.resamples else settings.damping, effort, has_jumped)
    return Safeguarded(gamma, settings.damping, effort, has_jumped, settings.acceleration)
