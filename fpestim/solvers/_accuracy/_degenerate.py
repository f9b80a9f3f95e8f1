"""Roots of a recursive utility's equation that are no values. Their defect is zero."""

import numpy as np

from ..._numerics.arrays import Array
from ...problems._bellman import BellmanEquations
from .._solution import SOURCES, Assessment, Fit
from ._survey import Survey

#: A value below this share of the largest, or of the first, is zero.
_ZERO = 1e-9
#: A transform and its inverse give a value back to this share.
_UNDONE = 1e-4


def degenerate(fit: Fit, found: Survey, rows: Array) -> Assessment | None:
    """The assessment of such a root, if f is one at some of the ``rows``."""
    equations = fit.operator.equations
    if not isinstance(equations, BellmanEquations) or equations.is_linear or not rows.any():
        return None
    X, values = found.X[rows], found.values[rows]
    size = max(abs(values).max(), fit.ending.start_size)
    zero = np.flatnonzero(abs(values[:, 0]) <= _ZERO * size)
    if len(zero) and not np.isfinite(equations.risk_transform(np.zeros((1, 1)))).all():
        zero = zero[_has_a_future(fit, X[zero])]
        if len(zero):
            return _refusal(
                X[zero[0]],
                "the value has collapsed to 0, where risk_transform is infinite,",
                "Give an init above the true value. If that does not help, the preferences may "
                "have no other solution at these parameters.",
            )
    back = equations.inverse_risk_transform(equations.risk_transform(values))
    # Where it is not finite, choices that lead there are merely shunned.
    wrong = np.isfinite(back) & (abs(back - values) > _UNDONE * size)
    if wrong.any():
        return _refusal(
            X[wrong.argmax()],
            f"inverse_risk_transform does not undo risk_transform for V={values[wrong][0]:.3g}",
            "Write the transforms for values of this sign and size.",
        )
    return None


def _has_a_future(fit: Fit, X: Array) -> Array:
    """Where the problem ends, a value may well be zero."""
    return ~fit.equations.ends(X, fit.policy(X))


def _refusal(state: Array, obstacle: str, remedy: str) -> Assessment:
    sources = dict.fromkeys(SOURCES, 0.0) | {"iteration": np.inf}
    return Assessment(np.inf, sources, state, obstacle, remedy)
