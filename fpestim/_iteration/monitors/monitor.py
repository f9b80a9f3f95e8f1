"""The distance to the iteration's limit, and the verdict that follows from it.

A residual r = G(v) − v understates that distance by the gain ‖(I − J)⁻¹‖, which is 1/(1 − κ) for
a contraction. While iterating, the gain is estimated from successive iterates. Those can miss a
slow mode that hides under a fast one, so before it declares convergence the monitor wants
measurements of the map itself, which the loop makes for it.
"""

from collections import deque
from enum import StrEnum

import numpy as np

from ..._numerics.arrays import EPS, Array, nonzero
from ..._numerics.krylov import Spectrum
from ..._records import Entry, Progress
from ..discretization.types import Point

#: Covers the gain's own error, and that f can be larger between the states than at them.
SAFETY = 2.0
#: The gains of this many steps are kept: enough to span a cycle of fast and plain steps.
_N_GAINS = 8
#: A change in the residual of less than this is rounding.
_ROUNDING = 8 * EPS
#: A residual that is computed as zero may be this large.
_LEAST_RESIDUAL = EPS / 2
#: A shorter move, or a smaller residual, has too few digits to estimate a rate or a gain from.
_FEW_DIGITS = 1e-11
#: Differences cannot tell a mode with a larger gain from one that does not move at all.
_NEUTRAL = 1e8
#: A part of the iterate that is smaller than this gives no direction.
_NO_DIRECTION = 1e-13
#: The size of f is that of its first steps, since the start itself may be zero.
_SIZING_STEPS = 2
#: Beyond this multiple of that size the iterate has exploded.
_EXPLOSION = 1e12
#: An output counts as zero below this share of its first size, or this share of the largest.
_VANISHED, _DROWNED = 1e-12, 1e-14
#: The iteration has stalled after this many steps without a new best, or this share of all steps,
_STALL_STEPS, _STALL_SHARE = 40, 1 / 3
#: if its residual is small enough to be noise, and rises or falls in under this net share of them.
_NOISE_LEVEL, _TREND = 1e-5, 0.8
#: A residual of up to two units in the last place is rounding, and gets two steps to reach zero.
_ROUNDING_RESIDUAL, _ROUNDING_STEPS = 2 * EPS, 2
#: After this many steps that fail to halve the residual, an unknown regressor's map is looked at.
#: It is noise if its second difference is this share of the step, and that is below this size.
_PLATEAU, _ROUGH, _MAX_NOISE = 4, 0.5, 0.2
#: It is hopeless if this many steps fail to cut the residual to this share; asked this often.
_HOPE_STEPS, _HOPE_GAIN, _HOPE_INTERVAL = 100, 0.1, 25
#: With a smaller residual it is at its noise floor instead, which is a result.
_HOPE_FLOOR = 1e-8
#: A residual that has grown over this many plain steps is a drift, and not one step's overshoot.
_DRIFT_STEPS = 10
#: A step that has grown this many times in a row is running away, if it exceeds f's first size.
_RUNAWAY_STEPS = 25


class Verdict(StrEnum):
    TOLERANCE = "tolerance"
    NOISE_FLOOR = "noise_floor"
    #: Fast steps have led to a fixed point that the plain iteration leaves.
    REPELLING = "repelling"


