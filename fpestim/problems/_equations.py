"""A user's model behind calls that check every shape, so that nothing is broadcast silently."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array, nonzero
from .._numerics.newton import Bounds, Roughness, clip
from .._rebuilding import up_to_date
from .._refusals import calls_the_user
from .._validation import add_remedy, as_columns, describe_state
from ._declarations import Declarations
from ._members import asks_for
from ._models import EquilibriumModel, Model
from ._roughness import roots_lie_on_a_kink

#: Probabilities may miss 0, and their sum may miss 1, by this much.
_ROUNDING = 1e-6
#: A relative change of tomorrow's controls that shows whether they matter.
_NUDGE = 1e-3
#: The attribute that holds a narrowed box, under a name that no user's class has.
_COVERED = "_fpestim_covered"
BOUNDS_FORM = (
    "The form is ((lower_1, lower_2), (upper_1, upper_2)), and not SciPy's one pair per control."
)


def check_kind(model: Any, kind: type[Model]) -> Any:
    if not isinstance(model, kind):
        hint = " Pass an instance, not the class." * isinstance(model, type)
        raise TypeError(f"The model must subclass {kind.__name__}; got {model!r}.{hint}")
    return model


def on_a_smaller_box(model: Any, box: Any) -> Any:
    """Return a copy that is solved on this box. Its ``domain`` may be a property, and stays."""
    twin = copy.copy(model)
    vars(twin)[_COVERED] = box
    return twin


class Equations(ABC):
    """What both kinds of model share. Building one checks the model's declarations."""

    kind: type[Model]
    #: The finite choices, if there are any. They fill the first columns of the controls.
    actions: Array | None = None
    #: The scale of the taste shocks, if actions are drawn by logit.
    taste_shock: float | None = None
    #: The typical size of each control.
    scale: Array
    #: What to do about a move to an unlisted value.
    _remedy: str
    #: Otherwise they give NaN, from which a trial step of Newton's method backs off.
    _refuses_wrong_probabilities = False

    def __init__(self, model: Any) -> None:
        model = up_to_date(check_kind(model, self.kind))
        self.model: Any = model
        self.name = type(model).__name__
        self._declared = Declarations(model)
        self.controls, self.space = self._declared.controls, self._declared.space()
        if (covered := vars(model).get(_COVERED)) is not None:
            self.space = replace(self.space, domain=covered)
        self.n_controls = len(self.controls)
        self.has_bounds, self.has_guess, self.has_control = (
            getattr(model, method, None) is not None
            for method in ("bounds", "initial_guess", "control")
        )
        self._declared.members.check_methods("bounds", "initial_guess")
        self._read_members()
        self._declared.members.refuse_doubts()
        #: Members that look like the language's, but were left out.
        self.doubts = self._declared.members.doubts
        self.space = replace(
            self.space,
            chances=None if self.space.shocks.lottery is None else self.probabilities,
            draws_actions=self.taste_shock is not None,
        )
        # A block's working set is several arrays of this many columns for each state and node.
        self.width = self.space.n_dims + self.n_controls
        # With a row count that no column count equals, a transposed result cannot pass.
        lottery = self.space.shocks.lottery
        n_probes = self.width + 11
        self.probes = self.space.spread(
            n_probes + bool(lottery and len(lottery.values) == n_probes)
        )

    @abstractmethod
    def _read_members(self) -> None:
        """Check the members that only this kind of model has."""

    @abstractmethod
    def ends(self, x: Array, y: Array, eps: Array, x_next: Array) -> Array:
        """At which rows the problem is over, so that nothing about next period matters."""

    @property
    def only_actions(self) -> bool:
        """Whether all choices are finite."""
        return self.actions is not None and not self.has_bounds

    @property
    def n_choices(self) -> int:
        """The number of finite actions. A model without any has one choice to search."""
        return 1 if self.actions is None else len(self.actions)

    @property
    def n_action_columns(self) -> int:
        return 0 if self.actions is None else self.actions.shape[1]

    def feasible(self, x: Array, y: Array) -> Array:
        return np.all(np.isfinite(y), axis=1)

    def _call(self, method: str, n_columns: int | None, *arrays: Array, **named: Array) -> Array:
        result = self._invoke(method, *arrays, **named)
        return as_columns(result, len(arrays[0]), n_columns, f"{self.name}.{method}")

    @calls_the_user
    def _invoke(self, method: str, *arrays: Array, **named: Array) -> Any:
        try:
            keywords = {name: _read_only(array) for name, array in named.items()}
            return getattr(self.model, method)(*map(_read_only, arrays), **keywords)
        except (ValueError, IndexError, TypeError) as error:
            self._explain(error, method, *arrays, *named.values())
            raise

    def _explain(self, error: Exception, method: str, *arrays: Array) -> None:
        shapes = ", ".join(str(array.shape) for array in arrays)
        add_remedy(error, f"{self.name}.{method}")
        error.add_note(f"Raised in {self.name}.{method}, on arrays of shapes {shapes}.")

    def transition(self, x: Array, y: Array, eps: Array) -> Array:
        """Next period's full states."""
        return self.advance(x, y, eps)[0]

    def advance(self, x: Array, y: Array, eps: Array) -> tuple[Array, Array | None]:
        """Next period's full states; and the rows with an unlisted value, if there are any."""
        space, unlisted = self.space, None
        d, cells = space.domain.n_dims, space.cells
        if cells is None:
            return self._call("transition", d, x, y, eps), None
        x_next, k = np.empty((len(x), space.n_dims), order="F"), d + len(cells.lists)
        if k:
            moved = self._invoke("transition", x, y, eps)
            source = f"{self.name}.transition"
            try:
                x_next[:, :k] = as_columns(moved, len(x), k, source)
            except ValueError as error:
                error.add_note(f"It gives next period's {(space.names or ())[:k]}, and no chain.")
                raise
        if cells.lists:
            x_next[:, d:k], unlisted = cells.match(x_next[:, d:k])
        for j, column in enumerate(space.shocks.columns.get("chain", ()), k):
            x_next[:, j] = eps[:, column]
        return x_next, None if unlisted is None else np.any(unlisted, axis=1)

    def move_on(self, x: Array, y: Array, eps: Array, restarts: Array) -> Array:
        """Next period's states; where the problem ends, those rows of ``restarts``."""
        x_next = self.transition(x, y, eps)
        if not self.space.n_discrete:
            return x_next
        return np.where(self.ends(x, y, eps, x_next)[:, None], restarts, x_next)

    def refuse_unlisted(self, x: Array, y: Array, eps: Array, x_next: Array, rows: Array) -> None:
        """``rows`` marks possible moves to unlisted values. They pass only if nothing follows."""
        rows = np.flatnonzero(rows & np.isfinite(y).all(1))
        if len(rows):
            rows = rows[self.feasible(x[rows], y[rows])]
        if len(rows):
            rows = rows[~self.ends(x[rows], y[rows], eps[rows], x_next[rows])]
        if len(rows):
            raise ValueError(
                f"{self.describe_move(x[rows[0]], y[rows[0]], x_next[rows[0]])}. {self._remedy}"
            )

    def describe_move(self, x: Array, y: Array, x_next: Array) -> str:
        """A move to an unlisted value, in words."""
        space, d = self.space, self.space.domain.n_dims
        assert space.cells is not None
        wrong = space.cells.match(x_next[None, d : d + space.n_discrete])[1]
        assert wrong is not None
        j = int(wrong.argmax())
        return (
            f"{self.name}.transition leads from {describe_state(x, space.names)}, with "
            f"{describe_state(y, self.controls)}, to a state that does not exist: "
            f"{space.describe_unlisted(x_next[d + j], j)}"
        )

    def probabilities(self, x: Array, y: Array) -> Array:
        """Those of the lottery, ``(n, S)``; NaN where they are none."""
        table, wrong = self._probabilities(x, y)
        if wrong.any():
            if self._refuses_wrong_probabilities:
                self.check_probabilities(x[wrong], y[wrong])
            table = np.where(wrong[:, None], np.nan, table)
        table = np.maximum(table, 0)
        return table / table.sum(1, keepdims=True)

    def _probabilities(self, x: Array, y: Array) -> tuple[Array, Array]:
        assert self.space.shocks.lottery is not None
        size = len(self.space.shocks.lottery.values)
        table = self._with_constants(
            self._invoke("probabilities", x, y), len(x), size, "probabilities"
        )
        return table, (table.min(1) < -_ROUNDING) | (abs(table.sum(1) - 1) > _ROUNDING)

    def check_probabilities(self, x: Array, y: Array) -> None:
        if self.space.shocks.lottery is None:
            return
        table, wrong = self._probabilities(x, y)
        wrong = (wrong | np.isnan(table).any(1)) & self.feasible(x, y)
        if wrong.any():
            row = wrong.argmax()
            raise ValueError(
                f"{self.name}.probabilities gives {np.round(table[row], 9).tolist()} at "
                f"{describe_state(x[row], self.space.names)}, with "
                f"{describe_state(y[row], self.controls)}. They must not be negative and must sum "
                "to 1, for every feasible choice."
            )

    def bounds(self, x: Array, y: Array | None = None) -> Bounds:
        """Those of all controls. An action is held at its value in ``y``."""
        if not self.has_bounds:
            return None
        return self._bounds(self._call_freely("bounds", x), len(x), self.n_controls)

    @calls_the_user
    def _call_freely(self, method: str, x: Array) -> Any:
        """Like ``_invoke``, but ``x`` is passed as it is."""
        try:
            return getattr(self.model, method)(x)
        except (ValueError, IndexError, TypeError) as error:
            self._explain(error, method, x)
            raise

    def _bounds(self, pair: Any, n: int, m: int) -> tuple[Array, Array]:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(
                f"{self.name}.bounds must return a pair, (lower, upper). {BOUNDS_FORM}"
            )
        return (
            self._with_constants(pair[0], n, m, "bounds", -np.inf),
            self._with_constants(pair[1], n, m, "bounds", np.inf),
        )

    def check_bounds(self, x: Array) -> None:
        bounds = self.bounds(x)
        if bounds is not None and not (bounds[0] <= bounds[1]).all():
            row, j = np.argwhere(~(bounds[0] <= bounds[1]))[0]
            raise ValueError(
                f"{self.name}.bounds gives {self.controls[j]!r} the lower bound "
                f"{bounds[0][row, j]:g} and the upper bound {bounds[1][row, j]:g} at "
                f"{describe_state(x[row], self.space.names)}."
                + f" {BOUNDS_FORM}"
                * (self.n_controls - self.n_action_columns == 2)
            )

    def _with_constants(
        self, result: Any, n: int, m: int, method: str, missing: float = np.nan
    ) -> Array:
        """Like any other result, except that constants may stand for whole columns."""
        source = f"{self.name}.{method}"
        if isinstance(result, tuple | list) and len(result) == m:
            parts = list(result)
        elif not isinstance(result, tuple) and np.ndim(result) == 0:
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
            given = self._call_freely("initial_guess", x)
            return clip(
                self._with_constants(given, len(x), self.n_controls, "initial_guess"), bounds
            )
        return np.ones((len(x), self.n_controls), order="F") if bounds is None else inside(*bounds)

    def _probe(self) -> tuple[Array, Array, Array, Array]:
        """Call the shared methods once; set ``scale``."""
        x = self.probes
        self.check_bounds(x)
        y = self.guess(x)
        self.scale = nonzero(np.where(np.isfinite(y), abs(y), 0).max(0))
        self.check_probabilities(x, y)
        eps = self.space.typical_eps(x, y)
        return x, y, eps, self.transition(x, y, eps)


