"""The variables of ``PEARegression``: logarithms of some inputs, then a whitening of all."""

import numpy as np

from .._numerics.arrays import Array, nonzero

#: A logarithm continues as a line below the least training value divided by this.
_LOG_REACH = 20
#: An input that varies by less than this share of its size is a constant, up to rounding.
_CONSTANT = 1e-13
#: Keeps the correlations of exactly collinear inputs positive definite.
_JITTER = 1e-7


class Whitening:
    """Maps X to ``matrix @ (inputs(X) - mean)``, which on the data is uncorrelated and in [-1, 1].

    The matrix is triangular, so each new variable is tied to an old one and terms keep a meaning.
    """

    def __init__(self, X: Array, weights: Array | None, logged: Array) -> None:
        self.logged = np.flatnonzero(logged)
        self._floor = X[:, self.logged].min(0) / _LOG_REACH
        inputs = self.inputs(X)
        self.mean = np.average(inputs, axis=0, weights=weights)
        covariance = np.atleast_2d(np.cov(inputs.T, aweights=weights, ddof=0))
        std = np.sqrt(covariance.diagonal())
        varies = std > _CONSTANT * abs(self.mean)
        std = np.where(varies, std, nonzero(abs(self.mean)))
        correlation = covariance / np.outer(std, std) + np.diag(np.where(varies, _JITTER, 1.0))
        matrix = np.linalg.inv(np.linalg.cholesky(correlation)) / std
        farthest = abs(matrix @ (inputs - self.mean).T).max(1, keepdims=True)
        self.matrix = matrix / np.maximum(farthest, 1.0)

    def inputs(self, X: Array) -> Array:
        """X with its logarithms, which continue as lines far below the data and so stay finite."""
        if not len(self.logged):
            return X
        X, columns = X.copy(order="F"), X[:, self.logged]
        safe = np.maximum(columns, self._floor)
        X[:, self.logged] = np.log(safe) + (columns - safe) / self._floor
        return X
