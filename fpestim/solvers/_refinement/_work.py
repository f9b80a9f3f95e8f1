"""The work of a solve, counted before it is done.

The unit is one value of a broken line. The weights are rough: they serve to keep a budget within a
factor of two or three, and never depend on a clock.
"""

import math

import numpy as np

from ...approximators import SplineCollocation
from ...operators import Batch, BoundOperator
from ...problems._bellman import BellmanEquations
from .._discretization import Parts
from .._parts import Capabilities, is_finite_lived, make_rule, n_shocks

#: What any step costs in calls alone, however few its states, per value of f at a state and node.
_OVERHEAD = 3000
#: What a state costs beside its nodes, and what it does in the search for a maximum.
_PER_STATE, _PER_SEARCH = 2, 9
#: Newton's step for a spline on a plane costs this many times its states to the power 3/2.
_FACTORIZATION = 8
#: Values of f per state and node in a step: for a maximisation, per pair of controls;
_TRIALS = 80
#: for a Newton solve and its derivative, per control; and for any other operator.
_PER_CONTROL, _PLAIN = 15, 8
#: The factor by which that grows if the controls must be solved for at every node as well.
_NESTED = 6
#: A period needs no derivative, which is most of a step's work unless it searches for a maximum.
_WITHOUT_DERIVATIVE = 0.4
#: A model's own equations add half a unit for each state, control and shock beyond this many.
_FREE_VARIABLES = 2
#: A series costs one unit for this many states, which are summed by matrix products.
_TERMS_PER_UNIT = 120
#: A regressor that has no nodes is taken to have this many states, and to cost this much.
_REGRESSOR_STATES, _REGRESSOR_COST = 256, 20
#: By the number of variables of its mesh, or 0 without one: the steps that an assessment costs.
_ASSESSMENT_STEPS = {0: 3, 1: 6, 2: 7}
#: A capped value is surveyed once more without its cap, for this many more.
_CAP_STEPS = 4


def step_work(parts: Parts, trials: float | None = None) -> float:
    """One iteration with these parts. ``trials`` is what a maximiser is known to need."""
    operator, space = parts.operator, parts.operator.space
    n_states, cost = _size(parts)
    n_states *= space.n_cells
    rule = make_rule(parts.integrator, space, parts.seed)[1]
    n_nodes = space.outcomes(rule).size
    if (
        isinstance(equations := operator.equations, BellmanEquations)
        and equations.averages_first
        and not parts.capped
    ):
        n_nodes = Batch.of(space, space.spread(1), rule).holding_the_chain().n_nodes
    cost *= 1 + parts.capped  # Points beyond the box are evaluated three times.
    if operator.equations is not None:
        cost += max(operator.equations.width + n_shocks(space.law) - _FREE_VARIABLES, 0) / 2
    per_state = n_nodes * cost + (_PER_SEARCH if _searches(operator) else _PER_STATE)
    factorized = isinstance(parts.approximator, SplineCollocation) and parts.box.n_dims > 1
    n_stages = len(operator.stages) or 1
    newton = (
        _FACTORIZATION
        * n_states**1.5
        / n_stages**0.5
        * factorized
        * (not is_finite_lived(operator))
    )
    return _values_per_node(operator, trials) * (n_states * per_state + _OVERHEAD) + newton


def assessment_steps(parts: Parts) -> int:
    """What an assessment costs, in steps."""
    return _ASSESSMENT_STEPS.get(parts.box.n_dims, _ASSESSMENT_STEPS[0]) + _CAP_STEPS * parts.capped


def round_work(parts: Parts, trials: float | None, n_steps: int) -> float:
    """A solve of so many iterations, with its assessment."""
    operator = parts.operator
    n_steps = 1 if is_finite_lived(operator) else n_steps
    # Each stage is solved by calls of its own, but all are assessed together.
    calls = _values_per_node(operator, trials) * _OVERHEAD * max(len(operator.stages) - 1, 0)
    return (n_steps + assessment_steps(parts)) * step_work(parts, trials) + n_steps * calls


def period_work(parts: Parts, trials: float | None) -> float:
    """One period of a finite horizon, with its assessment."""
    share = 1 if _searches(parts.operator) else _WITHOUT_DERIVATIVE
    return share * round_work(parts, trials, 1)


def _searches(operator: BoundOperator) -> bool:
    equations = operator.equations
    return operator.traits.maximizes and equations is not None and equations.has_bounds


def _values_per_node(operator: BoundOperator, trials: float | None) -> float:
    equations = operator.equations
    if equations is None:
        return _PLAIN
    if equations.only_actions:
        return 2 * equations.n_choices + _PLAIN
    k = equations.n_controls - equations.n_action_columns
    if operator.traits.maximizes:
        return trials or _TRIALS * k**2 * equations.n_choices
    nested = operator.traits.represents == "expectation" and not equations.has_control
    return _PER_CONTROL * k * (_NESTED if nested else 1)


def _size(parts: Parts) -> tuple[int, float]:
    """The number of continuous states, and the cost of one value of f."""
    approximator, d = parts.approximator, parts.box.n_dims
    if not d:
        return 1, 1.0
    if not Capabilities.of(approximator).has_nodes:
        return _REGRESSOR_STATES, _REGRESSOR_COST
    n = len(approximator.nodes(parts.box))
    if isinstance(approximator, SplineCollocation):
        return n, max(math.prod(np.broadcast_to(approximator.degree, d) + 1) / 4, d)
    return n, 1 + n / _TERMS_PER_UNIT
