"""What to do about an error that is left. The advice comes from what the runs have measured."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import box_without
from .._records import Fit, Run
from .._refusals import REFUSALS, raise_if_ours
from .._validation import describe_state
from .budget import Freedom

#: The worst state is beside a face if it is within this share of the box's half-width.
_BESIDE = 0.02
#: Bounds leave no choice if they are within this share of the control's size.
_NO_ROOM = 1e-5
#: The states from which next period's are tried.
_N_STATES = 500
#: The error's trend is read over the last so many times the work. It is still falling if it does so
#: at least like this power of the work; and it is never expected to beat this power.
_SPAN, _FALLING, _FASTEST = 5.0, 0.25, 1.5
#: The budget that is named is this many times what the trend needs, but at most so many times the
#: one for the next refinement.
_RESERVE, _MOST = 1.5, 8.0
#: A larger estimate says only that the solution is far off.
_FAR_OFF = 0.1
#: A part of the box is named if it has this share of the volume. It keeps this share of the width
#: from the states at fault.
_LARGE_PART, _MARGIN = 0.5, 0.02


class Outlook(NamedTuple):
    """The course of a refinement. Work is given as the ``max_work`` that would allow it."""

    #: After each solution, the work so far and the least error so far.
    works: Array
    errors: Array
    #: A budget that allows one more refinement; ``None`` if none does.
    next_work: float | None
    limit: float

    @property
    def is_open(self) -> bool:
        return self.next_work is not None

    def advice(self) -> str:
        """Name the budget that would do; or say that none is known to."""
        if self.next_work is None:
            return (
                "Refinement has ceased to gain, or has met a part's limit or the bound on memory. "
                "No setting is known to help."
            )
        if (rate := self._rate()) is None:
            enough = _round_up(self.next_work)
            return f"The budget allowed no refinement. Raise max_work to {enough} to try one."
        if rate < _FALLING:
            return "The error had stopped falling as the work grew. No setting is known to help."
        needed = _RESERVE * self.works[-1] * (self.errors[-1] / self.limit) ** (1 / rate)
        least = self.next_work
        if needed <= _MOST * least:
            enough = _round_up(max(needed, least))
            return f"The error was still falling. Raise max_work to {enough}, which should do."
        return (
            f"The error was still falling, but slowly. Raise max_work to {_round_up(2 * least)} "
            "for a smaller one; the limit is far off."
        )

    def _rate(self) -> float | None:
        """Return the power of the work with which the error has lately fallen, if that is known."""
        known = np.flatnonzero(np.isfinite(self.errors) & (self.works > 0))
        if len(known) < 2 or not self.works[known[-1]] > self.works[known[0]]:
            return None
        works, errors = self.works[known], self.errors[known]
        first = max(np.searchsorted(works, works[-1] / _SPAN) - 1, 0)
        return min(np.log(errors[first] / errors[-1]) / np.log(works[-1] / works[first]), _FASTEST)


def _round_up(work: float) -> str:
    """Write the next number with one digit, as in 3e9."""
    exponent = int(np.floor(np.log10(work)))
    digit = int(np.ceil(work / 10.0**exponent - 1e-9))
    return f"1e{exponent + 1}" if digit == 10 else f"{digit}e{exponent}"


def remedy(run: Run, freedom: Freedom, outlook: Outlook) -> str:
    """Say what would reduce the largest source of a run's error."""
    fit, source = run.fit, run.estimate.largest_source
    if source != "iteration" and (found := flaw(fit, run.estimate.state)):
        return found
    if source == "iteration":
        return "Lower tol." if fit.ending.converged else "Let the iteration converge first."
    if fit.simulated and source != "integration":
        return (
            "The states were simulated, and the error is judged on the whole box: narrow the "
            "domain to where the economy goes, raise the degree, or leave sampler=None."
        )
    if source == "integration" and not freedom.rule:
        return "Leave integrator=None so that it is refined, or use Trapezoid with more nodes."
    if source == "approximation" and not (freedom.family or (freedom.size and outlook.is_open)):
        return "Leave approximator and sampler at None so that they are refined, or enrich them."
    if source == "domain" and not freedom.box:
        return (
            "Next period's states leave the box. Widen the domain, or leave approximator and "
            "sampler at None so that the solver can."
        )
    return f"{outlook.advice()}{_where_it_holds(run, outlook.limit)}"


def _where_it_holds(run: Run, limit: float) -> str:
    """Name a large part of the box in which the estimate is within the limit, if there is one."""
    box, known = run.fit.space.domain, run.estimate.by_state
    if known is None or not box.n_dims or not run.error < _FAR_OFF:
        return ""
    X, errors = known
    inner = box_without(box, X[~(errors <= limit), : box.n_dims], _MARGIN)
    if inner is None or inner == box or np.prod(inner.half_width / box.half_width) < _LARGE_PART:
        return ""
    return f" Within {inner!r} the estimate is below {limit:.0e}."


def flaw(fit: Fit, worst: Array) -> str:
    """Name a flaw in the model that no refinement can make up for, with its remedy; or nothing."""
    equations = fit.operator.equations
    if equations is None or not equations.has_bounds or equations.actions is not None:
        return ""
    try:
        with np.errstate(all="ignore"):
            return _side_without_choice(fit, worst) or _infeasible_future(fit)
    except REFUSALS as refusal:
        raise_if_ours(refusal)
        return ""


def _side_without_choice(fit: Fit, state: Array) -> str:
    """Name a side of the box, near the state, where the bounds leave no choice."""
    equations, box = fit.equations, fit.space.domain
    Z = box.to_cube(state[None, : box.n_dims])[0]
    for j in np.flatnonzero(abs(Z) > 1 - _BESIDE) if fit.operator.traits.maximizes else ():
        x = np.array(state[None])
        x[0, j] = box.upper[j] if Z[j] > 0 else box.lower[j]
        lower, upper = equations.bounds(x)
        if (upper - lower <= _NO_ROOM * equations.scale).all():
            return (
                f"The bounds leave no choice at {(fit.space.names or ())[j]}={x[0, j]:g}, where "
                "the value may be infinite: move that face of the domain inwards."
            )
    return ""


def _infeasible_future(fit: Fit) -> str:
    """Name a state to which some shock leads, and at which no choice is feasible."""
    X = fit.states[:: -(-len(fit.states) // _N_STATES)]
    X = X[fit.promises(X)]
    batch, equations = fit.accurate_batch(X), fit.equations
    x, y, eps = batch.expand(fit.policy(X))
    ahead = equations.move_on(x, y, eps, x)
    lower, upper = equations.bounds(ahead)
    crossed = (lower > upper).any(1) & batch.possible()
    if not crossed.any():
        return ""
    return (
        "Some shocks lead to states with no feasible choice, such as "
        f"{describe_state(ahead[crossed.argmax()], fit.space.names)}, where the bounds cross. Keep "
        "the shocks from there: make an income lognormal, or give it a floor."
    )
