"""When to stop if the map is not quite the same twice."""

import numpy as np

from ..._numerics.arrays import Array
from ..._records import Progress
from ..discretization.types import Point
from .monitor import SAFETY, Monitor, Verdict

#: The run is looked at in windows of this many steps, over which the noise averages out.
_WINDOW = 10
#: Noise can make a gain of any size; no useful iteration is slower than this.
_MAX_GAIN = 1e3
#: Steps have levelled off when their typical size changes by a factor between these.
_LEVEL = 0.7, 2.0
#: Larger steps are an iteration that has not settled, rather than noise.
_MAX_NOISE = 0.1


class NoisyMonitor(Monitor):
    """Changes are measured in L², and the map cannot be measured at all.

    The noise floor is reached when the steps have stopped shrinking and also stopped leading
    anywhere: a slow drift can hide under steps that are mostly noise.
    """

    def __init__(self, tol: float, past: Progress, known_rate: float) -> None:
        super().__init__(tol, past, known_rate, measures=False)

    def forget(self, relocated: bool = False) -> None:
        super().forget(relocated)
        self._trail: list[Array] = []  # The iterate at the end of each window.
        self._steps: list[float] = []
        self._at_floor = False

    def _size(self, values: Array) -> Array:
        return np.sqrt((values**2).mean(0))

    def _compare(self, old: Point, new: Point) -> None:
        largest = max(self._gains, default=1.0)
        super()._compare(old, new)
        self._gains.append(min(largest, _MAX_GAIN))  # Noise hides the gain: keep what was seen.

    def observe(self, point: Point, accelerated: bool, raw: bool) -> None:
        super().observe(point, accelerated, raw)
        self._steps.append(self._residual)
        if len(self._steps) % _WINDOW:
            return
        self._trail.append(point.targets)
        if (noise := self._noise()) is not None:
            self._at_floor, self.error = True, SAFETY * noise

    def _noise(self) -> float | None:
        """How far the iterate wanders, if it does no more in the run's last two thirds."""
        k = len(self._trail) // 3
        if not k:
            return None
        span = k * _WINDOW
        newer, older = np.median(self._steps[-span:]), np.median(self._steps[-2 * span : -span])
        first, second = np.diff(self._trail[-1 - 2 * k :: k], axis=0)
        drifting = np.vdot(first / self._scale, second / self._scale) > 0
        if drifting or not _LEVEL[0] * older < newer < _LEVEL[1] * older or newer > _MAX_NOISE:
            return None
        return max(self._norm(first), self._norm(second), float(newer))

    def verdict(self) -> Verdict | None:
        if self._at_floor:
            return Verdict.NOISE_FLOOR
        # Until two steps have been compared, the estimate lacks the gain.
        return Verdict.TOLERANCE if self.error <= self.tol and self._gains else None

    def hopeless(self) -> bool:
        return False
