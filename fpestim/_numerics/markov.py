"""The long run of a finite Markov chain."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning

from .._warnings import warn
from .arrays import Array
from .factors import Factors
from .krylov import toward_fixed_vector

#: The chance of stopping in each period. It is far below any rate of mixing that matters, and far
#: enough above rounding to keep the shares of several closed classes.
_STOPPING = 1e-9
#: Less mass than this is none.
_NO_MASS = 1e-13
#: The most passes; and those of the Krylov solve after which a dearer factorisation is made.
_MAX_PASSES, _KRYLOV_PASSES = 40, 3
#: If more mass than this still moves in the end, that is worth a warning.
_UNSETTLED = 1e-9
#: The states that are eliminated between two matrix products.
_PANEL = 48


def long_run(matrix: Any, start: Array, direct: bool, banded: bool, tol: float) -> Array:
    """The average distribution over a long time from ``start``. It exists for every chain.

    If ``direct``, that may be found by one factorisation, as where the chain is at a very late
    random time; ``banded`` says that the states are in a good order for it. Unless that is cheap, a
    Krylov solve goes first. The distribution has settled when a step moves less mass than ``tol``.
    """
    forward, x, factors, gain = matrix.T, start, None, np.sqrt(tol) / 3
    if direct:
        shift = (1 + _STOPPING) * sparse.eye_array(len(x), format="csc")
        factors = Factors(shift - forward, banded)
        factors = factors if factors.cost.is_affordable else None
    for n_passes in range(_MAX_PASSES):
        if (moved := abs(forward @ x - x).sum()) < tol:
            break
        found = None
        if factors and (factors.is_cheap or n_passes >= _KRYLOV_PASSES):
            found = factors.solve(x)
        if found is None:
            found = toward_fixed_vector(forward.dot, x, gain, matrix.nnz / len(x))
        x = found / found.sum()
    if moved > max(_UNSETTLED, tol):
        warn(
            f"The distribution has not settled: a period still moves {moved:.1e} of the mass. "
            "Lower n_points.",
            ConvergenceWarning,
        )
    return np.maximum(x, 0)


def stacked(blocks: Iterable[Any]) -> Any:
    """Join blocks of a matrix's rows as they come. Its arrays grow in place, so it is held once."""
    data, indices, lengths, width = np.empty(0), np.empty(0, np.int32), [np.zeros(1, int)], 0
    for block in blocks:
        block.eliminate_zeros()
        start, width = len(data), block.shape[1]
        for whole, part in ((data, block.data), (indices, block.indices)):
            whole.resize(start + len(part), refcheck=False)
            whole[start:] = part
        lengths.append(np.diff(block.indptr))
    ends = np.cumsum(np.concatenate(lengths)).astype(sparse.get_index_dtype(maxval=len(data)))
    return sparse.csr_array((data, indices, ends), (len(ends) - 1, width))


def visits(matrix: Any, start: Array) -> Array:
    """The expected visits to each state, in a chain that never returns to one and then ends."""
    forward, total, x = matrix.T, start.copy(), start
    for _ in range(len(start)):
        if (x := forward @ x).sum() < _NO_MASS:
            break
        total += x
    return total


def closed_classes(matrix: Any) -> tuple[Array, Array]:
    """Each state's group of those that lead to each other; and the groups that are never left.

    The matrix is stored by rows, without zeros.
    """
    n_groups, group = connected_components(matrix, connection="strong")
    start = np.repeat(group, np.diff(matrix.indptr))
    return group, np.setdiff1d(np.arange(n_groups), start[start != group[matrix.indices]])


def stationary(matrix: Array) -> Array:
    """For a dense matrix. If there are several such distributions, the one of least norm."""
    (group, closed), found = closed_classes(sparse.csr_array(matrix)), np.zeros(len(matrix))
    for members in (np.flatnonzero(group == each) for each in closed):
        own = _by_state_reduction(matrix[np.ix_(members, members)])
        found[members] = own / (own @ own)
    return found / found.sum()


def _by_state_reduction(P: Array) -> Array:
    """Grassmann, Taksar and Heyman's (1985) elimination, in place. Nothing is ever subtracted."""
    for end in range(len(P), 1, -_PANEL):
        start = max(end - _PANEL, 1)
        for k in range(end - 1, start - 1, -1):  # The rest of the matrix is updated once a panel.
            P[:k, k] /= P[k, :k].sum()
            P[start:k, :k] += np.outer(P[start:k, k], P[k, :k])
            P[:start, start:k] += np.outer(P[:start, k], P[k, start:k])
        P[:start, :start] += P[:start, start:end] @ P[start:end, :start]
    x = np.ones(len(P))
    for k in range(1, len(P)):
        x[k] = x[:k] @ P[:k, k]
        if x[k] > 1:  # Ratios may pass the range of a float.
            x[: k + 1] /= x[k]
    return x / x.sum()
