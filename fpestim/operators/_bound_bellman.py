"""What any operator for a ``BellmanModel`` needs: what a choice is worth, and the best one."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._numerics.arrays import Array, map_blocks, nonzero, take_rows, tile_rows
from ..problems import BellmanModel
from ..problems._bellman import BellmanEquations
from ..problems._equations import check_kind
from ._action_table import action_table
from ._batch import Batch, Function, Sensitivity, averaged, by_outcome, constant_function
from ._bound import BoundOperator, Traits
from ._choosing import Choice, Chooser
from ._preferences import false_value, marginal_reward_scales
from ._rest import controls_at_rest, reward_at_rest
from ._stalling import Stalling

#: The relative step of a central difference; a value counts as at least this share of the largest.
_DIFFERENCE, _LEAST = 1e-5, 1e-4
#: A loss below this share of the value is rounding.
_NO_LOSS = 2e-15
#: The sizes between which a first value is looked for, and the halvings that then find it.
_SIZES, _HALVINGS = 100.0 ** np.arange(-6, 8), 36


class BoundBellman(BoundOperator):
    """The base of operators for a ``BellmanModel``. f is the value; a subclass implements ``step``.

    Parameters
    ----------
    model : BellmanModel

    Examples
    --------
    >>> from fpestim.spaces import MarkovChain
    >>> class Shop(BellmanModel):
    ...     states, controls, discount, actions = ("profit",), ("open",), 0.9, [0, 1]
    ...     shocks = MarkovChain([-1, 1], [[0.5, 0.5], [0.5, 0.5]])
    ...
    ...     def reward(self, x, y):
    ...         return x * y
    >>> bound = BoundBellman(Shop())
    >>> bound.policy(lambda X: 0 * X, bound.batch([[-1], [1]])).ravel()
    array([0., 1.])
    """

    equations: BellmanEquations
    traits = Traits(represents="value")

    def __init__(self, model: Any) -> None:
        super().__init__(check_kind(model, BellmanModel), n_outputs=1)

    def start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        """The value of one period's reward for ever: under ``policy``, or with the state held."""
        equations, x = self.equations, batch.X
        reward = reward_at_rest(equations, x) if policy is None else None
        if reward is None and not equations.is_linear:
            y = controls_at_rest(equations, x) if policy is None else None
            return self._for_ever(x, (policy or equations.guess)(x) if y is None else y)
        if reward is None and equations.has_guess:
            reward = equations.reward(x, (policy or equations.guess)(x))
        if reward is None or not np.isfinite(reward).all() or equations.discount is None:
            return constant_function(np.zeros(1))
        return reward / (1 - equations.discount)

    def _for_ever(self, x: Array, y: Array) -> Array:
        """The v with v = aggregate(x, y, v) that attracts, whatever the units. 0 may be another."""
        equations = self.equations
        ladder = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])

        def gain(v: Array) -> Array:
            return (equations.aggregate(x, y, v[:, None]) - v[:, None])[:, 0]

        gains = np.array([gain(np.full(len(x), v)) for v in ladder])
        falls = (gains[:-1] > 0) & (gains[1:] <= 0)
        # An even power may mirror the root; the sign that the model is defined for comes first.
        merit = falls * np.where(ladder[:-1] * equations.level >= 0, 2, 1)[:, None]
        rung, known = merit.argmax(0), falls.any(0)
        low, high = ladder[rung], ladder[rung + 1]
        for _ in range(_HALVINGS):
            rises = gain(middle := (low + high) / 2) > 0
            low, high = np.where(rises, middle, low), np.where(rises, high, middle)
        return np.where(known, high, np.median(high[known]) if known.any() else equations.level)[
            :, None
        ]

    def worth(self, f: Function, batch: Batch, y: Array, rows: Array | None = None) -> Array:
        """What the controls ``y`` are worth at some of the states, ``(n,)``, with f tomorrow."""
        equations, at_nodes = self.equations, batch.evaluator(f)
        worth = self._aggregated if equations.aggregates else self._discounted

        def block(some: slice) -> Array:
            return worth(at_nodes, batch[some if rows is None else rows[some]], y[some])

        return map_blocks(block, len(y), 4 * batch.n_nodes * equations.width)[:, 0]

    def _discounted(self, f: Function, batch: Batch, y: Array) -> Array:
        if self.equations.random_discount:
            return self._discounted_by_node(f, batch, y)
        value, discount = self._reward(batch, y), self._discount(batch, y)
        going = ((value > -np.inf) & (discount != 0))[:, 0]
        return value + np.where(going[:, None], discount * self._certain(f, batch, y, going), 0.0)

    def _discounted_by_node(self, f: Function, batch: Batch, y: Array) -> Array:
        value, discount = np.array(self._reward(batch, y)), self._discount_by_node(batch, y)
        going = (value[:, 0] > -np.inf) & discount.reshape(batch.n_nodes, -1).any(0)
        if len(rows := np.flatnonzero(going)):
            if not going.all():
                discount = discount[by_outcome(rows, batch.n_nodes, len(y))]
                batch, y = batch[rows], take_rows(y, rows)
            ahead = np.where(discount == 0, 0.0, discount * self._values_ahead(f, batch, y))
            value[rows] += batch.average(ahead)
        return value

    def _reward(self, batch: Batch, y: Array) -> Array:
        if self.equations.random_reward:
            return batch.average(self.equations.reward(*batch.expand(y)))
        return self.equations.reward(batch.X, y)

    def _discount(self, batch: Batch, y: Array) -> Array | float:
        """The factor outside the expectation. Of a random discount it tells only if that is 0."""
        if self.equations.random_discount:
            return 1.0 * (batch.average(self._discount_by_node(batch, y)) != 0)
        return self.equations.discount_at(batch.X, y)

    def _discount_by_node(self, batch: Batch, y: Array) -> Array:
        """The factor inside the expectation, with one row per state and node."""
        if self.equations.random_discount:
            return np.asarray(self.equations.discount_at(*batch.expand(y)))
        return np.ones((batch.n_nodes * len(y), 1))

    def _aggregated(self, f: Function, batch: Batch, y: Array) -> Array:
        equations = self.equations
        alone = equations.reward(batch.X, y)
        value = equations.aggregate(batch.X, y, self._certain(f, batch, y, alone[:, 0] != -np.inf))
        lost = np.flatnonzero(np.isnan(value) & ~np.isnan(alone))
        if len(lost):  # Where the problem ends, the future need not be defined.
            value = np.array(value)
            lost = lost[equations.ends(batch.X[lost], y[lost]) | (alone[lost, 0] == -np.inf)]
            value[lost] = alone[lost]
        return value

    def _certain(self, f: Function, batch: Batch, y: Array, wanted: Array) -> Array:
        """The certainty equivalent of next period's value; NaN at rows that are not ``wanted``."""
        if not wanted.all():
            certain = np.full((len(y), 1), np.nan)
            if len(rows := np.flatnonzero(wanted)):
                certain[rows] = self._certain(f, batch[rows], take_rows(y, rows), wanted[rows])
            return certain
        return self.equations.inverse_risk_transform(self._expected(f, batch, y))

    def _expected(self, f: Function, batch: Batch, y: Array) -> Array:
        return batch.average(self.equations.risk_transform(self._values_ahead(f, batch, y)))

    def _values_ahead(self, f: Function, batch: Batch, y: Array) -> Array:
        return f(self._next_states(batch, y))

    def _next_states(self, batch: Batch, y: Array) -> Array:
        expanded = batch.expand(y)
        x_next, unlisted = self.equations.advance(*expanded)
        if unlisted is not None:
            self.equations.refuse_unlisted(*expanded, x_next, unlisted & batch.possible())
        return x_next

    def future_slopes(self, f: Function, batch: Batch, y: Array, chance: Array) -> Sensitivity:
        """How ``chance`` times the worth of the controls ``y`` depends on f."""
        q, n, factor = batch.n_nodes, len(y), chance[:, None] * self._discount(batch, y)
        if (factor != 0).all():
            return self._slopes(f, batch, y, factor)
        points, weights = tile_rows(batch.X, q), np.zeros((q, n, 1, 1))
        if len(rows := np.flatnonzero(factor)):
            some = self._slopes(f, batch[rows], y[rows], factor[rows])
            points[by_outcome(rows, q, n)], weights[:, rows] = some
        return Sensitivity(points, weights)

    def _slopes(self, f: Function, batch: Batch, y: Array, factor: Array) -> Sensitivity:
        x_next = self._next_states(batch, y)
        weights = self._weights_ahead(batch.evaluator(f), batch, y, factor)
        idle = ~weights.ravel().astype(bool)
        if idle.any():  # A move that cannot happen may lead anywhere.
            x_next = np.where(idle[:, None], tile_rows(batch.X, batch.n_nodes), x_next)
        return Sensitivity(x_next, weights)

    def _weights_ahead(self, f: Function, batch: Batch, y: Array, factor: Array) -> Array:
        """How ``factor`` times the worth of the future depends on its value at each node."""
        equations, by_value = self.equations, self._discount_by_node(batch, y)
        if not equations.is_linear:
            values, g = self._values_ahead(f, batch, y), equations.risk_transform
            certain = equations.inverse_risk_transform(batch.average(g(values)))
            by_value = relative_slope(g, values)
            factor = factor / relative_slope(g, certain)
            if equations.aggregates:
                factor *= relative_slope(partial(equations.aggregate, batch.X, y), certain)
        weights = batch.weigh(by_value[:, :, None]) * factor[:, :, None]
        return weights if equations.is_linear else np.nan_to_num(weights, posinf=0, neginf=0)

    def maximize(self, f: Function, batch: Batch) -> tuple[Array, Array]:
        """The best controls ``(n, k)``, and the value of choosing. The search starts from the last.

        With taste shocks these are the controls of the likeliest action, and the expected maximum.
        """
        return self._maximize(f, batch, in_step=True)

    def _maximize(self, f: Function, batch: Batch, in_step: bool) -> tuple[Array, Array]:
        equations, quickly = self.equations, None
        if equations.averages_first and (expected := averaged(f)) is not None:
            quickly = partial(self.worth, expected, batch.holding_the_chain())
        table = (
            None if equations.sees_shocks else action_table(equations, batch, f, self._next_states)
        )
        chooser = Chooser(equations, batch, partial(self.worth, f, batch), quickly, in_step)
        found = chooser.choose(table.worth_under(f) if table else None)
        return self._remember(found if in_step else self._without_stalling(f, batch, found), batch)

    @cached_property
    def _may_stay(self) -> bool:
        """Whether a state can come back, as it cannot in a finite life."""
        return not self.stages or any(stage.cyclic for stage in self.stages)

    def _without_stalling(self, f: Function, batch: Batch, found: Choice) -> Choice:
        equations = self.equations
        may_stall = equations.discount is None and not equations.aggregates
        if not (may_stall and equations.only_actions and equations.taste_shock is None):
            return found
        if not self._may_stay:
            return found
        best = Stalling(equations, partial(self.worth, f), batch).best_actions(found.best[0], f)
        assert equations.actions is not None
        controls = np.where(np.isnan(found.controls), np.nan, equations.actions[best])
        return replace(found, controls=controls, options=controls[None], best=best[None])

    @staticmethod
    def _remember(found: Choice, batch: Batch) -> tuple[Array, Array]:
        batch.memory.update(controls=found.controls, options=(found.options, found.chances))
        batch.memory.update(starts=found.starts, best=found.best[0], trials=found.trials)
        return found.controls, found.value

    def policy(self, f: Function, batch: Batch) -> Array:
        """The controls that are best when f is tomorrow's value."""
        return self._maximize(f, batch, in_step=False)[0]

    def options(self, f: Function, batch: Batch) -> tuple[Array, Array]:
        """As :meth:`BoundOperator.options`."""
        if self.equations.taste_shock is None:
            return super().options(f, batch)
        self._maximize(f, batch, in_step=False)
        return batch.memory["options"]

    def control_scales(self, x: Array, y: Array, size: Array) -> Array:
        """The change in each control that upsets its first-order condition, up to ``size``."""
        return marginal_reward_scales(self.equations, x, y, size)

    def idle_shifts(self, f: Function, batch: Batch, old: Array, new: Array) -> Array:
        """Mark the controls that could go back from ``new`` to ``old`` at no loss under f."""
        best, idle = self.worth(f, batch, new), np.zeros(new.shape, bool)
        for j in range(self.equations.n_action_columns, new.shape[1]):
            back = np.where(np.arange(new.shape[1]) == j, old, new)
            idle[:, j] = abs(best - self.worth(f, batch, back)) <= _NO_LOSS * abs(best)
        return idle

    def refute(
        self, X: Array, values: Array, size: float, policy: Function
    ) -> tuple[Array, str, str] | None:
        """Recognise the roots of a recursive utility's equation that are no values."""
        return false_value(self.equations, X, values[:, :1], size, policy)

    def describe_failure(self) -> str:
        overflow = ", or its risk_transform overflows," * self.equations.transforms
        return f"{self.name} has no feasible choice with a finite value{overflow}"


def relative_slope(func: Callable[[Array], Array], at: Array) -> Array:
    h = _DIFFERENCE * nonzero(np.maximum(abs(at), _LEAST * np.fmax.reduce(abs(at), None)))
    return (func(at + h) - func(at - h)) / (2 * h)
