"""Approximators with nothing to solve for: linear interpolation on a mesh, and a plain table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from .._numerics.arrays import Array
from .._numerics.splines import Local, gather, tensor_local, to_sparse


class Tents:
    """It follows the approximator protocol, on the product of ``axes`` only."""

    def __init__(self, axes: list[Array]) -> None:
        self.axes = axes

    def prepare(self, X: Array, tuning: Any = None) -> Callable[..., None]:
        return self._refit

    def _refit(self, Y: Array, tune: bool = False) -> None:
        self.set_coefficients(Y)

    def set_coefficients(self, coef: Array) -> None:
        self.coef_ = coef.T

    def _local(self, X: Array) -> tuple[Array, Array]:
        if not self.axes:
            return np.zeros((1, len(X)), int), np.ones((1, len(X)))
        parts = [_locate(axis, x) for axis, x in zip(self.axes, X.T)]
        return tensor_local(parts, [len(axis) for axis in self.axes])

    def evaluate(self, X: Array) -> Array:
        columns, weights = self._local(X)
        return np.einsum("mwn,wn->mn", self.coef_.take(columns, axis=1), weights).T

    def evaluate_outputs(self, X: Array, outputs: Array) -> Array:
        return gather(self.coef_, *self._local(X), outputs)

    def basis_matrix(self, X: Array) -> Any:
        return to_sparse(*self._local(X), int(np.prod([len(axis) for axis in self.axes])))


def _locate(axis: Array, x: Array) -> Local:
    first = np.searchsorted(axis[1:-1], x, "right")
    left = axis[first]
    share = np.fmin(np.fmax((x - left) / (axis[first + 1] - left), 0), 1)
    return first, np.array([1 - share, share])


class Table(BaseEstimator):
    """The approximator when there are no continuous states: one number per output."""

    def fit(self, X: Array, y: Array) -> "Table":
        self.set_coefficients(y)
        return self

    def prepare(self, X: Array, tuning: Any = None) -> Callable[..., None]:
        return lambda Y, tune=False: self.set_coefficients(Y)

    def set_coefficients(self, coef: Array) -> None:
        self.coef_ = np.reshape(coef, (-1, 1))

    def predict(self, X: Array) -> Array:
        return np.tile(self.coef_.T, (len(X), 1))

    def evaluate_outputs(self, X: Array, outputs: Array) -> Array:
        return self.coef_.take(outputs)

    def basis_matrix(self, X: Array) -> Any:
        n = len(X)
        return sparse.csr_array((np.ones(n), np.zeros(n, np.intp), np.arange(n + 1)), (n, 1))
