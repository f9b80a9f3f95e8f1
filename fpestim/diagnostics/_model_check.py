"""Finding the usual mistakes in a model before solving it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.base import clone

from .._numerics.arrays import Array
from .._numerics.derivatives import slopes
from .._numerics.newton import clip, invert, natural_residual
from .._validation import describe_state
from ..problems._bellman import BellmanEquations, equations_for
from ..problems._equations import EquilibriumEquations
from ..problems._stages import find_stages, trial_choices

_N_STATES = 257


def check_model(model: Any) -> None:
    """Raise an error that names each method at fault; return quietly if none is found.

    It looks, on states spread over the domain and at the initial guess, for wrong shapes,
    non-finite values, results that mix rows, a ``control`` that contradicts ``residual``, bounds
    in the wrong order, residuals whose sign does not suit the bounds, moves to values that are not
    listed, probabilities that are none, a negative discount, transforms that are not each other's
    inverse, an aggregator that falls with the future, and optional members that have no effect.

    Raises
    ------
    ValueError
        For a wrong result.
    TypeError
        For a declaration that is missing or of the wrong type.

    Examples
    --------
    >>> from fpestim.models import BrockMirman
    >>> class Slip(BrockMirman):
    ...     def control(self, x, e):
    ...         return x / e
    >>> check_model(Slip())  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: Slip.control contradicts Slip.residual: ...
    """
    equations = equations_for(model)
    if equations.doubts:
        raise TypeError("\n".join(equations.doubts))
    try:
        clone(model)
    except (AttributeError, RuntimeError) as error:
        raise TypeError(
            f"{equations.name}.__init__ must store each argument unchanged, under its own name, "
            f"or searches cannot copy the model: {error}"
        ) from error
    with np.errstate(all="ignore"):
        faults = list(_Checker(equations).faults())
        if not faults:
            find_stages(equations)
    if faults:
        raise ValueError("\n".join(faults))


class _Checker:
    def __init__(self, equations: Any) -> None:
        self.equations, self.name = equations, equations.name
        self.x = equations.space.spread(_N_STATES)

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
        elif len(values) > 4 and not np.allclose(
            func(*(a[40:3:-1] for a in arguments)),
            values[40:3:-1],
            1e-9,
            1e-12 * abs(values[np.isfinite(values)]).max(initial=0),
        ):
            yield (
                f"{self.name}.{method} mixes rows: each row's result must depend on that row "
                "alone. Is an axis missing from a sum or mean?"
            )

    def faults(self) -> Iterator[str]:
        """Each stage needs the results of the one before, so the first that fails is the last."""
        equations, x = self.equations, self.x
        equations.check_bounds(x)
        maximizes = isinstance(equations, BellmanEquations)
        for stage in self._bellman_stages() if maximizes else self._equilibrium_stages():
            if found := list(self._inspect(*stage)):
                yield from found
                return
        if isinstance(equations, EquilibriumEquations):
            y, eps, _, _, e = self._at_the_guess()
            yield from self._control(e)
            yield from self._signs(y, eps)

    def _draw(self, x: Array, y: Array) -> Array:
        space = self.equations.space
        self.equations.check_probabilities(x, y)
        return space.eps(x, y, space.draw(1, len(x), np.random.default_rng(0))[0])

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

    def _signs(self, y: Array, eps: Array) -> Iterator[str]:
        """A residual must rise with its bounded control, once the other equations have adjusted."""
        equations, x = self.equations, self.x
        bounds = equations.bounds(x)
        if bounds is None:
            return

        def residual(y: Array, rows: Any) -> Array:
            x_next = equations.transition(x[rows], y, eps[rows])
            y_next = equations.guess(equations.listed(x_next))
            e = equations.integrand(x[rows], y, x_next, y_next, eps[rows])
            return equations.residual(x[rows], y, e)

        response = invert(slopes(residual, y)).diagonal(0, 1, 2)
        bounded = (np.isfinite(bounds[0]) | np.isfinite(bounds[1])).any(0)
        for j in np.flatnonzero(bounded & ((response < 0).mean(0) > 0.9)):
            yield (
                f"{self.name}.residual has the wrong sign for {self.name}.bounds on "
                f"{equations.controls[j]!r}: it must be ≥ 0 where the lower bound binds and ≤ 0 "
                "where the upper does, and so rise with the control. Negate that residual."
            )
