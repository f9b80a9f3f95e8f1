"""The box to which a solution's paths go from the user's."""

import numpy as np

from .._records import Fit
from ..spaces import Box

#: The paths, of which half start at corners.
_N_PATHS = 256
#: A side moves out by between these shares of the width. A narrow gap at the end of a mesh would
#: make the tangent beyond it unstable.
_REACH = 0.25, 1.0
#: It moves only if the paths cross it by more than this share, and then this many times as far.
_LEAST_REACH, _MARGIN = 1e-3, 1.5


def reached_box(fit: Fit, n_periods: int, shocked: bool) -> Box:
    """Widen the box that was solved on, to hold the paths. Each variable keeps its sign.

    Unless they are ``shocked``, the paths meet only typical shocks.
    """
    space, box, rng = fit.space, fit.solved_box, np.random.default_rng(0)
    starts, d = space.spread(_N_PATHS), box.n_dims
    corners = space.domain.from_uniform(rng.integers(2, size=(_N_PATHS // 2, d)))
    starts[::2, :d] = np.clip(corners, box.lower, box.upper)
    x, seen, policy = starts, [], fit.policy_given(fit.function)
    with np.errstate(all="ignore"):
        for draws in space.draw(n_periods, _N_PATHS, rng):
            y = np.nan_to_num(policy(x))
            eps = space.eps(x, y, draws) if shocked else space.typical_eps(x, y)
            x = fit.equations.move_on(x, y, eps, starts)
            seen.append((x := np.where(np.isfinite(x).all(1, keepdims=True), x, starts))[:, :d])
    ends, width, outward = np.array([box.lower, box.upper]), 2 * box.half_width, [[-1], [1]]
    reached = np.array([np.min(seen, axis=(0, 1)), np.max(seen, axis=(0, 1))])
    shares = (reached - ends) * outward / width
    shares = np.where(shares > _LEAST_REACH, np.clip(_MARGIN * shares, *_REACH), 0.0)
    wider = ends + shares * width * outward
    crosses = (wider * ends <= 0) & (reached * ends >= 0) & (shares > 0)
    return Box(*np.where(crosses, reached, wider))
