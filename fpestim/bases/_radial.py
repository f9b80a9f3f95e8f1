"""Gaussian radial basis functions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from .._numerics.arrays import Array
from .._numerics.random import sobol_points
from .._validation import check_integer, check_number, check_states
from ..spaces import Box
from ._base import Basis


class RadialBasis(Basis):
    """Gaussian bumps exp(−½ (r / width)²), with r measured after mapping the box to [−1, 1].

    The number of terms does not grow with the dimension. There is no constant term.

    Parameters
    ----------
    n_centers : int, default=100
        The number of bumps, spread evenly over the box. Ignored if ``centers`` is given.
    centers : array-like of shape (n_centers, d), optional
    width : float, optional
        By default, three times the typical distance between neighbouring centres.
    domain : Box, optional
        By default, the box around the points given to ``fit``.

    Examples
    --------
    >>> basis = RadialBasis(centers=[[0.0]], width=1.0, domain=Box(-1, 1))
    >>> basis.fit_transform([[0.0], [1.0]]).round(4).ravel()
    array([1.    , 0.6065])
    """

    def __init__(
        self,
        n_centers: int = 100,
        *,
        centers: ArrayLike | None = None,
        width: float | None = None,
        domain: Box | None = None,
    ) -> None:
        self.n_centers = n_centers
        self.centers = centers
        self.width = width
        self.domain = domain

    def _fit(self, X: Array) -> None:
        d = X.shape[1]
        if self.centers is not None:
            self.centers_ = check_states(self.centers, d, None, "RadialBasis", "centers").copy()
        else:
            n = check_integer(self.n_centers, "n_centers")
            unit = np.linspace(0, 1, n)[:, None] if d == 1 else sobol_points(n, d, 0)
            self.centers_ = self.domain_.from_uniform(unit)
        self.n_terms_ = len(self.centers_)
        self._centers = self.domain_.to_cube(self.centers_)
        if self.width is not None:
            self.width_ = check_number(self.width, "width", 0, ends="()")
        else:
            distances = np.sort(cdist(self._centers[:200], self._centers))[:, 1:2]
            self.width_ = 3 * float(np.median(distances)) if distances.any() else 1.0

    def _table(self, X: Array, terms: Array | None = None) -> Array:
        centers = self._centers if terms is None else self._centers[terms]
        squared = cdist(centers, self.domain_.to_cube(X), "sqeuclidean")
        return np.exp(squared * (-0.5 / self.width_**2), out=squared)

    def _names(self, variables: list[str]) -> list[str]:
        return [f"bump{i}" for i in range(self.n_terms_)]
