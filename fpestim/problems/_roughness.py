"""Whether a model's residual jumps in its controls, or has its roots on a kink.

Both are read from the equations alone: at the typical shock, with the guess as tomorrow's policy.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array, Rows, nonzero
from .._numerics.derivatives import difference_steps, finite_differences
from .._numerics.newton import Jacobians, PointwiseNewton, Roughness
from .._numerics.roots import FEW_ROUNDS, MAX_BISECTED
from .._refusals import unless_refused

#: At a kink, the slopes on both sides differ by more than this share of their sizes.
_KINK = 0.01
#: A control's range is scanned at so many points, and then its roughest stretch, so many times.
_N_POINTS, _N_ZOOMS = 65, 6
#: A jump keeps its size within this factor over the last scans, and is above rounding.
_STEADY, _ROUNDING = 1.5, 1e-7


class ModelRoughness(Roughness):
    """Each is worked out when it is first asked for."""

    def __init__(self, equations: Any) -> None:
        self._equations, self._x = equations, equations.probes
        self._is_small = equations.n_controls <= MAX_BISECTED

    @cached_property
    def _guess(self) -> Array:
        return self._equations.guess(self._x)

    def _expected(self, y: Array, rows: Rows) -> Array:
        equations, x, guess = self._equations, self._x[rows], self._guess[rows]
        eps = equations.space.typical_eps(x, guess)
        return equations.integrand(x, y, equations.transition(x, y, eps), guess, eps)

    @cached_property
    def on_a_kink(self) -> bool:  # type: ignore[override]
        """As with a price that is the larger of two agents' valuations."""
        equations, x, rows = self._equations, self._x, np.arange(len(self._x))
        if not (self._is_small and equations.n_controls > 1 and equations.has_bounds):
            return False
        e = self._expected(self._guess, rows)

        def system(y: Array, rows: Rows) -> Array:
            return equations.residual(x[rows], y, e[rows])

        memory, bounds = Jacobians.empty(*self._guess.shape), equations.bounds(x)
        newton = PointwiseNewton(system, bounds, equations.scale, memory, None, Roughness(True))
        y = newton.iterate(self._guess, rows, 0.0, 0.0, 2 * FEW_ROUNDS)
        step = difference_steps(y, equations.scale)
        ahead, behind = (finite_differences(system, y, rows, k * step)[1] for k in (1, -1))
        differs = abs(ahead - behind) > _KINK * (abs(ahead) + abs(behind)).max(2, keepdims=True)
        return bool(differs[~memory.binding.any(1)].any((1, 2)).sum() > 1)

    @cached_property
    def jumps(self) -> bool:  # type: ignore[override]
        """As with debt that is dearer than saving."""
        with unless_refused(), np.errstate(all="ignore"):
            return self._is_small and any(map(self._jumps_in, range(self._guess.shape[1])))
        return False

    def _jumps_in(self, j: int) -> bool:
        """Close in on the roughest stretch of equation j along control j, at each probe."""
        equations, guess, each = self._equations, self._guess[:, j], np.arange(len(self._x))
        reach = 2 * (abs(guess) + equations.scale[j])
        ends, bounds = [guess - reach, guess + reach], equations.bounds(self._x)
        if bounds is not None:
            ends = [np.clip(end, bounds[0][:, j], bounds[1][:, j]) for end in ends]
        rows, sizes = np.tile(each, _N_POINTS), []
        for _ in range(_N_ZOOMS):
            y, points = self._guess[rows], np.linspace(ends[0], ends[1], _N_POINTS)
            y[:, j] = points.ravel()
            F = equations.residual(self._x[rows], y, self._expected(y, rows))[:, j]
            moves = np.diff(F.reshape(points.shape), axis=0)
            odd = abs(moves[1:-1] - (moves[2:] + moves[:-2]) / 2)
            at = np.nan_to_num(odd / nonzero(abs(moves[2:]) + abs(moves[:-2]))).argmax(0)
            ends = [points[at, each], points[at + 3, each]]
            sizes.append(odd[at, each])
        steady = (sizes[-1] < _STEADY * sizes[-3]) & (sizes[-3] < _STEADY * sizes[-1])
        return bool((steady & (sizes[-1] > _ROUNDING * abs(F[each]))).any())
