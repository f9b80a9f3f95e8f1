"""Working copies of a solver's parts: seeded, given the domain, and checked against each other."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._estimators import derive_seed, fill_in, working_copy
from .._numerics.arrays import ALL, Array, cartesian
from .._rebuilding import up_to_date
from .._warnings import warn
from ..integrators import RealizedShock, Rule, Trapezoid
from ..operators import BoundOperator, Operator
from ..operators._default import operator_for
from ..problems import EquilibriumModel
from ..problems._checks import refuse_sure_faults, suspicions
from ..problems._models import Model
from ..problems._space import StateSpace
from ..samplers import FixedStates, RandomChebyshevNodes, SobolSampler
from ..spaces import Box, Discrete
from ..spaces._box import bounding_box
from .capabilities import Capabilities, layout_of
from .defaults import default_integrator, default_n_states
from .wrappers import unwrapped

#: The solver's seed is split into one stream for each of these.
APPROXIMATOR, SAMPLER, INTEGRATOR = range(3)
#: By the number of enumerated shocks, the default nodes for each shock of an operator that
#: tabulates. If there are none, nodes cost it almost nothing.
_TABULATED_NODES = 701, 13, 6, 4, 3


def choose_operator(problem: Any, approximator: Any) -> Any:
    """Return the operator for a model that was passed alone, or the operator that was passed."""
    # All operators that are tried share one model, whatever its __init__ draws. It is a copy, so
    # that nothing which its methods cache stays on the user's.
    problem = copy.deepcopy(up_to_date(problem)) if isinstance(problem, Model) else problem
    linear = approximator is None
    if isinstance(problem, EquilibriumModel) and not linear:
        with suppress(ValueError):  # It is meant for more variables, or is refused later.
            layout = layout_of(approximator, Box(0, 1))
            linear = layout is not None and layout.knots is not None and layout.degrees == (1,)
    return operator_for(problem, linear)


def bind_operator(
    operator: Any, X: Any = None, check_size: Callable[[BoundOperator], None] | None = None
) -> BoundOperator:
    """Bind an operator, refuse a model with a sure mistake, and warn of any likely one.

    ``check_size`` may refuse the problem before every discrete value is tried.
    """
    if not isinstance(operator, Operator):
        raise TypeError(
            "operator must be a model or an instance of Operator, such as TimeIteration(model) or "
            f"FunctionOperator(func, domain); got {operator!r}."
            + " Pass an instance, not the class."
            * isinstance(operator, type)
        )
    bound = operator.bind(X)
    if not isinstance(bound, BoundOperator):
        raise TypeError(f"{type(operator).__name__} must bind to a BoundOperator; got {bound!r}.")
    if bound.equations is not None:
        refuse_sure_faults(bound.equations)
        for doubt in (*bound.equations.doubts, *suspicions(bound.equations)):
            warn(doubt, UserWarning)
    if check_size is not None:
        check_size(bound)
    bound.stages  # noqa: B018 (Finding them refuses a move to an unlisted value.)
    return bound


def make_estimator(approximator: Any, seed: int) -> Any:
    seed = derive_seed(seed, APPROXIMATOR)
    return working_copy(unwrapped(approximator), "approximator", ("fit", "predict"), seed)


def make_rule(integrator: Any, space: StateSpace, seed: int) -> tuple[Any, Rule | None]:
    """Return the integrator and its rule; no rule if there is no law, or shocks are realised."""
    integrator, seed = unwrapped(integrator), derive_seed(seed, INTEGRATOR)
    if integrator is None:
        integrator = default_integrator(space, seed)
    else:
        integrator = working_copy(integrator, "integrator", ("rule",), seed)
    if space.law is None or isinstance(integrator, RealizedShock):
        return integrator, None
    return integrator, checked_rule(integrator, space.law)


def integrator_for_each_shock(integrator: Any, operator: Any, seed: int) -> Any:
    """Return the integrator of an operator that tabulates."""
    if integrator is None:
        return Trapezoid(_TABULATED_NODES[: len(operator.structure.enumerated) + 1][-1])
    return working_copy(integrator, "integrator", ("rule",), derive_seed(seed, INTEGRATOR))


def checked_rule(integrator: Any, law: Any) -> Rule:
    nodes, weights = (np.asarray(part, dtype=float) for part in integrator.rule(law))
    if weights.ndim != 1 or nodes.shape != (len(weights), law.n_dims):
        raise ValueError(
            f"{type(integrator).__name__}.rule returned nodes {nodes.shape} and weights "
            f"{weights.shape}; expected (q, {law.n_dims}) and (q,)."
        )
    possible = weights != 0 if isinstance(law, Discrete) else ALL
    return Rule(nodes[possible], weights[possible])


def _is_pipeline(estimator: Any) -> bool:
    return isinstance(estimator, Pipeline)


def _has_open_domain(estimator: Any) -> bool:
    return getattr(estimator, "domain", False) is None


def _members(estimator: Any) -> list[Any]:
    """Return the estimators directly inside one: a pipeline's steps, or what a wrapper wraps."""
    if _is_pipeline(estimator):
        inner = [step for _, step in estimator.steps]
    else:
        inner = [getattr(estimator, name, None) for name in ("regressor", "estimator", "basis")]
    return [member for member in inner if hasattr(member, "fit")]


