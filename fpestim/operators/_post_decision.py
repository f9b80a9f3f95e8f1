"""Approximating after the expectation, where a kink has been smoothed away."""

from typing import Any

from .._refusals import REFUSALS, raise_if_ours
from ..problems import BellmanModel
from ._base import ModelOperator
from ._bound import BoundOperator
from ._tabulated_policies import TabulatedPolicies
from ._tabulated_values import TabulatedValues


class PostDecision(ModelOperator):
    """f is the value or the policy on a mesh, and only its expectation is ever interpolated.

    The post-decision state is next period's state at the median shock. As a function of that, the
    expectation is smooth in every variable that a shock moves, even if f has kinks. It is taken
    once per step, one variable at a time, so that a trial choice costs one interpolation however
    fine the rule is. ``predict`` and ``policy`` make the choice at the state that is asked for, so
    their kinks are exact.

    Parameters
    ----------
    model : BellmanModel or EquilibriumModel
        It has one to six continuous states.

    Notes
    -----
    The expectation is taken beforehand over each shock that only scales and shifts the states,
    provided that an ``integrand`` is a factor that is known today times a function of tomorrow.
    Any other shock is *enumerated*: its nodes are summed one by one at each trial, which costs
    more.

    The approximator is a tensor spline on its own nodes. The integrator gives the rule for each
    independent shock, and is ``Trapezoid(701)`` by default. If some shocks are enumerated, it gives
    the rule for those, and the default is short.

    ``backward_induction`` takes the same steps node by node. For a finite horizon on the
    post-decision state, make time a discrete state.

    Examples
    --------
    >>> from fpestim import Box, FixedPointSolver
    >>> from fpestim.spaces import Normal
    >>> class Search(BellmanModel):  # Take an offer, or wait for the next.
    ...     states, controls, actions = ("offer",), ("take",), [0, 1]
    ...     domain, shocks = Box(-3, 3), Normal(std=1)
    ...
    ...     def transition(self, x, y, eps):
    ...         return eps
    ...
    ...     def reward(self, x, y):
    ...         return x * y
    ...
    ...     def discount(self, x, y):
    ...         return 0.9 * (1 - y)
    >>> FixedPointSolver(PostDecision(Search())).fit().predict([[0.0], [2.0]]).round(2)
    array([0.9, 2. ])
    """

    def build(self) -> BoundOperator:
        """The bound operator for ``self.model``."""
        kind = TabulatedValues if isinstance(self.model, BellmanModel) else TabulatedPolicies
        return kind(self.model)


def post_decision_for(model: Any) -> BoundOperator | None:
    """Return the bound operator, if it applies to a model."""
    try:
        return PostDecision(model).bind()
    except REFUSALS as refusal:
        raise_if_ours(refusal)
        return None
