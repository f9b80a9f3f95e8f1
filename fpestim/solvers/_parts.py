"""Working copies of a solver's parts: seeded, given the domain, and checked against each other."""

import copy
from typing import Any

import numpy as np
from sklearn.base import clone

from .._numerics.arrays import Array, cartesian
from ..integrators import RealizedShock, Rule
from ..operators import Operator
from ..problems._models import Model
from ..problems._space import StateSpace
from ..samplers import FixedStates, RandomChebyshevNodes, SobolSampler
from ..spaces._box import Box, bounding_box
from ._defaults import default_integrator, default_n_states

#: The solver's seed is split into one stream for each of these.
APPROXIMATOR, SAMPLER, INTEGRATOR = range(3)


def derive_seed(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


def _may_be_random(attribute: tuple[str, Any]) -> bool:
    name, value = attribute
    return name == "random_state" or isinstance(value, list | tuple) or hasattr(value, "get_params")


def working_copy(part: Any, role: str, methods: tuple[str, ...], seed: int) -> Any:
    """An unfitted copy, with ``seed`` wherever its own ``random_state`` is ``None``."""
    if isinstance(part, type) or not all(hasattr(part, method) for method in methods):
        raise TypeError(
            f"{role} must be an object with {' and '.join(methods)}; got {part!r}."
            + " Pass an instance, not the class." * isinstance(part, type)
        )
    part = clone(part, safe=False)
    # Listing parameters is slow beside a small solve; most parts have nothing to seed.
    if hasattr(part, "get_params") and any(map(_may_be_random, vars(part).items())):
        unset = [
            k
            for k, v in part.get_params().items()
            if v is None and k.split("__")[-1] == "random_state"
        ]
        part.set_params(**{key: derive_seed(seed, i) for i, key in enumerate(unset)})
    return part


def bind_operator(operator: Any, X: Array | None, fallback: Box | None = None) -> Operator:
    if not isinstance(operator, Operator):
        hint = (
            "TimeIteration(model)"
            if isinstance(operator, Model)
            else "FunctionOperator(func, domain)"
        )
        raise TypeError(
            f"operator must be an instance of Operator, such as {hint}; got {operator!r}."
        )
    # A copy, not a clone, so that attributes set on a model after construction are kept.
    bound = copy.deepcopy(operator)
    bound._setup(X, fallback)
    return bound


def make_rule(integrator: Any, space: StateSpace, seed: int) -> tuple[Any, Rule | None]:
    """The integrator and its rule; no rule if there is no law, or shocks are realised."""
    seed = derive_seed(seed, INTEGRATOR)
    if integrator is None:
        integrator = default_integrator(space, seed)
    else:
        integrator = working_copy(integrator, "integrator", ("rule",), seed)
    if space.law is None or isinstance(integrator, RealizedShock):
        return integrator, None
    return integrator, checked_rule(integrator, space.law)


def checked_rule(integrator: Any, law: Any) -> Rule:
    nodes, weights = (np.asarray(part, dtype=float) for part in integrator.rule(law))
    if weights.ndim != 1 or nodes.shape != (len(weights), law.n_dims):
        raise ValueError(
            f"{type(integrator).__name__}.rule returned nodes {nodes.shape} and weights "
            f"{weights.shape}; expected (q, {law.n_dims}) and (q,)."
        )
    return Rule(nodes, weights)


def _members(estimator: Any) -> list[Any]:
    """The estimators directly inside one: a pipeline's steps, or what a wrapper wraps."""
    if hasattr(estimator, "steps"):
        return [step for _, step in estimator.steps if hasattr(step, "fit")]
    inner = (getattr(estimator, name, None) for name in ("regressor", "estimator", "basis"))
    return [member for member in inner if hasattr(member, "fit")]


def _with_nodes(estimator: Any) -> Any:
    """The estimator, or the one nested in it, that offers nodes."""
    if hasattr(estimator, "nodes"):
        return estimator
    members = _members(estimator)
    return _with_nodes(members[-1]) if members else None


def give_domain(estimator: Any, domain: Box, X: Array) -> None:
    """Set every ``domain`` that is ``None``. After a pipeline's transformers it is their image."""
    if getattr(estimator, "domain", False) is None:
        estimator.domain = domain
    members = _members(estimator)
    for i, member in enumerate(members):
        give_domain(member, domain, X)
        if hasattr(estimator, "steps") and any(map(_lacks_domain, members[i + 1 :])):
            corners = np.array([domain.lower, domain.upper])
            corners = cartesian(list(corners.T)) if domain.n_dims <= 10 else corners
            try:
                image = np.asarray(clone(member).fit(X).transform(np.vstack([X, corners])), float)
                domain, X = bounding_box(image), image[: len(X)]
            except (TypeError, ValueError):  # It needs targets: later steps use their data's box.
                return


def _lacks_domain(estimator: Any) -> bool:
    return getattr(estimator, "domain", False) is None or any(
        map(_lacks_domain, _members(estimator))
    )


def make_sampler(sampler: Any, approximator: Any, space: StateSpace, seed: int) -> Any:
    domain, seed = space.domain, derive_seed(seed, SAMPLER)
    if sampler is None:
        owner = _with_nodes(approximator)
        if domain.n_dims == 0:
            return None
        if owner is None:
            return SobolSampler(default_n_states(domain.n_dims), random_state=seed)
        if (
            owner is not approximator
            and hasattr(approximator, "steps")
            and getattr(owner, "domain", None) is not None
        ):
            # Its own domain is in transformed units, and so would its nodes be.
            owner = clone(owner).set_params(domain=None)
        return FixedStates(owner.nodes(domain))
    sampler = working_copy(sampler, "sampler", ("sample",), seed)
    if isinstance(sampler, FixedStates):
        sampler.X = _continuous_part(sampler.X, space)
    if isinstance(sampler, RandomChebyshevNodes) and hasattr(approximator, "exponents"):
        _pick_regular_nodes(sampler, approximator, domain)
    return sampler


def _continuous_part(X: Any, space: StateSpace) -> Array:
    d, chain = space.domain.n_dims, space.chain
    if chain is None:
        return space.check(X, "FixedStates")
    if np.ndim(X) == 2 and np.shape(X)[1] == space.n_dims:
        return np.unique(space.check(X, "FixedStates")[:, :d], axis=0)
    return StateSpace(space.domain, names=(space.names or ())[:d]).check(X, "FixedStates")


def _pick_regular_nodes(sampler: RandomChebyshevNodes, approximator: Any, domain: Box) -> None:
    """Size the sampler for the approximator, and seed it with the best of some draws."""
    exponents = approximator.exponents(domain.n_dims)
    if sampler.n_samples is None:
        sampler.n_samples = len(exponents)
    if sampler.n_points is None:
        sampler.n_points = (exponents.max(0) + 1).tolist()
    rng, best, kept = np.random.default_rng(sampler.random_state), np.inf, None
    series = clone(approximator).set_params(domain=domain)
    series.prepare(series.nodes())
    for attempt in range(500):
        sampler.random_state = int(rng.integers(2**32))
        condition = np.linalg.cond(series.basis_matrix(sampler.sample(domain)))
        if condition < best:
            best, kept = condition, sampler.random_state
        if attempt >= 9 and best < 1e8:
            sampler.random_state = kept
            return
    raise ValueError(
        "Every draw of RandomChebyshevNodes left the coefficients undetermined (a singular "
        "system). Raise its n_samples, or leave sampler=None."
    )


def draw_states(sampler: Any, space: StateSpace) -> Array:
    """The continuous training states."""
    if sampler is None or space.domain.n_dims == 0:
        return np.empty((1, 0))
    caller = f"{type(sampler).__name__}.sample"
    return StateSpace(space.domain).check(sampler.sample(space.domain), caller, "the result")
