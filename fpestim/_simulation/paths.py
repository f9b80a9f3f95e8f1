"""Advancing simulated paths.

A period costs some calls however few the paths are, so one long path is cut into pieces that
advance side by side. Each starts from a guess, and then again from where the one before has ended,
until none moves. The result is the path itself, provided that the model forgets where it started.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np

from .._numerics.arrays import Array, nonzero
from .._records import Fit, Policy
from .._refusals import REFUSALS, raise_if_ours
from .._validation import describe_state
from ..exceptions import DivergenceError
from ..problems._equations import Equations
from .simulation import Simulation
from .tabulated import tabulated_policy

#: The shortest piece, the most that advance together, and the fewest that are worth the sweeps.
_MIN_LENGTH, _MAX_PIECES, _MIN_PIECES = 250, 400, 12
#: Two states are one if they differ by this share of the variable's size.
_SAME = 1e-13
#: A sweep is over when it meets the one before, which is looked for at this interval.
_INTERVAL = 16
#: The model does not forget if a sweep leaves this share of the distance between the starts.
_REMEMBERED = 0.5


def run_paths(
    equations: Equations,
    policies: Iterator[Policy],
    x: Array,
    draws: Array,
    restarts: Array | None = None,
    shocks: Array | None = None,
) -> Simulation:
    """Advance all paths together from the states ``x``, for as many periods as there are draws.

    A path on which the problem ends goes on from its row of ``restarts``, if those are given.
    ``shocks`` take the place of those that the draws would give.
    """
    paths = _Paths.empty(equations, draws, shocks)
    paths.advance(policies, x, restarts)
    return paths.result()


def simulate(
    fit: Fit, x: Array, draws: Array, restarts: Array | None = None, shocks: Array | None = None
) -> Simulation:
    """Simulate a solution in the quickest way: from a table of its policy, or in pieces."""
    table, equations = tabulated_policy(fit, *draws.shape[:2]), fit.equations
    if fit.horizon is None and restarts is None:
        found = _in_pieces(equations, lambda: table or next(fit.policies()), x, draws, shocks)
        if found is not None:
            return found
    return run_paths(
        equations, repeat(table) if table else fit.policies(), x, draws, restarts, shocks
    )


def _in_pieces(
    equations: Equations, policy: Callable[[], Policy], x: Array, draws: Array, shocks: Array | None
) -> Simulation | None:
    """Advance the pieces of long paths side by side; ``None`` if that does not pay or settle."""
    n_periods, n_paths = draws.shape[:2]
    n_pieces = min(n_periods // _MIN_LENGTH, _MAX_PIECES // n_paths)
    if n_pieces < _MIN_PIECES:
        return None
    length = -(-n_periods // n_pieces)

    def cut(series: Array) -> Array:
        """Return each piece ends with the first period of the next."""
        periods = np.arange(length + 1)[:, None] + length * np.arange(n_pieces)
        return series[np.minimum(periods, len(series) - 1)].reshape(length + 1, -1, series.shape[2])

    paths = _Paths.empty(equations, cut(draws), None if shocks is None else cut(shocks))
    starts, distance = np.tile(x, (n_pieces, 1)), np.inf
    for sweep in range(n_pieces // 2):
        try:
            paths.advance(repeat(policy()), starts, None, until_met=sweep > 0)
        except (DivergenceError, *REFUSALS) as refusal:
            # A guessed start may lead where the path does not.
            raise_if_ours(refusal)
            return None
        following = np.vstack([x, paths.states[-1].T[:-n_paths]])
        gaps = abs(following - starts) / paths.sizes()
        if gaps.max() <= _SAME:
            return paths.joined(n_paths, n_periods).result()
        if sweep > 1 and gaps.mean() > _REMEMBERED * distance:
            break
        starts, distance = following, gaps.mean()
    return None


@dataclass(frozen=True, eq=False)
class _Paths:
    """What is recorded is ``(periods, variables, paths)``, so that a period is written at once."""

    equations: Equations
    draws: Array
    given: Array | None
    states: Array
    controls: Array
    shocks: Array

    @classmethod
    def empty(cls, equations: Equations, draws: Array, given: Array | None) -> "_Paths":
        space, (n_periods, n_paths) = equations.space, draws.shape[:2]
        widths = space.n_dims, equations.n_controls, space.shocks.n_dims
        return cls(equations, draws, given, *(np.empty((n_periods, k, n_paths)) for k in widths))

    def sizes(self) -> Array:
        return nonzero(abs(self.states[-1]).max(1))

    def advance(
        self, policies: Iterator[Policy], x: Array, restarts: Array | None, until_met: bool = False
    ) -> None:
        """Run through all periods or, with ``until_met``, until the recorded paths are met."""
        equations, space, last = self.equations, self.equations.space, len(self.draws) - 1
        x, slack = np.asfortranarray(x), _SAME * self.sizes() if until_met else 0.0
        with np.errstate(all="ignore"):
            for t, draws in enumerate(self.draws):
                looks = until_met and t and not t % _INTERVAL
                if looks and (abs(x - self.states[t].T) <= slack).all():
                    return
                y = next(policies)(x, draws)
                self.states[t], self.controls[t] = x.T, y.T
                if (finite := np.isfinite(y.sum())) and t < last:
                    eps = space.eps(x, y, draws) if self.given is None else self.given[t]
                    self.shocks[t] = eps.T
                    if restarts is None:
                        x = next_period(equations, x, y, eps, t)
                    else:
                        x = equations.move_on(x, y, eps, restarts)
                if not (finite and np.isfinite(x.sum())):
                    self._fail(t, int((~np.isfinite(x.sum(1) + y.sum(1))).argmax()))

    def _fail(self, period: int, path: int) -> None:
        state = describe_state(self.states[period, :, path], self.equations.space.names)
        raise DivergenceError(
            f"Simulated path {path} is not finite after period {period}, at the state {state}. The "
            "solution is unstable or infeasible there: widen the domain, or raise the accuracy."
        )

    def joined(self, n_paths: int, n_periods: int) -> "_Paths":
        """Put each path's pieces one after another."""

        def join(table: Array) -> Array:
            pieces = table[:-1].reshape(*table[:-1].shape[:2], -1, n_paths).transpose(2, 0, 1, 3)
            return pieces.reshape(-1, table.shape[1], n_paths)[:n_periods]

        return replace(
            self, states=join(self.states), controls=join(self.controls), shocks=join(self.shocks)
        )

    def result(self) -> Simulation:
        states, controls, shocks = (
            table.transpose(2, 0, 1) for table in (self.states, self.controls, self.shocks[:-1])
        )
        equations = self.equations
        return Simulation(states, controls, equations.space.names or (), equations.controls, shocks)


def next_period(equations: Equations, x: Array, y: Array, eps: Array, period: int) -> Array:
    x_next, unlisted = equations.advance(x, y, eps)
    if unlisted is not None:
        path = unlisted.argmax()
        raise ValueError(
            f"Simulated path {path} ends after period {period}. "
            f"{equations.describe_move(x[path], y[path], x_next[path])}. Simulate at most "
            f"{period + 1} periods, or give the problem a state in which to stay."
        )
    return x_next


def long_run_paths(
    fit: Fit, starts: Array, n_periods: int, burn_in: int, rng: Any, restarts: Array | None
) -> Simulation:
    """Simulate the long run: paths from ``starts``, without their first ``burn_in`` periods.

    A period of a finite horizon keeps its own policy throughout.
    """
    draws = fit.space.draw(burn_in + n_periods, len(starts), rng)
    policy = tabulated_policy(fit, *draws.shape[:2]) or next(fit.policies())
    paths = run_paths(fit.equations, repeat(policy), starts, draws, restarts)
    later = {name: getattr(paths, name)[:, burn_in:] for name in ("states", "controls", "shocks")}
    return replace(paths, **later)
