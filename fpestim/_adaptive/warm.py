"""What a solver with ``warm_start`` keeps for its next ``fit``, as in an estimation.

That is the parts as they were refined, the approximator's hyperparameters and its factorisation.
The new solution is assessed like any other. Its parts are refined further only if the error has
grown clearly, since each refinement moves the solution by more than a small change of a parameter.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np

from .._iteration.starts import FromSolution, Services
from .._parts.capabilities import offered
from .._parts.defaults import has_actions
from .._parts.wrappers import wrapped_like
from .._records import Fit, Run, Scheme
from ..spaces import Box
from .budget import Budget, Freedom
from .polish import polished, unless_unchanged
from .request import Request

#: Knots pile up as kinks move. When the states have grown by this factor, refinement starts anew.
_MAX_GROWTH = 2
#: Parts stay as they are until their error is this many times what it was when they were chosen.
_SLACK = 2.0


@dataclass(frozen=True, eq=False)
class Kept:
    """A solved scheme, which starts from its own solution, and the request that it served."""

    scheme: Scheme
    fit: Fit
    fingerprint: str | None
    #: The number of states when the parts were last refined from the beginning.
    n_at_first: int
    #: The error up to which the parts stay as they are.
    tolerated: float
    was_accurate: bool


@dataclass(frozen=True)
class _Settled(Budget):
    """A budget that spends nothing on an error which an earlier fit has settled for."""

    tolerated: float = 0.0

    def allowance(self, error: float, *arguments: Any) -> float:
        return 0.0 if error <= self.tolerated else super().allowance(error, *arguments)

    def larger(self) -> list[Budget]:
        return replace(self, tolerated=0.0).larger() if self.tolerated else super().larger()


def solve_again(
    request: Request, solve: Callable[[Request], Run], kept: Kept | None, services: Services
) -> tuple[Run, Kept | None]:
    """Solve with the parts that were ``kept``, if they still serve; and say what to keep now."""
    fingerprint, budget = _fingerprint(request), request.budget
    last = kept.fit if kept and fingerprint and fingerprint == kept.fingerprint else None
    # The knots of finite actions stand on the values that they reach, which may have changed.
    usable = kept and last and not has_actions(request.given.operator)
    found = _with_kept_parts(request, solve, kept) if kept and usable else None
    if found is None:
        found, kept = solve(request), None
    if found.prepared is None or not found.converged:
        return found, None
    found = polished(found, request.settings, services)
    found = unless_unchanged(found, last, request.settings) if last else found
    fit, accurate = found.fit, not (budget and budget.missed(found))
    tolerated = _SLACK * found.error
    if kept and found.error <= kept.tolerated and not found.scheme.changes:
        tolerated = kept.tolerated
    if budget and accurate:
        tolerated = min(tolerated, budget.limit)
    scheme = replace(found.scheme, start=FromSolution(fit.function), prepared=found.prepared)
    n_at_first = kept.n_at_first if kept else len(fit.states)
    tolerated = tolerated if np.isfinite(tolerated) else 0.0
    return found, Kept(scheme, fit, fingerprint, n_at_first, tolerated, accurate)


def _with_kept_parts(request: Request, solve: Callable[[Request], Run], kept: Kept) -> Run | None:
    """Solve with the kept parts. Return ``None`` if they have to be chosen anew."""
    try:
        resumed = _adapted(kept.scheme, request.given)
    except ValueError:  # The operator that was chosen does not apply at the new parameters.
        return None
    budget = request.budget and _Settled(**vars(request.budget), tolerated=kept.tolerated)
    found = solve(replace(request, resumed=resumed, budget=budget))
    if found.failure:
        return found
    lost = kept.was_accurate and budget and budget.missed(found)
    return None if lost or len(found.fit.states) > _MAX_GROWTH * kept.n_at_first else found


def _fingerprint(request: Request) -> str | None:
    """Hash all that bears on the parts but the model's numbers; ``None`` if that cannot be done."""
    given, settings, space = request.given, request.settings, request.given.operator.space
    problem = type(given.operator).__name__, space.n_cells, space.n_dims, not given.chosen_operator
    parts = given.approximator, given.sampler, given.integrator, given.seed
    try:
        return joblib.hash((problem, parts, settings.acceleration, settings.retune, request.budget))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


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
