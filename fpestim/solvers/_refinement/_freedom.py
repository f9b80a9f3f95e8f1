"""What the solver may change. What the user chose is only assessed."""

from dataclasses import dataclass

from ...approximators import ChebyshevCollocation, PEARegression, SplineCollocation
from .._discretization import Parts
from .._parts import is_finite_lived


@dataclass(frozen=True)
class Freedom:
    #: The kind of approximator, and its degree or knots.
    family: bool
    size: bool
    rule: bool
    #: A wider box would coarsen an approximator of a given size, so it needs a free one.
    box: bool
    operator: bool

    @classmethod
    def of(cls, given: Parts) -> "Freedom":
        """``given`` has ``None`` for each part that the user left out."""
        approximator, on_own_nodes = given.approximator, given.sampler is None
        family = approximator is None
        if isinstance(approximator, ChebyshevCollocation | SplineCollocation):
            spline = isinstance(approximator, SplineCollocation)
            sizes = (approximator.n_knots, approximator.knots) if spline else (approximator.degree,)
            size = all(entry is None for entry in sizes)
            box = size and approximator.domain is None and approximator.extrapolate != "raise"
        elif isinstance(approximator, PEARegression):
            size, box = approximator.degree is None and approximator.terms is None, False
        else:
            size = box = family
        on_own_nodes &= given.box.n_dims > 0
        return cls(
            family and on_own_nodes,
            size and on_own_nodes,
            given.integrator is None,
            box and on_own_nodes,
            given.predicts_policy and on_own_nodes and not is_finite_lived(given.operator),
        )
