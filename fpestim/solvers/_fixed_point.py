"""The meta-estimator that solves f = Γ(f)."""

import os
from collections.abc import Collection
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, nonzero
from .._validation import check_integer, check_number, check_option
from ..exceptions import DivergenceError
from ..operators import Operator
from ..problems._equations import EquilibriumEquations
from ._base import BaseSolver, digits
from ._checkpoint import Checkpoint, Record
from ._defaults import default_approximators
from ._loop import iterate
from ._parts import bind_operator
from ._progress import progress_bar
from ._run import Run
from ._stopping import HISTORY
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
        Threads, or the workers of joblib's active backend, that share the states.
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
    history_ : structured ndarray of shape (n_iter_,)
        Each iteration's relative ``"residual"``, estimated ``"error"``, and whether it was
        ``"accelerated"``.

    Examples
    --------
    >>> from fpestim import ChebyshevCollocation
    >>> from fpestim.models import StochasticGrowth
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(StochasticGrowth()), ChebyshevCollocation(8)).fit()
    >>> solver.predict([[37.98925354, 0.0]]).round(7)
    array([2.7537263])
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
        self._check_parameters()
        operator, watched = self._bind(partial(bind_operator, self.operator), X)
        with Workers(operator, self.n_jobs) as workers, np.errstate(all="ignore"):
            run = self._solve(operator, workers, watched)
        self._conclude(run)
        if not self.converged_:
            self._warn_unconverged(self.n_iter_, self._remedy(run))
        elif not run.simulates:
            self._check_coverage()
        return self

    def _check_parameters(self) -> None:
        check_option(self.acceleration, "acceleration", ("auto", "anderson", "newton", None))
        check_number(self.damping, "damping", 0, 1)
        check_number(self.tol, "tol", 0)
        if self.max_iter is not None:
            check_integer(self.max_iter, "max_iter")
        if isinstance(self.retune, str) or not isinstance(self.retune, Collection):
            check_option(self.retune, "retune, unless it lists iterations,", ("auto", "always"))

    def _candidates(self, operator: Operator) -> list[Any]:
        defaults = default_approximators(operator, self.sampler is None)
        return (
            defaults
            if self.approximator is None or not operator._space.domain.n_dims
            else [self.approximator]
        )

    def _solve(self, operator: Operator, workers: Workers, watched: Array | None) -> Run:
        """Run the user's approximator; or the defaults in turn, until one does well."""
        store = None if self.checkpoint is None else Checkpoint(self, operator)
        saved = store.load() if store else None
        seed = saved.seed if saved else self._draw_seed(operator)
        init = self._function if self._warm(operator) else self.init
        candidates = self._candidates(operator)
        first = min(saved.attempt, len(candidates) - 1) if saved else 0
        best, failure = None, None
        for attempt in range(first, len(candidates)):
            prepare = partial(Run, self, operator, candidates[attempt], seed, workers, watched)
            budget = self.max_iter or (50_000 if self.acceleration is None else 2000)
            if self.max_iter is None and self.acceleration and attempt < len(candidates) - 1:
                budget = 300
            try:
                # While a second opinion is sought, the checkpoint keeps the first.
                run = self._attempt(prepare, init, saved, None if best else store, attempt, budget)
            except DivergenceError as error:
                failure, saved = failure or error, None
                continue
            final = (
                attempt == len(candidates) - 1
                or run.gamma.noisy
                or (saved and saved.reason == run.reason == "tolerance")
            )
            saved, run.attempt = None, attempt
            if best is not None:
                best = run if run.reason == "tolerance" and _digits(run) > _digits(best) else best
                break
            if final or (run.reason == "max_iter" and budget != 300):
                best = run
                break
            if run.reason != "max_iter":
                best, init = run, run.function
                if attempt or _resolved(run):
                    break
        if best is None:
            assert failure is not None
            raise failure
        if store:
            store.save(best.record(best.values, best.attempt, best.reason))
        return best

    def _attempt(
        self,
        prepare: Any,
        init: Any,
        saved: Record | None,
        store: Checkpoint | None,
        attempt: int,
        budget: int,
    ) -> Run:
        run: Run = prepare()
        if saved is not None:
            values = run.resume(saved)
            if saved.reason == "tolerance" and saved.error <= self.tol:
                return run.finish(values, saved.reason)
            return self._iterate(run, values, store, attempt, budget)
        try:
            return self._iterate(run, self._begin(run, init), store, attempt, budget)
        except DivergenceError as error:
            if (
                init is not None
                or self.acceleration is None
                or not isinstance(run.operator._equations, EquilibriumEquations)
            ):
                raise
            try:  # The model's guess may be at fault; the linear solution is often a better one.
                run = prepare()
                return self._iterate(run, self._begin(run, "linear"), store, attempt, budget)
            except (DivergenceError, ValueError):
                raise error from None

    def _begin(self, run: Run, init: Any) -> Array:
        start = self._first_iterate(run.operator, run.gamma.batch, init)
        solved = start is getattr(self, "_function", None)
        values = run.gamma.begin(start, solved)
        if not np.isfinite(values).all():
            raise DivergenceError(
                f"At iteration 0, the start is not finite{run.gamma.locate(values)}. Check init, "
                "or the model's initial_guess."
            )
        return values

    def _iterate(
        self, run: Run, values: Array, store: Checkpoint | None, attempt: int, budget: int
    ) -> Run:
        stopping = run.stopping
        with progress_bar(self.verbose, type(self).__name__) as show:

            def report(values: Array) -> None:
                if store:
                    store.save(run.record(values, attempt))
                show(stopping.error)

            values, reason = iterate(values, stopping, len(stopping.history) + budget, report)
            if reason != "max_iter":
                show(stopping.error)
        return run.finish(values, reason)

    def _conclude(self, run: Run) -> None:
        self._adopt(run.operator, run.function, run.policy_rule, run.gamma.batch.X, run.seed)
        self.sampler_, self.integrator_ = run.sampler, run.integrator
        self.stop_reason_, self.converged_ = run.reason, run.reason == "tolerance"
        self.history_ = np.array(run.stopping.history, dtype=HISTORY)
        self.n_iter_ = len(self.history_)
        self.error_estimate_ = float(run.stopping.error)
        self.contraction_rate_ = float(run.stopping.rate)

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
            "give a better init, or use an approximator that suits kinks, such as SplineCollocation."
        )


def _resolved(run: Run) -> bool:
    """Whether a Chebyshev series' coefficients have died out, as a smooth function's do."""
    series = run.function.estimator
    size = nonzero(abs(np.atleast_2d(series.coef_)).sum(1))
    return bool((series.truncation_error_ / size < 1e-5).all())


def _digits(run: Run) -> float:
    X = run.operator._space.spread(500)
    return digits(BaseSolver._residuals(run.operator, run.function, run.gamma.batch.X, X))
