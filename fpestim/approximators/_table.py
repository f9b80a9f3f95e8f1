"""The approximator of a problem that has no continuous states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from .._numerics.arrays import Array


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
