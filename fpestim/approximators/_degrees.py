"""The nodes on which a polynomial is fitted stably, and the degrees that it needs."""

import numpy as np

from .._numerics.arrays import Array, cartesian, nonzero
from .._numerics.polynomials import chebyshev_zeros, nested_extrema
from .._numerics.random import sobol_points
from .._numerics.terms import count_terms, make_terms

#: A polynomial costs one unit of work for this many nodes.
_NODES_PER_UNIT = 120
#: The degree at most grows by this factor at once, since the decay is only extrapolated.
_MAX_GROWTH = 2.0
#: By the number of variables: its growth when the finer series is to measure the error. Even at a
#: kink that is then clearly the better, and at most about four times as costly to solve for.
_EVEN_GROWTH = {1: 1.6, 2: 1.3}
#: Coefficients that fall more slowly than this per degree are not falling.
_SLOWEST = 0.98
#: Coefficients below this share of the largest are rounding.
_ROUNDING = 1e-15


def count_nodes(kind: str, degrees: tuple[int, ...]) -> int:
    """Tensor and Smolyak terms are interpolated; complete terms are oversampled."""
    n_terms = count_terms(kind, degrees)
    if kind != "complete":
        return n_terms
    return min(count_terms("tensor", degrees), max(2 * n_terms, min(4 * n_terms, 512)))


def polynomial_nodes(kind: str, degrees: tuple[int, ...]) -> Array:
    if kind == "smolyak":
        return nested_extrema(max(degrees))[make_terms(kind, degrees).exponents]
    n = count_nodes(kind, degrees)
    if n == count_terms("tensor", degrees):
        return cartesian([chebyshev_zeros(degree + 1) for degree in degrees])
    points = 2 * sobol_points(n, len(degrees), 0) - 1
    # High degrees need points that crowd the faces, as Chebyshev's do. Low degrees do not, and
    # are more accurate in the middle of the box without them.
    return np.sin(np.pi / 2 * points) if max(degrees) > 3 else points


def series_cost(n_nodes: int) -> float:
    """Return the work of one value of a polynomial with so many nodes. Matrix products sum it."""
    return 1 + n_nodes / _NODES_PER_UNIT


def _sizes(coef: Array) -> Array:
    """Return each term's largest share of any output's largest coefficient."""
    coef = abs(np.atleast_2d(coef))
    return (coef / nonzero(coef.max(1, keepdims=True))).max(0)


def degrees_in_use(exponents: Array, coef: Array, least: float) -> Array:
    """Return, for each variable, the highest degree of a term that is larger than ``least``."""
    return exponents[_sizes(coef) > least].max(0, initial=0)


def needed_degrees(exponents: Array, coef: Array, reduction: float) -> Array:
    """Return the degrees at which the error is ``reduction`` times smaller, if the decay lasts."""
    size, degrees = _sizes(coef), exponents.max(0)
    tails, rates = np.empty(len(degrees)), np.empty(len(degrees))
    for j, degree in enumerate(degrees):
        # In pairs, because every other coefficient of an even function is zero.
        span = max(degree // 3, 1)
        tails[j], earlier = (
            max(size[exponents[:, j] >= max(k - 1, 1)].max(initial=0), _ROUNDING)
            for k in (degree, degree - span)
        )
        rates[j] = min((tails[j] / earlier) ** (1 / span), _SLOWEST)
    excess = np.maximum(tails / tails.max() * reduction, 1) ** (tails > _ROUNDING)
    return degrees + np.ceil(np.log(excess) / -np.log(rates)).astype(int)


def raised_toward(needed: Array, degrees: Array, terms: str) -> Array:
    """Return the next degrees on the way to those that are ``needed``."""
    top = degrees.max()
    if terms == "smolyak":
        most = 2 * degrees
    elif terms == "complete":  # Each further degree multiplies the terms.
        most = top + 1 + (len(degrees) <= 4 and needed.max() > top + 1)
    else:
        most = np.ceil(_MAX_GROWTH * degrees).astype(int) + 1
    wanted = most if terms == "smolyak" else np.minimum(needed + 1, most)
    return np.where(needed > degrees, wanted, degrees)


def raised_evenly(degrees: Array, terms: str) -> Array:
    """Raise all degrees, by two at least: every other coefficient of an even function is zero."""
    growth = 2 if terms == "smolyak" else _EVEN_GROWTH.get(len(degrees), 1)
    return np.maximum(np.ceil(growth * degrees), degrees + 2).astype(int)
