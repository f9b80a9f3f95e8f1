"""High-dimensional projection: Algorithm 2 of Orestes (2019)."""

from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._numerics.arrays import Array, map_blocks
from .._numerics.lasso import PENALTIES, Lasso
from .._numerics.smoothing import left_out
from .._numerics.terms import choose_terms
from .._validation import check_integer, check_number, check_option, check_size
from ..bases import ChebyshevBasis
from ..spaces import Box
from ._base import Approximator, Refit, Tuning, count_distinct
from ._observed import QUIET, SILENT, Observations

#: The degrees that are tried below the default, if the basis is left to noisy data.
_DEGREES = (1, 2, 3, 4, 6, 9, 13)


class LassoProjection(Approximator):
    """A sparse combination of basis functions, of which there may be far more than points.

    Each output minimises ½·mean((y − fit)²) + alpha·Σ|coefficient| over standardised terms.
    Prediction evaluates only the terms that were selected.

    Parameters
    ----------
    basis : transformer, optional
        Any scikit-learn transformer. By default a ``ChebyshevBasis``, whose degree ``fit``
        chooses by leave-one-out.
    alpha : float, optional
        A fixed penalty; 0 is least squares. By default ``criterion`` chooses it, for each output.
    criterion : {"cv", "bic", "ebic"}, default="cv"
        Cross-validation, the Bayesian information criterion, or its extended form, which suits
        far more terms than points.
    cv : int or splitter, default=10
    refit : bool, default=False
        Fit the selected terms again by least squares, which removes the penalty's bias.
    domain : Box, optional
        Passed to the basis, if that takes a domain and has none.
    max_entries : int, default=200_000_000
        More points × terms are refused.

    Attributes
    ----------
    coef_ : ndarray of shape (p,) or (m, p)
        One entry per non-constant term, in the basis's order and units.
    intercept_, alpha_ : float or ndarray of shape (m,)
    basis_ : transformer

    Examples
    --------
    >>> from fpestim.bases import MonomialBasis
    >>> X = np.linspace(0.1, 5, 100)[:, None]
    >>> fitted = LassoProjection(MonomialBasis(999)).fit(X, 2 * X[:, 0])
    >>> np.flatnonzero(fitted.coef_), fitted.coef_[:2].round(6)
    (array([0]), array([2., 0.]))
    """

    _drops_unweighted_rows = False  # A splitter's indices refer to the rows as given.

    def __init__(
        self,
        basis: Any = None,
        *,
        alpha: float | None = None,
        criterion: str = "cv",
        cv: Any = 10,
        refit: bool = False,
        domain: Box | None = None,
        max_entries: int = 200_000_000,
    ) -> None:
        self.basis = basis
        self.alpha = alpha
        self.criterion = criterion
        self.cv = cv
        self.refit = refit
        self.domain = domain
        self.max_entries = max_entries

    @property
    def chosen_params_(self) -> dict[str, Any]:
        """The parameters that give the basis which the fit chose."""
        return {"basis": clone(self.basis_).set_params(domain=None)} if self.basis is None else {}

    def linear_outside(self) -> Self | None:
        """A copy whose basis follows its tangent beyond the box, if that was left open."""
        basis = ChebyshevBasis(terms="complete") if self.basis is None else self.basis
        if getattr(basis, "extrapolate", None) != "auto":
            return None
        return clone(self).set_params(basis=clone(basis).set_params(extrapolate="linear"))

    def _adapt(self, X: Array, Y: Array, weights: Array | None) -> None:
        if self.basis is not None or self.alpha == 0:
            return
        data, top = Observations(X, Y, weights), int(self.basis_.exponents_.max())
        fitted, errors = self._evaluate(data.X), self._left_out(data)
        if (noise := data.noise(errors).max()) < QUIET and (
            data.are_met_by(fitted).all()
            or data.is_tame(fitted, self._evaluate(data.between), data.line.slopes).all()
        ):
            self._trend = data.trend(fitted) if noise > SILENT else None
            return
        fits = {top: (self.tuning_, data.losses(errors))}
        for degree in [k for k in _DEGREES if k < top]:
            self._prepare(X, weights, None, degree)(Y)
            fits[degree] = self.tuning_, data.losses(self._left_out(data))
        best, least = None, data.line.losses
        for degree, (_, losses) in sorted(fits.items()):
            if data.is_clear_gain(least, losses):
                best, least = degree, losses
        tuning = {"penalty": np.full(Y.shape[1], PENALTIES[-1])} if best is None else fits[best][0]
        self._prepare(X, weights, tuning, best or 1)(Y)
        self._trend = data.trend(self._evaluate(data.X))

    def _left_out(self, data: Observations) -> Array:
        """The errors. On the terms that it selects, the Lasso is linear in its targets."""
        terms, errors = self._transform(data.X), data.Y - self._evaluate(data.X)
        for j, coef in enumerate(self._coef):
            design = np.column_stack([np.ones(len(terms)), terms[:, self._skipped :][:, coef != 0]])
            errors[:, j] = left_out(design, data.weights, errors[:, j])
        return errors

    def _fit_basis(self, X: Array, degree: int | None) -> None:
        if self.basis is None:
            most = min(count_distinct(X), 1000)
            degree = choose_terms(degree, "complete", X.shape[1], np.inf, most)[1][0]
            self.basis_ = ChebyshevBasis(degree, terms="complete")
        elif hasattr(self.basis, "fit") and hasattr(self.basis, "transform"):
            self.basis_ = clone(self.basis)
        else:
            raise TypeError(
                f"basis must be a transformer, such as MonomialBasis(3); got {self.basis!r}."
            )
        if getattr(self.basis_, "domain", False) is None:
            self.basis_.domain = self.domain
        self.basis_.fit(X)

    def _transform(self, X: Array) -> Array:
        terms = self.basis_.transform(X)
        return np.asarray(terms.toarray() if hasattr(terms, "toarray") else terms, dtype=float)

    def _folds(self, n: int) -> list[tuple[Array, Array]]:
        if not isinstance(self.cv, Integral):
            from sklearn.model_selection import check_cv

            return list(check_cv(self.cv).split(np.zeros((n, 1))))
        # Folds are scattered, since states often come in order; and always in the same way.
        labels = np.random.default_rng(0).permutation(n) % check_integer(self.cv, "cv", 2)
        return [
            (np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in np.unique(labels)
        ]

    def _prepare(
        self, X: Array, weights: Array | None, tuning: Tuning | None, degree: int | None = None
    ) -> Refit:
        check_option(self.criterion, "criterion", ("cv", "bic", "ebic"))
        alpha = None if self.alpha is None else check_number(self.alpha, "alpha", 0)
        weights, folds = np.ones(len(X)) if weights is None else weights, self._folds(len(X))
        self._fit_basis(X[weights > 0], degree)
        size = len(X) * self._transform(X[:1]).shape[1]
        advice = "Use a smaller basis or fewer points"
        check_size(size, self.max_entries, "points × terms", "max_entries", advice)
        terms = self._transform(X)
        if not np.isfinite(terms).all():
            raise ValueError("The basis is not finite at some points of X.")
        # Only a first column of ones is the basis's constant: any other may vary elsewhere.
        self._skipped = int((terms[:, 0] == 1).all())
        lasso = Lasso(terms[:, self._skipped :], weights)
        self.tuning_ = dict(tuning or {})

        def refit(Y: Array, tune: bool = False, same_support: bool = False) -> None:
            standard = [lasso.standardize(y) for y in Y.T]
            stds = np.array([std for *_, std in standard])
            if alpha is not None:
                penalties = alpha / np.where(stds > 0, stds, 1.0)
            else:
                # A constant target tells nothing about the penalty, so it is chosen again later.
                if tune or not self.tuning_ or ((self.tuning_["penalty"] == 0) & (stds > 0)).any():
                    self.tuning_ = {"penalty": self._choose_penalties(lasso, Y, folds) * (stds > 0)}
                penalties = self.tuning_["penalty"]
            coef = np.zeros((Y.shape[1], len(lasso.stds)))
            for j, (target, _, std) in enumerate(standard):
                found = lasso.solve(j, target, penalties[j], same_support)
                if self.refit or (
                    alpha is None and penalties[j] <= PENALTIES[-1] and not same_support
                ):
                    # If the selected terms are exact, the path's end at zero penalty is known too.
                    unbiased = lasso.refit(target, found)
                    exact = np.linalg.norm(target - lasso.design @ unbiased) < 0.1 * PENALTIES[-1]
                    found = unbiased if self.refit or exact else found
                coef[j] = std * found / lasso.stds
            self._coef = coef
            self._alpha = penalties * stds if alpha is None else np.full(len(stds), alpha)
            self._intercept = np.array([mean for _, mean, _ in standard]) - coef @ lasso.means
            self._selected = np.flatnonzero(coef.any(0))

        refit.smoothly = partial(refit, same_support=True)  # type: ignore[attr-defined]
        return refit

    def _choose_penalties(self, lasso: Lasso, Y: Array, folds: list[tuple[Array, Array]]) -> Array:
        if self.criterion == "cv":
            return lasso.cross_validate(Y, folds)
        return np.array(
            [lasso.by_information(y, self.criterion == "ebic", self.refit) for y in Y.T]
        )

    def _evaluate(self, X: Array) -> Array:
        columns, coef = self._selected + self._skipped, self._coef[:, self._selected].T
        if hasattr(self.basis_, "evaluate_terms"):
            width = 4 * len(columns) + X.shape[1] * int(columns.max(initial=0) ** (1 / X.shape[1]))
            return map_blocks(
                lambda rows: self.basis_.evaluate_terms(X[rows], columns) @ coef + self._intercept,
                len(X),
                width,
                256,
            )

        def block(rows: slice) -> Array:
            finite = np.isfinite(X[rows])
            values = (
                self._transform(np.where(finite, X[rows], 1.0))[:, columns] @ coef + self._intercept
            )
            return np.where(finite.all(1, keepdims=True), values, np.nan)

        return map_blocks(block, len(X), self._coef.shape[1] // 8, 1024)

    def evaluate_nodes(self, X: Array, n_nodes: int) -> Array:
        """``evaluate`` on ``n_nodes`` stacked copies of some points, each with its own shock."""
        if not hasattr(self.basis_, "evaluate_nodes"):
            return self.evaluate(X)
        columns, coef = self._selected + self._skipped, self._coef[:, self._selected].T
        found = self.basis_.evaluate_nodes(X, n_nodes, columns, coef)
        return self.evaluate(X) if found is None else found + self._intercept

    def _per_output(self, name: str) -> Any:
        check_is_fitted(self)
        values = getattr(self, name)
        return values[0] if len(values) == 1 else values

    @property
    def coef_(self) -> Array:
        """The coefficient of each non-constant term."""
        return self._per_output("_coef")

    @property
    def intercept_(self) -> float | Array:
        """The constant."""
        return self._per_output("_intercept")

    @property
    def alpha_(self) -> float | Array:
        """The penalty in use."""
        return self._per_output("_alpha")
