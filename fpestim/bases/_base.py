"""What the bases share: validation, the domain, and evaluation of chosen terms."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._numerics.arrays import Array, map_blocks
from ..spaces._box import Box, box_for


class Basis(TransformerMixin, BaseEstimator, ABC):
    domain: Box | None
    n_terms_: int

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Fix the terms, and the box if none was given."""
        points = validate_data(self, X, dtype=np.float64)
        self.domain_ = box_for(self.domain, points)
        self._fit(points)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Every term at every point, ``(n, n_terms_)``."""
        check_is_fitted(self)
        points = validate_data(self, X, dtype=np.float64, reset=False)
        return map_blocks(lambda rows: self._table(points[rows]).T, len(points), self.n_terms_, 64)

    def evaluate_terms(self, X: Array, terms: Array) -> Array:
        """``transform(X)[:, terms]``, without validation and without the other terms."""
        return self._table(X, terms).T

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """A readable name for each term."""
        check_is_fitted(self)
        seen = getattr(self, "feature_names_in_", None)
        default = [f"x{j}" for j in range(self.n_features_in_)] if seen is None else seen
        names = np.asarray(default if input_features is None else input_features, dtype=object)
        if seen is not None and not np.array_equal(names, seen):
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(names) != self.n_features_in_:
            raise ValueError(f"input_features should have length equal to {self.n_features_in_}.")
        return np.array(self._names(list(names)), dtype=object)

    @abstractmethod
    def _fit(self, X: Array) -> None: ...

    @abstractmethod
    def _table(self, X: Array, terms: Array | None = None) -> Array:
        """The chosen terms, or all of them, as ``(p, n)``."""

    @abstractmethod
    def _names(self, variables: list[str]) -> list[str]: ...
