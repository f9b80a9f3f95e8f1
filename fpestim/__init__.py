"""Solve f = Γ(f) for a function f, with scikit-learn-style estimators."""

from .approximators import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from .solvers import FixedPointSolver, ProjectionSolver
from .spaces import Box

__version__ = "0.1.0"

__all__ = [
    "Box",
    "ChebyshevCollocation",
    "CoregionalizedKernelRidge",
    "FixedPointSolver",
    "LassoProjection",
    "PEARegression",
    "ProjectionSolver",
    "SplineCollocation",
]
