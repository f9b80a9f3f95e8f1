"""What a solver with ``warm_start`` keeps for its next ``fit``, as in an estimation.

That is the parts as they were refined, the approximator's hyperparameters and its factorisation.
The new solution is assessed like any other, and refined further if it needs to be.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace

import joblib
import numpy as np

from .._iteration.starts import FromSolution
from .._parts.capabilities import offered
from .._parts.defaults import has_actions
from .._parts.wrappers import wrapped_like
from .._records import Run, Scheme
from ..spaces import Box
from .budget import Freedom
from .request import Request

#: Knots pile up as kinks move. When the states have grown by this factor, refinement starts anew.
_MAX_GROWTH = 2


@dataclass(frozen=True, eq=False)
class Kept:
    """A solved scheme, which starts from its own solution, and the request that it served."""

    scheme: Scheme
    fingerprint: str | None
    #: The number of states now, and when the parts were last refined from the beginning.
    n_states: int
    n_at_first: int
    was_accurate: bool


def solve_again(
    request: Request, solve: Callable[[Request], Run], kept: Kept | None
) -> tuple[Run, Kept | None]:
    """Solve with the parts that were ``kept``, if they still serve; and say what to keep now."""
    fingerprint, budget = _fingerprint(request), request.budget
    if kept and not _still_serves(kept, fingerprint, request.given):
        kept = None
    try:
        adapted = (
            replace(request, resumed=_adapted(kept.scheme, request.given)) if kept else request
        )
    except ValueError:  # The operator that was chosen does not apply at the new parameters.
        adapted, kept = request, None
    found = solve(adapted)
    if kept and kept.was_accurate and budget and not found.failure and budget.missed(found):
        found, kept = solve(request), None
    if found.prepared is None or not found.converged:
        return found, None
    scheme = replace(found.scheme, start=FromSolution(found.fit.function), prepared=found.prepared)
    n, accurate = len(found.fit.states), not (budget and budget.missed(found))
    return found, Kept(scheme, fingerprint, n, kept.n_at_first if kept else n, accurate)


def _fingerprint(request: Request) -> str | None:
    """Hash all that bears on the parts but the model's numbers; ``None`` if that cannot be done."""
    given, settings, space = request.given, request.settings, request.given.operator.space
    problem = type(given.operator).__name__, space.n_cells, space.n_dims, not given.chosen_operator
    parts = given.approximator, given.sampler, given.integrator, given.seed
    try:
        return joblib.hash((problem, parts, settings.acceleration, settings.retune, request.budget))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def _still_serves(kept: Kept, fingerprint: str | None, given: Scheme) -> bool:
    """Tell whether the kept parts suit a new request."""
    same = fingerprint is not None and fingerprint == kept.fingerprint
    # The knots of finite actions stand on the values that they reach, which may have changed.
    return (
        same and not has_actions(given.operator) and kept.n_states <= _MAX_GROWTH * kept.n_at_first
    )


def _adapted(old: Scheme, given: Scheme) -> Scheme:
    """Put an earlier scheme's parts on the new problem, whose box may have moved."""
    scheme, before, now = given, old.operator.space.domain, given.box
    if type(old.chosen_operator) is not type(given.chosen_operator):
        scheme = given.with_operator(type(old.chosen_operator)(given.chosen_operator.model))
    approximator, box = old.approximator, old.box
    if before != now:
        shares = (np.array([box.lower, box.upper]) - before.lower) / (before.upper - before.lower)
        box = Box(*((1 - shares) * now.lower + shares * now.upper))
        if Freedom.of(given).size:
            moved = offered(old.regressor, "rescaled", old.box, box, otherwise=old.regressor)
            approximator = wrapped_like(approximator, moved)
    parts = {"approximator": approximator, "box": box, "chosen_operator": scheme.chosen_operator}
    operator = wrapped_like(old.operator, scheme.operator)
    return replace(old, operator=operator, changes=frozenset(), max_steps=None, **parts)
