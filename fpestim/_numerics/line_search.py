"""Many maximisations in one variable at once, without derivatives.

A scan of the interval comes first. Then every promising peak is narrowed by parabolas, or at a kink
by secants from both sides, with trisection as the safeguard.
"""

from collections.abc import Callable

import numpy as np

from .arrays import EPS, Array

#: ``line(points, which)``: values ``(copies, k)`` at trials of that shape, for k of the problems.
Line = Callable[[Array, Array], Array]

SCAN, FINE_SCAN, _MAX_PEAKS = 33, 1025, 4
#: The shares of the interval at which a rugged objective is tried on each side of its best peak,
_RUNGS = 2.0 ** np.arange(-11, -3)
#: and the points of a scan between two of them.
_SIDE_SCAN = 13
#: A peak that parabolas have not found after this round is tried as a kink,
_SMOOTH_ROUNDS = 1
#: with points this many times nearer to it than those beside a parabola's vertex.
_CLOSE = 1 / 128


def search_line(
    line: Line, start: Array, low: Array, high: Array, n_scan: int = SCAN
) -> tuple[Array, Array]:
    n, span = len(start), high - low
    everyone = np.arange(n)
    share = np.linspace(0, 1, n_scan)[:, None]
    # The start comes first, so it wins a tie; points just inside the bounds settle a corner at
    # once.
    near = [start, start - 1e-4 * span, start + 1e-4 * span, low + 1e-7 * span, high - 1e-7 * span]
    points = np.clip(np.vstack([*near, low * (1 - share) + high * share]), low, high)
    values = line(points, everyone)
    x, fx = _bracket(points, values, 5e-8 * span)

    grid, heights = points[5:], np.pad(values[5:], ((1, 1), (0, 0)), constant_values=-np.inf)
    peak = (heights[1:-1] > heights[:-2] + 1e-13 * abs(heights[1:-1])) & (
        heights[1:-1] >= heights[2:]
    )
    peak &= abs(grid - x[1]) > span / (n_scan - 1)
    owner = everyone
    if peak.any():
        rank = np.argsort(np.where(peak, -values[5:], np.inf), axis=0)[:_MAX_PEAKS]
        level, column = np.nonzero(np.take_along_axis(peak, rank, 0))
        around = np.clip(rank[level, column] + np.array([[-1], [0], [1]]), 0, n_scan - 1)
        x, fx = np.hstack([x, grid[around, column]]), np.hstack([fx, values[5:][around, column]])
        owner = np.append(owner, column)
    found, height = _narrow(line, owner, x, fx, span[owner])
    order = np.lexsort((-height, owner))
    first = order[np.searchsorted(owner[order], everyone)]
    best, value = _polish(line, found[first], height[first], low, high)

    for edge, height in ((low, values[5]), (high, values[-1])):
        snap = (abs(best - edge) <= 1e-6 * span) & (height >= value - 8 * EPS * abs(value))
        best, value = np.where(snap, edge, best), np.where(snap, height, value)
    return best, value


