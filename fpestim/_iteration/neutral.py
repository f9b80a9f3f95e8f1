"""A linear operator with a line of fixed points, such as one that moves a density.

Once discretised it keeps the density's mass only nearly, so that its one fixed point is zero, and
fast steps would find that. What the plain iteration settles on is the start's part along the mode
whose rate is nearly 1. Arnoldi's method finds that part directly.
"""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array, nonzero
from .._numerics.krylov import dominant_part
from .._records import Entry, Failure, Progress
from .._refusals import REFUSALS, raise_if_ours
from ..operators import Batch, BoundOperator
from ..operators._batch import Function
from .discretization.fixed import Discretization
from .discretization.types import Effort
from .loop import failure
from .starts import Beginning

#: A rate this near 1 may be 1, but for the errors of a first discretisation.
_NEAR_ONE = 0.05
#: The most products, and the share to which halving f must halve Γf.
_MAX_STEPS, _ROUNDING = 300, 1e-12


def is_homogeneous(operator: BoundOperator, f: Function, batch: Batch) -> bool:
    """Tell whether halving f halves Γf."""
    try:
        whole, half = (operator.step(g, batch) for g in (f, lambda X: f(X) / 2))
    except REFUSALS as refusal:
        raise_if_ours(refusal)
        return False
    return bool(abs(whole - 2 * half).max() <= _ROUNDING * abs(whole).max() > 0)


def settle(gamma: Discretization, beginning: Beginning, tol: float) -> Beginning | Failure:
    """Find the start's part along the mode that keeps its size, which is then the solution."""
    try:
        start = gamma.apply(beginning.values, Effort.EXACT)  # This step acts on the start itself.

        def apply(z: Array) -> Array:
            return gamma.apply(z.reshape(start.shape), Effort.EXACT).ravel()

        found = dominant_part(apply, start.ravel(), tol, _MAX_STEPS)
        if found is None or not abs(found.rate - 1) < _NEAR_ONE:
            return failure(1, "no mode was found to keep its size", gave_up=True)
        values = found.part.reshape(start.shape)
        left = abs(apply(found.part) - found.rate * found.part).reshape(start.shape).max(0)
    except REFUSALS as error:
        raise_if_ours(error)
        return failure(1, str(error), gave_up=True)
    residual = float((left / nonzero(abs(values).max(0))).max())
    if not residual <= tol:
        return failure(1, "the operator turned out not to be linear", gave_up=True)
    last = Entry(residual, max(found.error, residual), True)
    history = (Entry(np.nan, np.nan, True),) * found.n_steps + (last,)
    return replace(
        beginning, values=values, past=Progress(history, last.error, found.next_rate), finished=True
    )
