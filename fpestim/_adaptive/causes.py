"""Flaws in a problem that no refinement can make up for."""

import numpy as np

from .._numerics.arrays import Array
from .._records import Fit
from .._validation import REFUSALS, describe_state

#: The worst state is beside a face if it is within this share of the box's half-width.
_BESIDE = 0.02
#: Bounds leave no choice if they are within this share of the control's size.
_NO_ROOM = 1e-5
#: The states from which next period's are tried.
_N_STATES = 500


def flaw(fit: Fit, worst: Array) -> str:
    """A sentence with its remedy, or nothing."""
    equations = fit.operator.equations
    if equations is None or not equations.has_bounds or equations.actions is not None:
        return ""
    try:
        with np.errstate(all="ignore"):
            return _side_without_choice(fit, worst) or _infeasible_future(fit)
    except REFUSALS:
        return ""


def _side_without_choice(fit: Fit, state: Array) -> str:
    """Name a side of the box, near the state, where the bounds leave no choice."""
    equations, box = fit.equations, fit.space.domain
    Z = box.to_cube(state[None, : box.n_dims])[0]
    for j in np.flatnonzero(abs(Z) > 1 - _BESIDE) if fit.operator.traits.maximizes else ():
        x = np.array(state[None])
        x[0, j] = box.upper[j] if Z[j] > 0 else box.lower[j]
        lower, upper = equations.bounds(x)
        if (upper - lower <= _NO_ROOM * equations.scale).all():
            return (
                f"The bounds leave no choice at {(fit.space.names or ())[j]}={x[0, j]:g}, where "
                "the value may be infinite: move that face of the domain inwards."
            )
    return ""


def _infeasible_future(fit: Fit) -> str:
    X = fit.states[:: -(-len(fit.states) // _N_STATES)]
    X = X[fit.promises(X)]
    batch, equations = fit.accurate_batch(X), fit.equations
    x, y, eps = batch.expand(fit.policy(X))
    ahead = equations.move_on(x, y, eps, x)
    lower, upper = equations.bounds(ahead)
    crossed = (lower > upper).any(1) & batch.possible()
    if not crossed.any():
        return ""
    return (
        "Some shocks lead to states with no feasible choice, such as "
        f"{describe_state(ahead[crossed.argmax()], fit.space.names)}, where the bounds cross. Keep "
        "the shocks from there: make an income lognormal, or give it a floor."
    )
