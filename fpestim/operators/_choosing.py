"""The best choice at each state: among finite actions, between bounds, or both."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Array, row_blocks, take_rows
from .._numerics.maximize import evaluate_copies, maximize
from .._numerics.neighbours import follow_peaks, local_peaks, maximize_along_lines
from ..problems._bellman import BellmanEquations
from ._batch import Batch

#: ``worth(y, rows)``: what controls ``(r, k)`` are worth at those rows of the batch.
Worth = Callable[[Array, Array], Array]

#: Actions whose worth differs by this share tie, and the first is taken, so the policy is stable.
_TIE = 1e-14
#: A shortcut is right if it agrees with the full expectation to this share.
_AGREEMENT = 1e-9
#: A line across the box has at least this many states that are searched in full.
_ANCHORS = 48


@dataclass(frozen=True)
class Choice:
    """All are NaN at a state that has no feasible choice."""

    controls: Array
    value: Array
    #: As ``BoundOperator.options`` gives them.
    options: Array
    chances: Array
    #: The best controls under each action, ``(a, n, k)``, from which the next search starts.
    starts: Array
    #: The number of the best action, ``(1, n)``.
    best: Array
    #: How many choices were tried at a state, on average.
    trials: float


class Chooser:
    """``quickly`` is a cheaper ``worth`` for the search, which is checked at its result.

    In a step, as opposed to a policy, states that lie close together on a line share their search,
    and it does not matter which of two equal actions is taken. If the batch is ``hasty``, each
    search first climbs from the ``"starts"`` in its memory, and ends if it finds a peak within
    their ``"leeway"``.
    """

    def __init__(
        self,
        equations: BellmanEquations,
        batch: Batch,
        worth: Worth,
        quickly: Worth | None,
        in_step: bool,
    ) -> None:
        self._equations, self._batch = equations, batch
        self._worth, self._quickly, self._n_trials = worth, quickly, 0
        # Under taste shocks every action counts, and not only the one that was best.
        self._near = batch.near if equations.taste_shock is None else None
        self._k, d = equations.n_action_columns, equations.space.domain.n_dims
        one_control = equations.n_controls == self._k + 1 and self._near is None
        self._breaks_ties = not in_step
        #: The continuous state along which the lines run.
        self._axis = d - 1 if in_step and d and one_control else None

    def choose(self, tabulated: Callable[[Array], Array] | None) -> Choice:
        """``tabulated`` gives what each finite action is worth at some rows, if that is known."""
        equations, X = self._equations, self._batch.X
        width = equations.n_choices * (2 if equations.only_actions else 40)
        order = np.arange(len(X))
        if self._axis is not None:
            order = np.lexsort([X[:, self._axis], *np.delete(X, self._axis, axis=1).T])
            width //= 3
        blocks = [self._choose(order[rows], tabulated) for rows in row_blocks(len(X), width)]
        back = np.argsort(order)
        controls, value = (np.concatenate(part)[back] for part in list(zip(*blocks))[:2])
        options, chances, starts, taken = (
            np.concatenate(part, axis=1)[:, back] for part in list(zip(*blocks))[2:]
        )
        return Choice(controls, value, options, chances, starts, taken, self._n_trials / len(X))

    def _choose(self, rows: Array, tabulated: Any) -> tuple[Array, ...]:
        equations = self._equations
        if equations.only_actions:
            assert equations.actions is not None
            shape = (len(equations.actions), len(rows), equations.n_controls)
            options = np.broadcast_to(equations.actions[:, None], shape)
            worth = tabulated(rows) if tabulated else evaluate_copies(self._worth, options, rows)
            starts = options[:0]
        else:
            options, worth = self._search(rows)
            starts = options
        chosen, each = worth.argmax(0), np.arange(len(rows))
        best = worth[chosen, each]
        if self._breaks_ties:
            chosen = (worth >= best - _TIE * abs(best)).argmax(0)
        controls = options[chosen, each]
        value = np.where(best > -np.inf, best, np.nan)
        controls = np.where(np.isnan(value)[:, None], np.nan, controls)
        if (scale := equations.taste_shock) is None:
            return controls, value, controls[None], np.ones((1, len(rows))), starts, chosen[None]
        odds = np.exp((worth - value) / scale)
        total = odds.sum(0)
        return controls, value + scale * np.log(total), options, odds / total, starts, chosen[None]

    def _problems(self, rows: Array) -> "_Problems":
        equations, last = self._equations, self._batch.memory.get("starts")
        x = take_rows(self._batch.X, rows)
        if self._near is not None:
            y = np.array(self._near[rows])
            lower, upper = equations.bounds(x, y) or (y, y)
            return _Problems(rows, y, lower, upper, np.full(y.shape, np.inf))
        if self._k:
            _, y, *bounds = equations.options(x)
        else:
            y, bounds = equations.guess(x), list(equations.bounds(x) or ())
        y = np.nan_to_num(y if last is None else last[:, rows].reshape(y.shape))
        given = self._batch.memory.get("leeway")
        leeway = np.full(y.shape, np.inf) if given is None else given[:, rows].reshape(y.shape)
        return _Problems(np.tile(rows, len(y) // len(rows)), y, bounds[0], bounds[1], leeway)

    def _search(self, rows: Array) -> tuple[Array, Array]:
        """For each action, the best controls ``(a, n, k)`` and their worth ``(a, n)``."""
        problems, worth, k = self._problems(rows), self._quickly or self._worth, self._k
        owner, y, lower, upper, _ = problems
        value, is_open = np.full(len(y), np.nan), ~np.any(lower > upper, axis=1) | (k == 0)

        def solve(which: Array, worth: Worth, thorough: bool) -> None:
            if len(which := np.flatnonzero(which & is_open)):
                y[which, k:], value[which] = self._solve(problems.some(which), worth, thorough)

        # An action such as doing nothing may leave no choice at all.
        if len(pinned := np.flatnonzero(is_open & (lower == upper)[:, k:].all(1))):
            y[pinned, k:], is_open[pinned] = lower[pinned, k:], False
            found = evaluate_copies(self._worth, y[None, pinned], owner[pinned])[0]
            value[pinned] = np.where(found > -np.inf, found, np.nan)
        if self._batch.hasty and "starts" in self._batch.memory and is_open.any():
            y[is_open, k:], value[is_open] = self._climb(problems.some(is_open), worth)
        solve(np.isnan(value), worth, thorough=k == 0)
        if k and self._near is None:  # An action is often infeasible; seldom all of them are.
            stuck = np.isnan(value).reshape(-1, len(rows)).all(0)
            solve(np.tile(stuck, len(y) // len(rows)), worth, thorough=True)
        if self._quickly is not None and len(found := np.flatnonzero(~np.isnan(value))):
            gap = abs(self._worth(y[found], owner[found]) - value[found])
            size = np.maximum(abs(value[found]), np.median(abs(value[found])))
            if not (gap <= _AGREEMENT * size).all():
                solve(is_open, self._worth, thorough=True)
        value = np.where(np.isnan(value), -np.inf, value)
        return y.reshape(-1, len(rows), y.shape[1]), value.reshape(-1, len(rows))

    def _objective(self, problems: "_Problems", worth: Worth) -> Worth:
        """Return the worth as a function of the continuous controls, at some of the problems."""

        def objective(free: Array, places: Array) -> Array:
            self._n_trials += len(free)
            return worth(problems.whole(free, places), problems.owner[places])

        return objective

    def _climb(self, problems: "_Problems", worth: Worth) -> tuple[Array, Array]:
        """The continuous controls on the starts' own hills; where that fails, the value is NaN."""
        start, lower, upper, leeway = (table[:, self._k :] for table in problems[1:])
        start = np.clip(start, lower, upper)
        y, value = local_peaks(self._objective(problems, worth), start, lower, upper)
        return y, np.where((abs(y - start) <= leeway).all(1), value, np.nan)

    def _solve(self, problems: "_Problems", worth: Worth, thorough: bool) -> tuple[Array, Array]:
        """The continuous controls, with the actions held."""
        k, X, objective = self._k, self._batch.X, self._objective(problems, worth)
        owner, y, lower, upper, _ = problems

        def search(some: Array) -> tuple[Array, Array]:
            def feasible(free: Array, places: Array) -> Array:
                x = take_rows(X, owner[some[places]])
                return self._equations.feasible(x, problems.whole(free, some[places]))

            return maximize(
                lambda free, places: objective(free, some[places]),
                *(table[some, k:] for table in (y, lower, upper)),
                thorough=thorough,
                rugged=k > 0,
                feasible=feasible,
            )

        if self._near is not None:
            return follow_peaks(objective, y[:, k:], lower[:, k:], upper[:, k:])
        if self._axis is None or (thorough and k):
            return search(np.arange(len(y)))
        others = np.hstack([y[:, :k], np.delete(X[owner], self._axis, axis=1)])
        line = np.cumsum(np.append(0, (others[1:] != others[:-1]).any(1)))
        unit = 2 * self._equations.space.domain.half_width[self._axis] / _ANCHORS
        bounds, cost = (lower[:, k], upper[:, k]), 1 if self._quickly else self._batch.n_nodes
        return maximize_along_lines(
            objective, search, *bounds, line, X[owner, self._axis] / unit, cost
        )


class _Problems(NamedTuple):
    """Searches for the continuous controls: their rows of the batch, their starts and bounds."""

    owner: Array
    y: Array
    lower: Array
    upper: Array
    leeway: Array

    def whole(self, free: Array, places: Array) -> Array:
        """Put the actions of some problems before trials of their continuous controls."""
        k = self.y.shape[1] - free.shape[1]
        return np.concatenate([self.y.T[:k].take(places, axis=1), free.T]).T if k else free

    def some(self, which: Array) -> "_Problems":
        return _Problems(*(table[which] for table in self))
