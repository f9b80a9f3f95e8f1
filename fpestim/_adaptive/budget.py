"""What the solver may do for an accurate answer: the work to spend, and the parts to change."""

from dataclasses import dataclass, replace
from typing import Any

from .._parts.capabilities import may_be_refined, offered
from .._parts.defaults import is_finite_lived
from .._records import Run, Scheme
from .._validation import check_number, check_option

#: ``"auto"`` aims at the first while that is cheap, and warns above the second.
_AUTO_GOAL, _AUTO_LIMIT = 1e-4, 1e-3
#: The default budget: about ten seconds.
MAX_WORK = 3e8
#: More work is offered as a remedy if this multiple of the budget would let refinement go on,
#: and no less than this.
_AMPLE, _LEAST_WORK = 64, 1e6
#: Within this factor of the limit, this multiple of the budget is spent rather than give up.
_IN_SIGHT, _LAST_LAP = 2.0, 1.4
#: The budget is for this many ages or periods, so that a longer life is no less accurate.
_STAGES = 30
#: ``tol`` is at most this share of a given accuracy.
_TOL_SHARE = 0.1


@dataclass(frozen=True)
class Budget:
    """Refinement aims at ``goal`` within ``max_work``. An error above ``limit`` is warned of."""

    goal: float
    limit: float
    max_work: float
    #: Whether the user named the accuracy.
    given: bool
    #: The share of ``max_work`` for one method to reach the limit with, if another may follow.
    share: float = 1.0
    #: The work that another method has done before.
    spent: float = 0.0

    @classmethod
    def of(cls, accuracy: Any, max_work: Any) -> "Budget | None":
        """Check a solver's parameters. There is no budget if no accuracy is asked for."""
        max_work = check_number(max_work, "max_work", 0, ends="[]")
        if accuracy is None or isinstance(accuracy, str):
            check_option(accuracy, "accuracy, unless it is a number,", ("auto", None))
            return None if accuracy is None else cls(_AUTO_GOAL, _AUTO_LIMIT, max_work, False)
        number = check_number(accuracy, "accuracy", 0, ends="()")
        return cls(number, number, max_work, True)

    def tighten(self, tol: float) -> float:
        """Lower the iteration's tolerance, so that it leaves room for the other errors."""
        return min(tol, _TOL_SHARE * self.goal) if self.given else tol

    def larger(self) -> list["Budget"]:
        """List ever larger budgets, to find out whether more work would help."""
        found, size = [], max(self.max_work, _LEAST_WORK)
        while size < _AMPLE * max(self.max_work, MAX_WORK):
            found.append(replace(self, max_work=(size := 2 * size)))
        return found

    def allowance(self, error: float, n_stages: int, cheap: float) -> float:
        """Return the work to spend in all on this error; within the limit, the ``cheap`` share."""
        if error <= self.goal:
            return 0.0
        if error <= self.limit:
            return cheap * self.max_work
        last_lap = _LAST_LAP if error <= _IN_SIGHT * self.limit else 1
        return self.max_work * max(n_stages / _STAGES, self.share * last_lap) - self.spent

    def per_max_work(self, n_stages: int) -> float:
        """Return the work that each unit of ``max_work`` allows, on an error above the limit."""
        return max(n_stages / _STAGES, self.share)

    def aim(self, work: float, cheap: float) -> float:
        """Return the error at which refinement will end, if it takes at least this work in all."""
        return self.goal if work < cheap * self.max_work else self.limit

    def missed(self, run: Run) -> bool:
        """Tell whether a run's error is above the limit, or unknown."""
        return not run.error <= self.limit


@dataclass(frozen=True)
class Freedom:
    """Whether each of these was left to the solver."""

    #: The kind of approximator, and its size.
    family: bool
    size: bool
    rule: bool
    #: A wider box would coarsen an approximator of a given size, so it needs a free one.
    box: bool
    operator: bool
    #: The training states.
    states: bool

    @classmethod
    def of(cls, given: Scheme) -> "Freedom":
        """Read it from a scheme that has ``None`` for each part that the user left out."""
        part, box = given.approximator, given.box
        states = given.sampler is None and box.n_dims > 0
        family = part is None and states
        size = family or (box.n_dims > 0 and may_be_refined(part, states))
        rule = given.integrator is None or may_be_refined(given.integrator)
        widens = family or (size and states and offered(part, "widened", box, box) is not None)
        alone = given.chosen_operator is not None and not is_finite_lived(given.operator)
        return cls(family, size, rule, widens, alone and states, states)
