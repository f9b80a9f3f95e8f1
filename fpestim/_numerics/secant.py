"""Following the roots of many monotone equations in one unknown, as the equations change a little.

From the last roots and slopes that takes two evaluations, and a tenth of the bookkeeping of
``PointwiseNewton``.
"""

from collections.abc import Callable

import numpy as np

from .arrays import ALL, Array, Rows

#: ``F(x, rows)``: the residuals ``(k,)`` of those rows' equations at ``x``.
Equations = Callable[[Array, Rows], Array]

_MAX_ROUNDS = 60
#: Relative to a root's size: a shorter step is rounding, and one that is too short to give a slope.
_ROUNDING, _TOO_SHORT = 1e-13, 1e-10
#: A step that brings no gain is cut to this share. Below the second share the row has failed.
_SHORTENING, _SHORTEST = 0.25, 1e-7


def _either(first: Array, a: Array, b: Array | float) -> Array:
    return a if first.all() else np.where(first, a, b)


def follow_roots(F: Equations, x: Array, slope: Array, slack: float, unit: float) -> Array:
    """The roots by the secant method, with NaN where none is found. ``slope`` is updated.

    A row may stop when what is left is ``slack`` times its first step. No root is known more
    closely than rounding in a number of the size ``unit``.
    """
    value, size = F(x, ALL), abs(x) + unit
    step = -value / slope
    # The last step is taken unchecked, and leaves about the square of its share.
    goal = np.maximum(np.sqrt(slack) * abs(step), _ROUNDING * size)
    roots, own = np.full(len(x), np.nan), slope
    rows: Rows = ALL
    length: Array | float = 1.0
    for _ in range(_MAX_ROUNDS):
        trial = F(x + (move := length * step), rows)
        gained = abs(trial) < abs(value)
        short = abs(move) < _TOO_SHORT * size
        own = _either(gained & ~short, (trial - value) / move, own)
        x, value = _either(gained, x + move, x), _either(gained, trial, value)
        step = -value / own
        # Where so short a step gains nothing, the residual is down to its noise.
        done = (abs(step) <= goal) | (short & ~gained & (length == 1))
        roots[rows], slope[rows] = _either(done, x + step, np.nan), own
        if done.all():
            break
        length = np.where(gained, 1.0, _SHORTENING * length)
        going = np.flatnonzero(~done & np.isfinite(step) & (length > _SHORTEST))
        if not len(going):
            break
        rows = going if isinstance(rows, slice) else rows[going]
        x, value, step, own, goal, size, length = (
            each[going] for each in (x, value, step, own, goal, size, length)
        )
    return roots
