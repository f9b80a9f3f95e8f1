"""The roots of many small systems: by Newton's method, from other starts, and by bisection.

An equation that jumps across zero has its root at the jump.
"""

from collections.abc import Callable, Iterable

import numpy as np

from .arrays import Array
from .bisection import find_crossings, still_cross
from .newton import Jacobians, PointwiseNewton, Roughness, clip, local_size

#: The rounds of a search that is to give up early.
FEW_ROUNDS = 6
#: The other starts from which a row is searched: if a rough root will do, and if not.
_N_SEARCHES = 2, 6
#: With more variables, bisecting in each while solving for the rest costs too much.
MAX_BISECTED = 4
#: The rows at which it is tried first.
_FEW_ROWS = 4


def find_roots(
    newton: PointwiseNewton,
    guess: Array,
    spares: Callable[[], Iterable[Array]],
    slack: float = 0.0,
    reuse: float = 0.01,
) -> Array:
    """Return the roots, with NaN in each row that has none.

    ``spares`` gives other starts for the rows that fail from ``guess``. The last two arguments are
    those of ``newton.iterate``.
    """
    guess, rows = clip(guess, newton.bounds), np.arange(len(guess))
    if slack and newton.roughness.jumps:  # A last step that is not checked might cross one.
        slack = 0.0
    has_jumps = not np.isnan(newton.memory.jumps).all()
    if has_jumps:
        y = _at_known_jumps(newton, guess)
        if len(rows := _unsolved(y)):
            y[rows] = newton.iterate(guess[rows], rows, slack, reuse)
    else:
        y = newton.iterate(guess, rows, slack, reuse)
    if np.isfinite(y).all():
        return y
    # In one variable bisection is the quicker, and finds the root that is nearest to the guess.
    bisects_first = y.shape[1] == 1 or newton.roughness.jumps
    if bisects_first:
        _bisect(newton, guess, y)
    _try_other_starts(newton, spares, y, _N_SEARCHES[not slack])
    if not bisects_first:
        _bisect(newton, guess, y)
    return y


def _unsolved(y: Array) -> Array:
    return np.flatnonzero(~np.isfinite(y).all(1))


def _try_other_starts(
    newton: PointwiseNewton, spares: Callable[[], Iterable[Array]], y: Array, most: int
) -> None:
    """Fill in the rows of ``y`` that have a root near one of the spare starts."""
    rows, searches = _unsolved(y), np.zeros(len(y), int)
    for spare in spares() if len(rows) else ():
        # A start that cannot be evaluated is cheap to rule out; a failed search is not.
        start = clip(spare[rows], newton.bounds, rows)
        usable = ~np.isnan(newton.system(start, rows)).any(1)
        if usable.any():
            y[rows[usable]] = newton.iterate(start[usable], rows[usable], 0.0, 0.0)
        searches[rows] += usable
        if not len(rows := rows[~np.isfinite(y[rows]).all(1) & (searches[rows] < most)]):
            return


def _bisect(newton: PointwiseNewton, guess: Array, y: Array) -> None:
    """Fill in the rows of ``y`` in which one equation changes its sign while the others hold."""
    m = y.shape[1]
    for j in range(m if m <= MAX_BISECTED else 0):
        rows = _unsolved(y)
        rows = rows[np.isfinite(guess[rows]).all(1)]
        # Solving for the others is costly. It pays at many rows only if a few show a jump, or
        # all have a root.
        few = rows[:: len(rows) // _FEW_ROWS + 1] if m > 1 else rows
        for some in few, np.setdiff1d(rows, few):
            if len(some):
                along = _Along(newton, guess[some], some, j)
                found = find_crossings(along.curve, guess[some, j], along.size, *along.bounds)
                along.settle(y, *found)
            if np.isnan(newton.memory.jumps[:, j]).all() and np.isnan(y[few]).any():
                break


def _at_known_jumps(newton: PointwiseNewton, guess: Array) -> Array:
    """Return the roots that are still at the jumps of the last solve, and otherwise NaN."""
    y, memory = np.full(guess.shape, np.nan, order="F"), newton.memory
    for j, column in enumerate(memory.jumps.T):
        if len(rows := np.flatnonzero(~np.isnan(column))):
            along, places = _Along(newton, guess[rows], rows, j), column[rows]
            column[rows], memory.at[rows], memory.binding[rows] = np.nan, np.nan, False
            holds = still_cross(along.curve, places, along.size)
            along.settle(y, np.where(holds, places, np.nan), holds)
    return y


class _Along:
    """Equation j of some rows as a function of variable j, with the others solved for."""

    def __init__(self, newton: PointwiseNewton, guess: Array, rows: Array, j: int) -> None:
        self._newton, self._guess, self._rows, self._j = newton, guess, rows, j
        free = np.full(guess.shape, np.inf)
        self._limits = (-free, free) if newton.bounds is None else [b[rows] for b in newton.bounds]
        self.bounds = [limit[:, j] for limit in self._limits]
        self.size = local_size(guess[:, j], newton.scale[j])

    def curve(self, points: Array, which: Array) -> Array:
        owners = np.tile(which, len(points))
        y, values = self._completed(points.ravel(), owners), np.full(points.size, np.nan)
        if len(solved := np.flatnonzero(np.isfinite(y).all(1))):
            values[solved] = self._newton.system(y[solved], self._rows[owners[solved]])[:, self._j]
        return values.reshape(points.shape)

    def settle(self, y: Array, places: Array, jumps: Array) -> None:
        """Write the roots at these places into ``y``. At a jump, the variable is as at a bound."""
        if not len(which := np.flatnonzero(~np.isnan(places))):
            return
        rows, memory, j = self._rows[which], self._newton.memory, self._j
        y[rows] = found = self._completed(places[which], which)
        memory.at[rows], memory.jumps[rows, j] = np.nan, np.where(jumps, places, np.nan)[which]
        memory.binding[rows] = (found == self._limits[0][which]) | (found == self._limits[1][which])
        memory.binding[rows, j] |= jumps[which]
        self._newton.roughness.jumps |= bool(jumps[which].any())

    def _completed(self, values: Array, which: Array) -> Array:
        """Return all variables, given the values of variable j."""
        y, lower, upper = (table[which] for table in (self._guess, *self._limits))
        y[:, self._j] = lower[:, self._j] = upper[:, self._j] = values
        if y.shape[1] == 1:
            return y
        newton, rows = self._newton, self._rows[which]
        others = PointwiseNewton(
            lambda y, some: newton.system(y, rows[some]),
            (lower, upper),
            newton.scale,
            Jacobians.empty(*y.shape),
            roughness=Roughness(newton.roughness.on_a_kink),
        )
        return others.iterate(y, np.arange(len(y)), 0.0, 0.0, 2 * FEW_ROUNDS)