def look_beside(line: Line, x: Array, value: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A higher peak near ``x``, if there is one.

    On the way down from the only peak of a concave function, twice the distance at least doubles
    the loss. Where the loss lags behind that, another peak is near, and the stretch is scanned.
    """
    rows = np.flatnonzero(value > -np.inf)
    if not len(rows):
        return x, value
    offsets = np.outer([-1, 1], _RUNGS)[:, :, None] * (high - low)[rows]
    points = np.clip(x[rows] + offsets, low[rows], high[rows])
    loss = value[rows] - line(points.reshape(-1, len(rows)), rows).reshape(points.shape)
    lags = loss[:, 1:] < 2 * loss[:, :-1] - 1e-13 * abs(value[rows])
    lags &= (points > low[rows])[:, :-1] & (points < high[rows])[:, :-1]
    lags &= np.isfinite(loss[:, :-1])
    side, rung, column = np.nonzero(lags)
    if not len(side):
        return x, value
    near, owner = offsets[side, rung, column], rows[column]
    ends = np.sort(np.clip(x[owner] + [near, 4 * near], low[owner], high[owner]), axis=0)
    grid = np.linspace(ends[0], ends[1], _SIDE_SCAN)
    heights = line(grid, owner)
    peaks = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    top = np.where(peaks, heights[1:-1], -np.inf).argmax(0)
    some = np.flatnonzero(peaks.any(0))
    if not len(some):
        return x, value
    around, owner = top[some] + np.arange(3)[:, None], owner[some]
    found, height = _narrow(
        line, owner, grid[around, some], heights[around, some], (high - low)[owner]
    )
    order = np.argsort(height)  # Of a row's several peaks, the highest is written last.
    better = order[height[order] > value[owner[order]]]
    x[owner[better]], value[owner[better]] = found[better], height[better]
    return x, value


def _polish(line: Line, x: Array, value: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Comparing values locates a smooth peak to the root of rounding; its slope does better."""
    h = 1e-4 * (high - low)
    inner = np.flatnonzero((x - 2 * h > low) & (x + 2 * h < high) & np.isfinite(value))
    if len(inner):
        far_left, left, right, far_right = (
            line(x[inner] + np.outer([-2, -1, 1, 2], h[inner]), inner) - value[inner]
        )
        bend, wide = -(left + right), -(far_left + far_right) / 4
        move = (8 * (right - left) - (far_right - far_left)) / (12 * bend)
        smooth = (abs(wide - bend) < 1e-3 * bend) & (abs(move) < 0.02)
        x[inner[smooth]] += (move * h[inner])[smooth]
        value[inner[smooth]] += (bend * move**2 / 2)[smooth]
    return x, value


def _bracket(points: Array, values: Array, gap: Array) -> tuple[Array, Array]:
    """The best point of each column between its neighbours, which are at least ``gap`` away."""
    columns = np.arange(points.shape[1])
    best = values.argmax(0)
    offset = points - points[best, columns]
    left, right = offset < -gap, offset > gap
    before = np.where(left.any(0), np.where(left, offset, -np.inf).argmax(0), offset.argmin(0))
    after = np.where(right.any(0), np.where(right, offset, np.inf).argmin(0), offset.argmax(0))
    picks = np.array([before, best, after])
    return points[picks, columns], values[picks, columns]


def _narrow(line: Line, owner: Array, x: Array, fx: Array, span: Array) -> tuple[Array, Array]:
    """Shrink brackets ``(3, k)`` around their peaks."""
    best, value = x[1].copy(), fx[1].copy()
    place, last_bend = np.arange(len(owner)), np.full(len(owner), np.nan)
    corner = None
    for round_ in range(60):
        (a, mid, b), (fa, f_mid, fb) = x, fx
        width = b - a
        rise, fall = (f_mid - fa) / (mid - a), (f_mid - fb) / (b - mid)
        bend = (rise + fall) / width
        curved = np.isfinite(bend) & (bend > 0)
        move = np.where(curved, (rise / bend - (mid - a)) / 2, 0.0)
        # A curvature that is the same at two scales is a smooth peak's; at a kink it keeps growing.
        smooth = curved & (abs(bend - last_bend) < 0.1 * bend) & (width < 3e-4 * span)
        smooth &= abs(move) < 1e-6 * span
        best[place] = np.where(smooth, mid + move, mid)
        value[place] = np.where(smooth, f_mid + bend * move**2, f_mid)
        cornered = ((mid == a) | (mid == b)) & (width < 2e-7 * span)
        flat = f_mid - np.minimum(fa, fb) <= 4 * EPS * abs(f_mid)
        flat &= (mid > a) & (mid < b)
        going = ~(smooth | cornered | flat) & (width > 1e-13 * span) & (f_mid > -np.inf)
        if not going.any():
            break
        x, fx, last_bend = x[:, going], fx[:, going], bend[going]
        place = place[going]
        span = span[going]
        vertex = (mid + move)[going]
        near = width[going] / 32
        a, mid, b = x
        thirds = [(2 * a + mid) / 3, (a + 2 * mid) / 3, (2 * mid + b) / 3, (mid + 2 * b) / 3]
        around, gap = [vertex, vertex - near, vertex + near, mid - near, mid + near], near / 4
        if corner is not None:
            gap = _CLOSE * near
            around += [corner[going] + k * 2 * gap for k in (0, -1, 1)]
        trials = np.clip([*around, *thirds], a, b)
        points = np.vstack([x[[1, 0, 2]], trials])
        heights = np.vstack([fx[[1, 0, 2]], line(trials, owner[place])])
        x, fx = _bracket(points, heights, gap)
        corner = _corner(points, heights, x, fx, gap) if round_ >= _SMOOTH_ROUNDS else None
    return best, value


def _corner(points: Array, values: Array, x: Array, fx: Array, gap: Array) -> Array:
    """Where the secants on both sides of each bracket meet, which is the peak if that is a kink."""
    columns, slopes = np.arange(points.shape[1]), []
    for end, sign in ((0, -1), (2, 1)):
        distance = sign * (points - x[end])
        beyond = np.where(distance > gap, distance, np.inf).argmin(0)
        slopes.append((values[beyond, columns] - fx[end]) / (points[beyond, columns] - x[end]))
    found = x[0] + (fx[2] - fx[0] - slopes[1] * (x[2] - x[0])) / (slopes[0] - slopes[1])
    return np.where(np.isfinite(found), found, x[1])
