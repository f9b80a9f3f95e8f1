"""Maximisations that start from the solutions of neighbouring problems.

Of problems that lie close together along lines, only some, the anchors, are searched in full. The
others climb from the interpolated solutions of the anchors on both sides. Wherever that does not
give a smooth curve from one anchor to the next, the best choice may jump, and they are searched in
full after all.
"""

from collections.abc import Callable

import numpy as np

from .arrays import EPS, Array
from .maximize import Objective, evaluate_copies, maximize_nearby

#: ``search(rows)``: the best points and their values for those problems, by a full search.
Search = Callable[[Array], tuple[Array, Array]]

#: Every so many problems there is an anchor, and at least one in each unit of the position.
_STRIDE = 8
#: With less work between the anchors, the further calls cost more than they save.
_MIN_SAVED = 400
#: Newton's steps: their most, the share of the interval in a difference, and in a last step.
_MAX_STEPS, _DIFFERENCE, _SETTLED = 5, 2e-5, 2e-7
#: A point is a peak if none is higher at this share of the interval from it.
_BESIDE = 1e-6
#: Between two anchors a curve is smooth if no turn is this many times the least, or else above
#: this share of the rise from one point to the next.
_SPIKE, _SLIGHT = 3.0, 0.1


def maximize_along_lines(
    objective: Objective,
    search: Search,
    lower: Array,
    upper: Array,
    line: Array,
    position: Array,
    cost: int,
) -> tuple[Array, Array]:
    """The problems are in order of their ``line``, and of their ``position`` on it.

    ``cost`` is that of one trial, in values of a function.
    """
    n = len(line)
    edge = (np.diff(line) != 0) | (np.diff(position) > 1) | (np.diff(position) == 0)
    anchor = np.append(True, edge | (np.diff(np.floor(position)) != 0)) | np.append(edge, True)
    anchor |= np.arange(n) % _STRIDE == 0
    if n - anchor.sum() < max(_MIN_SAVED / cost, 1):
        return search(np.arange(n))
    y, value = np.empty(n), np.empty(n)
    anchors, rows = np.flatnonzero(anchor), np.flatnonzero(~anchor)
    y[anchors, None], value[anchors] = search(anchors)
    gap = np.cumsum(anchor) - 1
    left, right = anchors[gap[rows]], anchors[gap[rows] + 1]
    share = (position[rows] - position[left]) / (position[right] - position[left])
    start = np.clip(y[left] + share * (y[right] - y[left]), lower[rows], upper[rows])
    for bound in (lower, upper):
        start = np.where((y[left] == bound[left]) & (y[right] == bound[right]), bound[rows], start)
    y[rows], value[rows] = start, np.nan
    if len(live := rows[~np.isnan(value[left] + value[right])]):
        y[live], value[live] = _climb(objective, live, y[live], lower[live], upper[live])
    doubtful = _is_rough(y, position, anchor, gap, np.minimum(upper - lower, abs(y) + 1))
    doubtful[gap[rows[np.isnan(value[rows])]]] = True
    # An action that is infeasible at both anchors is taken to be so between them.
    hopeless = np.isnan(value[left]) & np.isnan(value[right])
    if len(again := rows[doubtful[gap[rows]] & ~hopeless]):
        y[again, None], value[again] = search(again)
    return y[:, None], value


