"""The display of a stationary distribution."""

from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array
from .._validation import check_integer
from ..solvers import Distribution
from ._base import Display, positions, pyplot

#: A histogram leaves out this share of the mass at each end.
_TAIL = 1e-3
#: A variable with up to this many values gets a bar for each.
_MAX_BARS = 100


class DistributionDisplay(Display):
    """The long-run distribution of some states or controls, each with its mean.

    Parameters
    ----------
    distribution : Distribution
    variables : str or list of str, optional
        By default, the first state.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import BusEngines
    >>> DistributionDisplay.from_estimator(FixedPointSolver(BusEngines()).fit()).ax_.get_xlabel()
    'mileage'
    """

    def __init__(self, distribution: Distribution, variables: Any = None) -> None:
        self.distribution, self.variables = distribution, variables

    @classmethod
    def from_estimator(
        cls,
        solver: Any,
        variables: Any = None,
        *,
        n_bins: int = 50,
        ax: Any = None,
        label: str | None = None,
        **options: Any,
    ) -> Self:
        """Plot ``solver.stationary_distribution(**options)``."""
        pyplot()
        found = solver.stationary_distribution(**options)
        return cls(found, variables).plot(ax, n_bins=n_bins, label=label)

    def plot(
        self, ax: Any = None, *, n_bins: int = 50, label: str | None = None, **bar_options: Any
    ) -> Self:
        """Draw one panel per variable. A bar's height is its share of the mass."""
        found, chosen = self.distribution, 0 if self.variables is None else self.variables
        names = [found.names[j] for j in positions(chosen, found.names, "a variable")]
        held, self.bars_ = found.weights > 0, []
        check_integer(n_bins, "n_bins")
        for axis, name in zip(self._axes(ax, len(names)), names):
            centres, shares, width = _bars(found[name][held], found.weights[held], n_bins)
            bars = axis.bar(centres, shares, width, **{"alpha": 0.7, "label": label, **bar_options})
            self.bars_.append(bars)
            axis.axvline(found.mean(name), color=bars[0].get_facecolor()[:3], linestyle="--")
            axis.set(xlabel=name, ylabel="share")
            if label:
                axis.legend()
        return self


def _bars(values: Array, weights: Array, n_bins: int) -> tuple[Array, Array, float]:
    points, same = np.unique(values, return_inverse=True)
    mass = np.bincount(same, weights)
    if len(points) <= _MAX_BARS:
        return points, mass, 0.8 * (np.diff(points).min() if len(points) > 1 else 1.0)
    # A point stands for the stretch around it, or bins would ripple with the number they hold.
    between = np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])
    below = np.append(0, np.cumsum(mass))
    low, high = np.interp([_TAIL, 1 - _TAIL], below, between)
    edges = np.linspace(low, high, n_bins + 1)
    shares = np.diff(np.interp(edges, between, below))
    return (edges[1:] + edges[:-1]) / 2, shares, edges[1] - edges[0]
