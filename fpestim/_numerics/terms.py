"""Sets of multivariate terms, and the fast way to tabulate them.

A term is a product of one univariate function per variable, named by a row of exponents.
Univariate tables are ``(degree + 1, d, n)`` with a first row of ones; term tables are ``(p, n)``.
"""

import math
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from .._validation import check_counts, check_option, check_size
from .arrays import Array, cartesian

KINDS = ("tensor", "complete", "smolyak")


def _costs(kind: str, degrees: tuple[int, ...]) -> tuple[list[int], int]:
    """What each exponent costs, and the budget that a term may spend over its variables."""
    top = max(degrees)
    if kind == "smolyak":
        costs = [0, 1][: top + 1] + [(k - 1).bit_length() for k in range(2, top + 1)]
        return costs, costs[-1]
    return list(range(top + 1)), top


def count_terms(kind: str, degrees: tuple[int, ...]) -> int:
    """The number of terms, without listing them."""
    if kind == "tensor" or len(degrees) == 1:
        return math.prod(degree + 1 for degree in degrees)
    if kind == "complete" and len(set(degrees)) == 1:
        return math.comb(len(degrees) + degrees[0], degrees[0])
    costs, budget = _costs(kind, degrees)
    counts = np.ones(1, dtype=object)
    for degree in degrees:
        counts = np.convolve(counts, np.bincount(costs[: degree + 1]).astype(object))[: budget + 1]
    return int(counts.sum())


def _graded_exponents(kind: str, degrees: tuple[int, ...]) -> Array:
    """Exponents by cost, then by last variable, so that a term's parent comes before it."""
    costs, budget = _costs(kind, degrees)
    groups = [np.zeros((int(cost == 0), len(degrees)), np.int32) for cost in range(budget + 1)]
    for j, degree in enumerate(degrees):
        earlier = list(groups)
        for k in range(1, degree + 1):
            for cost in range(budget - costs[k] + 1 if j else 1):
                children = earlier[cost].copy()
                children[:, j] = k
                groups[cost + costs[k]] = np.vstack([groups[cost + costs[k]], children])
    return np.vstack(groups)


class Terms:
    """A set of terms that includes the constant and, with each term, its parent.

    The parent is the term without its last variable, so each term costs one multiplication.
    """

    def __init__(self, exponents: Array) -> None:
        self.exponents = exponents
        exponents.flags.writeable = False  # The terms are cached, and shared.
        self.degree = int(exponents.max(initial=0))
        p, d = exponents.shape
        used = exponents > 0
        last = d - 1 - used[:, ::-1].argmax(1)
        power = exponents[np.arange(p), last]
        parents = exponents.copy()
        parents[np.arange(p), last] = 0
        position = {row.tobytes(): i for i, row in enumerate(exponents)}
        parent = np.array([position[row.tobytes()] for row in parents])
        self._parent, self._factor = parent, np.column_stack([power, last])
        depth = used.sum(1)
        self._levels = [
            (rows, parent[rows], power[rows], last[rows])
            for rows in (np.flatnonzero(depth == level) for level in range(1, depth.max() + 1))
        ]
        joined = (np.diff(parent) == 1) & (np.diff(last) == 0) & (np.diff(power) == 0)
        starts = [1, *(np.flatnonzero(~joined[1:]) + 2), p] if p > 1 else []
        self._runs = [
            (slice(a, b), slice(parent[a], parent[a] + b - a), power[a], last[a])
            for a, b in pairwise(starts)
        ]

    @cached_property
    def _factored(self) -> tuple["Terms", Array, Array, Array]:
        """The terms that are parents; the distinct last factors; and each term's pair of them."""
        parents, parent_of = np.unique(self._parent, return_inverse=True)
        factors, factor_of = np.unique(self._factor, axis=0, return_inverse=True)
        return Terms(self.exponents[parents]), factors.T, parent_of, factor_of

    @cached_property
    def _higher_powers(self) -> tuple[int, int]:
        """The first last factor of power 2 or more, and how few parents such factors have."""
        _, (powers, _), parent_of, factor_of = self._factored
        split = int(np.searchsorted(powers, 2))
        return split, int(parent_of[factor_of >= split].max(initial=0)) + 1

    def width(self, n_outputs: int) -> int:
        """The numbers per point that ``values`` works through, in its cheaper way."""
        parents, factors = self._factored[:2]
        # A multiplication inside a matrix product costs a tenth of one outside it.
        return min(
            len(self), len(parents) + n_outputs * factors.shape[1] * (10 + len(parents)) // 12
        )

    def values(self, univariate: Array, coef: Array) -> Array:
        """``coef @ table(univariate)``. For few outputs, only the parents need tabulating."""
        if self.width(len(coef)) == len(self):
            return coef @ self.table(univariate)
        parents, (powers, variables), parent_of, factor_of = self._factored
        m, table = len(coef), parents.table(univariate)
        spread = np.zeros((len(powers), m, len(parents)))
        spread[factor_of, :, parent_of] = coef.T
        matrix, (split, few) = spread.reshape(-1, len(parents)), self._higher_powers
        partial = np.empty((len(matrix), table.shape[1]))
        np.matmul(matrix[: split * m], table, out=partial[: split * m])
        np.matmul(matrix[split * m :, :few], table[:few], out=partial[split * m :])
        return np.einsum(
            "fmn,fn->mn", partial.reshape(len(powers), m, -1), univariate[powers, variables]
        )

    def __len__(self) -> int:
        return len(self.exponents)

    def table(self, univariate: Array) -> Array:
        """Every term at every point."""
        n = univariate.shape[2]
        out = np.empty((len(self), n))
        out[0] = 1.0
        # Slices copy nothing but take one call per run; gathers take one call per level.
        if len(self) * n > 500 * len(self._runs):
            for rows, parents, power, variable in self._runs:
                np.multiply(out[parents], univariate[power, variable], out=out[rows])
        else:
            for level, level_parents, powers, variables in self._levels:
                out[level] = out[level_parents] * univariate[powers, variables]
        return out


