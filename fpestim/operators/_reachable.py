"""Continuous states that in truth take only a few values, such as a stock of whole units."""

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import LOCATED
from ..spaces import Discrete
from ._bound import BoundOperator

#: A variable that reaches more values than this is as good as continuous.
_MAX_VALUES = 300
#: The states and shocks with which each value is tried, and the most rows in all.
_N_TRIALS, _MAX_ROWS = 16, 2_000_000
#: Values that agree to this share of the box's width are one.
_SAME = 1e-11


def reachable_values(operator: BoundOperator, j: int) -> Array | None:
    """List the values that variable j reaches from the ends of its range, under finite actions.

    The result is ``None`` if they are many, or if the variable never moves.
    """
    space, equations, rng = operator.space, operator.equations, np.random.default_rng(0)
    lower, upper = space.domain.lower[j], space.domain.upper[j]
    unit = _SAME * (upper - lower)
    values = fresh = np.array([lower, upper])
    moved, leaves = False, False
    finite = isinstance(space.law, Discrete) or space.law is None
    outcomes = space.outcomes(
        (space.law.values, space.law.probabilities) if finite and space.law else None
    )
    n_trials = max(_N_TRIALS, outcomes.size)
    while len(fresh):
        if len(values) > _MAX_VALUES or len(fresh) * n_trials * len(equations.actions) > _MAX_ROWS:
            return None
        x = np.tile(space.spread(n_trials), (len(fresh), 1))
        x[:, j] = np.repeat(fresh, n_trials)
        now = None if space.chain is None else space.chain.index_of(x)
        drawn = None if finite else space.law.draw(len(x), rng)
        eps = outcomes.one_each(now, drawn, len(x))
        y = np.repeat(equations.actions, len(x), axis=0)
        x, eps = (np.tile(table, (len(equations.actions), 1)) for table in (x, eps))
        feasible = equations.feasible(x, y)
        found = equations.move_on(x, y, eps, x)[feasible, j]
        moved |= bool((abs(found - x[feasible, j]) > unit).any())
        inside = (found >= lower - unit) & (found <= upper + unit)
        leaves |= not inside.all()
        steps, first = np.unique(np.round((found[inside] - lower) / unit), return_index=True)
        fresh = found[inside][first][~np.isin(steps, np.round((values - lower) / unit))]
        values = np.append(values, fresh)
    values = np.sort(values)
    values = values[np.append(True, np.diff(values) > LOCATED * (upper - lower))]
    return values if moved and not (leaves and len(values) == 2) else None
