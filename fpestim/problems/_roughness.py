"""Whether the roots of a model's equations lie on a kink of its residual.

That is so if a price is the larger of two agents' valuations, which are equal at the root.
"""

from typing import Any

import numpy as np

from .._numerics.arrays import Array, Rows
from .._numerics.derivatives import difference_steps, finite_differences
from .._numerics.newton import Jacobians, PointwiseNewton, Roughness
from .._numerics.roots import FEW_ROUNDS, MAX_BISECTED
from .._refusals import unless_refused

#: At a kink, the slopes on both sides differ by more than this share of their sizes.
_KINK = 0.01


def roots_lie_on_a_kink(equations: Any, x: Array, guess: Array, e: Array) -> bool:
    """Solve at some states with the expectations held, and compare the slopes on both sides."""
    if not (1 < equations.n_controls <= MAX_BISECTED and equations.has_bounds):
        return False

    def system(y: Array, rows: Rows) -> Array:
        return equations.residual(x[rows], y, e[rows])

    memory, rows, scale = Jacobians.empty(*guess.shape), np.arange(len(x)), equations.scale
    newton = PointwiseNewton(system, equations.bounds(x), scale, memory, None, Roughness(True))
    with unless_refused():
        y = newton.iterate(guess, rows, 0.0, 0.0, 2 * FEW_ROUNDS)
        if len(rows := rows[np.isfinite(y).all(1) & ~memory.binding.any(1)]):
            step = difference_steps(y[rows], scale)
            ahead, behind = (
                finite_differences(system, y[rows], rows, k * step)[1] for k in (1, -1)
            )
            size = (abs(ahead) + abs(behind)).max(2, keepdims=True)
            return bool((abs(ahead - behind) > _KINK * size).any((1, 2)).sum() > 1)
    return False
