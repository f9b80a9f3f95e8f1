"""Where to look: the states at which the operator is applied."""

from ._box import (
    ChebyshevGrid,
    FixedStates,
    RandomChebyshevNodes,
    Sampler,
    SobolSampler,
    UniformGrid,
    UniformSampler,
)
from ._ergodic import ErgodicSampler

__all__ = [
    "ChebyshevGrid",
    "ErgodicSampler",
    "FixedStates",
    "RandomChebyshevNodes",
    "Sampler",
    "SobolSampler",
    "UniformGrid",
    "UniformSampler",
]
