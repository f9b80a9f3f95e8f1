"""An integrand as the part that is tabulated for tomorrow, and the way in which today uses it."""

from functools import partial

import numpy as np

from .._numerics.arrays import Array, nonzero, take_rows
from .._numerics.derivatives import slopes
from .._numerics.newton import clip
from ._equations import EquilibriumEquations
from ._structure import Structure

#: The two sides may differ by this share of the integrand's size.
_ROUNDING = 1e-7
#: The states at which it is asked whether the integrand reads a shock.
_N_PROBES = 200

#: States, controls and shocks, with a row for each outcome.
Expanded = tuple[Array, Array, Array]


class Unfactored:
    """The table has tomorrow's controls. That suits any integrand, if all shocks are enumerated."""

    def __init__(self, equations: EquilibriumEquations) -> None:
        self._equations = equations

    def tomorrow(self, x_next: Array, y_next: Array) -> Array:
        """Return what is tabulated."""
        return y_next

    def after_the_end(self, y: Array) -> Array | float:
        """Return what stands in for the table where the problem has ended, and it has no weight."""
        return y

    def integrand(self, today: Expanded, points: Array, values: Array) -> Array:
        """Return the integrand, given what the table holds at the post-decision ``points``."""
        (x, y, eps), equations = today, self._equations
        found = equations.integrand(x, y, points, values, eps)
        if not np.isnan(found).any():
            return found
        # Interpolation may cross a bound beyond which the model is not defined.
        y_next = clip(values, equations.bounds(equations.listed(points)))
        return np.where(np.isnan(found), equations.integrand(x, y, points, y_next, eps), found)

    def slopes(self, today: Expanded, points: Array, values: Array) -> Array:
        """Return the derivative of ``integrand`` by the values."""

        def at(values: Array, rows: Array) -> Array:
            x, y, eps, ahead = (take_rows(part, rows) for part in (*today, points))
            return self.integrand((x, y, eps), ahead, values)

        return slopes(at, values)  # type: ignore[arg-type]

    def misfit(self, x: Array, y: Array, y_next: Array, rng: np.random.Generator) -> Array:
        """Mark the rows at which the model's own integrand, after a random shock, is another."""
        return np.zeros(len(x), bool)


class Factors:
    """The integrand is a factor that the outcome settles, times a function of tomorrow.

    Each is the integrand itself, with the other period held at one fixed point. Its methods mean
    what those of ``Unfactored`` do.
    """

    def __init__(self, equations: EquilibriumEquations, structure: Structure) -> None:
        self._equations, self._structure = equations, structure
        (x, y, *_), (x_next, y_next, *_) = structure.any_probes(), structure.any_probes()
        eps = equations.space.trial_eps(x, y)
        whole = equations.integrand(x, y, x_next, y_next, eps)
        sizes = np.nan_to_num(abs(whole) / nonzero(np.nanmedian(abs(whole), axis=0)), posinf=0)
        typical = np.minimum(sizes, 1 / nonzero(sizes)).min(1).argmax()
        self._anchor = [part[typical] for part in (x, y, x_next, y_next, eps)]
        self._unit = nonzero(abs(whole[typical])) * np.where(whole[typical] < 0, -1, 1)
        self._varies = not np.array_equal(whole, self.tomorrow(x_next, y_next), equal_nan=True)
        self.holds = not self.misfit(x, y, y_next, np.random.default_rng(0)).any()

    def tomorrow(self, x_next: Array, y_next: Array) -> Array:
        x, y, _, _, eps = self._held(len(x_next))
        return self._equations.integrand(x, y, x_next, y_next, eps)

    def after_the_end(self, y: Array) -> Array | float:
        return 0.0

    def integrand(self, today: Expanded, points: Array, values: Array) -> Array:
        if not self._varies:
            return values
        factor = self._today(*today)
        return np.where(factor == 0, 0.0, factor * values)

    def slopes(self, today: Expanded, points: Array, values: Array) -> Array:
        identity = np.eye(values.shape[1])
        return self.integrand(today, points, np.ones(values.shape))[:, None] * identity

    def misfit(self, x: Array, y: Array, y_next: Array, rng: np.random.Generator) -> Array:
        equations, (outcome, eps) = self._equations, self._structure.draw(x, rng)
        x_next, unlisted = equations.advance(x, y, eps)
        whole = equations.integrand(x, y, x_next, y_next, eps)
        parts = self.integrand(
            (x, y, outcome), x_next, self.tomorrow(equations.listed(x_next), y_next)
        )
        parts = parts if unlisted is None else np.where(unlisted[:, None], 0.0, parts)
        size = abs(whole) + np.nanmedian(abs(whole), axis=0)
        return (abs(whole - parts) > _ROUNDING * size).any(1)

    def _today(self, x: Array, y: Array, eps: Array) -> Array:
        x_next, y_next = self._held(len(x))[2:4]
        return self._equations.integrand(x, y, x_next, y_next, eps) / self._unit

    def _held(self, n: int) -> list[Array]:
        return [np.broadcast_to(part, (n, len(part))) for part in self._anchor]


def factorize(equations: EquilibriumEquations) -> tuple[Structure, Factors | Unfactored]:
    """Find the structure of some equations. Factors are used if they save a sum over outcomes."""
    structure = Structure(equations, partial(_reads, equations))
    saves = structure.shocks or structure.averages_chain
    if saves and (factors := Factors(equations, structure)).holds:
        return structure, factors
    return Structure(equations, lambda columns: True) if saves else structure, Unfactored(equations)


def _reads(equations: EquilibriumEquations, columns: Array) -> bool:
    """Tell whether the integrand takes these columns of eps directly."""
    if not equations.integrand_takes_eps:
        return False
    x = equations.space.spread(_N_PROBES)
    y = equations.guess(x)
    eps = equations.space.trial_eps(x, y)
    other, x_next = np.array(eps), equations.transition(x, y, eps)
    other[:, columns] = np.roll(eps[:, columns], 1, axis=0)
    one, two = (equations.integrand(x, y, x_next, y[::-1], some) for some in (eps, other))
    return not np.array_equal(one, two, equal_nan=True)
