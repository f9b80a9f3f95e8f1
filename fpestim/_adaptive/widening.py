"""Widening the box on the sides from which an error comes in."""

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import inner_box
from .._records import ErrorMap
from ..spaces import Box

#: The economy drifts on if the outermost layer has this share of a side's largest error.
_DRIFT = 0.3
#: The box then reaches this many times further: as far again as it has come, within these limits.
_FACTORS = 10.0, 1e3
#: A side on which the problem is undefined moves in by this share of the box's width.
_OFFSET = 1e-10


def off_singular_sides(box: Box, errors: ErrorMap) -> Box:
    """Move in the sides on which the problem was undefined, since a spline has nodes on them."""
    undefined = [points[np.isnan(values)] for points, values in errors.beyond]
    return inner_box(box, lambda j, value: value not in undefined[j], [_OFFSET])


def wider_box(box: Box, promised: Box, errors: ErrorMap, level: float, boldly: bool) -> Box:
    """Move out every side from beyond which more error than ``level`` comes in.

    Unless ``boldly``, it stays among the states at which the problem was seen to be defined.
    """
    lower, upper = [], []
    for j, (points, values) in enumerate(errors.beyond):
        ends = promised.lower[j], promised.upper[j]
        lower.append(-_new_end(-box.lower[j], -ends[0], -ends[1], -points, values, level, boldly))
        upper.append(_new_end(box.upper[j], ends[1], ends[0], points, values, level, boldly))
    return Box(lower, upper)


def _new_end(
    end: float,
    first: float,
    opposite: float,
    points: Array,
    errors: Array,
    level: float,
    boldly: bool,
) -> float:
    """Return the new upper end of a variable, which was at ``first`` in the user's box."""
    layers, errors = points[points > end], errors[points > end]
    edge = layers[np.isnan(errors)].min(initial=np.inf)  # The problem ends before this.
    layers, errors = layers[layers < edge], errors[layers < edge]
    if not errors.max(initial=0) > level:
        return end
    outermost = layers.max()
    if not boldly or errors[layers == outermost].max() < _DRIFT * errors.max():
        reached = layers[errors > level].max()
        return float(layers[layers > reached].min(initial=outermost) if boldly else reached)
    if outermost < 0:  # The variable has kept its sign.
        edge = min(edge, 0.0)
    if np.isfinite(edge):
        factor = np.clip((edge - first) / (edge - end), *_FACTORS)
        return float(max(edge - (edge - end) / factor, outermost))
    come = np.clip((end - opposite) / (first - opposite), *_FACTORS)
    return float(max(opposite + (end - opposite) * come, outermost))
