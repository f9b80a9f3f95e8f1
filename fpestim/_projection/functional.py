"""The derivative of a function of f by its coefficients, by the chain rule.

The user's function sees f only through a few calls, such as f(X) and f.derivative(X, 1). Moving
the result of one call shows how every residual depends on it, and the basis does the rest. The
cost is a few residuals per call, however many coefficients there are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._numerics.arrays import Array, nonzero, squeeze_outputs
from .._parts.approximation import Approximation
from .._refusals import calls_the_user
from ..approximators._series import check_order
from ..operators._applied import check_points

#: Checked in one direction, a derivative is right to the first share, and unchanged to the second.
_RIGHT, _UNCHANGED = 1e-4, 1e-8


@dataclass
class _Call:
    order: tuple[int, ...]
    basis: Any
    values: Array


@dataclass
class Trial:
    """f for some coefficients. It notes each call, and can move one's result."""

    function: Approximation
    coef: Array
    nudge: tuple[int, Array] | None = None
    cache: dict[int, Any] = field(default_factory=dict)
    calls: list[_Call] = field(default_factory=list)

    def derivative(self, X: ArrayLike, order: Any = 1) -> Array:
        """A partial derivative, with one order per variable."""
        points = check_points(X, self.function.space)
        plain = type(order) is int and order >= 0 and points.shape[1] == 1
        orders, number = (order,) if plain else check_order(order, points.shape[1]), len(self.calls)
        known = self.cache.get(number)
        if known is None or known[1] != orders or known[0].tobytes() != points.tobytes():
            basis = self.function.estimator.basis_matrix(points, orders)
            known = self.cache[number] = points.copy(), orders, basis
        values = known[2] @ self.coef
        self.calls.append(_Call(orders, known[2], values))
        if self.nudge is not None and self.nudge[0] == number:
            return squeeze_outputs(values + self.nudge[1])
        return squeeze_outputs(values.copy())


class Differentiated:
    """A function of f with results ``(n, k)``, and its derivative by the coefficients."""

    def __init__(self, func: Callable[[Trial], Array], function: Approximation) -> None:
        self.func, self.function = func, function
        self._cache: dict[int, Any] = {}
        #: The last derivative, which serves again wherever the function is linear.
        self._last: Any = None
        #: Each call of f on the same rows as the result, with the slopes ``(n, k, m)``.
        self.pointwise: list[tuple[_Call, Array]] = []

    @calls_the_user
    def __call__(self, coef: Array, nudge: tuple[int, Array] | None = None) -> Array:
        return self.func(Trial(self.function, coef, nudge, self._cache))

    @property
    def points(self) -> Array:
        """All the points at which f was last called."""
        none = np.empty((0, self.function.space.n_dims))
        return np.vstack([none, *(entry[0] for entry in self._cache.values())])

    def is_unchanged(self, coef: Array) -> bool:
        """Tell whether the last derivative still holds, as it does for a linear function."""
        return self._last is not None and self._checker(coef)(self._last, _UNCHANGED)

    def _checker(self, coef: Array) -> Callable[[Any, float], bool]:
        """Return a test, along one direction, of whether a derivative is right to some share."""
        probe = nonzero(abs(coef).max(0)) * _direction(*coef.shape)
        truth = _flatten(self(coef + 1e-6 * probe) - self(coef - 1e-6 * probe)) / 2e-6
        size = abs(truth).max(initial=0)
        return lambda found, share: bool(
            (abs(found @ _flatten(probe) - truth) <= share * size).all()
        )

    def jacobian(self, coef: Array) -> Any:
        """Return the derivative. Rows are ordered by result column, and columns by output of f."""
        holds, size = self._checker(coef), nonzero(abs(coef).max(0))
        if self._last is not None and holds(self._last, _UNCHANGED):
            return self._last
        trial = Trial(self.function, coef, None, self._cache)
        n, k = self.func(trial).shape
        if not n or not trial.calls:
            self._last = np.zeros((n * k, coef.size))
            return self._last
        guesses = self._by_calls(trial, n, size)
        self._last = next((found for found in guesses if holds(found, _RIGHT)), None)
        if self._last is None:
            self.pointwise = []
            self._last = np.array(list(self._by_coefficient(coef, size))).T
        return self._last

    def _by_calls(self, trial: Trial, n: int, size: Array) -> Iterator[Any]:
        """The derivative under each guess about which of the n rows depend on which points."""
        coef = trial.coef
        for layout in ("stacked", "repeated", "shared"):
            groups = [_groups(len(call.values), n, layout) for call in trial.calls]
            if sum(group.max(initial=0) + 1 for group, _ in groups) > max(len(coef), 8):
                continue
            self.pointwise = []
            yield sum(
                self._through(coef, number, call, *groups[number], size)
                for number, call in enumerate(trial.calls)
            )

    def _through(
        self, coef: Array, number: int, call: _Call, group: Array, owner: Array | None, size: Array
    ) -> Any:
        """Return the part of the derivative that passes through one call of f."""
        values, total = call.values, 0
        # A derivative that is still zero, as at a constant start, is stepped on f's own scale.
        unit = np.prod(self.function.space.domain.half_width**call.order)
        typical = np.maximum(abs(values).max(0), 1e-3 * size / unit)
        steps = 2.0 ** np.round(np.log2(1e-5 * (abs(values) + 0.1 * typical)))
        for g in range(group.max(initial=-1) + 1):
            members, by_output = np.flatnonzero(group == g), []
            for j in range(values.shape[1]):
                move = np.zeros_like(values)
                move[members, j] = steps[members, j]
                change = self(coef, (number, move)) - self(coef, (number, -move))
                by_output.append(change / (2 * steps[members, j, None]))
            slopes = np.stack(by_output, axis=2)
            basis = call.basis[members if owner is not None else np.repeat(members, len(slopes))]
            if owner is not None and len(values) == len(slopes):
                self.pointwise.append((call, slopes))
            total = total + _chained(slopes, basis)
        return total

    def _by_coefficient(self, coef: Array, size: Array) -> Iterator[Array]:
        for j, i in np.ndindex(coef.shape[::-1]):
            move = np.zeros_like(coef)
            move[i, j] = 1e-6 * size[j]
            yield _flatten(self(coef + move) - self(coef - move)) / (2 * move[i, j])


def _direction(p: int, m: int) -> Array:
    """Return coefficients without any pattern, that fall like those of a smooth function."""
    return np.cos(np.arange(p * m) ** 2.0).reshape(p, m) / np.arange(1, p + 1)[:, None] ** 2


def _chained(slopes: Array, basis: Any) -> Any:
    """Turn slopes ``(n, k, m)`` by f's values into ``(k n, m p)`` by its coefficients."""
    by_result = slopes.transpose(1, 0, 2)
    if not sparse.issparse(basis):
        return (by_result[..., None] * basis[:, None]).reshape(slopes[..., 0].size, -1)
    blocks = [[basis * column[:, None] for column in row.T] for row in by_result]
    return sparse.block_array(blocks, format="csr")


def _flatten(values: Array) -> Array:
    return values.T.ravel()


def _groups(n_points: int, n_rows: int, layout: str) -> tuple[Array, Array | None]:
    """Group the points that can be moved together because each reaches a different row."""
    index = np.arange(n_points)
    if layout == "shared" or n_points % n_rows:
        return index, None
    copies = n_points // n_rows
    return divmod(index, n_rows) if layout == "stacked" else divmod(index, copies)[::-1]
