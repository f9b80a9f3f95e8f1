"""The next parts to try, given the rounds of solving and assessing so far."""

from dataclasses import dataclass

import numpy as np

from .._accuracy import Target
from .._discretization import Parts
from .._solution import Fit
from ._draft import Draft
from ._freedom import Freedom
from ._round import Round
from ._work import assessment_steps, period_work, round_work, step_work

#: Each source is brought down to this share of the goal, so that their sum meets it.
_SHARE = 0.4
#: A round aims to cut the error by the first of these that it can afford. A bolder one would be
#: misled, since a large error in one place hides or inflates those elsewhere.
_GAINS = (40.0, 10.0, 3.0, 1.5)
#: The iterations that a round is expected to take, from the last solution.
_EXPECTED_STEPS = 4
#: Refinement ends after this many rounds that have not cut the least error to this share,
_PATIENCE, _PROGRESS = 6, 0.7
#: unless they cost less than this share of the budget, as closing in on a jump does;
_TRIFLE = 0.05
#: or after this many in all.
_MAX_ROUNDS = 40
#: A round that multiplies the error by this has found another root.
_SETBACK = 30.0


@dataclass(frozen=True, eq=False)
class Proposal:
    parts: Parts
    changes: frozenset[str]
    #: The solution to start from, its error, and the iterations that can be afforded.
    start: Fit
    start_error: float
    n_steps: float


@dataclass(frozen=True)
class Refiner:
    """``n_periods`` is the length of a finite horizon."""

    freedom: Freedom
    target: Target
    n_periods: int | None = None

    def work(self, parts: Parts, trials: float | None, n_steps: int = _EXPECTED_STEPS) -> float:
        """What one round is expected to take."""
        if self.n_periods is not None:
            return self.n_periods * period_work(parts, trials)
        return round_work(parts, trials, n_steps)

    def propose(self, rounds: list[Round], spent: float) -> Proposal | None:
        """The first round must have a solution."""
        least = np.minimum.accumulate([one.error for one in rounds])
        left = (
            self.target.budget(least[-1], self.n_periods or len(rounds[0].parts.operator.stages))
            - spent
        )
        stuck = len(rounds) > _PATIENCE and not least[-1] < _PROGRESS * least[-1 - _PATIENCE]
        stuck &= spent > _TRIFLE * self.target.max_work
        if not left > 0 or stuck or len(rounds) >= _MAX_ROUNDS or np.isnan(least[-1]):
            return None
        base, failed = _sort_out(rounds)
        assert base.fit is not None
        trials, taken = base.trials, len(base.fit.ending.progress.history)
        # Without Newton's method, a refinement takes about as long as the one before.
        slow = base.changes and taken > 3 * _EXPECTED_STEPS
        expected = taken if slow else _EXPECTED_STEPS
        for gain in _GAINS:
            level = max(_SHARE * self.target.goal, min(base.error, 1.0) / gain)
            draft = Draft(
                self.freedom,
                base,
                rounds,
                failed,
                level,
                self.target.goal,
                self.n_periods is not None,
            )
            parts, changes = draft.refined()
            if not changes:
                return None
            if _fits_limits(parts) and self.work(parts, trials, expected) <= left:
                n_steps = left / step_work(parts, trials) - assessment_steps(parts)
                return Proposal(parts, frozenset(changes), base.fit, base.error, n_steps)
        return None


def _sort_out(rounds: list[Round]) -> tuple[Round, list[Round]]:
    """The latest round that can be built on, and all that led nowhere."""
    base, failed = rounds[0], []
    for one in rounds[1:]:
        # A broken line is expected to be coarser, and is safe.
        worse = one.error > _SETBACK * base.error and not (one.fit and one.fit.piecewise_linear)
        if one.changes in ({"start"}, {"states"}):  # Not finer, only different.
            base = one if one.error < base.error else base
        elif one.fit is None or worse or np.isnan(one.error):
            failed.append(one)
        else:
            base = one
    return base, failed


def _fits_limits(parts: Parts) -> bool:
    try:
        step_work(parts)
    except ValueError:  # More terms or nodes than the part's own limit.
        return False
    return True
