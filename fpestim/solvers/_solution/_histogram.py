"""The long run of a solved model on a grid, without random draws.

A state that falls between points of the grid is shared among them so that its mean is kept.
The grid starts even, grows wherever mass would leave it, and is then laid out again,
densest where the mass is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._numerics.arrays import Array, cartesian, row_blocks
from ..._numerics.markov import count_closed_classes, long_run, visits
from ..._validation import describe_state
from ...approximators._tents import Tents
from ...exceptions import DivergenceError
from ...operators import Batch
from .._discretization._factoring import is_banded, worth_factoring
from .._parts import Approximation, has_actions, is_finite_lived, scoring_rule
from ._fit import Fit

#: By the number of continuous states: the default points per state, and those of the first grid.
_POINTS, _FIRST_POINTS = {0: 1, 1: 1000, 2: 120}, {0: 1, 1: 65, 2: 25}
#: The default grid has no more states than this, and no more moves.
_MAX_STATES, _MAX_MOVES = 200_000, 6_000_000
#: Mass below this is rounding.
_NO_MASS = 1e-12
#: The grid grows, at most this often, while its faces hold the mean back by this share of it.
_MAX_EXTENSIONS, _HELD_BACK = 8, 1e-9
#: If they still hold it back by this share, the economy leaves for good.
_LEAVING = 1e-5
#: The share of the points that are spread evenly over where there is any mass.
_EVEN_SHARE = 0.2
#: A face on which the problem is undefined moves in by this share of the width.
_HAIR = 1e-7


@dataclass(frozen=True, eq=False)
class Histogram:
    axes: list[Array]
    states: Array
    #: With taste shocks, their expectation at each state.
    controls: Array
    weights: Array
    #: The probabilities of moving, with a last state that is passed through to start again.
    moves: Any
    #: For each state, how far its next one is expected to lie beyond the lower and upper faces.
    excess: Array

    @property
    def is_unique(self) -> bool:
        return count_closed_classes(self.moves) == 1


def stationary_histogram(
    fit: Fit, n_points: int | None, start: Array | None, newborn: Array | None
) -> Histogram:
    """``start`` and ``newborn`` are full states, each of the same weight."""
    box, d = fit.solved_box, fit.space.domain.n_dims
    n = n_points or _default_points(fit)
    builder = _Builder(fit, start, newborn)
    axes = list(map(np.linspace, box.lower, box.upper, [min(n, _FIRST_POINTS[d])] * d))
    found = builder.covering(_off_singular_faces(fit, axes))
    # A grid in between shows where the mass is, which the first may hold in a gap or two.
    for size in (round(np.sqrt(n * _FIRST_POINTS[d])), n) if d else ():
        axes = [_following_the_mass(found, j, min(size, n)) for j in range(d)]
        found = builder.covering(axes)
    return found


def _default_points(fit: Fit) -> int:
    space, d = fit.space, fit.space.domain.n_dims
    most = min(_MAX_STATES, _MAX_MOVES / space.outcomes(scoring_rule(space)).size) / space.n_cells
    return int(np.clip(most ** (1 / max(d, 1)), _FIRST_POINTS[d], _POINTS[d]))


def _off_singular_faces(fit: Fit, axes: list[Array]) -> list[Array]:
    if not axes:
        return axes
    ends = [axis[[0, len(axis) // 2, -1]] for axis in axes]
    y = fit.policy(fit.space.complete(cartesian(ends)))
    defined = np.all(np.isfinite(y).reshape(*[3] * len(axes), -1), axis=-1)
    for j, axis in enumerate(axes):
        below, _, above = np.any(np.moveaxis(defined, j, 0).reshape(3, -1), axis=1)
        axis[[0, -1]] += _HAIR * np.ptp(axis) * np.array([not below, -(not above)])
    return axes


def _following_the_mass(found: Histogram, j: int, n: int) -> Array:
    """Sharing adds a variance of the gap squared, so the best gaps go like density^(−1/3)."""
    old = found.axes[j]
    mass = np.moveaxis(found.weights.reshape(*map(len, found.axes), -1), j, 0)
    mass = mass.reshape(len(old), -1).sum(1)
    held = np.flatnonzero(mass > _NO_MASS)
    kept = slice(max(held[0] - 1, 0), held[-1] + 2)
    old, mass = old[kept], mass[kept]
    gaps = np.diff(old)
    need = np.cbrt((mass[1:] + mass[:-1]) * gaps**2)
    share = (1 - _EVEN_SHARE) * need / need.sum() + _EVEN_SHARE * gaps / gaps.sum()
    axis = np.interp(np.linspace(0, 1, n), np.append(0, np.cumsum(share)), old)
    axis[-1] = old[-1]
    return np.unique(axis)


class _Builder:
    def __init__(self, fit: Fit, start: Array | None, newborn: Array | None) -> None:
        self._fit, self._newborn = fit, newborn
        self._start = newborn if start is None else start
        self._rule = scoring_rule(fit.space)

    def covering(self, axes: list[Array]) -> Histogram:
        """The histogram on these axes, with further points wherever mass would leave them."""
        axes = [self._with_own_points(axis, j) for j, axis in enumerate(axes)]
        for _ in range(_MAX_EXTENSIONS):
            found = self._on(axes)
            held_back = np.tensordot(found.weights, found.excess, 1) / list(map(np.ptp, axes))
            if not (held_back > _HELD_BACK).any():
                return found
            steps = found.excess[found.weights > _NO_MASS].max(0) * (held_back > _HELD_BACK)
            axes = [
                np.concatenate([-_beyond(-axis[::-1], down)[::-1], axis, _beyond(axis, up)])
                for axis, down, up in zip(axes, *steps)
            ]
        if held_back.max() > _LEAVING:
            name = (self._fit.space.names or ())[held_back.max(0).argmax()]
            raise DivergenceError(
                f"There is no stationary distribution: {name!r} keeps moving out of the domain."
            )
        return found

    def _with_own_points(self, axis: Array, j: int) -> Array:
        """A start beyond the axis; and the knots, if they are the values that actions reach."""
        fit, own = self._fit, [axis]
        if self._start is not None:
            own.append(np.quantile(self._start[:, j], [0, 1]))
        if has_actions(fit.operator) and (knots := fit.function.knots) is not None:
            own += [knots[j]] * (len(knots[j]) <= len(axis))
        return np.unique(np.concatenate(own))

    def _on(self, axes: list[Array]) -> Histogram:
        space, d = self._fit.space, len(axes)
        X = space.complete(cartesian(axes) if d else np.empty((1, 0)))
        share = Approximation(Tents(axes), space)
        width = space.outcomes(self._rule).size * 2**d // 4
        blocks = [self._moves(X[rows], share, axes) for rows in row_blocks(len(X), width, 64)]
        moves, *tables = zip(*blocks)
        controls, ended, excess = map(np.concatenate, tables)
        start = self._spread(X, axes) if self._start is None else _mass_of(share, self._start)
        born = start if self._newborn is None else _mass_of(share, self._newborn)
        within = _by_state(sparse.vstack(moves, format="csr"), space.n_cells)
        matrix = sparse.block_array([[within, ended[:, None]], [born[None], None]], format="csr")
        matrix.eliminate_zeros()
        if self._newborn is not None and is_finite_lived(self._fit.operator):
            weights = visits(within, born)
        else:
            direct = worth_factoring(d, space.n_cells, len(X))
            weights = long_run(matrix, np.append(start, 0), direct, is_banded(d, space.n_cells))[
                :-1
            ]
        found = Histogram(axes, X, controls, weights / weights.sum(), matrix, excess)
        self._refuse_dead_ends(found, ended)
        return found

    def _spread(self, X: Array, axes: list[Array]) -> Array:
        """The uniform distribution on the box and the cells."""
        widths = cartesian([np.gradient(axis) for axis in axes]).prod(1) if axes else np.ones(1)
        weights = np.repeat(widths, self._fit.space.n_cells) * (self._fit.promises(X) + _NO_MASS)
        return weights / weights.sum()

    def _moves(self, X: Array, share: Approximation, axes: list[Array]) -> tuple[Any, ...]:
        """From some states: the moves, the controls, the chance of an end, and the excess."""
        fit, n = self._fit, len(X)
        options, chances = fit.options(X)
        chances = np.nan_to_num(chances * np.isfinite(options).all(2))
        option, rows = np.nonzero(chances)
        found = [np.empty(0, np.intp), X[:0], np.empty(0)]
        if len(rows):
            found = self._follow(X[rows], options[option, rows], chances[option, rows], rows)
        origin, x_next, weights = found
        gather = sparse.csr_array((weights, (origin, np.arange(len(origin)))), (n, len(origin)))
        ends = np.reshape([axis[[0, -1]] for axis in axes], (-1, 2)).T
        beyond = np.maximum((x_next[:, None, : len(axes)] - ends) * [[-1], [1]], 0)
        excess = np.zeros((n, 2, len(axes)))
        out = np.flatnonzero(beyond.any((1, 2)))
        np.add.at(excess, origin[out], beyond[out] * weights[out, None, None])
        controls = np.einsum("an,ank->nk", chances, np.nan_to_num(options))
        controls[~chances.any(0)] = np.nan
        lost = 1 - np.bincount(origin, weights, n)
        moves = gather @ share.basis_matrix(x_next if len(origin) else X[:1])[: len(origin)]
        return moves, controls, np.where(lost > _NO_MASS, lost, 0.0), excess

    def _follow(self, x: Array, y: Array, chance: Array, rows: Array) -> list[Array]:
        """Each possible move that leads to a state: its row, that state, and its probability."""
        equations, batch = self._fit.equations, Batch.of(self._fit.space, x, self._rule)
        xs, ys, eps = batch.expand(y)
        weights = (batch.weights.reshape(batch.n_nodes, -1) * chance).ravel()
        live = np.flatnonzero(weights > 0)
        if len(live) < len(weights):
            xs, ys, eps = xs[live], ys[live], eps[live]
        if self._newborn is None:
            x_next, unlisted = equations.advance(xs, ys, eps)
        else:
            x_next, unlisted = equations.move_on(xs, ys, eps, np.full_like(xs, np.nan)), None
        going = np.isfinite(x_next).all(1) & (True if unlisted is None else ~unlisted)
        return [rows[live % len(x)][going], x_next[going], weights[live][going]]

    def _refuse_dead_ends(self, found: Histogram, ended: Array) -> None:
        stuck = np.isnan(found.controls[:, 0])
        flow = found.weights * (stuck if self._newborn is not None else ended)
        if flow.sum() < _HELD_BACK:
            return
        state = describe_state(found.states[flow.argmax()], self._fit.space.names)
        if stuck[flow.argmax()] or not self._fit.space.n_discrete:
            raise DivergenceError(
                f"The economy reaches the state {state}, where the solution is not finite. Widen "
                "the domain, or raise the accuracy."
            )
        raise ValueError(
            f"The problem ends at the state {state}, so it has no long run of its own. Give "
            "newborn=, the state in which the next life starts."
        )


def _beyond(axis: Array, step: float) -> Array:
    """Points past the upper end. A variable that has kept its sign keeps it."""
    if not step > 0:
        return np.empty(0)
    reach = max(4 * step, 0.25 * np.ptp(axis))
    if axis[-1] + step < 0:
        reach = min(reach, max(-0.9 * axis[-1], step))
    return axis[-1] + reach * np.linspace(0, 1, max(len(axis) // 8, 4))[1:] ** 2


def _by_state(moves: Any, n_cells: int) -> Any:
    """Columns that are ordered by cell, in the order of the states."""
    cell, point = np.divmod(moves.indices, moves.shape[1] // n_cells)
    return sparse.csr_array((moves.data, point * n_cells + cell, moves.indptr), moves.shape)


def _mass_of(share: Approximation, X: Array) -> Array:
    return _by_state(share.basis_matrix(X), share.n_values).sum(0) / len(X)
