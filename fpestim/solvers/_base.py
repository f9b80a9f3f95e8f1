"""What both solvers share: binding the problem, warm starts, and the fitted attributes."""

import copy
from collections.abc import Callable
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._adaptive.budget import MAX_WORK
from .._numerics.arrays import Array
from .._numerics.random import make_generator
from .._records import Fit
from .._validation import check_states
from .._warnings import warn
from ..operators import BoundOperator
from ._solution import Solution, SolutionMethods


def draw_seed(random_state: Any) -> int:
    return int(make_generator(copy.deepcopy(random_state)).integers(2**32))


class BaseSolver(SolutionMethods, BaseEstimator):
    random_state: Any
    warm_start: bool
    tol: float
    # For a subclass whose __init__ stores its arguments itself, and does not know of these.
    accuracy: float | str | None = "auto"
    max_work: float = MAX_WORK

    _fit: Fit
    _seed: int

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also nested ones, as in scikit-learn."""
        for key in params:
            part, _, inner = key.partition("__")
            if inner and params.get(part, vars(self).get(part, self)) is None:
                raise ValueError(
                    f"{key} cannot be set, because {part} is None. Give the solver that part "
                    "first, such as approximator=ChebyshevCollocation()."
                )
        return super().set_params(**params)

    def _fitted(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._fit

    def _default_random_state(self) -> Any:
        return self.random_state

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    def _bind(
        self, bind: Callable[[Any], BoundOperator], X: Any
    ) -> tuple[BoundOperator, Array | None]:
        """The checked problem, and the user's states checked against it."""
        if X is None:
            return bind(None), None
        caller = f"{type(self).__name__}.fit"
        check_states(X, None, None, caller)
        bound = bind(X)
        return bound, bound.space.check(X, caller)

    def _warm_fit(self, operator: BoundOperator) -> Fit | None:
        """The last solution, if it is wanted as the start and is a function of the same kind."""
        if not self.warm_start or not self.__sklearn_is_fitted__():
            return None
        old = self._fit
        kind, width = old.operator.traits.represents, old.function.n_outputs
        if old.operator.traits.hidden and kind == "expectation":
            kind, width = "policy", old.equations.n_controls
        alike = old.space.n_dims == operator.space.n_dims and kind == operator.traits.represents
        alike &= operator.n_outputs in (None, width)
        return old if alike else None

    def _draw_seed(self, warm: bool) -> int:
        keeps_seed = warm and not isinstance(self.random_state, Integral)
        return self._seed if keeps_seed else draw_seed(self.random_state)

    def _adopt(self, fit: Fit, seed: int) -> None:
        """Set the fitted attributes from a solution."""
        self._fit, self._seed = fit, seed
        self.solution_ = Solution(fit, self.random_state)
        self.approximator_, self.states_ = fit.function.estimator, np.array(fit.states)
        self.n_features_in_ = fit.space.n_dims
        if fit.space.names is not None:
            self.feature_names_in_ = np.array(fit.space.names, dtype=object)
        elif "feature_names_in_" in vars(self):
            del self.feature_names_in_
        self.solution_error_ = self.solution_.solution_error_
        self.error_sources_ = self.solution_.error_sources_
        ending, progress = fit.ending, fit.ending.progress
        self.stop_reason_, self.converged_ = ending.reason, ending.converged
        self.history_, self.n_iter_ = ending.history, len(progress.history)
        self.error_estimate_, self.contraction_rate_ = float(progress.error), float(progress.rate)

    def _warn_unconverged(self, cause: str) -> None:
        tol = min(self._fit.ending.tol or self.tol, self.tol)
        figures = f": the estimated error is {self.error_estimate_:.1e} and tol={tol:g}"
        figures += ", as accuracy needs" * (tol < self.tol)
        warn(
            f"{type(self).__name__} did not converge in {self.n_iter_} iterations"
            f"{'' if self.error_estimate_ <= tol else figures}. {cause}",
            ConvergenceWarning,
        )
