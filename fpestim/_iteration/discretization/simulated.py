"""Training states that come from simulating the current iterate.

Simulating costs far more than a step, and the solution depends only weakly on the states. So the
states are held while the iteration gains two digits on them, and are then simulated again with
the same shocks. Convergence needs a step, right after a simulation, that is within tolerance:
the fixed point is that of Marcet and Marshall (1994), who simulate at every step.
"""

import copy
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.random import make_generator, sobol_points, sobol_seed
from ..._records import Iterate
from ..._validation import describe_state
from ...approximators._base import Tuning
from ...integrators import RealizedShock
from ...operators import Batch
from ...operators._batch import Function
from ...operators._bound import drawn_controls
from ...problems._space import StateSpace
from ...spaces import Box, Normal
from .fixed import Discretization
from .retuning import Retuning
from .types import BoundParts, Refresh
from .workers import Workers

#: The error at which the box is left for simulated states, and the most at which they are kept.
_FIRST_GOAL = 1e-3
#: The states are simulated again when the error has fallen to this share.
_GAIN = 0.01
#: Before the first simulation the states fill this share of the box, where a rough start is safe.
_INNER_SHARE = 0.5
#: Their number: this many, or in many dimensions this multiple of d², to pin down a quadratic.
_MIN_FIRST_STATES, _FIRST_STATES_PER_SQUARE = 512, 8
#: States of the box that stay beside simulated ones, where those alone say too little.
_BOX_STATES_PER_DIM = 32
#: Paths are confined to the box scaled by this, once for each simulation so far, up to a limit.
_WIDENING, _MAX_WIDENINGS = 4.0, 6
#: Paths that still escape after this many simulations will not be cured by more.
_PATIENCE = 8
#: The last periods, and the paths, in which a drift is looked for; and the fewest that tell.
_ENDING_PERIODS, _ENDING_PATHS, _MIN_ENDING = 30, 200, 10
#: A runaway is this many half-widths out, gains this share each period, and nearly always gains.
_FAR_OUT, _MIN_DRIFT, _STEADY = 2.0, 1e-3, 0.9


