"""An operator's derivative by the coefficients of a linear approximator.

Rows and columns are ordered by output. Within one, rows go by state; columns by cell, then by term.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.arrays import Array
from ..operators import BoundOperator, Sensitivity
from .approximation import Approximation


def n_options(operator: BoundOperator) -> int:
    """Count the choices whose nodes a derivative holds, one choice after another."""
    return operator.equations.n_choices if operator.space.draws_actions else 1


def coefficient_slopes(function: Approximation, terms: list[Sensitivity]) -> Any:
    """Return the derivative of n × out targets by in × p coefficients."""
    parts = [_slopes(function, *term) for term in terms]
    return sum(parts[1:], parts[0])


def _slopes(function: Approximation, points: Array, weights: Array) -> Any:
    q, n = weights.shape[:2]
    if q > 1 and function.shared_by(points, q) == q:
        table = function.estimator.basis_matrix(points[:n, : function.space.domain.n_dims])
        if sparse.issparse(table) and np.ptp(np.diff((table := table.tocsr()).indptr)) == 0:
            return _across_cells(table, function.cell_of(points, q), function.n_values, weights)
    table = function.basis_matrix(points)
    return _sparse_sum(table, weights) if sparse.issparse(table) else _dense_sum(table, weights)


def _across_cells(table: Any, cells: Array, n_cells: int, weights: Array) -> Any:
    """Sum the derivative over nodes that differ only in their cell, and so share their basis."""
    (q, n, n_out, n_in), p = weights.shape, table.shape[1]
    values, columns = (
        np.ascontiguousarray(a.reshape(n, -1).T) for a in (table.data, table.indices)
    )
    # They are worked out with the states last, where NumPy's loops are long, and then turned.
    data = weights.transpose(2, 3, 0, 1)[:, :, :, None] * values
    first = p * (cells.reshape(q, 1, n) + n_cells * np.arange(n_in)[:, None, None, None])
    width, shape = n_in * q * len(values), (n_out * n, n_in * n_cells * p)
    kind = sparse.get_index_dtype(maxval=max(shape[0] * width, shape[1]))
    indices = (first.astype(kind) + columns.astype(kind)).reshape(width, n).T
    data = data.reshape(n_out, width, n).transpose(0, 2, 1).ravel()
    indices = np.broadcast_to(indices, (n_out, n, width)).flatten()
    return sparse.csr_array((data, indices, np.arange(shape[0] + 1, dtype=kind) * width), shape)


def _sparse_sum(table: Any, weights: Array) -> Any:
    q, n, n_out, n_in = weights.shape
    layout = (np.arange(q * n).reshape(q, n).T.ravel(), np.arange(n + 1) * q)
    by_pair = weights.transpose(2, 3, 1, 0).reshape(n_out, n_in, -1)
    blocks = [[sparse.csr_array((w, *layout), (n, q * n)) @ table for w in row] for row in by_pair]
    return blocks[0][0] if n_out * n_in == 1 else sparse.block_array(blocks, format="csr")


def _dense_sum(table: Array, weights: Array) -> Array:
    q, n, n_out, n_in = weights.shape
    if n_out * n_in == 1:
        return np.einsum("pqn,qn->np", table.T.reshape(-1, q, n), weights[:, :, 0, 0])
    by_state = np.ascontiguousarray(weights.reshape(q, n, -1).transpose(1, 2, 0))
    table = np.ascontiguousarray(table.reshape(q, n, -1).transpose(1, 0, 2))
    return (by_state @ table).reshape(n, n_out, -1).transpose(1, 0, 2).reshape(n_out * n, -1)


def by_state(slopes: Any, n_cells: int, n_outputs: int = 1) -> Any:
    """Put the columns of sparse slopes in the order of the states: by term, then by cell."""
    if n_cells == 1:
        return slopes
    places = np.arange(slopes.shape[1], dtype=slopes.indices.dtype)
    places = places.reshape(n_outputs, -1, n_cells).transpose(0, 2, 1).ravel()
    return sparse.csr_array((slopes.data, places.take(slopes.indices), slopes.indptr), slopes.shape)


def stack_by_output(parts: list[Any], m: int) -> Any:
    """Join the derivatives of consecutive blocks of states into one, ordered by output."""
    if len(parts) == 1:
        return parts[0]
    sizes = [part.shape[0] // m for part in parts]
    rows = [part[a * n : (a + 1) * n] for a in range(m) for part, n in zip(parts, sizes)]
    return sparse.vstack(rows, format="csr") if sparse.issparse(parts[0]) else np.vstack(rows)