def follow_peaks(
    objective: Objective, start: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """``maximize_nearby``, with fewer trials where there is one variable and its peak is smooth."""
    if start.shape[1] > 1:
        return maximize_nearby(objective, start, lower, upper)
    y, value = _climb(objective, np.arange(len(start)), start[:, 0], lower[:, 0], upper[:, 0])
    y = y[:, None]
    if len(rows := np.flatnonzero(np.isnan(value))):
        some = start[rows], lower[rows], upper[rows]
        y[rows], value[rows] = maximize_nearby(lambda z, which: objective(z, rows[which]), *some)
    return y, value


def local_peaks(
    objective: Objective, start: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Climb the hill on which each start lies. The value is NaN unless its peak was reached."""
    y, value, rows = np.array(start), np.full(len(start), np.nan), np.arange(len(start))
    if start.shape[1] > 1:
        y = maximize_nearby(objective, start, lower, upper, _MAX_STEPS)[0]
    else:
        found, value = _climb(objective, rows, start[:, 0], lower[:, 0], upper[:, 0])
        y[:, 0], rows = np.where(np.isnan(value), start[:, 0], found), rows[np.isnan(value)]
    if len(rows):  # A kink stays where it is, so the start may be the peak.
        span = _span(y, lower, upper)[rows]
        axes = np.eye(y.shape[1])
        moves = np.vstack([0 * axes[:1], axes, -axes])[:, None] * (_BESIDE * span)
        here, *beside = evaluate_copies(
            objective, np.clip(y[rows] + moves, lower[rows], upper[rows]), rows
        )
        is_peak = (here > -np.inf) & (np.max(beside, axis=0) <= here + 2 * EPS * abs(here))
        value[rows] = np.where(is_peak, here, np.nan)
    return y, value


def _span(y: Array, lower: Array, upper: Array) -> Array:
    """The width of the bounds; where that is infinite, of a window around ``y``."""
    return np.where(np.isfinite(upper - lower), upper - lower, 8 * (abs(y) + 1))


def _climb(
    objective: Objective, rows: Array, start: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The smooth peaks, or the bounds, that Newton's method reaches; elsewhere the value is NaN."""
    y, value, live = start.copy(), np.full(len(rows), np.nan), np.arange(len(rows))
    span = _span(start, lower, upper)
    best = np.full(len(rows), -np.inf)
    for _ in range(_MAX_STEPS):
        x, h, low, high = y[live], _DIFFERENCE * span[live], lower[live], upper[live]
        # The three points include x, and stay within the bounds.
        side = (x - h < low).astype(int) - (x + h > high)
        points = x + (side + np.array([[-1], [0], [1]])) * h
        below, middle, above = found = evaluate_copies(objective, points[:, :, None], rows[live])
        here, bend = found[1 - side, np.arange(len(x))], 2 * middle - below - above
        move = ((above - below) / (2 * bend) + side) * h
        held = ((x == low) & (below > middle)) | ((x == high) & (above > middle))
        held &= (here > -np.inf) & ~((bend > 0) & (move * side > 0))
        curved = np.isfinite(bend) & (bend > 1e3 * EPS * abs(here)) & ~held
        # A step that leads down has met a kink, beside which differences give a false peak.
        curved &= here >= best[live] - 8 * EPS * abs(here)
        best[live] = here
        settled = curved & (abs(move) < _SETTLED * span[live]) & (side == 0)
        y[live[curved]] = np.clip(x + move, low, high)[curved]
        value[live[held]] = here[held]
        value[live[settled]] = (here + bend * (move / h) ** 2 / 2)[settled]
        if not len(live := live[curved & ~settled]):
            break
    return y, value


def _is_rough(y: Array, position: Array, anchor: Array, gap: Array, span: Array) -> Array:
    """For the stretch after each anchor, whether the curve has a jump or a kink there."""
    steps = np.diff(position)
    turn = abs(np.diff(np.diff(y) / steps)) * np.minimum(steps[1:], steps[:-1])
    inner = ~anchor[1:-1]
    turn, gap, n = turn[inner], gap[1:-1][inner], gap[-1] + 1
    counts = np.bincount(gap, minlength=n)
    typical = np.full(n, np.inf)
    np.minimum.at(typical, gap, np.nan_to_num(turn))
    rise = abs(np.diff(y[anchor], append=y[-1]))
    allowed = np.where(counts > 2, _SPIKE * typical, 0) + _SLIGHT * rise / (counts + 1)
    spikes = turn > allowed[gap] + _SETTLED * span[1:-1][inner]
    return np.bincount(gap, spikes, n) > 0
