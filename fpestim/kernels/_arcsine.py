"""The arcsine, or neural-network, kernel."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel

from .._numerics.arrays import Array


class ArcSine(Kernel):
    """The covariance of an infinitely wide network with one hidden layer.

    With u = x / length_scale and v = y / length_scale,

        k(x, y) = arcsin((bias + u·v) / √((1 + bias + u·u)(1 + bias + v·v))).

    It is not stationary, so it can bend sharply in one region and stay flat in another. Without
    the bias it would represent only odd functions.

    Parameters
    ----------
    length_scale : float or array-like of shape (d,), default=1.0
    bias : float, default=1.0
    length_scale_bounds, bias_bounds : pair of floats or "fixed"

    Examples
    --------
    >>> ArcSine()([[0.0]], [[0.0]]) / np.pi * 6
    array([[1.]])
    """

    def __init__(
        self,
        length_scale: Any = 1.0,
        bias: float = 1.0,
        length_scale_bounds: Any = (1e-3, 1e3),
        bias_bounds: Any = (1e-5, 1e5),
    ) -> None:
        self.length_scale = length_scale
        self.bias = bias
        self.length_scale_bounds = length_scale_bounds
        self.bias_bounds = bias_bounds

    @property
    def hyperparameter_bias(self) -> Hyperparameter:
        return Hyperparameter("bias", "numeric", self.bias_bounds)

    @property
    def hyperparameter_length_scale(self) -> Hyperparameter:
        return Hyperparameter(
            "length_scale", "numeric", self.length_scale_bounds, np.size(self.length_scale)
        )

    def _features(self, X: ArrayLike) -> Array:
        """Vectors inside the unit ball whose inner products are the sines of the kernel."""
        points = np.atleast_2d(np.asarray(X, dtype=float))
        if np.size(self.length_scale) not in (1, points.shape[1]):
            raise ValueError(
                f"length_scale has {np.size(self.length_scale)} entries, but X has "
                f"{points.shape[1]} columns."
            )
        lifted = np.hstack(
            [np.full((len(points), 1), np.sqrt(self.bias)), points / self.length_scale]
        )
        return lifted / np.sqrt(1 + (lifted**2).sum(1, keepdims=True))

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """The kernel matrix, and optionally its gradient in the log-hyperparameters."""
        if eval_gradient and Y is not None:
            raise ValueError("The gradient can only be evaluated when Y is None.")
        F = self._features(X)
        sine = np.clip(F @ (F if Y is None else self._features(Y)).T, -1, 1)
        if not eval_gradient:
            return np.arcsin(sine)
        slope = 1 / np.sqrt(np.maximum(1 - sine**2, 1e-300))

        def by_log_weight(part: Array) -> Array:
            own = (part**2).sum(1) / 2
            return (part @ part.T - sine * (own[:, None] + own)) * slope

        gradients = [] if self.hyperparameter_bias.fixed else [by_log_weight(F[:, :1])]
        if not self.hyperparameter_length_scale.fixed:
            groups = np.split(F[:, 1:], np.size(self.length_scale), axis=1)
            gradients += [-2 * by_log_weight(group) for group in groups]
        return np.arcsin(sine), np.array(gradients).reshape(-1, *sine.shape).transpose(1, 2, 0)

    def diag(self, X: ArrayLike) -> Array:
        """The diagonal of the kernel matrix."""
        return np.arcsin((self._features(X) ** 2).sum(1))

    def is_stationary(self) -> bool:
        """No."""
        return False

    def __repr__(self) -> str:
        scales = ", ".join(f"{value:.3g}" for value in np.ravel(self.length_scale))
        scales = scales if np.size(self.length_scale) == 1 else f"[{scales}]"
        return f"ArcSine(length_scale={scales}, bias={self.bias:.3g})"
