"""The box: a domain, and the uniform law on it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, read_only
from ._base import Law, Value


class Box(Value, Law):
    """A product of intervals. As a measure it is the uniform law.

    Parameters
    ----------
    lower, upper : float or array-like of shape (d,)
        Finite limits, with ``lower < upper`` in every variable.

    Attributes
    ----------
    lower, upper, center, half_width : ndarray of shape (d,)

    Examples
    --------
    >>> Box([0, -1], [10, 1]).center
    array([5., 0.])
    """

    _arguments = ("lower", "upper")

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower = read_only(np.atleast_1d(lower))
        self.upper = read_only(np.atleast_1d(upper))
        if self.lower.ndim != 1 or self.lower.shape != self.upper.shape:
            raise ValueError(
                "Box takes one lower and one upper limit per variable; got shapes "
                f"{self.lower.shape} and {self.upper.shape}."
            )
        valid = np.isfinite(self.lower) & np.isfinite(self.upper) & (self.lower < self.upper)
        if not valid.all():
            j = int(valid.argmin())
            raise ValueError(
                f"Box needs finite limits with lower < upper, but variable {j} (counting from 0) "
                f"has lower={self.lower[j]:g} and upper={self.upper[j]:g}."
            )
        self.n_dims = len(self.lower)
        self.center = self.mean = read_only((self.lower + self.upper) / 2)
        self.half_width = read_only((self.upper - self.lower) / 2)

    def scaled(self, share: float) -> "Box":
        """The box with the same centre and each edge multiplied by ``share``."""
        if share == 1:
            return self
        return Box(self.center - share * self.half_width, self.center + share * self.half_width)

    def to_cube(self, X: Array) -> Array:
        """Points ``(n, d)`` in units in which the box is [-1, 1]; each column is contiguous."""
        Z = np.subtract(X.T, self.center[:, None], order="C")
        Z /= self.half_width[:, None]
        return Z.T

    def from_cube(self, Z: Array) -> Array:
        """Points ``(n, d)`` of [-1, 1] mapped into the box; its faces map exactly."""
        return (self.lower * (1 - Z) + self.upper * (1 + Z)) / 2

    def from_uniform(self, U: Array) -> Array:
        return self.from_cube(2 * U - 1)

    def log_density(self, points: Array) -> Array:
        inside = ((points >= self.lower) & (points <= self.upper)).all(1)
        return np.where(inside, -np.log(2 * self.half_width).sum(), -np.inf)


def bounding_box(X: Array) -> Box:
    """The smallest box around the points; a constant column is given some width."""
    lower, upper = X.min(0), X.max(0)
    size = np.maximum(abs(lower), abs(upper))
    pad = np.where(upper - lower > 1e-14 * size, 0.0, np.where(size > 0, size, 1.0))
    return Box(lower - pad, upper + pad)


def check_box(domain: Any, name: str = "domain", n_dims: int | None = None) -> Box:
    if not isinstance(domain, Box):
        raise TypeError(f"{name} must be a Box, such as Box([0, 0], [1, 2]); got {domain!r}.")
    if n_dims is not None and domain.n_dims != n_dims:
        raise ValueError(f"{name} has {domain.n_dims} variables, but there are {n_dims}.")
    return domain


def box_for(domain: Any, X: Array) -> Box:
    """An estimator's ``domain`` if it has one, else the box around its training points."""
    return bounding_box(X) if domain is None else check_box(domain, n_dims=X.shape[1])
