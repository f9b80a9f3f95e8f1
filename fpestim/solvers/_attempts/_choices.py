"""The parts that the solver chose or refined, in a form that a checkpoint can hold."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ...approximators import ChebyshevCollocation, PEARegression, SplineCollocation
from ...integrators import GaussLegendre, MonomialRule, QuasiMonteCarlo, Trapezoid
from ...operators import ParameterizedExpectations
from ...spaces import Box
from .._discretization import Parts

#: The parts that the solver can choose, and their parameters that it sets. Both are stored by name.
_CHOOSABLE: dict[type, tuple[str, ...]] = {
    ChebyshevCollocation: ("degree", "terms"),
    SplineCollocation: ("n_knots", "knots", "degree"),
    PEARegression: ("degree",),
    GaussLegendre: ("n_nodes",),
    Trapezoid: ("n_nodes",),
    MonomialRule: ("degree",),
    QuasiMonteCarlo: ("n_draws", "random_state"),
}


@dataclass(frozen=True)
class Choices:
    """All fields are JSON. A part is its class's name with some parameters, or ``None``."""

    #: Which of the approximators to start from this is, or comes from.
    stage: int
    tangent: bool
    approximator: dict[str, Any] | None = None
    integrator: dict[str, Any] | None = None
    box: list[list[float]] | None = None
    two_valued: list[int] = field(default_factory=list)
    #: Whether f is the expectation, although the solver started with the policy.
    expectations: bool = False
    capped: bool = False
    corrected: bool = False
    on_stencil: bool = False
    neutral: bool = False

    @classmethod
    def of(cls, parts: Parts, stage: int, tangent: bool) -> "Choices":
        return cls(
            stage,
            tangent,
            _describe(parts.approximator),
            _describe(parts.integrator),
            [parts.box.lower.tolist(), parts.box.upper.tolist()],
            list(parts.two_valued),
            parts.predicts_policy and parts.operator.traits.represents == "expectation",
            parts.capped,
            parts.corrected,
            parts.on_stencil,
            parts.neutral,
        )

    def applied_to(self, parts: Parts, size_is_free: bool) -> Parts:
        """``parts`` are those with which the solver would start."""
        if self.approximator is not None and size_is_free:
            parts = replace(parts, approximator=_build(self.approximator, parts.approximator))
        if self.integrator is not None and parts.integrator is None:
            parts = replace(parts, integrator=_build(self.integrator, None))
        if self.expectations:
            operator = ParameterizedExpectations(parts.operator.equations.model).bind()
            parts = replace(parts, operator=operator)
        box = parts.box if self.box is None else Box(*self.box)
        return replace(
            parts,
            box=box,
            two_valued=tuple(self.two_valued),
            capped=self.capped,
            corrected=self.corrected,
            on_stencil=self.on_stencil,
            neutral=self.neutral,
        )


def _describe(part: Any) -> dict[str, Any] | None:
    kind = next((kind for kind in _CHOOSABLE if isinstance(part, kind)), None)
    if kind is None:
        return None
    parameters = part.get_params(deep=False)
    return {"class": kind.__name__} | {
        name: _plain(parameters[name]) for name in _CHOOSABLE[kind] if name in parameters
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | str) else None


def _build(description: dict[str, Any], given: Any) -> Any:
    kind = next(kind for kind in _CHOOSABLE if kind.__name__ == description["class"])
    parameters = {name: value for name, value in description.items() if name != "class"}
    return clone(given).set_params(**parameters) if isinstance(given, kind) else kind(**parameters)
