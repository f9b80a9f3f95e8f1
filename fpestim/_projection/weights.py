"""Where the residual is evaluated, and how each method weighs it into equations."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._numerics.arrays import Array, cartesian
from .._numerics.splines import SplineAxis
from .._numerics.terms import selected_table
from .._parts.approximation import Approximation
from ..integrators import GaussLegendre, Integrator, QuasiMonteCarlo, Rule
from ..samplers import ChebyshevGrid
from ..spaces import Box

#: The share of a gap by which a collocation point is moved off an end.
_INWARD = 0.05
#: Up to this many points, a sparse matrix costs more to handle than it saves.
_FEW_POINTS = 100


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass
class Projection:
    """The equations Σᵢ tests[a][i] · R[i, a] = 0 for each equation a; or least squares."""

    X: Array
    weights: Array | None = None  # Least squares, if ``tests`` is None.
    tests: list[Any] | None = None
    #: Whether the equations are then combined into those that leave the conditions unchanged.
    reduced: bool = False


class _PiecewiseGauss(Integrator):
    """Gauss-Legendre on each piece of a spline."""

    def __init__(self, knots: list[Array], n_nodes: int) -> None:
        self.knots, self.n_nodes = knots, n_nodes

    def continuous_rule(self, law: Any) -> Rule:
        unit, share = GaussLegendre(self.n_nodes).rule(Box(0, 1))
        edges = [np.unique(points) for points in self.knots]
        nodes = [(e[:-1] + unit * np.diff(e)).T.ravel() for e in edges]
        weights = [np.outer(np.diff(e) / np.ptp(e), share).ravel() for e in edges]
        return Rule(cartesian(nodes), cartesian(weights).prod(1))


def default_share(domain: Box, is_model: bool) -> float:
    """Return the share of each edge of the box over which the residual is weighed.

    In many dimensions a model's states never come near most of the box's surface. Heer and Maußner
    (2018) therefore integrate over 50% to 70% of each edge.
    """
    return 0.6 if is_model and domain.n_dims > 4 else 1.0


def default_inner_product(function: Approximation, n_terms: int) -> Integrator:
    """Choose a rule over the box that is about exact for products of the basis functions."""
    layout, d = function.layout, function.space.domain.n_dims
    if layout and layout.knots and d <= 3:
        return _PiecewiseGauss(layout.knots, max(layout.degrees) + 1 + (d == 1))
    even = (math.ceil(n_terms ** (1 / d)),) * d
    degrees = layout.degrees if layout and not layout.knots else even
    counts = [max(2 * k + 2, 32) if d == 1 else k + 3 - (d > 2) for k in degrees]
    if math.prod(counts) <= 20 * n_terms + 500:
        return GaussLegendre(counts)
    return QuasiMonteCarlo(1 << (6 * n_terms).bit_length(), random_state=0)


def split_conditions(n_conditions: int, orders: list[int]) -> list[int]:
    """Decide how many projection equations each equation gives up: its order, if those add up."""
    if sum(orders) == n_conditions:
        return orders
    m, rank = len(orders), np.argsort(np.argsort(orders, kind="stable")[::-1])
    return [n_conditions // m + int(position < n_conditions % m) for position in rank]


def _independent_rows(rows: Array, count: int) -> Array:
    return np.sort(linalg.qr(rows.T, mode="r", pivoting=True)[1][:count])


def _fewer_nodes(function: Approximation, lost: list[int], p: int) -> list[Array]:
    """For each equation in one variable, the nodes of the space that its highest derivative is in.

    That derivative is then interpolated stably, at whichever end the conditions stand.
    """
    layout, box = function.layout, getattr(function.estimator, "domain_", function.space.domain)
    if layout is None or layout.knots is None:
        return [ChebyshevGrid(p - k).sample(box) for k in lost] if layout else []
    knots, degree = layout.knots[0], layout.degrees[0]
    if max(lost) + np.unique(knots, return_counts=True)[1].max() > degree + 1:
        return []  # That derivative is not a function.
    points = [SplineAxis(knots, degree - k).nodes() for k in lost]
    for x in points:  # Off the ends, where the conditions stand.
        x[[0, -1]] += _INWARD * (x[[min(1, len(x) - 1), -min(2, len(x))]] - x[[0, -1]])
    return [x[:, None] for x in points]


def collocate(
    function: Approximation, X: Array, own: bool, lost: list[int], free: Array | None, taken: Array
) -> Projection:
    """One point per free coefficient, chosen from ``X``; least squares if the user gave more.

    ``free`` spans the coefficients of a single output that leave the conditions unchanged, and
    ``taken`` holds the points at which the conditions look.
    """
    space = function.space
    p, n = function.basis_matrix(X[:1]).shape[1], len(X)
    counts = [p - k for k in lost]
    if n < max(counts):
        raise ValueError(
            f"Too few collocation points: {n}, for {p} coefficients per function and "
            f"{sum(lost)} condition(s). Give the sampler at least {max(counts)}."
        )
    if not own and n > p:
        return Projection(X, np.ones(n))
    points = [X] * len(counts) if all(count == n for count in counts) else []
    if own and space.n_dims == 1 and any(lost) and (fewer := _fewer_nodes(function, lost, p)):
        points = fewer
        # At a condition's own point, such as a steady state, the equation may only repeat it.
        if abs(np.vstack(points) - taken.T).min(initial=np.inf) < 1e-9 * space.domain.half_width[0]:
            points = []
    if not points:
        basis = dense(function.basis_matrix(X))
        points = [
            X[_independent_rows(basis if free is None else basis @ free, count)] for count in counts
        ]
    distinct, position = np.unique(np.vstack(points), axis=0, return_inverse=True)
    picks = np.split(position, np.cumsum(counts)[:-1])
    if len(distinct) <= _FEW_POINTS:
        return Projection(distinct, tests=[np.eye(len(distinct))[:, rows] for rows in picks])
    identity = sparse.eye_array(len(distinct), format="csc")
    return Projection(distinct, tests=[sparse.csr_array(identity[:, rows]) for rows in picks])


def _low_polynomials(function: Approximation, X: Array) -> Array:
    """Evaluate as many Legendre products as the approximator has terms, from the lowest degree."""
    layout, domain, exponents = function.layout, function.space.domain, function.exponents
    if layout is None:
        raise TypeError(
            f"The test functions of this method need the basis_layout of {function.estimator!r}. "
            'Give it one, or use method="collocation" or "least_squares".'
        )
    if exponents is None:
        sizes = [len(knots) + k - 1 for knots, k in zip(layout.knots or (), layout.degrees)]
        exponents = cartesian(list(map(np.arange, sizes)))
    exponents = exponents[np.argsort(exponents.sum(1), kind="stable")]
    table = np.polynomial.legendre.legvander(
        domain.to_cube(X[:, : domain.n_dims]).T, exponents.max()
    )
    polynomials = selected_table(np.moveaxis(table, -1, 0), exponents).T
    if function.space.cells is None:
        return polynomials
    by_value = np.eye(function.n_values)[function.space.cells.index_of(X)]
    return (polynomials[:, :, None] * by_value[:, None]).reshape(len(X), -1)


def moments(
    function: Approximation, X: Array, weights: Array, lost: list[int], free: Array | None
) -> Projection:
    """Make the residual orthogonal to the polynomials of lowest degree."""
    tests = _low_polynomials(function, X) * weights[:, None]
    if free is None or not any(lost) or X.shape[1] == 1:
        return Projection(X, tests=[tests[:, : tests.shape[1] - k] for k in lost])
    # In several variables, skip the polynomials that the conditions have made redundant.
    action = tests.T @ (function.basis_matrix(X) @ free)
    kept: list[int] = []
    span = np.empty((0, action.shape[1]))
    for i, row in enumerate(action):
        rest = row - (span @ row) @ span
        rest -= (span @ rest) @ span
        is_new = np.linalg.norm(rest) > 1e-7 * np.linalg.norm(row) + 1e-13
        if is_new and len(kept) < action.shape[1]:
            kept.append(i)
            span = np.vstack([span, rest / np.linalg.norm(rest)])
    return Projection(X, tests=[tests[:, kept]])


def galerkin(function: Approximation, X: Array, weights: Array, n_equations: int) -> Projection:
    basis = function.basis_matrix(X)
    tests = basis * weights[:, None]
    return Projection(
        X, tests=[tests.tocsr() if sparse.issparse(tests) else tests] * n_equations, reduced=True
    )
