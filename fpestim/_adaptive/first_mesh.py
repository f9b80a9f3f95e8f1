"""The knots of a first mesh: even, but in geometric progression towards a singular side.

Utility and marginal utility grow without bound as wealth falls to zero. On even knots their table
would be so far off that no solution is found, and none could then be refined.
"""

from typing import Any

import numpy as np

from .._numerics.arrays import Array, cartesian
from .._parts.binding import make_rule
from ..operators import Batch
from ..spaces import Box

#: By the number of variables: towards such a side, each gap is narrower by this factor.
_CLOSING = {1: 1.25, 2: 1.5}
_CLOSING_BEYOND = 1.8
#: A table is steep while each halving of the distance to a side multiplies its slope by this.
_STEEPER = 1.3
#: They begin within this share of the width. Further from a side, mere curvature looks steep.
_NEAR = 1 / 8
#: The most halvings, and the most cells that are looked at.
_N_HALVINGS, _N_CELLS = 30, 16


def first_knots(operator: Any, box: Box, n_knots: int) -> list[Array]:
    """Return about so many knots in each variable, and more where the model's start is steep."""
    ratio, found = _CLOSING.get(box.n_dims, _CLOSING_BEYOND), []
    for j, knots in enumerate(np.linspace(box.lower, box.upper, n_knots).T):
        gap = knots[1] - knots[0]
        near = min(gap, _NEAR * 2 * box.half_width[j])
        for end, sign in ((box.lower[j], 1), (box.upper[j], -1)):
            if depth := _steep_halvings(operator, box, j, end, sign * near):
                knots = _closing_in(knots, sign * near / 2**depth, sign * gap, ratio)
            knots = knots[::-1]
        found.append(knots)
    return found


def _closing_in(knots: Array, pole: float, gap: float, ratio: float) -> Array:
    """Begin the knots with gaps that grow, as if from a ``pole`` so far before the first."""
    reach = min(1 / (ratio - 1), (len(knots) - 1) / 2.5) * gap
    n = int(np.ceil(np.log1p(reach / pole) / np.log(ratio)))
    near = knots[0] + pole * (np.geomspace(1, 1 + reach / pole, n + 1) - 1)
    return np.append(near, knots[(knots - near[-1]) / gap > 0.4])


def _steep_halvings(operator: Any, box: Box, j: int, end: float, gap: float) -> int:
    """Count the halvings of the distance to a side during which the first table steepens."""
    space, places = operator.space, end + gap * 0.5 ** np.arange(_N_HALVINGS)
    corners = cartesian([np.array(ends) for ends in zip(box.lower, box.upper)])
    lines = space.complete(np.vstack([box.center, corners[corners[:, j] == end]]))
    lines = lines[:: space.n_cells // _N_CELLS + 1]
    X = np.repeat(lines, len(places), axis=0)
    X[:, j] = np.tile(places, len(lines))
    with np.errstate(all="ignore"):
        moves = np.diff(_first_table(operator, X).reshape(len(lines), len(places), -1), axis=1)
        steep = 2 * moves[:, 1:] / moves[:, :-1] > _STEEPER
    depth = int(np.cumprod(steep, axis=1).sum(1).max())
    return depth if depth > 1 else 0


def _first_table(operator: Any, X: Array) -> Array:
    """Return what would be tabulated under the model's guess, or after one step of a maximiser."""
    batch = Batch.of(operator.space, X, make_rule(None, operator.space, 0)[1]).at_mean()
    start = operator.start(batch)
    if not operator.traits.maximizes:
        return operator.tabulated(X, start(X))
    level = np.nanmedian(start(X) if callable(start) else start)
    return operator.tabulated(X, operator.step(lambda X: np.full((len(X), 1), level), batch))
