"""The Lasso's exact path, by least angle regression (Efron and others, 2004).

scikit-learn's ``lars_path`` warns of each collinear term that it drops, and nothing can silence
that without changing the filters of the whole process.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .arrays import Array

#: A term is collinear with the active ones if less than this share of its square is its own.
_OWN_SHARE = 1e-14


class _Active:
    """The terms in use: their columns as rows, and the triangular factor of their Gram matrix."""

    def __init__(self, design: Array) -> None:
        self._design, self.terms = design, list[int]()
        self._rows, self._factor = np.empty((0, len(design))), np.empty((0, 0), order="F")

    def add(self, term: int) -> bool:
        k, column = len(self.terms), self._design[:, term]
        shared = (
            lapack.dtrtrs(self._factor, self._rows[:k] @ column, trans=1)[0] if k else column[:0]
        )
        own = column @ column - shared @ shared
        if not own > _OWN_SHARE:
            return False
        if k == len(self._rows):
            self._rows = np.vstack([self._rows, np.empty((k // 2 + 8, len(column)))])
        factor = np.zeros((k + 1, k + 1), order="F")
        factor[:k, :k], factor[:k, k], factor[k, k] = self._factor, shared, np.sqrt(own)
        self._rows[k], self._factor = column, factor
        self.terms.append(term)
        return True

    def drop(self, place: int) -> None:
        k = len(self.terms)
        _, factor = linalg.qr_delete(
            np.eye(k), self._factor, place, which="col", check_finite=False
        )
        self._factor = np.asfortranarray(factor[:-1])
        self._rows[place : k - 1] = self._rows[place + 1 : k]
        del self.terms[place]

    def direction(self, signs: Array) -> tuple[Array, Array]:
        """How the coefficients rise, and all correlations fall, as the penalty falls by 1."""
        rates = lapack.dpotrs(self._factor, signs)[0]
        return rates, (rates @ self._rows[: len(rates)]) @ self._design


def lasso_path(design: Array, target: Array, penalties: Array, max_steps: int) -> Array:
    """The minimisers of ½‖target − design @ c‖² + penalty·‖c‖₁, one column per falling penalty.

    The columns of ``design`` have norm 1 or 0. Where the steps run out, the last point stands in.
    """
    pull, active = target @ design, _Active(design)
    coef, path = np.zeros(len(pull)), np.zeros((len(pull), len(penalties)))
    level, entering, left = abs(pull).max(), int(abs(pull).argmax()), -1
    barred, n_found = np.zeros(len(pull), bool), np.count_nonzero(penalties >= level)
    for _ in range(max_steps):
        if n_found == len(penalties):
            break
        if entering >= 0:
            active.add(entering)
            barred[entering] = True
        terms = np.array(active.terms)
        rates, falls = active.direction(np.sign(pull[terms]))
        with np.errstate(all="ignore"):
            ties = np.array([(level - pull) / (1 - falls), (level + pull) / (1 + falls)])
            zeros = -coef[terms] / rates
        ties = np.where([falls < 1, falls > -1], np.maximum(ties, 0), np.inf)
        if left >= 0:  # It ties on the side that it has just left by.
            ties[int(pull[left] < 0), left] = np.inf
        ties, zeros = np.where(barred, np.inf, ties.min(0)), np.where(zeros > 0, zeros, np.inf)
        step = min(ties.min(), zeros.min(), level)
        while n_found < len(penalties) and penalties[n_found] >= level - step:
            path[terms, n_found] = coef[terms] + (level - penalties[n_found]) * rates
            n_found += 1
        coef[terms] += step * rates
        pull, level, entering, left = pull - step * falls, level - step, int(ties.argmin()), -1
        if step == zeros.min():
            entering, left = -1, terms[zeros.argmin()]
            active.drop(int(zeros.argmin()))
            coef[left], barred[left] = 0.0, False
    path[:, n_found:] = coef[:, None]
    return path
