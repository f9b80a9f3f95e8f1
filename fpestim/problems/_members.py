"""Which optional members of the model language a model has.

A model may use one of these names for something of its own. Such a member is recognised by its
type, by its arguments, or by the model's basic members reading it. One that fits neither reading
is *doubtful*: it is left out, and the user is told.
"""

import inspect
from collections.abc import Iterator, Mapping
from functools import lru_cache
from numbers import Real
from types import CodeType
from typing import Any

from ..spaces import MarkovChain
from ..spaces._base import Law
from ._models import BellmanModel, Model

#: Each optional method, with its arguments.
_SIGNATURES = {
    "probabilities": ("x", "y"),
    "aggregate": ("x", "y", "certain"),
    "risk_transform": ("v",),
    "inverse_risk_transform": ("e",),
}
#: Methods whose absence changes the answer, with their arguments and likely slips of their names.
_MISSPELT = {
    "probabilities": (("x", "y"), ("probability", "probs")),
    "bounds": (("x",), ("bound", "bnds", "get_bounds", "control_bounds")),
}
_SLIPS_OF_SHOCKS = ("shock", "Shock", "Shocks", "schocks", "shoks")
SHOCKS_MISSPELT = "the member is called shocks"
_BASIC = {
    *("domain", "shocks", "transition", "bounds", "initial_guess"),
    *("integrand", "residual", "control", "reward", "discount", "actions"),
}


class Members:
    """``has_discrete`` says whether some states are neither in the box nor of a chain."""

    def __init__(self, model: Any, has_discrete: bool) -> None:
        self._model, self._name = model, type(model).__name__
        self.doubts: list[str] = []
        maximizes = isinstance(model, BellmanModel)
        #: Whether the model means nothing without one of the optional members.
        self.needs_them = has_discrete or isinstance(model.shocks, tuple | list)
        if maximizes:
            self.needs_them |= (
                callable(getattr(model, "discount", None))
                or not self.defines("reward")
                or not hasattr(model, "discount")
                or (self.defines("actions") and self.defines("bounds"))
            )
        if not has_discrete and _names_states(getattr(model, "discrete", None), model.states):
            reason = "`domain` and the chains account for every name in `states`"
            self.doubt("discrete", f"{reason}. Take them out of `domain`, or name the chain too")
        self._doubt_misspellings(maximizes)
        for name in misspelt_shocks(model):
            self.doubt(name, SHOCKS_MISSPELT)

    def _doubt_misspellings(self, maximizes: bool) -> None:
        model = self._model
        if maximizes and self.defines("actions") and not self.defines("taste_shock"):
            for name in ("taste_shocks", "tasteshock"):
                if isinstance(getattr(model, name, None), Real):
                    self.doubt(name, "the member is called taste_shock")
        for member, (arguments, slips) in _MISSPELT.items():
            for name in () if self.defines(member) else slips:
                method = getattr(model, name, None)
                if callable(method) and tuple(parameters(method)) == arguments:
                    self.doubt(name, f"the member is called {member}")

    def check_methods(self, *members: str) -> None:
        for member in members:
            if self.defines(member) and not callable(value := getattr(self._model, member)):
                raise TypeError(
                    f"{self._name}.{member} must be a method, even if it is the same at all "
                    f"states: def {member}(self, x): return {value!r}"
                )

    def defines(self, member: str) -> bool:
        value = getattr(self._model, member, None)
        inherited = getattr(BellmanModel, member, None)
        return value is not None and getattr(value, "__func__", value) is not inherited

    def doubt(self, member: str, reason: str) -> None:
        if not self.is_read(member):
            self.doubts.append(f"{self._name}.{member} has no effect, because {reason}.")

    def refuse_doubts(self) -> None:
        """A model that needs the optional members has no other reading to fall back on."""
        # Any model can be read as one without shocks.
        if self.needs_them and any(SHOCKS_MISSPELT not in doubt for doubt in self.doubts):
            raise TypeError("\n".join(self.doubts))

    def is_read(self, member: str) -> bool:
        """Whether one of the model's basic members uses it."""
        return bool(_readers(type(self._model), member))  # type: ignore[arg-type]

    def has_method(self, member: str) -> bool:
        method, wanted = getattr(self._model, member, None), _SIGNATURES[member]
        if not callable(method) or (self.is_read(member) and not self.needs_them):
            return False
        names = list(parameters(method))
        looks_like_it = names[:1] == [wanted[0]] or self.needs_them
        if accepts(method, len(wanted)):
            return looks_like_it or member != "aggregate"
        if looks_like_it:
            self.doubt(member, f"its arguments are not ({', '.join(wanted)})")
        return False

    def has_risk_transform(self) -> bool:
        pair = ("risk_transform", "inverse_risk_transform")
        present = [self.has_method(member) for member in pair]
        if any(present) and not all(present):
            self.doubt(pair[present.index(True)], f"{pair[present.index(False)]} is missing")
        return all(present)

    def taste_shock(self) -> Real | None:
        scale = getattr(self._model, "taste_shock", None)
        if scale is None or isinstance(scale, bool) or (isinstance(scale, Real) and not scale):
            return None
        if not isinstance(scale, Real):
            if self.needs_them:
                self.doubt("taste_shock", "it is not a number")
            return None
        if not self.defines("actions"):
            self.doubt("taste_shock", "the model has no `actions` to choose from")
            return None
        readers = _readers(type(self._model), "taste_shock")  # type: ignore[arg-type]
        if not readers or (self.needs_them and "shocks" not in readers):
            return scale
        if readers == {"reward"}:  # As it might be to add the mean of the taste shock.
            self.doubts.append(
                f"{self._name}.reward reads taste_shock, so it is taken for a parameter of the "
                "model's own, and choices are not logit. If that is right, rename it; if not, "
                "store the number under a second name for reward."
            )
        return None