def inside(lower: Array, upper: Array) -> Array:
    """A point well inside the bounds."""
    return np.where(
        np.isfinite(upper - lower), (lower + upper) / 2, np.clip(1.0, lower + 1, upper - 1)
    )


def _read_only(array: Array) -> Array:
    view = array.view()
    view.setflags(write=False)
    return view


class EquilibriumEquations(Equations):
    kind = EquilibriumModel
    _remedy = (
        "List that value, or keep the transition within the list. It may leave the list only "
        "where the integrand does not depend on y_next, as at a last age."
    )

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.n_expectations: int | None = None
        with np.errstate(all="ignore"):
            x, y, eps, x_next = self._probe()
            e = self.integrand(x, y, x_next, y, eps)
            self.n_expectations = e.shape[1]
            self.residual(x, y, e)
            if self.has_control:
                self.control(x, e)
        self._probed = x, y, e

    @cached_property
    def roughness(self) -> Roughness:
        with np.errstate(all="ignore"):
            return Roughness(roots_lie_on_a_kink(self, *self._probed))

    def _read_members(self) -> None:
        self.integrand_takes_eps = asks_for(self.model.integrand, "eps")

    def integrand(
        self, x: Array, y: Array, x_next: Array, y_next: Array, eps: Array | None = None
    ) -> Array:
        values = self._integrand(x, y, x_next, y_next, eps)
        if not self.space.n_discrete or not len(rows := np.flatnonzero(np.isnan(values).any(1))):
            return values
        # At a last age, a weight of 0 may meet the infinite marginal utility of nothing left.
        x, y, x_next, eps = x[rows], y[rows], x_next[rows], None if eps is None else eps[rows]
        one, other = (self._integrand(x, y, x_next, stand_in, eps) for stand_in in self._two(y))
        values = np.array(values)
        values[rows] = np.where(one == other, one, values[rows])
        return values

    def _two(self, y: Array) -> tuple[Array, Array]:
        """These controls, and others beside them."""
        return y, y + _NUDGE * np.where(y == 0, self.scale, -y)

    def _integrand(
        self, x: Array, y: Array, x_next: Array, y_next: Array, eps: Array | None
    ) -> Array:
        if not self.integrand_takes_eps:
            return self._call("integrand", self.n_expectations, x, y, x_next, y_next)
        if eps is None:
            raise TypeError(f"{self.name}.integrand needs eps: pass it on from Batch.expand.")
        return self._call("integrand", self.n_expectations, x, y, x_next, y_next, eps=eps)

    def residual(self, x: Array, y: Array, e: Array) -> Array:
        return self._call("residual", self.n_controls, x, y, e)

    def control(self, x: Array, e: Array) -> Array:
        return self._call("control", self.n_controls, x, e)

    def listed(self, X: Array) -> Array:
        """The states with the nearest listed values, at which bounds and guesses are defined."""
        cells, d = self.space.cells, self.space.domain.n_dims
        if cells is None or not cells.lists:
            return X
        X = np.array(X)
        X[:, d : d + len(cells.lists)] = cells.combinations[cells.combination_of(X)]
        return X

    def ends(self, x: Array, y: Array, eps: Array, x_next: Array) -> Array:
        """The integrand ignores tomorrow's controls, and is zero or has left the listed values."""
        if not self.space.n_discrete:
            return np.zeros(len(x), bool)
        listed = self.listed(x_next)
        one, other = (
            self.integrand(x, y, x_next, y_next, eps) for y_next in self._two(self.guess(listed))
        )
        # A choice that cannot be evaluated is not made.
        ignores = ((one == other) | np.isnan(one)).all(1)
        return ignores & ((one == 0).all(1) | (listed != x_next).any(1))
