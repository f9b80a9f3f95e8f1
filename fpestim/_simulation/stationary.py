"""Where a solved model spends its time in the long run."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, nonzero
from .._records import Fit
from .._validation import describe_state
from .._warnings import warn
from ..exceptions import AccuracyWarning
from .coverage import suggest_box, warn_about_domain
from .histogram import Histogram, stationary_histogram
from .paths import long_run_paths
from .simulation import Series, data_frame

#: Beyond this many continuous states a grid is too large, and paths are simulated:
_MAX_GRID_DIMS = 2
#: by default this many, for this many periods, and then observed this often at this interval.
_N_PATHS, _BURN_IN, _N_LOOKS, _INTERVAL = 500, 500, 20, 11
#: Paths are simulated in groups whose histories hold about this many numbers.
_MAX_HELD = 4e7
#: The most states that a distribution may have.
_MAX_STATES = 10_000_000
#: These are warned of: a larger share of the mass, or of a mean, beyond the box that was solved on;
_MAX_OUTSIDE = 0.01
#: a larger error in a mean; and a larger share of periods in which the problem ends.
_MAX_ERROR, _RARE = 1e-3, 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Distribution(Series):
    """What ``stationary_distribution`` returns. Indexing by a variable's name gives ``(n,)``.

    Attributes
    ----------
    states, controls : ndarray of shape (n, ·)
        With taste shocks, a control is its expectation at the state.
    weights : ndarray of shape (n,)
        They are not negative, and sum to 1.
    error : float
        The estimated relative error that the grid leaves in the means; NaN if it was simulated.
    state_names, control_names : tuple of str

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import BusEngines
    >>> fleet = FixedPointSolver(BusEngines()).fit().stationary_distribution()
    >>> round(fleet.mean("replace"), 4)
    0.0109
    """

    weights: Array
    error: float

    def mean(self, name: str | ArrayLike) -> float:
        """The long-run mean of a state or control, or of an array with one value for each state.

        Such an array is ``distribution["assets"] ** 2``, or a condition, whose mean is its share.
        """
        held = self.weights > 0
        return float(self.weights[held] @ self._values(name)[held])

    def _values(self, variable: str | ArrayLike) -> Array:
        if isinstance(variable, str):
            return self[variable]
        values, n = np.asarray(variable), len(self.weights)
        if values.dtype.kind not in "biuf" or values.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"mean takes one of the names {self.names}, or one number for each of the "
                f"distribution's {n:,} states; got {type(variable).__name__} of shape "
                f"{values.shape} and type {values.dtype}."
            )
        return values.ravel()

    def to_frame(self) -> Any:
        """A pandas data frame with one column per variable, and a last one, ``weight``."""
        table = np.column_stack([self._table(), self.weights])
        return data_frame(table, columns=[*self.names, "weight"])


def stationary_distribution(
    fit: Fit,
    n_points: int | None,
    start: Array | None,
    newborn: Array | None,
    rng: np.random.Generator,
) -> Distribution:
    """Find the long run, on a grid or by simulation, and warn of whatever makes it doubtful."""
    equations, space = fit.equations, fit.space
    if fit.horizon is not None:
        raise ValueError("A finite horizon has no stationary distribution: use simulate.")
    if n_points is not None and (size := _n_states(fit, n_points)) > _MAX_STATES:
        raise ValueError(
            f"Too large: {size:,} states, and the limit is {_MAX_STATES:,}. Lower n_points."
        )
    if space.domain.n_dims > _MAX_GRID_DIMS:
        X, y, weights = _simulated(fit, n_points or _N_PATHS, start, newborn, rng)
        error = np.nan
    else:
        with np.errstate(all="ignore"):
            found, error = stationary_histogram(fit, n_points, start, newborn)
        X, y, weights = found.states, found.controls, found.weights
        for doubt in _doubts(fit, found, start is None and newborn is None):
            warn(doubt, UserWarning)
        if error > _MAX_ERROR:
            n, advice = 4 * max(map(len, found.axes), default=1), "Use simulate."
            if _n_states(fit, n) <= _MAX_STATES:
                advice = (
                    f"Raise n_points, as in stationary_distribution(n_points={n}), or use simulate."
                )
            warn(
                f"The means of this distribution may be off by {error:.1e} of their size. {advice}",
                AccuracyWarning,
            )
    if not fit.simulated:
        warn_about_domain(_describe_outside(fit, X, weights))
    return Distribution(X, y, space.names or (), equations.controls, weights, error)


def _n_states(fit: Fit, n_points: int) -> int:
    d = fit.space.domain.n_dims
    return (
        _N_LOOKS * int(n_points) if d > _MAX_GRID_DIMS else int(n_points) ** d * fit.space.n_cells
    )


def _doubts(fit: Fit, found: Histogram, starts_anywhere: bool) -> Iterator[str]:
    if starts_anywhere and not found.is_unique:
        yield (
            "There are several stationary distributions, since some states never lead to others. "
            "This one is reached from an even spread over all states; give initial_state to choose."
        )
    if (endings := found.weights * found.endings).sum() > _RARE:
        state = describe_state(found.states[endings.argmax()], fit.space.names)
        yield (
            f"The problem ends at some states, such as {state}, but here paths go on from there by "
            "`transition`. Give newborn=, the state in which the next life starts."
        )


def _simulated(
    fit: Fit, n_paths: int, start: Array | None, newborn: Array | None, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Sample the long run from simulated paths: the states, their controls and their weights."""
    space, length = fit.space, _N_LOOKS * _INTERVAL
    start = newborn if start is None else start
    if start is None:
        start = space.spread(n_paths)
        start[:, : space.domain.n_dims] = space.domain.center
    X, y = (np.empty((n_paths, _N_LOOKS, k)) for k in (space.n_dims, fit.equations.n_controls))
    held = (_BURN_IN + length) * (X.shape[2] + y.shape[2] + 2 * space.shocks.n_dims)
    size = max(int(_MAX_HELD / held), _N_PATHS)

    def observe(paths: Array) -> tuple[Array, Array]:
        restarts = None if newborn is None else newborn[paths % len(newborn)]
        found = long_run_paths(fit, start[paths % len(start)], length, _BURN_IN, rng, restarts)
        # Each path has its own times, or lives of a fixed length would be seen at the same ages.
        times = _INTERVAL * np.arange(_N_LOOKS) + paths[:, None] % _INTERVAL
        seen = np.arange(len(paths))[:, None], times
        return found.states[seen], found.controls[seen]

    for paths in np.array_split(np.arange(n_paths), -(-n_paths // size)):
        X[paths], y[paths] = observe(paths)
    n = n_paths * _N_LOOKS
    return X.reshape(n, -1), y.reshape(n, -1), np.full(n, 1 / n)


def _describe_outside(fit: Fit, X: Array, weights: Array) -> str:
    """Return a message if much of the mass, or of a mean, lies beyond the solution's box."""
    box = fit.solved_box
    x = X[:, : box.n_dims]
    share = weights @ (abs(box.to_cube(x)) > 1 + 1e-6).any(1)
    in_tails = weights @ abs(x - np.clip(x, box.lower, box.upper)) / nonzero(weights @ abs(x))
    if max(share, in_tails.max(initial=0)) <= _MAX_OUTSIDE:
        return ""
    if share <= _MAX_OUTSIDE:
        j = in_tails.argmax()
        return (
            f"{in_tails[j]:.0%} of the mean of {(fit.space.names or ())[j]!r} comes from a tail "
            "outside the domain. The solution is extrapolated there; solve on a far wider one."
        )
    typical = X[np.searchsorted(np.cumsum(weights), np.linspace(0, 1, 10_001)[1:-1])]
    return (
        f"{share:.0%} of the stationary distribution lies outside the domain. The solution is "
        f"extrapolated there; solve again on {suggest_box(fit.space, typical)!r}."
    )
