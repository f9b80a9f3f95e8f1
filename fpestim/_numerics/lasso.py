"""The Lasso on standardised terms, along its exact (LARS) path.

Coordinate descent stops too early for a function that is known without noise. Penalties are
relative to the target's standard deviation, so the fit does not depend on its units.
"""

from collections.abc import Iterable

import numpy as np
from scipy import linalg, special

from .arrays import Array
from .lars import lasso_path
from .lstsq import LeastSquares

#: The penalties that are compared. Below the last, the path would fit a solver's own rounding.
PENALTIES = 10.0 ** np.linspace(0, -8, 81)


class Lasso:
    """A weighted, standardised design, ready for many targets."""

    def __init__(self, terms: Array, weights: Array) -> None:
        self.terms, self.raw_weights = terms, weights
        self.weights = weights / weights.sum()
        self.means = self.weights @ terms
        self._root = np.sqrt(self.weights)
        self.design = np.subtract(terms, self.means, order="F")
        self.design *= self._root[:, None]
        spread = np.sqrt(np.einsum("ij,ij->j", self.design, self.design))
        self.stds = np.where(spread > 1e-13 * abs(self.means), spread, np.inf)
        self.design /= self.stds
        self._solutions: dict[int, Array] = {}
        self._least_squares: LeastSquares | None = None

    def standardize(self, y: Array) -> tuple[Array, float, float]:
        """The target with mean 0 and norm 1 (or all zero), its mean and its standard deviation."""
        mean = float(self.weights @ y)
        centred = (y - mean) * self._root
        std = float(np.linalg.norm(centred))
        return (centred / std, mean, std) if std > 1e-14 * abs(mean) else (0 * y, mean, 0.0)

    def path(self, target: Array, penalties: Array) -> Array:
        """Standardised coefficients, one column per penalty; the penalties fall."""
        n, p = self.design.shape
        if not p or abs(self.design.T @ target).max() <= penalties[-1]:
            return np.zeros((p, len(penalties)))
        coefs = np.nan_to_num(lasso_path(self.design, target, penalties, 8 * min(n, p) + 50))
        # On nearly collinear terms LARS can break down. Its last sound point then stands in.
        squares = 0.5 * ((target[:, None] - self.design @ coefs) ** 2).sum(0)
        return coefs[:, (squares + penalties[:, None] * abs(coefs).sum(0)).argmin(1)]

    def solve(
        self, output: int, target: Array, penalty: float, same_support: bool = False
    ) -> Array:
        """The solution at one penalty, from the last one for this output if that is near."""
        if penalty == 0 and self.design.size:
            self._least_squares = self._least_squares or LeastSquares(self.design)
            return self._least_squares.solve(target[:, None])[:, 0]
        last = self._solutions.get(output)
        if same_support and last is not None:
            return self._on_support(target, penalty, np.flatnonzero(last), np.sign(last[last != 0]))
        coef = None if last is None else self._polish(target, penalty, last, 40)
        if coef is None:
            rough = self.path(target, np.append(PENALTIES[penalty < PENALTIES], penalty))[:, -1]
            polished = self._polish(target, penalty, rough, 400)
            coef = rough if polished is None else polished
        self._solutions[output] = coef
        return coef

    def _polish(self, target: Array, penalty: float, start: Array, max_steps: int) -> Array | None:
        """Active-set steps to the exact optimum, which LARS misses by more than a solver's tol."""
        coef, signs = start.copy(), np.sign(start)
        for _ in range(max_steps):
            support = np.flatnonzero(signs)
            if len(support) >= len(target):
                return None
            goal = self._on_support(target, penalty, support, signs[support])
            crossing = np.flatnonzero(goal * signs < 0)
            if len(crossing):
                shares = coef[crossing] / (coef - goal)[crossing]
                coef += shares.min() * (goal - coef)
                coef[crossing[shares.argmin()]] = signs[crossing[shares.argmin()]] = 0
                continue
            coef = goal
            pull = (self.design.T @ (target - self.design @ coef)) * (signs == 0)
            if abs(pull).max(initial=0) <= penalty * (1 + 1e-5):
                return coef
            signs[abs(pull).argmax()] = np.sign(pull[abs(pull).argmax()])
        return None

    def _on_support(self, target: Array, penalty: float, support: Array, signs: Array) -> Array:
        """The optimality conditions on a known support, solved more precisely than LARS does."""
        coef = np.zeros(self.design.shape[1])
        if len(support):
            columns = self.design.T[support].T  # A copy in the order that LAPACK works in.
            U, s, Vt = linalg.svd(
                columns, full_matrices=False, overwrite_a=True, check_finite=False
            )
            s = np.where(s > 1e-13 * s[0], s, np.inf)
            coef[support] = Vt.T @ ((U.T @ target - penalty * (Vt @ signs) / s) / s)
        return coef

    def refit(self, target: Array, coef: Array) -> Array:
        support = np.flatnonzero(coef)
        return self._on_support(target, 0.0, support, np.zeros(len(support)))

    def cross_validate(self, Y: Array, folds: Iterable[tuple[Array, Array]]) -> Array:
        """For each output, the penalty with the least error on held-out points."""
        errors = np.zeros((Y.shape[1], len(PENALTIES)))
        for train, test in folds:
            if not self.weights[train].any():
                continue
            fold = Lasso(self.terms[train], self.weights[train])
            held_out = (self.terms[test] - fold.means) / fold.stds
            for error, y in zip(errors, Y.T):
                target, mean, std = fold.standardize(y[train])
                predictions = mean + std * held_out @ fold.path(target, PENALTIES)
                error += self.weights[test] @ (predictions - y[test, None]) ** 2
            del fold, held_out  # Before the next is made.
        return PENALTIES[(errors <= errors.min(1, keepdims=True) * (1 + 1e-9)).argmax(1)]

    def by_information(self, y: Array, extended: bool, refit: bool) -> float:
        """The penalty with the least BIC, or the extended BIC of Chen and Chen (2008)."""
        target = self.standardize(y)[0]
        coefs = self.path(target, PENALTIES)
        if refit:
            coefs = np.array([self.refit(target, coef) for coef in coefs.T]).T
        p, sizes = len(coefs), (coefs != 0).sum(0)
        n = max(self.raw_weights.sum(), np.count_nonzero(self.weights))
        squares = ((target[:, None] - self.design @ coefs) ** 2).sum(0)
        score = n * np.log(np.maximum(squares, 1e-20)) + sizes * np.log(n)
        if extended:
            score += 2 * (
                special.gammaln(p + 1) - special.gammaln(sizes + 1) - special.gammaln(p - sizes + 1)
            )
        # Near interpolation the residual says nothing about the noise, and the score falls forever.
        return float(PENALTIES[np.where(sizes <= max(n / 2, 1), score, np.inf).argmin()])
