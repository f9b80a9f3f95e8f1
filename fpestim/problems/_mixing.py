"""Whether a function's result for one row depends on the others."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._numerics.arrays import Array, nonzero
from .._refusals import REFUSALS, raise_if_ours

#: A result may depend on the other rows by rounding; or, where that is sure to be a mistake, by
#: more than the tolerance of any solve inside the model.
_ROUNDING, _SURE = 1e-9, 1e-5
#: A solve inside the model stops sooner for one row than for many, and may differ by this much.
_ALONE = 1e-3
#: Small results are compared with this share of the largest.
_SMALL = 1e-3
#: How many rows are tried alone, in the quick check and in the full one.
_N_QUICK, _N_FULL = 2, 16


def mixes_rows(
    func: Callable[..., Array], arguments: Sequence[Array], values: Array, full: bool
) -> bool:
    """``values`` is the function's result for all rows.

    Another order shows an index or a sum. A maximum or an ``any`` hardly changes with the sample,
    but does when one row is all there is. That row is repeated, so that no axis has length 1.
    """
    if len(values) <= 4:
        return False
    rows = slice(40, 3, -1)
    if _differ(func(*(a[rows] for a in arguments)), values, rows, _ROUNDING if full else _SURE):
        return True
    for row in _low_to_high(arguments[0], _N_FULL if full else _N_QUICK):
        copies = np.full(len(values) + 1, row)
        try:
            alone = func(*(a[copies] for a in arguments))
        except REFUSALS as refusal:
            # It may lay a grid over the range of its rows.
            raise_if_ours(refusal)
            return False
        if _differ(alone, values, copies, _ALONE):
            return True
    return False


def is_repeatable(func: Callable[..., Array], arguments: Sequence[Array], values: Array) -> bool:
    return not _differ(func(*arguments), values, slice(None), _SURE)


def _low_to_high(x: Array, n: int) -> Iterator[int]:
    """Rows from the one nearest the lowest corner to the one nearest the highest."""
    order = (x / nonzero(np.ptp(x, axis=0))).sum(1).argsort()
    yield from order[np.linspace(0, len(x) - 1, n).astype(int)]


def _differ(found: Array, values: Array, rows: Array | slice, rtol: float) -> bool:
    size = abs(values[np.isfinite(values)]).max(initial=0)
    return bool((abs(found - values[rows]) > rtol * (abs(values[rows]) + _SMALL * size)).any())
