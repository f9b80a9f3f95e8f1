"""Bounds that were written as SciPy would have them, with a pair for each control.

With two controls that form has the shape of ours, so only its numbers and its brackets can tell.
"""

from collections.abc import Iterator

import numpy as np

from .._numerics.arrays import Array
from ._equations import BOUNDS_FORM, Equations


def _of_two_controls(equations: Equations, x: Array) -> tuple[Array, Array] | None:
    k = equations.n_action_columns
    bounds = equations.bounds(x) if equations.n_controls - k == 2 else None
    return None if bounds is None else (bounds[0][:, k:], bounds[1][:, k:])


def all_pinned(equations: Equations, x: Array) -> Iterator[str]:
    """Two controls with the same range: a sure mistake."""
    if (bounds := _of_two_controls(equations, x)) is None:
        return
    lower, upper = bounds
    if (lower == upper).all() and (lower[:, 0] < lower[:, 1]).all():
        name = equations.name
        yield f"{name}.bounds has lower = upper, so every control is pinned. {BOUNDS_FORM}"


def may_be_scipys(equations: Equations, x: Array) -> Iterator[str]:
    """Each item is a valid range, and they pin a control or come as a list of tuples."""
    if (bounds := _of_two_controls(equations, x)) is None:
        return
    # An infinity on the wrong side is a None, which has no sign of its own.
    if not all(((b[:, 0] < b[:, 1]) | np.isinf(b).any(1)).all() for b in bounds):
        return
    lower, upper = bounds
    pinned, names = (lower == upper).all(0), equations.controls[-2:]
    if pinned.any():
        j = pinned.argmax()
        yield (
            f"{equations.name}.bounds pins {names[j]!r} at {lower[0, j]:g}. {BOUNDS_FORM} To fix "
            "a control, make it a parameter."
        )
    elif equations.actions is None and _is_list_of_tuples(equations.model.bounds(x)):
        yield (
            f"{equations.name}.bounds is a list of pairs, and is read as [lower, upper]. "
            f"{BOUNDS_FORM} If you meant that, return a tuple."
        )


def _is_list_of_tuples(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, tuple) for item in value)
