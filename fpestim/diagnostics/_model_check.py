"""Finding the usual mistakes in a model before solving it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.base import clone

from .._numerics.arrays import Array
from .._numerics.derivatives import slopes
from .._numerics.newton import clip, invert, natural_residual
from .._validation import describe_state
from ..problems._equations import BellmanEquations, EquilibriumEquations, equations_for


def check_model(model: Any) -> None:
    """Raise an error that names each method at fault; return quietly if none is found.

    It looks, on states spread over the domain and at the initial guess, for wrong shapes,
    non-finite values, results that mix rows, a ``control`` that contradicts ``residual``, bounds
    in the wrong order, and residuals whose sign does not suit the bounds.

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
    try:
        clone(model)
    except (AttributeError, RuntimeError) as error:
        raise TypeError(
            f"{equations.name}.__init__ must store each argument unchanged, under its own name, "
            f"or searches cannot copy the model: {error}"
        ) from error
    with np.errstate(all="ignore"):
        faults = list(_Checker(equations).faults())
    if faults:
        raise ValueError("\n".join(faults))


class _Checker:
    def __init__(self, equations: Any) -> None:
        self.equations, self.name = equations, equations.name
        self.x = equations.space.spread(257)

    def _at(self, row: Any) -> str:
        return f"at the state {describe_state(self.x[row], self.equations.space.names)}"

    def _inspect(self, method: str, func: Callable[..., Array], *arguments: Array) -> Iterator[str]:
        values = func(*arguments)
        bad = ~np.isfinite(values) & ((values != -np.inf) | (method != "reward"))
        if bad.any():
            guess = "initial_guess" if self.equations.has_guess else "the default guess"
            hint = f", with the controls of {guess}" * (method != "initial_guess")
            yield (
                f"{self.name}.{method} is not finite (NaN or infinity) "
                f"{self._at(bad.any(1).argmax())}{hint}."
            )
        elif not np.allclose(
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
        equations, x, space = self.equations, self.x, self.equations.space
        equations.check_bounds(x)
        y, eps = (
            equations.guess(x),
            space.shocks(x, space.draw(1, len(x), np.random.default_rng(0))[0]),
        )
        x_next = equations.transition(x, y, eps)
        stages: list[tuple[Any, ...]] = [
            ("initial_guess", equations.guess, x),
            ("transition", equations.transition, x, y, eps),
        ]
        if isinstance(equations, BellmanEquations):
            if (
                equations.actions is not None
            ):  # An action may be infeasible, but each must be defined.
                y = equations.actions[np.arange(len(x)) % len(equations.actions)]
                feasible = equations.reward(x, y) > -np.inf
                stages = [
                    (
                        "transition",
                        lambda x, y, eps, ok: np.where(ok, equations.transition(x, y, eps), 0),
                        x,
                        y,
                        eps,
                        feasible,
                    )
                ]
            stages.append(("reward", equations.reward, x, y))
        else:
            y_next = equations.guess(x_next)
            e = equations.integrand(x, y, x_next, y_next)
            stages += [
                ("integrand", equations.integrand, x, y, x_next, y_next),
                ("residual", equations.residual, x, y, e),
            ]
            stages += [("control", equations.control, x, e)] * equations.has_control
        for stage in stages:
            if found := list(self._inspect(*stage)):
                yield from found
                return
        if isinstance(equations, EquilibriumEquations):
            yield from self._control(e)
            yield from self._signs(y, eps)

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
            return equations.residual(
                x[rows], y, equations.integrand(x[rows], y, x_next, equations.guess(x_next))
            )

        response = invert(slopes(residual, y)).diagonal(0, 1, 2)
        bounded = (np.isfinite(bounds[0]) | np.isfinite(bounds[1])).any(0)
        for j in np.flatnonzero(bounded & ((response < 0).mean(0) > 0.9)):
            yield (
                f"{self.name}.residual has the wrong sign for {self.name}.bounds on "
                f"{equations.controls[j]!r}: it must be ≥ 0 where the lower bound binds and ≤ 0 "
                "where the upper does, and so rise with the control. Negate that residual."
            )
