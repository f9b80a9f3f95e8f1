"""The regression of the parameterized expectations approach (Marcet and Marshall, 1994)."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._indicators import ErrorIndicators
from .._numerics.arrays import Array, map_blocks, nonzero
from .._numerics.exponential import LinkRegression
from .._numerics.lstsq import LeastSquares
from .._numerics.polynomials import continued_table
from .._numerics.quadratic import Quadratic, split_sums
from .._numerics.random import sobol_points
from .._numerics.split import exogenous, split_terms
from .._numerics.terms import choose_terms, make_terms
from .._validation import check_integer, check_number, check_option
from .._warnings import warn
from ..spaces._box import Box, check_box
from ._base import Approximator, Refit, Tuning, count_distinct, plain_fits
from ._degrees import polynomial_nodes, series_cost
from ._forms import Form, FormChoice
from ._observed import SILENT, Observations
from ._whitening import Whitening

#: Logarithms are changed if that divides the squared error by this, and so halves the error.
_CLEAR_GAIN = 4
#: A column may be logged if its least value is above this share of its largest.
_SAFELY_POSITIVE = 1e-3
#: The log link is kept while no more than this share of a linear fit is negative.
_MAX_NEGATIVE_SHARE = 0.1


class PEARegression(Approximator):
    """exp(polynomial), or a plain polynomial, fitted by nonlinear least squares.

    Inputs are whitened first, because simulated states are nearly collinear. From degree 3 up,
    the polynomial continues as a line once it is twice as far out as the farthest data.

    Parameters
    ----------
    degree : int, optional
        The total degree. By default 3, or less in many dimensions or with few points. On
        noisy data ``fit`` then chooses it, with the ridge and the logarithms, by cross-validation.
    link : {"log", "identity"}, default="log"
        The log link keeps predictions positive. Single targets may be negative; their conditional
        mean may not. An output that breaks this rule is fitted without the link, with a warning.
    log_inputs : "auto" or sequence of int, default="auto"
        Columns that enter through their logarithm, as capital does in the paper. ``"auto"`` picks
        positive columns only where that at least halves the error of the fit; ``()`` picks none.
    alpha : float, default=0.0
        A ridge penalty on the whitened terms, against the mean squared error (which under the log
        link is relative to the mean target).
    rcond : float, default=1e-10
        Directions whose singular value is below this share of the largest are dropped.
    max_steps : int, optional
        The most Gauss-Newton steps in one fit. In a solver each fit starts from the last, so 1
        gives the paper's one step per iteration. By default each fit converges.
    terms : array-like of shape (k, d), optional
        Use only these terms and the constant, given as exponents of the whitened inputs.
        :func:`~fpestim.solvers.raise_degree` chooses them.
    max_terms : int, default=20_000
        A larger basis is refused.

    Attributes
    ----------
    intercept_ : float or ndarray of shape (m,)
    coef_ : ndarray of shape (p,) or (m, p)
        The polynomial in the inputs as given (after any logarithm), one entry per row of
        ``powers_``. These are for reading: at high degrees they are ill-conditioned.
    powers_ : ndarray of shape (p, d)
        In the order of scikit-learn's ``PolynomialFeatures``.
    terms_ : ndarray of shape (k, d)
        The whitened terms in use, the constant first.
    degree_ : int
    alpha_ : float
    log_inputs_ : ndarray of int

    Examples
    --------
    >>> X = np.linspace(1, 2, 20)[:, None]
    >>> fitted = PEARegression(1).fit(X, 3 / X[:, 0] ** 0.36)
    >>> fitted.log_inputs_, fitted.coef_.round(9), float(np.exp(fitted.intercept_).round(9))
    (array([0]), array([-0.36]), 3.0)
    """

    def __init__(
        self,
        degree: int | None = None,
        *,
        link: str = "log",
        log_inputs: str | Sequence[int] = "auto",
        alpha: float = 0.0,
        rcond: float = 1e-10,
        max_steps: int | None = None,
        terms: ArrayLike | None = None,
        max_terms: int = 20_000,
    ) -> None:
        self.degree = degree
        self.link = link
        self.log_inputs = log_inputs
        self.alpha = alpha
        self.rcond = rcond
        self.max_steps = max_steps
        self.terms = terms
        self.max_terms = max_terms

    def nodes(self, domain: Box) -> Array:
        """Points of ``domain`` on which the polynomial is fitted stably."""
        degree = self._degree(check_box(domain).n_dims)
        if domain.n_dims <= 2:
            return domain.from_cube(polynomial_nodes("tensor", (2 * degree + 3,) * domain.n_dims))
        n_terms = len(make_terms("complete", (degree,) * domain.n_dims))
        return domain.from_uniform(sobol_points(max(3 * n_terms, 256), domain.n_dims, 0))

    def evaluation_cost(self, domain: Box) -> float:
        """The work of one value, in the units of ``max_work``."""
        return series_cost(len(self.nodes(domain)))

    @property
    def size_is_open(self) -> bool:
        """Whether the degree and the terms were left to the solver."""
        return self.degree is None and self.terms is None

    @property
    def chosen_params_(self) -> dict[str, Any]:
        """The parameters that give the size which the fit chose."""
        return {"degree": self.degree_} if self.degree is None else {}

    def refined(self, errors: ErrorIndicators) -> Self:
        """An unfitted copy with all terms of the next total degree."""
        check_is_fitted(self)
        return clone(self).set_params(degree=self.degree_ + 1, terms=None)

    def coarsened(self, series: Any, domain: Box) -> None:
        """No rough start: a polynomial would tilt the choice between levels and logarithms."""

    def _degree(self, d: int, at_most: float = np.inf) -> int:
        degree = self.degree
        if degree is None:
            degree = min(choose_terms(None, "complete", d, self.max_terms, at_most)[1][0], 3)
        return choose_terms(check_integer(degree, "degree", 0), "complete", d, self.max_terms)[1][0]

    def _choose_terms(self, X: Array, degree: int | None) -> None:
        d = X.shape[1]
        check_option(self.link, "link", ("log", "identity"))
        if isinstance(self.log_inputs, str) or not np.iterable(self.log_inputs):
            check_option(self.log_inputs, "log_inputs, unless it lists columns,", ("auto",))
        elif not all(j in range(d) and (X[:, j] > 0).all() for j in self.log_inputs):
            raise ValueError(
                f"log_inputs must list columns of X that are positive; got {self.log_inputs!r}."
            )
        self.degree_ = degree or self._degree(
            d, count_distinct(X) / 3 if self.degree is None else np.inf
        )
        self._terms = make_terms("complete", (self.degree_,) * d)
        self._used = np.arange(len(self._terms))
        if self.terms is not None:
            wanted = {tuple(row) for row in np.reshape(self.terms, (-1, d)).tolist()} | {(0,) * d}
            self._used = np.flatnonzero(
                [tuple(row) in wanted for row in self._terms.exponents.tolist()]
            )
            if len(self._used) < len(wanted):
                raise ValueError(f"terms must be exponents of total degree {self.degree_} at most.")
        self.terms_ = self._terms.exponents[self._used]
        self._reach = (2.0 if self.degree_ > 2 else np.inf,) * d

    def _standardize(self, X: Array, weights: Array | None, logged: Array) -> None:
        self._whitening = Whitening(X, weights, logged)
        self.log_inputs_ = self._whitening.logged

    def _choose_logs(self, X: Array, Y: Array, weights: Array | None, logged: Array) -> Array:
        """Change ``logged`` only for a clear gain, as judged by a quick linear regression."""
        positive = X.min(0) > _SAFELY_POSITIVE * abs(X).max(0)
        if not positive.any() or count_distinct(X[:10_000]) < 2 * len(self._used):
            return logged
        Y = np.log(Y) if self.link == "log" and Y.min() > 0 else Y
        Y = (Y - Y.mean(0)) / nonzero(Y.std(0) + 1e-6 * abs(Y).max(0))
        rows = slice(None, None, max(len(X) // (2000 + 4 * len(self._used)), 1))
        X, Y, weights = X[rows], Y[rows], None if weights is None else weights[rows]

        def error(choice: Array) -> float:
            self._standardize(X, weights, choice)
            design = self.design_matrix(X)
            residual = Y - design @ LeastSquares(design, weights).solve(Y)
            return float(np.average((residual**2).sum(1), weights=weights)) + 1e-18

        singles = np.eye(len(positive), dtype=bool)[positive] if 1 < positive.sum() <= 4 else []
        least = error(logged)
        for group in (positive, *singles):
            trial = logged & ~group if logged[group].all() else logged | group
            if (found := error(trial)) < least / _CLEAR_GAIN:
                logged, least = trial, found
        return logged

    def _table(self, X: Array) -> Array:
        return self._table_of_inputs(self._whitening.inputs(X))

    def _table_of_inputs(self, inputs: Array) -> Array:
        Z = self._whitening.matrix @ (inputs - self._whitening.mean).T
        return self._terms.table(continued_table(Z, self.degree_, self._reach))

    def design_matrix(self, X: Array) -> Array:
        """The terms in ``terms_`` at a float64 array ``(n, d)``, without validation."""
        return map_blocks(
            lambda rows: self._table(X[rows])[self._used].T, len(X), len(self._terms), 512
        )

    def _prepare(
        self,
        X: Array,
        weights: Array | None,
        tuning: Tuning | None,
        degree: int | None = None,
        alpha: float | None = None,
    ) -> Refit:
        self._choose_terms(X, degree)
        steps = None if self.max_steps is None else check_integer(self.max_steps, "max_steps")
        self.alpha_ = alpha = alpha or check_number(self.alpha, "alpha", 0)
        rcond = check_number(self.rcond, "rcond", 0, 1)
        automatic, positive = isinstance(self.log_inputs, str), X.min(0) > 0
        given = np.isin(np.arange(X.shape[1]), () if automatic else self.log_inputs)
        made: dict[bytes, LinkRegression] = {}
        self.tuning_ = dict(tuning or {})
        self._seen = (X, np.ones(len(X)) if weights is None else weights)
        self._information: Array | None = None

        def refit(Y: Array, tune: bool = False) -> None:
            tune, logged = tune or not self.tuning_, self.tuning_.get("logged", given) & positive
            if tune and automatic:
                logged = self._choose_logs(X, Y, weights, logged)
            if tune or not made:
                self._standardize(X, weights, logged)
            if logged.tobytes() not in made:
                made.clear()
                made[logged.tobytes()] = LinkRegression(
                    self.design_matrix(X), weights, alpha, rcond
                )
            regression = made[logged.tobytes()]
            linked = self._choose_links(regression, Y, self.tuning_.get("linked"), tune)
            self.tuning_ = {"logged": logged, "linked": linked}
            coef = regression.linear(Y)
            for j in np.flatnonzero(linked):
                coef[:, j] = regression.exponential(int(j), Y[:, j], steps)
            self._set_coefficients(coef.T)

        return refit

    def _adapt(self, X: Array, Y: Array, weights: Array | None) -> None:
        if self.degree is not None or self.terms is not None:
            return
        data, top = Observations(X, Y, weights), Form(self.tuning_, self.degree_, self.alpha)
        fitted, spare = self._evaluate(data.X), len(data.X) >= 2 * len(self._used)
        if spare and data.noise(data.Y - fitted).max() < SILENT:
            return
        choice = FormChoice(data, top, self._prepare, self.design_matrix, self._evaluate)
        total = len(X) if weights is None else weights.sum()
        try:
            self._trend = choice.fit_the_best(total, free_logs=isinstance(self.log_inputs, str))
        except ValueError:  # Weighted by its precision, the target is no longer positive.
            if not (linked := top.tuning["linked"]).any():
                raise
            warn('The log link does not suit this target, which is fitted with link="identity".')
            self._prepare(X, weights, top.tuning | {"linked": np.zeros_like(linked)})(Y)
            self._adapt(X, Y, weights)

    def _choose_links(
        self, regression: LinkRegression, Y: Array, linked: Array | None, tune: bool
    ) -> Array:
        """Which outputs go through the log link. They change only when tuning."""
        if self.link == "identity":
            return np.zeros(Y.shape[1], bool)
        before = np.ones(Y.shape[1], bool) if linked is None else linked
        positive = regression.weights @ Y > 0
        fits = positive & [
            y.min() >= 0 or regression.negative_share(y) <= _MAX_NEGATIVE_SHARE for y in Y.T
        ]
        if (before & ~fits).any():
            fact = (
                "The log link predicts only positive values, but the target (output "
                f"{(before & ~fits).argmax()}) is negative or zero on average, over some or all "
                "of X."
            )
            if not tune:
                raise ValueError(f'{fact} Use link="identity", or change the target\'s sign.')
            warn(f'{fact} Such outputs are fitted with link="identity".')
        return before & fits

    def _set_coefficients(self, coef: Array) -> None:
        self._coef = np.zeros((len(coef), len(self._terms)))
        self._coef[:, self._used] = coef
        fast = self.degree_ == 2 and self.terms_.shape[1] > 5
        self._quadratic = Quadratic(self._terms.exponents, self._coef) if fast else None

    def _linked(self, values: Array) -> Array:
        """Predictions from the polynomials' values, which are overwritten."""
        for j in np.flatnonzero(self.tuning_["linked"]):
            np.exp(values[j], out=values[j])
        return values

    def _evaluate(self, X: Array) -> Array:
        return map_blocks(
            lambda rows: self._linked(self._coef @ self._table(X[rows])).T,
            len(X),
            len(self._terms),
            512,
        )

    def evaluate_nodes(self, X: Array, n_nodes: int) -> Array:
        """``evaluate`` on ``n_nodes`` stacked copies of some points, each with its own shock."""
        inputs = self._whitening.inputs(X).T.reshape(X.shape[1], n_nodes, -1)
        if self._quadratic is None or (sums := split_sums(inputs)) is None:
            found = self._split_values(inputs)
            return self.evaluate(X) if found is None else self._linked(found.T).T
        matrix, mean = self._whitening.matrix, self._whitening.mean
        values = self._quadratic.at_sums(matrix @ (sums[0] - mean[:, None]), matrix @ sums[1])
        return self._linked(values).reshape(-1, len(X)).T

    def _split_values(self, inputs: Array) -> Array | None:
        """The whitening is triangular, so endogenous variables stay so if they come first."""
        Z = np.tensordot(self._whitening.matrix, inputs - self._whitening.mean[:, None, None], 1)
        n_fixed = int(np.append(exogenous(inputs), True).argmax())
        Z[:n_fixed] = Z[:n_fixed, :1]

        def table(points: Array, variables: Array) -> Array:
            return continued_table(points, self.degree_, self._reach[: len(points)])

        cost = len(self._terms) * (1 + len(self._coef) / 10) + 2 * self.degree_ * len(Z)
        return split_terms("complete", (self.degree_,) * len(Z)).values(Z, self._coef, table, cost)

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to points ``(n, d)`` and targets ``(n,)`` or ``(n, m)``."""
        super().fit(X, y, sample_weight)
        self._seen = (self._seen[0].copy(), self._seen[1])
        return self

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        gain: float | None = None,
    ) -> Self:
        """One step of recursive nonlinear least squares: (75) in Marcet and Marshall (1994).

        The first call is a ``fit``, which fixes the degree and the whitening. ``gain`` is the
        weight of the new points against all earlier ones; by default it is their share of the
        data, which under the identity link reproduces ``fit``.
        """
        if not hasattr(self, "_coef"):
            with plain_fits():
                self.fit(X, y, sample_weight)
            if count_distinct(self._seen[0]) < 10 * len(self._used):  # Too few to tell the range.
                self._reach = (np.inf,) * self.terms_.shape[1]
            return self
        points, Y, weights = self._check_data(X, y, sample_weight, reset=False)
        self._trend = None
        if Y.shape[1] != len(self._coef):
            raise ValueError(f"y has {Y.shape[1]} outputs; earlier calls had {len(self._coef)}.")
        gain = None if gain is None else check_number(gain, "gain", 0, 1, "(]")
        self._update(points, Y, np.ones(len(Y)) if weights is None else weights, gain)
        return self

    def _gradients(self, X: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The fit ``(m, n)``, its weighted gradients ``(m, p, n)``, and their mean products."""
        table = self._table(X)[self._used]
        fit = self._linked(self._coef[:, self._used] @ table)
        gradients = table * np.where(self.tuning_["linked"][:, None], fit, 1.0)[:, None]
        weighted = gradients * (weights / weights.sum())
        return fit, weighted, weighted @ gradients.transpose(0, 2, 1)

    def _update(self, X: Array, Y: Array, weights: Array, gain: float | None) -> None:
        if self._information is None:
            self._information, self._mass = self._gradients(*self._seen)[2], self._seen[1].sum()
        self._mass += weights.sum()
        gain = weights.sum() / self._mass if gain is None else gain
        fit, weighted, information = self._gradients(X, weights)
        self._information = self._information + gain * (information - self._information)
        inverse = np.linalg.pinv(self._information, rcond=1e-13, hermitian=True)
        step = gain * (inverse @ (weighted @ (Y.T - fit)[:, :, None]))[:, :, 0]
        if self.link == "log":  # While few points are known, a full step can overflow.
            step /= np.maximum(abs(step @ self._table(X)[self._used]).max(1, keepdims=True), 1.0)
        self._set_coefficients(self._coef[:, self._used] + step)

    @property
    def powers_(self) -> Array:
        """The exponents that go with ``coef_``."""
        check_is_fitted(self)
        d = self.terms_.shape[1]
        choices = (
            c
            for k in range(1, self.degree_ + 1)
            for c in combinations_with_replacement(range(d), k)
        )
        return np.array(
            [np.bincount(choice, minlength=d) for choice in choices], dtype=int
        ).reshape(-1, d)

    def _plain_coefficients(self) -> Array:
        """The same polynomial in powers of the inputs, by interpolating it around the data."""
        powers, d = self.powers_, self.terms_.shape[1]
        Z = 2 * sobol_points(3 * len(self._terms), d, 0) - 1
        inputs = self._whitening.mean + np.linalg.solve(self._whitening.matrix, Z.T).T
        design = np.array([np.ones(len(Z)), *((inputs**row).prod(1) for row in powers)])
        size = abs(design).max(1)
        values = (self._coef @ self._table_of_inputs(inputs)).T
        return LeastSquares(design.T / size).solve(values).T / size

    @property
    def coef_(self) -> Array:
        """The coefficients of the non-constant powers of the inputs."""
        coef = self._plain_coefficients()[:, 1:]
        return coef[0] if len(coef) == 1 else coef

    @property
    def intercept_(self) -> float | Array:
        """The polynomial's constant."""
        intercept = self._plain_coefficients()[:, 0]
        return float(intercept[0]) if len(intercept) == 1 else intercept

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.link == "log"
        return tags
