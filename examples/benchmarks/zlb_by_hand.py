"""The zero lower bound by a bare post-decision iteration: one mesh, no checks, no error estimate.

The unknown is the integrand on a mesh of states. Its expectation W takes one small matrix for each
variable, and the controls solve residual(x, y, W) = 0 state by state, so their kinks stay sharp.
Only the first state, price dispersion, depends on the controls. Each of the others has its own
normal shock. The equations are those of ``NewKeynesianZLB``.
"""

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

#: The mesh: its box, which holds five standard deviations of the paths, and its knots.
LOWER = 0.0, -0.0285, -0.0125, -1.6328, -0.0323
UPPER = 0.0079, 0.0165, 0.0125, -1.5860, 0.0323
KNOTS = 3, 40, 17, 4, 15
TOL = 3e-7
#: The rule for each shock.
Z = np.linspace(-6, 6, 193)
DENSITY = np.exp(-Z * Z / 2) / np.exp(-Z * Z / 2).sum()


def product(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def along_axes(matrices, table):
    """Apply one matrix to each leading axis of the table."""
    for matrix in matrices:
        table = table.reshape(matrix.shape[1], -1).T @ matrix.T
    return table.reshape(-1, np.prod([len(matrix) for matrix in matrices])).T


def expectation(nodes, points, std):
    """The weights of the nodes in the mean of their spline, after a shock to each point."""
    spline = make_interp_spline(nodes, np.eye(len(nodes)), min(3, len(nodes) - 1))
    reached = points[:, None] + std * Z
    inside = np.clip(reached, nodes[0], nodes[-1])
    return DENSITY @ (spline(inside) + (reached - inside)[..., None] * spline(inside, 1))


def local_basis(nodes, points):
    """The four uniform cubic B-splines that are not zero at each point, and the first's index."""
    s = (points - nodes[0]) / (nodes[1] - nodes[0])
    first = np.clip(np.nan_to_num(s), 0, len(nodes) - 2).astype(np.int32)
    t = np.clip(s - first, 0, 1)
    beyond = s - first - t
    b = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
    powers = np.array([np.ones_like(t), t + beyond, t * (t + 2 * beyond), t * t * (t + 3 * beyond)])
    return powers.T @ b, first


def slopes(f, at, value):
    """Row-wise Jacobians by forward differences."""
    return np.stack([(f(at + 1e-8 * e) - value) / 1e-8 for e in np.eye(at.shape[1])], -1)


def roots(f, y, inverse=None):
    """Newton's method on ``f(rows, y)``. A row keeps its inverse Jacobian while that contracts."""
    y, rows, stale = y.copy(), np.arange(len(y)), np.full(len(y), inverse is None)
    inverse, r = np.empty((len(y), 3, 3)) if inverse is None else inverse, f(rows, y)
    for _ in range(40):
        if len(some := rows[stale]):
            inverse[some] = np.linalg.inv(slopes(lambda v, i=some: f(i, v), y[some], r[stale]))
        step = np.einsum("nij,nj->ni", inverse[rows], r)
        y[rows] -= step
        left = ~(np.einsum("ni,ni->n", step, step) < TOL**2)
        rows, before = rows[left], np.einsum("ni,ni->n", r, r)[left]
        if not len(rows):
            return y
        r = f(rows, y[rows])
        stale = np.einsum("ni,ni->n", r, r) > 1e-3 * before
    raise ArithmeticError("The equations have no root.")


class Mesh:
    """W is a spline in next period's dispersion, at the exogenous states' expected values."""

    def __init__(self, model, knots):
        self.model, self.axes = model, list(map(np.linspace, LOWER, UPPER, knots))
        self.x, self.std = product(self.axes), np.append(0, model.shocks.std)
        nodes = self.axes[0]
        points = np.linspace(nodes[0], nodes[-1], 3 * len(nodes))
        values, first = local_basis(nodes, points)
        design = np.zeros((len(points), len(nodes) + 2))
        np.put_along_axis(design, first[:, None] + np.arange(4), values, 1)
        self.matrices = [np.linalg.pinv(design) @ expectation(nodes, points, 0)]
        places = [np.zeros(len(nodes), int)]
        for j, nodes in enumerate(self.axes[1:], 1):
            points, place = np.unique(self.drift(j), return_inverse=True)
            self.matrices.append(expectation(nodes, points, self.std[j]))
            places.append(place)
        shape = [len(matrix) for matrix in self.matrices]
        self.size, self.stride = np.prod(shape), np.prod(shape[1:])
        self.base = np.ravel_multi_index(product(places).T, shape)

    def post(self, x, y):
        return np.column_stack(self.model.transition(x, y, np.zeros((len(x), 4))))

    def drift(self, j):
        """The expected next value of an exogenous state, from each of its knots."""
        x = np.tile(self.x[0], (len(self.axes[j]), 1))
        x[:, j] = self.axes[j]
        return self.post(x, self.model.initial_guess(x))[:, j]

    def integrand(self, y):
        return np.column_stack(self.model.integrand(None, None, self.x, y))

    def residual(self, x, y, w):
        return np.column_stack(self.model.residual(x, y, w))

    def lookup(self, rows, y):
        """The sparse matrix that reads W, after the controls y at some states of the mesh."""
        values, first = local_basis(self.axes[0], self.post(self.x[rows], y)[:, 0])
        columns = self.base[rows, None] + self.stride * (first[:, None] + np.arange(4))
        entries = values.ravel(), columns.ravel(), 4 * np.arange(len(y) + 1)
        return csr_array(entries, shape=(len(y), self.size))

    def step(self, table, y, inverse):
        """One step of time iteration, lengthened into Newton's as the gap closes."""
        x, every = self.x, slice(None)

        def equations(rows, y):
            return self.residual(x[rows], y, self.lookup(rows, y) @ table)

        y = roots(equations, y, inverse)
        h = self.integrand(y)
        size = abs(h).max(0)
        gap = (along_axes(self.matrices, h) - table) / size
        if abs(gap).max() < TOL:
            return None, y, inverse
        lookup, brake = self.lookup(every, y), 1 + 10 * abs(gap).max()
        r = self.residual(x, y, w := lookup @ table)
        inverse = np.linalg.inv(slopes(lambda v: equations(every, v), y, r))
        by_w = slopes(lambda v: self.residual(x, y, v), w, r)
        response = -slopes(self.integrand, y, h) @ inverse @ by_w

        def times(v):
            change = np.einsum("nij,nj->ni", response, lookup @ (v.reshape(gap.shape) * size))
            return brake * v - (along_axes(self.matrices, change) / size).ravel()

        system = LinearOperator((gap.size, gap.size), times, dtype=float)
        move = gmres(system, gap.ravel(), rtol=1e-2, restart=40, maxiter=3)[0]
        return table + brake * move.reshape(gap.shape) * size, y, inverse

    def policy(self, y):
        """Return the policy at any states, given the controls on the mesh."""
        knots, matrices, used = [], [], []
        for j, nodes in enumerate(self.axes):
            ends = self.drift(j) if j else nodes
            points, fit = ends[:1], np.eye(1)
            if np.ptp(ends) > 0:  # The monetary shock is forgotten at once.
                points = np.linspace(ends.min(), ends.max(), 2 * len(nodes) - 1)
                spline = make_interp_spline(points, np.eye(len(points)))
                fit, knots, used = spline.c, [*knots, spline.t], [*used, j]
            matrices.append(fit @ expectation(nodes, points, self.std[j]))
        table = along_axes(matrices, self.integrand(y))
        W = NdBSpline(tuple(knots), table.reshape(*(len(t) - 4 for t in knots), -1), 3)
        return lambda x: roots(
            lambda rows, y: self.residual(x[rows], y, W(self.post(x[rows], y)[:, used])),
            self.model.initial_guess(x),
        )


def solve(model, knots=KNOTS):
    """Return the policy, from the steady state as a guess."""
    mesh, inverse = Mesh(model, knots), None
    y = model.initial_guess(mesh.x)
    table = along_axes(mesh.matrices, mesh.integrand(y))
    for _ in range(40):
        table, y, inverse = mesh.step(table, y, inverse)
        if table is None:
            return mesh.policy(y)
    raise ArithmeticError("No fixed point was found.")
