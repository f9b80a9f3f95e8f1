"""Products of one-dimensional rules."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, special
from sklearn.base import clone

from .._numerics.arrays import Array, cartesian, nonzero
from .._numerics.polynomials import chebyshev_zeros
from .._validation import check_counts, check_option, check_size
from ..spaces import Box, Normal
from ..spaces._shocks import Independent
from ._base import RefinableIntegrator, Rule, product_of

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
    return chebyshev_zeros(n), fft.dct(integrals, type=3) / n


def _against_normal(axis: Axis) -> Axis:
    """A rule for [−1, 1], stretched over the bulk of a standard normal and given its variance."""

    def stretched(n: int) -> tuple[Array, Array]:
        nodes, weights = axis(n)
        nodes = nodes * min(1.2 * np.sqrt(n), 8.5)
        weights = weights * np.exp(-0.5 * nodes**2)
        return nodes / (np.sqrt(np.average(nodes**2, weights=weights)) or 1.0), weights

    return stretched


class _ProductRule(RefinableIntegrator):
    def __init__(self, n_nodes: int | Sequence[int] = 7, *, max_nodes: int = 1_000_000) -> None:
        self.n_nodes = n_nodes
        self.max_nodes = max_nodes

    def _check_size(self, counts: Sequence[int]) -> None:
        check_size(
            math.prod(counts),
            self.max_nodes,
            f"nodes for {type(self).__name__} in {len(counts)} dimensions",
            "max_nodes",
            "Use MonomialRule or QuasiMonteCarlo",
        )

    def _mixed_rule(self, law: Independent) -> Rule:
        self._check_size(counts := check_counts(self.n_nodes, "n_nodes", law.n_dims))
        shares = zip(law.parts, law.split(np.array(counts)))
        return product_of([clone(self).set_params(n_nodes=n).rule(part) for part, n in shares])

    def _product(self, axis: Axis, law: Any) -> Rule:
        counts = check_counts(self.n_nodes, "n_nodes", law.n_dims)
        if isinstance(law, Normal) and law.rank < law.n_dims:
            live = tuple(n for n, std in zip(counts, law.std) if std > 0)
            counts = live if len(live) == law.rank else (max(counts),) * law.rank
        self._check_size(counts)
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


#: Beyond this many standard deviations a normal law has a mass of 1e-10.
_MAX_REACH = 6.5


def _trapezoid(n: int) -> tuple[Array, Array]:
    weights = np.ones(n)
    weights[[0, -1]] = 0.5
    return np.linspace(-1, 1, n) if n > 1 else np.zeros(1), weights


def _normal_reach(n: int) -> float:
    """Where the error from the tails is about that from the spacing, for a smooth integrand."""
    return min(1.5 * np.sqrt(n - 1), _MAX_REACH)


def _normal_trapezoid(n: int) -> tuple[Array, Array]:
    nodes = np.linspace(-1, 1, n) * _normal_reach(n)
    return nodes, np.exp(-0.5 * nodes**2)


class Trapezoid(_ProductRule):
    """Evenly spaced nodes, weighted by the density: the rule for kinks and jumps.

    With a spacing h the error falls like h² at a kink and like h at a jump. Gauss-Hermite nodes
    spread out as they are added, and hardly converge there. On a smooth integrand under a normal
    law this rule is nearly as good as theirs. All weights are positive.

    A normal law is covered up to 6.5 standard deviations from its mean, and its covariance is
    matched exactly. A SciPy law is integrated at the quantiles that match those nodes.

    Parameters
    ----------
    n_nodes : int or sequence of int, default=101
        Nodes per shock.
    max_nodes : int, default=1_000_000
        A larger product is refused.

    Examples
    --------
    >>> nodes, weights = Trapezoid(1000).rule(Normal(std=1))
    >>> (weights @ abs(nodes)).round(4)  # √(2/π)
    array([0.7979])
    """

    def __init__(self, n_nodes: int | Sequence[int] = 101, *, max_nodes: int = 1_000_000) -> None:
        super().__init__(n_nodes, max_nodes=max_nodes)

    def continuous_rule(self, law: Any) -> Rule:
        if isinstance(law, Box):
            return self._on_interval(_trapezoid, law)
        nodes, weights = self._product(_normal_trapezoid, law)
        # The corners of a product are further out, and so less likely, than the end of any axis.
        likely = np.linalg.norm(nodes, axis=1) <= max(1.1 * abs(nodes).max(), _MAX_REACH - 1)
        nodes, weights = nodes[likely], weights[likely] / weights[likely].sum()
        return Rule(law.from_standard(nodes / nonzero(np.sqrt(weights @ nodes**2))), weights)
