"""How a model's continuous shocks act on the post-decision state.

The post-decision state p is next period's state at the median shock. Probing ``transition`` shows
whether each variable is x′ⱼ = aⱼ(eps) pⱼ + bⱼ(eps). The functions a and b make a *kernel*, which
may depend on the cell, the action and the outcome of the discrete shocks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._numerics.arrays import Array, nonzero, tile_rows
from .._numerics.newton import clip
from ..spaces import Box, Normal
from ..spaces._shocks import Independent
from ._bellman import BellmanEquations
from ._equations import Equations, inside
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
#: The shocks are tried one at a time at this quantile, and together at so many random ones.
_QUANTILE, _N_JOINT_TRIALS = 0.9, 3


class NoStructure(ValueError):
    """The model does not have the form that the post-decision state needs."""


class Shock(NamedTuple):
    """One of the independent variables that make up a law, and how it moves each column of that."""

    law: Any
    loading: Array

    def moves(self, values: Array) -> Array:
        """Return how far the law's columns lie from their medians, at these ``(q, 1)`` values."""
        return (values - self.law.from_uniform(np.full((1, 1), 0.5))) * self.loading


def independent_shocks(law: Any) -> list[Shock]:
    """Split a continuous law into independent variables."""
    if isinstance(law, Independent):
        parts = zip(law.parts, law.split(np.eye(law.n_dims)))
        return [
            Shock(s.law, at @ s.loading) for part, at in parts for s in independent_shocks(part)
        ]
    if isinstance(law, Normal):
        return [Shock(Normal(std=1), loading) for loading in _normal_loadings(law)]
    if isinstance(law, Box):
        return list(map(Shock, map(Box, law.lower, law.upper), np.eye(law.n_dims)))
    return [] if law is None else [Shock(law, np.ones(1))]


def _normal_loadings(law: Normal) -> list[Array]:
    """Give each column as much noise of its own as possible; the rest is common to several.

    The own noise smooths a kink, so that the common part, which costs more, needs few nodes.
    """
    correlation, found = law.cov / np.outer(nonzero(law.std), nonzero(law.std)), []
    n_blocks, block = connected_components(correlation != 0)
    for members in (np.eye(law.n_dims)[block == b] for b in range(n_blocks)):
        values, vectors = np.linalg.eigh(members @ correlation @ members.T)
        variances = np.append(values - values[0], np.full(len(values), values[0]))
        directions = np.vstack([vectors.T @ members, members])[variances > ROUNDING]
        found += list(np.sqrt(variances[variances > ROUNDING])[:, None] * directions * law.std)
    return found


class Probes(NamedTuple):
    """States, controls and shocks, with the continuous shocks at their median."""

    x: Array
    y: Array
    eps: Array
    #: The rows after which the problem goes on.
    going: Array


@dataclass(frozen=True, eq=False)
class Kernel:
    """One way for the shocks to act, with the probes from which it is read."""

    probes: Probes
    #: For each variable, the shocks that move it alone.
    own: list[list[int]]
    #: Each other shock, with the variables that it moves. These act before the own shocks.
    common: list[tuple[int, Array]]


