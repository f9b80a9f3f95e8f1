"""The one loop behind every method: apply the operator, fit, and test."""

from collections.abc import Callable

import numpy as np

from .._numerics.arrays import Array
from ..exceptions import DivergenceError
from ._acceleration import Point
from ._stopping import Stopping


def iterate(
    values: Array, stopping: Stopping, max_iter: int, report: Callable[[Array], None]
) -> tuple[Array, str]:
    """Iterate from ``values``; return the last values and the reason for stopping."""
    gamma, stepper = stopping.gamma, stopping.stepper
    for iteration in range(len(stopping.history) + 1, max_iter + 1):
        exact = gamma.start is None
        try:
            targets = gamma(values)
        except ValueError:  # A fast step may give values that a part refuses, as a log link does.
            if not stepper.jumped:
                raise
            targets = np.full_like(values, np.nan)
        if not stopping.accepts(targets):
            elsewhere = stepper.retreat()
            if elsewhere is None or (iteration == max_iter and not stepper.has_jumped):
                raise DivergenceError(f"At iteration {iteration}, {gamma.explain(targets)}.")
            values = elsewhere
            continue
        point = Point(values, targets)
        stopping.record(point, exact)
        verdict = stopping.verdict()
        if verdict == "repelling":
            values, verdict = stepper.start_over(point), None
            stopping.forget()
        elif verdict or not exact:
            values = stepper.plain_from(point, stopping.weights)
        else:
            values = stepper.propose(point, stopping.weights)
        refreshed = gamma.refresh(iteration, values, stopping.error)
        if refreshed is not None:
            values = refreshed
            stepper.forget()
            stopping.forget()
        elif verdict:
            return values if verdict == "tolerance" else stopping.best_values(values), verdict
        report(values)
    return stopping.best_values(values), "max_iter"
