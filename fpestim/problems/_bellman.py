"""A ``BellmanModel`` behind checked calls: its choices, and how it values the future."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array, nonzero, tile_rows
from .._numerics.newton import Bounds, clip
from .._numerics.random import sobol_points
from .._validation import as_columns, check_number, describe_state
from ._equations import Equations, EquilibriumEquations, inside
from ._members import accepts, asks_for
from ._models import BellmanModel
from ._outcomes import Outcomes

#: Values of the future at which an aggregator may be defined, in the order in which they are tried.
_LEVELS = (1.0, -1.0, 0.0)
#: The states at which ``transition`` is tried with every value of the chain.
_N_CHAIN_TRIALS = 64
#: The sizes of the values on which the transforms are tried.
_TRIED_VALUES = np.array([0.003, 0.03, 0.3, 3.0, 30.0, 300.0, 3000.0])
#: The values of the continuous shocks in a rough mean.
_N_ROUGH = 16
#: A relative change that is only rounding.
_ROUNDING = 1e-12


def equations_for(model: Any) -> Equations:
    return (BellmanEquations if isinstance(model, BellmanModel) else EquilibriumEquations)(model)


class _Untouchable:
    """An argument with which nothing can be done, not even a comparison."""

    __hash__ = None  # type: ignore[assignment]

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("This argument was taken not to be needed.")

    __array__ = __bool__ = __eq__ = __ne__ = __getattr__ = _refuse


class BellmanEquations(Equations):
    kind = BellmanModel
    _refuses_wrong_probabilities = True
    _remedy = (
        "List that value, keep the transition within the list, give the choice a reward of -inf, "
        "or let it discount by 0."
    )

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        with np.errstate(all="ignore"):
            x = self.probes
            #: A value of the future that the model can take.
            self.level = self._find_level(x) if self.aggregates else 1.0
            y = self._probe()[1]
            self.reward(x, y)
            self.check_preferences(x, y)

    def _read_members(self) -> None:
        members = self._declared.members
        self.aggregates = members.has_method("aggregate")
        self.transforms = members.has_risk_transform()
        members.refuse_doubts()  # Before a missing discount is blamed for a faulty aggregator.
        #: Whether each of these depends on the coming shocks.
        self.random_reward, self.random_discount = (
            not self.aggregates and callable(member) and asks_for(member, "eps")
            for member in (getattr(self.model, name, None) for name in ("reward", "discount"))
        )
        if self.random_discount and self.transforms:
            raise TypeError(
                f"{self.name} has a risk_transform, so its discount cannot depend on eps: it "
                "multiplies the certainty equivalent, which is taken over the shocks."
            )
        #: The discount factor, if it is one number.
        self.discount = None if self.aggregates else self._constant_discount()
        if (scale := members.taste_shock()) is not None:
            self.taste_shock = check_number(scale, f"{self.name}.taste_shock", 0)
        actions = getattr(self.model, "actions", None)
        if actions is None and not self.has_bounds:
            raise TypeError(f"{self.name} must define bounds(x), actions, or both.")
        if actions is not None:
            self.actions = self._check_actions(actions)
        self._takes_action = {
            method: asks_for(getattr(self.model, method, None), "action")
            for method in ("bounds", "initial_guess")
        }
        if actions is None and self._takes_action["bounds"] and not accepts(self.model.bounds, 1):
            raise TypeError(f"{self.name}.bounds asks for an action, but there are no `actions`.")

    def _constant_discount(self) -> float | None:
        discount = self._declared.get("discount")
        if not callable(discount):
            return check_number(discount, f"{self.name}.discount", 0)
        if not accepts(discount, 2 + self.random_discount):
            raise TypeError(f"{self.name}.discount must be a number, or a method discount(x, y).")
        return None

    def _check_actions(self, actions: Any) -> Array:
        if callable(actions):
            raise TypeError(
                f"{self.name}.actions must be a list of all choices, not a method. Where one is "
                "infeasible, give it a reward of -inf."
            )
        size, source = len(np.atleast_1d(actions)), f"{self.name}.actions"
        width = None if self.has_bounds else self.n_controls
        table = as_columns(np.asarray(actions), size, width, source)
        if not size or not np.isfinite(table).all():
            raise ValueError(f"{source} must hold at least one row, all finite.")
        if self.has_bounds and table.shape[1] >= self.n_controls:
            raise TypeError(
                f"{source} fills all of the controls {self.controls}, which leaves none for "
                "bounds. Name the action's columns first, and then the continuous controls."
            )
        return table

    @property
    def is_linear(self) -> bool:
        """Whether a choice is worth its reward plus a discounted expectation."""
        return not (self.aggregates or self.transforms)

    @property
    def sees_shocks(self) -> bool:
        return self.random_reward or self.random_discount

    # The choices.

    def bounds(self, x: Array, y: Array | None = None) -> Bounds:
        if self.actions is None or not self.has_bounds:
            return super().bounds(x)
        action = (self.guess(x) if y is None else y)[:, : self.n_action_columns]
        pair = self._for_action("bounds", x, action)
        lower, upper = self._bounds(pair, len(x), self.n_controls - self.n_action_columns)
        return np.hstack([action, lower]), np.hstack([action, upper])

    def _for_action(self, method: str, x: Array, action: Array) -> Any:
        return self._invoke(method, x, **({"action": action} if self._takes_action[method] else {}))

    def guess(self, x: Array) -> Array:
        if self.actions is None or (self.only_actions and self.has_guess):
            return super().guess(x)
        if self.only_actions:
            return np.tile(self.actions[0], (len(x), 1))
        # The first action that is feasible, or at least whose bounds leave some room.
        states, y, lower, upper = self.options(x)
        merit = (lower <= upper).all(1) * (1 + self.feasible(states, y))
        return y[merit.reshape(-1, len(x)).argmax(0) * len(x) + np.arange(len(x))]

    def options(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """For each action and then each state: that state, guessed controls, and their bounds."""
        assert self.actions is not None
        states, action = tile_rows(x, len(self.actions)), np.repeat(self.actions, len(x), axis=0)
        bounds = self.bounds(states, action)
        assert bounds is not None
        y, k = inside(*bounds), self.n_action_columns
        if self.has_guess:
            given = self._for_action("initial_guess", states, action)
            whole = isinstance(given, tuple | list) or np.ndim(given) == 2
            width = np.shape(given)[1] if whole and isinstance(given, np.ndarray) else 0
            m = self.n_controls - k * ((width or (whole and len(given))) != self.n_controls)
            y[:, -m:] = self._with_constants(given, len(states), m, "initial_guess")
        return states, clip(y, bounds), *bounds

    def feasible(self, x: Array, y: Array) -> Array:
        return self.reward(x, y)[:, 0] > -np.inf

    # What they are worth.

    def reward(self, x: Array, y: Array, eps: Array | None = None) -> Array:
        """With an aggregator, what a choice is worth if the future is worth ``level``.

        If it depends on the shocks and they are not given, it is a rough mean over them.
        """
        if self.random_reward:
            if eps is None:
                return self._rough_mean(self.reward, x, y)
            return self._call("reward", 1, x, y, eps=eps)
        if self.aggregates:
            return self.aggregate(x, y, np.full((len(x), 1), self.level))
        return self._call("reward", 1, x, y)

    def discount_at(self, x: Array, y: Array, eps: Array | None = None) -> Array | float:
        """``(n, 1)`` or one number; with an aggregator, 1. ``eps`` is as for ``reward``."""
        if self.discount is not None or self.aggregates:
            return 1.0 if self.discount is None else self.discount
        if self.random_discount and eps is None:
            return self._rough_mean(self.discount_at, x, y)
        shocks: Any = {"eps": eps} if self.random_discount else {}
        found = self._invoke("discount", x, y, **shocks)
        discount = self._with_constants(found, len(x), 1, "discount")
        wrong = ~((discount >= 0) & (discount < np.inf))[:, 0]
        if wrong.any() and (wrong := wrong & self.feasible(x, y)).any():
            row = wrong.argmax()
            raise ValueError(
                f"{self.name}.discount is {discount[row, 0]:g} at "
                f"{describe_state(x[row], self.space.names)}, with "
                f"{describe_state(y[row], self.controls)}. It must be finite and not negative."
            )
        return discount

    def _rough_mean(self, method: Callable[..., Any], x: Array, y: Array) -> Array:
        """Average over the discrete shocks and a few values of the others."""
        chain, outcomes = self.space.chain, self._rough_outcomes
        now, q = None if chain is None else chain.index_of(x), outcomes.size
        values = method(tile_rows(x, q), tile_rows(y, q), outcomes.eps(len(x), now)).reshape(q, -1)
        weights = outcomes.weights(x, y, now).reshape(q, -1)
        return (np.where(weights > 0, weights * values, 0.0).sum(0) / weights.sum(0))[:, None]

    @cached_property
    def _rough_outcomes(self) -> Outcomes:
        """The lottery's probabilities are read unchecked, since checking them needs the reward."""
        law, rule = self.space.law, None
        if law is not None:
            nodes = law.from_uniform(sobol_points(_N_ROUGH, law.n_dims, 0))
            rule = nodes, np.full(_N_ROUGH, 1 / _N_ROUGH)
        return Outcomes(self.space.shocks, rule, self.space.chances and self._unchecked_chances)

    def _unchecked_chances(self, x: Array, y: Array) -> Array:
        return self._probabilities(x, y)[0]

    def does_nothing(self, x: Array, y: Array) -> Array:
        """Mark the choices that earn nothing, and leave the state as it is under every shock."""
        found, outcomes = self.reward(x, y)[:, 0] == 0, self._rough_outcomes
        if found.any():
            x, y, chain, q = x[found], y[found], self.space.chain, outcomes.size
            eps = outcomes.eps(len(x), None if chain is None else chain.index_of(x))
            ahead = self.transition(tile_rows(x, q), tile_rows(y, q), eps)
            found[found] = (ahead.reshape(q, *x.shape) == x).all((0, 2))
        return found

    def sees_other_shocks(self, x: Array, y: Array, one: Array, other: Array) -> Array:
        """Mark the rows at which the reward or the discount differs between two sets of shocks."""
        methods: list[Any] = [self.reward] * self.random_reward
        methods += [self.discount_at] * self.random_discount
        differs = [abs(method(x, y, one) - method(x, y, other))[:, 0] > 0 for method in methods]
        return np.any([np.zeros(len(x), bool), *differs], axis=0)

    def aggregate(self, x: Array, y: Array, certain: Array) -> Array:
        """What a choice is worth, given the certainty equivalent of next period's value."""
        if self.aggregates:
            return self._call("aggregate", 1, x, y, certain)
        return self.reward(x, y) + self.discount_at(x, y) * certain

    def risk_transform(self, v: Array) -> Array:
        return self._call("risk_transform", 1, v) if self.transforms else v

    def inverse_risk_transform(self, e: Array) -> Array:
        return self._call("inverse_risk_transform", 1, e) if self.transforms else e

    def ends(self, x: Array, y: Array, eps: Any = None, x_next: Any = None) -> Array:
        if not self.aggregates:
            return np.broadcast_to(self.discount_at(x, y, eps) == 0, (len(x), 1))[:, 0]
        other = self.aggregate(x, y, np.full((len(x), 1), 1e-3 * self.level or 1.0))
        return (self.reward(x, y) == other)[:, 0] & self.feasible(x, y)

    def move_on(self, x: Array, y: Array, eps: Array, restarts: Array) -> Array:
        if self.discount is not None or not (ended := self.ends(x, y, eps)).any():
            return self.transition(x, y, eps)
        x_next, going = np.array(restarts), np.flatnonzero(~ended)
        if len(going):
            x_next[going] = self.transition(x[going], y[going], eps[going])
        return x_next

    def check_preferences(self, x: Array, y: Array) -> None:
        """The discount, the aggregator and the transforms, for some choices."""
        self.discount_at(x, y)
        if self.aggregates:
            level = np.full((len(x), 1), self.level)
            low, high = self.aggregate(x, y, level), self.aggregate(x, y, level + 0.1)
            if (falls := high < low - _ROUNDING * abs(low)).any():
                raise ValueError(
                    f"{self.name}.aggregate falls as `certain` rises, at "
                    f"{describe_state(x[falls.argmax()], self.space.names)}. A better future must "
                    "not be worth less."
                )
        if self.transforms:
            self._check_transforms()

    def _check_transforms(self) -> None:
        """They need only hold for values of one sign, and of a size at which nothing overflows."""
        values = np.concatenate([_TRIED_VALUES, -_TRIED_VALUES])[:, None]
        back = self.inverse_risk_transform(self.risk_transform(values))
        right = np.isclose(back, values, rtol=1e-6, atol=0).reshape(2, -1)
        if not (right[:, 1:] & right[:, :-1]).any():
            raise ValueError(
                f"{self.name}.inverse_risk_transform does not undo risk_transform: together they "
                f"turn {values[3, 0]:g} into {back[3, 0]:g}."
            )

    def _find_level(self, x: Array) -> float:
        def n_defined(level: float) -> int:
            self.level = level
            return int(self.feasible(x, self.guess(x)).sum())

        return max(_LEVELS, key=n_defined)

    def transition_uses(self, argument: str) -> bool:
        """Whether it touches ``"x"`` or ``"eps"`` at all."""
        return argument in self._used

    @cached_property
    def _used(self) -> set[str]:
        space, x = self.space, self.probes
        if not space.domain.n_dims + space.n_discrete:
            return set()
        y = self.guess(x)
        given, used = {"x": x, "y": y, "eps": space.typical_eps(x, y)}, set()
        for name in ("x", "eps"):
            try:
                result = self.model.transition(*(given | {name: _Untouchable()}).values())
                as_columns(result, len(x), None, "transition")
            except Exception:  # Whatever the model makes of such an argument.
                used.add(name)
        return used

    @cached_property
    def averages_first(self) -> bool:
        """Whether a search may use the value's expectation over the chain, taken beforehand.

        That needs a ``transition`` that ignores the chain's move, as far as some trials show.
        """
        space, chain = self.space, self.space.chain
        if chain is None or self.transforms or self.sees_shocks or not self.has_bounds:
            return False
        x, rng = space.spread(_N_CHAIN_TRIALS), np.random.default_rng(0)
        y = self.guess(x)
        tried = y * rng.uniform(0, 2, y.shape) + rng.normal(0, 0.1, y.shape) * nonzero(abs(y))
        y = clip(tried, self.bounds(x, y))
        feasible = self.feasible(x, y)
        if not feasible.any():
            return False
        x, y = x[feasible], y[feasible]
        eps = space.eps(x, y, space.draw(1, len(x), rng)[0])
        x, y, eps = (tile_rows(table, len(chain.values)) for table in (x, y, eps))
        eps[:, space.shocks.columns["chain"]] = np.repeat(chain.values, feasible.sum(), axis=0)
        moved = self.transition(x, y, eps)[:, : -chain.n_dims]
        moved = moved.reshape(len(chain.values), feasible.sum(), -1)
        return bool((moved == moved[0]).all())