@lru_cache(maxsize=32)
def make_terms(kind: str, degrees: tuple[int, ...]) -> Terms:
    """Tensor terms with the last variable fastest; the other kinds from low to high order."""
    if kind == "tensor":
        return Terms(np.ascontiguousarray(cartesian([np.arange(k + 1) for k in degrees])))
    return Terms(_graded_exponents(kind, degrees))


def selected_table(univariate: Array, exponents: Array) -> Array:
    """Any few terms at every point; the table's first row need not be ones."""
    out = univariate[exponents[:, 0], 0]
    for j in range(1, exponents.shape[1]):
        out *= univariate[exponents[:, j], j]
    return out


def tensor_table(univariate: Array, degrees: tuple[int, ...]) -> Array:
    """All tensor-product terms at every point."""
    if not degrees:
        return np.ones((1, univariate.shape[2]))
    out = univariate[: degrees[0] + 1, 0]
    for j, degree in enumerate(degrees[1:], 1):
        out = (out[:, None] * univariate[: degree + 1, j]).reshape(-1, out.shape[1])
    return out


def tensor_values(univariate: Array, degrees: tuple[int, ...], coef: Array) -> Array:
    """``coef @ tensor_table(...)`` from two tables, each the square root of the size."""
    half = len(degrees) // 2
    right = tensor_table(univariate[:, half:], degrees[half:])
    partial = coef.reshape(-1, len(right)) @ right
    if half == 0:
        return partial
    left = tensor_table(univariate[:, :half], degrees[:half])
    return np.einsum("man,an->mn", partial.reshape(len(coef), *left.shape), left)


def default_degree(n_dims: int) -> int:
    """A degree that resolves a smooth function well, at a few hundred terms where possible."""
    return {1: 20, 2: 10, 3: 7, 4: 5, 5: 5, 6: 4, 7: 4}.get(n_dims, 3 if n_dims <= 12 else 2)


def choose_terms(
    degree: Any, kind: Any, n_dims: int, max_terms: Any, at_most: float = np.inf
) -> tuple[str, tuple[int, ...]]:
    """Check and resolve a user's ``degree`` and ``terms``.

    A degree of ``None`` is lowered from the default until there are ``at_most`` that many terms.
    """
    check_option(kind, "terms", ("auto", *KINDS))

    def kind_for(degrees: tuple[int, ...]) -> str:
        small = n_dims <= 2 or (n_dims == 3 and count_terms("tensor", degrees) <= 1000)
        return kind if kind != "auto" else "tensor" if small else "complete"

    if degree is None:
        resolved = kind_for((default_degree(n_dims),) * n_dims)
        options = (
            (8, 4, 2)[n_dims > 5 :] if kind == "smolyak" else range(default_degree(n_dims), 0, -1)
        )
        at_most = min(at_most, 10_000 if resolved == "complete" else 2000)
        fitting = (k for k in options if count_terms(resolved, (k,) * n_dims) <= at_most)
        degrees = (next(fitting, options[-1]),) * n_dims
    else:
        degrees = check_counts(degree, "degree", n_dims, minimum=0)
        resolved = kind_for(degrees)
    if kind == "smolyak" and any(k & (k - 1) for k in degrees):
        raise ValueError(f"Smolyak terms need degrees that are powers of two; got {degree!r}.")
    check_size(
        count_terms(resolved, degrees),
        max_terms,
        f"{resolved} terms of degree {max(degrees)} in {n_dims} variables",
        "max_terms",
        "Lower the degree" + (', use terms="complete" or "smolyak"' * (resolved == "tensor")),
    )
    return resolved, degrees
