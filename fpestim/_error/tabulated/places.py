"""Tracing each variable's error to the gaps of the mesh, and to the sides of its box."""

import numpy as np

from ..._indicators import ErrorIndicators
from ..._numerics.arrays import Array, nonzero
from ..._numerics.tensor import along_axis
from ..._records import Fit
from ...operators._mesh import Mesh
from ...spaces import Box
from .reach import relevance, wandering
from .tables import Enriched, Tables
from .visits import Visits, joined

#: A side is moved out if it has this share of the worst side's error, or an error this large.
_WIDENED, _LARGE = 0.1, 2e-3
#: The kernels that are looked at, of those that move a variable and of those that do not.
_N_KERNELS = 3
#: The largest error that any path meets counts as this share of what the worst answers suffer.
_ELSEWHERE = 0.5
#: An output's typical size is this quantile over so many points in each variable, unless that is
#: below this share of the largest.
_TYPICAL, _N_TYPICAL, _VANISHED = 0.75, 7, 1e-12


def gaps_at_fault(
    fit: Fit, tables: Tables, visits: tuple[Visits, Visits], finer: list[Enriched], effects: Array
) -> ErrorIndicators:
    """Share each variable's effect among its gaps, by the errors at the places that are visited.

    The first ``visits`` are of paths from all over the box, and a gap counts by the largest error
    that they meet. The second start where the answers are worst, and there the errors add up.
    """
    d, both, points, by_variable = len(finer), joined(visits), [], []
    weights, n = relevance(both, fit.space.domain), len(visits[0].mass)
    for j, (one, effect) in enumerate(zip(finer, effects)):
        gaps = np.searchsorted(tables.mesh.nodes[j][1:-1], both.points[:, j])
        errors, middles = _errors_met(fit, tables, one, both, gaps), one.mesh.nodes[j][1::2, None]
        largest = np.zeros(len(middles))
        np.maximum.at(largest, gaps, errors * weights)
        total = np.bincount(gaps[n:], (errors * both.mass)[n:], len(middles))
        shares = np.maximum(
            _ELSEWHERE * largest / nonzero(largest.max()), total / nonzero(total.max())
        )
        points.append(np.where(np.arange(d) == j, middles, fit.solved_box.center))
        by_variable.append(np.outer(shares * effect, np.arange(d) == j))
    each = np.vstack(by_variable)
    return ErrorIndicators(np.vstack(points), each.max(1), 1.0, by_variable=each)


def _errors_met(fit: Fit, tables: Tables, one: Enriched, visits: Visits, gaps: Array) -> Array:
    """Return the error of W at each visit, in the middle of its gap of the enriched variable."""
    j, found = one.variable, np.zeros(len(gaps))
    assert j is not None
    places = _nearest_nodes(fit, one, visits.points)
    places[j] = 2 * gaps + 1
    # A kink in the table matters far less where it is read through a shock.
    moved = np.array([bool(kernel.own[j]) for kernel in tables.mesh.structure.kernels])
    for kernels in (np.flatnonzero(moved), np.flatnonzero(~moved)):
        if (rows := np.isin(visits.kernels, kernels)).any():
            found[rows] = _error_of_W(fit, tables, one, j, kernels)[tuple(places)][rows]
    return found