def declares_shocks(model: Any) -> bool:
    """Whether a model has ``shocks`` of its own, if only ``None``."""
    owners = [model, *(base for base in type(model).__mro__ if base not in Model.__mro__)]
    return any("shocks" in vars(owner) for owner in owners)


def misspelt_shocks(model: Any) -> list[str]:
    """The likely slips of ``shocks`` under which a model without any has a law."""
    names = () if declares_shocks(model) else _SLIPS_OF_SHOCKS
    return [name for name in names if _is_law(getattr(model, name, None))]


def _is_law(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return bool(value) and all(map(_is_law, value))
    return isinstance(value, Law | MarkovChain) or type(value).__module__.startswith("scipy.stats")


def parameters(method: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(method).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return {}


def accepts(method: Any, n_arguments: int) -> bool:
    try:
        inspect.signature(method).bind(*range(n_arguments))
    except TypeError:
        return False
    except ValueError:  # No signature.
        return True
    return True


def asks_for(method: Any, name: str) -> bool:
    """Whether a method names an argument, other than as a setting with a default of its own."""
    parameter = parameters(method).get(name)
    return parameter is not None and any(parameter.default is d for d in (parameter.empty, None))


def _names_states(discrete: Any, states: Any) -> bool:
    return isinstance(discrete, Mapping) and any(name in states for name in discrete)


@lru_cache(maxsize=256)
def _readers(kind: type, member: str) -> frozenset[str]:
    """The basic members of a class that read another, themselves or through its other methods."""
    reads: dict[str, set[str]] = {}
    for base in kind.__mro__:
        for name, value in () if base in Model.__mro__ else vars(base).items():
            function = getattr(value, "fget", None) or getattr(value, "func", value)
            if code := getattr(function, "__code__", None):
                reads.setdefault(name, set()).update(_names_in(code))
    found = {member}
    while more := {name for name, names in reads.items() if names & found} - found:
        found |= more
    return frozenset(found & _BASIC)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
