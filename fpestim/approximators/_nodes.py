"""Points of [−1, 1]^d on which a set of polynomial terms is fitted stably."""

import numpy as np

from .._numerics.arrays import Array, cartesian
from .._numerics.polynomials import chebyshev_zeros, nested_extrema
from .._numerics.random import sobol_points
from .._numerics.terms import count_terms, make_terms

#: A polynomial costs one unit of work for this many nodes.
_NODES_PER_UNIT = 120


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
