"""A continuous law as a sum of independent shocks, each of one variable."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from .._numerics.arrays import Array, nonzero
from ..spaces import Box, Normal
from ..spaces._shocks import Independent

_STANDARD = Normal(std=1)
#: A smaller share of a column's variance is rounding.
_NO_VARIANCE = 1e-9
#: A shock is drawn up to this normal score.
_REACH = 3.5


class Shock(NamedTuple):
    """One of the independent variables that make up a law, and how it moves each column of that."""

    law: Any
    loading: Array

    def moves(self, values: Array) -> Array:
        """Return how far the law's columns lie from their medians, at these ``(q, 1)`` values."""
        return (values - self.law.from_uniform(np.full((1, 1), 0.5))) * self.loading

    def draw(self, n: int, rng: np.random.Generator, reach: float = _REACH) -> Array:
        """Return n random ``moves``, which are as often in the tails as near the median."""
        return self.moves(self.law.from_uniform(ndtr(rng.uniform(-reach, reach, (n, 1)))))


def independent_shocks(law: Any) -> list[Shock]:
    """Split a continuous law into independent variables."""
    if isinstance(law, Independent):
        parts = zip(law.parts, law.split(np.eye(law.n_dims)))
        return [
            Shock(s.law, at @ s.loading) for part, at in parts for s in independent_shocks(part)
        ]
    if isinstance(law, Normal):
        return [Shock(_STANDARD, loading) for loading in _normal_loadings(law)]
    if isinstance(law, Box):
        return list(map(Shock, map(Box, law.lower, law.upper), np.eye(law.n_dims)))
    return [] if law is None else [Shock(law, np.ones(1))]


def _normal_loadings(law: Normal) -> list[Array]:
    """Give each column as much noise of its own as possible; the rest is common to several.

    The own noise smooths a kink, so that the common part, which costs more, needs few nodes.
    """
    correlation, found = law.cov / np.outer(nonzero(law.std), nonzero(law.std)), []
    n_blocks, block = connected_components(correlation != 0)
    for members in (np.eye(law.n_dims)[block == b] for b in range(n_blocks)):
        values, vectors = np.linalg.eigh(members @ correlation @ members.T)
        variances = np.append(values - values[0], np.full(len(values), values[0]))
        directions = np.vstack([vectors.T @ members, members])[variances > _NO_VARIANCE]
        found += list(np.sqrt(variances[variances > _NO_VARIANCE])[:, None] * directions * law.std)
    return found


def fewest(shocks: list[Shock]) -> list[Shock]:
    """Return shocks with the same sum, and no more normal ones than that needs."""
    loadings = np.array([shock.loading for shock in shocks if shock.law is _STANDARD])
    if len(loadings) < 2:
        return shocks
    std = nonzero(np.linalg.norm(loadings, axis=0))
    _, sizes, directions = np.linalg.svd(loadings / std, full_matrices=False)
    kept = (sizes[:, None] * directions * std)[sizes**2 > _NO_VARIANCE]
    if len(kept) == len(loadings):
        return shocks
    others = [shock for shock in shocks if shock.law is not _STANDARD]
    return others + [Shock(_STANDARD, loading) for loading in kept]
