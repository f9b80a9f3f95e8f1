"""What the user asked of a fixed-point solver, and the first schemes that this leaves open."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .._iteration.discretization.assembly import discretize
from .._iteration.discretization.types import Settings
from .._iteration.discretization.workers import Workers
from .._iteration.neutral import is_homogeneous
from .._iteration.starts import AfterTimeIteration, FromInit, FromRoughSolution, Start
from .._parts.capabilities import Capabilities, Sampling, is_series, knots_of, offered
from .._parts.defaults import (
    coarse_approximator,
    default_approximators,
    is_finite_lived,
    with_fewer_knots,
)
from .._parts.wrappers import Capped, Homogeneous
from .._records import Failure, Scheme
from ..operators._equilibrium import BoundTimeIteration
from ..operators._rest import reward_at_rest
from ..problems._equations import EquilibriumEquations
from .budget import Budget, Freedom
from .first import first_approximators, with_first_knots, with_shortcuts

#: Newton's method with a series that needs more steps has met a kink, or a spurious mode.
_BOUNDED_SERIES_STEPS = 20


@dataclass(frozen=True, eq=False)
class Request:
    """``given`` has the user's parts and start, with ``None`` where the solver may choose."""

    given: Scheme
    settings: Settings
    budget: Budget | None
    #: A scheme from a checkpoint or an earlier fit. It comes before all ways, which remain open.
    resumed: Scheme | None = None
    #: Whether that is a stored solution which an earlier fit has settled on.
    reopens: bool = False
    #: Whether a line of fixed points has yet to be ruled out.
    may_be_homogeneous: bool = True
    _ways: dict[int, list[Scheme]] = field(default_factory=dict, init=False)

    @cached_property
    def freedom(self) -> Freedom:
        return Freedom.of(self.given)

    @property
    def refines(self) -> bool:
        """Whether to refine. A stored solution is refined only toward a named accuracy."""
        return self.budget is not None and (self.budget.given or not self.reopens)

    @property
    def chooses_family(self) -> bool:
        """Whether the approximator is the solver's own, and will be refined."""
        return self.refines and self.freedom.family

    @cached_property
    def candidates(self) -> list[Any]:
        """The approximators to try, in order, until one gives a solution."""
        given = self.given
        if self.chooses_family:
            return first_approximators(given.operator)
        return default_approximators(given.operator, given.approximator, given.sampler)

    def is_last(self, candidate: int) -> bool:
        return candidate >= len(self.candidates) - 1

    @property
    def iterates_on_policies(self) -> bool:
        """Whether the steps are Newton's on a Bellman equation."""
        fast = self.settings.acceleration in ("auto", "newton")
        return fast and self.given.operator.traits.monotone

    def first_scheme(self) -> Scheme:
        if self.resumed is None:
            return self.ways(0)[0]
        candidate = min(self.resumed.candidate, len(self.candidates) - 1)
        return replace(self.resumed, candidate=candidate, way=-1, may_give_up=True)

    def scheme(self, candidate: int, start: Start | None = None) -> Scheme:
        """Return the scheme with one of the candidates; by default from the user's start."""
        start = start or self.given.start or FromInit(None)
        scheme = replace(
            self.given, approximator=self.candidates[candidate], start=start, candidate=candidate
        )
        return with_first_knots(scheme) if self.chooses_family else scheme

    def ways(self, candidate: int) -> list[Scheme]:
        """List the schemes with one candidate, in order. Only the very last never gives up."""
        if candidate not in self._ways:
            ways = self._list_ways(candidate)
            self._ways[candidate] = [
                replace(way, way=n, may_give_up=way is not ways[-1] or not self.is_last(candidate))
                for n, way in enumerate(ways)
            ]
        return self._ways[candidate]

    def _list_ways(self, candidate: int) -> list[Scheme]:
        """Begin with any quick way, go through the starts, and end with a safer extrapolation."""
        plain, operator = self.scheme(candidate), self.given.operator
        ways = [replace(plain, start=start) for start in self._starts(plain)]
        if self._is_homogeneous:
            ways.insert(0, replace(ways[0], operator=Homogeneous(operator)))  # type: ignore[arg-type]
        if not candidate and (quick := with_shortcuts(ways[0], self.settings, self.refines)):
            ways.insert(0, quick)
        if operator.equations is None:
            return ways
        if self.chooses_family and self.is_last(candidate):
            if operator.traits.monotone and knots_of(plain.regressor, plain.box):
                # With a cap, a linear spline's value is a contraction whatever the model.
                limit = _BOUNDED_SERIES_STEPS if self.iterates_on_policies else None
                capped = replace(ways[0], approximator=Capped(plain.approximator))
                return [replace(ways[0], max_steps=limit), capped]
        elif self._expects_a_kink(plain):
            tried = ways[: 1 + self.iterates_on_policies]
            return [replace(way, max_steps=_BOUNDED_SERIES_STEPS) for way in tried]
        if (tamer := offered(plain.approximator, "linear_outside")) is None:
            return ways
        # A guess that is far off may not survive its first step along a tangent.
        starts = [way.start for way in ways if isinstance(way.start, AfterTimeIteration)]
        return ways + [replace(plain, approximator=tamer, start=s) for s in (*starts, plain.start)]

    def _expects_a_kink(self, scheme: Scheme) -> bool:
        """Tell whether the spline that comes next is a better bet than more starts of a series."""
        bounded = scheme.operator.equations.has_bounds and self.settings.acceleration is not None
        return self.chooses_family and bounded and is_series(scheme.regressor, scheme.box)

    @cached_property
    def _is_homogeneous(self) -> bool:
        """Whether an operator without a model, from a start of the user's, may move a density."""
        given, sampling = self.given, Sampling(self.given.sampler)
        fast = self.settings.acceleration is not None and self.settings.retune != "always"
        if given.operator.equations is not None or given.start is None:
            return False
        if not (fast and self.may_be_homogeneous) or sampling.resamples or sampling.simulates:
            return False
        with Workers(1) as workers:
            scheme = replace(given, approximator=self.candidates[0])
            gamma = discretize(scheme, self.settings, workers)
            beginning = given.start.begin(gamma, lambda *_: Failure(ValueError()))
            if isinstance(beginning, Failure):
                return False
            return is_homogeneous(given.operator, gamma.take_start(beginning.values), gamma.batch)

    def _starts(self, scheme: Scheme) -> Iterator[Start]:
        """Yield the starts to try: only the user's if there is one, or else the likeliest first."""
        operator, equations, own = scheme.operator, scheme.operator.equations, scheme.start
        plain = self.settings.acceleration is None or is_finite_lived(operator)
        if self.given.start is not None or plain or equations is None:
            yield own
            return
        if self.settings.retune == "auto" and (
            fewer := with_fewer_knots(operator, scheme.regressor)
        ):
            yield FromRoughSolution(fewer)
        coarse = coarse_approximator(operator, scheme.regressor)
        if coarse is None or self.settings.retune != "auto":
            yield own
        elif _own_start_is_better(scheme, coarse):
            yield from (own, FromRoughSolution(coarse))
        else:
            yield from (FromRoughSolution(coarse), own)
        if isinstance(equations, EquilibriumEquations):
            yield FromInit("linear")
            if not isinstance(operator, BoundTimeIteration):
                yield AfterTimeIteration()


def _own_start_is_better(scheme: Scheme, coarse: Any) -> bool:
    """Tell whether the operator's own start should come before a rough solution."""
    equations = scheme.operator.equations
    if isinstance(equations, EquilibriumEquations):
        # A spline for a policy with bounds is there for kinks, on which a short series founders.
        return equations.has_bounds and knots_of(scheme.regressor, scheme.box) is not None
    # A maximiser does better from the state at rest than from a short series' wrong slopes.
    on_own_nodes = scheme.sampler is None and Capabilities(scheme.regressor).has_nodes
    if not (on_own_nodes and is_series(coarse, scheme.box)):
        return False
    return reward_at_rest(equations, equations.probes) is not None
