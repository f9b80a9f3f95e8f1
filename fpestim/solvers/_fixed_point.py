"""The meta-estimator that solves f = Γ(f)."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._adaptive.budget import MAX_WORK, Budget
from .._adaptive.driver import Method
from .._adaptive.fixed_point import Iteration, solve_fixed_point
from .._adaptive.messages import progress_bar
from .._adaptive.narrowing import solve_where_possible
from .._adaptive.request import Request
from .._adaptive.too_large import refuse_too_large
from .._adaptive.warm import Kept, solve_again
from .._checkpoints.resuming import solve_with_checkpoint
from .._checkpoints.store import Checkpoint
from .._iteration.discretization.types import Settings
from .._iteration.discretization.workers import Workers
from .._iteration.starts import (
    FromInit,
    FromOtherOperator,
    FromSolution,
    Services,
    Start,
    is_trivial,
)
from .._parts.binding import bind_operator, choose_operator
from .._records import Fit, Run, Scheme
from .._simulation.coverage import warn_about_domain
from .._validation import check_integer, check_number, check_option
from .._warnings import warn
from ..operators import BoundOperator, Operator
from ..operators._discounting import check_discount
from ..problems._models import Model
from ._base import BaseSolver
from ._diagnosis import check_signs, convergence_remedy, explained, warn_if_inaccurate

#: The default ``max_iter``. The plain iteration needs 20,000 steps at a rate of 0.999.
_ACCELERATED_STEPS, _PLAIN_STEPS = 2000, 50_000
_TRIVIAL = (
    "The default start, f = 0, is itself a fixed point of this operator, and is what was returned. "
    "For another, give a start such as init=1. To accept this one, give init=0."
)


class FixedPointSolver(BaseSolver):
    """Solve f = Γ(f) by applying the operator at some states and fitting the result, repeatedly.

    Parameters
    ----------
    operator : Operator or model
        Γ, such as ``TimeIteration(model)`` or ``FunctionOperator(func, domain)``. For a model the
        solver chooses one, and ``predict`` is then a ``BellmanModel``'s value or an
        ``EquilibriumModel``'s policy.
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
    accuracy : "auto", float or None, default="auto"
        The distance to the true solution that is wanted, relative to the size of each output.
        Parts and sizes that were left at ``None`` are refined until it is met, and an
        ``AccuracyWarning`` says if it is not. ``"auto"`` aims at 1e-4 while that is cheap, and
        warns above 1e-3. ``None`` neither assesses nor refines.
    max_work : float, default=3e8
        The budget for refinement, in small units of arithmetic. The default is about ten seconds.
        A life of more than thirty ages gets it for every thirty.
    acceleration : {"auto", "anderson", "newton", None}, default="auto"
        ``None`` is the textbook iteration. The others are safeguarded, and end at a fixed point
        that attracts it.
    damping : float, default=0.0
        The share of the old iterate that a plain step keeps.
    tol : float, default=1e-8
        A bound on the estimated distance to the iteration's limit, relative to the size of each
        output. It does not cover the error of the parts, which ``accuracy`` does.
    max_iter : int, optional
        The most iterations in one ``fit``: by default 2,000, or 50,000 without acceleration.
    retune : "auto", "always" or collection of int, default="auto"
        When an approximator chooses its hyperparameters again: at a few milestones, at every
        iteration, or after the given iterations.
    warm_start : bool, default=False
        Start from the last solution, with its refined parts, hyperparameters and factorisation.
        Each solution is also taken on beyond ``tol``, so that difference quotients are accurate.
    checkpoint : path, optional
        A file, or a directory, to which each iterate is saved and from which ``fit`` continues.
    n_jobs : int, optional
        Threads, or the workers of joblib's active backend, that share the states. BLAS runs on
        one thread during ``fit``, so this is the only parallelism.
    random_state : int or Generator, optional
        Seeds every part whose own ``random_state`` is ``None``.
    verbose : int, default=0
        Show a progress bar, and each refinement with its error.

    Attributes
    ----------
    solution_ : Solution
        What was found. The solver's own ``predict``, ``policy`` and so on are those of this.
    solution_error_ : float
        The estimated largest distance of ``predict`` and ``policy`` from the true solution,
        relative to the size of each output. It is NaN if ``accuracy`` is ``None``.
    error_sources_ : dict
        Its parts: ``"iteration"``, ``"approximation"``, ``"integration"`` and ``"domain"``.
    operator_, approximator_, sampler_, integrator_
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

    _kept: Kept | None = None

    def __init__(
        self,
        operator: Operator | Model,
        approximator: Any = None,
        *,
        sampler: Any = None,
        integrator: Any = None,
        init: Any = None,
        accuracy: float | str | None = "auto",
        max_work: float = MAX_WORK,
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
        self.accuracy = accuracy
        self.max_work = max_work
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
        settings = check_settings(self)  # Before the problem is even looked at.
        budget = Budget.of(self.accuracy, self.max_work)
        chosen = choose_operator(self.operator, self.approximator)
        bind = partial(bind_operator, chosen, check_size=partial(refuse_too_large, self))
        operator, watched = self._bind(bind, X)
        check_discount(operator)
        store = None if self.checkpoint is None else Checkpoint(self, operator)
        tol = budget.tighten(settings.tol) if budget else settings.tol
        settings = replace(settings, tol=tol, watched=watched, keeps=bool(self.warm_start))
        warm = self._warm_fit(operator)
        seed, start = self._draw_seed(warm is not None), self._start(operator, warm)
        request = Request(given_scheme(self, chosen, operator, seed, start), settings, budget)
        with (
            Workers(self.n_jobs) as workers,
            progress_bar(self.verbose, type(self).__name__) as show,
            np.errstate(all="ignore"),
        ):
            services = Services(workers, show)
            solve = partial(self._solve, warm is not None, services)
            if store is None:
                run = solve(request, Iteration(request, services))
            else:
                run = solve_with_checkpoint(store, request, services, solve, replays=warm is None)
            run, covered = solve_where_possible(
                request, self.operator, run, partial(self._solve_once, services)
            )
            if run.failure:
                raise explained(run.failure.error, operator)
            (fit,) = run.results()
            leaves_box = run.leaves_box() if _box_is_in_doubt(request, run) else ""
            check_signs(fit)
        self._adopt(fit, run.scheme.seed)
        self.operator_ = run.scheme.chosen_operator or self.operator
        self.sampler_, self.integrator_ = run.sampler, run.integrator
        if self.converged_:
            warn_about_domain(covered or leaves_box)
        else:
            self._warn_unconverged(convergence_remedy(run, self.approximator, self.acceleration))
        if self.init is None and is_trivial(fit):
            warn(_TRIVIAL)
        if run.remark:
            warn(run.remark)
        warn_if_inaccurate(run, budget)
        return self

    def _start(self, operator: BoundOperator, warm: Fit | None) -> Start | None:
        """Return the start that the user asked for, or ``None`` if the solver may choose."""
        if warm is None:
            return None if self.init is None else FromInit(self.init)
        same = warm.operator.traits.represents == operator.traits.represents
        return FromSolution(warm.function) if same else FromOtherOperator(warm.policy)

    def _solve_once(self, services: Services, request: Request) -> Run:
        return solve_fixed_point(request, Iteration(request, services), self.verbose)

    def _solve(self, is_warm: bool, services: Services, request: Request, method: Method) -> Run:
        """Solve; under ``warm_start`` with the last fit's parts, and keep these for the next."""
        solve = partial(solve_fixed_point, method=method, verbose=self.verbose)
        kept, self._kept = self._kept if is_warm and request.resumed is None else None, None
        if not self.warm_start:
            return solve(request)
        run, self._kept = solve_again(request, solve, kept, services)
        return run


def check_settings(solver: FixedPointSolver) -> Settings:
    check_option(solver.acceleration, "acceleration", ("auto", "anderson", "newton", None))
    retune: Any = solver.retune
    if isinstance(retune, str) or not isinstance(retune, Collection):
        check_option(retune, "retune, unless it lists iterations,", ("auto", "always"))
    else:
        retune = tuple(check_integer(iteration, "Each entry of retune") for iteration in retune)
    usual = _PLAIN_STEPS if solver.acceleration is None else _ACCELERATED_STEPS
    damping, tol = check_number(solver.damping, "damping", 0, 1), check_number(solver.tol, "tol", 0)
    max_iter = usual if solver.max_iter is None else check_integer(solver.max_iter, "max_iter")
    return Settings(solver.acceleration, damping, tol, max_iter, retune)


def given_scheme(
    solver: FixedPointSolver, chosen: Any, operator: BoundOperator, seed: int, start: Start | None
) -> Scheme:
    """Collect the user's parts. ``operator`` is ``chosen``, bound."""
    parts = solver.approximator, solver.sampler, solver.integrator
    for_a_model = None if chosen is solver.operator else chosen
    return Scheme(operator, *parts, operator.space.domain, seed, for_a_model, start)


def _box_is_in_doubt(request: Request, run: Run) -> bool:
    """Tell whether paths that leave the box would be news, beside what the estimate says."""
    if request.budget is None:
        return True
    missed, fixed = request.budget.missed(run), not request.freedom.box
    if not run.fit.operator.traits.maximizes:  # They may show a root that is not the stable one.
        return missed or fixed
    return missed and fixed and run.estimate.largest_source == "domain"
