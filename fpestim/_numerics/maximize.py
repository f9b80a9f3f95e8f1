"""Many small bounded maximisations at once, without derivatives.

One variable: a scan of the interval, then every promising peak is narrowed by parabolas, with
trisection as the safeguard that also finds a kink. Several variables: projected Newton steps on
finite differences, alternating with that search along each axis.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .arrays import EPS, Array, row_blocks, tile_rows

#: ``objective(y, rows)``: values ``(k,)`` at trials ``(k, m)``; NaN or -inf where infeasible.
Objective = Callable[[Array, Array], Array]
#: The same for one variable, with trials and values ``(copies, k)``.
Line = Callable[[Array, Array], Array]

_SCAN, _FINE_SCAN, _MAX_PEAKS = 33, 1025, 4


def maximize(objective: Objective, start: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The best points ``(n, m)`` and their values; the value is NaN where nothing is feasible."""
    y, value = np.clip(start, lower, upper), np.empty(len(start))
    rows = np.arange(len(y))
    for growth in (4, 4, 16, 64, 256, 1024):  # While y ends up on the window.
        low, high = _window(y[rows], lower[rows], upper[rows], growth)
        y[rows], value[rows] = _maximize_in_box(objective, rows, y[rows], low, high)
        on_window = ((y[rows] == low) & (low > lower[rows])) | (
            (y[rows] == high) & (high < upper[rows])
        )
        rows = rows[on_window.any(1)]
        if not len(rows):
            break
    value[rows] = np.nan
    return y, np.where(np.isfinite(value), value, np.nan)