class Monitor:
    """``past`` is what went before this run. ``known_rate`` is the least rate to assume.

    Without ``measures``, as for a solution that is only a start, the iterates alone decide.
    """

    def __init__(self, tol: float, past: Progress, known_rate: float, measures: bool) -> None:
        self.tol, self._known_rate, self._measures = tol, known_rate, measures
        self._history, self.error, self._rate = list(past.history), past.error, past.rate
        self._n_steps, self._start_size = 0, np.zeros(0)
        self._gains: deque[float] = deque(maxlen=_N_GAINS)
        #: How much larger a change is at the user's states than at ours.
        self._spread = 1.0
        self.forget(relocated=True)

    def forget(self, relocated: bool = False) -> None:
        """Discard the earlier residuals, which say nothing of progress once the map changes."""
        self._last: Point | None = None
        #: The point with the least residual, and its entry.
        self.best: tuple[Point, Entry] | None = None
        self._steps_since_best, self._repelled = 0, False
        self._n_growing = 0  # Plain steps in a row.
        #: The residual that was last halved, the steps since, and whether they are noise.
        self._level, self._steps_at_level, self.met_noise = np.inf, 0, False
        if relocated:
            self._origin: Array | None = None
            self._spectrum: Spectrum | None = None

    @property
    def n_iter(self) -> int:
        return len(self._history)

    @property
    def n_failures(self) -> int:
        return sum(np.isnan(entry.residual) for entry in self._history)

    @property
    def progress(self) -> Progress:
        return Progress(tuple(self._history), self.error, self._rate)

    # Observing the iterates.

    def accepts(self, targets: Array) -> bool:
        """Tell whether a step's result is finite and has not exploded."""
        limit = _EXPLOSION * self._start_size.max(initial=0)
        sized = self._n_steps >= _SIZING_STEPS and limit > 0
        return bool(abs(targets).max() < (limit if sized else np.inf))

    def observe_failure(self, accelerated: bool) -> None:
        self._history.append(Entry(np.nan, np.nan, accelerated))

    def observe(self, point: Point, accelerated: bool, raw: bool) -> None:
        """Note a step. A ``raw`` one acted on an unfitted start, and so says nothing of the map."""
        self._n_steps += 1
        self._rescale(np.maximum(self._size(point.targets), self._size(point.values)))
        self._residual = self._norm(point.residual)
        if self._last is not None:
            self._compare(self._last, point)
            # Growing steps that swing to and fro are cured by damping.
            old, new = self._last.residual, point.residual
            grows = not accelerated and np.vdot(new, old) > np.vdot(old, old)
            self._n_growing = self._n_growing + 1 if grows else 0
        if self._origin is None:
            self._origin = point.values
        self._last = None if raw else point
        self.error = np.inf if raw else self._estimate()
        self._history.append(entry := Entry(self._residual, self.error, accelerated))
        self._steps_since_best += 1
        self._steps_at_level += 1
        if not raw and self._residual < self._level / 2:
            self._level, self._steps_at_level = self._residual, 0
        if not raw and (self.best is None or self._residual < self.best[1].residual):
            self.best, self._steps_since_best = (point, entry), 0

    def _rescale(self, size: Array) -> None:
        """Update the size of each output, against which its changes are measured."""
        if self._n_steps <= _SIZING_STEPS:
            self._start_size = np.maximum(size, self._start_size) if self._start_size.size else size
        start = self._start_size
        # An output that has all but vanished is measured against what it was, or against the rest.
        vanished = size <= np.maximum(_VANISHED * start, _DROWNED * size.max())
        self._scale = nonzero(np.where(vanished, np.maximum(start, size.max()), size))
        #: The size of each output for taking steps, which does not shrink with the output.
        self.weights = np.maximum(self._scale, start)

    def _size(self, values: Array) -> Array:
        return abs(values).max(0)

    def _norm(self, change: Array) -> float:
        return float((self._size(change) / self._scale).max())

    def _compare(self, old: Point, new: Point) -> None:
        move, change = new.values - old.values, new.residual - old.residual
        distance = self._norm(move)
        self._gains.append(distance / max(self._norm(change), _ROUNDING))
        if distance > _FEW_DIGITS and self._spectrum is None:
            move = move / self._scale
            self._rate = abs(1 + float(np.vdot(move, change / self._scale) / np.vdot(move, move)))

    def _estimate(self) -> float:
        measured = 1.0 if self._spectrum is None else self._spectrum.gain
        if measured > _NEUTRAL and self._residual <= _ROUNDING:
            measured = 1.0  # A line of fixed points, as for a density, and this is one of them.
        # Adding a constant to a value function is a mode that need not show up in the steps.
        gain = max([measured, 1 / (1 - self._known_rate), *self._gains])
        return SAFETY * gain * self._spread * max(self._residual, _LEAST_RESIDUAL)

    def _revise(self, error: float) -> None:
        self.error = error
        self._history[-1] = Entry(self._residual, error, self._history[-1].accelerated)

    # Measurements of the map at the last point. ``direct`` says that Newton's step is cheap.

    def wants_roughness(self) -> bool:
        return self._last is not None and self._steps_at_level >= _PLATEAU and self.error > self.tol

    def observe_roughness(self, second_difference: Array) -> None:
        """Note the map's second difference along its residual, which is large if it is noisy."""
        assert self._last is not None
        bend, step = (
            np.linalg.norm(a / self._scale) for a in (second_difference, self._last.residual)
        )
        self.met_noise = bool(bend > _ROUGH * step and self._residual < _MAX_NOISE)
        self._steps_at_level = 0

    def wants_spectrum(self, direct: bool) -> bool:
        ending = self.error <= self.tol or self._stalled() or self._nearly_exact(direct)
        return self._last is not None and ending and self._measures and self._spectrum is None

    def directions(self) -> list[Array]:
        """Where to look for slow and unstable modes, in units of ``weights``.

        The way travelled is rich in them; the residual holds what is left. There is no direction
        if the start was an exact fixed point.
        """
        point = self._last
        assert point is not None
        parts = [(point.values - self._origin) / self.weights, point.residual / self.weights]
        parts = [part / np.linalg.norm(part) for part in parts if abs(part).max() > _NO_DIRECTION]
        return parts or [point.residual / self.weights] * (self._residual > 0)

    def observe_spectrum(self, spectrum: Spectrum | None, has_accelerated: bool) -> None:
        """Note what Arnoldi's method has found; ``None`` if there was no direction to look in."""
        spectrum = spectrum or Spectrum(self._rate, 1.0, False)
        self._rate = max(spectrum.rate, self._known_rate)
        self._repelled = spectrum.repelling and has_accelerated
        if not self._repelled:
            self._spectrum = spectrum
            self._revise(self._estimate())

    def wants_newton_step(self, direct: bool) -> bool:
        if self._last is None or self._repelled or not direct:
            return False
        return self._measures if self.error <= self.tol else self._nearly_exact(direct)

    def observe_newton_step(self, step: Array) -> None:
        """Note the length of Newton's step, which is the distance to the limit to first order."""
        distance, residual = self._norm(step), max(self._residual, EPS)
        if self.error <= self.tol:
            # Arnoldi's method can settle before it meets the slowest mode; Newton's step cannot.
            # A singular system gives NaN, which the estimate's maximum passes over.
            self._gains.append(distance / residual)
            self._revise(self._estimate())
        if self.error > self.tol and self._nearly_exact(direct=True):
            # The gain is a worst case, and Newton's step the distance itself, down to rounding.
            floor = residual / max(abs(1 - self._rate), EPS)
            if np.isfinite(distance + floor):
                self._revise(min(self.error, SAFETY * self._spread * max(distance, floor)))

    def wants_other_states(self) -> bool:
        return self._last is not None and not self._repelled and self.error <= self.tol

    def observe_other_states(self, before: Array, after: Array) -> None:
        """Note the function before and after the last step, at the states that the user gave."""
        relative = (self._size(after - before) / np.maximum(self._scale, self._size(before))).max()
        spread = max(np.nan_to_num(relative, nan=np.inf) / max(self._residual, EPS), 1.0)
        error, self._spread = self.error / self._spread * spread, spread
        self._revise(error)

    # Verdicts. Asking for one changes nothing.

    def verdict(self) -> Verdict | None:
        """Say whether and why to stop; ``None`` means to go on."""
        if self._last is None:
            return None
        if self._repelled:
            return Verdict.REPELLING
        if self.error <= self.tol:
            return Verdict.TOLERANCE
        return Verdict.NOISE_FLOOR if self.met_noise or self._stalled() else None

    def _nearly_exact(self, direct: bool) -> bool:
        return direct and self._residual < _FEW_DIGITS

    def _stalled(self) -> bool:
        if self._residual <= _ROUNDING_RESIDUAL and self._steps_since_best > _ROUNDING_STEPS:
            return True
        if self._steps_since_best <= max(_STALL_STEPS, _STALL_SHARE * self._n_steps):
            return False
        # Noise goes up and down; a slow escape from a repelling root does not.
        recent = np.array([entry.residual for entry in self._history[-_STALL_STEPS:]])
        trend = abs(np.sign(np.diff(recent)).mean())
        return bool(np.median(recent) < _NOISE_LEVEL and trend < _TREND)

    def drifting(self) -> bool:
        """Tell whether plain steps have been leading away, which shorter ones would do as well."""
        recent = self._history[-min(_DRIFT_STEPS, self._n_steps) :]
        plain = len(recent) == _DRIFT_STEPS and not any(entry.accelerated for entry in recent)
        return plain and recent[-1].residual > recent[0].residual

    def running_away(self) -> bool:
        if self._last is None or self._n_growing < _RUNAWAY_STEPS:
            return False
        return bool(abs(self._last.residual).max() > self._start_size.max())

    def hopeless(self) -> bool:
        """Whether progress has ceased so far from a solution that another start is a better bet."""
        if self._n_steps <= _HOPE_STEPS or self._n_steps % _HOPE_INTERVAL:
            return False
        residuals = [entry.residual for entry in self._history[-self._n_steps :]]
        before, since = (np.fmin.reduce(r) for r in np.split(residuals, [-_HOPE_STEPS]))
        return bool(since > _HOPE_GAIN * before and since > _HOPE_FLOOR)
