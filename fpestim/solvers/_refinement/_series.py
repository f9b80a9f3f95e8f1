"""Raising the degree of a series, in the variables that need it."""

import numpy as np

from ..._numerics.arrays import Array, nonzero
from ...approximators import ChebyshevCollocation

#: The degree at most grows by this factor at once, since the decay is only extrapolated.
_MAX_GROWTH = 2.0
#: By the number of variables: the degree beyond which a spline is the cheaper way.
MAX_DEGREE = {1: 80, 2: 26}
#: Coefficients that fall more slowly than this per degree are not falling.
_SLOWEST = 0.98
#: Coefficients below this share of the largest are rounding.
_ROUNDING = 1e-15


def _sizes(series: ChebyshevCollocation) -> Array:
    """Each term's largest share of any output's largest coefficient."""
    coef = abs(np.atleast_2d(series.coef_))
    return (coef / nonzero(coef.max(1, keepdims=True))).max(0)


def degrees_in_use(series: ChebyshevCollocation, least: float) -> Array:
    """In each variable, the highest degree of a term that is larger than ``least``."""
    return series.exponents_[_sizes(series) > least].max(0, initial=0)


def needed_degrees(series: ChebyshevCollocation, gain: float) -> Array:
    """The degrees at which the error is ``gain`` times smaller, if the terms' decay lasts."""
    size, exponents = _sizes(series), series.exponents_
    degrees = np.array(series.degree_)
    tails, rates = np.empty(len(degrees)), np.empty(len(degrees))
    for j, degree in enumerate(degrees):
        # In pairs, because every other coefficient of an even function is zero.
        span = max(degree // 3, 1)
        tails[j], earlier = (
            max(size[exponents[:, j] >= max(k - 1, 1)].max(initial=0), _ROUNDING)
            for k in (degree, degree - span)
        )
        rates[j] = min((tails[j] / earlier) ** (1 / span), _SLOWEST)
    excess = np.maximum(tails / tails.max() * gain, 1) ** (tails > _ROUNDING)
    return degrees + np.ceil(np.log(excess) / -np.log(rates)).astype(int)


def raised(series: ChebyshevCollocation, needed: Array) -> list[int] | int:
    """The next degree on the way there."""
    degrees = np.array(series.degree_)
    if series.terms_ == "smolyak":
        return 2 * int(degrees.max())
    if series.terms_ == "complete":  # Each degree multiplies the terms.
        return int(degrees.max()) + 1 + (len(degrees) <= 4 and needed.max() > degrees.max() + 1)
    wanted = np.where(needed > degrees, needed + 1, degrees)
    return np.minimum(wanted, np.ceil(_MAX_GROWTH * degrees) + 1).astype(int).tolist()
