"""Reading the ``parts`` of checkpoints of versions 1 and 2.

Those files left out whatever was a default at the time: the operator for a model, the list of
approximators, their sizes and the integration rule. This module holds those defaults as they were.
It must never change with the library's own, nor call the code that chooses them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .._numerics.arrays import Array
from .._numerics.mesh import grid_axes
from .._numerics.terms import count_terms
from .._parts.capabilities import offered
from .._parts.wrappers import Stencil
from .._records import Scheme
from ..approximators import ChebyshevCollocation, SplineCollocation
from ..approximators._tables import Table
from ..bases import ChebyshevBasis
from ..integrators import GaussHermite, GaussLegendre, MonomialRule, QuasiMonteCarlo, Trapezoid
from ..operators import EndogenousGrid, ParameterizedExpectations, TimeIteration, ValueIteration
from ..problems import BellmanModel
from ..spaces import Box, Normal
from ..spaces._shocks import Independent, n_shocks
from .schemes import with_stored_operator, wrapped

_RULES = GaussLegendre, MonomialRule, QuasiMonteCarlo, Trapezoid
_CLASSES = {kind.__name__: kind for kind in (ChebyshevCollocation, SplineCollocation, *_RULES)}
#: By the number of variables: the default degree of a series, and the default knots of a spline.
_DEGREES = {1: 20, 2: 10, 3: 7, 4: 5, 5: 5, 6: 4, 7: 4} | dict.fromkeys(range(8, 13), 3)
_KNOTS = {1: 101, 2: 31, 3: 11}
#: The keys of version 2 that are wrappers now.
_WRAPPERS = {"capped": "capped", "corrected": "frozen_correction", "neutral": "homogeneous"}


def parts_of_version_1(meta: dict[str, Any]) -> dict[str, Any]:
    """Return what version 1 has of the ``parts`` of version 2."""
    return {"stage": meta["attempt"], "tangent": meta["progress"].get("linear_extrapolation")}


def released_schemes(parts: dict[str, Any], states: Array, given: Scheme) -> Iterator[Scheme]:
    """Yield each scheme that may have written a file. Verifying the solution decides."""
    box = given.box if parts.get("box") is None else Box(*parts["box"])
    approximator = _approximator(parts, states, given, box) if box.n_dims else Table()
    integrator = given.integrator
    if integrator is None:
        integrator = (
            _build(parts["integrator"]) if parts.get("integrator") else _default_rule(given)
        )
    for scheme in _with_operators(parts, given):
        sampler = Stencil() if parts.get("on_stencil") else given.sampler
        chosen = {"approximator": approximator, "sampler": sampler, "integrator": integrator}
        scheme = replace(scheme, box=box, candidate=parts["stage"], **chosen)
        yield wrapped(scheme, [name for key, name in _WRAPPERS.items() if parts.get(key)])


def _build(stored: dict[str, Any]) -> Any:
    return _CLASSES[stored["class"]](**_sizes(stored))


def _sizes(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in stored.items() if name != "class"}


def _with_operators(parts: dict[str, Any], given: Scheme) -> Iterator[Scheme]:
    """Yield the scheme under each operator that a model, passed alone, may have had."""
    if given.chosen_operator is None:
        yield given
        return
    model, space = given.chosen_operator.model, given.operator.space
    if isinstance(model, BellmanModel) or parts.get("expectations"):
        kind = ValueIteration if isinstance(model, BellmanModel) else ParameterizedExpectations
        yield with_stored_operator(given, kind(model))
        return
    bounded = getattr(model, "bounds", None) is not None
    past_bounds = bool(bounded and space.n_discrete and space.domain.n_dims)
    operators: list[Any] = [TimeIteration(model, past_bounds=past_bounds)]
    # Probing the model chose between the two, and the file does not say which it was.
    if bounded and space.domain.n_dims == 1:
        likely = isinstance(given.chosen_operator, EndogenousGrid)
        operators.insert(0 if likely else 1, EndogenousGrid(model))
    for operator in operators:
        try:
            scheme = with_stored_operator(given, operator)
        except ValueError:  # It does not apply to this model.
            continue
        yield scheme


def _approximator(parts: dict[str, Any], states: Array, given: Scheme, box: Box) -> Any:
    """Return the approximator, with every size written out."""
    part, stored = given.approximator, parts.get("approximator")
    if part is None:
        part = _build(stored) if stored else _default_approximator(parts["stage"], given)
    elif stored and given.sampler is None:  # Then it may have been refined.
        own = part.get_params(deep=False)
        grown = {k: v for k, v in _sizes(stored).items() if v is not None and k in own}
        part = clone(part).set_params(**grown)
    kinds = {kind.__name__ for kind in type(part).__mro__ if kind.__module__.startswith("fpestim")}
    n_distinct, d, size = len(np.unique(states, axis=0)), box.n_dims, {}
    if "ChebyshevCollocation" in kinds and part.degree is None:
        size = _series_size(part, states, n_distinct, given.sampler is None, box)
    elif "SplineCollocation" in kinds and part.n_knots is None and part.knots is None:
        size = _spline_size(part, states, n_distinct)
    elif "PEARegression" in kinds and part.degree is None:
        size = {"degree": min(_degree("complete", d, n_distinct / 3), 3)}
    elif "LassoProjection" in kinds and part.basis is None:
        most = 1000 if parts["tangent"] else min(n_distinct, 1000)
        size = {"basis": ChebyshevBasis(_degree("complete", d, most), terms="complete")}
    if size and size.keys() <= part.get_params(deep=False).keys():
        part = clone(part).set_params(**size)
    return (parts["tangent"] and offered(part, "linear_outside")) or part


def _default_approximator(place: int, given: Scheme) -> Any:
    """Return an entry of version 1's list of approximators."""
    d, equations = given.box.n_dims, given.operator.equations
    if hasattr(given.sampler, "sample_paths"):
        return ChebyshevCollocation((4 if d <= 2 else 3 if d <= 6 else 2) - place, terms="complete")
    if d > 2 or given.sampler is not None:
        return ChebyshevCollocation()
    if place == 2 or getattr(equations, "actions", None) is not None:
        return SplineCollocation(1001 if d == 1 else 61, degree=1)
    return SplineCollocation(401 if d == 1 else 41, degree=3) if place else ChebyshevCollocation()


