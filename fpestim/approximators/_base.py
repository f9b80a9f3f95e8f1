"""The regressor interface, written once on top of the loop's protocol."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._numerics.arrays import Array, squeeze_outputs
from .._validation import check_weights
from ._observed import Trend

#: Hyperparameters that were chosen from the data. Checkpoints store them, so keys never change.
Tuning = dict[str, Array]


_adapts = ContextVar("adapts", default=True)


@contextmanager
def plain_fits() -> Iterator[None]:
    """In this block ``fit`` does not adapt to noise, however deep in a pipeline it is called.

    A solver needs a fit that follows its targets smoothly, and would have a kink taken for noise.
    """
    token = _adapts.set(False)
    try:
        yield
    finally:
        _adapts.reset(token)


class Refit(Protocol):
    """Fits its estimator, in place, to new targets ``(n, m)`` on the points it was made for."""

    def __call__(self, Y: Array, tune: bool = False) -> None: ...


class Approximator(RegressorMixin, BaseEstimator, ABC):
    _drops_unweighted_rows = True
    _trend: Trend | None = None

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to points ``(n, d)`` and targets ``(n,)`` or ``(n, m)``."""
        points, Y, weights = self._check_data(X, y, sample_weight)
        self._trend = None
        self._prepare(points, weights, None)(Y)
        if _adapts.get():
            self._adapt(points, Y, weights)
        return self

    @abstractmethod
    def _adapt(self, X: Array, Y: Array, weights: Array | None) -> None:
        """Fit again more simply, if the size was left open and the plain fit has met noise."""

    def predict(self, X: ArrayLike) -> Array:
        """Values at ``X``: ``(n,)`` for one output, ``(n, m)`` for more."""
        return squeeze_outputs(self.evaluate(self._check_points(X)))

    def prepare(self, X: Array, tuning: Tuning | None = None) -> Refit:
        """Factorise the fit on ``X`` once, and return the function that refits to new targets.

        Hyperparameters are chosen at the first refit unless an earlier ``tuning_`` is given, and
        again at each refit that asks for it. Nothing is validated.
        """
        self.n_features_in_, self._trend = X.shape[1], None
        return self._prepare(X, None, tuning)

    def evaluate(self, X: Array) -> Array:
        """Values ``(n, m)`` at a float64 array ``(n, d)``, without validation."""
        if self._trend is None:
            return self._evaluate(X)
        return self._trend.continued(X, self._evaluate(self._trend.inside(X)))

    @abstractmethod
    def _evaluate(self, X: Array) -> Array: ...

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


def count_distinct(X: Array) -> int:
    """The number of distinct points; repeating a point must act like weighting it."""
    return len(np.unique(X, axis=0))


@dataclass(frozen=True, eq=False)
class BasisLayout:
    """The polynomials that an approximator is made of: what its ``basis_layout`` returns.

    A solver uses it to choose the states at which it looks for errors, and to find quick paths.

    Parameters
    ----------
    degrees : tuple of int
        The highest degree in each variable.
    knots : list of ndarray, optional
        For a spline, where its pieces meet in each variable, with both ends.
    exponents : ndarray of shape (p, d), optional
        For a series of orthogonal polynomials, the degrees of the term of each entry of ``coef_``.
    additive : bool, default=False
        Whether a spline is a sum of one function per variable, and not a tensor product.

    Examples
    --------
    >>> from fpestim import Box, SplineCollocation
    >>> layout = SplineCollocation(3, degree=1).basis_layout(Box(0, 1))
    >>> layout.knots, layout.piecewise_linear
    ([array([0. , 0.5, 1. ])], True)
    """

    degrees: tuple[int, ...]
    knots: list[Array] | None = None
    exponents: Array | None = None
    additive: bool = False

    @property
    def piecewise_linear(self) -> bool:
        """Whether it is a spline of degree 1 or less."""
        return self.knots is not None and max(self.degrees) <= 1
