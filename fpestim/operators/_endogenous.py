"""Carroll's (2006) endogenous grid points, as an operator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from ..problems._budget import find_budget
from ._base import ModelOperator
from ._batch import Batch, Function
from ._bound import BoundOperator
from ._carries import FixedCarries, MovingCarries
from ._equilibrium import BoundPastBounds

#: The last gap between the first knots, over the first gap.
_GRADING = 1e4


class EndogenousGrid(ModelOperator):
    """f is the policy. One step fixes what is carried into tomorrow, and solves for today's state.

    It has time iteration's fixed point, and takes each expectation once instead of in every trial
    of a root-finder. The model has one continuous state and one control, beside any discrete states
    and chains. The control is tomorrow's assets; or consumption, where the state is cash or the
    budget is linear. Today's terms belong in ``residual``, not in ``integrand``. Any other model is
    refused, with the reason.

    The new policy is interpolated linearly, so the method serves a spline of degree 1, which is the
    default. With any other approximator each state is solved for as by
    ``TimeIteration(model, past_bounds=True)``.

    Parameters
    ----------
    model : EquilibriumModel

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import Household
    >>> FixedPointSolver(EndogenousGrid(Household())).fit().predict([[10.0, 0.0]]).round(2)
    array([9.76])
    """

    def build(self) -> BoundOperator:
        """The bound operator for ``self.model``."""
        return BoundEndogenousGrid(self.model)


class BoundEndogenousGrid(BoundPastBounds):
    traits = replace(BoundPastBounds.traits, takes_line=True)

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        budget = find_budget(self.equations)
        if isinstance(budget, str):
            raise ValueError(
                f"EndogenousGrid does not apply to {self.name}: {budget}. TimeIteration takes any "
                "EquilibriumModel."
            )
        self.budget = budget

    def step(self, f: Function, batch: Batch) -> Array:
        if batch.line is None:
            return super().step(f, batch)
        guess = f(batch.X) if batch.guess is None else batch.guess
        if "carries" not in batch.memory:
            kind = FixedCarries if self.budget.lands else MovingCarries
            batch.memory["carries"] = kind(self, self.budget, batch)
        targets = batch.memory["carries"].step(f, guess, batch.slack)
        # Moving carries are the guess's, and an exact step must not depend on that.
        rows = np.flatnonzero(np.isnan(targets[:, 0]) | (not (self.budget.lands or batch.slack)))
        if len(rows):
            near = np.where(np.isnan(targets), guess, targets)[rows]
            targets[rows] = super().step(f, replace(batch[rows], guess=near, slack=batch.slack))
        return targets

    def line_knots(self, n_knots: int) -> Array:
        """A household's policy bends most where little is left to carry, so knots crowd there."""
        box, shares = self.space.domain, np.geomspace(1, _GRADING, n_knots)
        return np.interp(shares, shares[[0, -1]], [box.lower[0], box.upper[0]])

    def linearize_on_line(self, batch: Batch) -> Callable[[Array], Array] | None:
        carries = batch.memory.get("carries")
        return carries.derivative() if isinstance(carries, FixedCarries) else None
