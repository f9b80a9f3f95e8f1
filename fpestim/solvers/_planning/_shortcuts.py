"""Shortcuts for a model with many states. They come first, and the usual way remains open."""

from dataclasses import replace

import numpy as np
from sklearn.base import clone

from ..._numerics.terms import count_terms
from ...approximators import ChebyshevCollocation
from ...problems._equations import EquilibriumEquations
from ...spaces import Discrete
from .._accuracy import MAX_MESH_DIMS
from .._discretization import Parts, Settings, is_long_series
from .._parts import Sampling, make_rule, n_shocks

#: A rule with fewer nodes is hardly dearer than the mean.
_MANY_NODES = 8
#: From this many states on, the factorisation is a large part of a quadratic's fit.
_MANY_STATES = 24


def with_shortcuts(parts: Parts, settings: Settings, assessed: bool) -> Parts | None:
    """``None`` if none applies. The stencil changes the result, so it must be ``assessed``."""
    operator, sampling = parts.operator, Sampling.of(parts.sampler)
    space = operator.space
    fixed = not (sampling.simulates or sampling.resamples or settings.retune == "always")
    large = (
        isinstance(operator.equations, EquilibriumEquations) and space.domain.n_dims > MAX_MESH_DIMS
    )
    if not (large and fixed and settings.acceleration in ("auto", "anderson")):
        return None
    on_stencil = assessed and parts.sampler is None and _is_wide_quadratic(parts)
    if on_stencil:  # The default degree would be 1 where a factorisation costs too much.
        parts = replace(parts, approximator=clone(parts.approximator).set_params(degree=2))
    rule = make_rule(parts.integrator, space, parts.seed)[1]
    costly = n_shocks(space.law) > 0 and rule is not None and len(rule.weights) >= _MANY_NODES
    costly &= not isinstance(space.law, Discrete)  # Its mean is none of its values.
    corrected = (
        costly and operator.traits.linearizes and not space.n_discrete and is_long_series(parts)
    )
    if not (corrected or on_stencil):
        return None
    return replace(parts, corrected=corrected, on_stencil=on_stencil)


def _is_wide_quadratic(parts: Parts) -> bool:
    series, d = parts.approximator, parts.box.n_dims
    if d < _MANY_STATES or not isinstance(series, ChebyshevCollocation):
        return False
    quadratic = series.degree is None or np.array_equal(series.degree, 2)
    allowed = count_terms("complete", (2,) * d) <= series.max_terms
    return quadratic and allowed and series.domain is None and series.terms in ("auto", "complete")
