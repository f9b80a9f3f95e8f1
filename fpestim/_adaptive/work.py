"""The work of a solve, counted before it is done.

The unit is about three values of a linear spline. The weights are rough: they keep a budget within
a factor of two or three, and never depend on a clock.
"""

from typing import Protocol

from .._numerics.mesh import MAX_MESH_DIMS
from .._parts.binding import make_rule
from .._parts.capabilities import Capabilities, knots_of, offered, refines_itself
from .._parts.defaults import is_finite_lived
from .._parts.wrappers import Capped, FrozenCorrection
from .._records import Run, Scheme
from ..operators import Batch, BoundOperator
from ..problems._bellman import BellmanEquations
from ..spaces._shocks import n_shocks
from .tabulated_work import TabulatedWork

#: The weights below count single values, of which each is this share of the unit.
UNIT = 0.3
#: The steps over which the work of a typical one is averaged.
_USUAL_STEPS = 8
#: The numbers that grow with a refinement's size: 1 GB. Blocks and linear solves add half as much.
_MAX_NUMBERS = 1.25e8
#: An estimate holds so many copies of its derivative. That is thinned to about so many numbers, or
#: so many for each probe.
_COPIES, _THINNED, _PER_PROBE = 6, 1e7, 150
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
#: The same if some roots lie at jumps.
_BISECTED = 8
#: Under a frozen correction, one step in so many takes the whole rule.
_RENEWAL = 10
#: A period needs no derivative, which is most of a step's work unless it searches for a maximum.
_WITHOUT_DERIVATIVE = 0.4
#: A model's own equations add half a unit for each state, control and shock beyond this many.
_FREE_VARIABLES = 2
#: A regressor that does not say otherwise is taken to have this many states, and to cost this much.
_REGRESSOR_STATES, _REGRESSOR_COST = 256, 20
#: By the number of variables of its mesh, or 0 without one: the steps that an estimate costs.
_ESTIMATE_STEPS = {0: 3, 1: 6, 2: 7}
#: A capped value is examined once more without its cap, for this many more.
_CAP_STEPS = 4


class Work(Protocol):
    def of_steps(self, n_steps: int) -> float: ...
    def of_estimate(self) -> float: ...
    def n_numbers(self) -> float: ...


def work_for(scheme: Scheme, like: Run) -> Work:
    """Predict the work of a scheme. A run ``like`` it tells what cannot be counted."""
    return (TabulatedWork if scheme.operator.traits.tabulates else _NodeByNode)(scheme, like)


def run_work(scheme: Scheme, like: Run, n_steps: int) -> float:
    """Predict the work of so many iterations, with the estimate of their error."""
    work = work_for(scheme, like)
    return work.of_steps(1 if is_finite_lived(scheme.operator) else n_steps) + work.of_estimate()


def fits_in_memory(scheme: Scheme, like: Run) -> bool:
    """Tell whether a refinement stays within the bound on memory, whatever its work."""
    return work_for(scheme, like).n_numbers() <= _MAX_NUMBERS


def affordable_steps(scheme: Scheme, like: Run, left: float) -> float:
    """Count the iterations that leave enough of some work for the estimate of their error."""
    work = work_for(scheme, like)
    return (left - work.of_estimate()) / work.of_steps(_USUAL_STEPS) * _USUAL_STEPS


def period_work(scheme: Scheme, like: Run) -> float:
    """Predict the work of one period of a finite horizon, with the estimate of its error."""
    return (1 if _searches(scheme.operator) else _WITHOUT_DERIVATIVE) * run_work(scheme, like, 1)