def _with_nodes(estimator: Any) -> Any:
    """Return the estimator, or the one nested in it, that offers nodes."""
    if Capabilities(estimator).has_nodes:
        return estimator
    members = _members(estimator)
    return _with_nodes(members[-1]) if members else None


def offers_nodes(estimator: Any) -> bool:
    """Tell whether an estimator, or one that is nested in it, has training states of its own."""
    return _with_nodes(estimator) is not None


def give_domain(estimator: Any, domain: Box, X: Array) -> None:
    """Set every ``domain`` that is ``None``. After a pipeline's transformers it is their image."""
    if _has_open_domain(estimator):
        fill_in(estimator, domain=domain)
    members = _members(estimator)
    for i, member in enumerate(members):
        give_domain(member, domain, X)
        if _is_pipeline(estimator) and any(map(_lacks_domain, members[i + 1 :])):
            corners = np.array([domain.lower, domain.upper])
            corners = cartesian(list(corners.T)) if domain.n_dims <= 10 else corners
            try:
                image = np.asarray(clone(member).fit(X).transform(np.vstack([X, corners])), float)
                domain, X = bounding_box(image), image[: len(X)]
            except (TypeError, ValueError):  # It needs targets: later steps use their data's box.
                return


def _lacks_domain(estimator: Any) -> bool:
    return _has_open_domain(estimator) or any(map(_lacks_domain, _members(estimator)))


def make_sampler(sampler: Any, approximator: Any, space: StateSpace, seed: int) -> Any:
    """Return a working copy of the sampler; by default the approximator's nodes or Sobol points."""
    domain, seed = space.domain, derive_seed(seed, SAMPLER)
    if sampler is None:
        owner = _with_nodes(approximator)
        if domain.n_dims == 0:
            return None
        if owner is None:
            return SobolSampler(default_n_states(domain.n_dims), random_state=seed)
        in_pipeline = owner is not approximator and _is_pipeline(approximator)
        if in_pipeline and getattr(owner, "domain", None) is not None:
            # Its own domain is in transformed units, and so would its nodes be.
            owner = clone(owner).set_params(domain=None)
        return FixedStates(owner.nodes(domain))
    sampler = working_copy(sampler, "sampler", ("sample",), seed)
    if isinstance(sampler, FixedStates):
        fill_in(sampler, X=_continuous_part(sampler.X, space))
    if isinstance(sampler, RandomChebyshevNodes) and Capabilities(approximator).has_exponents:
        _pick_regular_nodes(sampler, approximator, domain)
    return sampler


def _continuous_part(X: Any, space: StateSpace) -> Array:
    d = space.domain.n_dims
    if space.cells is None:
        return space.check(X, "FixedStates")
    if np.ndim(X) == 2 and np.shape(X)[1] == space.n_dims:
        return np.unique(space.check(X, "FixedStates")[:, :d], axis=0)
    return StateSpace(space.domain, names=(space.names or ())[:d]).check(X, "FixedStates")


def _pick_regular_nodes(sampler: RandomChebyshevNodes, approximator: Any, domain: Box) -> None:
    """Size the sampler for the approximator, and seed it with the best of some draws."""
    exponents = approximator.exponents(domain.n_dims)
    if sampler.n_samples is None:
        fill_in(sampler, n_samples=len(exponents))
    if sampler.n_points is None:
        fill_in(sampler, n_points=(exponents.max(0) + 1).tolist())
    rng, best, kept = np.random.default_rng(sampler.random_state), np.inf, None
    series = clone(approximator).set_params(domain=domain)
    series.prepare(series.nodes())
    for attempt in range(500):
        fill_in(sampler, random_state=int(rng.integers(2**32)))
        condition = np.linalg.cond(series.basis_matrix(sampler.sample(domain)))
        if condition < best:
            best, kept = condition, sampler.random_state
        if attempt >= 9 and best < 1e8:
            fill_in(sampler, random_state=kept)
            return
    raise ValueError(
        "Every draw of RandomChebyshevNodes left the coefficients undetermined (a singular "
        "system). Raise its n_samples, or leave sampler=None."
    )


def draw_states(sampler: Any, space: StateSpace) -> Array:
    """Return the continuous training states."""
    if sampler is None or space.domain.n_dims == 0:
        return np.empty((1, 0))
    caller = f"{type(sampler).__name__}.sample"
    return StateSpace(space.domain).check(sampler.sample(space.domain), caller, "the result")
