"""Jacobians of row-wise functions, and their products."""

import numpy as np

from .arrays import Array, nonzero
from .newton import System, difference_steps, finite_differences


def differentiate(func: System, at: Array, base: Array | None = None) -> tuple[Array, Array]:
    """The values and Jacobians of a row-wise function, with steps scaled to each column."""
    step = difference_steps(at, nonzero(np.fmax.reduce(abs(at), axis=0)))
    return finite_differences(func, at, np.arange(len(at)), step, base)


def slopes(func: System, at: Array, base: Array | None = None) -> Array:
    return differentiate(func, at, base)[1]


def chain(outer: Array, inner: Array) -> Array:
    """``outer @ inner`` for stacks ``(n, a, b)`` and ``(q, n, b, c)``, quick for tiny matrices."""
    if outer.shape[2] > 2:
        return outer @ inner
    return sum(outer[:, :, j, None] * inner[:, :, None, j] for j in range(outer.shape[2]))  # type: ignore[return-value]
