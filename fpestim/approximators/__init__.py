"""Regressors that represent the unknown function. Each also works alone, on any data."""

from .._indicators import ErrorIndicators
from ._base import BasisLayout
from ._chebyshev import ChebyshevCollocation
from ._kernel_ridge import CoregionalizedKernelRidge
from ._lasso import LassoProjection
from ._pea import PEARegression
from ._spline import SplineCollocation

__all__ = [
    "BasisLayout",
    "ChebyshevCollocation",
    "CoregionalizedKernelRidge",
    "ErrorIndicators",
    "LassoProjection",
    "PEARegression",
    "SplineCollocation",
]
