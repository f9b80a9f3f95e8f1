"""Any regressor as a function that the loop can refit and evaluate.

The regressor sees the continuous states only, and has one group of outputs per cell: that is, per
combination of the discrete states' values and a Markov chain's.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context

from .._numerics.arrays import Array, cartesian, map_blocks, nonzero, squeeze_outputs
from ..approximators import BasisLayout
from ..approximators._base import Tuning, plain_fits
from ..operators._batch import CheckedCallable, Function, NodeAware
from ..problems._space import StateSpace
from .capabilities import Capabilities, layout_of, offered, takes_one_output
from .gaussian import fit_process, tuning_process

#: With fewer states, looking for a pattern in their cells costs more than it saves.
_MANY_STATES = 200


def _frame(X: Array) -> tuple[Array, Array]:
    """The centre, and the matrix that whitens the points and fits them into the unit cube."""
    std = nonzero(X.std(0))
    scaled = (X - X.mean(0)) / std
    root = np.linalg.cholesky(scaled.T @ scaled / len(X) + 1e-6 * np.eye(len(std)))
    whiten = np.linalg.inv(root).T / std[:, None]
    Z = (X - X.mean(0)) @ whiten
    middle, half = (Z.max(0) + Z.min(0)) / 2, np.maximum(np.ptp(Z, axis=0) / 2, 1.0)
    return X.mean(0) + middle @ np.linalg.inv(whiten), whiten / half


def _interpolates_linearly(layout: BasisLayout | None, X: Array) -> bool:
    """Tell whether this is a linear spline with a knot on each of the states."""
    if layout is None or layout.knots is None or layout.additive or set(layout.degrees) != {1}:
        return False
    return np.array_equal(cartesian(layout.knots), X)


class Approximation(NodeAware):
    """A regressor, fitted in place, seen as a function of the full states.

    A maximiser seeks out any place where a fit is too high, such as far from the states, where a
    kernel returns to its mean. If ``guarded``, a regressor that does not say how it extrapolates
    is therefore continued along a straight line, from a little beyond the states.
    """

    def __init__(
        self, estimator: Any, space: StateSpace, guarded: bool = False, n_outputs: int = 0
    ) -> None:
        self.estimator, self.space = estimator, space
        self.n_values = space.n_cells
        self.n_outputs = n_outputs  # Zero until the first fit.
        self.can = Capabilities(estimator)
        self.may_jump = self.can.is_opaque
        self._guarded = guarded and not (self.can.extrapolates or self.can.has_basis)
        self._refit: Callable[..., None] | None = None
        self._refit_smoothly: Callable[..., None] | None = None
        self._X = np.empty((0, 0))
        self._process_tuning: Tuning = {}
        self._trusted: tuple[Array, Array] | None = None
        self._averaged: Approximation | None = None
        self._one_per_output = False
        #: Whether it is a spline of degree 1 whose states are its knots.
        self.joins_its_values = False

    def __getstate__(self) -> dict[str, Any]:
        """Leave the large factorisation behind: a copy only evaluates."""
        return vars(self) | dict.fromkeys(("_refit", "_refit_smoothly", "_X", "_averaged"))

    @property
    def tuning(self) -> Tuning:
        own = getattr(self.estimator, "tuning_", None) if self.can.prepares else None
        return own or self._process_tuning

    @property
    def layout(self) -> BasisLayout | None:
        """The regressor's basis, if it describes it."""
        return layout_of(self.estimator)

    @property
    def knots(self) -> list[Array] | None:
        """A spline's knots, for each variable."""
        return layout.knots if (layout := self.layout) else None

    @property
    def piecewise_linear(self) -> bool:
        """Whether it is a linear spline."""
        return (layout := self.layout) is not None and layout.piecewise_linear

    @property
    def exponents(self) -> Array | None:
        """A series' terms."""
        return layout.exponents if (layout := self.layout) else None

    @property
    def fitted_part(self) -> Any:
        """The regressor; if there is a copy of it for each output, the first."""
        return self.estimator.estimators_[0] if self._one_per_output else self.estimator

    @property
    def n_parameters(self) -> int:
        """A measure of any regressor's size: the numbers in its arrays, for each output."""
        held = getattr(self.fitted_part, "__dict__", {}).values()
        n_fitted = 1 if self._one_per_output else self.n_values * self.n_outputs
        return sum(part.size for part in held if isinstance(part, np.ndarray)) // n_fitted

    @property
    def is_piecewise(self) -> bool:
        """Whether the fit is only a piecewise smooth function of its targets."""
        return self._refit_smoothly is not None

    def copy(self) -> "Approximation":
        """Return a copy that can be evaluated, but not fitted again."""
        return copy.deepcopy(self)

    def serve_again(self, space: StateSpace, X: Array) -> bool:
        """Reuse the factorisation for a like problem on the same states, if that is possible."""
        same = space.domain == self.space.domain and np.array_equal(X, self._X)
        if ready := same and self._refit is not None:
            self.space, self.n_outputs = space, 0
        return ready

    def place(self, X: Array, tuning: Tuning | None = None) -> None:
        """Get ready to be fitted, many times, on the continuous states ``X``."""
        self.release()  # The old factorisation goes before the new one is made.
        self._X, self._trusted = X, _frame(X) if self._guarded else None
        self._process_tuning = (tuning or {}) if tuning_process(self.estimator) else {}
        if self.can.prepares:
            self._refit = self.estimator.prepare(X, tuning or None)
            self._refit_smoothly = getattr(self._refit, "smoothly", None)
            self.joins_its_values = self.can.has_basis and _interpolates_linearly(self.layout, X)

    def release(self) -> None:
        """Free the factorisation. The function can still be evaluated."""
        self._refit = self._refit_smoothly = None

    def fit(
        self, values: Array, tune: bool = False, afresh: bool = False, smoothly: bool = False
    ) -> None:
        """Fit to ``values``, which have one row per continuous state and cell.

        ``smoothly`` keeps a piecewise fit on its current piece.
        """
        first, self.n_outputs = not self.n_outputs, values.shape[1]
        Y, self._averaged = values.reshape(len(self._X), -1), None
        refit = (self._refit_smoothly if smoothly else None) or self._refit
        if refit is not None and not afresh:
            refit(Y, tune)
            return
        if first and Y.shape[1] > 1 and takes_one_output(self.estimator):
            from sklearn.multioutput import MultiOutputRegressor

            self.estimator, self._one_per_output = MultiOutputRegressor(self.estimator), True
            self.can = Capabilities(self.estimator)
        with (
            plain_fits(),
            config_context(assume_finite=not first, skip_parameter_validation=not first),
        ):
            X, y = self._X.copy(), squeeze_outputs(Y).copy()
            if afresh or tuning_process(self.estimator) is None:
                self.estimator.fit(X, y)
            else:
                self._process_tuning = fit_process(self.estimator, X, y, self._process_tuning, tune)

    def averaged(self) -> Function | None:
        """Return the expectation over the chain's next value, by averaging the coefficients."""
        chain = self.space.chain
        if chain is None or not (self.can.has_basis and self.can.sets_coefficients):
            return None
        if self._averaged is None:
            coef = self.coefficients.reshape(
                self.n_values // len(chain.values), len(chain.values), -1
            )
            found = Approximation(copy.deepcopy(self.estimator), self.space, False, self.n_outputs)
            found.set_coefficients(chain.transition_matrix @ coef)
            self._averaged = found
        return self._averaged

    def on_grid(self, axes: list[Array]) -> Any:
        found = offered(self.estimator, "evaluate_grid", axes)
        return None if found is None else found.reshape(-1, self.n_outputs)

    def on_line(self, knots: Array) -> Array | None:
        straight = getattr(self.estimator, "extrapolate", None) == "linear"
        same = straight and self.joins_its_values and np.array_equal((self.knots or [])[0], knots)
        return self.estimator.coef_.T if same else None

    def shared_by(self, X: Array, n_nodes: int) -> int:
        """Count the blocks of ``X`` with the same continuous states, as moves of a chain have."""
        chain, d = self.space.chain, self.space.domain.n_dims
        k = 1 if chain is None else chain.possible_moves[0].shape[1]
        if k == 1 or not d or n_nodes % k or not len(X):
            return 1
        blocks = X.T[:d].reshape(d, k, -1)
        return k if (blocks[:, 1:] == blocks[:, :1]).all() else 1

    def cell_of(self, X: Array, n_nodes: int) -> Array:
        """Return each state's cell. At one node that is often the same for all."""
        cells, n = self.space.cells, len(X) // n_nodes
        assert cells is not None
        if n_nodes > 1 and n >= _MANY_STATES:
            by_node = X.T[-cells.n_dims :].reshape(cells.n_dims, n_nodes, n)
            if (by_node == by_node[:, :, :1]).all():
                return np.repeat(cells.index_of(X[::n]), n)
        return cells.index_of(X)

    def __call__(self, X: Array, n_nodes: int = 1) -> Array:
        cells = self.space.cells
        if cells is None:
            return self._evaluate(X, n_nodes)
        if self.can.evaluates_outputs and self._trusted is None:
            k, m = self.shared_by(X, n_nodes), self.n_outputs
            outputs = self.cell_of(X, n_nodes) * m + np.arange(m)[:, None]
            points = X[: len(X) // k, : -cells.n_dims]
            found = self.estimator.evaluate_outputs(points, outputs.reshape(m * k, -1).T)
            return found.T.reshape(m, -1).T

        def block(rows: slice) -> Array:
            values = self._evaluate(X[rows, : -cells.n_dims], 1)
            by_value = values.reshape(len(values), self.n_values, -1)
            return by_value[np.arange(len(values)), cells.index_of(X[rows])]

        return map_blocks(block, len(X), self.n_values * self.n_outputs // 2, 256)

    def _evaluate(self, X: Array, n_nodes: int) -> Array:
        """Evaluate the regressor; if it is guarded, along a straight line far from its states."""
        if self._trusted is None:
            return self._predict(X, n_nodes)
        centre, to_cube = self._trusted
        # In units in which the states fill [−1, 1] in every direction, however correlated.
        Z = (X - centre) @ to_cube
        excess = Z - np.clip(Z, -1.25, 1.25)
        distance = abs(excess).max(1)
        far = np.flatnonzero(distance > 0)
        if not len(far):
            return self._predict(X, n_nodes)
        beyond, ratio = excess[far] @ np.linalg.inv(to_cube), distance[far, None] / 0.25
        edge = np.array(X)
        edge[far] -= beyond
        values = np.array(self._predict(edge, 1))
        values[far] += ratio * (values[far] - self._predict(edge[far] - beyond / ratio, 1))
        return values

    def _predict(self, X: Array, n_nodes: int) -> Array:
        estimator = self.estimator
        if n_nodes > 1 and self.can.evaluates_nodes:
            return estimator.evaluate_nodes(X, n_nodes)
        if self.can.evaluates:
            return estimator.evaluate(X)
        source = f"{type(estimator).__name__}.predict"
        predict = CheckedCallable(estimator.predict, self.n_values * self.n_outputs, source)
        with config_context(assume_finite=True):
            return map_blocks(lambda rows: predict(X[rows]), len(X), 32)

    def basis_matrix(self, X: Array) -> Any:
        """Return the basis at full states, dense or sparse, with one copy per cell."""
        cells = self.space.cells
        if cells is None:
            return self.estimator.basis_matrix(X)
        basis, index = self.estimator.basis_matrix(X[:, : -cells.n_dims]), cells.index_of(X)
        n, p = basis.shape
        if sparse.issparse(basis):
            basis = sparse.csr_array(basis)
            columns = basis.indices + p * np.repeat(index, np.diff(basis.indptr))
            return sparse.csr_array((basis.data, columns, basis.indptr), (n, p * self.n_values))
        out = np.zeros((n, self.n_values, p))
        out[np.arange(n), index] = basis
        return out.reshape(n, -1)

    @property
    def coefficients(self) -> Array:
        """``(p, m)``, to go with ``basis_matrix``."""
        coef = np.reshape(self.estimator.coef_, (self.n_values, self.n_outputs, -1))
        return coef.transpose(0, 2, 1).reshape(-1, self.n_outputs)

    def set_coefficients(self, coef: Array) -> None:
        by_value, self._averaged = coef.reshape(self.n_values, -1, self.n_outputs), None
        self.estimator.set_coefficients(by_value.transpose(1, 0, 2).reshape(by_value.shape[1], -1))