class Structure:
    """A model's kernels. It raises ``NoStructure`` if the model has none."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self.space = equations, (space := equations.space)
        self._d, law = space.domain.n_dims, space.law
        self.shocks = independent_shocks(law)
        self._median = None if law is None else law.from_uniform(np.full((1, law.n_dims), 0.5))
        self._rng = np.random.default_rng(0)
        #: The rule whose only node is the median.
        self.rule = None if self._median is None else (self._median, np.ones(1))
        self.outcomes = space.outcomes(self.rule)
        #: Whether the chain's move matters only through its value, and is averaged over at once.
        self.averages_chain = space.chain is not None and self._ignores_the_chain()
        self.outcomes = Outcomes(space.shocks, self.rule, space.chances, self.averages_chain)
        self._find_kernels()
        self.predetermined = self._find_predetermined()
        self.exogenous = self._find_exogenous()
        self.wandering = self._find_wandering()

    def maps(self, kernel: Kernel, moves: Array) -> tuple[Array, Array]:
        """Return a and b, each ``(q, d)``, for q moves of the shocks from their median."""
        a, b = self._regress(kernel.probes, 1, moves)
        return a[:, 0], b[:, 0]

    def kernels_of(self, x: Array, y: Array) -> Array | int:
        """Return the number of the kernel for each outcome and then each row of ``x`` and ``y``."""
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
        return self._numbers[:, action, cell].ravel()

    def _find_predetermined(self) -> list[int]:
        """Find the variables whose post-decision value no choice or discrete shock moves."""
        x = self._states(self._rng.integers(self.space.n_cells, size=_N_SHARED_PROBES))
        one, other = (self._probes(x, *self._any(len(x))) for _ in range(2))
        gaps = self._moved(one) - self._moved(other)
        return np.flatnonzero(~(abs(gaps[:, : self._d]) > self._rounding).any(0)).tolist()

    def _find_exogenous(self) -> list[int]:
        """Find the predetermined variables that depend on no other continuous state."""
        probes, found = self.any_probes(), []
        for j in self.predetermined:
            x = np.array(probes.x)
            others = np.arange(self._d) != j
            x[:, : self._d][:, others] = np.roll(x[:, : self._d][:, others], 1, axis=0)
            gaps = self._moved(self._probes(x, *self._any(len(x)))) - self._moved(probes)
            found += [j] * (not (abs(gaps[:, j]) > self._rounding[j]).any())
        return found

    def _find_wandering(self) -> list[int]:
        """Find the exogenous variables that shocks move, and that nothing pulls back."""
        probes, found = self.any_probes(), []
        points = self._moved(probes)
        rows = np.isfinite(points).all(1)
        for j in self.exogenous if rows.sum() > 1 else ():
            moved = any(k.own[j] or any(j in some for _, some in k.common) for k in self.kernels)
            if moved and np.polyfit(probes.x[rows, j], points[rows, j], 1)[0] > _UNIT:
                found.append(j)
        return found

    def any_probes(self) -> Probes:
        """Draw states from all cells, with any action and any outcome."""
        x = self._states(self._rng.integers(self.space.n_cells, size=_N_SHARED_PROBES))
        return self._probes(x, *self._any(len(x)))

    def misfit(self, x: Array, y: Array, rng: np.random.Generator) -> Array:
        """Mark the rows at which the model's own ``transition`` is not what its kernel says."""
        now = self._now(x)
        outcome = rng.integers(self.outcomes.size, size=len(x))
        at = outcome * len(x) + np.arange(len(x))
        probes = Probes(x, y, self.outcomes.eps(len(x), now)[at], np.ones(len(x), bool))
        numbers = np.broadcast_to(self.kernels_of(x, y), self.outcomes.size * len(x))[at]
        p, moves = self._moved(probes), self._random_moves(rng, len(x))
        actual = self._moved(probes._replace(eps=self._shifted(probes.eps, moves, rng)))
        for number in np.unique(numbers):
            rows = numbers == number
            a, b = self.maps(self.kernels[number], moves[rows])
            p[rows, : self._d] = a * p[rows, : self._d] + b
        allowed = np.append(self._rounding, np.zeros(self.space.n_discrete))
        return np.any(abs(actual - p) > _LENIENCE * (allowed + ROUNDING * abs(p)), axis=1)

    @property
    def _rounding(self) -> Array:
        box = self.space.domain
        return ROUNDING * (box.half_width + abs(box.center))

    def _find_kernels(self) -> None:
        """Probe each case, and keep one kernel for all cases that share it."""
        trials = self._trial_moves()
        shape = self.outcomes.size, self._equations.n_choices, self.space.n_cells
        n_cases = int(np.prod(shape))
        if n_cases > 1 and self.shocks and n_cases * _N_PROBES * len(trials) <= _MAX_ROWS:
            cases = np.repeat(np.arange(n_cases), _N_PROBES)
            outcome, action, cell = np.unravel_index(cases, shape)
            probes = self._probes(self._states(cell), action, outcome)
        else:
            probes, n_cases = self.any_probes(), 1
        a, b = self._regress(probes, n_cases, trials, check=True)
        marks = np.concatenate([a, b * ROUNDING / self._rounding]).transpose(1, 0, 2)
        counts = probes.going.reshape(n_cases, -1).sum(1)
        marks = marks.reshape(n_cases, -1).round(7) + 0.0
        marks[counts == 0] = marks[counts.argmax()]
        order = np.argsort(-counts, kind="stable")
        _, first, numbers = np.unique(marks[order], True, True, axis=0)
        self._numbers = np.resize(numbers.ravel()[np.argsort(order)], shape)
        each = [np.split(part, n_cases) for part in probes]
        self.kernels = [
            self._kernel(Probes(*(part[case] for part in each)), a[:, case], b[:, case], trials)
            for case in order[first]
        ]

    def _kernel(self, probes: Probes, a: Array, b: Array, trials: Array) -> Kernel:
        """Sort the shocks by the variables that they move, and check that they act in turn."""
        s, rows = len(self.shocks), np.flatnonzero(probes.going)[: 4 * _N_PROBES]
        moved = (abs(a[:s] - 1) > ROUNDING) | (abs(b[:s]) > self._rounding)
        alone = moved.sum(1) <= 1
        own = [np.flatnonzero(alone & column).tolist() for column in moved.T]
        common = [(i, np.flatnonzero(moved[i])) for i in np.flatnonzero(~alone).tolist()]
        kernel = Kernel(Probes(*(part[rows] for part in probes)), own, common)
        values = self._joint_trials
        turns = [[i] for i, _ in common[::-1]] + own
        scale, shift = np.ones_like(a[s:]), np.zeros_like(b[s:])
        for turn in filter(None, turns):
            by, plus = self.maps(kernel, np.sum([values[i] for i in turn], axis=0))
            scale, shift = by * scale, by * shift + plus
        allowed = _LENIENCE * self._rounding
        if (abs(scale - a[s:]) > _LENIENCE * ROUNDING).any() or (
            abs(shift - b[s:]) > allowed
        ).any():
            raise NoStructure("its shocks do not act on the states one after another")
        return kernel

    @cached_property
    def _joint_trials(self) -> list[Array]:
        """Each shock's moves in the trials of all shocks together."""
        draws = self._rng.uniform(0.02, 0.98, (len(self.shocks), _N_JOINT_TRIALS, 1))
        return [shock.moves(shock.law.from_uniform(u)) for shock, u in zip(self.shocks, draws)]

    def _trial_moves(self) -> Array:
        if not self.shocks:
            return np.zeros((1, 0 if self._median is None else self._median.size))
        one = np.full((1, 1), _QUANTILE)
        alone = [shock.moves(shock.law.from_uniform(one)) for shock in self.shocks]
        return np.vstack([*alone, sum(self._joint_trials)])

    def _random_moves(self, rng: np.random.Generator, n: int) -> Array:
        law = self.space.law
        return np.zeros((n, 0)) if law is None else law.draw(n, rng) - self._median

    def _shifted(self, eps: Array, moves: Array, rng: np.random.Generator | None = None) -> Array:
        """Move the continuous shocks; with ``rng``, also a chain that is said not to matter."""
        eps, columns, chain = np.array(eps), self.space.shocks.columns, self.space.chain
        eps[:, columns.get("law", [])] += moves
        if rng is not None and chain is not None and self.averages_chain:
            eps[:, columns["chain"]] = chain.values[rng.integers(len(chain.values), size=len(eps))]
        return eps

    def _regress(
        self, probes: Probes, n_cases: int, moves: Array, check: bool = False
    ) -> tuple[Array, Array]:
        """Fit a and b, each ``(q, n_cases, d)``, to the probes of some cases."""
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
        if check and change[..., d:].any():
            raise NoStructure("a continuous shock moves a discrete state")
        if check:
            gaps = abs(change[..., :d] - (slope * p + shift) * used)
            if (wrong := (gaps > self._rounding + ROUNDING * abs(p)).any((0, 1, 2))).any():
                name = (self.space.names or ())[wrong.argmax()]
                raise NoStructure(f"its shocks do more to {name!r} than to scale and shift it")
        return 1 + slope[:, :, 0], shift[:, :, 0]

    def _moved(self, probes: Probes) -> Array:
        """Return next period's states without the chain; NaN where the problem does not go on."""
        k, rows = self._d + self.space.n_discrete, np.flatnonzero(probes.going)
        found = np.full((len(probes.x), k), np.nan)
        if len(rows):
            found[rows] = self._equations.transition(*(part[rows] for part in probes[:3]))[:, :k]
        return found

    def _ignores_the_chain(self) -> bool:
        probes, chain = self.any_probes(), self.space.chain
        assert chain is not None
        eps, drawn = np.array(probes.eps), self._rng.integers(len(chain.values), size=len(probes.x))
        eps[:, self.space.shocks.columns["chain"]] = chain.values[drawn]
        return not (abs(self._moved(probes._replace(eps=eps)) - self._moved(probes)) > 0).any()

    def _any(self, n: int) -> tuple[Array, Array]:
        """Draw actions and outcomes."""
        sizes = self._equations.n_choices, self.outcomes.size
        return self._rng.integers(sizes[0], size=n), self._rng.integers(sizes[1], size=n)

    def _states(self, cell: Array) -> Array:
        x = self.space.domain.from_uniform(self._rng.uniform(0.02, 0.98, (len(cell), self._d)))
        return x if self.space.cells is None else np.hstack([x, self.space.cells.values[cell]])

    def _now(self, x: Array) -> Array | None:
        return None if self.space.chain is None else self.space.chain.index_of(x)

    def _probes(self, x: Array, action: Array, outcome: Array) -> Probes:
        """Give states these actions and outcomes, and controls anywhere between their bounds."""
        equations, n = self._equations, len(x)
        y = equations.guess(x) if equations.actions is None else equations.actions[action]
        if (bounds := equations.bounds(x, y)) is not None:
            y = y if equations.actions is None else inside(*bounds)
            between = bounds[0] + self._rng.uniform(0.05, 0.95, y.shape) * (bounds[1] - bounds[0])
        if not equations.only_actions:
            y = clip(y + 0.05 * equations.scale * self._rng.uniform(-1, 1, y.shape), bounds)
        eps = self.outcomes.eps(n, self._now(x))[outcome * n + np.arange(n)]
        if not isinstance(equations, BellmanEquations):
            return Probes(x, y, eps, np.all(np.isfinite(y), axis=1))
        y = y if bounds is None else np.where(np.isfinite(between), between, y)
        return Probes(x, y, eps, np.isfinite(y).all(1) & ~equations.ends(x, y))
