"""The rules that make the parts finer where the assessment blames them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._numerics.arrays import Array
from ...approximators import ChebyshevCollocation, PEARegression, SplineCollocation
from ...operators import ParameterizedExpectations
from .._accuracy import LOCATED, MAX_MESH_DIMS, finer_integrator
from .._discretization import Parts
from .._parts import has_actions, n_shocks
from ._first import FIRST_KNOTS, keeps_a_line
from ._freedom import Freedom
from ._knots import blame_gaps, extended, graded, pieces_for, pieces_of_a_line, split
from ._round import Round
from ._series import MAX_DEGREE, degrees_in_use, needed_degrees, raised
from ._widening import off_singular_faces, widened

#: A source is refined along with the largest if it has at least this share of that.
_COMPANION = 0.2
#: By the number of variables: the most pieces into which one round splits a gap.
_MAX_PIECES = {1: 5, 2: 3}
#: The same where steps on a broken line are cheap.
_MAX_CHEAP_PIECES = 40
#: Whatever the aim, a gap is split if it has this share of the worst gap's error.
_WORST = 0.75
#: A series whose degree was raised should gain at least this factor; at a kink it does not.
_SERIES_GAIN = 5.0
#: On a line, a series that errs by more has not begun to converge, and its decay says nothing.
_UNRESOLVED = 0.02
#: Terms of a series below this share of the goal call for no knots.
_NEGLIGIBLE = 0.01
#: A value function becomes a cubic once a broken line has it to within this share of its size.
_SHAPE_KNOWN = 0.1
#: Where steps on a broken line are cheap, it is kept for goals down to this.
_LINE_GOAL = 1e-5
#: A change that has failed this often is not tried again.
_MAX_FAILURES = 2


class Draft:
    """One refinement of ``base``, toward an error of ``level`` from each source."""

    def __init__(
        self,
        freedom: Freedom,
        base: Round,
        rounds: list[Round],
        failed: list[Round],
        level: float,
        goal: float,
        finite_horizon: bool,
    ) -> None:
        assert base.fit is not None and base.judgement is not None
        self._free, self._base, self._fit, self._level = freedom, base, base.fit, level
        self._rounds, self._failed, self._finite_horizon = rounds, failed, finite_horizon
        self._goal = goal
        self._sources = base.judgement.assessment.sources
        self._on_mesh = base.parts.box.n_dims <= MAX_MESH_DIMS
        # A value function's first failure is put down to its extrapolation, and to nothing else.
        cappable = (
            freedom.box
            and self._on_mesh
            and not finite_horizon
            and self._fit.operator.traits.monotone
        )
        self._to_cap = cappable and bool(failed) and not base.parts.capped
        if cappable:
            self._failed = [one for one in failed if one.parts.capped]
        self._just_failed = rounds[-1].changes if rounds[-1] in self._failed else frozenset()

    def _failures(self, change: str) -> int:
        return sum(change in one.changes for one in self._failed)

    def _matters(self, source: str) -> bool:
        size = self._sources[source]
        return size > self._level / 2 and size >= _COMPANION * max(self._sources.values())

    def refined(self) -> tuple[Parts, set[str]]:
        """Each rule takes the parts so far, and returns them with one change or as they were."""
        rules = (
            self._switch_to_expectations,
            self._switch_to_a_spline,
            self._raise_the_degree,
            self._add_knots,
            self._choose_the_spline_degree,
            self._widen_the_box,
            self._refine_the_rule,
            self._cap_the_value,
        )
        parts, changes = self._base.parts, set[str]()
        for rule in rules:
            if change := rule(parts, changes):
                parts = change[1]
                changes.add(change[0])
        return parts, changes

    @property
    def _series(self) -> ChebyshevCollocation | None:
        estimator = self._fit.function.estimator
        return estimator if isinstance(estimator, ChebyshevCollocation) else None

    @property
    def _steps_are_cheap(self) -> bool:
        """Then further knots cost less than a further round."""
        return keeps_a_line(self._fit.operator) and self._fit.piecewise_linear

    @cached_property
    def _needed_degrees(self) -> Array:
        assert self._series is not None
        gain = self._sources["approximation"] / self._level
        return needed_degrees(self._series, min(max(gain, 2.0), 1 / self._level))

    @cached_property
    def _has_a_kink(self) -> bool:
        """Whether the base is a series that no affordable degree would make accurate."""
        if self._series is None:
            return False
        if self._to_cap or any(self._failures(change) for change in ("degree", "box", "rule")):
            return True
        if not np.isfinite(self._base.error):
            return True
        if not self._matters("approximation"):
            # A series that is far off has often run away through its extrapolation.
            return self._fit.operator.traits.maximizes and self._base.error > _SHAPE_KNOWN
        before = self._rounds[self._rounds.index(self._base) - 1]
        error, d = self._sources["approximation"], self._base.parts.box.n_dims
        if "degree" in self._base.changes and before.error < _SERIES_GAIN * error:
            return True
        if d == 1 and error > _UNRESOLVED:
            return True
        to_goal = needed_degrees(self._series, self._sources["approximation"] / self._goal)
        limit = MAX_DEGREE.get(d, 2 * max(self._series.degree_))
        return bool(to_goal.max() > limit)

    def _switch_to_expectations(self, parts: Parts, changes: set[str]) -> tuple[str, Parts] | None:
        """Continuous shocks smooth a kink out of the expectation. On a line, knots are cheaper."""
        operator = parts.operator
        helps = parts.box.n_dims > 1 and n_shocks(operator.space.law) > 0
        tried = any("operator" in one.changes for one in self._rounds)
        if not self._free.operator or operator.traits.represents != "policy" or tried:
            return None
        # A spline that the solver chose itself stands in for a series that has failed.
        fell_back = self._free.family and self._series is None and self._matters("approximation")
        if not (helps and (fell_back or self._has_a_kink)):
            return None
        bound = ParameterizedExpectations(operator.equations.model).bind()
        return "operator", replace(parts, operator=bound)

    def _switch_to_a_spline(self, parts: Parts, changes: set[str]) -> tuple[str, Parts] | None:
        if changes or not (self._free.family and self._on_mesh and self._has_a_kink):
            return None
        n, guide = FIRST_KNOTS[parts.box.n_dims], self._base.guide
        box = parts.box if guide is None else off_singular_faces(parts.box, guide)
        assert self._series is not None
        counts = np.clip(degrees_in_use(self._series, _NEGLIGIBLE * self._goal) + 2, 2, n)
        knots = list(map(np.linspace, box.lower, box.upper, counts))
        knots = self._split(knots, 2) if self._base.error < 1 else knots
        rough = parts.operator.traits.maximizes and not self._base.error < _SHAPE_KNOWN / 2
        linear = rough or self._failures("spline") > 0
        if self._failures("spline") >= _MAX_FAILURES:
            return None
        return "spline", _with_knots(
            replace(parts, approximator=SplineCollocation(), box=box), knots, linear
        )

    def _raise_the_degree(self, parts: Parts, changes: set[str]) -> tuple[str, Parts] | None:
        if changes or not self._free.size or not self._matters("approximation"):
            return None
        estimator, given = self._fit.function.estimator, clone(parts.approximator)
        if self._failures("degree") or not np.isfinite(self._base.error):
            return None
        if isinstance(estimator, PEARegression):
            given.set_params(degree=estimator.degree_ + 1)
        elif self._series is not None:
            degree = raised(self._series, self._needed_degrees)
            if np.array_equal(degree, estimator.degree_):
                return None
            given.set_params(degree=degree, terms=estimator.terms_)
        else:
            return None
        return "degree", replace(parts, approximator=given, on_stencil=False)

    def _split(self, knots: list[Array], max_pieces: int) -> list[Array]:
        guide, promised = self._base.guide, self._fit.space.domain
        if guide is None:
            everywhere = [np.full(len(axis) - 1, np.inf) for axis in knots]
            return [split(axis, worst, worst, 2, 0.0) for axis, worst in zip(knots, everywhere)]
        finest = LOCATED * promised.half_width * self._fit.piecewise_linear
        worst = [
            blame_gaps(axis, guide.points[j], guide.radius[j], guide.gaps[j])
            * (j not in self._fit.two_valued)
            for j, axis in enumerate(knots)
        ]
        level = min(self._level, _WORST * max(each.max() for each in worst)) or 1.0
        pieces = pieces_of_a_line if self._steps_are_cheap else pieces_for
        return [
            split(axis, worst[j], pieces(worst[j] / level), max_pieces, finest[j])
            for j, axis in enumerate(knots)
        ]

    def _add_knots(self, parts: Parts, changes: set[str]) -> tuple[str, Parts] | None:
        knots = self._fit.function.knots
        if knots is None or not self._free.size or not self._matters("approximation"):
            return None
        if self._failures("knots") > _MAX_FAILURES or "operator" in changes:
            return None
        most = _MAX_CHEAP_PIECES if self._steps_are_cheap else _MAX_PIECES.get(len(knots), 2)
        more = self._split(knots, most)
        if sum(map(len, more)) == sum(map(len, knots)):
            return None
        linear = self._fit.piecewise_linear if self._free.family else None
        return "knots", _with_knots(parts, more, linear)

    def _choose_the_spline_degree(
        self, parts: Parts, changes: set[str]
    ) -> tuple[str, Parts] | None:
        """A cubic is more accurate. A broken line is safer, and with finite actions as good."""
        knots = self._fit.function.knots
        if knots is None or not self._free.family or has_actions(parts.operator):
            return None
        knots = _knots_of(parts) or knots
        if not self._fit.piecewise_linear:
            return ("linear", _with_knots(parts, knots, True)) if self._just_failed else None
        if self._steps_are_cheap and self._goal >= _LINE_GOAL:
            return None
        failures = self._failures("cubic") + self._failures("spline")
        assert self._base.judgement is not None
        known = self._base.judgement.error_of_f < _SHAPE_KNOWN / 10**failures
        if self._just_failed or failures > _MAX_FAILURES or not known:
            return None
        # Knots that a broken line asks for would be far too many.
        return "cubic", _with_knots(parts, self._fit.function.knots or knots, False)

    def _widen_the_box(self, parts: Parts, changes: set[str]) -> tuple[str, Parts] | None:
        if not self._free.box or not self._matters("domain") or changes & {"spline", "operator"}:
            return None
        guide, failures = self._base.guide, self._failures("box")
        if guide is None or failures > _MAX_FAILURES:
            return None
        # A series cannot follow a function over many orders of magnitude.
        boldly = self._series is None and "box" not in self._just_failed
        level = min(self._level, self._sources["domain"] / 2) / 4
        box = widened(parts.box, self._fit.space.domain, guide, level, boldly)
        if box == parts.box:
            return None
        if (knots := self._fit.function.knots) is not None:
            knots = _knots_of(parts) or knots
            parts = _with_knots(parts, list(map(extended, knots, box.lower, box.upper)))
        return "box", replace(parts, box=box)

    def _refine_the_rule(self, parts: Parts, changes: set[str]) -> tuple[str, Parts] | None:
        if not self._free.rule or not self._matters("integration"):
            return None
        if self._failures("rule") > _MAX_FAILURES or "cubic" in changes:  # That smooths it.
            return None
        # One step gains a factor of about five at a kink.
        steps = np.clip(np.log(self._sources["integration"] / self._level) / np.log(5), 1, 2)
        finer = finer_integrator(self._fit.space, self._fit.rule, steps)
        return None if finer is None else ("rule", replace(parts, integrator=finer))

    def _cap_the_value(self, parts: Parts, changes: set[str]) -> tuple[str, Parts] | None:
        """A maximiser that has run away did so beyond the box."""
        if not (self._to_cap and changes):
            return None
        return "cap", replace(parts, capped=True)


def _knots_of(parts: Parts) -> list[Array] | None:
    knots = parts.approximator.knots
    return None if knots is None else [np.array(axis) for axis in knots]


def _with_knots(parts: Parts, knots: list[Array], linear: bool | None = None) -> Parts:
    spline: Any = clone(parts.approximator).set_params(n_knots=None)
    if linear is not None:
        # A variable that has asked for no inner knot hardly matters.
        degrees = [1 if linear or len(axis) == 2 else 3 for axis in knots]
        spline.set_params(degree=degrees[0] if len(set(degrees)) == 1 else degrees)
    if np.max(spline.degree) > 1:
        knots = list(map(graded, knots))
    return replace(parts, approximator=spline.set_params(knots=[axis.tolist() for axis in knots]))
