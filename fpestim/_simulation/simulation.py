"""Simulated paths, and what is computed from them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._validation import check_integer


def data_frame(*args: Any, **kwargs: Any) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas.") from error
    return pandas.DataFrame(*args, **kwargs)


@dataclass(frozen=True, repr=False, eq=False)
class Series:
    """States and controls with their names."""

    states: Array
    controls: Array
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The states' names, then the controls'."""
        return self.state_names + self.control_names

    def __getitem__(self, name: str) -> Array:
        if name in self.state_names:
            return self.states[..., self.state_names.index(name)]
        if name in self.control_names:
            return self.controls[..., self.control_names.index(name)]
        raise KeyError(f"{name!r} is not one of {self.names}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.states.shape[:-1]}, names={self.names})"

    def _table(self) -> Array:
        return np.concatenate([self.states, self.controls], axis=-1)


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Series):
    """What ``simulate`` returns. Indexing by a variable's name gives ``(n_paths, n_periods)``.

    Attributes
    ----------
    states, controls : ndarray of shape (n_paths, n_periods, ·)
        Period 0 is the initial state.
    state_names, control_names : tuple of str
    shocks : ndarray of shape (n_paths, n_periods - 1, s)
        The ``eps`` that led from each period to the next. ``simulate`` can follow them again.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(StochasticGrowth())).fit()
    >>> solver.simulate(50, n_paths=3, random_state=0)["c"].shape
    (3, 50)
    """

    shocks: Array = field(default_factory=lambda: np.empty((0, 0, 0)))

    def to_frame(self) -> Any:
        """A pandas data frame with one column per variable, indexed by path and period."""
        paths, periods = np.indices(self.states.shape[:2]).reshape(2, -1)
        table = self._table().reshape(len(paths), -1)
        return data_frame(table, index=[paths, periods], columns=self.names).rename_axis(
            ["path", "period"]
        )

    def moments(self, burn_in: int = 0) -> "Moments":
        """Moments over all paths, leaving out the first ``burn_in`` periods of each."""
        table = self._table()[:, check_integer(burn_in, "burn_in", 0) :]
        if table.shape[1] < 2:
            raise ValueError("Moments need at least two periods after the burn-in.")
        mean = table.mean((0, 1))
        centred = table - mean
        flat = centred.reshape(-1, len(mean))
        covariance = flat.T @ flat / len(flat)
        std = np.sqrt(covariance.diagonal())
        spread = np.where(std > 1e-14 * abs(mean), std, np.nan)
        lagged = (centred[:, 1:] * centred[:, :-1]).mean((0, 1))
        return Moments(
            self.names, mean, std, lagged / spread**2, covariance / np.outer(spread, spread)
        )


class ImpulseResponse(Series):
    """What ``impulse_response`` returns: mean differences, in the variables' own units.

    Attributes
    ----------
    states, controls : ndarray of shape (n_periods, ·)
        Period 0 is the period in which the shock arrives.
    state_names, control_names : tuple of str

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(StochasticGrowth())).fit()
    >>> solver.impulse_response(0.01, n_periods=3)["z"].round(6)
    array([0.01    , 0.0095  , 0.009025])
    """

    def to_frame(self) -> Any:
        """A pandas data frame with one column per variable, indexed by period."""
        return data_frame(self._table(), columns=self.names).rename_axis("period")


@dataclass(frozen=True, eq=False)
class Moments:
    """Moments of simulated variables, in the order of ``names``. A constant's correlations are NaN.

    Examples
    --------
    >>> paths = np.array([[[1.0], [3.0], [1.0], [3.0]]])
    >>> Simulation(paths, -paths, ("x",), ("y",)).moments().correlation[0]
    array([ 1., -1.])
    """

    names: tuple[str, ...]
    mean: Array
    std: Array
    autocorrelation: Array
    correlation: Array

    def to_frame(self) -> Any:
        """A pandas data frame of the mean, standard deviation and autocorrelation."""
        columns = {"mean": self.mean, "std": self.std, "autocorrelation": self.autocorrelation}
        return data_frame(columns, index=self.names)
