"""Where paths from the user's box go under a tabulated solution, and how much each place counts."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._numerics.arrays import Array, nonzero
from ..._numerics.newton import clip
from ..._numerics.splines import tensor_local
from ..._numerics.tensor import Interpolant
from ..._parts.defaults import is_finite_lived
from ..._records import Fit
from ...operators import Batch
from ...problems._space import pick
from ..probes import spread_to_boundary

#: The paths, and the most periods of each.
_N_PATHS, _N_PERIODS = 512, 100
#: After the first few, they end when this share of their discounted mass is left.
_FEWEST_PERIODS, _LEFT = 10, 0.05
#: A model's equations have no discount factor. A place counts this much less for each period.
_DECAY = 0.95
#: Beside each move, another is noted whose normal scores are this many times as large. With their
#: true weights, these show how much mass lies far out.
_SPREAD = 2.0


class Visits(NamedTuple):
    """Full states, before and after the shock, with their discounted probabilities."""

    points: Array
    mass: Array
    #: The kernel through which each was reached.
    kernels: Array
    #: Some states on the way, and the choices that were made at them.
    states: Array
    choices: Array


def joined(parts: Iterable[Visits]) -> Visits:
    return Visits(*map(np.concatenate, zip(*parts)))


def probe_states(fit: Fit, n: int) -> Array:
    """Spread full states over the user's box, its boundary and the cells."""
    X, cells = spread_to_boundary(fit.space.domain, n), fit.space.cells
    X = np.clip(X, fit.solved_box.lower, fit.solved_box.upper)
    if cells is None:
        return X
    return np.hstack([X, cells.values[np.random.default_rng(0).permutation(n) * cells.size // n]])


class MeshPolicy:
    """The choices at the nodes, read between them: the nearest action, and linear controls."""

    def __init__(self, fit: Fit, batch: Batch, targets: Array) -> None:
        self._fit, self._equations, memory = fit, fit.equations, batch.memory
        operator: Any = fit.operator
        self._axes = [Interpolant(nodes, 1, "clip") for nodes in operator.mesh.nodes]
        self._controls, self._memory = memory.get("starts", targets[None]), memory

    def __call__(self, x: Array, rng: np.random.Generator) -> Array:
        equations, cells, each = self._equations, self._fit.space.cells, np.arange(len(x))
        parts = [axis.local(column) for axis, column in zip(self._axes, x.T)]
        rows, weights = tensor_local(parts, list(map(len, self._axes)))
        rows = rows if cells is None else rows * cells.size + cells.index_of(x)
        action = 0 * each
        nearest = rows[weights.argmax(0), each]
        if equations.taste_shock is not None:
            action = pick(self._memory["options"][1][:, nearest].T, rng.random(len(x)))
        elif equations.actions is not None:
            action = self._memory["best"][nearest]
        if equations.only_actions:
            return equations.actions[action]
        y = np.einsum("wn,wnk->nk", weights, self._controls[action, rows])
        if equations.actions is not None:
            y[:, : equations.n_action_columns] = equations.actions[action]
        return clip(y, equations.bounds(x, y))


def worst_states(X: Array, errors: Array) -> Array:
    """Return as many states as there are paths, most of them where the errors are largest."""
    total = np.cumsum((errors / nonzero(errors.max())) ** 3)
    return X[np.searchsorted(total, total[-1] * (np.arange(_N_PATHS) + 0.5) / _N_PATHS)]


def follow(fit: Fit, policy: MeshPolicy, starts: Array | None = None) -> Visits:
    """Follow paths until they end or, in an infinite life, a steered variable leaves the mesh.

    By default they start all over the user's box.
    """
    rng = np.random.default_rng(0)
    moves: list[tuple[Visits, Array, Array]] = []
    x = _starts(fit) if starts is None else starts
    mass = np.full(len(x), 1 / len(x))
    while len(moves) < _N_PERIODS and mass.sum() > _LEFT * (len(moves) > _FEWEST_PERIODS):
        moves.append(_move(fit, policy, x, mass, rng))
        x, mass = moves[-1][1:]
    return joined(move[0] for move in moves)


def _starts(fit: Fit) -> Array:
    """In a finite life, the paths from the boundary begin at the first age, and so go furthest."""
    X, cells = probe_states(fit, _N_PATHS), fit.space.cells
    if cells is not None and is_finite_lived(fit.operator):
        first = cells.values[cells.numbers(fit.operator.stages[-1].combinations)]
        X[: _N_PATHS // 4, -cells.n_dims :] = np.resize(first, (_N_PATHS // 4, cells.n_dims))
    return X


def _move(
    fit: Fit, policy: MeshPolicy, x: Array, mass: Array, rng: np.random.Generator
) -> tuple[Visits, Array, Array]:
    """Take one step. Return what it visits, and the states and masses that go on."""
    operator: Any = fit.operator
    equations, space, box, y = fit.equations, fit.space, fit.solved_box, policy(x, rng)
    mass = mass * _survival(fit, x, y)
    x, y, mass = _rows(mass > 0, x, y, mass)
    if not len(x):
        return Visits(x, mass, mass.astype(int), x, y), x, mass
    *draws, odds = _draws(space, len(x), rng)
    ahead, unlisted = equations.advance(x, y, space.eps(x, y, draws[0]))
    points = np.vstack([equations.transition(x, y, space.eps(x, y, some)) for some in draws[1:]])
    q = operator.structure.outcomes.size
    kernels = np.broadcast_to(operator.structure.kernels_of(x, y, q), q * len(x))[: len(x)]
    points[: len(x)] = operator.mesh.placed(points[: len(x)], kernels)
    listed = np.ones(len(x), bool) if unlisted is None else ~unlisted
    seen = np.isfinite(points).all(1) & np.tile(listed, 2)
    visits = Visits(
        points[seen], np.append(mass, mass * odds)[seen] / 2, np.tile(kernels, 2)[seen], x, y
    )
    # Beyond the mesh the choices are not known, and a variable that they steer would run away.
    outside = (ahead[:, : box.n_dims] < box.lower) | (ahead[:, : box.n_dims] > box.upper)
    may_run_away = not (equations.only_actions or is_finite_lived(operator))
    lost = np.delete(outside, operator.structure.exogenous, 1).any(1) & may_run_away
    going = np.isfinite(ahead).all(1) & listed & ~lost
    return visits, ahead[going], mass[going]


def _rows(kept: Array, *arrays: Any) -> list[Array]:
    return [array[kept] for array in arrays]


def _survival(fit: Fit, x: Array, y: Array) -> Array:
    """Return how much the next period counts after each choice; 0 if it is none, or the last."""
    equations, found, rows = fit.equations, np.zeros(len(x)), np.isfinite(y).all(1)
    if not rows.any() or not fit.operator.traits.maximizes:
        return np.where(rows, _DECAY, 0.0)
    x, y = x[rows], y[rows]
    discount = _DECAY if equations.aggregates else np.ravel(equations.discount_at(x, y))
    found[rows] = discount * (equations.feasible(x, y) & ~equations.ends(x, y))
    return found


def _draws(space: Any, n: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """Draw a period's shocks; the same at the median and further out; and the latter's odds."""
    draws, law = space.draw(1, n, rng)[0], space.law
    if law is None:
        return draws, draws, draws, np.ones(n)
    scores, at = (
        rng.standard_normal((n, law.n_dims)),
        (np.arange(n), rng.integers(law.n_dims, size=n)),
    )
    scores[at] = np.clip(_SPREAD * scores[at], -6, 6)
    odds = _SPREAD * np.exp(-(scores[at] ** 2) * (1 - _SPREAD**-2) / 2)
    others = [law.from_uniform(ndtr(z)) for z in (0 * scores, scores)]
    return draws, *(np.hstack([eps, draws[:, law.n_dims :]]) for eps in others), odds
