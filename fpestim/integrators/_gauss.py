"""Products of one-dimensional rules."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from .._numerics.arrays import Array, cartesian
from .._numerics.polynomials import chebyshev_zeros, interpolation_matrix
from .._validation import check_counts, check_option, check_size
from ..spaces import Box, Normal
from ._base import Integrator, Rule

Axis = Callable[[int], tuple[Array, Array]]


@lru_cache(maxsize=32)
def _hermite(n: int) -> tuple[Array, Array]:
    return special.roots_hermitenorm(n)


@lru_cache(maxsize=32)
def _legendre(n: int) -> tuple[Array, Array]:
    return special.roots_legendre(n)


def _fejer(n: int) -> tuple[Array, Array]:
    """Chebyshev zeros, with the weights that integrate their interpolant."""
    integrals = np.zeros(n)
    integrals[::2] = 1 / (1 - np.arange(0, n, 2) ** 2)
    return chebyshev_zeros(n), integrals @ interpolation_matrix(n)


def _against_normal(axis: Axis) -> Axis:
    """A rule for [−1, 1], stretched over the bulk of a standard normal and given its variance."""

    def stretched(n: int) -> tuple[Array, Array]:
        nodes, weights = axis(n)
        nodes = nodes * min(1.2 * np.sqrt(n), 8.5)
        weights = weights * np.exp(-0.5 * nodes**2)
        return nodes / (np.sqrt(np.average(nodes**2, weights=weights)) or 1.0), weights

    return stretched


class _ProductRule(Integrator):
    def __init__(self, n_nodes: int | Sequence[int] = 7, *, max_nodes: int = 1_000_000) -> None:
        self.n_nodes = n_nodes
        self.max_nodes = max_nodes

    def _product(self, axis: Axis, law: Any) -> Rule:
        counts = check_counts(self.n_nodes, "n_nodes", law.n_dims)
        if isinstance(law, Normal) and law.rank < law.n_dims:
            live = tuple(n for n, std in zip(counts, law.std) if std > 0)
            counts = live if len(live) == law.rank else (max(counts),) * law.rank
        check_size(
            math.prod(counts),
            self.max_nodes,
            f"nodes for {type(self).__name__} in {len(counts)} dimensions",
            "max_nodes",
            "Use MonomialRule or QuasiMonteCarlo",
        )
        nodes, weights = zip(*map(axis, counts))
        product = cartesian(weights).prod(1)
        return Rule(cartesian(nodes), product / product.sum())

    def _on_interval(self, axis: Axis, law: Any) -> Rule:
        if isinstance(law, Box):
            nodes, weights = self._product(axis, law)
            return Rule(law.from_cube(nodes), weights)
        nodes, weights = self._product(_against_normal(axis), law)
        return Rule(law.from_standard(nodes), weights)


class GaussHermite(_ProductRule):
    """Gauss-Hermite quadrature for normal shocks, exact to degree ``2 * n_nodes - 1``.

    A SciPy law is integrated at the quantiles that match the normal nodes.

    Parameters
    ----------
    n_nodes : int or sequence of int, default=7
        Nodes per shock.
    max_nodes : int, default=1_000_000
        A larger product is refused.

    Examples
    --------
    >>> nodes, weights = GaussHermite(3).rule(Normal(std=2))
    >>> (weights @ nodes**4).round(9)
    array([48.])
    """

    def continuous_rule(self, law: Any) -> Rule:
        if isinstance(law, Box):
            # A Hermite rule has no good image on a box; this is the Gaussian rule there.
            return self._on_interval(_legendre, law)
        nodes, weights = self._product(_hermite, law)
        return Rule(law.from_standard(nodes), weights)


class GaussLegendre(_ProductRule):
    """Gauss-Legendre quadrature on a box, exact to degree ``2 * n_nodes - 1``.

    On other laws it covers the bulk of the density, and needs more nodes than ``GaussHermite``.

    Parameters
    ----------
    n_nodes : int or sequence of int, default=7
        Nodes per variable.
    max_nodes : int, default=1_000_000
        A larger product is refused.

    Examples
    --------
    >>> nodes, weights = GaussLegendre(2).rule(Box(0, 2))
    >>> (weights @ nodes**3).round(9)
    array([2.])
    """

    def continuous_rule(self, law: Any) -> Rule:
        return self._on_interval(_legendre, law)


class GaussChebyshev(_ProductRule):
    """Quadrature on the Chebyshev zeros.

    Parameters
    ----------
    n_nodes : int or sequence of int, default=7
        Nodes per variable.
    weight : {"uniform", "chebyshev"}, default="uniform"
        ``"uniform"`` gives the expectation under the measure, exact to degree ``n_nodes - 1``.
        ``"chebyshev"`` gives equal weights: the expectation under 1/√(1 − x²), exact to degree
        ``2 * n_nodes - 1``, in which Chebyshev polynomials are orthogonal.
    max_nodes : int, default=1_000_000
        A larger product is refused.

    Examples
    --------
    >>> nodes, weights = GaussChebyshev(3).rule(Box(0, 3))
    >>> (weights @ nodes**2).round(9)
    array([3.])
    """

    def __init__(
        self,
        n_nodes: int | Sequence[int] = 7,
        *,
        weight: str = "uniform",
        max_nodes: int = 1_000_000,
    ) -> None:
        super().__init__(n_nodes, max_nodes=max_nodes)
        self.weight = weight

    def continuous_rule(self, law: Any) -> Rule:
        check_option(self.weight, "weight", ("uniform", "chebyshev"))
        if self.weight == "uniform":
            return self._on_interval(_fejer, law)
        if not isinstance(law, Box):
            raise ValueError(f'weight="chebyshev" is defined only on a Box; got {law!r}.')
        return self._on_interval(lambda n: (chebyshev_zeros(n), np.ones(n)), law)
