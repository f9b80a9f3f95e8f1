"""The operators Γ whose fixed points are sought."""

from ._base import FunctionOperator, Operator
from ._equilibrium import EulerIteration, ParameterizedExpectations, TimeIteration
from ._value import ValueIteration

__all__ = [
    "EulerIteration",
    "FunctionOperator",
    "Operator",
    "ParameterizedExpectations",
    "TimeIteration",
    "ValueIteration",
]
