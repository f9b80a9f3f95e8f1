"""Where the policy jumps. Beside a jump, a state is judged by the value that it loses."""

from typing import Any

import numpy as np
from scipy import ndimage

from .._numerics.arrays import Array
from ..spaces import Box
from .defects import DefectSample

#: Between two probes a policy jumps if it moves by this share of its size, and by this many times
#: as much as it usually does.
_JUMP, _JUMP_OVER_MEDIAN = 0.15, 4.0
#: Where an action changes, now or later, the other controls jump by less. Such a jump is at least
#: this share of the control, and this many times any other departure from the trend nearby.
_SMALL_JUMP, _ISOLATED = 0.005, 3.0
#: Nearby is within this share of the box's width.
_NEARBY = 0.002
#: The gaps whose median slope is the trend.
_TREND = 5


def beside_jumps(sample: DefectSample, axes: list[Array], shift: Any, promised: Array) -> Array:
    """Where a control's shift only moves a jump in the policy across the probe."""
    y = sample.controls.reshape(*map(len, axes), -1)
    largest = np.zeros(y.shape)
    for j in range(len(axes)):
        steps = np.nan_to_num(abs(np.diff(y, axis=j)))
        steps[steps < _JUMP_OVER_MEDIAN * np.median(steps, axis=j, keepdims=True)] = 0
        for side in ((1, 0), (0, 1)):
            padding = [side if k == j else (0, 0) for k in range(y.ndim)]
            largest = np.maximum(largest, np.pad(steps, padding))
    largest = largest.reshape(shift.shape)
    size = np.fmax.reduce(abs(sample.controls[promised]), axis=0)
    return (largest > _JUMP * size) & (abs(shift) < 2 * largest)


def beside_switches(sample: DefectSample, axes: list[Array], shift: Any, box: Box) -> Array:
    """The same for the jumps that a change of action makes, with the states near them."""
    y = sample.controls.reshape(*map(len, axes), -1)
    largest = np.zeros(y.shape)
    for j, axis in enumerate(axes):
        if len(axis) > _TREND:
            lines = np.moveaxis(y, j, 0)
            found = _jumps_nearby(axis, lines.reshape(len(axis), -1), 2 * box.half_width[j])
            largest = np.maximum(largest, np.moveaxis(found.reshape(lines.shape), 0, j))
    return abs(shift) < 2 * largest.reshape(shift.shape)


def _jumps_nearby(axis: Array, y: Array, width: float) -> Array:
    """For each point of some curves ``(n, k)``, the size of a jump that is nearby, or 0."""
    gaps, steps = np.diff(axis)[:, None], np.nan_to_num(np.diff(y, axis=0))
    trend = gaps * ndimage.median_filter(steps / gaps, (_TREND, 1), mode="nearest")
    excess = abs(steps - trend)
    # For each gap, the points from ``first`` to ``last`` are near all of it.
    first = np.searchsorted(axis, axis[1:] - _NEARBY * width)
    last = np.searchsorted(axis, axis[:-1] + _NEARBY * width, "right") - 1
    first, last = np.minimum(first, ends := np.arange(len(gaps))), np.maximum(last, ends + 1)
    found = np.zeros(y.shape)
    for gap, curve in np.argwhere(excess > abs(trend) + _SMALL_JUMP * abs(y[1:])):
        around = excess[max(first[gap] - 1, 0) : last[gap] + 1, curve]
        if (_ISOLATED * around > excess[gap, curve]).sum() == 1:
            found[first[gap] : last[gap] + 1, curve] = excess[gap, curve]
    return found
