"""Solve f = Γ(f) for a function f, with scikit-learn-style estimators."""

from ._version import __version__ as __version__
from .approximators import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from .solvers import FixedPointSolver, ProjectionSolver
from .spaces import Box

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
