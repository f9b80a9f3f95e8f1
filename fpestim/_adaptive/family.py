"""Exchanging what the solver itself chose: the unknown, and the kind of approximator.

A series is tried first, as the quickest way to a smooth function. These rules act on a kink.
"""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import inner_box
from .._parts.capabilities import knots_of
from .._parts.defaults import has_actions
from .._records import Change, ErrorMap, Scheme
from ..approximators import SplineCollocation
from ..approximators._degrees import degrees_in_use, needed_degrees
from ..approximators._knots import graded, split_by_error
from ..operators import ParameterizedExpectations
from ..operators._default import smooths_kinks
from ..spaces import Box
from .evidence import MAX_FAILURES, Evidence
from .first import FIRST_KNOTS, MAX_SPLINE_DIMS

#: By the number of variables: the degree beyond which a spline is the cheaper way.
_MAX_DEGREE = {1: 80, 2: 26}
#: A series whose degree was raised should gain at least this factor; at a kink it does not.
_SERIES_GAIN = 5.0
#: In one variable, a series that errs by more has not begun to converge: its decay says nothing.
_UNRESOLVED = 0.02
#: Terms of a series below this share of the goal call for no knots.
_NEGLIGIBLE = 0.01
#: A value function becomes a cubic once a linear spline has it to within this share of its size.
_SHAPE_KNOWN = 0.1
#: A cubic has stalled if so many refinements of its knots leave this share of its error.
_STALLS, _STALLED = 3, 0.8
#: Where steps on a linear spline are cheap, it is kept for goals down to this.
_LINE_GOAL = 1e-5
#: A side on which the problem is undefined moves in by this share of the box's width.
_OFFSET = 1e-10


def series_has_met_a_kink(evidence: Evidence) -> bool:
    """Tell whether the base run is a series that no affordable degree would make accurate."""
    base, exponents = evidence.base, evidence.function.exponents
    if exponents is None:
        return False
    failed = evidence.wants_cap or evidence.failures(Change.SIZE, Change.BOX, Change.RULE)
    if failed or not np.isfinite(base.error):
        return True
    if not evidence.matters("approximation"):
        # A series that is far off has often run away through its extrapolation.
        return base.fit.operator.traits.maximizes and base.error > _SHAPE_KNOWN
    before = evidence.runs[evidence.runs.index(base) - 1]
    error, d = evidence.error_from("approximation"), base.scheme.box.n_dims
    gained_little = Change.SIZE in base.scheme.changes and before.error < _SERIES_GAIN * error
    if gained_little or (d == 1 and error > _UNRESOLVED):
        return True
    needed = needed_degrees(exponents, evidence.function.estimator.coef_, error / evidence.goal)
    return bool(needed.max() > _MAX_DEGREE.get(d, 2 * exponents.max()))


def switch_to_expectations(evidence: Evidence, scheme: Scheme) -> Scheme | None:
    """Solve for the expectation in place of a kinked policy, if that is smoother."""
    tried = any(Change.OPERATOR in run.scheme.changes for run in evidence.runs)
    if tried or not evidence.freedom.operator or not smooths_kinks(scheme.operator):
        return None
    # A spline that the solver chose itself stands in for a series that has failed.
    fell_back = evidence.freedom.family and evidence.function.knots is not None
    if not ((fell_back and evidence.matters("approximation")) or series_has_met_a_kink(evidence)):
        return None
    expectations = ParameterizedExpectations(scheme.chosen_operator.model)
    return scheme.with_operator(expectations).changed(Change.OPERATOR)


def switch_to_a_spline(evidence: Evidence, scheme: Scheme) -> Scheme | None:
    """Replace a series by a spline, with knots in the variables and places that need them."""
    if scheme.changes or not evidence.freedom.family or scheme.box.n_dims > MAX_SPLINE_DIMS:
        return None
    failures, base, series = evidence.failures(Change.SPLINE), evidence.base, evidence.function
    if failures >= MAX_FAILURES or evidence.widens_first or not series_has_met_a_kink(evidence):
        return None
    assert series.exponents is not None
    box = _off_singular_sides(scheme.box, evidence.map) if evidence.on_mesh else scheme.box
    degrees = degrees_in_use(series.exponents, series.estimator.coef_, _NEGLIGIBLE * evidence.goal)
    counts = np.clip(degrees + 2, 2, FIRST_KNOTS[box.n_dims])
    knots = list(map(np.linspace, box.lower, box.upper, counts))
    if base.error < 1:
        errors = replace(evidence.approximation_errors(), max_growth=2)
        knots = split_by_error(knots, errors, linear=False)
    rough = scheme.operator.traits.maximizes and not base.error < _SHAPE_KNOWN / 2
    return scheme.changed(
        Change.SPLINE, approximator=_spline(knots, rough or failures > 0), box=box
    )


def choose_the_spline_degree(evidence: Evidence, scheme: Scheme) -> Scheme | None:
    """Go from a linear spline to a cubic once the shape is known, and back if that fails or stalls.

    A cubic is more accurate. A linear spline is safer, and with finite actions as good.
    """
    fitted, failed = evidence.function.knots, evidence.just_failed
    if fitted is None or not evidence.freedom.family or has_actions(scheme.operator):
        return None
    if not evidence.function.piecewise_linear:
        back = bool(failed) or _cubic_has_stalled(evidence)
        spline = _spline(knots_of(scheme.regressor, scheme.box) or fitted, linear=back)
        if back:
            return scheme.changed(Change.LINEAR, approximator=spline)
        # A variable that has just got its first inner knots becomes cubic too.
        grown = Change.KNOTS in scheme.changes
        return scheme.changed(Change.KNOTS, approximator=spline) if grown else None
    if evidence.steps_are_cheap and evidence.goal >= _LINE_GOAL:
        return None
    if _cubic_has_stalled(evidence):
        return None
    failures = evidence.failures(Change.CUBIC, Change.SPLINE)
    known = evidence.base.estimate.error_of_f < _SHAPE_KNOWN / 10**failures
    if failed or failures > MAX_FAILURES or not known:
        return None
    # The knots that a linear spline has asked for would be far too many.
    return scheme.changed(Change.CUBIC, approximator=_spline(fitted, linear=False))


def _cubic_has_stalled(evidence: Evidence) -> bool:
    """Tell whether further knots have gained a cubic nothing, several times in a row.

    Under continuous shocks that does not count, since a linear spline's kinks would spoil the rule.
    """
    if evidence.base.fit.space.law is not None:
        return False
    errors = [
        run.estimate.sources["approximation"]
        for run in evidence.runs
        if run.estimates
        and Change.KNOTS in run.scheme.changes
        and not run.fit.function.piecewise_linear
    ]
    return len(errors) > _STALLS and min(errors[-_STALLS:]) > _STALLED * errors[-_STALLS - 1]


def _spline(knots: list[Array], linear: bool) -> SplineCollocation:
    """Return a spline on these knots. A variable without an inner knot is linear in any case."""
    degrees = [1 if linear or len(axis) == 2 else 3 for axis in knots]
    knots = list(map(graded, knots)) if max(degrees) > 1 else knots
    degree = degrees[0] if len(set(degrees)) == 1 else degrees
    return SplineCollocation(knots=[axis.tolist() for axis in knots], degree=degree)


def _off_singular_sides(box: Box, errors: ErrorMap) -> Box:
    """Move in the sides on which the problem was undefined, since a spline has nodes on them."""
    undefined = [points[np.isnan(values)] for points, values in errors.beyond]
    return inner_box(box, lambda j, value: value not in undefined[j], [_OFFSET])
