"""Kernel ridge regression with correlated outputs: Algorithm 3 of Orestes (2019)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._numerics.arrays import Array, map_blocks, row_blocks, squeeze_outputs
from .._numerics.quadratic import split_sums
from .._validation import check_integer, check_number, check_size
from ._base import Approximator, Refit, Tuning
from ._observed import Observations

#: Hyperparameters are chosen on at most this many points, or early in an iteration on fewer.
_MAX_TUNING_ROWS, _QUICK_TUNING_ROWS = 1000, 250
#: Targets have settled if they have moved by less than this share of their deviation.
_SETTLED = 0.02
#: With fewer points than this, a fit that leaves less than this share of the variance is believed.
_FEW, _NOISY = 16, 1e-4


@dataclass
class _Spectrum:
    """The kernel on the training points in its eigenvectors, exactly or by Nyström's method."""

    values: Array
    lift: Array  # From coordinates to the centres' coefficients.
    explains: Array  # How much of a new point's variance each coordinate can explain.


class CoregionalizedKernelRidge(Approximator):
    """Kernel ridge regression with the kernel K ⊗ B, where B = LL′ couples the outputs.

    The kernel's parameters, B and the ridge maximise the marginal likelihood. B helps when the
    outputs are noisy and correlated. Without noise every output is interpolated whatever B is.

    Parameters
    ----------
    kernel : scikit-learn kernel, optional
        It acts on standardised inputs. By default an RBF with one length scale per variable.
        ``ArcSine``, ``RBF`` and ``Matern`` (ν = 1.5 or 2.5) have a fast path.
    alpha : float, optional
        A fixed ridge: the noise variance of the standardised outputs. By default it is chosen.
    coregionalization : array-like of shape (m, m), optional
        A fixed B, for the standardised outputs. By default it is chosen.
    rank : int, optional
        The rank of B. By default it is full.
    optimize : bool, default=True
        Whether to choose the kernel's parameters.
    normalize : bool, default=True
        Whether to standardise inputs and outputs.
    n_components : int, optional
        Use Nyström's method with this many centres. Memory is then linear in the points.
    max_samples : int, default=10_000
        More centres are refused.

    Attributes
    ----------
    kernel_ : kernel
    coregionalization_ : ndarray of shape (m, m)
        B, in the outputs' own units.
    alpha_ : float
    log_marginal_likelihood_ : float
        Of the standardised outputs, on the points that were used for tuning (1,000 at most).

    Examples
    --------
    >>> X = np.linspace(0, 3, 30)[:, None]
    >>> fitted = CoregionalizedKernelRidge().fit(X, np.hstack([np.sin(X), np.cos(X)]))
    >>> fitted.predict([[1.0]]).round(4)
    array([[0.8415, 0.5403]])
    """

    def __init__(
        self,
        kernel: Any = None,
        *,
        alpha: float | None = None,
        coregionalization: ArrayLike | None = None,
        rank: int | None = None,
        optimize: bool = True,
        normalize: bool = True,
        n_components: int | None = None,
        max_samples: int = 10_000,
    ) -> None:
        self.kernel = kernel
        self.alpha = alpha
        self.coregionalization = coregionalization
        self.rank = rank
        self.optimize = optimize
        self.normalize = normalize
        self.n_components = n_components
        self.max_samples = max_samples

    def _initial_kernel(self, d: int) -> Any:
        from sklearn.gaussian_process.kernels import RBF, Kernel

        if self.kernel is None:
            return RBF(np.full(d, np.sqrt(d)) if d > 1 else 1.0, (1e-2, 1e3))
        if not isinstance(self.kernel, Kernel):
            raise TypeError(
                f"kernel must be a scikit-learn kernel object, such as RBF(); got {self.kernel!r}."
            )
        return clone(self.kernel)

    def prepare(self, X: Array, tuning: Tuning | None = None) -> Refit:
        """Factorise the fit on ``X`` once, and return the function that refits to new targets."""
        refit = super().prepare(X, tuning)
        self._final = False
        return refit

    def _adapt(self, X: Array, Y: Array, weights: Array | None) -> None:
        chosen = self.kernel, self.alpha, self.n_components
        if any(each is not None for each in chosen) or not self.optimize:
            return
        data = Observations(X, Y, weights)
        fitted = self._evaluate(data.X)
        if len(data.X) < _FEW and data.weights @ data.losses(data.Y - fitted) < _NOISY:
            return
        if not data.is_clear_gain(data.line.losses, self._losses(data, fitted)):
            self._trend = data.trend(data.line.values)

    def _losses(self, data: Observations, fitted: Array) -> Array:
        """At left-out points. In B's eigenvectors, each output has a leverage of its own."""
        totals, (d, V) = np.asarray(self._weights), self._output_spectrum()
        spectrum, scale = self._decompose(self._centers, totals)[0], self.tuning_["output_scale"]
        signal = np.outer(spectrum.values, d)
        per_weight = spectrum.lift**2 @ (signal / (signal + self.alpha_)) / totals[:, None] ** 2
        point = np.unique(data.X, axis=0, return_inverse=True)[1].ravel()
        leverage = per_weight[point] * (totals.sum() * data.weights)[:, None]
        errors = (data.Y - fitted) / scale @ V / np.maximum(1 - leverage, 1e-10)
        return data.losses(errors @ V.T * scale)

    def _prepare(self, X: Array, weights: Array | None, tuning: Tuning | None) -> Refit:
        exact = self.n_components is None
        n_centers = len(X) if exact else check_integer(self.n_components, "n_components")
        advice = "Set n_components for Nyström's method" if exact else "Lower n_components"
        check_size(
            min(n_centers, len(X)), self.max_samples, "kernel centres", "max_samples", advice
        )
        if self.alpha is not None:
            check_number(self.alpha, "alpha", 0, ends="()")
        # Repeated points are merged, which is what weighting them means.
        points, group = np.unique(X, axis=0, return_inverse=True)
        each = np.ones(len(X)) if weights is None else weights
        total = np.bincount(group, each)
        spread = points.std(0)
        self._shift = points.mean(0) * self.normalize
        self._scale = np.where((spread > 1e-14 * abs(self._shift)) & self.normalize, spread, 1.0)
        points = (points - self._shift) / self._scale
        picks = np.random.default_rng(0).permutation(len(points))[:n_centers]
        self._centers = points if n_centers >= len(points) else points[picks]
        initial = self._initial_kernel(X.shape[1])
        self.tuning_, self._final = dict(tuning or {}), True
        solver: dict[str, Any] = {}

        def refit(Y: Array, tune: bool = False) -> None:
            merged = np.array([np.bincount(group, each * y) / total for y in Y.T]).T
            self._mean = total @ merged / total.sum() * self.normalize
            centred = merged - self._mean
            scatter = _scatter(Y, merged, group, each)
            sample = Y[:64] - self._mean
            if self._tune(initial, points, centred, total, sample, tune, scatter) or not solver:
                self.kernel_ = initial.clone_with_theta(self.tuning_["theta"])
                solver["spectrum"], solver["project"] = self._decompose(points, total)
                # The exact spectrum is large, and can be found again from the centres.
                exact = self._centers is points
                self._kept = None if exact else solver["spectrum"]
                self._weights = total if exact else None
            scale, (d, V) = self.tuning_["output_scale"], self._output_spectrum()
            shrink = d / (np.outer(solver["spectrum"].values, d) + self.alpha_)
            coordinates = solver["project"](centred / scale) @ V * shrink
            self._dual = solver["spectrum"].lift @ coordinates @ V.T * scale

        return refit

    def _tune(
        self,
        kernel: Any,
        X: Array,
        Y: Array,
        weights: Array,
        sample: Array,
        asked: bool,
        scatter: tuple[Array, int],
    ) -> bool:
        """Choose the hyperparameters if they are missing or out of date; say if they changed."""
        from ._likelihood import Likelihood

        old, m = self.tuning_, Y.shape[1]
        std = np.sqrt((weights @ Y**2 + scatter[0]) / weights.sum())
        varies = std > 1e-13 * abs(self._mean)
        moved = np.inf if old else 0.0
        if old and old["targets"].shape == sample.shape:
            moved = (abs(sample - old["targets"]) / (std + 1e-13 * abs(self._mean) + 1e-300)).max()
        settled = moved < _SETTLED and old.get("thorough", False)
        if old and not (varies & ~old["varies"]).any() and (settled or not asked):
            return False
        # In an iteration, targets that are still on the move do not repay a thorough search.
        thorough = len(X) <= _QUICK_TUNING_ROWS or self._final or (bool(old) and moved < _SETTLED)
        scale = np.where(varies & self.normalize, std, 1.0)
        given = self.coregionalization
        B = None if given is None else _check_coregionalization(given, m)
        rank = m if self.rank is None else min(check_integer(self.rank, "rank"), m)
        found = kernel.theta, np.eye(m) if B is None else B, self.alpha or 1e-8, np.nan
        if varies.any():
            # Never from the last result: the choice must depend on the targets alone.
            starts = (
                [kernel.theta, kernel.theta - 1.5] if self.optimize and len(kernel.theta) else []
            )
            problem = Likelihood(X, Y * varies / scale, weights, rank, B, self.alpha)
            problem = replace(
                problem, scatter=float(scatter[0] @ scale**-2), n_repeats=scatter[1] * varies.sum()
            )
            found = problem.subset(_MAX_TUNING_ROWS if thorough else _QUICK_TUNING_ROWS).maximize(
                kernel, starts
            )
        self.tuning_ = dict(zip(("theta", "B", "ridge", "log_likelihood"), map(np.asarray, found)))
        self.tuning_ |= {"output_scale": scale, "varies": varies, "targets": sample}
        self.tuning_["thorough"] = np.array(thorough)
        return True

    def _decompose(self, X: Array, weights: Array) -> tuple[_Spectrum, Callable[[Array], Array]]:
        """The spectrum, and the map from targets to their coordinates."""
        from ._likelihood import decompose

        centers, root = self._centers, np.sqrt(weights)
        if X is centers:
            values, U = decompose(self.kernel_(X), root)
            U *= root[:, None]
            return _Spectrum(values, U, np.ones(len(U))), U.T.dot
        own, U = decompose(self.kernel_(centers, centers), np.ones(len(centers)))
        keep = own > 1e-13 * own[-1]
        whiten, blocks = U[:, keep] / np.sqrt(own[keep]), row_blocks(len(X), len(centers) // 8)
        gram = np.zeros((keep.sum(),) * 2)
        for rows in blocks:
            features = root[rows, None] * (self.kernel_(X[rows], centers) @ whiten)
            gram += features.T @ features
        values, V = decompose(gram, np.ones(len(gram)))
        lift = whiten @ V

        def project(Y: Array) -> Array:
            return lift.T @ sum(
                self.kernel_(centers, X[rows]) @ (weights[rows, None] * Y[rows]) for rows in blocks
            )

        return _Spectrum(values, lift, values), project

    def _output_spectrum(self) -> tuple[Array, Array]:
        d, V = np.linalg.eigh(self.tuning_["B"])
        return np.maximum(d, 0), V

    def _evaluate(self, X: Array) -> Array:
        from ..kernels._fast import kernel_product

        def block(rows: slice) -> Array:
            Z = (X[rows] - self._shift) / self._scale
            return kernel_product(self.kernel_, Z, self._centers, self._dual) + self._mean

        return map_blocks(block, len(X), X.shape[1])

    def evaluate_nodes(self, X: Array, n_nodes: int) -> Array:
        """``evaluate`` on ``n_nodes`` stacked copies of some points, each with its own shock."""
        from ..kernels._fast import product_at_sums

        if (sums := split_sums(X.T.reshape(X.shape[1], n_nodes, -1))) is None:
            return self.evaluate(X)
        base, shifts = (sums[0].T - self._shift) / self._scale, sums[1].T / self._scale
        found = product_at_sums(self.kernel_, base, shifts, self._centers, self._dual)
        return self.evaluate(X) if found is None else found + self._mean

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Values at ``X``; with ``return_std``, also their posterior standard deviations.

        The deviations are the function's own, without the noise.
        """
        points = self._check_points(X)
        mean = squeeze_outputs(self.evaluate(points))
        if not return_std:
            return mean
        spectrum = self._kept or self._decompose(self._centers, np.asarray(self._weights))[0]
        (d, V), Z = self._output_spectrum(), (points - self._shift) / self._scale
        explained = spectrum.explains[:, None] * d**2 / (np.outer(spectrum.values, d) + self.alpha_)

        def variance(rows: slice) -> Array:
            coordinates = self.kernel_(Z[rows], self._centers) @ spectrum.lift
            return (np.outer(self.kernel_.diag(Z[rows]), d) - coordinates**2 @ explained) @ V.T**2

        std = np.sqrt(np.maximum(map_blocks(variance, len(Z), len(self._centers) // 8), 0))
        return mean, squeeze_outputs(std * self.tuning_["output_scale"])

    @property
    def coregionalization_(self) -> Array:
        """The fitted covariance of the outputs."""
        scale = self.tuning_["output_scale"]
        return self.tuning_["B"] * np.outer(scale, scale)

    @property
    def alpha_(self) -> float:
        """The ridge in use."""
        return float(self.tuning_["ridge"])

    @property
    def log_marginal_likelihood_(self) -> float:
        """The likelihood that tuning reached."""
        return float(self.tuning_["log_likelihood"])


def _scatter(Y: Array, means: Array, group: Array, weights: Array) -> tuple[Array, int]:
    """Each output's sum of squares about the means of repeated points, and its degrees of freedom.

    A row that is repeated whole is only a weight, and says nothing of the noise.
    """
    if len(means) == len(Y):
        return np.zeros(Y.shape[1]), 0
    n_distinct = len(np.unique(np.column_stack([group, Y]), axis=0))
    if n_distinct == len(means):
        return np.zeros(Y.shape[1]), 0
    return weights @ (Y - means[group]) ** 2, n_distinct - len(means)


def _check_coregionalization(given: ArrayLike, m: int) -> Array:
    B = np.atleast_2d(np.asarray(given, dtype=float))
    symmetric = B.shape == (m, m) and np.allclose(B, B.T)
    if not symmetric or np.linalg.eigvalsh(B)[0] < -1e-10 * abs(B).max():
        raise ValueError(f"coregionalization must be a positive semi-definite ({m}, {m}) matrix.")
    return B
