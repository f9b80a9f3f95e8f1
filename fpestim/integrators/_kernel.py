"""Cubature that integrates a kernel interpolant exactly."""

from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from .._numerics.random import sobol_points, sobol_seed
from .._validation import check_integer, check_number, check_size
from ..spaces import Box
from ._base import Integrator, Rule, standard_dims


class KernelCubature(Integrator):
    """The weights that integrate a Gaussian-kernel fit of the integrand (Orestes, 2019, 2.6.3).

    The kernel's mean has a closed form under a normal law and on a box; a SciPy law is mapped to
    a normal one. The weights are constrained to sum to 1 and, given enough nodes, to be exact
    for the means and covariances. Some may be negative.

    Parameters
    ----------
    n_nodes : int, default=64
        The number of nodes in all, which are scrambled Sobol points.
    length_scale : float, optional
        In standard deviations of the measure. The default grows with the dimension.
    ridge : float, default=1e-10
        Added to the kernel matrix's diagonal.
    random_state : int or Generator, optional
    max_nodes : int, default=10_000
        More nodes are refused.

    Examples
    --------
    >>> from fpestim.spaces import Normal
    >>> nodes, weights = KernelCubature(32, random_state=0).rule(Normal(std=0.5))
    >>> (weights @ np.cos(nodes)).round(4)
    array([0.8825])
    """

    def __init__(
        self,
        n_nodes: int = 64,
        *,
        length_scale: float | None = None,
        ridge: float = 1e-10,
        random_state: Any = None,
        max_nodes: int = 10_000,
    ) -> None:
        self.n_nodes = n_nodes
        self.length_scale = length_scale
        self.ridge = ridge
        self.random_state = random_state
        self.max_nodes = max_nodes

    def continuous_rule(self, law: Any) -> Rule:
        n = check_integer(self.n_nodes, "n_nodes")
        check_size(n, self.max_nodes, "nodes", "max_nodes", "Use QuasiMonteCarlo")
        ridge = check_number(self.ridge, "ridge", 0, ends="()")
        s = law.n_dims if isinstance(law, Box) else standard_dims(law)
        length = 2 * np.sqrt(s) if self.length_scale is None else self.length_scale
        length = check_number(length, "length_scale", 0, ends="()")
        U = sobol_points(n, s, sobol_seed(self.random_state))
        if isinstance(law, Box):
            edge = np.sqrt(3)
            Z, nodes = edge * (2 * U - 1), law.from_uniform(U)
            mass = special.ndtr((edge - Z) / length) - special.ndtr((-edge - Z) / length)
            means = (mass * length * np.sqrt(2 * np.pi) / (2 * edge)).prod(1)
        else:
            # Nodes spread wider than the law let the fit see the tails that it integrates.
            Z = 1.4 * special.ndtri(U)
            nodes = law.from_standard(Z)
            means = np.exp(-0.5 * (Z**2).sum(1) / (1 + length**2)) / (1 + length**-2) ** (s / 2)
        # Polynomials whose mean is zero, after the constant.
        exact = np.ones((n, 1))
        if n >= (s + 1) * (s + 2):
            i, j = np.triu_indices(s)
            exact = np.hstack([exact, Z, Z[:, i] * Z[:, j] - (i == j)])
        gram = np.exp(-0.5 * cdist(Z, Z, "sqeuclidean") / length**2) + ridge * np.eye(n)
        k = exact.shape[1]
        system = np.block([[gram, exact], [exact.T, np.zeros((k, k))]])
        weights = linalg.lu_solve(linalg.lu_factor(system), np.append(means, np.eye(k)[0]))
        return Rule(nodes, weights[:n])
