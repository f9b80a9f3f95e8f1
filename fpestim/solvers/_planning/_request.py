"""What the user asked for, and the attempts that this leaves open."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ...approximators import ChebyshevCollocation, SplineCollocation
from ...operators._equilibrium import BoundTimeIteration
from ...operators._rest import reward_at_rest
from ...problems._bellman import BellmanEquations
from ...problems._equations import EquilibriumEquations
from .._accuracy import Target
from .._attempts import (
    AfterTimeIteration,
    Attempt,
    Choices,
    Failure,
    FromInit,
    FromRecord,
    FromRoughSolution,
    FromSolution,
    Journal,
    Record,
    Start,
    is_homogeneous,
)
from .._discretization import Parts, Ready, Settings, Workers, discretize
from .._parts import (
    Capabilities,
    Sampling,
    coarse_approximator,
    default_approximators,
    is_finite_lived,
    linear_outside,
)
from .._refinement import Freedom, first_approximators, first_parts
from ._shortcuts import with_shortcuts
from ._warm import Kept

#: Newton's method with a series that needs more steps has met a kink, or a spurious mode.
_BOUNDED_SERIES_STEPS = 20


@dataclass(frozen=True, eq=False)
class Request:
    """``parts`` are as the user gave them. ``start`` is ``None`` if the solver may choose."""

    parts: Parts
    settings: Settings
    start: Start | None
    saved: Record | None
    target: Target | None
    #: What a journal must have been kept under; ``None`` if the plan cannot be made again.
    conditions: str | None = None
    kept: Kept | None = None
    #: Whether a line of fixed points has yet to be ruled out.
    may_be_neutral: bool = True
    _ways: dict[int, list[Attempt]] = field(default_factory=dict, init=False)

    @cached_property
    def approximators(self) -> list[Any]:
        """One for each stage."""
        parts = self.parts
        if self.refines and self.freedom.family:
            return first_approximators(parts.operator)
        return default_approximators(parts.operator, parts.approximator, parts.sampler)

    @cached_property
    def freedom(self) -> Freedom:
        return Freedom.of(self.parts)

    @property
    def refines(self) -> bool:
        """A stored solution is refined only toward an accuracy that the user names."""
        return self.target is not None and (self.target.given or not self.reopens)

    @property
    def iterates_on_policies(self) -> bool:
        """Whether the steps are Newton's on a Bellman equation."""
        fast = self.settings.acceleration in ("auto", "newton")
        return fast and self.parts.operator.traits.monotone

    @property
    def last_stage(self) -> int:
        return len(self.approximators) - 1

    @property
    def reopens(self) -> bool:
        """Whether a checkpoint holds a solution that an earlier ``fit`` has settled on."""
        return self.saved is not None and self.saved.reason == "tolerance"

    @property
    def journal(self) -> Journal | None:
        """The plan that the checkpoint was following, if it is this one."""
        journal = self.saved and self.saved.journal
        return journal if journal and journal.conditions == self.conditions else None

    def attempt(self, stage: int, start: Start, tangent: bool = False) -> Attempt:
        approximator = self.approximators[stage]
        parts = replace(
            self.parts, approximator=linear_outside(approximator) if tangent else approximator
        )
        if self.refines and self.freedom.family:
            parts = first_parts(parts)
        return Attempt(parts, start, self.settings, stage=stage, tangent=tangent)

    def ways(self, stage: int) -> list[Attempt]:
        """The attempts with one stage's approximator, in order. Only the very last persists."""
        if stage not in self._ways:
            self._ways[stage] = self._list_ways(stage)
        return self._ways[stage]

    def _list_ways(self, stage: int) -> list[Attempt]:
        approximator, given = self.approximators[stage], self.start or FromInit(None)
        ways = [self.attempt(stage, start) for start in self._starts(approximator, given)]
        equations = self.parts.operator.equations
        if self._is_homogeneous:
            ways.insert(0, replace(ways[0], parts=replace(ways[0].parts, neutral=True)))
        if not stage and (quick := with_shortcuts(ways[0].parts, self.settings, self.refines)):
            ways.insert(0, replace(ways[0], parts=quick))
        if (
            self.refines
            and stage < self.last_stage
            and isinstance(approximator, ChebyshevCollocation)
        ):
            # Bounds make kinks, for which the spline that follows is a better bet than more starts.
            bounded = equations is not None and equations.has_bounds
            if self.freedom.family and bounded and self.settings.acceleration is not None:
                return [
                    replace(way, way=number, may_give_up=True, step_limit=_BOUNDED_SERIES_STEPS)
                    for number, way in enumerate(ways[: 1 + self.iterates_on_policies])
                ]
        if equations is not None and linear_outside(approximator) is not None:
            # A guess that is far off may not survive its first step along a tangent.
            starts = [way.start for way in ways if isinstance(way.start, AfterTimeIteration)]
            ways += [self.attempt(stage, start, tangent=True) for start in (*starts, given)]
        if (
            self.refines
            and self.freedom.family
            and stage == self.last_stage
            and self.parts.operator.traits.monotone
            and isinstance(approximator, SplineCollocation)
        ):
            # With a cap, a broken line's value is a contraction whatever the model.
            ways[1:] = [replace(ways[0], parts=replace(ways[0].parts, capped=True))]
            ways[0] = replace(
                ways[0], step_limit=_BOUNDED_SERIES_STEPS if self.iterates_on_policies else None
            )
        return [
            replace(way, way=number, may_give_up=way is not ways[-1] or stage < self.last_stage)
            for number, way in enumerate(ways)
        ]

    def first_attempt(self) -> Attempt:
        if self.saved is not None and self.journal is None:
            return self._as_before(self.saved.choices, FromRecord(self.saved))
        if self.kept is None:
            return self.ways(0)[0]
        attempt = self._as_before(self.kept.choices, FromSolution(self.kept.solution))
        ready = Ready(attempt.parts.approximator, self.kept.working)
        return replace(attempt, parts=replace(attempt.parts, ready=ready))

    def _as_before(self, choices: Choices, start: Start) -> Attempt:
        stage, parts = min(choices.stage, self.last_stage), self.parts
        usual = default_approximators(parts.operator, parts.approximator, parts.sampler)
        parts = replace(parts, approximator=usual[min(choices.stage, len(usual) - 1)])
        parts = choices.applied_to(parts, self.parts.approximator is None or self.freedom.size)
        if choices.tangent and (tamer := linear_outside(parts.approximator)) is not None:
            parts = replace(parts, approximator=tamer)
        # It comes before all other ways, which remain open should it fail.
        return Attempt(
            parts, start, self.settings, True, stage=stage, way=-1, tangent=choices.tangent
        )

    @cached_property
    def _is_homogeneous(self) -> bool:
        """Whether an operator without a model, from a start of the user's, may move a density."""
        operator, start, sampling = self.parts.operator, self.start, Sampling.of(self.parts.sampler)
        fast = self.settings.acceleration is not None and self.settings.retune != "always"
        if operator.equations is not None or not isinstance(start, FromInit | FromSolution):
            return False
        if not (fast and self.may_be_neutral) or sampling.resamples or sampling.simulates:
            return False
        parts = replace(self.parts, approximator=self.approximators[0])
        with Workers(1) as workers:
            gamma = discretize(parts, self.settings, workers)
            beginning = start.begin(gamma, lambda *_: Failure(ValueError()))
            if isinstance(beginning, Failure):
                return False
            return is_homogeneous(operator, gamma.take_start(beginning.values), gamma.batch)

    def _starts(self, approximator: Any, given: Start) -> Iterator[Start]:
        operator, equations = self.parts.operator, self.parts.operator.equations
        plain = self.settings.acceleration is None or is_finite_lived(operator)
        if self.start is not None or plain or equations is None:
            yield given
            return
        coarse = coarse_approximator(operator, approximator)
        if coarse is None or self.settings.retune != "auto":
            yield given
        elif self._rest_beats(coarse, approximator) or self._has_kinks(approximator):
            yield from (given, FromRoughSolution(coarse))
        else:
            yield from (FromRoughSolution(coarse), given)
        if isinstance(equations, EquilibriumEquations):
            yield FromInit("linear")
            if not isinstance(operator, BoundTimeIteration):
                yield AfterTimeIteration()

    def _has_kinks(self, fine: Any) -> bool:
        """A spline for a policy with bounds is there for kinks, on which a series founders."""
        equations = self.parts.operator.equations
        bounded = isinstance(equations, EquilibriumEquations) and equations.has_bounds
        return bounded and isinstance(fine, SplineCollocation)

    def _rest_beats(self, coarse: Any, fine: Any) -> bool:
        """A maximiser does better from the state at rest than from a cubic's wrong slopes."""
        equations = self.parts.operator.equations
        return (
            isinstance(equations, BellmanEquations)
            and isinstance(coarse, ChebyshevCollocation)
            and self.parts.sampler is None
            and Capabilities.of(fine).has_nodes
            and reward_at_rest(equations, equations.probes) is not None
        )