def maximize_nearby(
    objective: Objective, start: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Like ``maximize``, but only two Newton steps up the hill on which ``start`` lies."""
    y, rows = np.array(start), np.arange(len(start))
    value = evaluate_copies(objective, y[None], rows)[0]
    live = rows[value > -np.inf]
    if len(live):
        box = _window(y[live], lower[live], upper[live])
        y[live], value[live] = _ascend(objective, live, y[live], value[live], *box, 2, 0.2, 3)
    return y, np.where(value > -np.inf, value, np.nan)


def _window(y: Array, lower: Array, upper: Array, growth: float = 4) -> tuple[Array, Array]:
    """The bounds, with a window around ``y`` in place of any that is infinite."""
    reach = growth * (abs(y) + 1)
    low = np.where(np.isfinite(lower), lower, y - reach)
    return low, np.where(np.isfinite(upper), upper, y + reach)


def evaluate_copies(objective: Objective, trials: Array, rows: Array) -> Array:
    """Values ``(copies, k)`` at trials ``(copies, k, m)``, with -inf where infeasible."""
    values = np.empty(trials.shape[:2])
    for block in row_blocks(len(trials), trials[0].size):
        part = trials[block]
        found = objective(part.reshape(-1, part.shape[2]), np.tile(rows, len(part)))
        values[block] = found.reshape(len(part), -1)
    return np.where(values < np.inf, values, -np.inf)


def _maximize_in_box(
    objective: Objective, rows: Array, y: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    n, m = y.shape

    def along(j: int, subset: Array) -> Line:
        def line(points: Array, which: Array) -> Array:
            trials = tile_rows(y[subset[which]], len(points)).reshape(len(points), -1, m)
            trials[:, :, j] = points
            return evaluate_copies(objective, trials, rows[subset[which]])

        return line

    live, value = np.arange(n), np.empty(n)
    if m > 1:
        spread = (0.5 + np.outer(np.arange(8 * m), np.sqrt(np.arange(m) * 5.0 + 2) * np.pi)) % 1
        trials = np.concatenate([y[None], low + spread[:, None] * (high - low)])
        found = evaluate_copies(objective, trials, rows)
        y, value = trials[found.argmax(0), live], found.max(0)
    for sweep in range(30):
        if m > 1:
            y[live], value[live] = _ascend(
                objective, rows[live], y[live], value[live], low[live], high[live]
            )
        # Other peaks are looked for twice; later sweeps only creep along a ridge.
        before, n_scan = value[live], _SCAN if sweep < 2 else 3
        for j in range(m):
            y[live, j], value[live] = _search_line(
                along(j, live), y[live, j], low[live, j], high[live, j], n_scan
            )
        live = live[(m > 1) & (value[live] - before > 1e-13 * abs(value[live]))]
        if not len(live):
            break
    return y, value


def _search_line(
    line: Line, start: Array, low: Array, high: Array, n_scan: int = _SCAN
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
    lost = np.flatnonzero(value == -np.inf)
    if len(lost) and n_scan == _SCAN:
        best[lost], value[lost] = _search_line(
            lambda trials, which: line(trials, lost[which]),
            start[lost],
            low[lost],
            high[lost],
            _FINE_SCAN,
        )
    return best, value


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
    picks = np.array(
        [
            np.where(left.any(0), np.where(left, offset, -np.inf).argmax(0), offset.argmin(0)),
            best,
            np.where(right.any(0), np.where(right, offset, np.inf).argmin(0), offset.argmax(0)),
        ]
    )
    return points[picks, columns], values[picks, columns]


def _narrow(line: Line, owner: Array, x: Array, fx: Array, span: Array) -> tuple[Array, Array]:
    """Shrink brackets ``(3, k)`` around their peaks."""
    best, value = x[1].copy(), fx[1].copy()
    place, last_bend = np.arange(len(owner)), np.full(len(owner), np.nan)
    for _ in range(60):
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
        place, span, vertex, near = (
            place[going],
            span[going],
            (mid + move)[going],
            width[going] / 32,
        )
        a, mid, b = x
        thirds = [(2 * a + mid) / 3, (a + 2 * mid) / 3, (2 * mid + b) / 3, (mid + 2 * b) / 3]
        trials = np.clip(
            [vertex, vertex - near, vertex + near, mid - near, mid + near, *thirds], a, b
        )
        heights = line(trials, owner[place])
        x, fx = _bracket(
            np.vstack([x[[1, 0, 2]], trials]), np.vstack([fx[[1, 0, 2]], heights]), near / 4
        )
    return best, value


def _ascend(
    objective: Objective,
    rows: Array,
    y: Array,
    value: Array,
    low: Array,
    high: Array,
    max_steps: int = 60,
    shortening: float = 0.3,
    n_lengths: int = 7,
) -> tuple[Array, Array]:
    """Projected Newton ascent, in units of each variable's range."""
    m, h = y.shape[1], 1e-4
    eye, pairs = np.eye(m), list(combinations(range(m), 2))
    cross = np.array([eye[i] + eye[j] for i, j in pairs]).reshape(-1, m)
    stencil = h * np.vstack([np.zeros(m), eye, -eye, eye / 2, -eye / 2, cross, -cross])
    lengths = shortening ** np.arange(n_lengths)
    live = np.arange(len(y))
    for _ in range(max_steps):
        here, lo, hi = y[live], low[live], high[live]
        span = hi - lo
        centre = np.clip(here, lo + h * span, hi - h * span)
        f = evaluate_copies(
            objective, np.clip(centre + stencil[:, None] * span, lo, hi), rows[live]
        )
        # A control that makes no difference stays where it is, and does not follow the rounding.
        f = np.where(np.isfinite(f).all(0) & (abs(f - f[0]) > 8 * EPS * abs(f[0])), f - f[0], 0.0)
        up, down, diagonal = (
            f[1 : m + 1],
            f[m + 1 : 2 * m + 1],
            f[4 * m + 1 :].reshape(2, len(pairs), len(live)).sum(0),
        )
        hessian = (up + down).T[:, :, None] * eye
        for (i, j), both in zip(pairs, diagonal):
            hessian[:, i, j] = hessian[:, j, i] = (both - hessian[:, i, i] - hessian[:, j, j]) / 2
        hessian /= h**2
        offset = np.where(span > 0, (here - centre) / span, 0.0)
        # To fourth order, or the search along each axis would go on finding small gains.
        inner = f[2 * m + 1 : 3 * m + 1] - f[3 * m + 1 : 4 * m + 1]
        gradient = (8 * inner - (up - down)).T / (6 * h) + np.einsum("nij,nj->ni", hessian, offset)
        free = ~(((here <= lo) & (gradient < 0)) | ((here >= hi) & (gradient > 0)))
        bends, axes = np.linalg.eigh(hessian * free[:, :, None] * free[:, None])
        slopes = np.einsum("nij,ni->nj", axes, gradient * free)
        # Uphill along every axis, whatever the sign of its curvature, and no further than the box.
        step = np.einsum(
            "nij,nj->ni", axes, slopes / (np.maximum(abs(bends), abs(slopes)) + 1e-300)
        )
        trials = np.clip(here + lengths[:, None, None] * (step * free * span), lo, hi)
        found = evaluate_copies(objective, trials, rows[live])
        found[0] += 8 * EPS * abs(value[live])  # The last steps gain less than rounding.
        better = found.max(0) > value[live]
        y[live[better]] = trials[found.argmax(0), np.arange(len(live))][better]
        value[live[better]] = found.max(0)[better]
        live = live[better & (abs(step).max(1) > 1e-7)]
        if not len(live):
            break
    return y, value
