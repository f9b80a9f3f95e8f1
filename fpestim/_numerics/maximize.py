"""Many small bounded maximisations at once, without derivatives.

One variable is a search along its line. Several take projected Newton steps on finite differences,
alternating with that search along each axis, and along any wall of infeasible points.
"""

from collections.abc import Callable
from itertools import combinations, permutations, product

import numpy as np

from .arrays import EPS, Array, row_blocks, tile_rows
from .line_search import FINE_SCAN, SCAN, Line, look_beside, search_line

#: ``objective(y, rows)``: values ``(k,)`` at trials ``(k, m)``; NaN or -inf where infeasible.
Objective = Callable[[Array, Array], Array]
#: ``feasible(y, rows)``: a cheaper way to tell where the objective is finite.
Feasible = Objective
Limits = tuple[Array, Array]

#: A point is against a wall if a step of this share of the interval is infeasible.
_TOUCHING = 1e-6
#: The halvings that find a wall to rounding.
_HALVINGS = 44
#: A move along it must gain this share of the value, which is more than its rounding.
_GAIN = 1e-12


def maximize(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    *,
    thorough: bool = True,
    rugged: bool = False,
    feasible: Feasible | None = None,
) -> tuple[Array, Array]:
    """The best points ``(n, m)`` and their values; the value is NaN where nothing is feasible.

    If ``thorough``, a finer scan follows one that finds nothing feasible. If ``rugged``, other
    peaks are also looked for between the points of the scan, beside the best.
    """
    y, value = np.clip(start, lower, upper), np.empty(len(start))
    rows = np.arange(len(y))
    for growth in (4, 4, 16, 64, 256, 1024):  # While y ends up on the window.
        low, high = _window(y[rows], lower[rows], upper[rows], growth)
        box = _InBox(objective, rows, y[rows], (low, high), (lower[rows], upper[rows]))
        y[rows], value[rows] = box.maximize(thorough, rugged, feasible)
        rows = rows[box.on_window()]
        if not len(rows):
            break
    value[rows] = np.nan
    return y, np.where(np.isfinite(value), value, np.nan)


def maximize_nearby(
    objective: Objective, start: Array, lower: Array, upper: Array, n_steps: int = 2
) -> tuple[Array, Array]:
    """Like ``maximize``, but only a few Newton steps up the hill on which ``start`` lies."""
    y, rows = np.array(start), np.arange(len(start))
    value = evaluate_copies(objective, y[None], rows)[0]
    live = rows[value > -np.inf]
    if len(live):
        box = _window(y[live], lower[live], upper[live])
        y[live], value[live] = _ascend(objective, live, y[live], value[live], *box, n_steps, 0.2, 3)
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


class _InBox:
    """The search for some rows, each in a finite ``box`` within its ``bounds``."""

    def __init__(
        self, objective: Objective, rows: Array, start: Array, box: Limits, bounds: Limits
    ) -> None:
        self._objective, self._rows, (self._low, self._high) = objective, rows, box
        self._y, self._value, self._bounds = start, np.empty(len(start)), bounds

    def on_window(self) -> Array:
        """Which rows are held back by the box, and not by a bound."""
        y, low, high, (lower, upper) = self._y, self._low, self._high, self._bounds
        return (((y == low) & (low > lower)) | ((y == high) & (high < upper))).any(1)

    def maximize(
        self, thorough: bool, rugged: bool, feasible: Feasible | None
    ) -> tuple[Array, Array]:
        y, value, low, high = self._y, self._value, self._low, self._high
        live, m = np.arange(len(y)), y.shape[1]
        if m > 1:
            shares = 0.5 + np.outer(np.arange(8 * m), np.sqrt(np.arange(m) * 5.0 + 2) * np.pi)
            trials = np.concatenate([y[None], low + (shares % 1)[:, None] * (high - low)])
            found = evaluate_copies(self._objective, trials, self._rows)
            y[:], value[:] = trials[found.argmax(0), live], found.max(0)
        for sweep in range(30):
            if m > 1:
                y[live], value[live] = _ascend(
                    self._objective, self._rows[live], y[live], value[live], low[live], high[live]
                )
            # Other peaks are looked for twice; later sweeps only creep along a ridge.
            before, scans = value[live], sweep < 2
            for j in range(m):
                self._search(j, live, SCAN if scans else 3)
                if scans and thorough and len(lost := live[value[live] == -np.inf]):
                    self._search(j, lost, FINE_SCAN)
                if scans and rugged:
                    box = y[live, j], value[live], low[live, j], high[live, j]
                    y[live, j], value[live] = look_beside(self._along(j, live), *box)
            if m > 1 and feasible is not None:
                self._follow_walls(live[value[live] > -np.inf], feasible)
            live = live[(m > 1) & (value[live] - before > 1e-13 * abs(value[live]))]
            if not len(live) or not len(live := live[~self.on_window()[live]]):
                break
        return y, value

    def _trials(self, j: int, rows: Array, points: Array) -> Array:
        trials = tile_rows(self._y[rows], len(points)).reshape(len(points), len(rows), -1)
        trials[:, :, j] = points
        return trials

    def _along(self, j: int, subset: Array) -> Line:
        def line(points: Array, which: Array) -> Array:
            rows = subset[which]
            return evaluate_copies(self._objective, self._trials(j, rows, points), self._rows[rows])

        return line

    def _search(self, j: int, rows: Array, n_scan: int) -> None:
        box = self._y[rows, j], self._low[rows, j], self._high[rows, j]
        self._y[rows, j], self._value[rows] = search_line(self._along(j, rows), *box, n_scan)

    def _follow_walls(self, rows: Array, feasible: Feasible) -> None:
        """Where one variable is held back by infeasible points, move another, and it in step."""
        m = self._y.shape[1]
        for j, (end, other) in product(range(m), permutations((self._low, self._high))):
            if not len(rows):
                return
            further = self._y[rows, j] + _TOUCHING * (end - other)[rows, j]
            held = ~feasible(self._trials(j, rows, further[None])[0], self._rows[rows])
            held &= (further >= self._low[rows, j]) & (further <= self._high[rows, j])
            for i in range(m) if held.any() else ():
                if i != j:
                    self._slide(rows[held], i, j, other[:, j], end[:, j], feasible)
            rows = rows[~held]

    def _slide(
        self, subset: Array, i: int, j: int, inner: Array, outer: Array, feasible: Feasible
    ) -> None:
        def on_the_wall(points: Array, rows: Array) -> Array:
            trials, owners = self._trials(i, rows, points), np.tile(self._rows[rows], len(points))
            flat = trials.reshape(len(owners), -1)
            step = np.tile((outer - inner)[rows], len(points))
            good = np.tile(inner[rows], len(points))
            for halving in range(_HALVINGS):
                flat[:, j] = good + step / 2 ** (halving + 1)
                good = np.where(feasible(flat, owners), flat[:, j], good)
            flat[:, j] = good
            return flat.reshape(trials.shape)

        def line(points: Array, which: Array) -> Array:
            rows = subset[which]
            return evaluate_copies(self._objective, on_the_wall(points, rows), self._rows[rows])

        box = self._y[subset, i], self._low[subset, i], self._high[subset, i]
        found, value = search_line(line, *box)
        better = value > self._value[subset] + _GAIN * abs(value)
        if len(rows := subset[better]):
            self._y[rows] = on_the_wall(found[None, better], rows)[0]
            self._value[rows] = value[better]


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
        up = f[1 : m + 1]
        down = f[m + 1 : 2 * m + 1]
        diagonal = f[4 * m + 1 :].reshape(2, len(pairs), len(live)).sum(0)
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
