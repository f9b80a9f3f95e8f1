"""Solving where the economy goes, when corners of the user's box have no solution at all."""

import copy
from collections.abc import Callable
from dataclasses import replace

from .._numerics.mesh import box_without
from .._parts.binding import bind_operator, choose_operator
from .._records import Run
from .._simulation.coverage import check_coverage
from .._validation import describe_state
from ..operators import ModelOperator
from ..problems._checks import wrong_signs
from ..problems._equations import on_a_smaller_box
from ..spaces import Box
from .request import Request

#: The box keeps this share of its width from the states that have failed.
_MARGIN = 0.06
#: It is narrowed this often at most, since a first failure may hide others.
_N_TIMES = 3
#: But not after a failure that comes later than in this step, which is rather a divergence.
_EARLY = 15


def solve_where_possible(
    request: Request, operator: object, failed: Run, solve: Callable[[Request], Run]
) -> tuple[Run, str]:
    """Return a run on a narrower box and what to tell the user; or else the ``failed`` one.

    ``operator`` is the user's own, or the model that stands for it.
    """
    given, run, holes = request.given, failed, failed.holes
    if holes is None or not (len(holes) and request.chooses_family and given.operator.equations):
        return failed, ""
    if wrong_signs(given.operator.equations):  # Then the box is not to blame.
        return failed, ""
    for again in range(_N_TIMES):
        box, diverged = run.scheme.operator.space.domain, run.failure and run.n_steps > _EARLY
        if run.holes is None or not len(run.holes) or (again and diverged):
            break
        box = box_without(box, run.holes[:, : box.n_dims], _MARGIN)
        if box is None or (narrower := _on_box(request, operator, box)) is None:
            return failed, ""
        run = solve(narrower)
    if not (run.converged and run.error < 1) or check_coverage(run.fit):
        return failed, ""
    state = describe_state(holes[0], given.operator.space.names)
    return run, (
        f"The solution covers only {run.fit.space.domain!r}, where the economy spends most of its "
        f"time. In the rest of the domain {given.operator.describe_failure()} at some states, such "
        f"as {state}. Make that box the domain to accept this."
    )


def _on_box(request: Request, operator: object, box: Box) -> Request | None:
    """Return the request for the same model on another box, if its operator can be given one."""
    given = request.given
    problem = on_a_smaller_box(given.operator.equations.model, box)
    if isinstance(operator, ModelOperator):
        model, problem = problem, copy.copy(operator)
        problem.set_params(model=model)
    elif given.chosen_operator is None:
        return None
    chosen = choose_operator(problem, None)
    for_a_model = None if given.chosen_operator is None else chosen
    scheme = replace(given, operator=bind_operator(chosen, None), box=box)
    return replace(request, given=replace(scheme, chosen_operator=for_a_model), resumed=None)
