"""The meta-estimator that solves f = Γ(f)."""

import os
from collections.abc import Collection
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array
from .._validation import check_integer, check_number, check_option
from ..operators import Operator
from ..operators._base import Effort
from ..operators._batch import Batch
from ._base import BaseSolver
from ._checkpoint import Checkpoint
from ._coverage import warn_about_domain
from ._parts import bind_operator
from ._progress import progress_bar
from ._run import Run, Settings
from ._strategy import Strategy
from ._workers import Workers


class FixedPointSolver(BaseSolver):
    """Solve f = Γ(f) by applying the operator at some states and fitting the result, repeatedly.

    Parameters
    ----------
    operator : Operator
        Γ, such as ``TimeIteration(model)`` or ``FunctionOperator(func, domain)``.
    approximator : regressor, optional
        Anything with ``fit`` and ``predict``. By default a Chebyshev series, which in one or two
        dimensions gives way to a spline if the solution turns out to have a kink.
    sampler : Sampler, optional
        By default the approximator's own nodes, or else Sobol points.
    integrator : Integrator, optional
        By default Gauss-Hermite for one or two normal shocks, and a monomial rule for more.
    init : number, array-like, callable or "linear", optional
        The first f: a constant, one constant per output, a function of X such as another solver's
        ``predict``, or the first-order perturbation solution. By default it comes from the model,
        or is zero.
    acceleration : {"auto", "anderson", "newton", None}, default="auto"
        ``None`` is the textbook iteration. The others are safeguarded, and end where it ends.
    damping : float, default=0.0
        The share of the old iterate that a plain step keeps.
    tol : float, default=1e-8
        A bound on the estimated distance to the iteration's limit, relative to the size of each
        output. It does not cover the approximator's own error, which ``score`` measures.
    max_iter : int, optional
        The most iterations in one ``fit``: by default 2,000, or 50,000 without acceleration.
    retune : "auto", "always" or collection of int, default="auto"
        When an approximator chooses its hyperparameters again: at a few milestones, at every
        iteration, or after the given iterations.
    warm_start : bool, default=False
        Start from the last solution.
    checkpoint : path, optional
        A file, or a directory, to which each iterate is saved and from which ``fit`` continues.
    n_jobs : int, optional
        Threads, or the workers of joblib's active backend, that share the states. BLAS runs on
        one thread during ``fit``, so this is the only parallelism.
    random_state : int or Generator, optional
        Seeds every part whose own ``random_state`` is ``None``.
    verbose : int, default=0
        Show a progress bar.

    Attributes
    ----------
    approximator_, sampler_, integrator_
        The parts that were used.
    states_ : ndarray of shape (n, d)
        The training states.
    converged_ : bool
    stop_reason_ : {"tolerance", "max_iter", "noise_floor"}
    n_iter_ : int
    error_estimate_ : float
        The estimated distance to the iteration's limit, in the units of ``tol``.
    contraction_rate_ : float
        The estimated factor by which an undamped plain step shrinks the error.
    history_ : structured ndarray with one entry per iteration
        Each iteration's relative ``"residual"``, estimated ``"error"``, and whether it was
        ``"accelerated"``.

    Examples
    --------
    >>> from fpestim import ChebyshevCollocation
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(StochasticGrowth()), ChebyshevCollocation(8)).fit()
    >>> solver.predict([[37.98925354, 0.0]]).round(6)
    array([2.753726])
    """

    def __init__(
        self,
        operator: Operator,
        approximator: Any = None,
        *,
        sampler: Any = None,
        integrator: Any = None,
        init: Any = None,
        acceleration: str | None = "auto",
        damping: float = 0.0,
        tol: float = 1e-8,
        max_iter: int | None = None,
        retune: str | Collection[int] = "auto",
        warm_start: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.operator = operator
        self.approximator = approximator
        self.sampler = sampler
        self.integrator = integrator
        self.init = init
        self.acceleration = acceleration
        self.damping = damping
        self.tol = tol
        self.max_iter = max_iter
        self.retune = retune
        self.warm_start = warm_start
        self.checkpoint = checkpoint
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: ArrayLike | None = None, y: Any = None) -> Self:
        """Solve.

        Parameters
        ----------
        X : array-like of shape (n, d), optional
            States that you care about. Training states always come from the sampler, but
            convergence is confirmed at these too, and a problem with no domain takes their box.
        y : ignored

        Raises
        ------
        DivergenceError
            If the iteration becomes non-finite or explodes beyond recovery.
        """
        self._settings()  # Bad parameters are refused before the problem is even looked at.
        operator, watched = self._bind(partial(bind_operator, self.operator), X)
        if getattr(operator._equations, "discount", 0) >= 1:
            raise ValueError(
                f"{operator._equations.name}.discount must be below 1 over an infinite horizon. "
                "For a finite one, use backward_induction."
            )
        store = None if self.checkpoint is None else Checkpoint(self, operator)
        warm = self._warm(operator)
        with (
            Workers(operator, self.n_jobs) as workers,
            progress_bar(self.verbose, type(self).__name__) as show,
            np.errstate(all="ignore"),
        ):
            start = self._function if warm else self.init
            seed = self._draw_seed(operator)
            run = Strategy(
                self._settings(watched), operator, workers, store, show, seed, start, warm
            ).solve()
        self._conclude(run)
        if not self.converged_:
            self._warn_unconverged(self._remedy(run))
        else:
            warn_about_domain(run.complaint, 2)
        return self

    def _settings(self, watched: Array | None = None) -> Settings:
        check_option(self.acceleration, "acceleration", ("auto", "anderson", "newton", None))
        retune: Any = self.retune
        if isinstance(retune, str) or not isinstance(retune, Collection):
            check_option(retune, "retune, unless it lists iterations,", ("auto", "always"))
        else:
            retune = tuple(check_integer(iteration, "Each entry of retune") for iteration in retune)
        usual = 50_000 if self.acceleration is None else 2000
        return Settings(
            self.approximator,
            self.sampler,
            self.integrator,
            self.acceleration,
            check_number(self.damping, "damping", 0, 1),
            check_number(self.tol, "tol", 0),
            usual if self.max_iter is None else check_integer(self.max_iter, "max_iter"),
            retune,
            watched,
        )

    def _conclude(self, run: Run) -> None:
        self._adopt(run.operator, run.function, run.policy_rule, run.gamma.batch.X, run.seed)
        self._realized = run.gamma.realized
        self.sampler_, self.integrator_ = run.sampler, run.integrator
        self._note_ending(run.reason, run.stopping.history, run.stopping.error)
        self.contraction_rate_ = float(run.stopping.rate)

    def _training_targets(self) -> tuple[Array, Array]:
        """The continuous training states, and Γf at them as the approximator sees its targets."""
        space = self._operator._space
        batch = Batch.of(
            space, self.states_, self._rule if self._realized is None else None, self._realized
        )
        with np.errstate(all="ignore"):
            targets = self._operator._step(self._function, batch, None, Effort.EXACT)
        X = self.states_[:: self._function.n_values, : space.domain.n_dims]
        return X, targets.reshape(len(X), -1)

    def _remedy(self, run: Run) -> str:
        if run.reason == "noise_floor":
            cause = "fresh draws or retuning" if run.gamma.noisy else "rounding, or an inexact fit,"
            cure = (
                "use more states or fixed ones"
                if run.gamma.noisy
                else "use a better conditioned approximator"
            )
            return f"Noise from {cause} prevents any gain (the noise floor). Raise tol, or {cure}."
        if self.acceleration is None:
            return 'Raise max_iter, use acceleration="auto", or add damping if it oscillates.'
        return (
            "Raise max_iter if the error is still falling (see history_). Otherwise add damping, "
            "give a better init, or use an approximator that suits kinks, such as "
            "SplineCollocation."
        )