class _NodeByNode:
    """The work of an operator that evaluates f at each node of its rule."""

    def __init__(self, scheme: Scheme, like: Run) -> None:
        self._scheme, self._like, self._step = scheme, like, self._of_a_full_step(scheme, like)

    def of_steps(self, n_steps: int) -> float:
        """About half of a step's work is its search. Each stage is solved by calls of its own."""
        operator, like = self._scheme.operator, self._like
        calls = _values_per_node(operator, like) * _OVERHEAD * max(len(operator.stages) - 1, 0)
        in_full = like.trials(n_steps) / like.trials(1) if like.trials(1) else n_steps
        return UNIT * (in_full + n_steps) / 2 * (self._step + calls)

    def of_estimate(self) -> float:
        scheme = self._scheme
        steps = _ESTIMATE_STEPS.get(scheme.box.n_dims, _ESTIMATE_STEPS[0])
        return UNIT * (steps + _CAP_STEPS * isinstance(scheme.approximator, Capped)) * self._step

    def n_numbers(self) -> float:
        """Count what the estimate holds on a mesh, which has twice the states in each variable."""
        scheme, operator, space = self._scheme, self._scheme.operator, self._scheme.operator.space
        if scheme.box.n_dims > MAX_MESH_DIMS:
            return 0.0
        n_probes = 2**scheme.box.n_dims * _size(scheme, self._like)[0] * space.n_cells
        n_nodes = space.outcomes(make_rule(scheme.integrator, space, scheme.seed)[1]).size
        width = space.n_dims + 1 + (operator.n_outputs or 1) ** 2
        return _COPIES * min(n_probes * n_nodes * width, max(_THINNED, _PER_PROBE * n_probes))

    @staticmethod
    def _of_a_full_step(scheme: Scheme, like: Run) -> float:
        operator = scheme.operator
        space, equations = operator.space, operator.equations
        n_states, cost = _size(scheme, like)
        n_states *= space.n_cells
        rule = make_rule(scheme.integrator, space, scheme.seed)[1]
        n_nodes = space.outcomes(rule).size
        if isinstance(scheme.integrator, FrozenCorrection):
            n_nodes = 1 + n_nodes // _RENEWAL
        elif isinstance(scheme.approximator, Capped):
            cost *= 2  # Points beyond the box are evaluated three times.
        elif isinstance(equations, BellmanEquations) and equations.averages_first:
            n_nodes = Batch.of(space, space.spread(1), rule).holding_the_chain().n_nodes
        if equations is not None:
            cost += max(equations.width + n_shocks(space.law) - _FREE_VARIABLES, 0) / 2
        per_state = n_nodes * cost + (_PER_SEARCH if _searches(operator) else _PER_STATE)
        work = _values_per_node(operator, like) * (n_states * per_state + _OVERHEAD)
        factorizes = scheme.box.n_dims > 1 and not is_finite_lived(operator)
        if factorizes and knots_of(scheme.regressor, scheme.box):
            work += _FACTORIZATION * n_states**1.5 / (len(operator.stages) or 1) ** 0.5
        return work


def _searches(operator: BoundOperator) -> bool:
    equations = operator.equations
    return operator.traits.maximizes and equations is not None and equations.has_bounds


def _values_per_node(operator: BoundOperator, like: Run) -> float:
    """Count the values of f that a step takes for each state and node."""
    equations = operator.equations
    if equations is None:
        return _PLAIN
    if equations.only_actions:
        return 2 * equations.n_choices + _PLAIN
    k = equations.n_controls - equations.n_action_columns
    if operator.traits.maximizes:
        trials = like.estimate.trials if like.estimates else None
        return trials or _TRIALS * k**2 * equations.n_choices
    nested = operator.traits.represents == "expectation" and not equations.has_control
    bisected = _BISECTED if equations.roughness.jumps else 1
    return _PER_CONTROL * k * (_NESTED if nested else 1) * bisected


def _size(scheme: Scheme, like: Run) -> tuple[int, float]:
    """Return the number of continuous states, and the cost of one value of f."""
    part, box = scheme.regressor, scheme.box
    if not box.n_dims:
        return 1, 1.0
    has_nodes, cost = Capabilities(part).has_nodes, offered(part, "evaluation_cost", box)
    n_states = len(part.nodes(box)) if has_nodes else _REGRESSOR_STATES
    if cost is None and refines_itself(part) and like.fits:
        # All that is known of such a part is the size of its last fit. A finer one may be double.
        growth, known = 1 if part is like.scheme.regressor else 2, like.fit.function
        cost = max(growth * known.n_parameters, _REGRESSOR_COST)
        n_states = n_states if has_nodes else growth * len(like.fit.states) // known.n_values
    return n_states, cost or _REGRESSOR_COST
