"""The usual mistakes in a model: those that are sure and cheap to find, and all the rest."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.derivatives import slopes
from .._numerics.newton import clip, invert, natural_residual
from .._refusals import unless_refused
from .._validation import describe_state
from ._bellman import BellmanEquations
from ._bound_forms import all_pinned, may_be_scipys
from ._equations import Equations, EquilibriumEquations
from ._mixing import is_repeatable, mixes_rows
from ._readings import misplaced_chain, undeclared_shocks
from ._stages import trial_choices

_N_STATES = 257
#: A residual has the wrong sign if it falls with its control at this share of the states.
_MOSTLY = 0.9


def refuse_sure_faults(equations: Equations) -> None:
    """A few calls of each method, at a few states."""
    faults: list[str] = []
    with np.errstate(all="ignore"), unless_refused():  # The solve may never go there.
        faults.extend(_Checker(equations, equations.probes).sure_faults())
    if faults:
        raise ValueError(faults[0])


def suspicions(equations: Equations) -> list[str]:
    """What is often a mistake, but may be meant or do no harm."""
    found = list(filter(None, [misplaced_chain(equations)]))
    for check in (_Checker(equations, equations.probes).suspicions(), undeclared_shocks(equations)):
        with np.errstate(all="ignore"), unless_refused():
            found.extend(check)
    return found


def all_faults(equations: Equations) -> list[str]:
    with np.errstate(all="ignore"):
        return list(_Checker(equations, equations.space.spread(_N_STATES)).faults())


def wrong_signs(equations: Any) -> list[str]:
    if not isinstance(equations, EquilibriumEquations) or not equations.has_bounds:
        return []
    with np.errstate(all="ignore"), unless_refused():
        return list(_Checker(equations, equations.probes).signs())
    return []


class _Checker:
    def __init__(self, equations: Any, x: Array) -> None:
        self.equations, self.name, self.x = equations, equations.name, x

    def _at(self, row: Any, x: Array | None = None) -> str:
        state = (self.x if x is None else x)[row]
        return f"at the state {describe_state(state, self.equations.space.names)}"

    def _inspect(self, method: str, func: Callable[..., Array], *arguments: Array) -> Iterator[str]:
        if not len(arguments[0]):
            return
        values = func(*arguments)
        bad = ~np.isfinite(values) & ((values != -np.inf) | (method not in ("reward", "aggregate")))
        if bad.any():
            guess = "initial_guess" if self.equations.has_guess else "the default guess"
            hint = f", with the controls of {guess}" * (method != "initial_guess")
            yield (
                f"{self.name}.{method} is not finite (NaN or infinity) "
                f"{self._at(bad.any(1).argmax(), arguments[0])}{hint}."
            )
        else:
            yield from self._mixing(method, func, arguments, values, full=True)

    def _mixing(
        self, method: str, func: Callable[..., Array], arguments: Any, values: Array, full: bool
    ) -> Iterator[str]:
        if not mixes_rows(func, arguments, values, full):
            return
        if is_repeatable(func, arguments, values):
            yield (
                f"{self.name}.{method} mixes rows: each row's result must depend on that row "
                "alone. Take a column as eps[:, 0], not eps[0]; give a sum or mean its axis=1; and "
                "use np.maximum, np.minimum and np.where in place of max, min, any and all."
            )
        elif full:
            yield (
                f"{self.name}.{method} gives another result at each call. Declare what is random "
                "in `shocks`, and read it from eps."
            )

    def _finite_bounds(self, x: Array) -> Array:
        return np.nan_to_num(np.hstack(self.equations.bounds(x)), posinf=0, neginf=0)

    def _stages(self) -> Iterator[tuple[Any, ...]]:
        """Each method, with arguments that come from the ones before."""
        if self.equations.has_bounds and self.equations.actions is None:
            yield "bounds", self._finite_bounds, self.x
        maximizes = isinstance(self.equations, BellmanEquations)
        yield from self._bellman_stages() if maximizes else self._equilibrium_stages()

    def sure_faults(self) -> Iterator[str]:
        yield from all_pinned(self.equations, self.x)
        for method, func, *arguments in self._stages():
            # Any guess will do, and so will any bound that does not bind.
            if method not in ("initial_guess", "bounds") and len(arguments[0]):
                yield from self._mixing(method, func, arguments, func(*arguments), full=False)

    def suspicions(self) -> Iterator[str]:
        yield from may_be_scipys(self.equations, self.x)
        if self.equations.has_bounds and self.equations.actions is None:
            values = self._finite_bounds(self.x)
            yield from self._mixing("bounds", self._finite_bounds, [self.x], values, full=False)

    def faults(self) -> Iterator[str]:
        """Each stage needs the results of the one before, so the first that fails is the last."""
        equations = self.equations
        equations.check_bounds(self.x)
        yield from all_pinned(self.equations, self.x)
        for stage in self._stages():
            if found := list(self._inspect(*stage)):
                yield from found
                return
        if isinstance(equations, EquilibriumEquations):
            yield from self._control(self._at_the_guess()[-1])
            yield from self.signs()

    def _draw(self, x: Array, y: Array) -> Array:
        self.equations.check_probabilities(x, y)
        return self.equations.space.trial_eps(x, y)

    def _bellman_stages(self) -> Iterator[tuple[Any, ...]]:
        equations, x = self.equations, self.x
        y, today = equations.guess(x), "aggregate" if equations.aggregates else "reward"
        if equations.only_actions:  # An action may be infeasible, but each must be defined.
            y = equations.actions[np.arange(len(x)) % len(equations.actions)]
        else:
            yield "initial_guess", equations.guess, x
        # A transition need not be defined for a choice that is infeasible, or ends the problem.
        possible = ~(equations.reward(x, y)[:, 0] == -np.inf) & ~equations.ends(x, y)
        if possible.any():
            some = x[possible], y[possible]
            yield "transition", equations.transition, *some, self._draw(*some)
        yield today, equations.reward, x, y
        x, y = trial_choices(equations, x)
        if len(x):
            equations.check_probabilities(x, y)
            equations.check_preferences(x, y)
        if equations.space.chances is not None:
            yield "probabilities", equations.probabilities, x, y
        if equations.discount is None and not equations.aggregates:
            yield "discount", equations.discount_at, x, y

    def _at_the_guess(self) -> tuple[Array, ...]:
        equations, x = self.equations, self.x
        y = equations.guess(x)
        x_next = equations.transition(x, y, eps := self._draw(x, y))
        y_next = equations.guess(equations.listed(x_next))
        return y, eps, x_next, y_next, equations.integrand(x, y, x_next, y_next, eps)

    def _equilibrium_stages(self) -> Iterator[tuple[Any, ...]]:
        equations, x = self.equations, self.x
        yield "initial_guess", equations.guess, x
        y, eps, x_next, y_next, e = self._at_the_guess()
        if equations.space.chances is not None:
            yield "probabilities", equations.probabilities, x, y
        yield "transition", equations.transition, x, y, eps
        yield "integrand", equations.integrand, x, y, x_next, y_next, eps
        # At a last age the expectation is zero, and a bound excuses even an infinite residual.
        going = ~equations.ends(x, y, eps, x_next)
        yield "residual", equations.residual, x[going], y[going], e[going]
        if equations.has_control:
            yield "control", equations.control, x[going], e[going]

    def _control(self, e: Array) -> Iterator[str]:
        equations, x = self.equations, self.x
        if not equations.has_control:
            return
        y = clip(equations.control(x, e), equations.bounds(x))
        gap = abs(
            natural_residual(equations.residual(x, y, e), y, equations.bounds(x), equations.scale)
        )
        gap = np.nan_to_num(gap)
        if gap.max() > 1e-6:
            row, j = np.unravel_index(gap.argmax(), gap.shape)
            yield (
                f"{self.name}.control contradicts {self.name}.residual: at its result, the "
                "residual "
                f"of {equations.controls[j]!r} is {gap[row, j]:.3g} in size {self._at(row)}."
            )

    def signs(self) -> Iterator[str]:
        """A residual must rise with its bounded control, once the other equations have adjusted."""
        equations, x = self.equations, self.x
        bounds = equations.bounds(x)
        if bounds is None:
            return
        eps = self._draw(x, y := equations.guess(x))

        def residual(y: Array, rows: Any) -> Array:
            x_next = equations.transition(x[rows], y, eps[rows])
            y_next = equations.guess(equations.listed(x_next))
            e = equations.integrand(x[rows], y, x_next, y_next, eps[rows])
            return equations.residual(x[rows], y, e)

        response = invert(slopes(residual, y)).diagonal(0, 1, 2)
        bounded = (np.isfinite(bounds[0]) | np.isfinite(bounds[1])).any(0)
        for j in np.flatnonzero(bounded & ((response < 0).mean(0) > _MOSTLY)):
            yield (
                f"{self.name}.residual has the wrong sign for {self.name}.bounds on "
                f"{equations.controls[j]!r}: it must be ≥ 0 where the lower bound binds and ≤ 0 "
                "where the upper does, and so rise with the control. Negate that residual."
            )
