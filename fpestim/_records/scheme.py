"""A scheme: the parts that turn f = Γ(f) into a finite problem, and where its solve starts."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from .._parts import Approximation, unwrapped, wrapped_like
from ..operators import BoundOperator, ModelOperator, ParameterizedExpectations
from ..operators._equilibrium import BoundHiddenExpectations
from ..spaces import Box


class Change(StrEnum):
    """How a scheme differs from the solution that it is to improve on."""

    #: The same size, from another start or on other states.
    START, STATES = "start", "states"
    #: A finer approximator: more knots, or any other kind of growth.
    KNOTS, SIZE = "knots", "size"
    #: A finer integration rule, a wider box, and a cap on the value beyond the box.
    RULE, BOX, CAP = "rule", "box", "cap"
    #: Another unknown; a spline in place of a series; and another degree of that spline.
    OPERATOR, SPLINE, LINEAR, CUBIC = "operator", "spline", "linear", "cubic"


@dataclass(frozen=True, eq=False)
class Scheme:
    """The parts of one solve. A sampler or an integrator that is ``None`` gets its default."""

    operator: BoundOperator
    approximator: Any
    sampler: Any
    integrator: Any
    box: Box
    seed: int
    #: The operator as a user would write it, if the solver chose it for a model.
    chosen_operator: Any = None
    start: Any = None
    #: Empty while a first solution is still being sought.
    changes: frozenset[Change] = frozenset()
    #: Which of the approximators to start with this is, from 0, and which way of starting it.
    candidate: int = 0
    way: int = 0
    #: Whether to give up when progress has ceased, because something else is left to try;
    may_give_up: bool = False
    #: and after how many iterations to give up in any case, if that is fewer than ``max_iter``.
    max_steps: int | None = None
    #: The working copy of this approximator from an earlier solve, with its factorisation.
    prepared: Approximation | None = None

    @property
    def regressor(self) -> Any:
        """The approximator without its wrapper."""
        return unwrapped(self.approximator)

    def changed(self, change: Change, **parts: Any) -> "Scheme":
        """Replace some parts, keep their wrappers, and note the change."""
        parts = {name: wrapped_like(getattr(self, name), part) for name, part in parts.items()}
        prepared = None if "approximator" in parts else self.prepared
        return replace(self, changes=self.changes | {change}, prepared=prepared, **parts)

    def with_operator(self, chosen: ModelOperator) -> "Scheme":
        """Give a model that was passed alone another operator. It still predicts its policy."""
        hides = isinstance(chosen, ParameterizedExpectations)
        bound = BoundHiddenExpectations(self.operator.equations.model) if hides else chosen.bind()
        return replace(self, operator=bound, chosen_operator=chosen)
