"""Equations in an unknown function and its derivatives."""

from collections.abc import Callable, Mapping
from typing import Any

from .._rebuilding import Rebuildable
from ..spaces import Box


class FunctionalEquation(Rebuildable):
    """The equation residual(f, X) = 0 on a box, for :class:`~fpestim.solvers.ProjectionSolver`.

    Parameters
    ----------
    residual : callable
        ``residual(f, X)`` returns one value per point and unknown function. It may call ``f(X)``
        and ``f.derivative(X, order)``, with one order per variable, at any points.
    domain : Box
    n_outputs : int, default=1
        The number of unknown functions.
    conditions : callable, optional
        ``conditions(f)`` returns numbers that must be zero: boundary and initial conditions.
    scalars : dict, optional
        Unknown numbers, such as an eigenvalue, by name with a first guess at each. Both functions
        read them as ``f.scalars[name]``, and each needs one more condition. The solver gives them
        as ``scalars_``. They are for equations in one variable.

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> equation = FunctionalEquation(
    ...     lambda f, X: f.derivative(X, 1) - f(X), Box(0, 3), conditions=lambda f: f([[0]]) - 1
    ... )
    >>> ProjectionSolver(equation).fit().predict([[1.0]]).round(8)
    array([2.71828183])
    """

    scalars: Mapping[str, float] | None = None  # For a subclass that does not know of it.

    def __init__(
        self,
        residual: Callable[..., Any],
        domain: Box,
        *,
        n_outputs: int = 1,
        conditions: Callable[..., Any] | None = None,
        scalars: Mapping[str, float] | None = None,
    ) -> None:
        self.residual = residual
        self.domain = domain
        self.n_outputs = n_outputs
        self.conditions = conditions
        self.scalars = scalars
