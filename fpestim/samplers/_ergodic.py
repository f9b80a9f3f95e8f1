"""States from a simulation of the model itself."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array
from .._validation import check_integer, check_size
from ..spaces import Box
from ._box import Sampler


class ErgodicSampler(Sampler):
    """States simulated under the current iterate, as in Marcet and Marshall (1994).

    Accuracy then goes where the economy goes, and in many dimensions that is a tiny part of the
    box. Every simulation uses the same shocks, so the iteration has an exact fixed point.

    Parameters
    ----------
    n_periods : int, default=10_000
        The periods kept from each path.
    n_paths : int, optional
        The number of paths; 1 gives the paper's one long path. By default the one path is cut
        into independent pieces that advance together as arrays, which is far faster and still
        gives ``n_periods`` states. With ``initial_states`` the default is one path per row.
    burn_in : int, optional
        Periods dropped from the start of each path: by default 200, or 0 with ``initial_states``.
    initial_states : array-like of shape (k, d), optional
        Where the paths start, in turn. Short runs from given states solve for a transition.
    random_state : int or Generator, optional
    max_samples : int, default=10_000_000
        More states are refused.

    Examples
    --------
    >>> from fpestim import ChebyshevCollocation, FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(
    ...     TimeIteration(StochasticGrowth()),
    ...     ChebyshevCollocation(3),
    ...     sampler=ErgodicSampler(1000),
    ...     accuracy=0.01,
    ...     random_state=0,
    ... ).fit()
    >>> solver.states_.shape
    (1000, 2)
    """

    def __init__(
        self,
        n_periods: int = 10_000,
        *,
        n_paths: int | None = None,
        burn_in: int | None = None,
        initial_states: ArrayLike | None = None,
        random_state: Any = None,
        max_samples: int = 10_000_000,
    ) -> None:
        self.n_periods = n_periods
        self.n_paths = n_paths
        self.burn_in = burn_in
        self.initial_states = initial_states
        self.random_state = random_state
        self.max_samples = max_samples

    def sample(self, domain: Box) -> Array:
        """Refused: these states come from a model, which only a solver can supply."""
        raise TypeError(
            "ErgodicSampler simulates a model, so it works only in a FixedPointSolver whose "
            "operator has one. Use UniformSampler or SobolSampler here."
        )

    def _layout(self) -> tuple[int, int, int]:
        """The number of paths, their periods of burn-in, and the number of states kept in all."""
        total = check_integer(self.n_periods, "n_periods")
        given = 0 if self.initial_states is None else len(np.atleast_2d(self.initial_states))
        burn_in = 200 * (not given) if self.burn_in is None else self.burn_in
        burn_in = check_integer(burn_in, "burn_in", 0)
        if self.n_paths is None and not given:
            n_paths = min(max(total // max(burn_in // 2, 50), 100), 2000, total)
        else:
            n_paths = check_integer(given if self.n_paths is None else self.n_paths, "n_paths")
            total *= n_paths
        check_size(total, self.max_samples, "states", "max_samples", "Lower n_periods or n_paths")
        return n_paths, burn_in, total

    def draws_shape(self) -> tuple[int, int]:
        """How many periods and paths of shocks ``sample_paths`` needs."""
        n_paths, burn_in, total = self._layout()
        return burn_in + -(-total // n_paths), n_paths

    def sample_paths(
        self, start: Array, draws: Array, advance: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        """The kept states, period by period, and the draw that followed each.

        ``draws`` is ``(periods, paths, s)``; ``advance(x, draw)`` gives the next states.
        """
        n_paths, burn_in, total = self._layout()
        length = len(draws) - burn_in
        states = np.empty((start.shape[1], length, n_paths))
        x = np.asfortranarray(start[np.arange(n_paths) % len(start)])
        for t in range(burn_in + length):
            if t:
                x = advance(x, draws[t - 1])
            if t >= burn_in:
                states[:, t - burn_in] = x.T
        following = draws[burn_in:].reshape(length * n_paths, -1)
        return states.reshape(len(states), -1).T[:total], following[:total]
