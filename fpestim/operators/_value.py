"""The Bellman operator, a contraction in the sup norm whose modulus is the discount factor."""

from functools import partial

import numpy as np

from .._numerics.arrays import Array, map_blocks, row_blocks
from .._numerics.maximize import evaluate_copies, maximize
from ..problems._equations import BellmanEquations
from ._base import Effort, ModelOperator, constant_function
from ._batch import Batch, Function, Sensitivity
from ._rest import reward_at_rest


class ValueIteration(ModelOperator):
    """f is the value function. One step maximises reward plus discounted expected value.

    The maximisation needs no derivatives, starts from the last controls, and lands exactly on a
    bound that binds. With one control it scans the whole interval first. Under the solver's
    default acceleration each step is followed by the exact evaluation of its policy, which is
    Newton's method, so the work hardly depends on the discount factor.

    Parameters
    ----------
    model : BellmanModel

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.problems import BellmanModel
    >>> from fpestim.spaces import MarkovChain
    >>> class Shop(BellmanModel):  # Open only in good times.
    ...     states, controls, discount, actions = ("profit",), ("open",), 0.9, [0, 1]
    ...     shocks = MarkovChain([-1, 1], [[0.5, 0.5], [0.5, 0.5]])
    ...
    ...     def reward(self, x, y):
    ...         return x * y
    >>> FixedPointSolver(ValueIteration(Shop())).fit().predict([[-1], [1]]).round(6)
    array([4.5, 5.5])
    """

    _equations_class = BellmanEquations
    _equations: BellmanEquations
    _maximizes = True

    def _count_outputs(self) -> int:
        return 1

    def _start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        """The value of one period's reward for ever: under ``policy``, or with the state held."""
        equations = self._equations
        reward = reward_at_rest(equations, batch.X) if policy is None else None
        if reward is None and equations.has_guess:
            reward = equations.reward(batch.X, (policy or equations.guess)(batch.X))
        if reward is None or not np.isfinite(reward).all():
            return constant_function(np.zeros(1))
        return reward / (1 - equations.discount)

    def _worth(self, f: Function, batch: Batch, y: Array, rows: Array) -> Array:
        """Reward plus discounted expected value, for controls ``y`` at some of the states."""
        equations, q = self._equations, batch.n_nodes

        def block(some: slice) -> Array:
            part = batch[rows[some]]
            future = part.average(f(equations.transition(*part.expand(y[some])), q))
            return equations.reward(part.X, y[some]) + equations.discount * future

        return map_blocks(block, len(y), 4 * q * self._width)[:, 0]

    def _maximize(self, f: Function, batch: Batch) -> tuple[Array, Array]:
        equations, n = self._equations, len(batch.X)
        start = batch.memory.get("controls")
        y, value = np.empty((n, equations.n_controls)), np.empty(n)
        actions = equations.actions
        for rows in row_blocks(n, 40 if actions is None else len(actions) // 4):
            part = batch[rows]
            worth = partial(self._worth, f, part)
            if actions is None:
                bounds = equations.bounds(part.X)
                assert bounds is not None
                guess = equations.guess(part.X) if start is None else start[rows]
                y[rows], value[rows] = maximize(worth, np.nan_to_num(guess), *bounds)
            else:
                trials = np.broadcast_to(actions[:, None], (len(actions), *y[rows].shape))
                found = evaluate_copies(worth, trials, np.arange(len(part.X)))
                best = found.max(0)
                # The first of the choices that tie to rounding, so that the policy is stable.
                y[rows] = actions[(found >= best - 1e-14 * abs(best)).argmax(0)]
                value[rows] = np.where(best > -np.inf, best, np.nan)
        batch.memory["controls"] = y
        return np.where(np.isnan(value)[:, None], np.nan, y), value

    def _step(self, f: Function, batch: Batch, guess: Array | None, effort: Effort) -> Array:
        return self._maximize(f, batch)[1][:, None]

    def _policy(self, f: Function, batch: Batch) -> Array:
        return self._maximize(f, batch)[0]

    def _linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        """By the envelope theorem, the policy may be held fixed."""
        x_next = self._equations.transition(*batch.expand(batch.memory["controls"]))
        weights = batch.weigh(np.full((len(x_next), 1, 1), self._equations.discount))
        return [Sensitivity(x_next, weights)]

    def _failure(self) -> str:
        return f"{self._equations.name} has no feasible choice with a finite value"
