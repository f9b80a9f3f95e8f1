"""Fast steps that end where the plain iteration does.

A fast step is a gamble. It is dropped when it runs against the plain step, shortened when the
operator fails there, and abandoned for some plain steps when it stops paying. Each time there are
twice as many of those, so at worst the iteration becomes the plain one.

Sizes are relative to ``scale``, the size of each output.
"""

import numpy as np

from ..._numerics.arrays import Array
from ..discretization.fixed import Discretization
from ..discretization.jacobian import Jacobian, is_direct, make_jacobian, newton_pays
from ..discretization.types import Effort, Point, Settings
from .methods import Anderson, Method, Newton, Stepper

#: A fast step may raise the largest residual by this factor,
_MAX_GROWTH = 1.5
#: or to this size, below which growth is harmless.
_NEGLIGIBLE = 0.03
#: A model's equations have other roots, and a longer step can stray towards them.
_MAX_STEP = 0.3
#: A fast step keeps this share of the room that the plain one leaves to a control's bound.
_ROOM_KEPT = 0.5
#: A step that runs against the plain one is let through if it is shorter than this.
_SHORT_STEP = 0.01
#: A failed fast step is cut to this share, this many times at most.
_SHORTENING, _MAX_SHORTENINGS = 0.3, 4
#: The plain steps after a first fall-back: enough for fast modes to die out.
_FIRST_PLAIN_STEPS = 3
#: Unless the residual falls to this share between two fall-backs, the fast steps led nowhere.
_MIN_GAIN = 0.5
#: A smaller residual has come too far to be given up for the plain path, which may diverge.
_NEAR_A_ROOT = 1e-5
#: A failure of the operator halves the plain step; at this share the failure is taken to be real.
_MIN_MIXING_AFTER_FAILURE = 0.01
#: A repelling root is left behind when the residual has fallen to this share of its peak.
_ESCAPED = 0.03
#: Newton's last derivative still holds for values that have moved by less than this.
_JACOBIAN_REACH = 1e-4
#: Cheap plain steps are at least this many, and go on while each cuts the residual to this share.
_MIN_SMOOTHING, _SMOOTHING_GAIN = 2, 0.85


class _PlainPhase:
    """When fast steps are suspended: after a fall-back, and while leaving a repelling root."""

    def __init__(self) -> None:
        self._steps_left, self._next_length = 0, _FIRST_PLAIN_STEPS
        self._escaping, self._peak = False, 0.0

    @property
    def active(self) -> bool:
        return self._steps_left > 0 or self._escaping

    def fall_back(self) -> None:
        self._steps_left, self._next_length = self._next_length, 2 * self._next_length

    def escape(self) -> None:
        self._escaping, self._peak = True, 0.0

    def claims(self, norm: float) -> bool:
        """Note a step's residual, and say whether the next step must be plain."""
        if self._escaping:
            self._peak = max(self._peak, norm)
            self._escaping = norm > _ESCAPED * self._peak
        active, self._steps_left = self.active, max(self._steps_left - 1, 0)
        return active


class _Smoothing:
    """Plain steps before each of Newton's, where they cost far less than it does.

    Newton's step moves a kink by leaving a jump behind, and on a fine mesh the next would start
    from that jump's slope. Plain steps heal it, and go on for as long as they gain enough.
    """

    def __init__(self) -> None:
        self._norms: list[float] = []

    def claims(self, norm: float) -> bool:
        self._norms.append(norm)
        if len(self._norms) <= _MIN_SMOOTHING or norm < _SMOOTHING_GAIN * self._norms[-2]:
            return True
        self._norms = []
        return False


class _Record:
    """The best iterate since the last plain step, and how many fast steps have failed to gain."""

    def __init__(self) -> None:
        self.best: Point | None = None
        self._misses = 0

    def still_pays(self, point: Point, scale: Array, method: Method, accelerated: bool) -> bool:
        norm, least = point.norm(scale), np.inf if self.best is None else self.best.norm(scale)
        if norm < method.progress * least:
            self.best, self._misses = point, 0
        elif not accelerated:
            self.best = point
        else:
            self._misses += 1
            return self._misses <= method.patience
        return True


