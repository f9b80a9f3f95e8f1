"""One step on endogenous grid points.

What is carried into tomorrow is fixed. The expectation then follows without any search, and the
equation is solved for today's state. The policy at the knots is interpolated from those states.

Tables are ``(cells, points)``, and are flattened in that order.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.arrays import ALL, EPS, Array, Rows, take_rows
from .._numerics.derivatives import difference_steps, slopes
from .._numerics.newton import clip
from .._numerics.secant import follow_roots
from ..problems._budget import Budget
from ._batch import Batch, Function, NodeAware
from ._bound_equilibrium import BoundEquilibrium, next_states

#: The carries beyond each end of the line, in units of its length.
_BEYOND = 2.0 ** np.arange(-8, 1)
#: Carries that would rest on the limit stand this share of their knots' distances above it.
_APART = 0.01
#: A state's rounding is that of a number of this share of the line's length.
_UNIT = 0.01


class Carries(ABC):
    """The carries of each cell, and the states that lead to them."""

    _carries: Array

    def __init__(self, operator: BoundEquilibrium, budget: Budget, batch: Batch) -> None:
        assert batch.line is not None
        self._operator, self._equations, self._budget = operator, operator.equations, budget
        self._X, self._line, self._rule = batch.X, batch.line, batch.rule
        self._n_cells = len(batch.X) // len(batch.line)
        self._unit = _UNIT * float(np.ptp(batch.line))
        self._least = self._by_cell(budget.least_carry(batch.X)).min(1, keepdims=True)
        self._offset = budget.offset(batch.X)
        #: Of the last step: the expectations, the states, and their equations' slopes in the state.
        self._e = self._roots = self._slopes = np.empty(0)
        self._complete = False

    def _by_cell(self, values: Array) -> Array:
        return values.reshape(-1, self._n_cells).T

    def _carried(self, y: Array) -> Array:
        return self._by_cell((y[:, 0] - self._offset) / self._budget.slope)

    @cached_property
    def _cells(self) -> Array:
        """A state for each carry, with the continuous one yet to be filled in."""
        return np.repeat(self._X[: self._n_cells].T, self._carries.shape[1], axis=1).T

    def _choices(self, x: Array, rows: Rows = ALL) -> tuple[Array, Array]:
        """The full states, and the controls that give their carries."""
        states = self._cells.copy("F") if rows is ALL else take_rows(self._cells, rows)
        states[:, 0] = x
        return states, self._budget.control(states, self._carries.ravel()[rows])

    def _residual(self, x: Array, rows: Rows) -> Array:
        return self._equations.residual(*self._choices(x, rows), take_rows(self._e, rows))[:, 0]

    @abstractmethod
    def _starts(self, guess: Array) -> Array:
        """Where the roots are sought, given a guess at the policy."""

    @abstractmethod
    def _expect(self, f: Function, starts: Array) -> Array: ...

    def step(self, f: Function, guess: Array, slack: float) -> Array:
        """The targets ``(n, 1)``, with NaN where the endogenous states do not give them."""
        starts = self._starts(guess)
        self._e = self._expect(f, starts)
        if not self._complete:
            self._slopes = self._slopes_at(starts)
        self._roots = follow_roots(self._residual, starts, self._slopes, slack, self._unit)
        roots = self._roots.reshape(self._carries.shape)
        self._complete = not np.isnan(roots).any()
        regular, found = np.all(roots[:, 1:] > roots[:, :-1], axis=1), np.empty(len(self._X))
        for cell, column in enumerate(self._by_cell(found)):
            interpolate = _mirrored if regular[cell] else _rearranged
            column[:] = interpolate(self._line, roots[cell], self._carries[cell])
        return (self._offset + self._budget.slope * found)[:, None]

    def _slopes_at(self, x: Array) -> Array:
        step = difference_steps(x, np.array(self._unit))
        found = (self._residual(x + step, ALL) - self._residual(x, ALL)) / step
        # Beyond the feasible set an equation may have a mirror image, which slopes the other way.
        usual = np.sign(np.nansum(np.sign(found)))
        return np.where((found * usual > 0) & np.isfinite(found), found, np.nan)


class MovingCarries(Carries):
    """They are the guess's own, so that at the fixed point nothing is interpolated."""

    def _starts(self, guess: Array) -> Array:
        carried = self._carried(guess)
        lowest = self._least + _APART * (self._line - self._line[0])
        self._carries, starts = np.maximum(carried, lowest), np.tile(self._line, self._n_cells)
        if not len(self._roots):
            return starts
        return np.where((carried < lowest).ravel() & np.isfinite(self._roots), self._roots, starts)

    def _expect(self, f: Function, starts: Array) -> Array:
        states, y = self._choices(starts)
        return self._operator.expect(f, Batch.of(self._operator.space, states, self._rule), y)


