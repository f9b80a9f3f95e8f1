"""The regressor interface, written once on top of the loop's protocol."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._numerics.arrays import Array, map_blocks, squeeze_outputs
from .._validation import check_counts, check_weights

#: Hyperparameters that were chosen from the data. Checkpoints store them, so keys never change.
Tuning = dict[str, Array]


class Refit(Protocol):
    """Fits its estimator, in place, to new targets ``(n, m)`` on the points it was made for."""

    def __call__(self, Y: Array, tune: bool = False) -> None: ...


class Approximator(RegressorMixin, BaseEstimator, ABC):
    _drops_unweighted_rows = True

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to points ``(n, d)`` and targets ``(n,)`` or ``(n, m)``."""
        points, Y, weights = self._check_data(X, y, sample_weight)
        self._prepare(points, weights, None)(Y)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Values at ``X``: ``(n,)`` for one output, ``(n, m)`` for more."""
        return squeeze_outputs(self.evaluate(self._check_points(X)))

    def prepare(self, X: Array, tuning: Tuning | None = None) -> Refit:
        """Factorise the fit on ``X`` once, and return the function that refits to new targets.

        Hyperparameters are chosen at the first refit unless an earlier ``tuning_`` is given, and
        again at each refit that asks for it. Nothing is validated.
        """
        self.n_features_in_ = X.shape[1]
        return self._prepare(X, None, tuning)

    @abstractmethod
    def evaluate(self, X: Array) -> Array:
        """Values ``(n, m)`` at a float64 array ``(n, d)``, without validation."""

    @abstractmethod
    def _prepare(self, X: Array, weights: Array | None, tuning: Tuning | None) -> Refit: ...

    def _check_data(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, reset: bool = True
    ) -> tuple[Array, Array, Array | None]:
        points, Y = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, reset=reset
        )
        Y = np.asarray(Y, dtype=float).reshape(len(points), -1)
        weights = check_weights(sample_weight, len(points))
        if weights is None or not self._drops_unweighted_rows:
            return points, Y, weights
        return points[weights > 0], Y[weights > 0], weights[weights > 0]

    def _check_points(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class SeriesApproximator(Approximator):
    """A linear combination of basis functions, with coefficients ``(m, p)``."""

    _coef: Array

    @property
    def coef_(self) -> Array:
        """The coefficients: ``(p,)`` for one output, ``(m, p)`` for more."""
        return self._coef[0] if len(self._coef) == 1 else self._coef

    def set_coefficients(self, coef: Array) -> None:
        """Make the fitted function ``basis_matrix(X) @ coef``, for ``coef`` of shape ``(p, m)``."""
        self._coef = np.ascontiguousarray(coef.T)

    def derivative(self, X: ArrayLike, order: int | Sequence[int] = 1) -> Array:
        """A partial derivative, shaped like ``predict``, with one order per variable.

        In one dimension a plain integer will do.
        """
        points = self._check_points(X)
        orders = check_order(order, points.shape[1])
        return squeeze_outputs(
            map_blocks(
                lambda rows: self._basis_matrix(points[rows], orders) @ self._coef.T,
                len(points),
                min(self._coef.shape[1], 2000),
            )
        )

    @abstractmethod
    def _basis_matrix(self, X: Array, order: tuple[int, ...] | None = None) -> Any: ...


def check_order(order: Any, n_dims: int) -> tuple[int, ...]:
    if n_dims > 1 and np.ndim(order) == 0:
        raise ValueError(
            f"order needs one entry per variable, such as {(1,) + (0,) * (n_dims - 1)}; "
            f"got {order!r}."
        )
    return check_counts(order, "order", n_dims, minimum=0)


def count_distinct(X: Array) -> int:
    """The number of distinct points; repeating a point must act like weighting it."""
    return len(np.unique(X, axis=0))
