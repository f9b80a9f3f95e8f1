"""A quadratic at every sum of a base point and a shift, with no table of terms.

With additive shocks next period's states are such sums, and
f(b + s) = f(b) + ∇f(b)·s + ½ sᵀHs costs a few matrix products whatever the number of shifts.
"""

import numpy as np

from .arrays import EPS, Array, nonzero


class Quadratic:
    """``m`` quadratics, from Chebyshev coefficients ``(m, p)`` of total degree 2 at most."""

    def __init__(self, exponents: Array, coef: Array) -> None:
        d = exponents.shape[1]
        used = exponents > 0
        first, last = used.argmax(1), d - 1 - used[:, ::-1].argmax(1)
        linear, second = exponents.sum(1) == 1, exponents.sum(1) == 2
        square = second & (first == last)
        self.constant = coef[:, 0] - coef[:, square].sum(1)  # T_2 = 2z² − 1
        self.slope = np.zeros((len(coef), d, 1))
        self.slope[:, first[linear], 0] = coef[:, linear]
        self.hessian = np.zeros((len(coef), d, d))
        values = coef[:, second] * np.where(square[second], 4.0, 1.0)
        self.hessian[:, first[second], last[second]] = values
        self.hessian[:, last[second], first[second]] = values
        self._known: tuple[Array, slice, Array] | None = None

    def at_sums(self, base: Array, shifts: Array) -> Array:
        """Values ``(m, q, n)`` from base points ``(d, n)`` and shifts ``(d, q)``."""
        m, d, _ = self.hessian.shape
        gradient = (self.hessian.reshape(m * d, d) @ base).reshape(m, d, -1)
        at_base = 0.5 * np.einsum("mdn,dn->mn", gradient, base) + self.slope[:, :, 0] @ base
        # The three parts as one product: [S, 1, f(s)] @ [∇f(b); f(b); 1].
        span, left = self._of_shifts(shifts)
        right = np.empty((m, left.shape[2], base.shape[1]))
        right[:, :-2], right[:, -2] = gradient[:, span], at_base + self.constant[:, None]
        right[:, -1] = 1.0
        return left @ right

    def _of_shifts(self, shifts: Array) -> tuple[slice, Array]:
        """The variables that move, and [S, 1, f(s)]. Blocks share their shifts, to rounding."""
        known = self._known
        if known and known[0].shape == shifts.shape and abs(known[0] - shifts).max() < 4 * EPS:
            return known[1:]
        moving = np.flatnonzero(shifts.any(1))
        span = slice(moving[0], moving[-1] + 1) if len(moving) else slice(0, 1)
        S = shifts[span].T
        at_shift = 0.5 * ((S @ self.hessian[:, span, span]) * S).sum(2, keepdims=True)
        left = np.ones((len(self.hessian), len(S), S.shape[1] + 2))
        left[:, :, :-2], left[:, :, -1:] = S, at_shift + S @ self.slope[:, span]
        self._known = (shifts, span, left)
        return span, left


def split_sums(points: Array) -> tuple[Array, Array] | None:
    """Write points ``(d, q, n)`` as base ``(d, n)`` plus shifts ``(d, q)``, if they are such."""
    base = points[:, 0]
    shifts = points[:, :, 0] - base[:, :1]
    # One generic combination of the variables shows any departure, in a single pass.
    weights = (1.5 + np.sin(np.arange(len(base)) ** 2.0)) / nonzero(
        abs(base).max(1) + abs(shifts).max(1)
    )
    combined = (weights @ points.reshape(len(base), -1)).reshape(points.shape[1:])
    error = abs(combined - combined[0] - (weights @ shifts)[:, None]).max()
    return (base, shifts) if error <= 8 * EPS * len(base) else None
