"""What an integrator is."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from .._numerics.arrays import Array
from ..spaces import Discrete, MarkovChain, Normal
from ..spaces._laws import SciPyLaw, as_law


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

        A discrete law is summed exactly, and a Markov chain over its stationary distribution.
        """
        if isinstance(measure, MarkovChain):
            return Rule(measure.values.copy(), measure.stationary_distribution)
        law = as_law(measure)
        if isinstance(law, Discrete):
            return Rule(law.values.copy(), law.probabilities.copy())
        if isinstance(law, Normal) and law.rank == 0:
            return Rule(law.mean[None].copy(), np.ones(1))
        return self.continuous_rule(law)

    @abstractmethod
    def continuous_rule(self, law: Any) -> Rule:
        """The rule for a ``Normal``, a ``Box``, or a SciPy law held in ``law.distribution``."""


def standard_dims(law: Normal | SciPyLaw) -> int:
    """How many standard normal variables generate the law."""
    return law.rank if isinstance(law, Normal) else 1
