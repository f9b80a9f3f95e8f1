"""Jacobians of row-wise functions, and their products."""

from collections.abc import Callable

import numpy as np

from .arrays import Array, Rows, nonzero, row_blocks, tile_rows

#: ``F(y, rows)``: residuals ``(k, m)`` at trial values ``(k, m)`` for those rows, which may repeat.
System = Callable[[Array, Rows], Array]
Bounds = tuple[Array, Array] | None


def finite_differences(
    func: System,
    y: Array,
    rows: Array,
    step: Array,
    base: Array | None = None,
    two_sided: bool = False,
) -> tuple[Array, Array]:
    """The values ``(n, k)`` and Jacobians ``(n, k, m)`` of a row-wise function.

    If the values are not given as ``base``, they are found in the same call as the differences.
    On a kink such as max(a, b), forward differences take some columns from each branch, which is
    the slope of neither. ``two_sided`` ones give the mean of both.
    """
    if two_sided:
        base, forward = finite_differences(func, y, rows, step, base)
        backward = finite_differences(func, y, rows, -step, base)[1]
        return base, np.where(np.isfinite(backward), (forward + backward) / 2, forward)
    n, m = y.shape
    skip, found = base is not None, []
    for copies in row_blocks(m + 1 - skip, n * m):
        moved = range(skip - 1, m)[copies]
        trial = tile_rows(y, len(moved))
        for copy, j in enumerate(moved):
            if j >= 0:
                trial[copy * n : (copy + 1) * n, j] += step[:, j]
        found.append(func(trial, np.concatenate([rows] * len(moved))).T.reshape(-1, len(moved), n))
    values = found[0] if len(found) == 1 else np.concatenate(found, axis=1)
    if base is None:
        base, values = values[:, 0].T, values[:, 1:]
    return base, ((values - base.T[:, None]) / step.T).transpose(2, 0, 1)


def difference_steps(
    y: Array, scale: Array, bounds: Bounds = None, width: Array | float = 1.0
) -> Array:
    """Steps for forward differences, turned round where they would cross an upper bound."""
    step = 5e-7 * width * (abs(y) + 0.1 * scale)
    return step if bounds is None else np.where(y + step > bounds[1], -step, step)


def differentiate(
    func: System, at: Array, base: Array | None = None, two_sided: bool = False
) -> tuple[Array, Array]:
    """The values and Jacobians of a row-wise function, with steps scaled to each column."""
    step = difference_steps(at, nonzero(np.fmax.reduce(abs(at), axis=0)))
    return finite_differences(func, at, np.arange(len(at)), step, base, two_sided)


def slopes(func: System, at: Array, base: Array | None = None, two_sided: bool = False) -> Array:
    return differentiate(func, at, base, two_sided)[1]


def chain(outer: Array, inner: Array) -> Array:
    """``outer @ inner`` for stacks ``(n, a, b)`` and ``(q, n, b, c)``, quick for tiny matrices."""
    if outer.shape[2] > 2:
        return outer @ inner
    return sum(outer[:, :, j, None] * inner[:, :, None, j] for j in range(outer.shape[2]))  # type: ignore[return-value]
