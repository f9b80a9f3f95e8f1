"""Widening the box on the sides from which an error comes in."""

import numpy as np

from ..._numerics.arrays import Array
from ...spaces import Box
from .._accuracy import SLIVER, Guide

#: The economy drifts on if the outermost layer bears this share of a face's largest blame.
_DRIFT = 0.3
#: The box then reaches this many times further: as far again as it has come, within these limits.
_FACTORS = 10.0, 1e3
#: A hair is this share of the sliver that is not judged.
_HAIR = 0.01


def off_singular_faces(box: Box, guide: Guide) -> Box:
    """Faces on which the problem is undefined move in by a hair: a spline has nodes on them."""
    hair = _HAIR * SLIVER * 2 * box.half_width
    singular = [
        [np.isnan(blame[points == face]).any() for face in ends]
        for points, blame, *ends in zip(guide.points, guide.beyond, box.lower, box.upper)
    ]
    below, above = np.transpose(singular)
    return Box(box.lower + hair * below, box.upper - hair * above)


def widened(box: Box, promised: Box, guide: Guide, level: float, boldly: bool) -> Box:
    """Every face that is blamed for more than ``level`` moves out.

    Unless ``boldly``, it stays among the states at which the problem was seen to be defined.
    """
    lower, upper = [], []
    for j, (points, blame) in enumerate(zip(guide.points, guide.beyond)):
        ends = promised.lower[j], promised.upper[j]
        lower.append(-_face(-box.lower[j], -ends[0], -ends[1], -points, blame, level, boldly))
        upper.append(_face(box.upper[j], ends[1], ends[0], points, blame, level, boldly))
    return Box(lower, upper)


def _face(
    face: float,
    first: float,
    opposite: float,
    points: Array,
    blame: Array,
    level: float,
    boldly: bool,
) -> float:
    """The new place of an upper face, which was at ``first`` in the user's box."""
    layers, blame = points[points > face], blame[points > face]
    edge = layers[np.isnan(blame)].min(initial=np.inf)  # The problem ends before this.
    layers, blame = layers[layers < edge], blame[layers < edge]
    if not blame.max(initial=0) > level:
        return face
    outermost = layers.max()
    if not boldly or blame[layers == outermost].max() < _DRIFT * blame.max():
        blamed = layers[blame > level].max()
        return float(layers[layers > blamed].min(initial=outermost) if boldly else blamed)
    if outermost < 0:  # The variable has kept its sign.
        edge = min(edge, 0.0)
    if np.isfinite(edge):
        factor = np.clip((edge - first) / (edge - face), *_FACTORS)
        return float(max(edge - (edge - face) / factor, outermost))
    come = np.clip((face - opposite) / (first - opposite), *_FACTORS)
    return float(max(opposite + (face - opposite) * come, outermost))
