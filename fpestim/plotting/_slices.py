"""Displays of a solution along one or two states, with the others held fixed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array, cartesian
from .._validation import as_columns, check_integer
from ..diagnostics._common import bounds_that_bind
from ..diagnostics._report import equation_names
from ..solvers._solution import fit_of
from ._base import Display, position, positions, pyplot


def _slice(
    solver: Any, states: Sequence[Any], at: Mapping[Any, float] | None, n_points: int
) -> tuple[list[Array], list[str], Array]:
    """The points of each varying state, their names, and the full states of their product."""
    pyplot()
    space = fit_of(solver).space
    names = space.names or [f"x{j}" for j in range(space.n_dims)]
    d, base = space.domain.n_dims, space.spread(1)
    for name, value in (at or {}).items():
        base[0, position(name, names, "a state")] = value
    columns = [position(state, names, "a state") for state in states]
    axes = [
        np.unique(space.cells.values[:, j - d])
        if space.cells and j >= d
        else np.linspace(
            space.domain.lower[j], space.domain.upper[j], check_integer(n_points, "n_points", 2)
        )
        for j in columns
    ]
    X = np.repeat(base, np.prod([len(axis) for axis in axes]), axis=0)
    X[:, columns] = cartesian(axes)
    return axes, [names[j] for j in columns], space.check(X, "from_estimator", "at")


class PolicyDisplay(Display):
    """The controls along one state; or f itself, for a problem without a model.

    Parameters
    ----------
    x : ndarray of shape (n,)
    values : ndarray of shape (n, k)
    state : str
    names : list of str

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> from fpestim.models import StochasticGrowth
    >>> solver = ProjectionSolver(StochasticGrowth()).fit()
    >>> PolicyDisplay.from_estimator(solver, "k", at={"z": 0.05}).ax_.get_ylabel()
    'c'
    """

    def __init__(self, x: Array, values: Array, state: str, names: list[str]) -> None:
        self.x, self.values, self.state, self.names = x, values, state, names

    @classmethod
    def from_estimator(
        cls,
        solver: Any,
        state: str | int = 0,
        *,
        controls: Any = None,
        at: Mapping[Any, float] | None = None,
        n_points: int = 200,
        ax: Any = None,
        **line_options: Any,
    ) -> Self:
        """Plot some ``controls`` (by default the first nine) along ``state``.

        Other states are where ``simulate`` starts, unless ``at`` maps them to values.
        """
        (x,), (label,), X = _slice(solver, [state], at, n_points)
        values, names = cls._compute(solver, X)
        chosen = positions(controls, names, "a control")
        return cls(x, values[:, chosen], label, [names[j] for j in chosen]).plot(ax, **line_options)

    @staticmethod
    def _compute(solver: Any, X: Array) -> tuple[Array, Sequence[str]]:
        fit = fit_of(solver)
        if fit.operator.equations is None:
            return fit.function(X), equation_names(fit, fit.function.n_outputs)
        return solver.policy(X), fit.equations.controls

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw one panel per control, or all in the one axes that is given."""
        axes, self.lines_ = self._axes(ax, len(self.names)), []
        shared = len(self.names) > 1 and axes[0] is axes[1]
        for axis, name, column in zip(axes, self.names, self.values.T):
            self.lines_ += axis.plot(
                self.x, column, **{"label": name if shared else None, **line_options}
            )
            axis.set(xlabel=self.state, ylabel="" if shared else name)
            if shared or "label" in line_options:
                axis.legend()
        return self