def sides_at_fault(
    fit: Fit, tables: Tables, visits: Visits, wider: list[Enriched], effects: Array
) -> Box:
    """Return the box with those sides moved out from beyond which an error comes in."""
    ends = np.array([fit.solved_box.lower, fit.solved_box.upper])
    sides, moved = np.zeros(ends.shape), np.array(ends)
    for one, effect in zip(wider, effects):
        j = one.variable
        assert j is not None
        nodes, x = one.mesh.nodes[j], visits.points[:, j]
        continued = along_axis(tables.mesh.axes[j].matrix(nodes), tables.table, j)
        missed = _sizes(fit, one.table - continued, one.table, one.mesh)
        places = _nearest_nodes(fit, one, visits.points)
        outside = (
            np.array([x < ends[0, j], x > ends[1, j]]) & (nodes[[0, -1]] != ends[:, j])[:, None]
        )
        # The nearest node may be the old end, so each visit takes the next one outward.
        places[j] = np.minimum(np.searchsorted(nodes, x) - outside[0], len(nodes) - 1).clip(0)
        shares = outside @ (missed[tuple(places)] * visits.mass)
        unknown = j in wandering(fit) or not shares.sum() > 0
        sides[:, j], moved[:, j] = (
            effect * (0.5 if unknown else shares / shares.sum()),
            nodes[[0, -1]],
        )
    return Box(*np.where(sides > min(_WIDENED * sides.max(), _LARGE), moved, ends))


def _nearest_nodes(fit: Fit, one: Enriched, points: Array) -> list[Array]:
    """Return the index of each point's nearest node in each variable, and that of its cell."""
    cells = fit.space.cells
    places = [np.searchsorted((n[1:] + n[:-1]) / 2, x) for n, x in zip(one.mesh.nodes, points.T)]
    return [*places, 0 * places[0] if cells is None else cells.index_of(points)]


def _sizes(fit: Fit, errors: Array, table: Array, mesh: Mesh) -> Array:
    """Return the largest relative error of any output, at each node and in each cell.

    An output may range over many powers of ten, as marginal utility does. So an error is relative
    to the output at that node, or to its typical size in the user's box if that is larger. In
    equations, an output that keeps its sign matters in proportion however small it is.
    """
    box, m = fit.space.domain, table.shape[-1]
    even = np.linspace(box.lower, box.upper, _N_TYPICAL).T
    places = [np.searchsorted(nodes[:-1], x) for nodes, x in zip(mesh.nodes, even)]
    sample, rows = abs(table[np.ix_(*places)]).reshape(-1, m), table.reshape(-1, m)
    least = np.quantile(sample, _TYPICAL, axis=0)
    least = np.where(least > _VANISHED * sample.max(0), least, sample.mean(0))
    if not fit.operator.traits.maximizes:
        least[(rows > 0).all(0) | (rows < 0).all(0)] = 0
    relative = abs(errors) / nonzero(np.maximum(abs(table), least))
    return relative.max(-1).reshape(*errors.shape[:-3], -1)


def _error_of_W(fit: Fit, tables: Tables, one: Enriched, j: int, kernels: Array) -> Array:
    """Return the error that each middle of a gap removes, at each node of the finer table.

    W itself errs between its nodes. So does the table, which enters W by that node's weight.
    """
    structure, nodes = tables.mesh.structure, one.mesh.nodes[j]
    interpolated, found = tables.mesh.axes[j].matrix(nodes), np.zeros(1)
    missed = abs(one.table - along_axis(interpolated, tables.table, j))
    shape = [-1 if i == j else 1 for i in range(one.table.ndim)]
    for kernel in kernels[:: len(kernels) // _N_KERNELS + 1].tolist():
        own, smooth = one.mesh.passes(kernel).own, one.table
        for i, matrix in enumerate(own):
            smooth = along_axis(matrix, smooth, i)
        at_old = smooth.take(np.arange(0, len(nodes), 2), j)
        found = np.maximum(found, abs(smooth - along_axis(interpolated, at_old, j)))
        if (matrix := own[j]) is not None:
            weight = np.minimum(abs(matrix[1:-1]).max(0), 1)
            found = np.maximum(found, weight.reshape(shape) * missed)
    steered = fit.operator.traits.maximizes and not fit.equations.only_actions
    if steered and j not in structure.predetermined:  # A maximiser is misled by the slope.
        slopes = np.gradient(one.table, nodes, axis=j)
        return _sizes(fit, found / np.gradient(nodes).reshape(shape), slopes, one.mesh)
    return _sizes(fit, found, one.table, one.mesh)