class FixedCarries(Carries):
    """They are the knots, for a model in which the carry is next period's state."""

    def __init__(self, operator: BoundEquilibrium, budget: Budget, batch: Batch) -> None:
        super().__init__(operator, budget, batch)
        line, least = self._line, self._least
        beyond = np.ptp(line) * _BEYOND
        points = np.concatenate([line[0] - beyond[::-1], line, line[-1] + beyond])
        if np.isfinite(limit := least.min()):  # A knot that it misses by rounding is the limit.
            points = np.append(limit, points[points > limit + 100 * EPS * self._unit])
        self._carries = np.maximum(points, least + _APART * (points - points[0]))
        #: Whether each value of a chain is visited once, and not from each that leads to it.
        self._folds = budget.forgets_chain and bool((least == least[0]).all())
        self._tomorrow: _Tomorrow | None = None
        self._ahead = np.empty(0)

    def _starts(self, guess: Array) -> Array:
        if self._complete:
            return self._roots
        rising = np.maximum.accumulate(self._carried(guess), axis=1)
        inside = np.array([np.interp(*pair, self._line) for pair in zip(self._carries, rising)])
        per_carry = np.ptp(self._line) / np.maximum(np.ptp(rising, axis=1), self._unit)[:, None]
        starts = (inside + per_carry * np.maximum(self._carries - rising[:, -1:], 0)).ravel()
        return np.where(np.isnan(self._roots), starts, self._roots) if len(self._roots) else starts

    def _expect(self, f: Function, starts: Array) -> Array:
        if self._tomorrow is None:
            states, y = self._choices(starts)
            batch = Batch.of(self._operator.space, states, self._rule)
            batch = batch.holding_the_chain() if self._folds else batch
            self._tomorrow = _Tomorrow(self._operator, batch, y, self._line)
        self._ahead = self._tomorrow.values_of(f)
        terms = self._tomorrow.integrand(self._ahead)
        return self._over_the_chain(self._tomorrow.batch.average(terms).T).T

    def _over_the_chain(self, e: Array) -> Array:
        """Expectations ``(k, carries)`` given tomorrow's value of the chain, as given today's."""
        chain = self._operator.space.chain
        if chain is None or not self._folds:
            return e
        matrix = chain.transition_matrix
        by_value = e.reshape(-1, len(matrix), self._carries.shape[1])
        found = matrix @ by_value
        if not np.isfinite(found[:, 0].sum()):  # What cannot happen need not be finite.
            finite = np.isfinite(by_value)
            found = np.where(matrix @ ~finite > 0, np.nan, matrix @ np.where(finite, by_value, 0))
        return found.reshape(e.shape)

    def derivative(self) -> Callable[[Array], Array] | None:
        """That of the last step, by the values at the knots; ``None`` unless all was regular."""
        roots, tomorrow = self._roots.reshape(self._carries.shape), self._tomorrow
        if tomorrow is None or not (roots[:, 1:] > roots[:, :-1]).all():
            return None
        by_ahead = tomorrow.batch.weigh(slopes(tomorrow.integrand, self._ahead))[..., 0]
        # A term that is not finite has no weight, or its state would have no root.
        by_ahead = np.where(np.isfinite(by_ahead), by_ahead, 0.0).transpose(2, 1, 0)
        columns, weights = (a.reshape(2, -1, roots.size).T for a in tomorrow.on_knots)
        terms = _rows(columns, by_ahead[..., None] * weights, by_ahead.shape[:2], len(self._X))
        x, y = self._choices(self._roots)
        by_e = slopes(lambda e, rows: self._equations.residual(x[rows], y[rows], e), self._e)
        first, share = self._places(roots)
        steepness = np.diff(self._carries.ravel()).take(first) / np.diff(self._roots).take(first)
        # A higher residual is a lower root, and so a higher carry at any given state.
        ends = np.column_stack([first, first + 1])
        weights = (self._budget.slope * steepness * np.array([1 - share, share])).T
        weights = weights[:, :, None] * (by_e[:, 0] / self._slopes[:, None])[ends]
        columns = ends[:, :, None] + roots.size * np.arange(by_e.shape[2])
        policy = _rows(columns, weights, (len(first),), terms.shape[0])
        return lambda change: policy @ self._over_the_chain(terms @ change)

    def _places(self, roots: Array) -> tuple[Array, Array]:
        """For each knot and cell, the root before it, and the share of the way to the next."""
        m = roots.shape[1]
        place = np.column_stack([np.interp(self._line, row, np.arange(m)) for row in roots])
        first = np.minimum(place.astype(np.intp), m - 2)
        return (first + m * np.arange(self._n_cells)).ravel(), (place - first).ravel()


