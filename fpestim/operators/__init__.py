"""The operators Γ whose fixed points are sought, and the means to write another."""

from ._base import FunctionOperator, ModelOperator, Operator
from ._batch import Batch, Sensitivity
from ._bound import BoundOperator, Traits
from ._bound_bellman import BoundBellman
from ._bound_equilibrium import BoundEquilibrium
from ._endogenous import EndogenousGrid
from ._equilibrium import EulerIteration, ParameterizedExpectations, TimeIteration
from ._post_decision import PostDecision
from ._value import ValueIteration

__all__ = [
    "Batch",
    "BoundBellman",
    "BoundEquilibrium",
    "BoundOperator",
    "EndogenousGrid",
    "EulerIteration",
    "FunctionOperator",
    "ModelOperator",
    "Operator",
    "ParameterizedExpectations",
    "PostDecision",
    "Sensitivity",
    "TimeIteration",
    "Traits",
    "ValueIteration",
]
