"""What a solver with ``warm_start`` keeps for its next ``fit``, as in an estimation.

That is the parts as they were refined, the approximator's hyperparameters and its factorisation.
The new solution is assessed like any other, and refined further if it needs to be.
"""

import pickle
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np

from ...spaces import Box
from .._accuracy import Target
from .._attempts import Choices, Result
from .._discretization import Parts, Settings
from .._parts import Approximation, has_actions

#: Knots pile up as kinks move. When the states have grown by this factor, refinement starts anew.
_MAX_GROWTH = 2


def fingerprint(parts: Parts, settings: Settings, target: Target | None) -> str | None:
    """Of all that bears on the parts, but for the model's numbers; ``None`` if it has none."""
    operator = parts.operator
    problem = type(operator).__name__, operator.space.n_cells, parts.predicts_policy
    given = parts.approximator, parts.sampler, parts.integrator, parts.seed
    try:
        return joblib.hash((problem, given, settings.acceleration, settings.retune, target))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


@dataclass(frozen=True, eq=False)
class Kept:
    """``parameters`` is the fingerprint of those that bear on the parts."""

    parameters: str | None
    domain: Box
    choices: Choices
    solution: Approximation
    working: Approximation
    #: The number of states now, and when the parts were last refined from the beginning.
    n_states: int
    n_at_first: int
    was_accurate: bool

    @classmethod
    def of(
        cls, parameters: str | None, result: Result, accurate: bool, before: "Kept | None"
    ) -> "Kept | None":
        fit, n = result.fit, len(result.fit.states)
        if result.working is None or not fit.ending.converged:
            return None
        parts = fit.space.domain, result.record.choices, fit.function, result.working
        return cls(parameters, *parts, n, before.n_at_first if before else n, accurate)

    def suited_to(self, parameters: str | None, parts: Parts) -> "Kept | None":
        """For these parts, whose domain may have moved with the model's parameters."""
        old, new = self.domain, parts.box
        same = parameters is not None and parameters == self.parameters and old.n_dims == new.n_dims
        # The knots of finite actions stand on the values that they reach.
        if not same or has_actions(parts.operator) or self.n_states > _MAX_GROWTH * self.n_at_first:
            return None
        return self if old == new else replace(self, choices=_moved(self.choices, old, new))


def _moved(choices: Choices, old: Box, new: Box) -> Choices:
    def along(j: int, points: Any) -> list[float]:
        share = (np.array(points) - old.lower[j]) / (old.upper[j] - old.lower[j])
        return ((1 - share) * new.lower[j] + share * new.upper[j]).tolist()

    assert choices.box is not None
    box = np.transpose([along(*face) for face in enumerate(zip(*choices.box))]).tolist()
    spline = choices.approximator
    if spline is None or spline.get("knots") is None or not isinstance(spline["knots"][0], list):
        return replace(choices, box=box)
    knots = [along(j, axis) for j, axis in enumerate(spline["knots"])]
    return replace(choices, box=box, approximator=spline | {"knots": knots})