def _degree(terms: str, d: int, at_most: float = np.inf) -> int:
    """Return the default degree, lowered until the series has ``at_most`` that many terms."""
    options = (8, 4, 2)[d > 5 :] if terms == "smolyak" else range(_DEGREES.get(d, 2), 0, -1)
    at_most = min(at_most, 10_000 if terms == "complete" else 2000)
    return next((k for k in options if count_terms(terms, (k,) * d) <= at_most), options[-1])


def _series_size(part: Any, states: Array, n: int, own: bool, box: Box) -> dict[str, Any]:
    """Return the size of a series: the default on its ``own`` nodes, and a smaller on n others."""
    d, auto = box.n_dims, part.terms == "auto"
    terms = ("tensor" if d <= 3 else "complete") if auto else part.terms
    size: dict[str, Any] = {"degree": _degree(terms, d), "terms": terms}
    if not own:
        nodes = ChebyshevCollocation(**size, domain=part.domain).nodes(box)
        own = nodes.shape == states.shape and np.allclose(
            nodes, states, 1e-13, 1e-13 * abs(nodes).max()
        )
    if own:
        return size
    terms = "complete" if auto else terms
    return {"degree": _degree(terms, d, min(n / 3, d**2 * 0.8 * n**0.5)), "terms": terms}


def _spline_size(part: Any, states: Array, n_distinct: int) -> dict[str, Any]:
    """Return the size of a spline: the default on a fine enough grid, and otherwise a smaller."""
    d, grid = states.shape[1], grid_axes(states)
    extra, n = np.broadcast_to(part.degree, d) - 1, _KNOTS.get(d, 5)
    own = grid is not None and all(len(axis) >= n + k for axis, k in zip(grid, extra))
    at_most = np.inf if own else n_distinct / 3
    too_large = d > 4 or (d > 1 and np.prod(2 + extra) > at_most)
    additive = part.terms == "additive" or (part.terms == "auto" and too_large)
    count: Any = np.sum if additive else np.prod
    n_knots = next((k for k in range(n, 1, -1) if count(k + extra) <= at_most), 2)
    return {"n_knots": n_knots, "terms": "additive" if additive else "tensor"}


def _default_rule(given: Scheme) -> Any:
    """Return the integrator that a law got by default."""
    law, few = given.operator.space.law, given.box.n_dims <= 12
    seed = int(np.random.SeedSequence((given.seed, 2)).generate_state(1)[0])
    if isinstance(law, Box | Independent):
        kind = GaussLegendre if isinstance(law, Box) else GaussHermite
        sizes = {1: 32, 2: 12, 3: 6} if isinstance(law, Box) else {1: 21, 2: 9, 3: 6, 4: 5}
        n_nodes = sizes.get(n_shocks(law))
        return kind(n_nodes) if n_nodes else QuasiMonteCarlo(1024, random_state=seed)
    if not isinstance(law, Normal):
        return None if law is None else GaussHermite(21)
    if law.rank <= 2 and few:
        return GaussHermite(9 if law.rank <= 1 else 5)
    return MonomialRule(5 if law.rank <= 5 and few else 3)
