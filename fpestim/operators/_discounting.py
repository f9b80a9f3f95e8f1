"""Refusing a problem over an infinite horizon that does not discount the future."""

import numpy as np

from .._numerics.arrays import cartesian, row_blocks
from .._numerics.mesh import MAX_MESH_DIMS
from ..operators import BoundOperator
from ..problems._bellman import BellmanEquations
from ..problems._stages import trial_choices, trial_states

#: The states at which a discount below 1 is looked for.
_N_ENDING_TRIALS = 1000


def check_discount(operator: BoundOperator) -> None:
    """Refuse a problem over an infinite horizon if it never discounts the future."""
    equations = operator.equations
    if isinstance(equations, BellmanEquations) and _never_ends(equations, operator):
        subject = f"{equations.name}.discount"
    elif (operator.traits.rate or 0.0) >= 1:
        subject = "The rate that the operator declares"
    else:
        return
    raise ValueError(
        f"{subject} must be below 1 over an infinite horizon. For a finite one, use "
        "backward_induction. If the problem surely ends, make discount(x, y) a method that is 0 "
        "where it does."
    )


def _never_ends(equations: BellmanEquations, operator: BoundOperator) -> bool:
    """Whether no choice that is tried discounts the future."""
    if equations.discount is not None or equations.aggregates:
        return (equations.discount or 0.0) >= 1
    if equations.random_discount or not all(stage.cyclic for stage in operator.stages):
        return False
    space = equations.space
    X = np.vstack([trial_states(equations), space.spread(_N_ENDING_TRIALS)])
    if 0 < space.domain.n_dims <= MAX_MESH_DIMS:  # It may end only on a face.
        corners = cartesian(list(np.transpose([space.domain.lower, space.domain.upper])))
        X = np.vstack([X, space.complete(corners)])
    with np.errstate(all="ignore"):
        for rows in row_blocks(len(X), equations.n_choices):
            x, y = trial_choices(equations, X[rows])
            if not len(x) or np.min(equations.discount_at(x, y)) < 1:
                return False
    return True
