"""The long run of a solved model on a grid, without random draws.

A state that falls between points of the grid is shared among them so that its mean is kept.
The grid starts even, grows wherever mass would leave it, and is then laid out again,
densest where the mass is. How far that moves the means tells its error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.arrays import ALL, Array, cartesian, nonzero, row_blocks
from .._numerics.markov import closed_classes, stacked, visits
from .._numerics.mesh import extended
from .._parts.approximation import Approximation
from .._parts.defaults import is_finite_lived, scoring_rule
from .._parts.linear_system import long_run_mass
from .._parts.slopes import by_state, coefficient_slopes, n_options
from .._records import Fit
from .._validation import describe_state
from ..approximators._tables import Tents
from ..exceptions import DivergenceError
from ..integrators import Rule
from ..operators import Batch, Sensitivity
from ..spaces._shocks import n_shocks
from .grids import (
    NO_MASS,
    around_jumps,
    even_in_probability,
    fewer_nodes,
    first_axes,
    following_the_mass,
    own_points,
    points_above,
    policy_jumps,
)

#: By the number of continuous states: the default points per state, and those of the first grid.
_POINTS, _FIRST_POINTS = {0: 1, 1: 1000, 2: 120}, {0: 1, 1: 65, 2: 25}
#: The default grid has no more states than this, no more moves, and no more trials of a search,
_MAX_STATES, _MAX_MOVES, _MAX_TRIALS = 200_000, 4_000_000, 30_000_000
#: which takes about this many for each pair of controls.
_TRIALS = 100
#: A larger grid's shocks get fewer nodes, to stay within this many moves, of 12 bytes each.
_HELD_MOVES = 30_000_000
#: If it still has more moves than this, it is refused. They are counted at this many states.
_TOO_MANY_MOVES, _N_COUNTED = 300_000_000, 200
#: Where a shock can carry a state across a jump, nodes matter more than points: at most these.
_POINTS_AT_JUMPS, _MAX_NODES = {1: 200, 2: 50}, 8192
#: The grid before the last has this share of its nodes.
_FEWER_NODES = 0.25
#: The last grid's error is taken to be this share of how far it moves a mean.
_LEFT = 0.5
#: The grid grows, at most this often, while its faces hold a mean back by this share of its size.
_MAX_EXTENSIONS, _HELD_BACK = 9, 1e-8
#: Probabilities that miss 1 by less than this sum to it.
_ROUNDING = 1e-11
#: If this much mass still presses on a face, the economy leaves for good.
_LEAVING = 1e-3


@dataclass(frozen=True, eq=False)
class Histogram:
    axes: list[Array]
    states: Array
    #: With taste shocks, their expectation at each state.
    controls: Array
    weights: Array
    #: The probabilities of moving, with a last state that is passed through to start again.
    moves: Any
    #: For each state, how far its next one is expected to lie beyond the lower and upper faces;
    excess: Array
    #: and the chance that the problem ends there, although the path goes on.
    endings: Array

    @property
    def is_unique(self) -> bool:
        return len(closed_classes(self.moves)[1]) == 1

    def along(self, j: int, table: Array) -> Array:
        """Reshape a table with one row per state to ``(points of axis j, lines, columns)``."""
        lines = np.moveaxis(table.reshape(*map(len, self.axes), -1, table.shape[1]), j, 0)
        return lines.reshape(len(lines), -1, table.shape[1])

    def mass(self, j: int) -> Array:
        return self.along(j, self.weights[:, None]).sum((1, 2))

    def moments(self) -> tuple[Array, Array]:
        """Return each state's and control's mean, and its mean size."""
        table = np.nan_to_num(np.hstack([self.states, self.controls]))
        return self.weights @ table, self.weights @ abs(table)


def stationary_histogram(
    fit: Fit, n_points: int | None, start: Array | None, newborn: Array | None
) -> tuple[Histogram, float]:
    """Return the histogram and its error. The states in ``start`` or ``newborn`` weigh the same."""
    space, d = fit.space, fit.space.domain.n_dims
    n, rule = n_points or _default_points(fit), scoring_rule(space)
    found = _Builder(fit, start, newborn, rule).covering(first_axes(fit, min(n, _FIRST_POINTS[d])))
    rules = [rule, rule]
    # Without a continuous state, a continuous shock can only act through thresholds.
    rough = not d or any(
        policy_jumps(found.along(j, found.controls), found.axes[j]).any() for j in range(d)
    )
    if rough and n_shocks(space.law):
        n = n_points or min(n, _POINTS_AT_JUMPS.get(d, 1))
        room = _MAX_MOVES // (n**d * space.n_cells * space.outcomes(None).size)
        most = int(np.clip(room, 2 * len(rule.weights) if rule else 0, _MAX_NODES))
        rules = [even_in_probability(fit, int(share * most)) for share in (_FEWER_NODES, 1)]
    elif not d:
        return found, 0.0
    # The grid in between shows where the mass is, which the first may hold in a gap or two.
    for size, rule in zip((min(round(np.sqrt(n * _FIRST_POINTS[d])), n // 2 + 1), n), rules):
        before = found
        choices = chain([rule], [] if rough else fewer_nodes(space.law, rule))
        builders = (_Builder(fit, start, newborn, each) for each in choices)
        axes = _next_axes(fit, before, size)
        found = _within_memory(builders, axes).covering(axes)
    (means, sizes), change = found.moments(), before.moments()[0]
    return found, _LEFT * float((abs(means - change) / np.maximum(sizes, _least(found))).max())


def _within_memory(builders: Iterator["_Builder"], axes: list[Array]) -> "_Builder":
    """Return the first builder whose moves on these axes are few enough, or else the last."""
    for builder in builders:
        if (n_moves := builder.count_moves(axes)) <= _HELD_MOVES:
            return builder
    if n_moves > _TOO_MANY_MOVES:
        raise ValueError(
            f"Too large: about {n_moves:,} moves between the states of the grid, and the limit is "
            f"{_TOO_MANY_MOVES:,}. Lower n_points, or use simulate."
        )
    return builder


def _least(found: Histogram) -> Array:
    """Return each variable's least size: a hundredth of its range, for one that is mostly zero."""
    table = np.nan_to_num(np.hstack([found.states, found.controls]))
    return nonzero(0.01 * abs(table[found.weights > 1e-3 * found.weights.max()]).max(0))


