"""A start for value iteration: the reward from holding each state where it is.

Received for ever, it has the value function's level and slope at a steady state. A start with
the wrong slope sends the maximiser out of the box, where an extrapolated fit can reward it for
staying out.
"""

import numpy as np

from .._numerics.arrays import Array, row_blocks
from .._numerics.maximize import maximize
from ..problems._bellman import BellmanEquations

#: It stands in for the discount of an aggregator.
_USUAL_DISCOUNT = 0.95


def reward_at_rest(equations: BellmanEquations, X: Array) -> Array | None:
    """``(n, 1)``; ``None`` without a constant discount, or without ``controls_at_rest``."""
    y = None if equations.discount is None else controls_at_rest(equations, X)
    return None if y is None else equations.reward(X, y)


def controls_at_rest(equations: BellmanEquations, X: Array) -> Array | None:
    """``(n, k)``, or ``None`` if the states cannot be held, or only at a ruinous cost."""
    space, discount = equations.space, equations.discount or _USUAL_DISCOUNT
    d, bounds = space.domain.n_dims, equations.bounds(X)
    if bounds is None or not d or equations.actions is not None:
        return None
    eps = space.typical_eps(X, equations.guess(X))
    lower, upper = bounds

    def settle(start: Array, weight: float) -> Array:
        """The controls that move the state least, with this weight on the reward."""
        found = np.empty_like(start)
        for block in row_blocks(len(X), 40 * X.shape[1]):

            def worth(y: Array, rows: Array, block: slice = block) -> Array:
                x = X[block][rows]
                move = (equations.transition(x, y, eps[block][rows]) - x)[:, :d]
                gain = weight * equations.reward(x, y)[:, 0]  # NaN where infeasible.
                return gain - ((move / space.domain.half_width) ** 2).sum(1)

            found[block] = maximize(worth, start[block], lower[block], upper[block])[0]
        return found

    y = settle(np.nan_to_num(equations.guess(X)), 0.0)
    reward = equations.reward(X, y)
    if not np.isfinite(reward).all():
        return None
    low, middle, high = np.quantile(reward, [0.25, 0.5, 0.75])
    cornered = ((y <= lower) | (y >= upper)).all(1).mean() > 0.5
    if cornered or middle - reward.min() >= 300 * (high - low):
        return None
    if equations.n_controls > 1:  # Several controls can hold a state in many ways: take the best.
        return settle(y, 0.01 * (1 - discount) / (high - low))
    return y
