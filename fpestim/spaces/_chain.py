"""Finite Markov chains, and two ways to approximate an AR(1) process by one."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from .._numerics.arrays import Array, count_passed, count_true, nonzero
from .._numerics.markov import stationary
from .._validation import check_integer, check_number
from ._base import Value
from ._laws import check_values, normalize


class MarkovChain(Value):
    """A finite Markov chain, as the shocks of a model.

    The chain's current value fills the last columns of the model's states, and ``eps`` is its
    next value. Expectations are exact sums, and nothing is interpolated between values.

    Parameters
    ----------
    values : array-like of shape (S,) or (S, s)
        Distinct values, one row per state of the chain.
    transition_matrix : array-like of shape (S, S)
        Entry ``[i, j]`` is the probability of moving from value i to value j. A row whose sum is
        within 0.01 of 1 is normalised, with a warning; any other is refused.

    Examples
    --------
    >>> MarkovChain([0.5, 1.5], [[0.9, 0.1], [0.3, 0.7]]).stationary_distribution.round(2)
    array([0.75, 0.25])
    """

    _arguments = ("values", "transition_matrix")

    def __init__(self, values: ArrayLike, transition_matrix: ArrayLike) -> None:
        self.values = check_values(values)
        size, self.n_dims = self.values.shape
        if len(np.unique(self.values, axis=0)) < size:
            raise ValueError("The values of a MarkovChain must be distinct.")
        matrix = np.asarray(transition_matrix, dtype=float)
        if matrix.shape != (size, size):
            raise ValueError(
                f"transition_matrix has shape {matrix.shape}; expected ({size}, {size})."
            )
        self.transition_matrix = normalize(matrix, "transition_matrix")
        #: How far the values spread in each column; 1 where they do not.
        self.value_range = nonzero(np.ptp(self.values, axis=0))
        self._order = self.values[:, 0].argsort()
        ranked = self.values[self._order, 0]
        self._midpoints = (ranked[1:] + ranked[:-1]) / 2

    @classmethod
    def rouwenhorst(
        cls, n_states: int, rho: float, sigma: float, mean: float = 0.0
    ) -> "MarkovChain":
        """Rouwenhorst's chain for z′ = (1 − ρ)·mean + ρz + σε.

        It matches the mean, variance and autocorrelation exactly, also when ρ is near 1.
        """
        deviation = _stationary_deviation(n_states, rho, sigma)
        stay, n = (1 + rho) / 2, n_states - 1

        def binomial(trials: int, p: float) -> Array:
            k = np.arange(trials + 1)
            ways = special.comb(trials, k)
            if np.isinf(ways).any():
                return stats.binom.pmf(k, trials, p)
            # Checkpoints know a chain that is a model's parameter by the last bits of this product.
            return ways * p**k * (1 - p) ** (trials - k)

        # The chain counts how many of n independent two-state chains are high.
        rows = [np.convolve(binomial(i, stay), binomial(n - i, 1 - stay)) for i in range(n + 1)]
        return cls(mean + deviation * np.sqrt(n) * np.linspace(-1, 1, n_states), rows)

    @classmethod
    def tauchen(
        cls, n_states: int, rho: float, sigma: float, mean: float = 0.0, n_std: float = 3.0
    ) -> "MarkovChain":
        """Tauchen's chain for z′ = (1 − ρ)·mean + ρz + σε, over ``±n_std`` long-run deviations."""
        reach = _stationary_deviation(n_states, rho, sigma) * check_number(
            n_std, "n_std", 0, ends="()"
        )
        values = np.linspace(-reach, reach, n_states)
        edges = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
        return cls(mean + values, np.diff(special.ndtr((edges - rho * values[:, None]) / sigma)))

    @property
    def stationary_distribution(self) -> Array:
        """Long-run probabilities of the values; one such distribution if there are several.

        Each is accurate relative to its own size, however rare the moves.
        """
        return self._long_run.copy()

    @cached_property
    def _long_run(self) -> Array:
        return stationary(self.transition_matrix)

    @property
    def mean(self) -> Array:
        """The long-run mean."""
        return self.stationary_distribution @ self.values

    @cached_property
    def possible_moves(self) -> tuple[Array, Array]:
        """For each value, the numbers of those that can follow it and their probabilities.

        Both are ``(S, K)``. Unless K is S, a short row repeats a move, with probability 0.
        """
        matrix = self.transition_matrix
        width = (matrix > 0).sum(1).max()
        if width == len(matrix):
            return np.broadcast_to(np.arange(width), matrix.shape), matrix
        following = np.argsort(matrix == 0, axis=1, kind="stable")[:, :width]
        chances = np.take_along_axis(matrix, following, 1)
        return np.where(chances > 0, following, following[:, :1]), chances

    @cached_property
    def _thresholds(self) -> Array:
        return np.cumsum(self.possible_moves[1], axis=1)[:, :-1].T.copy()

    def next_values(self, X: Array, uniform: Array) -> Array:
        """The values that follow those in the last columns of ``X``, given uniform numbers."""
        now = self.index_of(X)
        moves = self.possible_moves[0]
        move = count_true(np.ascontiguousarray(uniform) >= self._thresholds.take(now, axis=1))
        following = move if moves.shape[1] == len(moves) else moves[now, move]
        return self.values.T.take(following, axis=1).T

    def index_of(self, X: Array) -> Array:
        """For each row, the number of the value that is nearest to its last columns."""
        if self.n_dims == 1:
            return self._order.take(count_passed(self._midpoints, X[:, -1]))
        points, values = X[:, -self.n_dims :] / self.value_range, self.values / self.value_range
        origin = values.mean(0)
        return (
            (points - origin) @ (2 * (values - origin)).T - ((values - origin) ** 2).sum(1)
        ).argmax(1)


def _stationary_deviation(n_states: int, rho: float, sigma: float) -> float:
    check_integer(n_states, "n_states", 2)
    check_number(rho, "rho", -1, 1, "()")
    return check_number(sigma, "sigma", 0, ends="()") / np.sqrt(1 - rho**2)
