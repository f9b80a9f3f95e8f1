"""A user's model behind calls that check every shape, so that nothing is broadcast silently."""

from typing import Any

import numpy as np

from .._numerics.arrays import Array, nonzero
from .._numerics.newton import Bounds, clip
from .._validation import as_columns, check_number, describe_state
from ..spaces import Box, MarkovChain
from ..spaces._box import check_box
from ..spaces._laws import as_law
from ._models import BellmanModel, EquilibriumModel, Model
from ._space import StateSpace


def check_kind(model: Any, kind: type[Model]) -> Any:
    if not isinstance(model, kind):
        hint = " Pass an instance, not the class." * isinstance(model, type)
        raise TypeError(f"The model must subclass {kind.__name__}; got {model!r}.{hint}")
    return model


def equations_for(model: Any) -> "Equations":
    return (BellmanEquations if isinstance(model, BellmanModel) else EquilibriumEquations)(model)


class Equations:
    """What both kinds of model share. Building one checks the model's declarations."""

    kind: type[Model]
    #: The finite choices, if there are any.
    actions: Array | None = None

    def __init__(self, model: Any) -> None:
        self.model: Any = check_kind(model, self.kind)
        self.name = type(model).__name__
        self.controls = self._names("controls")
        self.n_controls = len(self.controls)
        self.space = self._space(self._names("states"))
        self.has_bounds, self.has_guess, self.has_control = (
            getattr(model, method, None) is not None
            for method in ("bounds", "initial_guess", "control")
        )
        # A block's working set is several arrays of this many columns for each state and node.
        self.width = self.space.n_dims + self.n_controls
        # With a row count that no column count equals, a transposed result cannot pass.
        self.probes = self.space.spread(self.space.n_dims + self.n_controls + 11)

    def _declared(self, attribute: str) -> Any:
        if not hasattr(type(self.model), attribute) and not hasattr(self.model, attribute):
            raise TypeError(f"{self.name} must define `{attribute}`.")
        try:
            return getattr(self.model, attribute)
        except ValueError as error:
            raise ValueError(
                f"{self.name}.{attribute}: {error}{self._legend(attribute)}"
            ) from error

    def _legend(self, attribute: str) -> str:
        names = self._names("states") if attribute == "domain" else ()
        listed = ", ".join(f"{j} is {name!r}" for j, name in enumerate(names))
        return f" Variable {listed}." if names else ""

    def _names(self, attribute: str) -> tuple[str, ...]:
        names = self._declared(attribute)
        valid = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
        if not valid or not names or len(set(names)) < len(names):
            raise TypeError(
                f"{self.name}.{attribute} must be a tuple of distinct names, such as ('k',) with "
                f"its comma; got {names!r}."
            )
        return tuple(names)

    def _space(self, names: tuple[str, ...]) -> StateSpace:
        shocks = self._declared("shocks")
        chain = shocks if isinstance(shocks, MarkovChain) else None
        law = None if shocks is None or chain else as_law(shocks, f"{self.name}.shocks")
        if chain and len(names) == chain.n_dims and getattr(self.model, "domain", None) is None:
            return StateSpace(Box([], []), None, chain, names)
        space = StateSpace(
            check_box(self._declared("domain"), f"{self.name}.domain"), law, chain, names
        )
        if space.n_dims != len(names):
            raise ValueError(
                f"{self.name}.states has {len(names)} names {names}, but its domain has "
                f"{space.domain.n_dims} variables"
                + (f" and its Markov chain has {chain.n_dims}, which come last." if chain else ".")
            )
        return space

    def _call(self, method: str, n_columns: int | None, *arrays: Array) -> Array:
        views = [array.view() for array in arrays]
        for view in views:
            view.setflags(write=False)
        try:
            result = getattr(self.model, method)(*views)
        except (ValueError, IndexError, TypeError) as error:
            shapes = ", ".join(str(array.shape) for array in arrays)
            error.add_note(
                f"Raised in {self.name}.{method}, on read-only arrays of shapes {shapes}."
            )
            raise
        return as_columns(result, len(arrays[0]), n_columns, f"{self.name}.{method}")

    def transition(self, x: Array, y: Array, eps: Array) -> Array:
        """Next period's full states."""
        d = self.space.domain.n_dims
        if self.space.chain is None:
            return self._call("transition", d, x, y, eps)
        return np.concatenate([self._call("transition", d, x, y, eps).T, eps.T]).T if d else eps

    def bounds(self, x: Array) -> Bounds:
        if not self.has_bounds:
            return None
        pair = self.model.bounds(x)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{self.name}.bounds must return a pair, (lower, upper).")
        return (
            self._per_control(pair[0], len(x), "bounds", -np.inf),
            self._per_control(pair[1], len(x), "bounds", np.inf),
        )

    def check_bounds(self, x: Array) -> None:
        bounds = self.bounds(x)
        if bounds is not None and not (bounds[0] <= bounds[1]).all():
            row, j = np.argwhere(~(bounds[0] <= bounds[1]))[0]
            raise ValueError(
                f"{self.name}.bounds gives {self.controls[j]!r} the lower bound "
                f"{bounds[0][row, j]:g} and the upper bound {bounds[1][row, j]:g} at "
                f"{describe_state(x[row], self.space.names)}."
            )

    def _per_control(self, result: Any, n: int, method: str, missing: float = np.nan) -> Array:
        """Like any other result, except that constants may stand for whole columns."""
        m, source = self.n_controls, f"{self.name}.{method}"
        if isinstance(result, tuple | list) and len(result) == m:
            parts = list(result)
        elif np.ndim(result) == 0 and not isinstance(result, tuple):
            parts = [result] * m
        elif not isinstance(result, tuple) and np.shape(result) == (m,):
            parts = list(result)
        else:
            return as_columns(result, n, m, source)
        out = np.empty((m, n))
        for column, part in zip(out, parts):
            part = missing if part is None else part
            column[:] = part if np.ndim(part) == 0 else as_columns(part, n, 1, source)[:, 0]
        return out.T

    def guess(self, x: Array) -> Array:
        """The model's initial guess; failing that, a point well inside the bounds."""
        bounds = self.bounds(x)
        if self.has_guess:
            return clip(
                self._per_control(self.model.initial_guess(x), len(x), "initial_guess"), bounds
            )
        if bounds is None:
            return np.ones((len(x), self.n_controls), order="F")
        lower, upper = bounds
        return np.where(
            np.isfinite(upper - lower), (lower + upper) / 2, np.clip(1.0, lower + 1, upper - 1)
        )

    def _probe(self) -> tuple[Array, Array, Array]:
        """Call the shared methods once; set ``scale``, the typical size of each control."""
        x, space = self.probes, self.space
        self.check_bounds(x)
        y = self.guess(x)
        self.scale = nonzero(np.where(np.isfinite(y), abs(y), 0).max(0))
        return x, y, self.transition(x, y, space.typical_shocks(x))


