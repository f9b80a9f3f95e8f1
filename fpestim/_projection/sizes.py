"""The next size of a projection's approximator, and what a solve with it costs."""

from typing import Any

import numpy as np

from .._indicators import ErrorIndicators
from .._numerics.random import sobol_points
from .._parts import ask_to_refine
from .._records import Fit
from ..operators import BoundOperator
from ..spaces import Box

#: A system of p unknowns costs p³ over this in the units of ``max_work``.
_CUBES_PER_UNIT = 20
#: What a part is told of an error that is not known: it is at this many points, and is to fall by
#: this factor.
_N_POINTS, _REDUCTION = 64, 10.0


def unknown_errors(box: Box) -> ErrorIndicators:
    """Return the indicators that ask an approximator to be finer everywhere."""
    points = box.from_uniform(sobol_points(_N_POINTS, box.n_dims, 0))
    return ErrorIndicators(points, np.ones(_N_POINTS), _REDUCTION, domain=box, measured=False)


def finer_than(fitted: Any, operator: BoundOperator) -> Any:
    """Return a copy that is finer everywhere; ``None`` if the approximator has none."""
    return ask_to_refine(fitted, unknown_errors(operator.space.domain), ("fit", "predict"))


def system_work(approximator: Any, operator: BoundOperator) -> float:
    """Predict the work of solving for the coefficients; infinite if that cannot be done."""
    if approximator is None:
        return np.inf
    try:
        n_nodes = len(approximator.nodes(operator.space.domain))
    except ValueError:  # More terms than its own limit.
        return np.inf
    return (n_nodes * operator.space.n_cells * (operator.n_outputs or 1)) ** 3 / _CUBES_PER_UNIT


def truncation_error(fit: Fit) -> float | None:
    """Return the relative error that a series reads from its own last coefficients."""
    error = getattr(fit.function.estimator, "truncation_error_", None)
    return None if error is None else float((error / fit.scale).max())
