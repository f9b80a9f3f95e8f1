"""The Bellman operator, a contraction in the sup norm whose modulus is the discount factor."""

from typing import Any

import numpy as np

from .._numerics.arrays import Array
from ._base import ModelOperator
from ._batch import Batch, Function, Sensitivity
from ._bound import BoundOperator, Traits
from ._bound_bellman import BoundBellman


class ValueIteration(ModelOperator):
    """f is the value function. One step maximises reward plus discounted expected value.

    The maximisation needs no derivatives, starts from the last controls, and lands exactly on a
    bound that binds. With one control it scans the whole interval first. Under the solver's
    default acceleration each step is followed by the exact evaluation of its policy, which is
    Newton's method, so the work hardly depends on the discount factor.

    Parameters
    ----------
    model : BellmanModel

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.problems import BellmanModel
    >>> from fpestim.spaces import MarkovChain
    >>> class Shop(BellmanModel):  # Open only in good times.
    ...     states, controls, discount, actions = ("profit",), ("open",), 0.9, [0, 1]
    ...     shocks = MarkovChain([-1, 1], [[0.5, 0.5], [0.5, 0.5]])
    ...
    ...     def reward(self, x, y):
    ...         return x * y
    >>> FixedPointSolver(ValueIteration(Shop())).fit().predict([[-1], [1]]).round(6)
    array([4.5, 5.5])
    """

    def build(self) -> BoundOperator:
        """The bound operator for ``self.model``."""
        return BoundValueIteration(self.model)


class BoundValueIteration(BoundBellman):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.traits = Traits(
            represents="value",
            monotone=True,
            costly_step=True,
            rate=self.equations.discount if self.equations.is_linear else None,
            linearizes=True,
            pointwise=True,
            looks_ahead=True,
        )

    def step(self, f: Function, batch: Batch) -> Array:
        return self.maximize(f, batch)[1][:, None]

    def linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        """By the envelope theorem, the options and their probabilities may be held fixed."""
        options, chances = batch.memory["options"]
        terms = [self.future_slopes(f, batch, y, chance) for y, chance in zip(options, chances)]
        if len(terms) == 1:
            return terms
        return [Sensitivity(*map(np.concatenate, zip(*terms)))]
