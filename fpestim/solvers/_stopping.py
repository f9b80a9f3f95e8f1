"""When to stop.

A residual r = G(v) − v understates the distance to the limit by the gain ‖(I − J)⁻¹‖, which is
1/(1 − κ) for a contraction. While iterating, the gain is estimated from successive iterates.
Those can miss a slow mode that hides under a fast one, so before convergence is declared the
gain is measured by Arnoldi's method, which also shows whether the fixed point attracts.
"""

from collections import deque

import numpy as np

from .._numerics.arrays import EPS, Array, nonzero
from .._numerics.krylov import Spectrum, examine
from ._acceleration import Plain, Point
from ._jacobian import Jacobian, make_jacobian

HISTORY = np.dtype([("residual", float), ("error", float), ("accelerated", bool)])

#: Covers the gain's own error, and that f can be larger between the states than at them.
_SAFETY = 2.0


class Stopping:
    def __init__(self, stepper: Plain, tol: float, watched: Array | None) -> None:
        self.stepper, self.gamma, self.tol, self.watched = stepper, stepper.gamma, tol, watched
        self.history: list[tuple[float, float, bool]] = []
        self.error, self.rate = np.inf, np.nan
        self.start_size = np.zeros(0)
        self.spectrum: Spectrum | None = None
        self.origin: Array | None = None
        self.generation = self.n_steps = 0
        #: Skip the measurement of the gain, for a solution that is only a start.
        self.trusting = False
        self.gains: deque[float] = deque(maxlen=8)
        self.spread = 1.0  # How much larger the change is at the user's states than at ours.
        #: Adding a constant to a value function is a mode that need not show up in the steps.
        self.discount = getattr(self.gamma.operator._equations, "discount", 0.0)
        self.forget()

    def forget(self) -> None:
        """The map has changed: earlier residuals say nothing about progress on it."""
        self.last: Point | None = None
        self.best: Point | None = None
        self.least, self.least_error, self.idle = np.inf, np.inf, 0

    def accepts(self, targets: Array) -> bool:
        """Whether a step's result is finite and has not exploded. A failed step is recorded."""
        size = abs(targets).max()
        limit = 1e12 * self.start_size.max(initial=0)
        if size < (limit if self.n_steps > 1 and limit else np.inf):
            return True
        self.history.append((np.nan, np.nan, self.stepper.jumped))
        return False

    def _size(self, values: Array) -> Array:
        return abs(values).max(0)

    def record(self, point: Point, exact: bool = True) -> None:
        """Note a step. ``exact`` is false for the first, which acts on an unfitted start."""
        size = np.maximum(self._size(point.targets), self._size(point.values))
        self.n_steps += 1
        if self.n_steps <= 2:
            self.start_size = np.maximum(size, self.start_size) if self.start_size.size else size
        # An output that has all but vanished is measured against what it was, or against the rest.
        vanished = np.maximum(1e-12 * self.start_size, 1e-14 * size.max())
        self.scale = nonzero(
            np.where(size > vanished, size, np.maximum(self.start_size, size.max()))
        )
        self.weights = np.maximum(self.scale, self.start_size)
        self.residual = self._norm(point.residual)
        if self.last is not None:
            self._compare(self.last, point)
        if self.origin is None or self.generation != self.gamma.generation:
            self.origin, self.generation, self.spectrum = point.values, self.gamma.generation, None
        self.last = point if exact else None
        self._estimate(exact)
        self.history.append((self.residual, self.error, self.stepper.jumped))
        self.idle += 1
        if exact and self.residual < self.least:
            self.best, self.least, self.least_error, self.idle = point, self.residual, self.error, 0

    def _norm(self, change: Array) -> float:
        return float((self._size(change) / self.scale).max())

    def _compare(self, old: Point, new: Point) -> None:
        move, change = new.values - old.values, new.residual - old.residual
        distance = self._norm(move)
        self.gains.append(distance / max(self._norm(change), 8 * EPS))
        if distance > 1e-11 and self.spectrum is None:
            move = move / self.scale
            self.rate = abs(1 + float(np.vdot(move, change / self.scale) / np.vdot(move, move)))

    def _estimate(self, exact: bool = True) -> None:
        measured = 1.0 if self.spectrum is None else self.spectrum.gain
        gain = max([measured, 1 / (1 - self.discount), *self.gains])
        self.error = _SAFETY * gain * self.spread * max(self.residual, EPS / 2) if exact else np.inf

    def _stalled(self) -> bool:
        if self.residual <= 2 * EPS and self.idle > 2:
            return True
        if self.idle <= max(40, self.n_steps // 3):
            return False
        # Noise goes up and down; a slow escape from a repelling root does not.
        recent = np.array([entry[0] for entry in self.history[-40:]])
        return bool(np.median(recent) < 1e-5 and abs(np.sign(np.diff(recent)).mean()) < 0.8)

    def hopeless(self) -> bool:
        """Whether the last hundred iterations have failed to gain a digit on those before."""
        residuals = (
            [entry[0] for entry in self.history[-self.n_steps :]] if self.n_steps % 25 == 0 else []
        )
        return (
            len(residuals) > 100
            and 0.1 * np.nanmin(residuals[:-100]) < np.fmin.reduce(residuals[-100:]) > 1e-8
        )

    def verdict(self) -> str | None:
        """``"tolerance"``, ``"noise_floor"``, ``"repelling"``, or ``None`` to go on."""
        point = self.last
        if point is None or not (self.error <= self.tol or self._stalled() or self._nearly_exact()):
            return None
        if self.spectrum is None and not self.trusting:
            self.spectrum = self._examine(point)
            self.rate = self.spectrum.rate
            if self.spectrum.repelling and self.stepper.has_jumped:
                self.spectrum = None
                return "repelling"
        self._estimate()
        if (
            1e-3 * self.tol < self.error <= self.tol
            and self.stepper.solves_directly
            and not self.trusting
        ):
            # Arnoldi's method can settle before it meets the slowest mode; Newton's step cannot.
            self.gains.append(
                np.nan_to_num(self._newton_distance(point) / max(self.residual, EPS), posinf=1.0)
            )
            self._estimate()
        if self.error <= self.tol:
            self._confirm(point)
        elif self._nearly_exact():
            self._sharpen(point)
        self.history[-1] = (self.residual, self.error, self.history[-1][2])
        if self.error <= self.tol:
            return "tolerance"
        self.gamma.fit(point.values)
        return "noise_floor" if self._stalled() else None

    def _nearly_exact(self) -> bool:
        return self.residual < 1e-11 and self.stepper.solves_directly

    def _newton_distance(self, point: Point) -> float:
        self.gamma.fit(point.values)
        return self._norm(self.stepper.jacobian(point, self.weights).newton_step(point.residual))

    def _sharpen(self, point: Point) -> None:
        """The gain is a worst case. Where it is cheap, Newton's step gives the distance itself."""
        distance = self._newton_distance(point)
        floor = max(self.residual, EPS) / max(abs(1 - self.rate), EPS)
        if np.isfinite(distance + floor):
            self.error = min(self.error, _SAFETY * self.spread * max(distance, floor))

    def _examine(self, point: Point) -> Spectrum:
        # The way travelled is rich in slow and in unstable modes; the residual holds what is left.
        parts = [(point.values - self.origin) / self.weights, point.residual / self.weights]
        parts = [part / np.linalg.norm(part) for part in parts if abs(part).max() > 1e-13]
        if not parts:
            if not self.residual:
                return Spectrum(self.rate, 1.0, False)
            parts = [point.residual / self.weights]
        if self.gamma.operator._equations is not None:
            # A model's solution is isolated, so that any direction may be tried: add them all.
            noise = np.random.default_rng(0).uniform(-0.5, 1.5, point.values.shape)
            parts.append(noise / np.linalg.norm(noise))
        start = np.tensordot([1.0, 0.6, 0.5][: len(parts)], parts, 1)
        weights = self.weights

        def look_at(jacobian: Jacobian) -> Spectrum:
            return examine(
                lambda z: (jacobian.apply(z.reshape(start.shape) * weights) / weights).ravel(),
                start.ravel(),
            )

        self.gamma.fit(point.values)
        spectrum = look_at(self.stepper.jacobian(point, weights))
        spectrum = Spectrum(max(spectrum.rate, self.discount), spectrum.gain, spectrum.repelling)
        if spectrum.rate >= 1 and self.gamma.operator._linearize is not None:
            # Where next period's states leave the box, extrapolation adds unstable modes that the
            # model does not have. A root that truly repels does so without extrapolation too.
            self.gamma.fit(point.values)
            inside = look_at(
                make_jacobian(self.gamma, point.values, point.targets, weights, clipped=True)
            )
            return Spectrum(
                max(inside.rate, self.discount),
                spectrum.gain,
                spectrum.repelling and inside.repelling,
            )
        return spectrum

    def _confirm(self, point: Point) -> None:
        """Measure the last step at the user's states too, which may lie far from ours."""
        if self.watched is None or not self.residual:
            return
        self.gamma.fit(point.values)
        before = self.gamma.function(self.watched)
        self.gamma.fit(point.targets)
        change = self._size(self.gamma.function(self.watched) - before)
        relative = (change / np.maximum(self.scale, self._size(before))).max()
        self.spread = max(np.nan_to_num(relative, nan=np.inf) / max(self.residual, EPS), 1.0)
        self._estimate()

    def best_values(self, values: Array) -> Array:
        """What to return without convergence: after a bad gamble, not the last iterate."""
        if self.best is None or not self.stepper.has_jumped:
            return values
        self.error = self.least_error
        return self.stepper.plain(self.best)


class NoisyStopping(Stopping):
    """For a map that is not quite the same twice. Changes are measured in L².

    The noise floor is reached when the steps have stopped shrinking and also stopped leading
    anywhere: a slow drift can hide under steps that are mostly noise.
    """

    _WINDOW = 10

    def forget(self) -> None:
        super().forget()
        self.trail: list[Array] = []
        self.steps: list[float] = []

    def _size(self, values: Array) -> Array:
        return np.sqrt((values**2).mean(0))

    def _compare(self, old: Point, new: Point) -> None:
        largest = max(self.gains, default=1.0)
        super()._compare(old, new)
        self.gains.append(min(largest, 1e3))  # Noise hides the gain, so what was seen is kept.

    def record(self, point: Point, exact: bool = True) -> None:
        super().record(point, exact)
        self.steps.append(self.residual)
        if len(self.steps) % self._WINDOW == 0:
            self.trail.append(point.targets)

    def verdict(self) -> str | None:
        if self.error <= self.tol and self.gains:
            return "tolerance"
        if len(self.steps) % self._WINDOW or len(self.trail) < 3:
            return None
        # Compare the last third of the run with the third before it.
        k = max(len(self.trail) // 3, 1)
        span = k * self._WINDOW
        newer, older = np.median(self.steps[-span:]), np.median(self.steps[-2 * span : -span])
        ends = self.trail[-1 - 2 * k :: k]
        first, second = (ends[1] - ends[0]) / self.scale, (ends[2] - ends[1]) / self.scale
        drifting = np.vdot(first, second) > 0
        if drifting or not 0.7 * older < newer < 2 * older or newer > 0.1:
            return None
        self.error = _SAFETY * max(
            self._norm(ends[2] - ends[1]), self._norm(ends[1] - ends[0]), newer
        )
        return "noise_floor"
