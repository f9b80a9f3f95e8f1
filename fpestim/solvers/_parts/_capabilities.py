"""What a part can do. This is the one place that looks for the optional members of a protocol.

``docs/extending.md`` describes them.
"""

from dataclasses import dataclass
from typing import Any

from sklearn.utils import get_tags


@dataclass(frozen=True)
class Capabilities:
    """Those of an approximator."""

    has_nodes: bool
    has_exponents: bool
    prepares: bool
    evaluates: bool
    evaluates_nodes: bool
    evaluates_outputs: bool
    has_basis: bool
    sets_coefficients: bool
    #: Whether it says what happens beyond its domain.
    extrapolates: bool

    @classmethod
    def of(cls, estimator: Any) -> "Capabilities":
        members = {
            "has_nodes": "nodes",
            "has_exponents": "exponents",
            "prepares": "prepare",
            "evaluates": "evaluate",
            "evaluates_nodes": "evaluate_nodes",
            "evaluates_outputs": "evaluate_outputs",
            "has_basis": "basis_matrix",
            "sets_coefficients": "set_coefficients",
            "extrapolates": "extrapolate",
        }
        return cls(**{name: hasattr(estimator, member) for name, member in members.items()})

    @property
    def is_opaque(self) -> bool:
        """Whether nothing is known of its fit, which may be random or retuned each time."""
        return not (self.prepares or self.has_basis or self.evaluates)

    @property
    def projects(self) -> bool:
        """Whether its coefficients can be solved for directly."""
        return self.has_basis and self.sets_coefficients and self.has_nodes and self.prepares


def takes_one_output(estimator: Any) -> bool:
    """Whether an estimator declares that it cannot fit several outputs."""
    tagged = hasattr(estimator, "__sklearn_tags__")
    return tagged and not get_tags(estimator).target_tags.multi_output


@dataclass(frozen=True)
class Sampling:
    """How a sampler's states arise; by default they are drawn once."""

    simulates: bool
    resamples: bool

    @classmethod
    def of(cls, sampler: Any) -> "Sampling":
        return cls(hasattr(sampler, "sample_paths"), bool(getattr(sampler, "resample", False)))
