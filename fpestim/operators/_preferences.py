"""What preferences say about a solution: the scale of its errors, and roots that are no values."""

import numpy as np

from .._numerics.arrays import Array
from ..problems._bellman import BellmanEquations
from ._batch import Function

#: Where consumption goes to zero no mesh makes its relative error small, so it counts as at least
#: this share of the control's size.
_LEAST = 1e-4
#: The relative step of a second difference, and the relative size below which that is rounding.
_DIFFERENCE, _NOISE = 1e-4, 1e-13
#: A slope that changes by this share of itself within that step is at a kink.
_KINK = 0.1
#: A parabola is lower than here at this multiple of the distance to its peak.
_PAST_PEAK = 2.5
#: A value below this share of the largest, or of the first, is zero.
_ZERO = 1e-9
#: A transform and its inverse give a value back to this share.
_UNDONE = 1e-4


def marginal_reward_scales(equations: BellmanEquations, x: Array, y: Array, size: Array) -> Array:
    """The change in each control that upsets its first-order condition by 200%, up to ``size``.

    That condition is a Bellman model's unit-free residual. For an elasticity of substitution of
    one half this change is consumption, whether the control is consumption or saving.
    """
    lower, upper = equations.bounds(x, y) or (y, y)
    h = _DIFFERENCE * np.minimum(upper - lower, abs(y) + equations.scale)
    scale = np.full(y.shape, np.inf)
    for j, step in list(enumerate(np.eye(y.shape[1])))[equations.n_action_columns :]:
        below, at, above = (equations.reward(x, y + k * h * step)[:, 0] for k in (-1, 0, 1))
        slope, bend = abs(above - below) / 2, abs(above - 2 * at + below)
        smooth = (
            (bend > _NOISE * abs(at)) & (bend < _KINK * slope) & (y[:, j] + h[:, j] < upper[:, j])
        )
        # Near the reward's own peak its slope is no measure of size.
        past = y[:, j] + np.where(smooth, _PAST_PEAK * (above - below) / (2 * bend) * h[:, j], 0.0)
        further = np.where(step == 1, np.clip(past, lower[:, j], upper[:, j])[:, None], y)
        smooth &= ~(equations.reward(x, further)[:, 0] < at)
        # A marginal reward may pass through zero, and is then no measure of size.
        typical = np.median(slope[smooth] / h[smooth, j]) * h[:, j] if smooth.any() else 0.0
        scale[:, j] = np.where(smooth, 2 * np.maximum(slope, typical) / bend * h[:, j], np.inf)
    return np.clip(scale, _LEAST * size, size)


def false_value(
    equations: BellmanEquations, X: Array, values: Array, size: float, policy: Function
) -> tuple[Array, str, str] | None:
    """Find a state at which a root has collapsed to zero, or the transforms are not inverses."""
    if equations.is_linear:
        return None
    zero = X[abs(values[:, 0]) <= _ZERO * size]
    if len(zero) and not np.isfinite(equations.risk_transform(np.zeros((1, 1)))).all():
        zero = zero[~equations.ends(zero, policy(zero))]  # Where it ends, a value may well be 0.
        if len(zero):
            return (
                zero[0],
                "the value has collapsed to 0, where risk_transform is infinite,",
                "Give an init above the true value. If that does not help, the preferences may "
                "have no other solution at these parameters.",
            )
    back = equations.inverse_risk_transform(equations.risk_transform(values))
    # Where it is not finite, choices that lead there are merely shunned.
    wrong = np.isfinite(back) & (abs(back - values) > _UNDONE * size)
    if wrong.any():
        return (
            X[wrong.argmax()],
            f"inverse_risk_transform does not undo risk_transform for V={values[wrong][0]:.3g}",
            "Write the transforms for values of this sign and size.",
        )
    return None
