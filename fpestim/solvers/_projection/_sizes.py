"""The size of a projection's approximator: the first, the next, and what each costs."""

from typing import Any

import numpy as np
from sklearn.base import clone

from ...approximators import ChebyshevCollocation, SplineCollocation
from ...operators import BoundOperator
from ._equation import BoundEquation

#: By the number of variables: the factor by which the degree grows. Even at a kink the finer
#: series is then clearly the better, and its system is at most about four times as large to solve.
_GROWTH = {1: 1.6, 2: 1.3}
#: A system of p unknowns costs p³ over this in the units of ``max_work``.
_CUBES_PER_UNIT = 20
#: A derivative of order k on n knots magnifies rounding by about nᵏ, which stays below this.
_MAX_MAGNIFICATION = 2e8


def suited_to(equation: BoundEquation, approximator: Any) -> Any:
    """A spline whose knots are left open gets a degree and knots to suit the equation's order."""
    if not isinstance(approximator, SplineCollocation):
        return approximator
    orders, box = equation.highest_orders(), equation.space.domain
    n_nodes, degrees = (
        len(approximator.nodes(box)),
        np.broadcast_to(approximator.degree, len(orders)),
    )
    is_open = approximator.n_knots is None and approximator.knots is None
    if (short := degrees < orders).any() and not is_open:
        raise ValueError(
            f"The equation takes a derivative of order {orders[short].max()}, which a spline of "
            f"degree {degrees[short].min()} does not have. Raise the degree to that order at least."
        )
    if short.any():
        degrees = np.where(short, orders + 2, degrees)
        approximator = clone(approximator).set_params(degree=degrees.tolist())
    if is_open and len(orders) == 1 and float(n_nodes) ** orders[0] > _MAX_MAGNIFICATION:
        n_knots = int(_MAX_MAGNIFICATION ** (1 / orders[0]) / 2) + 2
        approximator = clone(approximator).set_params(n_knots=n_knots)
    return approximator


def finer_than(estimator: Any) -> Any:
    """For one that is fitted; ``None`` if it is of no kind that has a size."""
    if isinstance(estimator, SplineCollocation):
        knots = [
            np.sort(np.append(axis, np.unique(axis)[:-1] + np.diff(np.unique(axis)) / 2)).tolist()
            for axis in estimator.knots_
        ]
        return clone(estimator).set_params(n_knots=None, knots=knots)
    if not isinstance(estimator, ChebyshevCollocation):
        return None
    degrees = np.array(estimator.degree_)
    growth = 2 if estimator.terms_ == "smolyak" else _GROWTH.get(len(degrees), 1)
    # By two at least, because every other coefficient of an even function is zero.
    degrees = np.maximum(np.ceil(growth * degrees), degrees + 2).astype(int)
    return clone(estimator).set_params(degree=degrees.tolist(), terms=estimator.terms_)


def work(approximator: Any, operator: BoundOperator) -> float:
    if approximator is None:
        return np.inf
    try:
        n_nodes = len(approximator.nodes(operator.space.domain))
    except ValueError:  # More terms than its own limit.
        return np.inf
    return (n_nodes * operator.space.n_cells * (operator.n_outputs or 1)) ** 3 / _CUBES_PER_UNIT
