"""Choosing the form of ``PEARegression`` for noisy data: its degree, ridge and logarithms.

Leave-one-out on the fit's linearisation picks a few forms. An exponential can leap at a single
point, which only a fit without that point shows, so these are then compared on folds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array, nonzero
from .._numerics.smoothing import left_out
from ._base import Refit, Tuning
from ._observed import Observations, Trend

#: Light and heavy ridges. The best of each goes on to the folds.
_RIDGES = (0.0, 1e-4, 1e-3), (1e-2, 0.1, 1.0, 10.0)
_N_FOLDS = 5


class Form(NamedTuple):
    tuning: Tuning
    degree: int
    alpha: float


class FormChoice:
    """``top`` is the richest form. The functions are those of the regressor, fitted in place."""

    def __init__(
        self,
        data: Observations,
        top: Form,
        prepare: Callable[..., Refit],
        design: Callable[[Array], Array],
        evaluate: Callable[[Array], Array],
    ) -> None:
        self._plain, self._top, self._linked = data, top, top.tuning["linked"]
        self._prepare, self._design, self._evaluate = prepare, design, evaluate
        # Under the log link noise often grows with the mean, and the largest points would rule.
        precision = data.precision() if self._linked.all() else 1.0
        self._data = Observations(data.X, data.Y, data.weights * precision)

    def fit_the_best(self, total_weight: float, free_logs: bool) -> Trend | None:
        data, plain = self._data, self._plain
        if len(data.X) < _N_FOLDS:
            return None
        best, errors = self._best(free_logs)
        self._prepare(data.X, total_weight * data.weights, *best)(data.Y)
        bends = plain.is_clear_gain(plain.line.losses, plain.losses(errors))
        return plain.trend(self._evaluate(data.X) if bends else plain.line.values, self._linked)

    def _best(self, free_logs: bool) -> tuple[Form, Array]:
        """With its errors on the folds. A higher degree must be a clear gain."""
        data, top, logged = self._data, self._top, self._top.tuning["logged"]
        logs = [logged, np.zeros_like(logged), data.X.min(0) > 0] if free_logs else [logged]
        tunings = [top.tuning | {"logged": each} for each in np.unique(logs, axis=0)]
        best, least = top, np.full_like(data.Y, np.inf)

        def total(errors: Array) -> float:
            return data.weights @ data.losses(errors)

        for degree in range(1, top.degree + 1):
            finalists = [
                min(
                    (Form(tuning, degree, alpha) for tuning in tunings for alpha in ridges),
                    key=lambda form: total(self._tried(self._left_out, form)),
                )
                for ridges in ([(top.alpha,)] if top.alpha else _RIDGES)
            ]
            tried = [(form, self._tried(self._held_out, form)) for form in finalists]
            form, errors = min(tried, key=lambda pair: total(pair[1]))
            if data.is_clear_gain(data.losses(least), data.losses(errors)):
                best, least = form, errors
        return best, least

    def _tried(self, errors: Callable[[Form], Array], form: Form) -> Array:
        try:
            with np.errstate(all="ignore"):
                return errors(form)
        except ValueError:  # The log link does not suit this form.
            return np.full_like(self._data.Y, np.inf)

    def _left_out(self, form: Form) -> Array:
        data = self._data
        self._prepare(data.X, data.weights, *form)(data.Y)
        design, fitted = self._design(data.X), self._evaluate(data.X)
        errors, relative = data.Y - fitted, fitted / nonzero(data.weights @ data.Y)
        for j, linked in enumerate(self._linked):
            slopes = design * relative[:, [j]] if linked else design
            errors[:, j] = left_out(slopes, data.weights, errors[:, j], form.alpha)
        return errors

    def _held_out(self, form: Form) -> Array:
        data, errors = self._data, np.array(self._data.Y)
        labels = np.random.default_rng(0).permutation(len(errors)) % _N_FOLDS
        for out in labels == np.arange(_N_FOLDS)[:, None]:
            seen = Observations(data.X[~out], data.Y[~out], data.weights[~out])
            self._prepare(seen.X, seen.weights, *form)(seen.Y)
            trend = seen.trend(self._evaluate(seen.X), self._linked)
            errors[out] -= trend.continued(data.X[out], self._evaluate(trend.inside(data.X[out])))
        return errors
