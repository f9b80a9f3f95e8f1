"""How far a mesh must reach, and how much a place on it matters, by the mass of the paths."""

from functools import partial
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.mesh import extended, growing_gaps
from ..._parts.defaults import is_finite_lived
from ..._records import Fit
from ...spaces import Box
from .visits import Visits

#: A wider mesh leaves out this share of the mass that lies beyond the present one.
_LEFT_OUT = 0.003
#: Less mass than this, or a distance below this share of the width, calls for no wider mesh.
_NO_MASS, _ROUNDING = 1e-12, 1e-9
#: Each further gap is this many times the one before, and there are at most so many.
_GROWTH, _MAX_ADDED = 1.8, 5
#: A variable that keeps its sign may be singular at zero, and comes this many times nearer at most.
_TOWARD_ZERO = 8.0
#: A place beyond the user's box counts fully if this share of the mass lies further out.
_FULL_MASS = 0.03


def wandering(fit: Fit) -> list[int]:
    """Return the variables that have no last place. In a finite life, all have one."""
    operator: Any = fit.operator
    return [] if is_finite_lived(operator) else operator.structure.wandering


def outer_nodes(
    nodes: Array, visits: Visits, j: int, limits: tuple[float, float], wanders: bool, crossed: Array
) -> Array:
    """Return further nodes of variable j, out to where nearly all of the paths stay.

    A side that they cross, or that is known to be ``crossed``, moves out within the ``limits``,
    and by no sliver: a narrow last gap would make the tangent beyond it unstable. A variable that
    ``wanders`` has no last place, so both of its sides move out by the whole width.
    """
    x, mass, ends, (least, most) = visits.points[:, j], visits.mass, [], limits
    for sign, end, gap, known in zip((-1, 1), nodes[[0, -1]], np.diff(nodes)[[0, -1]], crossed):
        distance, width = sign * (x - end), np.ptp(nodes)
        beyond = distance > _ROUNDING * width
        reach = width if wanders else least * known
        if not wanders and mass[beyond].sum() > _NO_MASS:
            order = np.argsort(-distance[beyond])
            further = np.cumsum(mass[beyond][order])
            reach = distance[beyond][order][(further > _LEFT_OUT * further[-1]).argmax()]
            reach = min(max(reach, least, min(_GROWTH * gap, width / 4)), most)
        keeps_sign = (end * x > -_ROUNDING * width * abs(end)).all()
        if keeps_sign and wanders and sign * end > 0:  # Then it wanders in its logarithm.
            reach = max(reach, (_TOWARD_ZERO / 2 - 1) * abs(end))
        if keeps_sign and sign * end < 0:
            reach = min(reach, abs(end) * (1 - 1 / _TOWARD_ZERO))
        ends.append(end + sign * reach)
    wider = extended(nodes, partial(growing_gaps, growth=_GROWTH, most=_MAX_ADDED), ends)
    return wider[(wider < nodes[0]) | (wider > nodes[-1])]


def relevance(visits: Visits, promised: Box) -> Array:
    """Return how much each visit matters: fully in the user's box, and less in the tails."""
    found, total = np.ones(len(visits.mass)), visits.mass.sum()
    for x, lower, upper in zip(visits.points.T, promised.lower, promised.upper):
        order = np.argsort(x)
        below, above = np.empty((2, len(x)))
        below[order], above[order[::-1]] = (np.cumsum(visits.mass[o]) for o in (order, order[::-1]))
        further = np.where(x < lower, below, np.where(x > upper, above, np.inf))
        found *= np.minimum(further / (_FULL_MASS * total), 1)
    return found
