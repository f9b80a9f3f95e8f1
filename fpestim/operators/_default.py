"""The operators that a model gets when it is passed to a solver alone."""

from typing import Any

from ..problems import BellmanModel, EquilibriumModel
from ..problems._budget import find_budget
from ..problems._equations import EquilibriumEquations
from ..spaces._shocks import n_shocks
from ._bound import BoundOperator
from ._endogenous import EndogenousGrid
from ._equilibrium import TimeIteration
from ._value import ValueIteration


def operator_for(problem: Any, allows_line: bool) -> Any:
    """Choose the operator to start with; anything but a model is returned as it is.

    ``allows_line`` says that the approximator is a linear spline, or may be one.
    """
    if isinstance(problem, BellmanModel):
        return ValueIteration(problem)
    if not isinstance(problem, EquilibriumModel):
        return problem
    if getattr(problem, "bounds", None) is None:
        return TimeIteration(problem)
    equations = EquilibriumEquations(problem)
    if allows_line and not isinstance(budget := find_budget(equations), str) and budget.can_bind:
        return EndogenousGrid(problem)
    # Each combination of discrete values has its kink elsewhere, and all share their knots.
    kinks = equations.space.n_discrete and equations.space.domain.n_dims
    return TimeIteration(problem, past_bounds=bool(kinks))


def smooths_kinks(operator: BoundOperator) -> bool:
    """Tell whether the expectation is a better unknown than this operator's kinked policy.

    Continuous shocks smooth a kink out of it. In one variable, more knots are cheaper.
    """
    space = operator.space
    has_shocks = space.domain.n_dims > 1 and n_shocks(space.law) > 0
    return has_shocks and operator.traits.represents == "policy"