class Simulated(Discretization):
    """The map on simulated states. With ``every_step`` they are simulated anew at each step."""

    simulates = True

    def __init__(
        self, parts: BoundParts, workers: Workers, retuning: Retuning, every_step: bool
    ) -> None:
        super().__init__(parts, workers, retuning)
        space, sampler, d = self.space, parts.sampler, self.space.domain.n_dims
        self._every_step = every_step
        self._realizes = isinstance(parts.integrator, RealizedShock) and space.law is not None
        rng, given = make_generator(sobol_seed(sampler.random_state)), sampler.initial_states
        n_periods, n_paths = sampler.draws_shape()
        self._draws = space.draw(n_periods, n_paths, rng)
        self._origins = space.spread(1)
        if given is not None:
            self._origins = space.check(given, "ErgodicSampler", "initial_states")
        self._n_simulations, self._goal = 0, _FIRST_GOAL
        #: Whether the step that was just taken is the first on newly simulated states.
        self._just_moved = False
        self._escape: Array | None = None
        self._runaway: int | None = None

        # A rough start may simulate to a single point, or explode: first improve it on the box.
        # A maximiser needs all of it, to know that distant choices are worse.
        maximizes = self.operator.traits.maximizes
        box = space.domain.scaled(1.0 if maximizes else _INNER_SHARE)
        n = min(self._draws[..., 0].size, max(_MIN_FIRST_STATES, _FIRST_STATES_PER_SQUARE * d**2))
        self.place(box.from_uniform(sobol_points(n, d, rng)))

        # A flexible fit says nothing away from its states, which is where a maximiser looks.
        flexible = maximizes and not self.function.can.has_nodes
        # Without shocks every path settles at one point, which says nothing about f's slope.
        deterministic = given is None and not _has_risk(space) and not self._realizes
        n_kept = _BOX_STATES_PER_DIM * d if flexible or deterministic else 0
        self._box_states = self.states[:n_kept]

    def place(
        self, states: Array, tuning: Tuning | None = None, realized: Array | None = None
    ) -> None:
        if self._realizes and realized is None:
            realized = np.tile(self.space.law.mean, (len(states), 1))
        super().place(states, tuning, realized)

    def begin(self, start: Function | Array, solved: bool = False) -> Array:
        if solved and callable(start):
            self._simulate(start)
        return super().begin(start, solved)

    def _simulate(self, f: Function) -> None:
        """Simulate the economy under f, and move the map to the states that it visits."""
        space, operator, d = self.space, self.operator, self.space.domain.n_dims
        origins = self._origins
        # Bounds contain a path that explodes. They widen at each simulation, and must end unused.
        limits = space.domain.scaled(_WIDENING ** min(self._n_simulations + 1, _MAX_WIDENINGS))
        lower = np.minimum(limits.lower, origins[:, :d].min(0))
        upper = np.maximum(limits.upper, origins[:, :d].max(0))
        self._escape = None
        memory: dict[str, Any] = {}
        ending: deque[Array] = deque(maxlen=_ENDING_PERIODS)

        def advance(x: Array, draws: Array) -> Array:
            ending.append(x[:_ENDING_PATHS, :d].copy())
            batch = replace(Batch.of(space, x, self.parts.rule), memory=memory)
            y = drawn_controls(operator, f, batch, draws)
            restarts = np.arange(len(x)) % len(origins)
            following = operator.equations.move_on(x, y, space.eps(x, y, draws), origins[restarts])
            inside = ((following[:, :d] >= lower) & (following[:, :d] <= upper)).all(1)
            if inside.all():
                return following
            self._escape = x[inside.argmin()]
            return np.where(inside[:, None], following, origins[restarts])

        states, shocks = self.parts.sampler.sample_paths(origins, self._draws, advance)
        long_enough = len(ending) >= _MIN_ENDING
        self._runaway = _runaway(space.domain, np.array(ending)) if long_enough else None
        if not self._n_simulations:  # What was tuned on the box is tuned again.
            self._retuning = Retuning(self._retuning.plan, self._retuning.tol)
        realized = shocks[:, : space.law.n_dims] if self._realizes else None
        self.place(np.vstack([states[:, :d], self._box_states]), self.function.tuning, realized)
        self._n_simulations += 1
        self._just_moved = True

    def refresh(self, iteration: int, values: Array, error: float) -> Refresh | None:
        if not self._simulation_due(error):
            return super().refresh(iteration, values, error)
        first, old = not self._n_simulations, copy.deepcopy(self.fit(values))
        # What the fit leaves unexplained belongs to each row's shocks, and moves with the row.
        unexplained = 0.0 if first else values - old(self.batch.X)
        self._simulate(old)
        return Refresh(old(self.batch.X) + unexplained, relocated=first)

    def _simulation_due(self, error: float) -> bool:
        tol, just_moved = self._retuning.tol, self._just_moved
        self._just_moved = False
        if just_moved:
            self._goal = min(max(_GAIN * error, tol / 2), _FIRST_GOAL)
            if error <= tol and (self._escape is None or self._n_simulations > _PATIENCE):
                return False
        return error <= max(self._goal, tol) or (self._every_step and self._n_simulations > 0)

    def obstacle(self) -> str | None:
        if self._escape is not None:
            return (
                "simulated paths still explode or become infeasible, for instance after the state "
                f"{describe_state(self._escape, self.space.names)}, and had to be restarted"
            )
        if self._runaway is None:
            return None
        name = (self.space.names or ())[self._runaway]
        return (
            f"simulated paths have left the domain in {name!r} and are still moving away, as "
            "they do at a root that violates transversality (if they are only slow to "
            "settle, raise burn_in or move the domain)"
        )

    def _progress(self) -> dict[str, float]:
        return {"simulations": self._n_simulations, "next_simulation_at": self._goal}

    def restore(self, iterate: Iterate) -> Array:
        self._n_simulations = int(iterate.progress["simulations"])
        self._goal = iterate.progress["next_simulation_at"]
        return super().restore(iterate)


def _runaway(domain: Box, paths: Array) -> int | None:
    """Find a variable of the ``(T, n, d)`` paths that is far outside the box and moves on."""
    distance = abs(paths - domain.center) / domain.half_width
    moves, level = np.diff(distance, axis=0), np.median(distance, axis=(0, 1))
    drift, rising = moves.mean((0, 1)), (moves > 0).mean((0, 1))
    leaving = (level > _FAR_OUT) & (drift > _MIN_DRIFT * level) & (rising > _STEADY)
    return int(leaving.argmax()) if leaving.any() else None


def _has_risk(space: StateSpace) -> bool:
    if not space.shocks.is_plain or space.draws_actions:
        return True
    return space.law.rank > 0 if isinstance(space.law, Normal) else space.law is not None
