"""The solvers, and functions that drive them."""

from .._simulation import Distribution, ImpulseResponse, Moments, Simulation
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
