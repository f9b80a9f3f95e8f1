"""Figures of a solution, in the manner of scikit-learn's displays. They need the ``plot`` extra."""

from ._distribution import DistributionDisplay
from ._paths import ConvergenceDisplay, ImpulseResponseDisplay
from ._slices import BindingRegionDisplay, PolicyDisplay, ResidualDisplay

__all__ = [
    "BindingRegionDisplay",
    "ConvergenceDisplay",
    "DistributionDisplay",
    "ImpulseResponseDisplay",
    "PolicyDisplay",
    "ResidualDisplay",
]