class ResidualDisplay(PolicyDisplay):
    """The absolute residuals along one state, on a logarithmic scale.

    It is built like :class:`PolicyDisplay`; an equation goes by the name of its control. A curve
    has a gap where its equation holds exactly, as at a bound.

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> from fpestim.models import StochasticGrowth
    >>> ResidualDisplay.from_estimator(ProjectionSolver(StochasticGrowth()).fit()).ax_.get_yscale()
    'log'
    """

    @staticmethod
    def _compute(solver: Any, X: Array) -> tuple[Array, Sequence[str]]:
        size = abs(solver.residuals(X))
        return np.where(size > 0, size, np.nan), equation_names(fit_of(solver), size.shape[1])

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw all equations in one axes, unless there is one axes for each."""
        super().plot(self._axes(None)[0] if ax is None else ax, **line_options)
        for axis in np.ravel(self.ax_):
            axis.set(yscale="log", ylabel=f"|residual| {axis.get_ylabel()}".strip())
        return self


class BindingRegionDisplay(Display):
    """Where constraints bind, in the plane of two states.

    Parameters
    ----------
    x, y : ndarray
        The points along each state.
    regions : dict
        For each label, a boolean array ``(len(x), len(y))``.
    states : list of str

    Examples
    --------
    >>> from fpestim import ChebyshevCollocation, FixedPointSolver
    >>> from fpestim.models import IrreversibleInvestment
    >>> from fpestim.operators import ParameterizedExpectations
    >>> operator = ParameterizedExpectations(IrreversibleInvestment())
    >>> solver = FixedPointSolver(operator, ChebyshevCollocation(9), accuracy=0.05).fit()
    >>> list(BindingRegionDisplay.from_estimator(solver).regions)
    ['c at its upper bound', 'mu at its lower bound']
    """

    def __init__(self, x: Array, y: Array, regions: dict[str, Array], states: list[str]) -> None:
        self.x, self.y, self.regions, self.states = x, y, regions, states

    @classmethod
    def from_estimator(
        cls,
        solver: Any,
        states: Sequence[Any] = (0, 1),
        *,
        binds: Callable[[Array, Array], Any] | None = None,
        label: str = "binds",
        at: Mapping[Any, float] | None = None,
        n_points: int = 120,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Shade where each of the model's bounds binds.

        For a constraint that is written into the equations, such as a zero lower bound, give
        ``binds(x, y)``, which says where it does. ``at`` fixes the other states.
        """
        equations = fit_of(solver).equations
        if len(states) != 2 or not (binds or equations.has_bounds):
            raise ValueError(
                "A binding region needs two states, and a model with bounds or a binds(x, y)."
            )
        (x, y), names, X = _slice(solver, states, at, n_points)
        controls = solver.policy(X)
        if binds is not None:
            regions = {label: as_columns(binds(X, controls), len(X), 1, "binds")[:, 0] != 0}
        else:
            found = dict(zip(("lower", "upper"), bounds_that_bind(fit_of(solver), X, controls)))
            regions = {
                f"{name} at its {side} bound": found[side][:, j]
                for j, name in enumerate(equations.controls)
                for side in found
                if found[side][:, j].any()
            }
        return cls(x, y, {k: v.reshape(len(x), len(y)) for k, v in regions.items()}, names).plot(
            ax, **options
        )

    def plot(self, ax: Any = None, *, color: Any = None, alpha: float = 0.45) -> Self:
        """Draw the regions, translucent so that overlaps show."""
        (axis,) = self._axes(ax)
        from matplotlib.colors import ListedColormap

        for label, region in self.regions.items():
            (key,) = axis.fill(
                [], [], color=color or f"C{len(axis.patches)}", alpha=alpha, label=label
            )
            shade = ListedColormap([key.get_facecolor()[:3]])
            mask = np.where(region.T, 1.0, np.nan)
            axis.pcolormesh(self.x, self.y, mask, cmap=shade, alpha=alpha, shading="nearest")
        axis.set(xlabel=self.states[0], ylabel=self.states[1])
        if self.regions:
            axis.legend(loc="upper left", framealpha=1)
        else:
            axis.set(
                xlim=self.x[[0, -1]], ylim=self.y[[0, -1]], title="No bound binds in this plane"
            )
        return self
