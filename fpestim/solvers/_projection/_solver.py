"""The meta-estimator that solves for coefficients directly."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._estimators import derive_seed, working_copy
from ..._numerics.arrays import Array
from ..._numerics.resources import keep_freed_memory
from ..._validation import check_integer, check_number, check_option, check_size, describe_state
from ...approximators import ChebyshevCollocation
from ...exceptions import DivergenceError
from ...integrators import RealizedShock
from ...operators import BoundOperator, TimeIteration
from ...problems import EquilibriumModel, FunctionalEquation
from ...samplers import RandomChebyshevNodes
from .._base import BaseSolver
from .._discretization import count_workers
from .._monitors import Entry, Progress
from .._parts import (
    SAMPLER,
    Approximation,
    Capabilities,
    Sampling,
    checked_rule,
    draw_states,
    give_domain,
    make_estimator,
    make_rule,
    make_sampler,
)
from .._progress import progress_bar
from .._solution import Ending, Fit, check_coverage, warn_about_domain
from ._functional import BoundEquation, Differentiated
from ._newton import Constraints, Outcome, System
from ._posedness import Structure, check_conditions
from ._residuals import FunctionalResiduals, ModelResiduals
from ._start import first_coefficients
from ._weights import (
    Projection,
    collocate,
    default_inner_product,
    default_share,
    galerkin,
    moments,
    split_conditions,
)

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
        and an equation from a low-degree polynomial that meets the conditions.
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
        check_number(self.tol, "tol", 0)
        check_integer(self.max_iter, "max_iter")
        operator, _ = self._bind(self._make_operator, X)
        seed = self._draw_seed(self._warm_fit(operator) is not None)
        function, nodes = self._make_function(operator, seed)
        integrator, rule = make_rule(self.integrator, operator.space, seed)
        sampling = Sampling.of(self.sampler)
        if isinstance(integrator, RealizedShock) or sampling.simulates or sampling.resamples:
            raise ValueError(
                "ProjectionSolver needs fixed states and a rule: simulated or redrawn states "
                "work in FixedPointSolver."
            )
        keep_freed_memory()
        history: list[Entry] = []
        with progress_bar(self.verbose, type(self).__name__) as show, np.errstate(all="ignore"):

            def record(residual: float, error: float) -> None:
                history.append(Entry(residual, error, True))
                show(error)

            system, coef, parts = self._make_system(operator, function, nodes, rule, seed)
            outcome = self._solve(system, function, nodes, coef, record, history)
            self._check_outcome(operator, function, system, outcome, len(history))
        function.set_coefficients(outcome.coef)
        function.release()
        rate = min(history[-1].error / history[-2].error, 1.0) if len(history) > 1 else 0.0
        ending = Ending(outcome.reason, Progress(tuple(history), outcome.error, rate), self.tol)
        self._adopt(Fit(operator, function, rule, system.projection.X, ending), seed)
        self.integrator_, (self.sampler_, self.inner_product_) = integrator, parts
        if self.converged_:
            warn_about_domain(check_coverage(self._fit), 2)
        elif outcome.reason == "max_iter":
            self._warn_unconverged(
                "Raise max_iter, or give a better init, such as a lower degree's predict."
            )
        else:
            self._warn_unconverged("Rounding prevents any gain (the noise floor): raise tol.")
        return self

    def derivative(self, X: ArrayLike, order: int | Sequence[int] = 1) -> Array:
        """A partial derivative of f, shaped like ``predict``, with one order per variable."""
        states = self._check(X, "derivative")
        if self._fit.space.chain is not None:
            raise ValueError(
                "With a Markov chain, use approximator_.derivative on the continuous states."
            )
        return self.approximator_.derivative(states, order)

    def _make_operator(self, X: Any) -> BoundOperator:
        if isinstance(self.problem, FunctionalEquation):
            return BoundEquation(self.problem, X)
        if isinstance(self.problem, EquilibriumModel):
            return TimeIteration(self.problem).bind()
        raise TypeError(
            f"problem must be a FunctionalEquation or an EquilibriumModel; got {self.problem!r}."
        )

    def _make_function(self, operator: BoundOperator, seed: int) -> tuple[Approximation, Array]:
        """The approximator, ready to be fitted on its own nodes; and those nodes."""
        given = ChebyshevCollocation() if self.approximator is None else self.approximator
        if not Capabilities.of(given).projects:
            raise TypeError(
                "ProjectionSolver needs an approximator with coefficients of a fixed basis, such "
                f"as ChebyshevCollocation or SplineCollocation; {type(given).__name__} has none. "
                "FixedPointSolver takes any regressor."
            )
        space = operator.space
        if not space.domain.n_dims:
            raise ValueError("This model has no continuous states: use FixedPointSolver.")
        estimator = make_estimator(given, seed)
        nodes = estimator.nodes(space.domain)
        give_domain(estimator, space.domain, nodes)
        function = Approximation(estimator, space)
        function.place(nodes)
        nodes = space.complete(nodes)
        unknowns = function.basis_matrix(nodes[:1]).shape[1] * (operator.n_outputs or 1)
        check_size(
            unknowns,
            self.max_unknowns,
            "unknown coefficients",
            "max_unknowns",
            "Use fewer terms, or FixedPointSolver",
        )
        return function, nodes

    def _make_system(
        self, operator: Any, function: Approximation, nodes: Array, rule: Any, seed: int
    ) -> tuple[System, Array, tuple[Any, Any]]:
        is_model = operator.equations is not None
        X, weights, parts = self._points(function, nodes, is_model, seed)
        conditions = None if is_model else Differentiated(operator.conditions, function)
        warm = self._warm_fit(operator)
        init = warm.function if warm else self.init
        coef = first_coefficients(
            operator, function, nodes, init, conditions, self.integrator, seed
        )
        constraints, (p, m) = Constraints(conditions, coef), coef.shape
        orders = [0] * m if is_model or m == 1 else Structure(operator, function, coef).orders
        lost = split_conditions(constraints.rank, orders)
        free = constraints.free if m == 1 else None
        # Galerkin's tests for equation a are those of function a, which must then bear its
        # conditions.
        borne = [
            np.linalg.matrix_rank(part, 1e-8) if part.size else 0
            for part in np.hsplit(constraints.matrix / constraints.norms[:, None], m)
        ]
        if max(lost) > p:
            raise ValueError("The conditions are contradictory: there are more than coefficients.")
        if weights is None:
            taken = X[:0] if conditions is None else conditions.points
            projection = collocate(function, X, self.sampler is None, lost, free, taken)
        elif self.method == "least_squares":
            projection = Projection(X, weights)
        elif self.method == "galerkin" and borne == lost:
            projection = galerkin(function, X, weights, m)
        else:
            projection = moments(function, X, weights, lost, free)
        if projection.tests is None:
            check_size(
                len(X) * m * coef.size,
                10 * self.max_unknowns**2,
                "entries in the least-squares Jacobian",
                "max_unknowns",
                "Use fewer points",
            )
        residuals = (
            ModelResiduals(operator, function, projection.X, rule, count_workers(self.n_jobs))
            if is_model
            else FunctionalResiduals(operator, function, projection.X)
        )
        return System(residuals, conditions, projection), coef, parts

    def _points(
        self, function: Approximation, nodes: Array, is_model: bool, seed: int
    ) -> tuple[Array, Array | None, tuple[Any, Any]]:
        """Where the residual is evaluated, the weights there, and the parts that chose them."""
        space = function.space
        share = (
            default_share(space.domain, is_model) if self.inner_share is None else self.inner_share
        )
        share = check_number(share, "inner_share", 0, 1, "(]")
        if self.method == "collocation":
            sampler = make_sampler(self.sampler, function.estimator, space, seed)
            X = draw_states(sampler, space)
            surplus = (
                self.sampler is None and len(nodes) > function.basis_matrix(nodes[:1]).shape[1]
            )
            if surplus or isinstance(sampler, RandomChebyshevNodes):
                X = space.domain.center + share * (X - space.domain.center)
            return space.complete(X), None, (sampler, None)
        product = self.inner_product
        if product is None:
            product = default_inner_product(
                function, function.basis_matrix(nodes[:1]).shape[1] // function.n_values
            )
        product = working_copy(product, "inner_product", ("rule",), derive_seed(seed, SAMPLER))
        X, weights = checked_rule(product, space.domain.scaled(share))
        if self.method == "least_squares" and (weights < 0).any():
            raise ValueError(
                f"Least squares needs an inner product with positive weights, but {product!r} has "
                "a negative one, so its sum of squares is not a norm. Use GaussLegendre or "
                "QuasiMonteCarlo."
            )
        return space.complete(X), np.repeat(weights, function.n_values), (None, product)

    def _solve(
        self,
        system: System,
        function: Approximation,
        nodes: Array,
        coef: Array,
        record: Any,
        history: list[Any],
    ) -> Outcome:
        bad = ~np.isfinite(system.evaluate(coef)[0]).all(1)
        if bad.any():
            state = describe_state(system.projection.X[bad.argmax()], function.space.names)
            raise DivergenceError(
                f"At iteration 0, the residual cannot be evaluated at the state {state}. Give an "
                "init at which it can."
            )
        # How the series extrapolates may change once its decay is known.
        for last in (False, False, False, True):
            outcome = system.solve(coef, self.tol, self.max_iter - len(history), record)
            before, coef = function.tuning, outcome.coef
            if (
                outcome.reason != "tolerance"
                or not isinstance(system.residuals, ModelResiduals)
                or len(history) == self.max_iter
                or last
            ):
                break
            function.set_coefficients(coef)
            function.fit(function(nodes), tune=True)
            if all(np.array_equal(before[key], function.tuning[key]) for key in before):
                break
        return outcome

    def _check_outcome(
        self, operator: Any, function: Approximation, system: System, outcome: Outcome, n_iter: int
    ) -> None:
        if system.conditions is not None and outcome.reason != "max_iter":
            if outcome.reason != "failed":
                check_conditions(system.conditions, outcome.coef)
            Structure(operator, function, outcome.coef).check_count(
                Constraints(system.conditions, outcome.coef).rank
            )
        if outcome.singular:
            raise ValueError(
                "The projected system is singular: the equations and conditions do not determine "
                "the coefficients. There may be too few conditions, repeated equations, too few "
                "distinct points, or an init at which the equation degenerates."
            )
        if outcome.reason == "failed":
            worst = np.nan_to_num(abs(system.residuals(outcome.coef)), nan=np.inf).max(1).argmax()
            raise DivergenceError(
                f"At iteration {n_iter}, no step improves the projected equations. The residual is "
                "largest at the state "
                f"{describe_state(system.projection.X[worst], function.space.names)}. "
                "Give a better init, such as a lower degree's predict."
            )
