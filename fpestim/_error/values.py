"""The scale on which an error in a value is judged.

Adding a constant to the reward changes no choice. So the part of an error that differs between
states, and can mislead a choice, is measured against the value's range and not against its level.
"""

import numpy as np

from .._numerics.arrays import Array

#: A value that varies by less than this share of its size is constant.
_CONSTANT = 1e-7


def relative_to_range(errors: Array, values: Array, size: float, rows: Array) -> Array:
    """Scale ``errors`` ``(..., n, 1)`` of ``values`` ``(n, 1)``, which count at some ``rows``."""
    spread = np.ptp(values[rows]) if rows.any() else 0.0
    if not _CONSTANT * size < spread < size:
        return errors / size
    level = errors[..., rows, :].mean(-2, keepdims=True)
    return level / size + (errors - level) / spread
