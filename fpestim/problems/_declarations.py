"""A model's declarations, checked: its names, its states and its shocks."""

import math
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from .._validation import check_size
from ..spaces import Box, Discrete, MarkovChain
from ..spaces._box import check_box
from ..spaces._laws import as_law
from ..spaces._shocks import Shocks
from ._cells import Cells, Listed
from ._members import Members, misspelt_shocks, parameters
from ._space import StateSpace

#: The default of a model's ``max_discrete``.
MAX_DISCRETE = 1_000_000


class Declarations:
    def __init__(self, model: Any) -> None:
        self._model, self._name = model, type(model).__name__
        self.controls, self.states = self._names("controls"), self._names("states")
        given = self.get("shocks")
        self._laws = (
            list(given) if isinstance(given, tuple | list) else [given] * (given is not None)
        )
        self._n_chain = sum(law.n_dims for law in self._laws if isinstance(law, MarkovChain))
        self._domain = self._box()
        n_listed = len(self.states) - self._domain.n_dims - self._n_chain
        self._lists = self._listed(n_listed) if n_listed else []
        self.members = Members(model, bool(self._lists))

    def get(self, attribute: str) -> Any:
        if not hasattr(type(self._model), attribute) and not hasattr(self._model, attribute):
            raise TypeError(f"{self._name} must define `{attribute}`.")
        try:
            return getattr(self._model, attribute)
        except ValueError as error:
            raise ValueError(
                f"{self._name}.{attribute}: {error}{self._legend(attribute)}"
            ) from error

    def space(self) -> StateSpace:
        shocks = self._shocks()
        cells = Cells(self._lists, shocks.chain) if self._lists or shocks.chain else None
        return StateSpace(self._domain, shocks, self.states, cells)

    def _legend(self, attribute: str) -> str:
        names = self.states if attribute == "domain" else ()
        listed = ", ".join(f"{j} is {name!r}" for j, name in enumerate(names))
        return f" Variable {listed}." if names else ""

    def _names(self, attribute: str) -> tuple[str, ...]:
        names = self.get(attribute)
        valid = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
        if not valid or not names or len(set(names)) < len(names):
            raise TypeError(
                f"{self._name}.{attribute} must be a tuple of distinct names, such as ('k',) with "
                f"its comma; got {names!r}."
            )
        return tuple(names)

    def _box(self) -> Box:
        needs_none = len(self.states) == self._n_chain or hasattr(self._model, "discrete")
        declared = hasattr(type(self._model), "domain") or hasattr(self._model, "domain")
        domain = self.get("domain") if declared or not needs_none else None
        if domain is None and needs_none:
            return Box([], [])
        return check_box(domain, f"{self._name}.domain")

    def _listed(self, n_listed: int) -> list[Listed]:
        name, names, d = self._name, self.states, self._domain.n_dims
        discrete = self.get("discrete") if hasattr(self._model, "discrete") else None
        if discrete is not None and not isinstance(discrete, Mapping) and n_listed > 0:
            raise TypeError(
                f"{name}.discrete must map names of states to their values, such as "
                f'{{"age": range(60)}}; got {discrete!r}.'
            )
        discrete = discrete if isinstance(discrete, Mapping) else {}
        if unknown := [key for key in discrete if key not in names]:
            raise ValueError(f"{name}.discrete names {unknown[0]!r}, which is not in {names}.")
        if len(discrete) != n_listed:
            raise ValueError(
                f"{name}.states has {len(names)} names {names}, but its domain has {d} variables"
                + f", `discrete` lists {len(discrete)}" * bool(discrete)
                + f" and its Markov chain has {self._n_chain}, which come last"
                * bool(self._n_chain)
                + "."
                + "".join(f" Rename `{slip}` to `shocks`." for slip in misspelt_shocks(self._model))
            )
        if set(discrete) != set(wanted := names[d : d + n_listed]):
            raise ValueError(
                f"{name}.states must have the continuous states first, then those of `discrete`, "
                f"then the chains'. In that order the discrete ones are {wanted}, but `discrete` "
                f"names {tuple(discrete)}."
            )
        sizes = [
            len(v) if isinstance(v, Sized) and np.iterable(v) else 1 for v in discrete.values()
        ]
        sizes += [len(law.values) for law in self._laws if isinstance(law, MarkovChain)]
        check_size(
            math.prod(sizes),
            getattr(self._model, "max_discrete", MAX_DISCRETE),
            f"combinations of the discrete values of {name}",
            "max_discrete",
            "List fewer values, make a state continuous",
        )
        return [_check_list(discrete[key], f"{name}.discrete[{key!r}]") for key in wanted]

    def _shocks(self) -> Shocks:
        laws, name = self._laws, f"{self._name}.shocks"
        lottery = self._lottery()
        alone = len(laws) == 1 and not isinstance(laws[0], MarkovChain)
        if alone:
            laws = [as_law(laws[0], name)]
        # The mean of a finite law serves as a typical shock, unless states must stay listed.
        if alone and lottery is None and not self._lists:
            return Shocks.single(laws[0])
        return Shocks.of(laws, name, lottery)

    def _lottery(self) -> int | None:
        """The place among the shocks of the law whose probabilities the model gives."""
        if not self.members.has_method("probabilities"):
            return None
        places = [i for i, law in enumerate(self._laws) if isinstance(law, Discrete)]
        if len(places) == 1:
            return places[0]
        if self.members.needs_them or "x" in parameters(self._model.probabilities):
            reason = f"it needs exactly one Discrete among the shocks, and there are {len(places)}"
            self.members.doubt("probabilities", reason)
        return None


def _check_list(values: Any, source: str) -> Listed:
    try:
        listed = np.array(sorted(values) if isinstance(values, set) else values, dtype=float)
    except (TypeError, ValueError):
        listed = np.empty(0)
    if listed.ndim != 1 or not listed.size or not np.isfinite(listed).all():
        raise ValueError(
            f"{source} must list at least one value, all finite numbers, such as range(3); "
            f"got {values!r}."
        )
    if len(np.unique(listed)) < len(listed):
        raise ValueError(f"{source} lists a value twice.")
    return Listed(listed)