class Safeguarded(Stepper):
    """``name`` is the solver's ``acceleration``."""

    def __init__(
        self,
        gamma: Discretization,
        damping: float,
        effort: Effort,
        has_accelerated: bool,
        name: str,
    ) -> None:
        super().__init__(gamma, damping, effort, has_accelerated)
        self._name, self._plain_phase, self._record = name, _PlainPhase(), _Record()
        self._method: Method | None = None
        self._smoothing: _Smoothing | None = None
        #: The point that the last proposal came from, and that proposal if it was a fast step.
        self._last: Point | None = None
        self._step = self._scale = np.empty(0)
        self._failures = 0
        #: The latest point that plain steps alone have led to, and whether they still do.
        self._anchor: Point | None = None
        self._on_plain_path = True
        self._norm_at_fall_back = np.inf
        #: If so, as in a resumed run, even the anchor owes something to fast steps.
        self._began_accelerated = has_accelerated

    def _choose_method(self, point: Point) -> Method:
        gamma, m = self._gamma, point.values.shape[1]
        newton = self._name == "newton" or (self._name == "auto" and newton_pays(gamma, m))
        method: Method = Newton(gamma) if newton else Anderson()
        self.effort, self.solves_directly = method.effort, newton and is_direct(gamma, m)
        self._smoothing = _Smoothing() if newton and gamma.batch.line is not None else None
        return method

    def propose(self, point: Point, scale: Array) -> Array:
        """Return the accelerated iterate, unless a safeguard asks for a plain step."""
        method = self._method = self._method or self._choose_method(point)
        if self._overshot(point, scale) and (shorter := self.retreat()) is not None:
            return shorter
        if self._lost_contraction(point, scale):
            return self._fall_back(to_anchor=True)
        previous, accelerated = self._last, self.accelerated
        self._last, self._scale, self._failures, self.accelerated = point, scale, 0, False
        if self._on_plain_path:
            self._anchor = point
        if self._plain_phase.active and _oscillates(previous, point, scale):
            self._mixing /= 2
        if self._plain_phase.claims(point.norm(scale)):
            return self.plain(point)
        if self._smoothing is not None:
            if self._smoothing.claims(point.norm(scale)):
                return self.plain(point)
            accelerated = not self._on_plain_path
        if not self._record.still_pays(point, scale, method, accelerated):
            return self._fall_back()
        step = method.step(point, scale, self._mixing)
        if step is None or not self._is_safe(step / scale, point.residual / scale):
            return self.plain(point)
        self._step = self._off_the_bounds(self._limited(step, scale), point)
        self.accelerated, self.has_accelerated, self._on_plain_path = True, True, False
        return point.values + self._step

    def propose_plain(self, point: Point, scale: Array) -> Array:
        self._last, self._scale, self.accelerated = point, scale, False
        return self.plain(point)

    def _overshot(self, point: Point, scale: Array) -> bool:
        """Tell whether a fast step led far astray. Policy iteration may, and always comes back."""
        if not self.accelerated or self._last is None or self._gamma.operator.traits.monotone:
            return False
        return _has_grown(self._last, point, scale)

    def _lost_contraction(self, point: Point, scale: Array) -> bool:
        """Tell whether a plain step has raised a contraction's residual, where fast ones had led.

        The value then feeds on its own extrapolation, and would only explode from here.
        """
        contracts = self._gamma.operator.traits.rate is not None
        if not contracts or self.accelerated or self._on_plain_path or self._last is None:
            return False
        return _has_grown(self._last, point, scale)

    def _is_safe(self, step: Array, residual: Array) -> bool:
        """Reject a step that runs against the plain one, as it does towards a repelling root.

        A short one is let through, since it may cancel a spurious mode; the final test tells the
        two apart. A step of NaN, from a singular system, fails both comparisons.
        """
        return bool(np.vdot(step, residual) > 0 or abs(step).max() < _SHORT_STEP)

    def _limited(self, step: Array, scale: Array) -> Array:
        operator = self._gamma.operator
        if operator.equations is None or operator.traits.monotone:
            return step
        return step / max(abs(step / scale).max() / _MAX_STEP, 1.0)

    def _off_the_bounds(self, step: Array, point: Point) -> Array:
        """Keep a step away from the bounds, which can hold a false root such as no consumption."""
        operator = self._gamma.operator
        if operator.equations is None or operator.traits.represents not in ("policy", "unclipped"):
            return step
        # A table may depend on a sum of controls, such as bonds and stocks, which cutting short the
        # step of one of them would upset.
        if operator.traits.tabulates and step.shape[1] > 1:
            return step
        if (bounds := operator.equations.bounds(self._gamma.batch.X)) is None:
            return step
        main, step = operator.traits.main_outputs, step.copy(order="K")
        values, targets = point.values[:, main], point.targets[:, main]
        low, high = (bound + _ROOM_KEPT * (targets - bound) for bound in bounds)
        kept = np.fmin(np.fmax(values + step[:, main], low), high) - values
        step[:, main] = np.where((targets > bounds[0]) & (targets < bounds[1]), kept, step[:, main])
        return step

    def _fall_back(self, to_anchor: bool = False) -> Array:
        """Go on plainly from the best point; if that has not helped before, from the anchor."""
        origin = self._record.best or self._last
        assert origin is not None and self._method is not None
        norm = origin.norm(self._scale)
        futile = to_anchor or norm > _MIN_GAIN * self._norm_at_fall_back
        if futile and norm > _NEAR_A_ROOT and self._anchor is not None:
            origin, norm, self._on_plain_path = self._anchor, np.inf, True
        self._norm_at_fall_back = norm
        self._plain_phase.fall_back()
        self._method.reset(keep_slopes=False)
        self._last, self.accelerated = origin, False
        return self.plain(origin)

    def retreat(self) -> Array | None:
        self._failures += 1
        last = self._last
        if last is None:
            return None
        if self.accelerated and self._failures > _MAX_SHORTENINGS:
            return self._fall_back()
        if self.accelerated:
            plain = self.plain(last)
            return plain + _SHORTENING**self._failures * (last.values + self._step - plain)
        if not self._on_plain_path and last.norm(self._scale) > _NEAR_A_ROOT:
            return self._fall_back(to_anchor=True)
        self._mixing /= 2
        return self.plain(last) if self._mixing > _MIN_MIXING_AFTER_FAILURE else None

    def forget(self, relocated: bool) -> None:
        if self._method is not None:
            self._method.reset(keep_slopes=True)
        if relocated:
            self._on_plain_path, self.accelerated, self._record = True, False, _Record()
            self._method = self._anchor = self._last = None

    def start_over(self, point: Point) -> Array:
        if self._on_plain_path or self._anchor is None:
            self._anchor = point
        self._last = self._anchor
        self._on_plain_path, self.accelerated, self.has_accelerated = (
            True,
            False,
            self._began_accelerated,
        )
        self._plain_phase.escape()
        return self.plain(self._anchor)

    def jacobian(self, point: Point, scale: Array) -> Jacobian:
        if not isinstance(self._method, Newton):
            return super().jacobian(point, scale)
        known = self._method.jacobian
        if known is not None and (abs(known.values - point.values) / scale).max() < _JACOBIAN_REACH:
            return known
        return make_jacobian(self._gamma, point, scale, self.effort)


def _has_grown(previous: Point, point: Point, scale: Array) -> bool:
    before, after = (abs(p.residual / scale).max() for p in (previous, point))
    return bool(after > _NEGLIGIBLE and after > _MAX_GROWTH * before)


def _oscillates(previous: Point | None, point: Point, scale: Array) -> bool:
    if previous is None:
        return False
    return bool(np.vdot(point.residual / scale, previous.residual / scale) < 0)


def make_stepper(
    gamma: Discretization, settings: Settings, effort: Effort, has_accelerated: bool
) -> Stepper:
    """Choose the stepper. ``effort`` is for its first steps; the last flag is a resumed run's."""
    if gamma.noisy or settings.acceleration is None:
        return Stepper(gamma, 0.0 if gamma.resamples else settings.damping, effort, has_accelerated)
    return Safeguarded(gamma, settings.damping, effort, has_accelerated, settings.acceleration)
