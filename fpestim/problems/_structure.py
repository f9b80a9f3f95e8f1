"""How a model's continuous shocks act on the post-decision state.

The post-decision state p is next period's state at the median shock. Probing ``transition`` shows
whether each variable is x′ⱼ = aⱼ(eps) pⱼ + bⱼ(eps). The functions a and b make a *kernel*, which
may depend on the cell, the action and the outcome of the discrete shocks. A shock that acts in any
other way is *enumerated*: each node of its rule is an outcome, with a post-decision state of its
own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array, nonzero, tile_rows
from .._numerics.newton import clip
from ._bellman import BellmanEquations
from ._equations import Equations, inside
from ._independent import Shock, fewest, independent_shocks
from ._outcomes import Outcomes

#: The states and controls that are tried for each kernel, and for one that all cases share.
_N_PROBES, _N_SHARED_PROBES = 6, 500
#: With more rows than this, kernels are not told apart: one must serve all cases.
_MAX_ROWS = 1_000_000
#: Two states are the same if they differ by this share of the box's width.
ROUNDING = 1e-9
#: What is worked out from the probes, and used elsewhere, may err by this many times that.
_LENIENCE = 1e3
#: A variable that keeps this share of its distance from the mean is as good as a random walk.
_UNIT = 0.975
#: The kernels are read at these quantiles of each shock, and checked at so many further probes.
_QUANTILES, _N_CHECKS = np.array([[0.1], [0.9]]), 2000
#: No rule has nodes beyond this normal score.
_FARTHEST = 6.5


class Probes(NamedTuple):
    """States, controls and shocks, with those that the kernels cover at their median."""

    x: Array
    y: Array
    eps: Array
    #: The rows after which the problem goes on.
    going: Array

    def under(self, eps: Array) -> "Probes":
        """Return the same states and controls, with other shocks."""
        return Probes(self.x, self.y, eps, self.going)


@dataclass(frozen=True, eq=False)
class Kernel:
    """One way for the shocks to act, with the probes from which it is read."""

    probes: Probes
    #: For each variable, the shocks that move it alone.
    own: list[list[int]]
    #: Each other shock, with the variables that it moves. These act before the own shocks.
    common: list[tuple[int, Array]]


class Structure:
    """A model's kernels, and the shocks that they do not cover.

    A shock is also enumerated if ``is_read(columns)`` says that something other than ``transition``
    needs those columns of eps.
    """

    def __init__(self, equations: Equations, is_read: Callable[[Array], bool]) -> None:
        self._equations, self.space = equations, (space := equations.space)
        self._d, law, columns = space.domain.n_dims, space.law, space.shocks.columns
        self._law_columns = np.array(columns.get("law", []), int)
        #: The shocks that the kernels cover, and the others.
        self.shocks = independent_shocks(law)
        self.enumerated: list[Shock] = []
        self._rng = np.random.default_rng(0)
        #: The rule whose only node is the median.
        median = None if law is None else law.from_uniform(np.full((1, law.n_dims), 0.5))
        self.rule = None if median is None else (median, np.ones(1))
        self.outcomes = space.outcomes(self.rule)
        #: Whether the chain's move matters only through its value, and is averaged over at once.
        self.averages_chain = self._ignores_the_chain() and not is_read(np.array(columns["chain"]))
        self.outcomes = self.outcomes_under(self.rule)
        self._enumerate([is_read(self._law_columns[s.loading != 0]) for s in self.shocks])
        while any(faulty := self._find_kernels()):
            self._enumerate(faulty)
        self.predetermined = self._find_predetermined()
        self.exogenous = self._find_exogenous()
        self.wandering = self._find_wandering()
        self.positive = self._find_positive()

    def outcomes_under(self, rule: tuple[Array, Array] | None) -> Outcomes:
        """Return the outcomes that are summed one by one, with this rule for the enumerated."""
        return Outcomes(self.space.shocks, rule, self.space.chances, self.averages_chain)

    def maps(self, kernel: Kernel, moves: Array) -> tuple[Array, Array]:
        """Return a and b, each ``(q, d)``, for q moves of the shocks from their median."""
        a, b, _ = self._regress(kernel.probes, 1, moves)
        return a[:, 0], b[:, 0]

    def kernels_of(self, x: Array, y: Array, q: int) -> Array | int:
        """Return the number of the kernel for each of q outcomes, and then each row."""
        if len(self.kernels) == 1:
            return 0
        cells, actions = self.space.cells, self._equations.actions
        cell, action = np.zeros((2, len(x)), np.intp)
        if cells is not None:
            cell = cells.index_of(x)
        if actions is not None:
            mix = np.sqrt(np.arange(actions.shape[1]) + np.pi)
            order = np.argsort(keys := actions @ mix)
            edges = (keys[order][1:] + keys[order][:-1]) / 2
            action = order[np.searchsorted(edges, y[:, : len(mix)] @ mix)]
        return np.repeat(self._numbers[:, action, cell], q // self.outcomes.size, axis=0).ravel()

    def _find_predetermined(self) -> list[int]:
        """Find the variables whose post-decision value no choice or outcome moves."""
        x = self._states(self._rng.integers(self.space.n_cells, size=_N_SHARED_PROBES))
        one, other = (self._probes(x, *self._any(len(x))) for _ in range(2))
        gaps = self._moved(one) - self._moved(other)
        return np.flatnonzero(~(abs(gaps[:, : self._d]) > self._rounding).any(0)).tolist()

    def _find_exogenous(self) -> list[int]:
        """Find the variables that depend on no choice and on no other continuous state."""
        probes, found = self.any_probes(), []
        for j in range(self._d):
            x, others = np.array(probes.x), np.flatnonzero(np.arange(self._d) != j)
            x[:, others] = np.roll(x[:, others], 1, axis=0)
            other = self._probes(x, *self._any(len(x))).under(probes.eps)
            gaps = self._moved(other) - self._moved(probes)
            found += [j] * (not (abs(gaps[:, j]) > self._rounding[j]).any())
        return found

    def _find_wandering(self) -> list[int]:
        """Find the exogenous variables that shocks move, and that nothing pulls back."""
        probes = self.any_probes()
        x, points = probes.x, self._moved(probes.under(self.space.typical_eps(*probes[:2])))
        shocked = self._moved(probes.under(self.space.trial_eps(*probes[:2])))
        rows, moved = np.isfinite(points).all(1), (abs(shocked - points) > 0).sum(0)
        return [
            j
            for j in self.exogenous
            if moved[j] and rows.sum() > 1 and np.polyfit(x[rows, j], points[rows, j], 1)[0] > _UNIT
        ]

    def _find_positive(self) -> list[int]:
        """Find the steered variables that no choice and no shock takes below zero, such as cash."""
        box, rng = self.space.domain, self._rng
        found = [j for j in range(self._d) if box.lower[j] >= 0 and j not in self.predetermined]
        if not (found and self.shocks):
            return []
        x = self._states(rng.integers(self.space.n_cells, size=_N_CHECKS))
        x[:, : self._d] = box.from_uniform(rng.integers(2, size=(len(x), self._d)))
        probes = self._probes(x, *self._any(len(x)), at_bounds=True)
        moves = [shock.draw(len(x), rng, _FARTHEST) for shock in self.shocks]
        ahead = self._moved(probes.under(self._whole(probes.eps, moves)))
        return [j for j in found if not (ahead[:, j] < -self._rounding[j]).any()]

    def any_probes(self) -> Probes:
        """Draw states from all cells, with any action and any outcome."""
        x = self._states(self._rng.integers(self.space.n_cells, size=_N_SHARED_PROBES))
        return self._probes(x, *self._any(len(x)))

    def draw(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw an outcome for each state; and the same, with the shocks that W averages over."""
        outcome = self._eps(x, rng.integers(self.outcomes.size, size=len(x)), rng)
        return outcome, self._whole(outcome, [shock.draw(len(x), rng) for shock in self.shocks])

    def misfit(self, x: Array, y: Array, rng: np.random.Generator) -> Array:
        """Mark the rows at which the model's own ``transition`` is not what its kernel says."""
        outcome = rng.integers(self.outcomes.size, size=len(x))
        probes = Probes(x, y, self._eps(x, outcome, rng), np.ones(len(x), bool))
        return self._misfit(probes, outcome, [shock.draw(len(x), rng) for shock in self.shocks])

    def _misfit(self, probes: Probes, outcome: Array, moves: list[Array]) -> Array:
        """Let each shock make its ``moves``, in the turn that the kernels give it, and compare."""
        n, q, p = len(outcome), self.outcomes.size, self._moved(probes)
        numbers = np.broadcast_to(self.kernels_of(*probes[:2], q), q * n)[
            outcome * n + np.arange(n)
        ]
        for number in np.unique(numbers):
            rows, kernel = np.flatnonzero(numbers == number), self.kernels[number]
            turns = [([i], moved) for i, moved in kernel.common[::-1]]
            turns += [(own, np.array([j])) for j, own in enumerate(kernel.own) if own]
            for shocks, moved in turns:
                a, b = self.maps(kernel, np.sum([moves[i][rows] for i in shocks], axis=0))
                p[np.ix_(rows, moved)] = a[:, moved] * p[np.ix_(rows, moved)] + b[:, moved]
        eps = self._whole(probes.eps, moves)
        allowed = np.append(self._rounding, np.zeros(self.space.n_discrete)) + ROUNDING * abs(p)
        return np.any(abs(self._moved(probes.under(eps)) - p) > _LENIENCE * allowed, axis=1)

    @property
    def _rounding(self) -> Array:
        box = self.space.domain
        return ROUNDING * (box.half_width + abs(box.center))

    def _enumerate(self, marked: list[bool]) -> None:
        pairs = list(zip(self.shocks, marked))
        self.enumerated = fewest(self.enumerated + [shock for shock, mark in pairs if mark])
        self.shocks = [shock for shock, mark in pairs if not mark]

    def _find_kernels(self) -> list[bool]:
        """Probe each case, and keep one kernel for all that share it. Mark shocks that misfit."""
        if not self.shocks:
            self.kernels = [Kernel(self.any_probes(), [[]] * self._d, [])]
            return []
        trials = np.vstack(
            [shock.moves(shock.law.from_uniform(_QUANTILES)) for shock in self.shocks]
        )
        shape = self.outcomes.size, self._equations.n_choices, self.space.n_cells
        n_cases = int(np.prod(shape))
        if n_cases > 1 and n_cases * _N_PROBES * len(trials) <= _MAX_ROWS:
            cases = np.repeat(np.arange(n_cases), _N_PROBES)
            outcome, action, cell = np.unravel_index(cases, shape)
            probes = self._probes(self._states(cell), action, outcome)
        else:
            probes, n_cases = self.any_probes(), 1
        a, b, wrong = self._regress(probes, n_cases, trials)
        if wrong.any():
            return [bool(some.any()) for some in np.split(wrong, len(self.shocks))]
        marks = np.concatenate([a, b * ROUNDING / self._rounding]).transpose(1, 0, 2)
        counts = probes.going.reshape(n_cases, -1).sum(1)
        marks = marks.reshape(n_cases, -1).round(7) + 0.0
        marks[counts == 0] = marks[counts.argmax()]
        order = np.argsort(-counts, kind="stable")
        _, first, numbers = np.unique(marks[order], True, True, axis=0)
        self._numbers = np.resize(numbers.ravel()[np.argsort(order)], shape)
        each = [np.split(part, n_cases) for part in probes]
        self.kernels = [
            self._kernel(Probes(*(part[case] for part in each)), a[:, case], b[:, case])
            for case in order[first]
        ]
        return self._check_kernels()

    def _check_kernels(self) -> list[bool]:
        """Mark the shocks that misfit alone at many probes, or the first if they do so together."""
        x = self._states(self._rng.integers(self.space.n_cells, size=_N_CHECKS))
        action, outcome = self._any(len(x))
        probes = self._probes(x, action, outcome)
        moves = [shock.draw(len(x), self._rng) for shock in self.shocks]
        if not self._misfit(probes, outcome, moves).any():
            return []
        alone = [[move * (move is one) for move in moves] for one in moves]
        faulty = [bool(self._misfit(probes, outcome, some).any()) for some in alone]
        return [faulty[0] or not any(faulty), *faulty[1:]]

    def _kernel(self, probes: Probes, a: Array, b: Array) -> Kernel:
        """Sort the shocks by the variables that they move."""
        rows = np.flatnonzero(probes.going)[: 2 * _N_PROBES]
        by_trial = (abs(a - 1) > ROUNDING) | (abs(b) > self._rounding)
        moved: Array = np.max(by_trial.reshape(len(self.shocks), -1, self._d), axis=1)
        alone = moved.sum(1) <= 1
        own = [np.flatnonzero(alone & column).tolist() for column in moved.T]
        common = [(i, np.flatnonzero(moved[i])) for i in np.flatnonzero(~alone).tolist()]
        return Kernel(Probes(*(part[rows] for part in probes)), own, common)

    def _shifted(self, eps: Array, moves: Array | float) -> Array:
        eps = np.array(eps)
        eps[:, self._law_columns] += moves
        return eps

    def _whole(self, eps: Array, moves: list[Array]) -> Array:
        eps = self._shifted(eps, sum(moves))
        return self._with_any_chain(eps) if self.averages_chain else eps

    def _with_any_chain(self, eps: Array) -> Array:
        eps, chain = np.array(eps), self.space.chain
        assert chain is not None
        drawn = np.random.default_rng(0).integers(len(chain.values), size=len(eps))
        eps[:, self.space.shocks.columns["chain"]] = chain.values[drawn]
        return eps

    def _regress(self, probes: Probes, n_cases: int, moves: Array) -> tuple[Array, Array, Array]:
        """Fit a and b, each ``(q, n_cases, d)``, to some cases. Mark the moves that they miss."""
        q, d, repeated = len(moves), self._d, np.repeat(moves, len(probes.x), axis=0)
        x, y, eps = (tile_rows(part, q) for part in probes[:3])
        after = self._moved(Probes(x, y, self._shifted(eps, repeated), np.tile(probes.going, q)))
        before = self._moved(probes).reshape(n_cases, -1, after.shape[1])
        change = after.reshape(q, *before.shape) - before
        used = np.isfinite(change).all((0, 3))[:, :, None]
        p, change = (np.where(used, part, 0.0) for part in (before[:, :, :d], change))
        count = np.maximum(used.sum(1, keepdims=True), 1)
        centred = (p - (mean := p.sum(1, keepdims=True) / count)) * used
        spread = (centred**2).sum(1, keepdims=True)
        slope = (centred * change[..., :d]).sum(2, keepdims=True) / nonzero(spread)
        slope *= np.sqrt(spread) > _LENIENCE * self._rounding  # Otherwise p is always the same.
        shift = change[..., :d].sum(2, keepdims=True) / count - slope * mean
        gaps = abs(change[..., :d] - (slope * p + shift) * used)
        wrong = (gaps > self._rounding + ROUNDING * abs(p)).any((1, 2, 3))
        return 1 + slope[:, :, 0], shift[:, :, 0], wrong | change[..., d:].any((1, 2, 3))

    def _moved(self, probes: Probes) -> Array:
        """Return next period's states without the chain; NaN where the problem does not go on."""
        k, rows = self._d + self.space.n_discrete, np.flatnonzero(probes.going)
        found = np.full((len(probes.x), k), np.nan)
        if len(rows):
            found[rows] = self._equations.transition(*(part[rows] for part in probes[:3]))[:, :k]
        return found

    def _ignores_the_chain(self) -> bool:
        if self.space.chain is None:
            return False
        probes = self.any_probes()
        one = probes.under(self.space.trial_eps(probes.x, probes.y))
        other = one.under(self._with_any_chain(one.eps))
        return not (abs(self._moved(one) - self._moved(other)) > 0).any()

    def _any(self, n: int) -> tuple[Array, Array]:
        """Draw actions and outcomes."""
        sizes = self._equations.n_choices, self.outcomes.size
        return self._rng.integers(sizes[0], size=n), self._rng.integers(sizes[1], size=n)

    def _states(self, cell: Array) -> Array:
        x = self.space.domain.from_uniform(self._rng.uniform(0.02, 0.98, (len(cell), self._d)))
        return x if self.space.cells is None else np.hstack([x, self.space.cells.values[cell]])

    def _eps(self, x: Array, outcome: Array, rng: np.random.Generator) -> Array:
        """Return the shocks of these outcomes, with the enumerated ones at random."""
        n, now = len(x), None if self.space.chain is None else self.space.chain.index_of(x)
        eps = self.outcomes.eps(n, now)[outcome * n + np.arange(n)]
        return self._shifted(eps, sum(shock.draw(n, rng) for shock in self.enumerated))

    def _probes(self, x: Array, action: Array, outcome: Array, at_bounds: bool = False) -> Probes:
        """Give states these actions and outcomes, and controls anywhere between their bounds."""
        equations = self._equations
        y = equations.guess(x) if equations.actions is None else equations.actions[action]
        if (bounds := equations.bounds(x, y)) is not None:
            y = y if equations.actions is None else inside(*bounds)
            shares = self._rng.uniform(0.05, 0.95, y.shape)
            between = bounds[0] + (shares.round() if at_bounds else shares) * (
                bounds[1] - bounds[0]
            )
        if not equations.only_actions:
            y = clip(y + 0.05 * equations.scale * self._rng.uniform(-1, 1, y.shape), bounds)
        eps = self._eps(x, outcome, self._rng)
        if bounds is not None and (at_bounds or isinstance(equations, BellmanEquations)):
            y = np.where(np.isfinite(between), between, y)
        if not isinstance(equations, BellmanEquations):
            return Probes(x, y, eps, np.all(np.isfinite(y), axis=1))
        return Probes(x, y, eps, np.isfinite(y).all(1) & ~equations.ends(x, y))
