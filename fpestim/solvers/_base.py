"""What can be done with a solution, whichever solver found it."""

import copy
import dataclasses
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._numerics.arrays import Array, map_blocks, squeeze_outputs
from .._numerics.random import make_generator
from .._validation import check_integer, check_size, check_states, describe_state
from ..integrators import Rule
from ..operators import Operator
from ..operators._base import constant_function
from ..operators._batch import Batch, CheckedCallable, Function
from ..problems._equations import Equations
from ..spaces import Normal
from ._approximation import Approximation
from ._coverage import describe_outside, warn_about_domain
from ._defaults import scoring_rule
from ._linear import linear_policy
from ._simulation import ImpulseResponse, Simulation, policy_of, run_paths
from ._stopping import HISTORY


class BaseSolver(BaseEstimator):
    init: Any
    random_state: Any
    warm_start: bool
    tol: float

    _operator: Operator
    _function: Approximation
    _rule: Rule | None
    _seed: int
    states_: Array
    stop_reason_: str
    error_estimate_: float

    def predict(self, X: ArrayLike) -> Array:
        """The function f at the states ``X``: ``(n,)`` for one output, ``(n, m)`` for more."""
        states = self._check(X, "predict")
        return squeeze_outputs(self._function(states))

    def policy(self, X: ArrayLike) -> Array:
        """The model's controls at the states ``X``, ``(n, m)``, within their bounds."""
        states = self._check(X, "policy")
        controls = map_blocks(lambda rows: self._policy_function()(states[rows]), len(states), 4)
        failed = ~np.isfinite(controls).all(1)
        if failed.any():
            warnings.warn(
                f"The policy is NaN at {failed.sum()} of {len(states)} states: "
                f"{self._operator._failure()} at "
                f"{describe_state(states[failed.argmax()], self._operator._space.names)}.",
                RuntimeWarning,
                stacklevel=2,
            )
        return controls

    def residuals(self, X: ArrayLike) -> Array:
        """How far the equations are from holding at the states ``X``, unit-free, ``(n, m)``.

        For a model's equations this is their residual, which is zero where a bound excuses it.
        For other operators it is Γf − f, relative to the size of f. Expectations use an accurate
        rule with positive weights that does not depend on the solver's own.
        """
        states = self._check(X, "residuals")
        return residuals_of(self._operator, self._function, self.states_, states)

    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Digits of accuracy at the states ``X``: −log10 of the root mean square residual.

        It is ``-inf`` if the solver ran out of iterations or a residual cannot be evaluated, so
        that such a candidate never wins a search. ``y`` is ignored.
        """
        residuals = self.residuals(X)
        return -np.inf if self.stop_reason_ == "max_iter" else digits(residuals)

    def simulate(
        self,
        n_periods: int,
        *,
        n_paths: int = 1,
        initial_state: ArrayLike | None = None,
        random_state: Any = None,
        max_samples: int = 100_000_000,
    ) -> Simulation:
        """Simulate the model under its solution.

        Parameters
        ----------
        n_periods : int
            Periods per path, counting the initial state.
        n_paths : int, default=1
            Paths advance together, so many cost little more than one.
        initial_state : array-like of shape (d,) or (n_paths, d), optional
            By default, the centre of the domain.
        random_state : int or Generator, optional
            By default, the solver's.
        max_samples : int, default=100_000_000
            More periods in all are refused.
        """
        x, draws = self._start_paths(n_periods, n_paths, initial_state, random_state, max_samples)
        paths = run_paths(self._model(), self._policy_function(), x, draws[:-1])
        if n_periods >= 50 and not hasattr(getattr(self, "sampler_", None), "sample_paths"):
            late = paths.states[:, n_periods // 2 :].reshape(-1, x.shape[1])
            warn_about_domain(describe_outside(self._operator._space, late), 2)
        return paths

    def impulse_response(
        self,
        shock: ArrayLike | None = None,
        *,
        n_periods: int = 40,
        n_paths: int = 1000,
        initial_state: ArrayLike | None = None,
        random_state: Any = None,
        max_samples: int = 100_000_000,
    ) -> ImpulseResponse:
        """The generalised impulse response: the mean effect of a shock on the paths from a state.

        Each path is simulated twice with the same draws, with and without the impulse.

        Parameters
        ----------
        shock : array-like of shape (s,), optional
            What is added to the first ``eps``. By default, one standard deviation of the first
            normal shock. With a Markov chain it is the value to which the chain moves.
        n_periods : int, default=40
            Periods of response, from the one in which the shock arrives.
        n_paths : int, default=1000
        initial_state : array-like of shape (d,) or (n_paths, d), optional
            The state in the period before. By default, the centre of the domain.
        random_state, max_samples
            As in ``simulate``.
        """
        x, draws = self._start_paths(n_periods, n_paths, initial_state, random_state, max_samples)
        equations, policy = self._model(), self._policy_function()
        eps = equations.space.shocks(x, draws[0])
        with np.errstate(all="ignore"):
            y = policy(x)
            starts = [equations.transition(x, y, e) for e in (self._hit(x, eps, shock), eps)]
        hit, calm = (run_paths(equations, policy, start, draws[1:]) for start in starts)
        return ImpulseResponse(
            (hit.states - calm.states).mean(0),
            (hit.controls - calm.controls).mean(0),
            hit.state_names,
            hit.control_names,
        )

    def _hit(self, x: Array, eps: Array, shock: ArrayLike | None) -> Array:
        space = self._operator._space
        if space.law is None and space.chain is None:
            raise ValueError(
                "This model has no shocks: compare simulations from two initial states."
            )
        if shock is None and isinstance(space.law, Normal):
            shock = space.law.std * np.eye(eps.shape[1])[0]
        impulse = np.atleast_1d(np.asarray(np.nan if shock is None else shock, dtype=float))
        if impulse.shape != eps.shape[1:] or not np.isfinite(impulse).all():
            raise ValueError(
                f"shock must be {eps.shape[1]} finite number(s), one per shock; got {shock!r}."
            )
        if space.chain is None:
            return eps + impulse
        return np.repeat(space.snap(impulse[None]), len(x), axis=0)

    def _start_paths(
        self, n_periods: int, n_paths: int, initial_state: Any, random_state: Any, max_samples: int
    ) -> tuple[Array, Array]:
        space = self._model().space
        size = check_integer(n_periods, "n_periods") * check_integer(n_paths, "n_paths")
        check_size(
            size, max_samples, "simulated states", "max_samples", "Lower n_periods or n_paths"
        )
        x = space.spread(1)
        if initial_state is not None:
            if hasattr(initial_state, "to_frame"):  # A pandas series: one state, with names.
                initial_state = initial_state.to_frame().T
            table = initial_state if np.ndim(initial_state) == 2 else np.atleast_2d(initial_state)
            x = space.check(table, f"{type(self).__name__}.simulate", "initial_state")
        if len(x) not in (1, n_paths):
            raise ValueError(f"initial_state has {len(x)} rows; expected 1, or n_paths={n_paths}.")
        rng = make_generator(self.random_state if random_state is None else random_state)
        return np.repeat(x, n_paths // len(x), axis=0), space.draw(n_periods, n_paths, rng)

    def _model(self) -> Equations:
        check_is_fitted(self)
        if self._operator._equations is None:
            raise TypeError(
                "This problem has no model, and so no controls or law of motion: use predict."
            )
        return self._operator._equations

    def _policy_function(self) -> Callable[[Array], Array]:
        self._model()
        return policy_of(self._operator, self._function, self._rule)

    def _check(self, X: Any, method: str) -> Array:
        check_is_fitted(self)
        return self._operator._space.check(X, f"{type(self).__name__}.{method}")

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_function")

    # What follows serves ``fit``.

    def _bind(
        self, bind: Callable[[Array | None], Operator], X: Any
    ) -> tuple[Operator, Array | None]:
        """A working copy of the operator, and the user's states checked against it."""
        caller = f"{type(self).__name__}.fit"
        operator = bind(None if X is None else check_states(X, None, None, caller))
        if X is None:
            return operator, None
        columns = list(getattr(X, "columns", ()))
        if operator._space.names is None and columns and all(isinstance(c, str) for c in columns):
            operator._space = dataclasses.replace(operator._space, names=tuple(columns))
        return operator, operator._space.check(X, caller)

    def _warm(self, operator: Operator) -> bool:
        """Whether the last solution is a function of the same kind, and is wanted as the start."""
        if not self.warm_start or not hasattr(self, "_function"):
            return False
        old = self._operator
        return (
            old._space.n_dims == operator._space.n_dims
            and old._averages_noise == operator._averages_noise
            and type(old._equations) is type(operator._equations)
            and operator._n_outputs in (None, self._function.n_outputs)
        )

    def _draw_seed(self, operator: Operator) -> int:
        if self._warm(operator) and not isinstance(self.random_state, int):
            return self._seed
        return int(make_generator(copy.deepcopy(self.random_state)).integers(2**32))

    def _adopt(
        self,
        operator: Operator,
        function: Approximation,
        rule: Rule | None,
        states: Array,
        seed: int,
    ) -> None:
        function.release()
        operator._n_outputs = function.n_outputs
        self._operator, self._function, self._rule, self._seed = operator, function, rule, seed
        self.approximator_, self.states_ = function.estimator, np.array(states)
        self.n_features_in_ = operator._space.n_dims
        if operator._space.names is not None:
            self.feature_names_in_ = np.array(operator._space.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _note_ending(self, reason: str, history: list[Any], error: float) -> None:
        self.stop_reason_, self.converged_ = reason, reason == "tolerance"
        self.history_ = np.array(history, dtype=HISTORY)
        self.n_iter_, self.error_estimate_ = len(history), float(error)

    def _warn_unconverged(self, cause: str) -> None:
        warnings.warn(
            f"{type(self).__name__} did not converge in {self.n_iter_} iterations: the estimated "
            "error "
            f"is {self.error_estimate_:.1e} and tol={self.tol:g}. {cause}",
            ConvergenceWarning,
            stacklevel=3,
        )


def residuals_of(operator: Operator, f: Function, training: Array, X: Array) -> Array:
    with np.errstate(all="ignore"):
        batch = Batch.of(operator._space, X, scoring_rule(operator._space))
        return operator._residuals(f, batch, abs(f(training[:2000])).max(0))


def first_iterate(operator: Operator, batch: Batch, init: Any) -> Function | Array:
    if init is None:
        return operator._start(batch)
    if isinstance(init, str) and init == "linear":
        return operator._start(batch, linear_policy(operator._equations))
    if isinstance(init, Approximation):
        return init
    if callable(init):
        return CheckedCallable(init, operator._n_outputs, "init")
    values = np.atleast_1d(np.asarray(init, dtype=float)) if _is_numeric(init) else np.zeros((0, 0))
    m = operator._n_outputs or len(values)
    if values.ndim != 1 or len(values) not in (1, m) or not np.isfinite(values).all():
        raise ValueError(
            'init must be None, "linear", a callable of X, a number, or one number per '
            f"output; got {init!r}."
        )
    return constant_function(np.broadcast_to(values, m).copy())


def _is_numeric(value: Any) -> bool:
    return all(isinstance(entry, Real) for entry in np.ravel(np.asarray(value, dtype=object)))


def digits(residuals: Array) -> float:
    """−log10 of the root mean square; ``-inf`` if it is not finite."""
    with np.errstate(all="ignore"):
        rms = np.sqrt(np.mean(residuals**2))
    return float(-np.log10(max(rms, 1e-17))) if np.isfinite(rms) else -np.inf
