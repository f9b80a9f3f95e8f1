"""What the solver may change. What the user chose is only assessed."""

from dataclasses import dataclass

from .._parts import is_finite_lived, may_be_refined, offered
from .._records import Scheme


@dataclass(frozen=True)
class Freedom:
    """Whether each of these was left to the solver."""

    #: The kind of approximator, and its size.
    family: bool
    size: bool
    rule: bool
    #: A wider box would coarsen an approximator of a given size, so it needs a free one.
    box: bool
    operator: bool
    #: The training states.
    states: bool

    @classmethod
    def of(cls, given: Scheme) -> "Freedom":
        """Read it from a scheme that has ``None`` for each part that the user left out."""
        part, box = given.approximator, given.box
        states = given.sampler is None and box.n_dims > 0
        family = part is None and states
        size = family or (box.n_dims > 0 and may_be_refined(part, states))
        return cls(
            family,
            size,
            given.integrator is None or may_be_refined(given.integrator),
            family or (size and states and offered(part, "widened", box, box) is not None),
            states and given.chosen_operator is not None and not is_finite_lived(given.operator),
            states,
        )
