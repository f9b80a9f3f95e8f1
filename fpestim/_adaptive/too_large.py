"""Refusing too many training states before any work is done on each discrete value."""

import math
from typing import Any

from .._iteration.discretization.assembly import refuse_too_many_states
from .._parts.binding import draw_states, make_estimator, make_sampler
from .._parts.capabilities import Sampling
from .._parts.defaults import has_actions
from ..approximators import ChebyshevCollocation
from ..operators import BoundOperator
from ..operators._reachable import reachable_values
from .first import FIRST_KNOTS

#: With fewer pairs of a cell and a choice, the solve soon counts the states itself.
_MANY_PAIRS = 50_000


def refuse_too_large(solver: Any, operator: BoundOperator) -> None:
    """Refuse a problem if the solver's parts would have too many states from the start."""
    space, equations = operator.space, operator.equations
    if equations is None or not (space.n_discrete and space.domain.n_dims):
        return
    if (
        space.n_cells * equations.n_choices >= _MANY_PAIRS
        and not Sampling(solver.sampler).simulates
    ):
        refuse_too_many_states(_fewest_states(solver, operator), operator)


def _fewest_states(solver: Any, operator: BoundOperator) -> int:
    """Count the continuous states of the given parts, or the fewest that the solver may choose."""
    space, d = operator.space, operator.space.domain.n_dims
    part = ChebyshevCollocation() if solver.approximator is None else solver.approximator
    n = len(draw_states(make_sampler(solver.sampler, make_estimator(part, 0), space, 0), space))
    if solver.approximator is not None or solver.sampler is not None or d not in FIRST_KNOTS:
        return n
    # A variable that finite actions keep on a few values needs no other knots.
    reached = [reachable_values(operator, j) if has_actions(operator) else None for j in range(d)]
    knots = (FIRST_KNOTS[d] if own is None else min(len(own), FIRST_KNOTS[d]) for own in reached)
    return min(n, math.prod(knots))
