"""One solve by weighted residuals, with given parts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._estimators import derive_seed, working_copy
from .._iteration.discretization.workers import count_workers
from .._numerics.arrays import Array
from .._parts.approximation import Approximation
from .._parts.binding import (
    SAMPLER,
    checked_rule,
    draw_states,
    give_domain,
    make_estimator,
    make_rule,
    make_sampler,
)
from .._parts.capabilities import Capabilities, Sampling
from .._records import Ending, Entry, Fit, Progress, Run, Scheme
from .._validation import check_number, check_size, describe_state
from ..exceptions import DivergenceError
from ..integrators import RealizedShock
from ..operators import BoundOperator
from ..samplers import RandomChebyshevNodes
from .functional import Differentiated
from .newton import Constraints, Outcome, System
from .posedness import Structure, check_conditions
from .residuals import FunctionalResiduals, ModelResiduals
from .start import first_coefficients
from .weights import (
    Projection,
    collocate,
    default_inner_product,
    default_share,
    galerkin,
    moments,
    split_conditions,
)


class SingularSystem(ValueError):
    """At the iterate that was reached. Another start may avoid it."""


@dataclass(frozen=True, eq=False)
class Projector:
    """The fields are ``ProjectionSolver``'s parameters."""

    approximator: Any
    method: str
    sampler: Any
    integrator: Any
    inner_product: Any
    inner_share: float | None
    init: Any
    tol: float
    max_iter: int
    n_jobs: int | None
    max_unknowns: int
    #: Whether the problem has been solved before, so that its conditions are known to be enough.
    again: bool = False

    def solve(self, operator: BoundOperator, seed: int, show: Callable[[float], None]) -> Run:
        """Solve once. A failure is raised, with its cause."""
        function, nodes = self._make_function(operator, seed)
        integrator, rule = make_rule(self.integrator, operator.space, seed)
        sampling = Sampling(self.sampler)
        if isinstance(integrator, RealizedShock) or sampling.simulates or sampling.resamples:
            raise ValueError(
                "ProjectionSolver needs fixed states and a rule: simulated or redrawn states "
                "work in FixedPointSolver."
            )
        history: list[Entry] = []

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
        fit = Fit(operator, function, rule, system.projection.X, ending)
        used = {"integrator": integrator, "sampler": parts[0], "inner_product": parts[1]}
        return Run(self.scheme(operator, seed), [fit], **used)

    def scheme(self, operator: BoundOperator, seed: int) -> Scheme:
        """Return the parts, as the driver knows them."""
        parts = self.approximator, self.sampler, self.integrator
        return Scheme(operator, *parts, operator.space.domain, seed)

    def _make_function(self, operator: BoundOperator, seed: int) -> tuple[Approximation, Array]:
        """Return the approximator, ready to be fitted on its own nodes; and those nodes."""
        given = self.approximator
        if not Capabilities(given).projects:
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
        advice = "Use fewer terms, or FixedPointSolver"
        check_size(unknowns, self.max_unknowns, "unknown coefficients", "max_unknowns", advice)
        return function, nodes

    def _make_system(
        self, operator: Any, function: Approximation, nodes: Array, rule: Any, seed: int
    ) -> tuple[System, Array, tuple[Any, Any]]:
        """Return the projected equations, their first coefficients, and the points' parts."""
        is_model = operator.equations is not None
        X, weights, parts = self._points(function, nodes, is_model, seed)
        conditions = None if is_model else Differentiated(operator.conditions, function)
        coef = first_coefficients(
            operator, function, nodes, self.init, conditions, self.integrator, seed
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
            size, what = len(X) * m * coef.size, "entries in the least-squares Jacobian"
            check_size(size, 10 * self.max_unknowns**2, what, "max_unknowns", "Use fewer points")
        residuals = (
            ModelResiduals(operator, function, projection.X, rule, count_workers(self.n_jobs))
            if is_model
            else FunctionalResiduals(operator, function, projection.X)
        )
        return System(residuals, conditions, projection, constraints), coef, parts

    def _points(
        self, function: Approximation, nodes: Array, is_model: bool, seed: int
    ) -> tuple[Array, Array | None, tuple[Any, Any]]:
        """Choose where the residual is evaluated. Return the points, weights and parts."""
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
        """Run Newton's method, and again if the series then chooses to extrapolate otherwise."""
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
            is_model = isinstance(system.residuals, ModelResiduals)
            if (
                outcome.reason != "tolerance"
                or not is_model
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
        """Raise if the conditions are ill-posed, the system is singular, or no step helped."""
        if system.conditions is not None and outcome.reason != "max_iter":
            constraints = system.constraints(outcome.coef)
            if outcome.reason != "failed":
                check_conditions(constraints, system.conditions, outcome.coef, self.again)
            if not self.again:
                Structure(operator, function, outcome.coef).check_count(constraints.rank)
        if outcome.singular:
            raise SingularSystem(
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
