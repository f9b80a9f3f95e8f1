"""Several independent shocks, sorted by how an expectation treats them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import linalg

from .._numerics.arrays import Array, row_product
from ._base import Law
from ._box import Box
from ._chain import MarkovChain
from ._laws import Discrete, Normal, SciPyLaw, as_law

#: The most joint values of several chains, whose matrix is dense, and of several finite laws.
_MAX_JOINT_CHAIN, _MAX_JOINT_LAW = 5000, 1_000_000


class Independent(Law):
    """Continuous laws of different kinds, with their columns side by side."""

    def __init__(self, parts: Sequence[Law]) -> None:
        self.parts = tuple(parts)
        self.mean = np.concatenate([part.mean for part in parts])
        self.n_dims = len(self.mean)

    def __repr__(self) -> str:
        return repr(self.parts)

    def split(self, table: Array) -> list[Array]:
        """Each part's own entries along the last axis."""
        return np.split(table, np.cumsum([part.n_dims for part in self.parts])[:-1], axis=-1)

    def from_uniform(self, U: Array) -> Array:
        return np.hstack([part.from_uniform(u) for part, u in zip(self.parts, self.split(U))])

    def log_density(self, points: Array) -> Array:
        return np.sum([part.log_density(x) for part, x in zip(self.parts, self.split(points))], 0)


@dataclass(frozen=True, eq=False)
class Shocks:
    """Up to four groups, each the joint law of its members.

    ``law`` is what the integrator covers. The others are summed exactly: the ``chain``, the
    ``lottery`` whose probabilities a model gives, and any other ``finite`` laws.
    """

    law: Any = None
    chain: MarkovChain | None = None
    lottery: Discrete | None = None
    finite: Discrete | None = None
    #: For each group that is present, its columns of ``eps``.
    columns: dict[str, list[int]] = field(default_factory=dict)

    @classmethod
    def single(cls, law: Any) -> "Shocks":
        """One law, or none, that is left to the integrator whatever its kind."""
        return cls() if law is None else cls(law, columns={"law": list(range(law.n_dims))})

    @classmethod
    def of(cls, given: Sequence[Any], name: str, lottery: int | None = None) -> "Shocks":
        """``lottery`` is the place of the law whose probabilities vary."""
        members: dict[str, list[Any]] = {}
        columns: dict[str, list[int]] = {}
        width = 0
        for place, item in enumerate(given):
            law = item if isinstance(item, MarkovChain) else as_law(item, f"{name}[{place}]")
            group = "lottery" if place == lottery else _group(law)
            members.setdefault(group, []).append(law)
            columns.setdefault(group, []).extend(range(width, width + law.n_dims))
            width += law.n_dims
        joint = {group: _joint(laws, name) for group, laws in members.items()}
        return cls(**joint, columns=columns)

    @cached_property
    def n_dims(self) -> int:
        """The columns of ``eps``. Without shocks it is one column of zeros."""
        return sum(map(len, self.columns.values())) or 1

    @property
    def is_plain(self) -> bool:
        """Whether a rule for ``law`` is the whole expectation."""
        return self.chain is None and self.lottery is None and self.finite is None

    def assemble(self, **groups: Array) -> Array:
        """``eps`` from each group's values, which have the same rows."""
        if len(self.columns) == 1:
            return groups[next(iter(self.columns))]
        eps = np.empty((len(next(iter(groups.values()))), self.n_dims), order="F")
        for group, columns in self.columns.items():
            eps[:, columns] = groups[group]
        return eps


def _group(law: Any) -> str:
    if isinstance(law, MarkovChain):
        return "chain"
    return "finite" if isinstance(law, Discrete) else "law"


def _joint(laws: list[Any], name: str) -> Any:
    if len(laws) == 1:
        return laws[0]
    if all(isinstance(law, Normal) for law in laws):
        cov = linalg.block_diag(*[law.cov for law in laws])
        return Normal(cov=cov, mean=np.concatenate([law.mean for law in laws]))
    if all(isinstance(law, Box) for law in laws):
        return Box(*np.hstack([[law.lower, law.upper] for law in laws]))
    if not isinstance(laws[0], MarkovChain | Discrete):
        return Independent(laws)
    chains, size = isinstance(laws[0], MarkovChain), math.prod(len(law.values) for law in laws)
    if size > (limit := _MAX_JOINT_CHAIN if chains else _MAX_JOINT_LAW):
        raise ValueError(
            f"Too large: the {'chains' if chains else 'finite laws'} in {name} have {size:,} "
            f"joint values, and the limit is {limit:,}. Use fewer values."
        )
    values = row_product([law.values for law in laws])
    if chains:
        return MarkovChain(values, reduce(np.kron, [law.transition_matrix for law in laws]))
    return Discrete(values, reduce(np.kron, [law.probabilities for law in laws]))


def n_shocks(law: Any) -> int:
    """Count the independent continuous variables that generate a law."""
    if isinstance(law, Normal):
        return law.rank
    if isinstance(law, Independent):
        return sum(map(n_shocks, law.parts))
    return law.n_dims if isinstance(law, Box | SciPyLaw) else 0
