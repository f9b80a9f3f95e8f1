"""What users can do with a solution, whichever way it was found."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, map_blocks, squeeze_outputs
from .._numerics.random import make_generator
from .._records import SOURCES, Fit, digits
from .._simulation.coverage import describe_outside, warn_about_domain
from .._simulation.paths import next_period, run_paths, simulate
from .._simulation.shocks import add_impulse, check_shocks
from .._simulation.simulation import ImpulseResponse, Simulation
from .._simulation.stationary import Distribution, stationary_distribution
from .._simulation.tabulated import tabulated_policy
from .._validation import check_integer, check_size, describe_state
from .._warnings import is_called_by_the_library, warn
from ..exceptions import AccuracyWarning, DomainWarning

#: Shorter paths have not settled, so where they are says nothing about the box.
_SETTLED_PERIODS = 50
#: The default length of an impulse response.
_RESPONSE_PERIODS = 40
#: A state is far outside the box if it lies beyond it by this share of its width.
#: The tails of an ordinary simulation stay nearer.
_FAR = 0.25
_MAX_SAMPLES = 100_000_000


class SolutionMethods(ABC):
    """The methods that a ``Solution`` and a fitted solver share."""

    @abstractmethod
    def _fitted(self) -> Fit: ...

    @abstractmethod
    def _default_random_state(self) -> Any: ...

    def _check(self, X: Any, method: str) -> Array:
        return self._fitted().space.check(X, f"{type(self).__name__}.{method}")

    def predict(self, X: ArrayLike) -> Array:
        """The function f at the states ``X``: ``(n,)`` for one output, ``(n, m)`` for more."""
        fit, states = self._fitted(), self._check(X, "predict")
        if fit.operator.traits.predicts_policy:
            return squeeze_outputs(self.policy(states))
        _warn_if_far(fit, states)
        _warn_between_values(fit, states)
        return squeeze_outputs(fit.predict(states))

    def policy(self, X: ArrayLike) -> Array:
        """The model's controls at the states ``X``, ``(n, m)``, within their bounds.

        With taste shocks they are those of the likeliest action.
        """
        fit, states = self._fitted(), self._check(X, "policy")
        _warn_if_far(fit, states)
        controls = map_blocks(lambda rows: fit.policy(states[rows]), len(states), 4)
        failed = ~np.isfinite(controls).all(1)
        if failed.any():
            warn(
                f"The policy is NaN at {failed.sum()} of {len(states)} states: "
                f"{fit.operator.describe_failure()} at "
                f"{describe_state(states[failed.argmax()], fit.space.names)}.",
                RuntimeWarning,
            )
        return controls

    def choice_probabilities(self, X: ArrayLike) -> Array:
        """The probability of each of the model's ``actions`` at the states ``X``, ``(n, a)``.

        Without a ``taste_shock`` the best action has probability 1.
        """
        fit, states = self._fitted(), self._check(X, "choice_probabilities")
        actions = fit.equations.actions
        if actions is None:
            raise TypeError(f"{fit.operator.name} has no `actions` to choose from: use policy.")
        if fit.space.draws_actions:
            _warn_if_far(fit, states)
            return map_blocks(
                lambda rows: fit.options(states[rows])[1].T, len(states), len(actions)
            )
        chosen = self.policy(states)[:, None, : actions.shape[1]]
        first = (chosen == actions).all(2).argmax(1)[:, None]
        return np.where(np.isnan(chosen[:, :, 0]), np.nan, first == np.arange(len(actions)))

    def residuals(self, X: ArrayLike) -> Array:
        """How far the equations are from holding at the states ``X``, unit-free, ``(n, m)``.

        For a model's equations this is their residual, which is zero where a bound excuses it.
        For other operators it is Γf − f, relative to the size of f. Expectations use an accurate
        rule with positive weights that does not depend on the solver's own.
        """
        return self._fitted().residuals(self._check(X, "residuals"))

    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Digits of accuracy at the states ``X``: −log10 of the root mean square residual.

        It is ``-inf`` if the solver ran out of iterations or a residual cannot be evaluated, so
        that such a candidate never wins a search. ``y`` is ignored.
        """
        residuals = self.residuals(X)
        return -np.inf if self._fitted().ending.reason == "max_iter" else digits(residuals)

    def simulate(
        self,
        n_periods: int,
        *,
        n_paths: int = 1,
        initial_state: ArrayLike | None = None,
        shocks: ArrayLike | None = None,
        random_state: Any = None,
        max_samples: int = _MAX_SAMPLES,
    ) -> Simulation:
        """Simulate the model under its solution.

        Parameters
        ----------
        n_periods : int
            Periods per path, counting the initial state. Over a finite horizon each has its own
            policy, and there can be no more than are left.
        n_paths : int, default=1
            Paths advance together, so many cost little more than one.
        initial_state : array-like of shape (d,) or (n_paths, d), optional
            By default, the centre of the domain, with the first value of each discrete state.
        shocks : array-like of shape (n_periods - 1, s) or (n_paths, n_periods - 1, s), optional
            The ``eps`` that leads from each period to the next, in place of random ones. A last
            row for period ``n_periods - 1`` is allowed, and not used.
        random_state : int or Generator, optional
            By default, the solver's.
        max_samples : int, default=100_000_000
            More periods in all are refused.
        """
        fit = self._fitted()
        rng = self._generator(random_state)
        eps = None
        if shocks is not None:
            eps = check_shocks(fit.equations.space, shocks, check_integer(n_periods, "n_periods"))
            n_paths = eps.shape[1] if n_paths == 1 else n_paths
            if eps.shape[1] not in (1, check_integer(n_paths, "n_paths")):
                raise ValueError(f"shocks holds {eps.shape[1]} paths, but n_paths={n_paths}.")
            eps = np.broadcast_to(eps, (len(eps), n_paths, eps.shape[2]))
        x = first_states(fit, n_periods, n_paths, initial_state, max_samples)
        draws = fit.space.draw(n_periods, n_paths, rng)
        _check_horizon(fit, n_periods)
        paths = simulate(fit, x, draws, shocks=eps)
        if n_periods >= _SETTLED_PERIODS and not fit.simulated:
            late = paths.states[:, n_periods // 2 :].reshape(-1, x.shape[1])
            warn_about_domain(describe_outside(fit.space, late))
        return paths

    def impulse_response(
        self,
        shock: ArrayLike | None = None,
        *,
        n_periods: int | None = None,
        n_paths: int = 1000,
        initial_state: ArrayLike | None = None,
        random_state: Any = None,
        max_samples: int = _MAX_SAMPLES,
    ) -> ImpulseResponse:
        """The generalised impulse response: the mean effect of a shock on the paths from a state.

        Each path is simulated twice with the same draws, with and without the impulse.

        Parameters
        ----------
        shock : array-like of shape (s,), optional
            What is added to the first ``eps``. By default, one standard deviation of the first
            normal shock. For a Markov chain, or a finite law among several, it is the value that
            is taken; NaN leaves such a shock as it was drawn.
        n_periods : int, optional
            Periods of response, from the one in which the shock arrives: by default 40, or what
            is left of a finite horizon.
        n_paths : int, default=1000
        initial_state : array-like of shape (d,) or (n_paths, d), optional
            The state in the period before. By default, the centre of the domain.
        random_state, max_samples
            As in ``simulate``.
        """
        fit = self._fitted()
        if n_periods is None:
            left = _RESPONSE_PERIODS if fit.horizon is None else fit.horizon.periods_left - 1
            n_periods = min(max(left, 1), _RESPONSE_PERIODS)
        rng = self._generator(random_state)
        x = first_states(fit, n_periods, n_paths, initial_state, max_samples)
        draws = fit.space.draw(n_periods, n_paths, rng)
        _check_horizon(fit, n_periods + 1)
        y = next(fit.policies())(x, draws[0])
        later = np.vstack([draws[1:], fit.space.draw(1, len(x), rng)])
        eps = fit.space.eps(x, y, draws[0])

        table = tabulated_policy(fit, 2 * n_periods, len(x))

        def paths_after(eps: Array) -> Simulation:
            with np.errstate(all="ignore"):
                start = next_period(fit.equations, x, y, eps, 0)
            policies = repeat(table) if table else islice(fit.policies(), 1, None)
            return run_paths(fit.equations, policies, start, later)

        hit, calm = paths_after(add_impulse(fit.space, eps, shock)), paths_after(eps)
        states, controls = (
            (hit.states - calm.states).mean(0),
            (hit.controls - calm.controls).mean(0),
        )
        return ImpulseResponse(states, controls, hit.state_names, hit.control_names)

    def stationary_distribution(
        self,
        *,
        n_points: int | None = None,
        initial_state: ArrayLike | None = None,
        newborn: ArrayLike | None = None,
        random_state: Any = None,
    ) -> Distribution:
        """Where the model spends its time in the long run, under its solution.

        With up to two continuous states it is computed on a grid, without random draws. With more
        it is 20 observations of each of some simulated paths, after 500 periods.

        Parameters
        ----------
        n_points : int, optional
            Points of the grid per continuous state: by default 1,000 for one and 120 for two, or
            fewer with many discrete values. Beyond two, the number of paths: by default 500.
        initial_state : array-like of shape (d,) or (k, d), optional
            Where the economy starts. It matters only if there are several such distributions.
        newborn : array-like of shape (d,) or (k, d), optional
            Where the problem ends, as at a last age, the next life starts at one of these states.
            The result is then the cross-section of overlapping lives.
        random_state : int or Generator, optional
            By default, the solver's.
        """
        fit, caller = self._fitted(), "stationary_distribution"
        if n_points is not None:
            check_integer(n_points, "n_points", 2)
        start, born = (
            None if states is None else _some_states(fit, states, caller, name)
            for name, states in (("initial_state", initial_state), ("newborn", newborn))
        )
        return stationary_distribution(fit, n_points, start, born, self._generator(random_state))

    def _generator(self, random_state: Any) -> np.random.Generator:
        return make_generator(
            self._default_random_state() if random_state is None else random_state
        )


def first_states(
    fit: Fit, n_periods: int, n_paths: int, initial_state: Any, max_samples: int = _MAX_SAMPLES
) -> Array:
    """Check the user's arguments for a simulation, and return the first state of each path."""
    space = fit.equations.space
    size = check_integer(n_periods, "n_periods") * check_integer(n_paths, "n_paths")
    check_size(size, max_samples, "simulated states", "max_samples", "Lower n_periods or n_paths")
    x = space.spread(1)
    if initial_state is not None:
        x = _some_states(fit, initial_state, "simulate", "initial_state")
    if len(x) not in (1, n_paths):
        raise ValueError(f"initial_state has {len(x)} rows; expected 1, or n_paths={n_paths}.")
    return np.repeat(x, n_paths // len(x), axis=0)


def _some_states(fit: Fit, states: Any, caller: str, argument: str) -> Array:
    """Check one state, or a table of them."""
    if hasattr(states, "to_frame"):  # A pandas series: one state, with names.
        states = states.to_frame().T
    table = states if np.ndim(states) == 2 else np.atleast_2d(states)
    return fit.space.check(table, caller, argument)


def _warn_if_far(fit: Fit, X: Array) -> None:
    """Warn of states far beyond the box, unless a solver asks for them, as it does of ``init``."""
    box, d = fit.solved_box, fit.solved_box.n_dims
    lower, upper = box.lower, box.upper
    if fit.simulated:  # Its states follow the economy, wherever that goes.
        lower = np.minimum(lower, fit.states[:, :d].min(0))
        upper = np.maximum(upper, fit.states[:, :d].max(0))
    room = _FAR * (upper - lower)
    far = (X[:, :d] < lower - room) | (X[:, :d] > upper + room)
    if far.any() and not is_called_by_the_library():
        rows = far.any(1)
        warn(
            f"{rows.sum()} of {len(X)} states lie far outside {box!r}, on which the problem was "
            f"solved, such as {describe_state(X[rows.argmax()], fit.space.names)}. The result is "
            "extrapolated there, and solution_error_ does not cover it. Solve on a domain that "
            "holds these states.",
            DomainWarning,
        )


def _warn_between_values(fit: Fit, X: Array) -> None:
    box = fit.space.domain
    for j in fit.two_valued:
        if (abs(abs(box.to_cube(X[:, : box.n_dims])[:, j]) - 1) > 1e-6).any():
            warn(
                f"{(fit.space.names or ())[j]!r} only moves between {box.lower[j]:g} and "
                f"{box.upper[j]:g}, so the solution is accurate at those values alone. For others, "
                "give an approximator.",
                AccuracyWarning,
            )


def _check_horizon(fit: Fit, n_periods: int) -> None:
    if fit.horizon is not None and n_periods > fit.horizon.periods_left:
        raise ValueError(
            f"These paths need {n_periods} periods, but the horizon has only "
            f"{fit.horizon.periods_left} left, counting this one. Lower n_periods."
        )


@dataclass(frozen=True, repr=False, eq=False)
class Solution(SolutionMethods):
    """A solved problem, which never changes. Calling it is ``predict``.

    A fitted solver has one as ``solution_``, and ``backward_induction`` returns one per period.
    Every diagnostic and display takes a solution wherever it takes a fitted solver.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import TimeIteration
    >>> solution = FixedPointSolver(TimeIteration(BrockMirman())).fit().solution_
    >>> solution.policy([[1.0]]).round(6)
    array([[0.706]])
    """

    _fit: Fit
    _random_state: Any

    def _fitted(self) -> Fit:
        return self._fit

    def _default_random_state(self) -> Any:
        return self._random_state

    def __call__(self, X: ArrayLike) -> Array:
        return self.predict(X)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._fit.operator.name})"

    @property
    def approximator_(self) -> Any:
        """The fitted approximator."""
        return self._fit.function.estimator

    @property
    def solution_error_(self) -> float:
        """The estimated largest relative distance to the true solution; NaN if not assessed."""
        return np.nan if self._fit.estimate is None else self._fit.estimate.error

    @property
    def error_sources_(self) -> dict[str, float]:
        """The parts of ``solution_error_``, by their source."""
        assessment = self._fit.estimate
        return dict.fromkeys(SOURCES, np.nan) if assessment is None else dict(assessment.sources)

    @property
    def states_(self) -> Array:
        """A copy of the training states."""
        return np.array(self._fit.states)


def fit_of(solved: Any) -> Fit:
    """The record behind a solution or a fitted solver."""
    if not isinstance(solved, SolutionMethods):
        raise TypeError(
            f"Expected a Solution, a FixedPointSolver or a ProjectionSolver; got {solved!r}."
        )
    return solved._fitted()
