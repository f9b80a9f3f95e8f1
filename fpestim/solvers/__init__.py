"""The solvers, and functions that drive them."""

from .._simulation.simulation import ImpulseResponse, Moments, Simulation
from .._simulation.stationary import Distribution
from ._backward import backward_induction
from ._continuation import continuation
from ._degree import raise_degree
from ._fixed_point import FixedPointSolver
from ._learning import LearningPath, least_squares_learning
from ._projection import ProjectionSolver
from ._solution import Solution

__all__ = [
    "Distribution",
    "FixedPointSolver",
    "ImpulseResponse",
    "LearningPath",
    "Moments",
    "ProjectionSolver",
    "Simulation",
    "Solution",
    "backward_induction",
    "continuation",
    "least_squares_learning",
    "raise_degree",
]
