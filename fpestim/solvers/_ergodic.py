"""Training states that come from simulating the current iterate.

Simulating costs far more than a step, and the solution depends only weakly on the states. So the
states are held while the iteration gains two digits on them, and are then simulated again with
the same shocks. Convergence needs a step, right after a simulation, that is within tolerance:
the fixed point is that of Marcet and Marshall (1994), who simulate at every step.
"""

import copy
from collections import deque
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.random import make_generator, sobol_points
from .._validation import describe_state
from ..operators._batch import Batch, Function
from ..problems._space import StateSpace
from ..spaces import Box, Normal
from ._discretization import Discretization, Iterate, Retuning


class Simulated(Discretization):
    def configure(self, sampler: Any, realizes: bool, every_step: bool) -> None:
        space = self.space
        self.sampler, self.realizes, self.every_step = (
            sampler,
            realizes and space.law is not None,
            every_step,
        )
        self.rng = make_generator(sampler.random_state)
        n_periods, n_paths = sampler.draws_shape()
        self.draws = space.draw(n_periods, n_paths, self.rng)
        given = sampler.initial_states
        self.origins = (
            space.spread(1)
            if given is None
            else space.check(given, "ErgodicSampler", "initial_states")
        )
        self.n_moves, self.moved_at, self.goal = 0, -1, 1e-3
        self.escape: Array | None = None
        self.runaway: int | None = None
        # A rough start may simulate to a single point, or explode: first improve it on the box.
        # A maximiser needs all of it, to know that distant choices are worse.
        n = min(self.draws[..., 0].size, max(512, 8 * space.domain.n_dims**2))
        self.place(
            space.domain.scaled(1.0 if self.operator._maximizes else 0.5).from_uniform(
                sobol_points(n, space.domain.n_dims, self.rng)
            )
        )

        # A flexible fit says nothing away from its states, which is where a maximiser looks.
        flexible = self.operator._maximizes and not hasattr(self.function.estimator, "nodes")
        # Without shocks every path settles at one point, which says nothing about f's slope.
        still = given is None and not _has_risk(space) and not self.realizes
        self.outposts = self.states[: 32 * space.domain.n_dims * (flexible or still)]

    def place(self, states: Array, tuning: Any = None, realized: Array | None = None) -> None:
        if self.realizes and realized is None:
            realized = self.space.typical_shocks(states)
        super().place(states, tuning, realized)

    def begin(self, start: Function | Array, fitted: bool = False) -> Array:
        if fitted and callable(start):
            self._simulate(start)
        return super().begin(start, fitted)

    def _simulate(self, f: Function) -> None:
        space, operator, d = self.space, self.operator, self.space.domain.n_dims
        # Bounds contain a path that explodes. They widen at each simulation, and must end unused.
        limits = space.domain.scaled(4.0 ** min(self.n_moves + 1, 6))
        lower = np.minimum(limits.lower, self.origins[:, :d].min(0))
        upper = np.maximum(limits.upper, self.origins[:, :d].max(0))
        self.escape = None
        memory: dict[str, Any] = {}
        ending: deque[Array] = deque(maxlen=30)

        def advance(x: Array, draws: Array) -> Array:
            ending.append(x[:200, :d].copy())
            batch = Batch.of(space, x, self.rule)
            batch.memory = memory
            following = operator._equations.transition(
                x, operator._policy(f, batch), space.shocks(x, draws)
            )
            inside = ((following[:, :d] >= lower) & (following[:, :d] <= upper)).all(1)
            if inside.all():
                return following
            self.escape = x[inside.argmin()]
            return np.where(
                inside[:, None], following, self.origins[np.arange(len(x)) % len(self.origins)]
            )

        states, following = self.sampler.sample_paths(self.origins, self.draws, advance)
        self.runaway = _runaway(space.domain, np.array(ending)) if len(ending) > 9 else None
        if not self.n_moves:
            self.retuning, self.generation = Retuning(self.retuning.plan, self.retuning.tol), 1
        self.place(
            np.vstack([states[:, :d], self.outposts]),
            self.function.tuning,
            following if self.realizes else None,
        )
        self.n_moves += 1

    def refresh(self, iteration: int, values: Array, error: float) -> Array | None:
        tol, just_moved = self.retuning.tol, self.n_moves and self.moved_at in (-1, iteration - 1)
        if just_moved:
            self.moved_at = iteration - 1
            self.goal = min(max(0.01 * error, 0.5 * tol), 1e-3)
            if error <= tol and (self.escape is None or self.n_moves > 8):
                return super().refresh(iteration, values, error)
        if error > max(self.goal, tol) and not (self.every_step and self.n_moves):
            return super().refresh(iteration, values, error)
        self.fit(values)
        # What the fit leaves unexplained belongs to each row's shocks, and moves with the row.
        unexplained = values - self.function(self.batch.X) if self.n_moves else 0.0
        old = copy.deepcopy(self.function)
        self._simulate(old)
        self.moved_at = iteration
        return old(self.batch.X) + unexplained

    def obstacle(self) -> str | None:
        if self.escape is None and self.runaway is not None:
            name = (self.space.names or ())[self.runaway]
            return (
                f"simulated paths have left the domain in {name!r} and are still moving away, as "
                "they do at a root that violates transversality (if they are only slow to "
                "settle, raise burn_in or move the domain)"
            )
        if self.escape is None:
            return None
        return (
            "simulated paths still explode or become infeasible, for instance after the state "
            f"{describe_state(self.escape, self.space.names)}, and had to be restarted"
        )

    def snapshot(self, values: Array) -> Iterate:
        iterate = super().snapshot(values)
        iterate.progress |= {"simulations": self.n_moves, "next_simulation_at": self.goal}
        return iterate

    def restore(self, iterate: Iterate) -> Array:
        self.n_moves, self.moved_at = int(iterate.progress["simulations"]), -2
        self.goal = iterate.progress["next_simulation_at"]
        return super().restore(iterate)


def _runaway(domain: Box, paths: Array) -> int | None:
    """A variable that lies far outside the box and steadily moves on, in ``(T, n, d)`` paths."""
    distance = abs(paths - (domain.lower + domain.upper) / 2) / domain.half_width
    moves, level = np.diff(distance, axis=0), np.median(distance, axis=(0, 1))
    drift = moves.mean((0, 1))
    leaving = (level > 2) & (drift > 1e-3 * level) & ((moves > 0).mean((0, 1)) > 0.9)
    return int(leaving.argmax()) if leaving.any() else None


def _has_risk(space: StateSpace) -> bool:
    if isinstance(space.law, Normal):
        return space.law.rank > 0
    return space.law is not None or space.chain is not None