class EquilibriumEquations(Equations):
    kind = EquilibriumModel

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.n_expectations: int | None = None
        with np.errstate(all="ignore"):
            x, y, x_next = self._probe()
            e = self.integrand(x, y, x_next, y)
            self.n_expectations = e.shape[1]
            self.residual(x, y, e)
            if self.has_control:
                self.control(x, e)

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Array:
        return self._call("integrand", self.n_expectations, x, y, x_next, y_next)

    def residual(self, x: Array, y: Array, e: Array) -> Array:
        return self._call("residual", self.n_controls, x, y, e)

    def control(self, x: Array, e: Array) -> Array:
        return self._call("control", self.n_controls, x, e)


class BellmanEquations(Equations):
    kind = BellmanModel

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.discount = check_number(self._declared("discount"), f"{self.name}.discount", 0)
        actions = getattr(model, "actions", None)
        if (actions is not None) == self.has_bounds:
            raise TypeError(f"{self.name} must define exactly one of bounds(x) and actions.")
        if actions is not None:
            size = len(np.atleast_1d(actions))
            self.actions = as_columns(
                np.asarray(actions), size, self.n_controls, f"{self.name}.actions"
            )
            if not size or not np.isfinite(self.actions).all():
                raise ValueError(f"{self.name}.actions must hold at least one row, all finite.")
        with np.errstate(all="ignore"):
            self.reward(*self._probe()[:2])

    def guess(self, x: Array) -> Array:
        if self.actions is None or self.has_guess:
            return super().guess(x)
        return np.tile(self.actions[0], (len(x), 1))

    def reward(self, x: Array, y: Array) -> Array:
        return self._call("reward", 1, x, y)
