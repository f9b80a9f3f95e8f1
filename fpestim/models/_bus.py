"""Replacing bus engines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problems import BellmanModel
from ..spaces import Discrete

Array = NDArray[Any]


class BusEngines(BellmanModel):
    """The model of Rust (1987): run an engine at a cost that grows with mileage, or replace it.

    Each choice has a taste shock of scale 1, so the probability of replacing is a logit.

    Parameters
    ----------
    replacement_cost, cost_per_mile : float
    increments : sequence of float
        The probabilities that the mileage rises by 0, 1, 2 and so on.
    discount : float
    n_miles : int
        The number of values of the mileage, which stays at the last.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> FixedPointSolver(BusEngines()).fit().choice_probabilities([[60]]).round(6)
    array([[0.965479, 0.034521]])
    """

    states, controls = ("mileage",), ("replace",)
    actions, taste_shock = (0, 1), 1.0

    def __init__(
        self,
        replacement_cost: float = 10.075,
        cost_per_mile: float = 0.002293,
        increments: Sequence[float] = (0.3919, 0.5953, 0.0128),
        discount: float = 0.9999,
        n_miles: int = 90,
    ) -> None:
        self.replacement_cost, self.cost_per_mile = replacement_cost, cost_per_mile
        self.increments, self.discount, self.n_miles = increments, discount, n_miles

    @property
    def discrete(self) -> dict[str, range]:
        return {"mileage": range(self.n_miles)}

    @property
    def shocks(self) -> Discrete:
        return Discrete(np.arange(len(self.increments)), self.increments)

    def transition(self, x: Array, y: Array, eps: Array) -> Array:
        return np.minimum(x * (1 - y) + eps, self.n_miles - 1)

    def reward(self, x: Array, y: Array) -> Array:
        return -np.where(y == 1, self.replacement_cost, self.cost_per_mile * x)
