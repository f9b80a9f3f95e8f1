"""The structure that endogenous grids need: one number is all that is carried into tomorrow.

That number, the *carry*, is found by trying the usual forms on the model's own methods.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from ._equations import EquilibriumEquations

_N_TRIALS = 64
#: The trial states are moved by this share of the box's width, and their controls by this share.
_MOVE = 0.03
#: Results that agree to this share of their size are the same.
_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class Budget:
    """The control is ``offset(x) + slope * carry``.

    By ``form``, the carry is the control, the state less the control, or the next state under the
    shock ``eps``.
    """

    equations: EquilibriumEquations
    form: str
    slope: float
    eps: Array
    #: Whether the carry is next period's state, whatever the shock.
    lands: bool = False
    #: Whether today's value of a chain bears on the expectation only through its probabilities.
    forgets_chain: bool = False

    def offset(self, x: Array) -> Array | float:
        if self.form == "control":
            return 0.0
        if self.form == "rest":
            return x[:, 0]
        eps = np.broadcast_to(self.eps, (len(x), len(self.eps)))
        return -self.slope * self.equations.transition(x, np.zeros((len(x), 1)), eps)[:, 0]

    def control(self, x: Array, carry: Array) -> Array:
        """``(n, 1)``, for a carry ``(n,)``."""
        return (carry if self.form == "control" else self.offset(x) + self.slope * carry)[:, None]

    def carry(self, x: Array, y: Array) -> Array:
        return (y[:, 0] - self.offset(x)) / self.slope

    def least_carry(self, x: Array) -> Array:
        """What the bounds allow at each state."""
        bounds = self.equations.bounds(x)
        return np.full(len(x), -np.inf) if bounds is None else self.carry(x, bounds[self.slope < 0])

    @property
    def can_bind(self) -> bool:
        """Whether there is a borrowing limit: one least carry, which can lead into the box."""
        equations = self.equations
        x = equations.probes
        with np.errstate(all="ignore"):
            least, moved = self.least_carry(x), self.least_carry(_moved(equations, x))
            if not (np.isfinite(least).all() and _same(least, moved, abs(x[:, 0]).max())):
                return False
            y, eps = self.control(x, least), equations.space.typical_eps(x, equations.guess(x))
            x_next, box = equations.transition(x, y, eps), equations.space.domain
            terms = equations.integrand(
                x, y, x_next, equations.guess(equations.listed(x_next)), eps
            )
        near = box.to_cube(x_next[:, :1]) > -1 - _SAME
        return bool((near & np.isfinite(terms)).any())


def find_budget(equations: EquilibriumEquations) -> Budget | str:
    """The model's budget; or why it has none, as a clause."""
    d, m = equations.space.domain.n_dims, equations.n_controls
    if d != 1:
        return f"it has {d} continuous states, and needs to have one"
    if m != 1:
        return f"it has {m} controls, and needs to have one"
    with np.errstate(all="ignore"):
        trial = _Trial(equations)
        moves = [budget for budget in trial.candidates() if trial.fixes_the_move(budget)]
        budgets = [trial.described(budget) for budget in moves if trial.fixes_the_terms(budget)]
    if budgets:
        return max(budgets, key=lambda budget: budget.lands)
    if moves:
        return (
            "its integrand or its probabilities depend on today's state and control, and not only "
            "on what is carried into tomorrow; move today's terms into `residual`"
        )
    return (
        "its next state does not follow from the control alone, from the state less the control, "
        "or from a budget that is linear in the control"
    )


def _moved(equations: EquilibriumEquations, x: Array) -> Array:
    moved = np.array(x)
    moved[:, 0] += _MOVE * (equations.space.domain.upper[0] - x[:, 0])
    return moved


def _same(a: Array, b: Array, size: Any = 0.0) -> bool:
    """They agree wherever both exist, and that is somewhere."""
    both = np.isfinite(a) & np.isfinite(b)
    return bool(both.any() and (abs(a - b) <= _SAME * (abs(a) + size))[both].all())


class _Trial:
    """The model's methods at some states, and at others with the same carry."""

    def __init__(self, equations: EquilibriumEquations) -> None:
        space, self._equations = equations.space, equations
        self._x = x = space.spread(_N_TRIALS)
        # A guess may lie on a bound or hold the state, and so hide what the methods depend on.
        self._y = y = equations.guess(x) * (1 + _MOVE * np.sin(np.arange(len(x))))[:, None]
        self._eps = space.trial_eps(x, y)
        self._x_next = equations.transition(x, y, self._eps)
        self._y_next = equations.guess(equations.listed(self._x_next))
        self._terms = self._terms_at(x, y)
        self._width = 2 * space.domain.half_width[0]

    def _terms_at(self, x: Array, y: Array) -> Array:
        equations = self._equations
        terms = equations.integrand(x, y, self._x_next, self._y_next, self._eps)
        chances = equations.space.chances
        return terms if chances is None else np.hstack([terms, chances(x, y)])

    def candidates(self) -> list[Budget]:
        equations, eps = self._equations, self._eps[0]
        y = self._y[:1] - _MOVE * equations.scale * np.arange(2)[:, None]
        x_next = equations.transition(self._x[[0, 0]], y, self._eps[[0, 0]])
        slope = float(np.diff(y[:, 0])[0] / np.diff(x_next[:, 0])[0])
        forms = {"control": 1.0, "rest": -1.0} | ({"next": slope} if np.isfinite(slope) else {})
        return [Budget(equations, form, slope, eps) for form, slope in forms.items()]

    def _like(self, budget: Budget, x: Array) -> tuple[Array, Array]:
        return x, budget.control(x, budget.carry(self._x, self._y))

    def _moves_alike(self, x: Array, y: Array) -> bool:
        return _same(self._x_next, self._equations.transition(x, y, self._eps), self._width)

    def fixes_the_move(self, budget: Budget) -> bool:
        return self._moves_alike(*self._like(budget, _moved(self._equations, self._x)))

    def fixes_the_terms(self, budget: Budget) -> bool:
        x, y = self._like(budget, _moved(self._equations, self._x))
        return _same(self._terms, self._terms_at(x, y))

    def described(self, budget: Budget) -> Budget:
        lands = _same(self._x_next[:, 0], budget.carry(self._x, self._y), self._width)
        if (chain := self._equations.space.chain) is None:
            return replace(budget, lands=lands)
        x = np.array(self._x)
        x[:, -chain.n_dims :] = chain.values[(chain.index_of(x) + 1) % len(chain.values)]
        x, y = self._like(budget, x)
        forgets = self._moves_alike(x, y) and _same(self._terms, self._terms_at(x, y))
        return replace(budget, lands=lands, forgets_chain=forgets)
