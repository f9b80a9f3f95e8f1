"""What the Chebyshev series and the spline share: coefficients, derivatives and a penalty."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, map_blocks, squeeze_outputs
from .._numerics.smoothing import PenaltyPath
from .._validation import check_counts, check_number
from ._base import Approximator
from ._observed import QUIET, SILENT, Observations

#: Residuals say nothing of the noise unless this share of the points is to spare.
_LEAST_FREEDOM = 0.1


class SeriesApproximator(Approximator):
    """A linear combination of basis functions, with coefficients ``(m, p)``."""

    alpha: float | None = None  # For a subclass whose constructor does not know of it.
    _coef: Array

    def _fixed_alpha(self) -> float:
        self.alpha_: Any = 0.0 if self.alpha is None else check_number(self.alpha, "alpha", 0)
        return self.alpha_

    @abstractmethod
    def _is_open(self, X: Array) -> bool:
        """Whether the size was left to the data, and ``X`` are not the nodes made for it."""

    @abstractmethod
    def _roughness(self) -> Array:
        """The penalty's matrix, which vanishes on straight lines."""

    @abstractmethod
    def _follows_trend(self) -> bool:
        """Whether it was left open what happens beyond the data."""

    def _adapt(self, X: Array, Y: Array, weights: Array | None) -> None:
        if self.alpha is not None or not self._is_open(X):
            return
        data = Observations(X, Y, weights)
        fitted, freedom = self._evaluate(data.X), 1 - self._coef.shape[1] / len(data.X)
        noise = data.noise(data.Y - fitted) / freedom if freedom > _LEAST_FREEDOM else np.inf
        exact = data.are_met_by(fitted) & (noise < QUIET)
        if exact.all():
            return
        tame = data.is_tame(fitted, self._evaluate(data.between), data.line.slopes)
        if len(rough := np.flatnonzero(~exact & ~(tame & (noise < QUIET)))):
            self._smooth(data, rough.tolist())
        if (len(rough) or np.any(noise > SILENT)) and self._follows_trend():
            self._trend = data.trend(self._evaluate(data.X))

    def _smooth(self, data: Observations, outputs: list[int]) -> None:
        designs = self._basis_matrix(data.X), self._basis_matrix(data.between)
        path = PenaltyPath(designs[0], data.weights, self._roughness(), data.line.held @ designs[0])
        alphas, coef = np.zeros(len(self._coef)), self._coef.T.copy()
        alphas[outputs] = [_best_alpha(path, designs, data, j) for j in outputs]
        coef[:, outputs] = path.solve(data.Y[:, outputs], alphas[outputs])
        self.set_coefficients(coef)
        self.alpha_ = alphas[0] if len(alphas) == 1 else alphas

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
        if not any(orders):
            return squeeze_outputs(self.evaluate(points))
        trend = self._trend
        inside = points if trend is None else trend.inside(points)
        found = map_blocks(
            lambda rows: self._basis_matrix(inside[rows], orders) @ self._coef.T,
            len(points),
            min(self._coef.shape[1], 2000),
        )
        if trend is not None:
            found = trend.derivative(points, self._evaluate(inside), found, orders)
        return squeeze_outputs(found)

    @abstractmethod
    def _basis_matrix(self, X: Array, order: tuple[int, ...] | None = None) -> Any: ...


def _best_alpha(path: PenaltyPath, designs: tuple[Any, Any], data: Observations, j: int) -> float:
    """For output j. Points that are left out say nothing of a gap, so that is looked at too."""
    y, alphas, slopes = data.Y[:, j], path.alphas, data.line.slopes[:, [j]]
    losses, coef = (path.left_out(y) / data.deviation[j]) ** 2, path.solve(y[:, None], alphas)
    tame = data.is_tame(designs[0] @ coef, designs[1] @ coef, slopes)
    best = np.where(tame, data.weights @ losses, np.inf).argmin()
    return float(alphas[best if data.is_clear_gain(losses[:, 0], losses[:, best]) else 0])


def check_order(order: Any, n_dims: int) -> tuple[int, ...]:
    if n_dims > 1 and np.ndim(order) == 0:
        raise ValueError(
            f"order needs one entry per variable, such as {(1,) + (0,) * (n_dims - 1)}; "
            f"got {order!r}."
        )
    return check_counts(order, "order", n_dims, minimum=0)
