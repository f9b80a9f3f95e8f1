"""What a part is told when it is asked to refine itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._numerics.arrays import Array


@dataclass(eq=False)
class ErrorIndicators:
    """Where a part makes its error, and how far to reduce it: the argument of ``refined``.

    Most parts need only the first three parameters.

    Parameters
    ----------
    points : ndarray of shape (n, d)
        Continuous states, in the box that was solved on.
    values : ndarray of shape (n,)
        The error that is made at each, relative to the size of the solution.
    reduction : float
        The factor by which the error should fall.
    target : float, optional
        Values below this need no refinement. By default, the largest over ``reduction``.
    by_variable : ndarray of shape (n, d), optional
        The error that is due to the resolution along each variable. By default, ``values``.
    radius : ndarray of shape (n, d), optional
        How far to each side a point stands for its neighbourhood. By default 0.
    max_growth : int, default=2
        The most pieces into which one refinement should split a gap between knots.
    domain : Box, optional
        The box in which the answer is promised.
    measure : law, optional
        For an integrator, the law that it covers.
    measured : bool, default=True
        ``False`` if the error is unknown, and will be found by comparison with the finer part.
        That must then be finer everywhere.

    Examples
    --------
    >>> from fpestim import SplineCollocation
    >>> X = np.linspace(0, 1, 5)[:, None]
    >>> spline = SplineCollocation(3, degree=1).fit(X, X**2)
    >>> spline.refined(ErrorIndicators([[0.2], [0.8]], [0.0, 0.01], 4)).knots[0][:3]
    [0.0, 0.5, 0.75]
    """

    points: Array
    values: Array
    reduction: float
    target: Any = None
    by_variable: Any = None
    radius: Any = None
    max_growth: int = 2
    domain: Any = None
    measure: Any = None
    measured: bool = True

    def __post_init__(self) -> None:
        self.points, self.values = np.asarray(self.points, float), np.asarray(self.values, float)
        if self.points.ndim != 2 or self.values.shape != self.points.shape[:1]:
            raise ValueError(
                f"points has shape {self.points.shape} and values {self.values.shape}; expected "
                "(n, d) and (n,)."
            )
        if self.target is None:
            self.target = self.values.max(initial=0) / self.reduction
        if self.by_variable is None:
            self.by_variable = np.broadcast_to(self.values[:, None], self.points.shape)
        if self.radius is None:
            self.radius = np.zeros(self.points.shape)


def as_indicators(errors: Any) -> ErrorIndicators:
    """Complete any object that has ``points``, ``values`` and ``reduction``."""
    if isinstance(errors, ErrorIndicators):
        return errors
    return ErrorIndicators(errors.points, errors.values, errors.reduction)
