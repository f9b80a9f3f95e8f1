"""When and how the sparse system of a problem's unknowns is factorised.

The unknowns are ordered by output, then by continuous state, then by cell.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.factors import BlockFactors, Factors, narrow_order
from ..problems._space import StateSpace
from ..problems._stages import Stage

#: On a line with up to this many cells, the order of the states keeps the factors narrow.
_MAX_BANDED_CELLS = 32
#: Otherwise they fill in, and a Krylov solve is quicker beyond this many unknowns: with at most one
#: continuous state, and with more.
_MAX_UNKNOWNS, _MAX_ON_A_PLANE = 10_000, 1500


#: Even there they fill in. From this many unknowns on, a Krylov solve is usually the quicker.
_MIN_FOR_SWEEPS = 700


def sweeps_first(n_dims: int, n_cells: int, n_unknowns: int) -> bool:
    """Whether to factorise only if a Krylov solve turns out to be slow."""
    return n_dims > 0 and n_dims + n_cells > 2 and n_unknowns >= _MIN_FOR_SWEEPS


def is_banded(n_dims: int, n_cells: int) -> bool:
    return n_dims == 1 and n_cells <= _MAX_BANDED_CELLS


def worth_factoring(n_dims: int, n_cells: int, n_unknowns: int, matrix: Any = None) -> bool:
    limit = _MAX_UNKNOWNS if n_dims <= 1 else _MAX_ON_A_PLANE
    if n_unknowns <= limit or is_banded(n_dims, n_cells):
        return True
    return not n_dims and matrix is not None and narrow_order(matrix) is not None


def factor_by_stage(slopes: Any, space: StateSpace, stages: list[Stage], m: int) -> Any:
    """The factors of I − ``slopes``, for m outputs; ``None`` if they do not pay or do not exist."""
    d, cells = space.domain.n_dims, space.cells
    numbers = np.arange(slopes.shape[0]).reshape(m, -1, space.n_cells).transpose(1, 2, 0)
    blocks = [numbers]
    if cells is not None and len(stages) > 1:
        blocks = [numbers[:, cells.numbers(stage.combinations)] for stage in stages]

    def factor(own: Any, place: int) -> Factors:
        size, n_cells = own.shape[0], blocks[place].shape[1]
        if not worth_factoring(d, n_cells, size, own):
            raise RuntimeError("The factors would fill in.")
        order = np.arange(size) if d > 1 or is_banded(d, n_cells) else None
        return Factors(sparse.eye_array(size) - own, order, order)

    try:
        return BlockFactors(slopes, [block.ravel() for block in blocks], factor)
    except RuntimeError:
        return None
