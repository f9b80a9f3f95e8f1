"""Data as ``fit`` gets them, which may be noisy, skewed or full of gaps.

A regressor whose size is left open starts from a straight line, and bends only as far as the errors
at left-out points clearly call for. Inside a solver none of this applies.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import TINY, Array, nonzero

#: A fit whose residuals are below this share of the targets' deviation has met no noise.
_EXACT = 1e-5
#: A tame fit is left as it is below the first level of ``noise``; below the second, also beyond the
#: data.
QUIET, SILENT = 0.02, 2e-3
#: A gain is clear if it is this many times its standard error, or leaves this share of the loss.
_SIGNIFICANT, _DECISIVE = 2.0, 0.1
#: Ridges for a line in standardised inputs. The first are too slight to bias a well-known slope;
#: lighter and heavier ones must show a clear gain.
_RIDGES = (1e-4, 1e-3, 1e-2), (0.0, 1e-8, 1e-6), (0.03, 0.1, 0.3, 1.0, 3.0)
#: The spread below which a direction of those inputs is rounding.
_COLLINEAR = 1e-7
#: Between its data, a fit may bend further than at them by this share.
_SLACK = 0.25
#: That is tried at this many points, of which half are on the way to one of this many remote ones.
_N_BETWEEN, _N_REMOTE = 400, 8
#: Where a line is below this share of its mean, it says nothing of the noise.
_LEAST_LEVEL = 0.3
#: A fit is followed beyond its data for this share of their range.
_MARGIN = 0.02


class Observations:
    """Equal rows are merged, since repeating a point must act like weighting it."""

    def __init__(self, X: Array, Y: Array, weights: Array | None) -> None:
        weights = np.ones(len(X)) if weights is None else weights
        rows, same = np.unique(np.hstack([X, Y])[weights > 0], axis=0, return_inverse=True)
        self.X, self.Y = np.hsplit(rows, [X.shape[1]])
        self.weights = np.bincount(same.ravel(), weights[weights > 0]) / weights.sum()
        self.deviation = nonzero(np.sqrt(self.weights @ (self.Y - self.weights @ self.Y) ** 2))

    def are_met_by(self, fitted: Array) -> Array:
        """For each output, whether these values fit it all but exactly."""
        return np.sqrt(self.weights @ (self.Y - fitted) ** 2) <= _EXACT * self.deviation

    def noise(self, errors: Array) -> Array:
        """Each output's typical error, over a spread that no outlier inflates."""

        def quantile(values: Array, level: Any) -> Array:
            return np.quantile(values, level, axis=0, weights=self.weights, method="inverted_cdf")

        spread = np.ptp(quantile(self.Y, [0.25, 0.75]), axis=0) / 2
        return quantile(abs(errors), 0.5) / np.where(spread > 0, spread, self.deviation)

    def is_tame(self, fitted: Array, between: Array, slopes: Array) -> Array:
        """Whether fits with these values at the data and ``between`` stay in their bands."""
        (low, high), bends = self.band(fitted, slopes), between - self.between @ slopes
        return ((bends >= low) & (bends <= high)).all(0)

    def losses(self, errors: Array) -> Array:
        """Each point's, from its errors ``(n, m)``."""
        return np.nan_to_num(((errors / self.deviation) ** 2).sum(1), nan=np.inf, posinf=np.inf)

    def is_clear_gain(self, old: Array, new: Array) -> bool:
        """For two fits' losses at left-out points. A gain that rests on one outlier is not."""
        w = self.weights
        if not np.isfinite(w @ old):
            return bool(np.isfinite(w @ new))
        gain = w @ (old - new)
        doubt = np.linalg.norm(w * (old - new - gain))
        return bool(gain > _SIGNIFICANT * doubt or w @ new < _DECISIVE * (w @ old))

    @cached_property
    def line(self) -> "Line":
        return Line(self)

    def precision(self) -> Array:
        """Weights for positive targets whose noise grows with a power of their mean, up to 2."""
        w, mean, straight = self.weights, self.weights @ self.Y, self.line.values
        level = np.log(np.maximum(straight / mean, _LEAST_LEVEL)).mean(1)
        scatter = np.log(self.losses(self.Y - straight) + _EXACT)
        centred = level - w @ level
        return np.exp(-np.clip(w @ (centred * scatter) / (w @ centred**2 + TINY), 0, 2) * level)

    @cached_property
    def between(self) -> Array:
        """Points on the way from one observation to another; half start at the most remote."""
        n, rng = len(self.X), np.random.default_rng(0)
        distance = (abs(self.X - self.weights @ self.X) / nonzero(np.ptp(self.X, axis=0))).max(1)
        remote = rng.choice(np.argsort(-distance)[:_N_REMOTE], _N_BETWEEN // 2)
        starts, ends = np.append(remote, rng.choice(n, len(remote))), rng.choice(n, _N_BETWEEN)
        return self.X[starts] + rng.random((_N_BETWEEN, 1)) * (self.X[ends] - self.X[starts])

    def band(self, fitted: Array, slopes: Array) -> tuple[Array, Array]:
        """How far a fit with these values may lie from a line with these slopes through zero."""
        bends = fitted - self.X @ slopes
        slack = _SLACK * np.ptp(bends, axis=0) + _EXACT * abs(bends).max(0)
        return bends.min(0) - slack, bends.max(0) + slack

    def trend(self, fitted: Array, positive: Array | bool = False) -> "Trend":
        """For a fit with these values at the data."""
        lower, upper, slopes = self.X.min(0), self.X.max(0), self.line.slopes
        least = np.where(self.Y > 0, self.Y, np.inf).min(0)
        room, least = _MARGIN * (upper - lower), np.where(positive, least, -np.inf)
        return Trend(lower - room, upper + room, slopes, self.band(fitted, slopes), least)


class Line:
    """The straight line through some data, with a ridge where inputs are nearly collinear."""

    def __init__(self, data: Observations) -> None:
        w, root = data.weights, np.sqrt(data.weights)[:, None]
        centred, targets = root * (data.X - w @ data.X), root * (data.Y - w @ data.Y)
        size = np.linalg.norm(centred, axis=0)
        size = np.where(size > 1e-13 * abs(data.X).max(0), size, np.inf)
        U, s, Vt = np.linalg.svd(centred / size, full_matrices=False)
        U, s, Vt = U[:, s > _COLLINEAR], s[s > _COLLINEAR], Vt[s > _COLLINEAR]

        def losses(ridge: float) -> Array:
            kept = s**2 / (s**2 + ridge)
            freedom = np.maximum(1 - w - U**2 @ kept, _COLLINEAR)[:, None]
            return data.losses((targets - U * kept @ (U.T @ targets)) / (root * freedom))

        ridge, *others = (min(some, key=lambda ridge: w @ losses(ridge)) for some in _RIDGES)
        for other in others:
            ridge = other if data.is_clear_gain(losses(ridge), losses(other)) else ridge
        #: Its slopes ``(d, m)``, its losses at left-out points, and its values at the data.
        self.slopes = Vt.T * (s / (s**2 + ridge)) @ (U.T @ targets) / size[:, None]
        self.losses = losses(ridge)
        self.values = w @ data.Y + (data.X - w @ data.X) @ self.slopes
        #: The square of this matrix times a fit's values is the ridge on that fit's own slopes.
        self.held = np.sqrt(ridge) * (root * U / s).T


@dataclass(frozen=True, eq=False)
class Trend:
    """What keeps a fit to noisy data tame where there are none.

    Beyond their box it goes on with the slopes of their straight line, since its own last slope
    rests on the last few points. In the box it bends from that line little more than at the data.
    """

    lower: Array
    upper: Array
    slopes: Array
    band: tuple[Array, Array]
    #: For an output that must stay positive, its least positive target; otherwise −∞.
    least: Array

    def inside(self, X: Array) -> Array:
        return np.clip(X, self.lower, self.upper)

    def _within_band(self, inside: Array, values: Array) -> Array:
        low, high = (inside @ self.slopes + limit for limit in self.band)
        return np.clip(values, low, np.maximum(high, self.least))

    def continued(self, X: Array, at_inside: Array) -> Array:
        """The values at ``X``, from the fit's own at ``inside(X)``."""
        inside = self.inside(X)
        values, change = self._within_band(inside, at_inside), (X - inside) @ self.slopes
        falls = (change < 0) & np.isfinite(self.least)
        change[falls] /= 1 - change[falls] / np.maximum(values[falls], TINY)
        return values + change

    def derivative(self, X: Array, at_inside: Array, own: Array, orders: tuple[int, ...]) -> Array:
        """The same from the fit's ``own`` derivative, for outputs that need not be positive."""
        inside = self.inside(X)
        straight = ((inside != X) & (np.array(orders) > 0)).any(1, keepdims=True)
        straight = straight | (self._within_band(inside, at_inside) != at_inside)
        return np.where(straight, np.dot(orders, self.slopes) * (sum(orders) == 1), own)
