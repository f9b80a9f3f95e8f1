"""Rules made of random or quasi-random draws."""

from typing import Any

import numpy as np

from .._numerics.random import make_generator, sobol_points, sobol_seed
from .._validation import check_integer, check_size
from ..spaces._laws import as_law
from ..spaces._shocks import Independent
from ._base import Integrator, RefinableIntegrator, Rule


class _Draws(RefinableIntegrator):
    def __init__(
        self,
        n_draws: int = 1024,
        *,
        random_state: Any = None,
        max_nodes: int = 10_000_000,
    ) -> None:
        self.n_draws = n_draws
        self.random_state = random_state
        self.max_nodes = max_nodes

    def _mixed_rule(self, law: Independent) -> Rule:
        return self.continuous_rule(law)


def _check_draws(n_draws: Any, max_nodes: Any) -> int:
    n = check_integer(n_draws, "n_draws")
    check_size(n, max_nodes, "draws", "max_nodes", "Lower n_draws")
    return n


class MonteCarlo(_Draws):
    """Independent draws with equal weights. A solver draws them once.

    Parameters
    ----------
    n_draws : int, default=1024
    random_state : int or Generator, optional
    max_nodes : int, default=10_000_000
        More draws are refused.

    Examples
    --------
    >>> from fpestim import Box
    >>> nodes, weights = MonteCarlo(100_000, random_state=0).rule(Box(0, 1))
    >>> (weights @ nodes).round(2)
    array([0.5])
    """

    def continuous_rule(self, law: Any) -> Rule:
        n = _check_draws(self.n_draws, self.max_nodes)
        nodes = law.draw(n, make_generator(self.random_state))
        return Rule(nodes, np.full(n, 1 / n))


class QuasiMonteCarlo(_Draws):
    """Scrambled Sobol points with equal weights: the error falls nearly like 1/n.

    The parameters are those of :class:`MonteCarlo`. A power of two is the best ``n_draws``.

    Examples
    --------
    >>> from fpestim import Box
    >>> nodes, weights = QuasiMonteCarlo(1024, random_state=0).rule(Box(0, 1))
    >>> (weights @ nodes).round(4)
    array([0.5])
    """

    def continuous_rule(self, law: Any) -> Rule:
        n = _check_draws(self.n_draws, self.max_nodes)
        nodes = law.from_uniform(sobol_points(n, law.n_dims, sobol_seed(self.random_state)))
        return Rule(nodes, np.full(n, 1 / n))


class ImportanceSampling(Integrator):
    """Draws from a proposal law, weighted by the ratio of the densities.

    Parameters
    ----------
    proposal : law
        It must cover the measure's support, and should have the heavier tails.
    n_draws : int, default=1024
    normalize : bool, default=True
        Make the weights sum to 1. Without this the rule is unbiased, but in a dynamic model its
        error in the total weight acts as an error in the discount factor.
    random_state : int or Generator, optional
    max_nodes : int, default=10_000_000
        More draws are refused.

    Examples
    --------
    >>> from fpestim.spaces import Normal
    >>> sampler = ImportanceSampling(Normal(std=3), 200_000, random_state=0)
    >>> nodes, weights = sampler.rule(Normal(std=1))
    >>> (weights @ (nodes > 2)).round(3)
    array([0.023])
    """

    def __init__(
        self,
        proposal: Any,
        n_draws: int = 1024,
        *,
        normalize: bool = True,
        random_state: Any = None,
        max_nodes: int = 10_000_000,
    ) -> None:
        self.proposal = proposal
        self.n_draws = n_draws
        self.normalize = normalize
        self.random_state = random_state
        self.max_nodes = max_nodes

    def _mixed_rule(self, law: Independent) -> Rule:
        return self.continuous_rule(law)

    def continuous_rule(self, law: Any) -> Rule:
        n, proposal = _check_draws(self.n_draws, self.max_nodes), as_law(self.proposal, "proposal")
        if proposal.n_dims != law.n_dims:
            raise ValueError(
                f"The proposal has {proposal.n_dims} dimensions and the measure has {law.n_dims}."
            )
        rng = make_generator(self.random_state)
        nodes = proposal.draw(n, rng)
        weights = np.exp(law.log_density(nodes) - proposal.log_density(nodes)) / n
        if np.isneginf(proposal.log_density(law.draw(1000, rng))).any() or not weights.any():
            raise ValueError(f"The proposal {proposal!r} does not cover the support of {law!r}.")
        # A draw of weight zero is impossible under the measure: a model may not survive it.
        nodes, weights = nodes[weights > 0], weights[weights > 0]
        return Rule(nodes, weights / weights.sum() if self.normalize else weights)


class RealizedShock(Integrator):
    """No integral: each simulated state gets the one shock that followed it.

    The regression then averages the noise away, as in Marcet and Marshall (1994), and the error
    falls only like the square root of the number of states. It needs ``ErgodicSampler``, and an
    operator whose target is the expectation itself. A Markov chain is still summed exactly.

    Examples
    --------
    >>> from fpestim import FixedPointSolver, PEARegression
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import ParameterizedExpectations
    >>> from fpestim.samplers import ErgodicSampler
    >>> FixedPointSolver(
    ...     ParameterizedExpectations(StochasticGrowth()),
    ...     PEARegression(1),
    ...     sampler=ErgodicSampler(5000),
    ...     integrator=RealizedShock(),
    ...     accuracy=0.05,
    ...     random_state=0,
    ... ).fit().converged_
    True
    """

    def continuous_rule(self, law: Any) -> Rule:
        raise TypeError(
            "RealizedShock has no rule of its own: it takes each shock from the simulation of an "
            "ErgodicSampler, in a FixedPointSolver."
        )
