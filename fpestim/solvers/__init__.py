"""The solvers, and functions that drive them."""

from ._backward import PeriodSolution, backward_induction
from ._continuation import continuation
from ._fixed_point import FixedPointSolver
from ._simulation import ImpulseResponse, Moments, Simulation

__all__ = [
    "FixedPointSolver",
    "ImpulseResponse",
    "Moments",
    "PeriodSolution",
    "Simulation",
    "backward_induction",
    "continuation",
]
