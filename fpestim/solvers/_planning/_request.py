"""What the user asked for, and the attempts that this leaves open."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ...approximators import ChebyshevCollocation
from ...operators._equilibrium import BoundTimeIteration
from ...operators._rest import reward_at_rest
from ...problems._equations import BellmanEquations, EquilibriumEquations
from .._attempts import (
    AfterTimeIteration,
    Attempt,
    FromInit,
    FromRecord,
    FromRoughSolution,
    Record,
    Start,
)
from .._discretization import Parts, Settings
from .._parts import Capabilities, coarse_approximator, default_approximators, linear_outside


@dataclass(frozen=True, eq=False)
class Request:
    """``parts`` are as the user gave them. ``start`` is ``None`` if the solver may choose."""

    parts: Parts
    settings: Settings
    start: Start | None
    saved: Record | None
    _ways: dict[int, list[Attempt]] = field(default_factory=dict, init=False)

    @cached_property
    def approximators(self) -> list[Any]:
        """One for each stage."""
        parts = self.parts
        return default_approximators(parts.operator, parts.approximator, parts.sampler)

    @property
    def last_stage(self) -> int:
        return len(self.approximators) - 1

    @property
    def reopens(self) -> bool:
        """Whether a checkpoint holds a solution that an earlier ``fit`` has settled on."""
        return self.saved is not None and self.saved.reason == "tolerance"

    def attempt(self, stage: int, start: Start, tangent: bool = False) -> Attempt:
        approximator = self.approximators[stage]
        parts = replace(
            self.parts, approximator=linear_outside(approximator) if tangent else approximator
        )
        return Attempt(parts, start, self.settings, stage=stage, tangent=tangent)

    def ways(self, stage: int) -> list[Attempt]:
        """The attempts with one stage's approximator, in order. Only the very last persists."""
        if stage not in self._ways:
            self._ways[stage] = self._list_ways(stage)
        return self._ways[stage]

    def _list_ways(self, stage: int) -> list[Attempt]:
        approximator, given = self.approximators[stage], self.start or FromInit(None)
        ways = [self.attempt(stage, start) for start in self._starts(approximator, given)]
        if self.parts.operator.equations is not None and linear_outside(approximator) is not None:
            ways.append(self.attempt(stage, given, tangent=True))
        return [
            replace(way, way=number, may_give_up=way is not ways[-1] or stage < self.last_stage)
            for number, way in enumerate(ways)
        ]

    def resumption(self, saved: Record) -> Attempt:
        stage = min(saved.stage, self.last_stage)
        attempt = self.attempt(stage, FromRecord(saved, self.settings.tol), saved.tangent)
        # It comes before all other ways, which remain open should it fail.
        return replace(attempt, way=-1, may_give_up=stage < self.last_stage)

    def _starts(self, approximator: Any, given: Start) -> Iterator[Start]:
        operator, equations = self.parts.operator, self.parts.operator.equations
        if self.start is not None or self.settings.acceleration is None or equations is None:
            yield given
            return
        coarse = coarse_approximator(operator, approximator)
        if coarse is None or self.settings.retune != "auto":
            yield given
        elif self._rest_beats(coarse, approximator):
            yield from (given, FromRoughSolution(coarse))
        else:
            yield from (FromRoughSolution(coarse), given)
        if isinstance(equations, EquilibriumEquations):
            yield FromInit("linear")
            if not isinstance(operator, BoundTimeIteration):
                yield AfterTimeIteration()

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
