"""An integrand as a factor that is known today times a function of tomorrow."""

import numpy as np

from .._numerics.arrays import Array, nonzero
from ._equations import EquilibriumEquations
from ._structure import NoStructure, Structure

#: The two sides may differ by this share of the integrand's size.
_ROUNDING = 1e-7


class Factors:
    """It raises ``NoStructure`` if the integrand is no such product.

    Each factor is the integrand itself, with the other period held at one fixed point.
    """

    def __init__(self, equations: EquilibriumEquations, structure: Structure) -> None:
        self._equations, rng = equations, np.random.default_rng(0)
        (x, y, *_), (x_next, y_next, *_) = structure.any_probes(), structure.any_probes()
        eps = equations.space.trial_eps(x, y)
        whole = equations.integrand(x, y, x_next, y_next, eps)
        sizes = np.nan_to_num(abs(whole) / nonzero(np.nanmedian(abs(whole), axis=0)), posinf=0)
        typical = np.minimum(sizes, 1 / nonzero(sizes)).min(1).argmax()
        self._anchor = [part[typical] for part in (x, y, x_next, y_next, eps)]
        self._unit = nonzero(abs(whole[typical])) * np.where(whole[typical] < 0, -1, 1)
        self._varies = not np.array_equal(whole, self.tomorrow(x_next, y_next), equal_nan=True)
        if self.misfit(x, y, y_next, rng).any():
            raise NoStructure(
                "its integrand is not a factor that is known today times a function of tomorrow's "
                "states and controls"
            )

    def today(self, x: Array, y: Array) -> Array | float:
        """Return the factor that is known today."""
        if not self._varies:
            return 1.0
        return self._equations.integrand(x, y, *self._held(len(x))[2:]) / self._unit

    def tomorrow(self, x_next: Array, y_next: Array) -> Array:
        """Return the function of tomorrow."""
        x, y, _, _, eps = self._held(len(x_next))
        return self._equations.integrand(x, y, x_next, y_next, eps)

    def misfit(self, x: Array, y: Array, y_next: Array, rng: np.random.Generator) -> Array:
        """Mark the rows at which the model's own integrand, after a random shock, is no product."""
        equations, space = self._equations, self._equations.space
        eps = space.eps(x, y, space.draw(1, len(x), rng)[0])
        x_next, unlisted = equations.advance(x, y, eps)
        whole = equations.integrand(x, y, x_next, y_next, eps)
        parts = self.today(x, y) * self.tomorrow(equations.listed(x_next), y_next)
        parts = parts if unlisted is None else np.where(unlisted[:, None], 0.0, parts)
        size = abs(whole) + np.nanmedian(abs(whole), axis=0)
        return (abs(whole - parts) > _ROUNDING * size).any(1)

    def _held(self, n: int) -> list[Array]:
        return [np.broadcast_to(part, (n, len(part))) for part in self._anchor]
