"""Displays over iterations and over time."""

from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array
from ..solvers import ImpulseResponse
from ..solvers._solution import fit_of
from ._base import Display, positions, pyplot


class ConvergenceDisplay(Display):
    """The residual and the estimated error at each iteration, against the tolerance.

    Parameters
    ----------
    history : structured ndarray
        A solver's ``history_``.
    tol : float

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(BrockMirman())).fit()
    >>> ConvergenceDisplay.from_estimator(solver).ax_.get_xlabel()
    'iteration'
    """

    def __init__(self, history: Array, tol: float) -> None:
        self.history, self.tol = history, tol

    @classmethod
    def from_estimator(
        cls, solver: Any, *, ax: Any = None, label: str | None = None, **line_options: Any
    ) -> Self:
        """Plot the history of a solution or solver. A ``label`` tells several apart in one axes."""
        ending = fit_of(solver).ending
        return cls(ending.history, ending.tol).plot(ax, label=label, **line_options)

    def plot(self, ax: Any = None, *, label: str | None = None, **line_options: Any) -> Self:
        """Draw both curves in one colour."""
        (axis,), prefix = self._axes(ax), f"{label}: " if label else ""
        iterations = np.arange(1, len(self.history) + 1)
        error, residual = (np.maximum(self.history[name], 1e-17) for name in ("error", "residual"))
        style = {"marker": "." if len(error) < 60 else None, **line_options}
        self.lines_ = axis.plot(iterations, error, label=f"{prefix}estimated error", **style)
        style |= {"color": self.lines_[0].get_color(), "linestyle": "--"}
        self.lines_ += axis.plot(iterations, residual, label=f"{prefix}residual", **style)
        if self.tol:
            axis.axhline(self.tol, color="0.6", linewidth=0.8, linestyle=":")
        axis.set(xlabel="iteration", ylabel="relative size", yscale="log")
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.legend()
        return self


class ImpulseResponseDisplay(Display):
    """Each variable's response to a shock.

    Parameters
    ----------
    response : ImpulseResponse
    variables : list of str, optional
        By default, the first nine.

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> from fpestim.models import StochasticGrowth
    >>> solver = ProjectionSolver(StochasticGrowth()).fit()
    >>> [ax.get_title() for ax in ImpulseResponseDisplay.from_estimator(solver).ax_]
    ['k', 'z', 'c']
    """

    def __init__(self, response: ImpulseResponse, variables: Any = None) -> None:
        self.response, self.variables = response, variables

    @classmethod
    def from_estimator(
        cls,
        solver: Any,
        shock: Any = None,
        *,
        variables: Any = None,
        ax: Any = None,
        label: str | None = None,
        **options: Any,
    ) -> Self:
        """Plot ``solver.impulse_response(shock, **options)``."""
        pyplot()
        return cls(solver.impulse_response(shock, **options), variables).plot(ax, label=label)

    def plot(self, ax: Any = None, *, label: str | None = None, **line_options: Any) -> Self:
        """Draw one panel per variable, or all in the one axes that is given."""
        names = [
            self.response.names[j]
            for j in positions(self.variables, self.response.names, "a variable")
        ]
        axes, self.lines_ = self._axes(ax, len(names)), []
        shared = len(names) > 1 and axes[0] is axes[1]
        for axis, name in zip(axes, names):
            self.lines_ += axis.plot(
                self.response[name], label=name if shared else label, **line_options
            )
            axis.axhline(0, color="0.6", linewidth=0.8)
            axis.set(xlabel="period", title="" if shared else name)
        if shared or label:
            axes[0].legend()
        return self
