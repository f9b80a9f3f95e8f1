"""Roots of a recursive utility's equation that are no values. Their defect is zero."""

import numpy as np

from .._numerics.arrays import Array
from ..problems._bellman import BellmanEquations
from ._batch import Function

#: A value below this share of the largest, or of the first, is zero.
_ZERO = 1e-9
#: A transform and its inverse give a value back to this share.
_UNDONE = 1e-4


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
