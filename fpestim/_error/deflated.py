"""Judging one of a line of fixed points, along which no error is an error."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._records import Fit
from ..operators import Batch, BoundOperator
from ..operators._batch import Function


def rate_along(fit: Fit) -> float:
    """Return the factor by which a step multiplies f, at the training states."""
    values = fit.function(fit.states)
    targets = fit.training_targets()[1].reshape(values.shape)
    return float(np.vdot(values, targets) / np.vdot(values, values))


class _Deflated(BoundOperator):
    """The operator over its rate along f, with any change along f itself taken out."""

    def __init__(self, fit: Fit) -> None:
        operator, self._fit, self._rate = fit.operator, fit, rate_along(fit)
        self.equations, self.space, self.n_outputs = None, operator.space, operator.n_outputs
        self._values = fit.function(fit.states)

    def step(self, f: Function, batch: Batch) -> Array:
        fit, values = self._fit, self._values
        excess = np.vdot(values, f(fit.states) - values) / np.vdot(values, values)
        return fit.operator.step(f, batch) / self._rate - excess * fit.function(batch.X)


def deflated(fit: Fit) -> Fit:
    return replace(fit, operator=_Deflated(fit))
