"""What the runs so far say about the next refinement."""

from dataclasses import dataclass, replace
from functools import cached_property

from .._indicators import ErrorIndicators
from .._numerics.mesh import MAX_MESH_DIMS
from .._parts.approximation import Approximation
from .._parts.wrappers import Capped
from .._records import Change, ErrorMap, Run
from .budget import Freedom
from .first import MAX_SPLINE_DIMS, keeps_a_line

#: A source is refined along with the largest if it has at least this share of that.
_COMPANION = 0.2
#: By the number of variables: the most pieces into which one refinement splits a gap.
_MAX_PIECES = {1: 5, 2: 3}
#: The same where steps are so cheap that further knots cost less than a further run.
_MAX_CHEAP_PIECES = 40
#: A change that has failed more often than this is not tried again.
MAX_FAILURES = 2


@dataclass(frozen=True, eq=False)
class Evidence:
    """The grounds for refining ``base``, toward an error of ``target`` from each source."""

    freedom: Freedom
    #: The first solution and all refinements of it, and those of them that led nowhere.
    runs: list[Run]
    setbacks: list[Run]
    base: Run
    target: float
    #: The accuracy that is aimed at in the end.
    goal: float

    @property
    def function(self) -> Approximation:
        return self.base.fit.function

    @property
    def on_mesh(self) -> bool:
        return self.base.scheme.box.n_dims <= MAX_MESH_DIMS

    @property
    def follows_paths(self) -> bool:
        """Whether the box may be widened to where a model's paths go, for want of a mesh."""
        fit, d = self.base.fit, self.base.scheme.box.n_dims
        may_widen = self.freedom.box and not self.failures(Change.BOX) and not fit.horizon
        return may_widen and MAX_MESH_DIMS < d <= MAX_SPLINE_DIMS and bool(fit.operator.equations)

    @property
    def widens_first(self) -> bool:
        """Whether all else waits for that, since extrapolation spoils a series everywhere."""
        return self.follows_paths and self.base.estimate.largest_source == "domain"

    @property
    def steps_are_cheap(self) -> bool:
        return keeps_a_line(self.base.fit.operator) and self.function.piecewise_linear

    @property
    def may_cap(self) -> bool:
        """Whether f is a value that could be running away through its extrapolation."""
        fit = self.base.fit
        return (
            self.freedom.box and self.on_mesh and not fit.horizon and fit.operator.traits.monotone
        )

    @property
    def wants_cap(self) -> bool:
        """Whether such a value has had a setback, and has no cap yet."""
        return self.may_cap and bool(self.setbacks) and not _is_capped(self.base)

    @cached_property
    def failed(self) -> list[Run]:
        """The setbacks that count against their changes, and not against a missing cap."""
        return [run for run in self.setbacks if _is_capped(run) or not self.may_cap]

    @property
    def just_failed(self) -> frozenset[Change]:
        """The changes of the last run, if that failed."""
        return self.runs[-1].scheme.changes if self.runs[-1] in self.failed else frozenset()

    def failures(self, *changes: Change) -> int:
        """Count how often these changes have failed."""
        return sum(change in run.scheme.changes for run in self.failed for change in changes)

    def error_from(self, source: str) -> float:
        return self.base.estimate.sources[source]

    def matters(self, source: str) -> bool:
        """Tell whether a source of error is worth reducing in this refinement."""
        size, largest = self.error_from(source), max(self.base.estimate.sources.values())
        return size > self.target / 2 and size >= _COMPANION * largest

    @property
    def map(self) -> ErrorMap:
        assert self.base.estimate.locate is not None
        return self.base.estimate.locate()

    def approximation_errors(self) -> ErrorIndicators:
        """Return what the approximator's ``refined`` is told."""
        most = _MAX_PIECES.get(self.base.scheme.box.n_dims, 2)
        errors = self._aimed(self.map.inside, min(self.error_from("approximation"), 1.0))
        return replace(errors, max_growth=_MAX_CHEAP_PIECES if self.steps_are_cheap else most)

    def integration_errors(self) -> ErrorIndicators:
        """Return what the integrator's ``refined`` is told."""
        assert self.base.estimate.rule_errors is not None
        errors = self._aimed(self.base.estimate.rule_errors, self.error_from("integration"))
        return replace(errors, measure=self.base.fit.space.law)

    def _aimed(self, errors: ErrorIndicators, size: float) -> ErrorIndicators:
        reduction, domain = max(size / self.target, 1.0), self.base.fit.space.domain
        return replace(errors, reduction=reduction, target=self.target, domain=domain)


def _is_capped(run: Run) -> bool:
    return isinstance(run.scheme.approximator, Capped)
