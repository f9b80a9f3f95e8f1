"""The approximator of a problem that has no continuous states."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._numerics.arrays import Array


class Table(BaseEstimator):
    """The approximator when there are no continuous states: one number per output."""

    def fit(self, X: Array, y: Array) -> "Table":
        self.coef_ = np.reshape(y, (-1, 1))
        return self

    def predict(self, X: Array) -> Array:
        return np.tile(self.coef_.T, (len(X), 1))

    def basis_matrix(self, X: Array) -> Array:
        return np.ones((len(X), 1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
