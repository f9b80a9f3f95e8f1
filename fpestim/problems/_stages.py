"""The order in which discrete values can be solved, where they lead only one way.

Some choices are tried in each combination of the discrete values, and the moves that are seen make
a graph. A move that the trials miss costs time only: the solver notices it while it solves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._numerics.arrays import Array, row_blocks, take_rows, tile_rows
from ._bellman import BellmanEquations
from ._equations import Equations

#: Continuous states that are tried in each combination, beside two corners of the box.
_N_STATES = 4
#: The shares of the way between its bounds at which a continuous control is tried.
_SHARES = (0.001, 0.999)
#: The quantiles of a continuous shock that are tried.
_QUANTILES = np.array([[0.001], [0.5], [0.999]])
#: With more trials than this, fewer states are tried, each with one of the outcomes in turn.
_MAX_TRIALS = 500_000
#: Each iterated stage has an overhead. Beyond this many, neighbours are iterated together;
_MAX_LOOPS = 8
#: and so they are beyond this many stages of any kind.
_MAX_STAGES = 2000


class Stage(NamedTuple):
    """Combinations that lead only to those of earlier stages, and if ``cyclic`` to each other."""

    combinations: Array
    cyclic: bool


def find_stages(equations: Equations) -> list[Stage]:
    """In the order in which they are solved. A feasible move to an unlisted value is refused."""
    cells = equations.space.cells
    if cells is None or not cells.lists:
        return [Stage(np.zeros(1, np.intp), True)]
    n = cells.n_combinations
    with np.errstate(all="ignore"):
        codes = np.concatenate([np.empty(0, np.intp), *_moves(equations)])
    start, end = np.divmod(codes, n)
    graph = sparse.csr_array((np.ones(len(codes), bool), (start, end)), (n, n))
    n_groups, group = connected_components(graph, connection="strong")
    within = group[start] == group[end]
    level = _depths(n_groups, group[start[~within]], group[end[~within]])[group]
    cyclic = np.bincount(level[start[within]], minlength=level.max() + 1) > 0
    if cyclic.sum() > _MAX_LOOPS or len(cyclic) > _MAX_STAGES:
        level, cyclic = level * _MAX_LOOPS // len(cyclic), np.ones(_MAX_LOOPS, bool)
    members = np.split(np.argsort(level, kind="stable"), np.cumsum(np.bincount(level))[:-1])
    return [Stage(some, bool(loops)) for some, loops in zip(members, cyclic)]


def trial_states(equations: Equations) -> Array:
    """Some states in each combination, which cover the box and the chain."""
    space, d = equations.space, equations.space.domain.n_dims
    combinations = np.empty((1, 0)) if space.cells is None else space.cells.combinations
    values = np.empty((1, 0)) if space.chain is None else space.chain.values
    affordable = _MAX_TRIALS // (len(combinations) * equations.n_choices)
    each = min(max(_N_STATES + 2 if d else 1, len(values)), max(affordable, 2))
    X = space.spread(each)
    if d:  # Just inside, since a face may be singular.
        X[[0, -1], :d] = space.domain.from_cube(np.outer([-0.999, 0.999], np.ones(d)))
    X[:, d + space.n_discrete :] = values[np.linspace(0, len(values) - 1, each).round().astype(int)]
    X = np.tile(X, (len(combinations), 1))
    X[:, d : d + space.n_discrete] = np.repeat(combinations, each, axis=0)
    return X


def trial_choices(equations: Equations, X: Array) -> tuple[Array, Array]:
    """Feasible pairs of states and controls: each action, the guess, and points near the bounds."""
    if equations.only_actions:
        assert equations.actions is not None
        x, y = tile_rows(X, len(equations.actions)), np.repeat(equations.actions, len(X), axis=0)
    else:
        if isinstance(equations, BellmanEquations) and equations.actions is not None:
            x, y, lower, upper = equations.options(X)
        else:
            x, y = X, equations.guess(X)
            lower, upper = equations.bounds(X) or (y, y)
        # Equations are solved where they hold, so their controls need not make sense elsewhere.
        shares = _SHARES if isinstance(equations, BellmanEquations) else ()
        others = [lower + share * (upper - lower) for share in shares]
        room = np.tile((lower <= upper).all(1), 1 + len(others))
        y = np.vstack([y, *(np.where(np.isfinite(other), other, y) for other in others)])
        x, y = tile_rows(x, 1 + len(others))[room], y[room]
    feasible = equations.feasible(x, y) if len(x) else np.zeros(0, bool)
    return take_rows(x, feasible), take_rows(y, feasible)


def has_choices(equations: Equations, X: Array) -> bool:
    """Tell whether some trial choice is feasible at each state. No two may be in one cell."""
    cells = equations.space.cells
    for rows in row_blocks(len(X), equations.n_choices):
        x = trial_choices(equations, X[rows])[0]
        if not len(x) or (cells and len(np.unique(cells.index_of(x))) < len(X[rows])):
            return False
    return True


def _moves(equations: Equations) -> Iterator[Array]:
    """Each move as ``start * n + end``, for n combinations."""
    space, cells = equations.space, equations.space.cells
    assert cells is not None
    rule = None
    if space.law is not None:
        nodes = space.law.from_uniform(np.repeat(_QUANTILES, space.law.n_dims, axis=1))
        rule = nodes, np.ones(len(nodes))
    outcomes, X = space.outcomes(rule), trial_states(equations)
    q, n_choices = outcomes.size, equations.n_choices
    in_turn = len(X) * n_choices * q > _MAX_TRIALS
    for rows in row_blocks(len(X), n_choices * (1 if in_turn else q)):
        x, y = trial_choices(equations, X[rows])
        if not (n := len(x)):
            continue
        equations.check_probabilities(x, y)
        now = None if space.chain is None else space.chain.index_of(x)
        possible = np.broadcast_to(outcomes.weights(x, y, now).reshape(q, -1) > 0, (q, n))
        if in_turn:
            row = np.flatnonzero(possible[np.arange(n) % q, np.arange(n)])
            eps = outcomes.one_each(now, None, n)[row]
        else:
            node, row = np.nonzero(possible)
            eps = outcomes.eps(n, now)[node * n + row]
        yield _follow(equations, take_rows(x, row), take_rows(y, row), eps)


def _follow(equations: Equations, x: Array, y: Array, eps: Array) -> Array:
    cells = equations.space.cells
    assert cells is not None
    # A maximiser need not have a transition where the problem ends.
    if isinstance(equations, BellmanEquations) and (ended := equations.ends(x, y, eps)).any():
        x, y, eps = x[~ended], y[~ended], eps[~ended]
    if not len(x):
        return np.empty(0, np.intp)
    x_next, unlisted = equations.advance(x, y, eps)
    if unlisted is not None:
        equations.refuse_unlisted(x, y, eps, x_next, unlisted)
    codes = cells.combination_of(x) * cells.n_combinations + cells.combination_of(x_next)
    codes = np.sort(codes[~equations.ends(x, y, eps, x_next)])
    return codes[np.diff(codes, prepend=-1) > 0]


def _depths(n: int, start: Array, end: Array) -> Array:
    """In a graph without cycles, the length of the longest path from each node."""
    arrivals = sparse.csr_array((np.ones(len(start), bool), (end, start)), (n, n))
    waiting, depth = np.bincount(arrivals.indices, minlength=n), np.zeros(n, np.intp)
    ready, first, sources = np.flatnonzero(waiting == 0), arrivals.indptr, arrivals.indices
    for level in range(n):
        if not len(ready):
            break
        depth[ready], counts = level, first[ready + 1] - first[ready]
        places = np.repeat(first[ready + 1] - np.cumsum(counts), counts) + np.arange(counts.sum())
        before, times = np.unique(sources[places], return_counts=True)
        waiting[before] -= times
        ready = before[waiting[before] == 0]
    return depth
