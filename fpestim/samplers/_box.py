"""Samplers that need only the domain."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._numerics.arrays import Array, cartesian
from .._numerics.polynomials import chebyshev_zeros
from .._numerics.random import make_generator, sobol_points, sobol_seed
from .._validation import check_counts, check_integer, check_size, check_states
from ..spaces._box import Box, check_box


class Sampler(BaseEstimator, ABC):
    """The base of all samplers. A subclass implements ``sample``.

    Examples
    --------
    >>> class Corners(Sampler):
    ...     def sample(self, domain):
    ...         return np.array([domain.lower, domain.upper])
    >>> Corners().sample(Box(0, 1)).ravel()
    array([0., 1.])
    """

    @abstractmethod
    def sample(self, domain: Box) -> Array:
        """States ``(n, d)`` for a problem with this domain."""


def _check_count(n_samples: Any, max_samples: Any) -> int:
    n = check_integer(n_samples, "n_samples")
    check_size(n, max_samples, "states", "max_samples", "Lower n_samples")
    return n


class UniformSampler(Sampler):
    """Independent uniform draws from the domain.

    Parameters
    ----------
    n_samples : int, default=500
    resample : bool, default=False
        Draw afresh at every iteration, as Orestes (2019) does. The iteration is then noisy: it is
        not accelerated, and usually stops as ``"noise_floor"``.
    random_state : int or Generator, optional
    max_samples : int, default=10_000_000
        More states are refused.

    Examples
    --------
    >>> UniformSampler(100, random_state=0).sample(Box([0, 0], [1, 2])).shape
    (100, 2)
    """

    def __init__(
        self,
        n_samples: int = 500,
        *,
        resample: bool = False,
        random_state: Any = None,
        max_samples: int = 10_000_000,
    ) -> None:
        self.n_samples = n_samples
        self.resample = resample
        self.random_state = random_state
        self.max_samples = max_samples

    def sample(self, domain: Box) -> Array:
        """States ``(n_samples, d)``."""
        n = _check_count(self.n_samples, self.max_samples)
        return check_box(domain).draw(n, make_generator(self.random_state))


class SobolSampler(Sampler):
    """Scrambled Sobol points, which cover the domain more evenly than independent draws.

    Parameters
    ----------
    n_samples : int, default=512
        Any number; a power of two is evenest.
    random_state : int or Generator, optional
    max_samples : int, default=10_000_000
        More states are refused.

    Examples
    --------
    >>> int((SobolSampler(64, random_state=0).sample(Box(0, 1)) < 0.25).sum())
    16
    """

    def __init__(
        self, n_samples: int = 512, *, random_state: Any = None, max_samples: int = 10_000_000
    ) -> None:
        self.n_samples = n_samples
        self.random_state = random_state
        self.max_samples = max_samples

    def sample(self, domain: Box) -> Array:
        """States ``(n_samples, d)``."""
        n = _check_count(self.n_samples, self.max_samples)
        return check_box(domain).from_uniform(
            sobol_points(n, domain.n_dims, sobol_seed(self.random_state))
        )


class _Grid(Sampler):
    def __init__(
        self, n_points: int | Sequence[int] = 10, *, max_samples: int = 10_000_000
    ) -> None:
        self.n_points = n_points
        self.max_samples = max_samples

    def sample(self, domain: Box) -> Array:
        """Every combination of the points of each variable, the last varying fastest."""
        counts = check_counts(self.n_points, "n_points", check_box(domain).n_dims)
        check_size(
            math.prod(counts), self.max_samples, "grid points", "max_samples", "Use SobolSampler"
        )
        return domain.from_cube(cartesian([self._axis(n) for n in counts]))

    @abstractmethod
    def _axis(self, n: int) -> Array: ...


class UniformGrid(_Grid):
    """An evenly spaced grid that includes the faces of the domain.

    Parameters
    ----------
    n_points : int or sequence of int, default=10
        Points per variable.
    max_samples : int, default=10_000_000
        A larger grid is refused.

    Examples
    --------
    >>> UniformGrid(3).sample(Box(0, 1)).ravel()
    array([0. , 0.5, 1. ])
    """

    def _axis(self, n: int) -> Array:
        return np.linspace(-1, 1, n) if n > 1 else np.zeros(1)


class ChebyshevGrid(_Grid):
    """The grid of Chebyshev zeros, on which polynomial fits are stable.

    The parameters are those of :class:`UniformGrid`.

    Examples
    --------
    >>> ChebyshevGrid(3).sample(Box(-1, 1)).ravel().round(3)
    array([-0.866,  0.   ,  0.866])
    """

    def _axis(self, n: int) -> Array:
        return chebyshev_zeros(n)


class FixedStates(Sampler):
    """States of your own.

    Parameters
    ----------
    X : array-like or data frame of shape (n, d)
        With a Markov chain, give the continuous states; each is paired with every chain value.

    Examples
    --------
    >>> FixedStates([[0.1], [0.7]]).sample(Box(0, 1)).ravel()
    array([0.1, 0.7])
    """

    def __init__(self, X: ArrayLike) -> None:
        self.X = X

    def sample(self, domain: Box | None = None) -> Array:
        """A copy of ``X``."""
        n_dims = None if domain is None else domain.n_dims
        return check_states(self.X, n_dims, None, "FixedStates").copy()


class RandomChebyshevNodes(Sampler):
    """A random pick from the Chebyshev grid, as in Heer and Maußner (2018).

    It gives complete polynomials exactly one collocation point per term. The solver draws again
    when a pick leaves the coefficients undetermined.

    Parameters
    ----------
    n_samples : int, optional
        By default, the solver sets it to the approximator's number of terms.
    n_points : int or sequence of int, optional
        Grid points per variable. By default, the solver sets it to the degree plus one.
    random_state : int or Generator, optional

    Examples
    --------
    >>> RandomChebyshevNodes(6, n_points=3, random_state=0).sample(Box([0, 0], [1, 1])).shape
    (6, 2)
    """

    def __init__(
        self,
        n_samples: int | None = None,
        *,
        n_points: int | Sequence[int] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_samples = n_samples
        self.n_points = n_points
        self.random_state = random_state

    def sample(self, domain: Box) -> Array:
        """Distinct points of the grid, ``(n_samples, d)``."""
        if self.n_samples is None or self.n_points is None:
            raise ValueError(
                "RandomChebyshevNodes needs n_samples and n_points, unless a solver can take them "
                "from a ChebyshevCollocation."
            )
        n = check_integer(self.n_samples, "n_samples")
        counts = check_counts(self.n_points, "n_points", check_box(domain).n_dims)
        size, rng = math.prod(counts), make_generator(self.random_state)
        if n > size:
            raise ValueError(f"n_samples={n} is more than the {size} points of the grid.")
        if size < 2**62:
            picks = np.unravel_index(rng.choice(size, n, replace=False), counts)
        else:  # A repeat is then too unlikely to matter.
            picks = tuple(rng.integers(count, size=n) for count in counts)
        columns = [chebyshev_zeros(count)[pick] for count, pick in zip(counts, picks)]
        return domain.from_cube(np.array(columns).T)
