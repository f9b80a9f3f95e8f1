"""A maximiser's policy, found once on a mesh so that a long simulation need not search.

A spline through every other point of the mesh is checked at the points between, and the mesh is
refined where it misses. Wherever it still does, as at a jump, and beyond the mesh, the policy is
found by searching as usual.
"""

import numpy as np

from .._numerics.arrays import Array, cartesian, nonzero, take_rows
from .._numerics.mesh import extended, subdivided
from .._numerics.newton import clip
from .._parts.approximation import Approximation
from .._records import Fit
from .._refusals import REFUSALS, raise_if_ours
from ..approximators import SplineCollocation
from ..operators import Batch
from ..problems._cells import Listed
from ..problems._space import pick

#: The table is as accurate as the solution, within these limits; the second if that is unknown.
_TOLERANCES = 1e-7, 1e-4
#: By the number of continuous states: the even knots of the first mesh.
_FIRST_KNOTS = {0: 1, 1: 33, 2: 17}
#: A period's calls cost as much as searching at this many states.
_PER_PERIOD = 300
#: The table may search at this share of the states that the simulation would, and at this many.
_SHARE, _MAX_SEARCHES = 0.3, 500_000
#: The most rounds of refinement, and the knots that a round on a line adds to a gap.
_MAX_ROUNDS, _PIECES = 8, {1: 4, 2: 2}
#: The mesh reaches beyond a face by this share of the width, if the economy goes there.
_MARGIN = 0.2
#: An action that is interpolated to this share of its size is the same at both ends of the gap.
_EXACT = 1e-12


def tabulated_policy(fit: Fit, n_periods: int, n_paths: int) -> "TabulatedPolicy | None":
    """Tabulate a policy that is found by a search; ``None`` unless that saves most searches."""
    d = fit.space.domain.n_dims
    if not fit.operator.traits.maximizes or fit.horizon is not None or d not in _FIRST_KNOTS:
        return None
    budget = min(_SHARE * n_periods * (n_paths + _PER_PERIOD), _MAX_SEARCHES)
    axes = _first_axes(fit)
    if _size(fit, axes) + _MAX_ROUNDS * _PER_PERIOD * bool(d) > budget / 2:
        return None
    try:
        with np.errstate(all="ignore"):
            return TabulatedPolicy(fit, axes, budget)
    except REFUSALS as refusal:
        # The mesh has states that the paths may never visit.
        raise_if_ours(refusal)
        return None


def _first_axes(fit: Fit) -> list[Array]:
    box, knots = fit.solved_box, fit.function.knots
    axes = list(map(np.linspace, box.lower, box.upper, [_FIRST_KNOTS[box.n_dims]] * box.n_dims))
    if knots is not None and box.n_dims == 1:
        axes = [np.unique(knots[0])]
    return axes


def _size(fit: Fit, axes: list[Array]) -> int:
    return fit.space.n_cells * int(np.prod([2 * len(axis) - 1 for axis in axes]))


