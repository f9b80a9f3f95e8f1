"""Whether a functional equation has the conditions that it needs, and no others."""

import numpy as np

from .._numerics.arrays import Array
from .._parts.approximation import Approximation
from .._warnings import warn
from .equation import BoundEquation
from .functional import Differentiated
from .newton import Constraints
from .residuals import FunctionalResiduals

#: The points at which an equation is examined. They stop short of the ends, which may be singular.
_POINTS = np.linspace(-1, 1, 101)[:, None] * (1 - 1e-6)
#: The leading term vanishes if it falls to this share of its largest size.
_VANISHING = 0.02
#: An equation is not met if its residual is this share of its terms.
_MISFIT = 0.005
#: Conditions that are missed by these shares of f are contradictory, or worth a warning.
_CONTRADICTORY, _INEXACT = 1e-3, 1e-6


class Structure:
    """The order of each equation, and how its leading term behaves, near some coefficients."""

    def __init__(self, operator: BoundEquation, function: Approximation, coef: Array) -> None:
        space, m = function.space, coef.shape[1]
        self.orders, self.regular, self.misfit = [0] * m, False, 0.0
        if space.n_dims > 1:
            return
        residuals = FunctionalResiduals(operator, function, space.domain.from_cube(_POINTS))
        residuals.differentiated.jacobian(coef)
        pointwise = residuals.differentiated.pointwise
        leading = np.zeros((len(_POINTS), m, m))
        for call, slopes in sorted(pointwise, key=lambda pair: pair[0].order):
            for a in np.flatnonzero(slopes.any((0, 2))):
                leading[:, a] = slopes[:, a] + leading[:, a] * (self.orders[a] == call.order[0])
                self.orders[a] = call.order[0]
        if pointwise and np.isfinite(leading).all():
            # Where the leading term vanishes, as in a Hamilton-Jacobi equation, smoothness itself
            # acts as a condition, and counting tells nothing.
            det = np.linalg.det(leading)
            self.regular = bool(
                abs(np.sign(det).sum()) == len(det) and abs(det).min() > _VANISHING * abs(det).max()
            )
            terms = sum(abs(slopes * call.values[:, None]).sum(2) for call, slopes in pointwise)
            self.misfit = float(
                (abs(residuals(coef)).max(0) / np.maximum(np.max(terms, axis=0), 1e-300)).max()
            )

    def check_count(self, n_conditions: int) -> None:
        """Refuse too few conditions for the equation's order, or more than it can meet."""
        needed = sum(self.orders)
        if self.regular and n_conditions < needed:
            raise ValueError(
                f"Too few conditions: the equation has order {needed} and {n_conditions} "
                "independent condition(s), so its solution is not unique (a singular system). "
                "Add boundary or initial conditions through conditions=."
            )
        if self.regular and n_conditions > needed and self.misfit > _MISFIT:
            raise ValueError(
                f"The conditions are contradictory: there are {n_conditions} for an equation of "
                f"order {needed}, and no function in the approximator's span satisfies them "
                "together with it."
            )


def check_conditions(
    constraints: Constraints, conditions: Differentiated, coef: Array, quiet: bool
) -> None:
    """Refuse conditions that no coefficients satisfy; warn if they are only nearly compatible."""
    violation = conditions(coef)[:, 0]
    left = violation + constraints.matrix @ constraints.correction(violation)
    worst = float(abs(left / constraints.norms).max(initial=0) / max(abs(coef).max(), 1e-300))
    if worst > _CONTRADICTORY:
        raise ValueError(
            f"The conditions are contradictory: the closest function still misses number "
            f"{int(abs(left / constraints.norms).argmax())} by {abs(left).max():.3g}. If they "
            "agree in theory, use fewer of them or a richer approximator."
        )
    if worst > _INEXACT and not quiet:
        warn(
            "There are more conditions than the approximator can meet; they hold to "
            f"{abs(left).max():.1e}.",
            UserWarning,
        )
