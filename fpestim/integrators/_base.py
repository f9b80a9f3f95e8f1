"""What an integrator is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from .._indicators import ErrorIndicators
from .._numerics.arrays import Array, row_product
from ..spaces import Discrete, MarkovChain, Normal
from ..spaces._laws import SciPyLaw, as_law
from ..spaces._shocks import Independent, Shocks

#: The most nodes of a product of several laws' rules.
_MAX_PRODUCT = 10_000_000


class Rule(NamedTuple):
    """Nodes ``(q, s)`` and weights ``(q,)``: E[g] is about ``weights @ g(nodes)``.

    Examples
    --------
    >>> rule = Rule(np.array([[-1.0], [1.0]]), np.array([0.5, 0.5]))
    >>> rule.weights @ rule.nodes**2
    array([1.])
    """

    nodes: Array
    weights: Array


class Integrator(BaseEstimator, ABC):
    """The base of all integrators. A subclass implements ``continuous_rule``.

    Examples
    --------
    >>> class AtTheMean(Integrator):
    ...     def continuous_rule(self, law):
    ...         return Rule(law.mean[None], np.ones(1))
    >>> AtTheMean().rule(Normal(std=1, mean=3)).nodes
    array([[3.]])
    """

    def rule(self, measure: Any) -> Rule:
        """Nodes and weights for an expectation under ``measure``.

        A discrete law is summed exactly, and a Markov chain over its stationary distribution. A
        tuple of independent laws gives their columns side by side.
        """
        if isinstance(measure, tuple | list) and measure:
            shocks = Shocks.of(measure, "measure")
            nodes, weights = product_of([self.rule(getattr(shocks, g)) for g in shocks.columns])
            return Rule(nodes[:, np.argsort(np.hstack(list(shocks.columns.values())))], weights)
        if isinstance(measure, MarkovChain):
            return Rule(measure.values.copy(), measure.stationary_distribution)
        law = as_law(measure)
        if isinstance(law, Discrete):
            return Rule(law.values.copy(), law.probabilities.copy())
        if isinstance(law, Normal) and law.rank == 0:
            return Rule(law.mean[None].copy(), np.ones(1))
        return self._mixed_rule(law) if isinstance(law, Independent) else self.continuous_rule(law)

    def _mixed_rule(self, law: Independent) -> Rule:
        return product_of([self.rule(part) for part in law.parts])

    @abstractmethod
    def continuous_rule(self, law: Any) -> Rule:
        """The rule for a ``Normal``, a ``Box``, or a SciPy law held in ``law.distribution``."""


class RefinableIntegrator(Integrator):
    """A built-in rule. A solver refines it only if the solver chose it."""

    size_is_open = False

    def refined(self, errors: ErrorIndicators) -> Integrator | None:
        """A finer rule for ``errors.measure``, of a kind that also converges at kinks."""
        from ._finer import refined_integrator  # It names the subclasses of this one.

        return refined_integrator(self, errors)


def product_of(rules: Sequence[Rule]) -> Rule:
    """The rule for independent laws."""
    if (size := math.prod(len(rule.weights) for rule in rules)) > _MAX_PRODUCT:
        raise ValueError(
            f"Too large: the shocks have {size:,} nodes between them, and the limit is "
            f"{_MAX_PRODUCT:,}. Use fewer nodes, or QuasiMonteCarlo."
        )
    weights = row_product([rule.weights[:, None] for rule in rules]).prod(1)
    return Rule(row_product([rule.nodes for rule in rules]), weights)


def standard_dims(law: Normal | SciPyLaw) -> int:
    """How many standard normal variables generate the law."""
    return law.rank if isinstance(law, Normal) else 1
