"""What a part can do. This is the one place that looks for the optional members of a protocol.

``docs/extending.md`` describes them.
"""

from functools import lru_cache
from types import MethodType
from typing import Any

from sklearn.utils import get_tags

from .._indicators import ErrorIndicators
from .._numerics.arrays import Array
from ..approximators import BasisLayout
from ..problems._members import accepts
from ..spaces import Box


def has_method(part: Any, member: str, n_arguments: int) -> bool:
    """Tell whether a part has this member of a protocol, and not something else of that name."""
    method = getattr(part, member, None)
    if isinstance(method, MethodType):
        return _accepts(method.__func__, n_arguments + 1)
    return callable(method) and accepts(method, n_arguments)


#: Reading a signature is slow beside a small solve.
_accepts = lru_cache(maxsize=1024)(accepts)


class Capabilities:
    """The optional members that an approximator has."""

    def __init__(self, estimator: Any) -> None:
        self.has_nodes = has_method(estimator, "nodes", 1)
        self.has_exponents = has_method(estimator, "exponents", 1)
        self.prepares = has_method(estimator, "prepare", 2)
        self.evaluates = has_method(estimator, "evaluate", 1)
        self.evaluates_nodes = has_method(estimator, "evaluate_nodes", 2)
        self.evaluates_outputs = has_method(estimator, "evaluate_outputs", 2)
        self.has_basis = has_method(estimator, "basis_matrix", 1)
        self.sets_coefficients = has_method(estimator, "set_coefficients", 1)
        #: Whether it says what happens beyond its domain.
        self.extrapolates = hasattr(estimator, "extrapolate")

    @property
    def is_opaque(self) -> bool:
        """Whether nothing is known of its fit, which may be random or retuned each time."""
        return not (self.prepares or self.has_basis or self.evaluates)

    @property
    def projects(self) -> bool:
        """Whether its coefficients can be solved for directly."""
        return self.has_basis and self.sets_coefficients and self.has_nodes and self.prepares


def offered(part: Any, member: str, *arguments: Any, otherwise: Any = None) -> Any:
    """Call an optional method of a part, or return ``otherwise`` if it has none."""
    method = getattr(part, member, None)
    # A class in place of an instance is refused later, with a better message.
    return method(*arguments) if callable(method) and not isinstance(part, type) else otherwise


def layout_of(approximator: Any, domain: Box | None = None) -> BasisLayout | None:
    """Return an approximator's basis on its own nodes in ``domain``; without one, as fitted."""
    return offered(approximator, "basis_layout", domain)


def knots_of(approximator: Any, domain: Box) -> list[Array] | None:
    """Return the knots that an approximator has in ``domain``, if it is a spline."""
    layout = layout_of(approximator, domain)
    return layout.knots if layout else None


def is_series(approximator: Any, domain: Box) -> bool:
    """Tell whether an approximator is a series of orthogonal polynomials."""
    layout = layout_of(approximator, domain)
    return layout is not None and layout.exponents is not None


def refines_itself(part: Any) -> bool:
    """Tell whether a part has ``refined``."""
    return callable(getattr(part, "refined", None))


def ask_to_refine(part: Any, errors: ErrorIndicators, methods: tuple[str, ...]) -> Any:
    """Return what a fitted part's ``refined`` gives, after checking that it has these methods."""
    finer = offered(part, "refined", errors)
    usable = not isinstance(finer, type) and all(hasattr(finer, name) for name in methods)
    if finer is part or not (finer is None or usable):
        raise TypeError(
            f"{type(part).__name__}.refined must return a new object with {' and '.join(methods)}, "
            f"or None if it has none; got {'the part itself' if finer is part else finer}."
        )
    return finer


def may_be_refined(part: Any, on_own_nodes: bool = True) -> bool:
    """Tell whether the user has left it to the solver to refine this part.

    A part with ``size_is_open`` takes its size from the user, or from any states that it is given.
    That does not bind a subclass which brings its own ``refined``.
    """
    for kind in type(part).__mro__:
        if "size_is_open" in vars(kind):
            return refines_itself(part) and bool(part.size_is_open) and on_own_nodes
        if "refined" in vars(kind):
            break
    return refines_itself(part)


def takes_one_output(estimator: Any) -> bool:
    """Tell whether an estimator declares that it cannot fit several outputs."""
    tagged = hasattr(estimator, "__sklearn_tags__")
    return tagged and not get_tags(estimator).target_tags.multi_output


class Sampling:
    """How a sampler's states arise; by default they are drawn once."""

    def __init__(self, sampler: Any) -> None:
        self.simulates = hasattr(sampler, "sample_paths")
        self.resamples = bool(getattr(sampler, "resample", False))