class TabulatedPolicy:
    """The table has the controls of each option, and then the chances if there are several."""

    def __init__(self, fit: Fit, axes: list[Array], budget: float) -> None:
        self._fit, self._equations = fit, fit.equations
        error = np.nan if fit.estimate is None else fit.estimate.error
        self._tolerance = np.nan_to_num(np.clip(error / 2, *_TOLERANCES), nan=_TOLERANCES[1])
        actions = np.empty((0, 0)) if self._equations.actions is None else self._equations.actions
        self._actions = [Listed(np.unique(column)) for column in actions.T]
        self._n_options = len(actions) if fit.space.draws_actions else 1
        self._known: tuple[list[Array], Array] | None = None
        if not axes:
            self._axes, self._values = axes, self._search(fit.space.complete(np.empty((1, 0))))
            return
        axes = self._with_margins(axes)
        for _ in range(_MAX_ROUNDS):
            self._tabulate(axes)
            axes = [
                subdivided(axis, np.where(self._missed(j), _PIECES[len(axes)], 1))
                for j, axis in enumerate(axes)
            ]
            if _size(fit, axes) > budget or _size(fit, axes) == _size(fit, self._axes):
                break

    def _search(self, X: Array) -> Array:
        fit = self._fit
        batch = Batch.of(fit.space, X, fit.rule)
        fit.operator.step(fit.function, batch)  # Neighbouring states share their search.
        options, chances = batch.memory.get("options") or fit.options(X)
        columns = options.transpose(1, 0, 2).reshape(len(X), -1)
        return np.hstack([columns, chances.T]) if self._n_options > 1 else columns

    def _with_margins(self, axes: list[Array]) -> list[Array]:
        """Extend the axes a little way towards where next period's states go."""
        fit, equations = self._fit, self._equations
        X = fit.space.complete(cartesian([axis[[0, len(axis) // 2, -1]] for axis in axes]))
        y = fit.policy(X)
        known = np.flatnonzero(np.isfinite(y).all(1))
        xs, ys, eps = Batch.of(fit.space, X[known], fit.rule).expand(y[known])
        reached, n_gaps = equations.move_on(xs, ys, eps, xs), _FIRST_KNOTS[len(axes)] - 1

        def margin(axis: Array, farthest: float) -> Array:
            reach = np.clip(farthest - axis[-1], 0, _MARGIN * np.ptp(axis))
            return (
                axis[-1] + np.linspace(0, reach, int(n_gaps * reach / np.ptp(axis) + 0.9) + 1)[1:]
            )

        ends = zip(np.nanmin(reached, 0), np.nanmax(reached, 0))
        return [extended(axis, margin, pair) for axis, pair in zip(axes, ends)]

    def _on_mesh(self, fine: list[Array], X: Array) -> Array:
        """The searches ``(*points, cells, columns)``. Those of the last mesh are not repeated."""
        shape = (*map(len, fine), self._fit.space.n_cells)
        if self._known is None:
            return self._search(X).reshape(*shape, -1)
        old_axes, old = self._known
        places = np.ix_(*[np.searchsorted((a[1:] + a[:-1]) / 2, b) for a, b in zip(fine, old_axes)])
        values, new = np.empty((*shape, old.shape[-1])), np.ones(shape, bool)
        values[places], new[places] = old, False
        values[new] = self._search(X[new.ravel()])
        return values

    def _tabulate(self, axes: list[Array]) -> None:
        """Fit a spline on these axes, and mark the gaps in which it misses the searched policy."""
        space, d = self._fit.space, len(axes)
        fine = [subdivided(axis, 2) for axis in axes]
        X = space.complete(cartesian(fine))
        values = self._on_mesh(fine, X)
        self._axes, self._known = axes, (fine, values)
        self._edges = [np.append(axis[:-1], np.nextafter(axis[-1], np.inf)) for axis in axes]
        # On a line, knots are cheap. A cubic would ripple beside the jumps that actions make.
        cubic = d > 1 and (self._equations.actions is None or space.draws_actions)
        knots = [np.delete(axis, [1, -2]) for axis in axes] if cubic else axes
        spline = SplineCollocation(knots=knots, degree=3 if cubic else 1)
        at_knots = np.nan_to_num(values[(slice(None, None, 2),) * d])
        self._function = Approximation(spline, space)
        self._function.place(cartesian(axes))
        self._function.fit(at_knots.reshape(-1, values.shape[-1]))
        flat = values.reshape(len(X), -1)
        wrong = ~(abs(self._function(X) - flat) <= self._tolerance * self._scales(X, flat)).all(1)
        wrong = wrong.reshape(values.shape[:-1])
        for j in range(d):  # A gap is missed if its middle or an end is.
            along = np.moveaxis(wrong, j, 0)
            wrong = np.moveaxis(along[:-1:2] | along[1::2] | along[2::2], 0, j)
        # One more gap at each end stands for all that is beyond.
        self._wrong = np.pad(wrong, [(1, 1)] * d + [(0, 0)], constant_values=True)

    def _missed(self, j: int) -> Array:
        inner = self._wrong[(slice(1, -1),) * len(self._axes)]
        return np.any(np.moveaxis(inner, j, 0).reshape(inner.shape[j], -1), axis=1)

    def _scales(self, X: Array, table: Array) -> Array:
        """Return what each entry's error is measured against. An action must be exact."""
        equations, k = self._equations, self._equations.n_controls
        scales, promised = np.ones(table.shape), self._fit.promises(X)
        for first in range(0, self._n_options * k, k):
            y = table[:, first : first + k]
            size = nonzero(np.fmax.reduce(abs(y[promised]), axis=0))
            scales[:, first : first + k] = (
                self._fit.operator.control_scales(X, y, size) if equations.has_bounds else size
            )
            scales[:, first : first + equations.n_action_columns] *= _EXACT / self._tolerance
        return scales

    def __call__(self, x: Array, draws: Array | None = None) -> Array:
        cells, k = self._fit.space.cells, self._equations.n_controls
        cell = 0 if cells is None else cells.index_of(x)
        table = self._function(x) if self._axes else self._values[cell]
        y = table[:, :k]
        if self._n_options > 1:
            chances = np.maximum(table[:, -self._n_options :], 0)
            option = chances.argmax(1) if draws is None else pick(chances, draws[:, -1])
            y = np.take_along_axis(table, option[:, None] * k + np.arange(k), 1)
        if not self._axes:
            return y
        gaps = [np.searchsorted(edges, column, "right") for edges, column in zip(self._edges, x.T)]
        y = self._made_exact(x, np.array(y, order="F"))
        if len(rows := np.flatnonzero(self._wrong[(*gaps, cell)])):
            search = self._fit.policy_given(self._fit.function)
            y[rows] = search(take_rows(x, rows), None if draws is None else draws[rows])
        return y

    def _made_exact(self, x: Array, y: Array) -> Array:
        """Take the rounding out of the actions, and keep the other controls within their bounds."""
        for j, listed in enumerate(self._actions):
            y[:, j] = listed.values[listed.index_of(y[:, j])]
        return clip(y, self._equations.bounds(x, y))