class _Tomorrow:
    """What follows fixed carries, but for next period's controls."""

    def __init__(self, operator: BoundEquilibrium, batch: Batch, y: Array, line: Array) -> None:
        self._equations, self.batch, self._line = operator.equations, batch, line
        self._xs, self._ys, self._eps = batch.expand(y)
        self._x_next, self._listed = next_states(
            self._equations, batch, self._xs, self._ys, self._eps
        )
        self._bounds = self._equations.bounds(self._listed)

    @cached_property
    def on_knots(self) -> tuple[Array, Array]:
        """The two knots' states that give a linear spline at each next state; and their weights."""
        space, line, x = self._equations.space, self._line, self._listed[:, 0]
        knot = line[1:-1].searchsorted(x, "right")
        left = knot * space.n_cells
        left += 0 if space.cells is None else space.cells.index_of(self._listed)
        share = (x - line[knot]) / np.diff(line)[knot]
        return np.array([left, left + space.n_cells]), np.array([1 - share, share])

    def values_of(self, f: Function) -> Array:
        known = f.on_line(self._line) if isinstance(f, NodeAware) else None
        if known is None:
            return f(self._listed)
        states, weights = self.on_knots
        return np.einsum("kn,kn->n", known.take(states), weights)[:, None]

    def integrand(self, values: Array, rows: Rows = ALL) -> Array:
        """For values of f at next period's states; or for several copies of them, by ``rows``."""
        xs, ys, x_next, eps = (
            take_rows(table, rows) for table in (self._xs, self._ys, self._x_next, self._eps)
        )
        return self._equations.integrand(xs, ys, x_next, clip(values, self._bounds, rows), eps)


def _rows(columns: Array, values: Array, rows: tuple[int, ...], n_columns: int) -> Any:
    """A sparse matrix whose rows are the first axes of ``values``, of the shape ``rows``."""
    n = math.prod(rows)
    starts = np.arange(n + 1, dtype=np.int32) * (values.size // n)
    columns = np.broadcast_to(columns, values.shape).astype(np.int32, order="C")
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (n, n_columns))


def _mirrored(x: Array, points: Array, values: Array) -> Array:
    """Linear interpolation at sorted ``x``. Beyond an end the curve is its own mirror image.

    That keeps its slope, as a tangent would, and does not magnify the noise in a narrow first gap.
    """
    found = np.interp(x, points, values)
    if x[0] < points[0]:
        below = slice(x.searchsorted(points[0]))
        found[below] = 2 * values[0] - np.interp(2 * points[0] - x[below], points, values)
    if x[-1] > points[-1]:
        above = slice(x.searchsorted(points[-1]), None)
        found[above] = 2 * values[-1] - np.interp(2 * points[-1] - x[above], points, values)
    return found


def _rearranged(x: Array, points: Array, values: Array) -> Array:
    """The same for points that are out of order, or missing; it is NaN where they are missing.

    A fast step can put them out of order for a while, and sorting them irons that out. If they stay
    so, the problem is not concave, and the assessment finds that the equation does not hold.
    """
    known = np.flatnonzero(~np.isnan(points))
    if len(known) < 2:
        return np.full(len(x), np.nan)
    ordered = np.sort(points[known])
    # Beyond each end, and between two points: whether any is missing.
    gaps = np.diff(known, prepend=-1, append=len(points)) > 1
    return np.where(gaps[ordered.searchsorted(x)], np.nan, _mirrored(x, ordered, values[known]))
