"""Solving (I − J) x = b, where J is the operator's derivative.

That gives both Newton's step and the error that a defect builds up to.
The unknowns are ordered by output, then by continuous state, then by cell.

A sparse J is factorised at once only if that is cheap. Otherwise a Krylov solve goes first, and the
factorisation follows if that is slow and the factors are affordable. See ``_numerics/factors.py``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.arrays import Array
from .._numerics.factors import BlockFactors, Factors
from .._numerics.krylov import solve_by_sweeps, solve_shifted
from .._numerics.markov import long_run
from ..problems._space import StateSpace
from ..problems._stages import Stage

#: On a line with up to this many cells, the order of the states keeps the factors narrow.
_MAX_BANDED_CELLS = 32
#: Otherwise they fill in, and a Krylov solve is quicker beyond this many unknowns: with at most one
#: continuous state, and with more.
_MAX_UNKNOWNS, _MAX_ON_A_PLANE = 10_000, 1500
#: Even there they fill in. From this many unknowns on, a Krylov solve is usually the quicker.
_MIN_FOR_SWEEPS = 700
#: What sweeps leave of the residual when they take the place of a factorisation.
_NEARLY_EXACT = 1e-10
#: The numbers that the basis of GMRES may hold, and the fewest vectors with which it converges.
_KRYLOV_ENTRIES, _MIN_RESTART = 5e7, 20


@dataclass(frozen=True)
class LinearSystem:
    """I − J, given by the ``product`` of J with a vector whose entries have these ``units``."""

    product: Callable[[Array], Array]
    units: Array
    #: The entries in a row of J, if it is so sparse that sweeps are tried before anything else.
    row_length: float | None = None
    #: Solves by a factorisation, or returns ``None`` if that does not pay or does not exist.
    directly: Callable[[Array], Array | None] | None = None
    max_products: int = 300
    #: The most that sweeps may leave of the residual, whatever is asked for.
    sweeps_tol: float = 1.0

    def sparing_the_factors(self, row_length: float, sizes: Array) -> "LinearSystem":
        """Try sweeps in place of a dear factorisation, and make them nearly as exact.

        Each unknown is measured against its own size, or large ones would drown the others.
        """
        return replace(self, units=sizes, row_length=row_length, sweeps_tol=_NEARLY_EXACT)

    def solve(self, right: Array, rtol: float) -> Array:
        """Solve by sweeps, a factorisation or GMRES, leaving at most ``rtol`` of the residual."""
        units, product = self.units, self.product
        scaled = product if np.ptp(units) == 0 else lambda z: product(z * units) / units
        if self.row_length is not None:
            found = solve_by_sweeps(
                scaled, right / units, min(rtol, self.sweeps_tol), self.row_length
            )
            if found is not None:
                return found * units
        if self.directly and (found := self.directly(right)) is not None:
            return found
        right, x = right / units, np.zeros(len(right))
        memory = min(max(int(_KRYLOV_ENTRIES / len(right)), _MIN_RESTART), self.max_products)
        for cycle in range(self.max_products // memory):
            left = right - x + scaled(x) if cycle else right
            gain = rtol * np.linalg.norm(right) / max(np.linalg.norm(left), 1e-300)
            if gain < 1:
                x += solve_shifted(scaled, left, gain, memory)
        return x * units


def sweeps_first(n_dims: int, n_cells: int, n_unknowns: int) -> bool:
    """Tell whether to factorise only if a Krylov solve turns out to be slow."""
    return n_dims > 0 and n_dims + n_cells > 2 and n_unknowns >= _MIN_FOR_SWEEPS


def is_banded(n_dims: int, n_cells: int) -> bool:
    return n_dims == 1 and n_cells <= _MAX_BANDED_CELLS


def worth_factoring(n_dims: int, n_cells: int, n_unknowns: int) -> bool:
    """Tell, from the sizes alone, whether the factors are likely to be affordable."""
    limit = _MAX_UNKNOWNS if n_dims <= 1 else _MAX_ON_A_PLANE
    return n_unknowns <= limit or is_banded(n_dims, n_cells)


def worth_counting(n_dims: int, n_cells: int, n_unknowns: int) -> bool:
    """Tell whether to count the factors' cost. Without a mesh, the sizes say nothing about it."""
    return not n_dims or worth_factoring(n_dims, n_cells, n_unknowns)


def factor_by_stage(slopes: Any, space: StateSpace, stages: list[Stage], m: int) -> Any:
    """The factors of I − ``slopes``, for m outputs; ``None`` if they do not pay or do not exist."""
    d, cells = space.domain.n_dims, space.cells
    numbers = np.arange(slopes.shape[0]).reshape(m, -1, space.n_cells).transpose(1, 2, 0)
    blocks = [numbers]
    if cells is not None and len(stages) > 1:
        blocks = [numbers[:, cells.numbers(stage.combinations)] for stage in stages]

    def factor(own: Any, place: int) -> Factors:
        size, n_cells = own.shape[0], blocks[place].shape[1]
        if not worth_counting(d, n_cells, size):
            raise RuntimeError("The factors would fill in.")
        return Factors(sparse.eye_array(size) - own, d > 1 or is_banded(d, n_cells))

    try:
        return BlockFactors(slopes, [block.ravel() for block in blocks], factor)
    except RuntimeError:
        return None


def long_run_mass(moves: Any, start: Array, space: StateSpace, tol: float = 1e-13) -> Array:
    """Return the long-run distribution of a chain on a mesh's states, in the quickest way."""
    d, n_cells = space.domain.n_dims, space.n_cells
    direct = worth_counting(d, n_cells, len(start) - 1)
    return long_run(moves, start, direct, is_banded(d, n_cells), tol)