def _next_axes(fit: Fit, found: Histogram, n: int) -> list[Array]:
    widths = 2 * fit.space.domain.half_width
    axes = [
        following_the_mass(old, found.mass(j), n, widths[j]) for j, old in enumerate(found.axes)
    ]
    if len(axes) == 1 and not fit.space.draws_actions:
        return [
            np.union1d(axes[0], around_jumps(fit, found.axes[0], found.along(0, found.controls)))
        ]
    return axes


def _default_points(fit: Fit) -> int:
    """Choose the points per state, within the limits on states, moves and searches."""
    space, d, equations = fit.space, fit.space.domain.n_dims, fit.equations
    most = min(_MAX_STATES, _MAX_MOVES / space.outcomes(scoring_rule(space)).size)
    if fit.operator.traits.maximizes and equations.has_bounds:
        n_free = equations.n_controls - equations.n_action_columns
        trials = _TRIALS * n_free**2 * equations.n_choices
        most = min(most, _MAX_TRIALS / (trials * space.outcomes(fit.rule).size))
    return int(np.clip((most / space.n_cells) ** (1 / max(d, 1)), _FIRST_POINTS[d], _POINTS[d]))


class _Builder:
    def __init__(
        self, fit: Fit, start: Array | None, newborn: Array | None, rule: Rule | None
    ) -> None:
        self._fit, self._newborn, self._rule = fit, newborn, rule
        self._start = newborn if start is None else start

    def covering(self, axes: list[Array]) -> Histogram:
        """The histogram on these axes, with further points wherever mass would leave them."""
        axes = [self._with_own_points(axis, j) for j, axis in enumerate(axes)]
        for extension in range(_MAX_EXTENSIONS):
            found = self._on(axes)
            size = found.moments()[1][: len(axes)] + self._fit.space.domain.half_width
            held_back = np.tensordot(found.weights, found.excess, 1) > _HELD_BACK * size
            if not held_back.any():
                return found
            steps = found.excess[found.weights > NO_MASS].max(0) * held_back
            growth = 0.25 * 2.5**extension  # A tail may be a power.
            above = partial(points_above, growth=growth)
            axes = [extended(axis, above, (-down, up)) for axis, down, up in zip(axes, *steps)]
        pressing = np.tensordot(found.weights, found.excess > _HELD_BACK * size, 1).max(0)
        if pressing.max() > _LEAVING:
            name = (self._fit.space.names or ())[pressing.argmax()]
            raise DivergenceError(
                f"There is no stationary distribution: {name!r} keeps moving out of the domain."
            )
        return found

    def count_moves(self, axes: list[Array]) -> int:
        """Bound the moves on a mesh; if they may be many, estimate them from some of its states."""
        space = self._fit.space
        n = math.prod(map(len, axes)) * space.n_cells
        most = n * space.outcomes(self._rule).size * n_options(self._fit.operator) * 2 ** len(axes)
        if most <= _HELD_MOVES:
            return most
        X = space.spread(_N_COUNTED)
        for j, axis in enumerate(axes):
            X[:, j] = np.random.default_rng(j).choice(axis, len(X))
        moves = stacked([self._moves(X, Approximation(Tents(axes), space), axes)[0]])
        return n * moves.nnz // len(X)

    def _with_own_points(self, axis: Array, j: int) -> Array:
        ends: Any = [] if self._start is None else np.quantile(self._start[:, j], [0, 1])
        return np.unique(np.concatenate([axis, ends, own_points(self._fit, j, len(axis))]))

    def _on(self, axes: list[Array]) -> Histogram:
        """Build the chain on a mesh with these axes, and find its long run."""
        space, d = self._fit.space, len(axes)
        X = space.complete(cartesian(axes) if d else np.empty((1, 0)))
        share = Approximation(Tents(axes), space)
        width = space.outcomes(self._rule).size * 2**d // 4
        start = self._spread(X, axes) if self._start is None else _mass_of(share, self._start)
        born = np.append(start if self._newborn is None else _mass_of(share, self._newborn), 0)
        tables = []

        def blocks() -> Iterator[Any]:
            """A last state follows where the problem has ended, and leads to a new start."""
            for rows in row_blocks(len(X), width, 64):
                moves, *others = self._moves(X[rows], share, axes)
                tables.append(others)
                yield sparse.hstack([moves, sparse.csr_array(others[1][:, None])], format="csr")
            yield sparse.csr_array(born[None])

        matrix = stacked(blocks())
        controls, ended, excess, endings = map(np.concatenate, zip(*tables))
        if self._newborn is not None and is_finite_lived(self._fit.operator):
            weights = visits(matrix[:-1, :-1], born[:-1])
        else:
            weights = long_run_mass(matrix, np.append(start, 0), space)[:-1]
        found = Histogram(axes, X, controls, weights / weights.sum(), matrix, excess, endings)
        self._refuse_dead_ends(found, ended)
        return found

    def _spread(self, X: Array, axes: list[Array]) -> Array:
        """Return the uniform distribution on the box and the cells."""
        widths = cartesian([np.gradient(axis) for axis in axes]).prod(1) if axes else np.ones(1)
        weights = np.repeat(widths, self._fit.space.n_cells) * (self._fit.promises(X) + NO_MASS)
        return weights / weights.sum()

    def _moves(self, X: Array, share: Approximation, axes: list[Array]) -> tuple[Any, ...]:
        """Return some states' moves, controls, chance of no move, excess and endings."""
        fit, n = self._fit, len(X)
        options, chances = fit.options(X)
        chances = np.nan_to_num(chances * np.isfinite(options).all(2))
        option, rows = np.nonzero(chances)
        found = [np.empty(0, np.intp), X[:0], np.empty(0)]
        endings: Array = np.zeros(n)
        if len(rows) and self._newborn is None and fit.operator.traits.maximizes:
            ends = fit.equations.ends(X[rows], options[option, rows])
            endings = np.bincount(rows, chances[option, rows] * ends, n)
        if len(rows):
            found = self._follow(X[rows], options[option, rows], chances[option, rows], rows)
        origin, x_next, weights = found
        faces = np.reshape([axis[[0, -1]] for axis in axes], (-1, 2)).T
        x, excess = x_next[:, : len(axes)], np.zeros((n, 2, len(axes)))
        out = np.flatnonzero(((x < faces[0]) | (x > faces[1])).any(1))
        past = np.maximum((x[out, None] - faces) * [[-1], [1]], 0)
        np.add.at(excess, origin[out], past * weights[out, None, None])
        controls = np.einsum("an,ank->nk", chances, np.nan_to_num(options))
        controls[~chances.any(0)] = np.nan
        lost = 1 - np.bincount(origin, weights, n)
        moves = _shared_out(share, n, origin, x_next, weights)
        return moves, controls, np.where(lost > _ROUNDING, lost, 0.0), excess, endings

    def _follow(self, x: Array, y: Array, chance: Array, rows: Array) -> list[Array]:
        """List each possible move to a state: its row, that state, and its probability."""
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
        kept = ALL if going.all() else going
        return [np.tile(rows, batch.n_nodes)[live][kept], x_next[kept], weights[live][kept]]

    def _refuse_dead_ends(self, found: Histogram, ended: Array) -> None:
        """Raise if mass reaches a state at which the policy fails, or the problem ends."""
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


def _shared_out(share: Approximation, n: int, origin: Array, x_next: Array, weights: Array) -> Any:
    """Return the probabilities of moving from n states to those of the grid."""
    q = len(origin) // n
    if not len(origin):
        return sparse.csr_array((n, share.basis_matrix(share.space.spread(1)).shape[1]))
    if q * n == len(origin) and (origin.reshape(q, n) == np.arange(n)).all():
        moves = coefficient_slopes(share, [Sensitivity(x_next, weights.reshape(q, n, 1, 1))])
    else:
        gather = sparse.csr_array((weights, (origin, np.arange(len(origin)))), (n, len(origin)))
        moves = gather @ share.basis_matrix(x_next)
    return by_state(moves, share.n_values)


def _mass_of(share: Approximation, X: Array) -> Array:
    return by_state(share.basis_matrix(X), share.n_values).sum(0) / len(X)
