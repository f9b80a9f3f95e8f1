"""A model, and one approximator of each kind."""

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from fpestim.models import StochasticGrowth
from fpestim.operators import (
    TimeIteration,
)

GROWTH = TimeIteration(StochasticGrowth())
APPROXIMATORS = [
    ChebyshevCollocation(6),
    SplineCollocation(8),
    LassoProjection(),
    CoregionalizedKernelRidge(),
    PEARegression(4),
]
