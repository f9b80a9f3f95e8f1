"""The meta-estimator that solves for coefficients directly."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._adaptive.budget import MAX_WORK, Budget
from .._adaptive.messages import progress_bar
from .._numerics.arrays import Array
from .._numerics.resources import keep_freed_memory
from .._parts.approximation import Approximation
from .._parts.binding import bind_operator
from .._projection.equation import BoundEquation
from .._projection.method import solve_by_projection
from .._projection.projector import Projector
from .._records import Fit
from .._simulation.coverage import check_coverage, warn_about_domain
from .._validation import check_integer, check_number, check_option
from ..approximators import ChebyshevCollocation
from ..exceptions import DivergenceError
from ..operators import BoundOperator, TimeIteration
from ..problems import EquilibriumModel, FunctionalEquation
from ._base import BaseSolver
from ._diagnosis import check_signs, explained, warn_if_inaccurate

_METHODS = ("collocation", "least_squares", "galerkin", "moments")


class ProjectionSolver(BaseSolver):
    """Choose a series' coefficients so that the residual of an equation is small.

    It has the fitted interface of :class:`FixedPointSolver`. Side conditions hold exactly, and
    each replaces one projection equation.

    Parameters
    ----------
    problem : FunctionalEquation or EquilibriumModel
        For a model, f is the policy.
    approximator : ChebyshevCollocation or SplineCollocation, optional
    method : {"collocation", "least_squares", "galerkin", "moments"}, default="collocation"
        The residual is zero at some points; has the least norm; is orthogonal to the functions of
        the basis that leave the conditions unchanged; or is orthogonal to the polynomials of
        lowest degree.
    sampler : Sampler, optional
        The collocation points; by default the approximator's own. With more points than
        coefficients, the residual is minimised over them.
    integrator : Integrator, optional
        The rule for a model's expectations.
    inner_product : Integrator, optional
        The rule over the domain, for the other three methods. By default it has uniform weight.
    inner_share : float, optional
        The share of each edge, around the centre, over which the inner product is taken and
        collocation points are picked at random or from surplus nodes. By default 0.6 for a model
        with more than four states, and otherwise 1.
    init : number, array-like, callable or "linear", optional
        As in :class:`FixedPointSolver`. By default a model starts from a rough time iteration,
        and an equation from a low-degree polynomial that meets the conditions. If Newton's method
        fails from that, the equation is followed from a short interval to the whole.
    accuracy : "auto", float or None, default="auto"
    max_work : float, default=3e8
        As in :class:`FixedPointSolver`. A degree or knots left at ``None`` are refined, and so is
        the integrator; the kind of approximator and the box are not.
    tol : float, default=1e-8
        A bound on the last Newton step, relative to the size of each output.
    max_iter : int, default=100
    warm_start : bool, default=False
    n_jobs : int, optional
        Threads that share a model's states.
    random_state : int or Generator, optional
    verbose : int, default=0
    max_unknowns : int, default=6000
        More coefficients, over all outputs, are refused: the Jacobian is dense.

    Attributes
    ----------
    solution_ : Solution
    approximator_, sampler_, integrator_, inner_product_
        The parts that were used; ``None`` for those that the method does not need.
    scalars_ : dict
        The equation's unknown numbers.
    solution_error_, error_sources_
    states_, converged_, stop_reason_, n_iter_, error_estimate_, history_
        As in :class:`FixedPointSolver`.
    contraction_rate_ : float
        The ratio of the last two Newton steps, at most 1.

    Examples
    --------
    >>> from fpestim import Box
    >>> equation = FunctionalEquation(
    ...     lambda f, X: f.derivative(X, 2) + f(X),
    ...     Box(0, np.pi / 2),
    ...     conditions=lambda f: (f([[0]]), f([[np.pi / 2]]) - 1),
    ... )
    >>> ProjectionSolver(equation, method="galerkin").fit().predict([[np.pi / 6]]).round(10)
    array([0.5])
    """

    scalars_: dict[str, float]

    def __init__(
        self,
        problem: FunctionalEquation | EquilibriumModel,
        approximator: Any = None,
        *,
        method: str = "collocation",
        sampler: Any = None,
        integrator: Any = None,
        inner_product: Any = None,
        inner_share: float | None = None,
        init: Any = None,
        accuracy: float | str | None = "auto",
        max_work: float = MAX_WORK,
        tol: float = 1e-8,
        max_iter: int = 100,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        max_unknowns: int = 6000,
    ) -> None:
        self.problem = problem
        self.approximator = approximator
        self.method = method
        self.sampler = sampler
        self.integrator = integrator
        self.inner_product = inner_product
        self.inner_share = inner_share
        self.init = init
        self.accuracy = accuracy
        self.max_work = max_work
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.max_unknowns = max_unknowns

    def fit(self, X: ArrayLike | None = None, y: Any = None) -> Self:
        """Solve. ``X`` is only checked, or gives a missing domain; ``y`` is ignored.

        Raises
        ------
        ValueError
            If the conditions are too few or contradictory, or the system is singular.
        DivergenceError
            If the residual cannot be evaluated at the start, or no step improves it.
        """
        check_option(self.method, "method", _METHODS)
        tol, budget = check_number(self.tol, "tol", 0), Budget.of(self.accuracy, self.max_work)
        check_integer(self.max_iter, "max_iter")
        operator, _ = self._bind(self._make_operator, X)
        warm = self._warm_fit(_with_known_scalars(operator))
        if warm is not None and isinstance(operator, BoundEquation):
            last = operator.scalars | self.scalars_
            operator = operator.with_scalars([last[name] for name in operator.scalars], known=False)
        seed = self._draw_seed(warm is not None)
        projector = Projector(
            ChebyshevCollocation() if self.approximator is None else self.approximator,
            self.method,
            self.sampler,
            self.integrator,
            self.inner_product,
            self.inner_share,
            warm.function if warm else self.init,
            budget.tighten(tol) if budget else tol,
            self.max_iter,
            self.n_jobs,
            self.max_unknowns,
        )
        keep_freed_memory()
        with progress_bar(self.verbose, type(self).__name__) as show, np.errstate(all="ignore"):
            given = projector.scheme(operator, seed)
            try:
                found = solve_by_projection(
                    projector, given, budget, self.max_work, show, self.verbose
                )
            except DivergenceError as error:
                raise explained(error, operator) from None
            (fit,) = found.results()
            check_signs(fit)
        fit = _without_scalars(fit)
        self._adopt(fit, seed)
        self.scalars_ = (
            dict(fit.operator.scalars) if isinstance(fit.operator, BoundEquation) else {}
        )
        self.integrator_, self.sampler_ = found.integrator, found.sampler
        self.inner_product_ = found.inner_product
        if self.converged_:
            warn_about_domain(check_coverage(found.fit))
        elif self.stop_reason_ == "max_iter":
            self._warn_unconverged(
                "Raise max_iter, or give a better init, such as a lower degree's predict."
            )
        else:
            self._warn_unconverged("Rounding prevents any gain (the noise floor): raise tol.")
        warn_if_inaccurate(found, budget)
        return self

    def derivative(self, X: ArrayLike, order: int | Sequence[int] = 1) -> Array:
        """A partial derivative of f, shaped like ``predict``, with one order per variable."""
        states = self._check(X, "derivative")
        if self._fit.space.cells is not None:
            raise ValueError(
                "With discrete states, use approximator_.derivative on the continuous ones."
            )
        return self.approximator_.derivative(states, order)

    def _make_operator(self, X: Any) -> BoundOperator:
        if isinstance(self.problem, FunctionalEquation):
            return BoundEquation.of(self.problem, X)
        if isinstance(self.problem, EquilibriumModel):
            return bind_operator(TimeIteration(self.problem))
        raise TypeError(
            f"problem must be a FunctionalEquation or an EquilibriumModel; got {self.problem!r}."
        )


def _with_known_scalars(operator: BoundOperator) -> BoundOperator:
    if not isinstance(operator, BoundEquation):
        return operator
    return operator.with_scalars(operator.scalars.values(), known=True)


def _without_scalars(fit: Fit) -> Fit:
    """Turn the functions that stood for an equation's scalars into numbers."""
    equation = fit.operator
    if not isinstance(equation, BoundEquation) or not equation.scalars:
        return fit
    m = equation.n_functions
    values = fit.function(fit.space.spread(1))[0, m:]
    function = Approximation(copy.deepcopy(fit.function.estimator), fit.space, n_outputs=m)
    function.set_coefficients(fit.function.coefficients[:, :m])
    return replace(fit, operator=equation.with_scalars(values, known=True), function=function)
