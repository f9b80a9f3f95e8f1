"""Shortcuts for a model with many states. They come first, and the usual way remains open."""

from dataclasses import replace

import numpy as np

from ...approximators import ChebyshevCollocation
from ...problems._equations import EquilibriumEquations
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
    rule = make_rule(parts.integrator, space, parts.seed)[1]
    costly = n_shocks(space.law) > 0 and rule is not None and len(rule.weights) >= _MANY_NODES
    corrected = (
        costly and operator.traits.linearizes and not space.n_discrete and is_long_series(parts)
    )
    on_stencil = assessed and parts.sampler is None and _is_wide_quadratic(parts)
    return (
        replace(parts, corrected=corrected, on_stencil=on_stencil)
        if corrected or on_stencil
        else None
    )


def _is_wide_quadratic(parts: Parts) -> bool:
    series, d = parts.approximator, parts.box.n_dims
    if (
        d < _MANY_STATES
        or not isinstance(series, ChebyshevCollocation)
        or series.domain is not None
    ):
        return False
    return (series.degree is None or np.array_equal(series.degree, 2)) and series.terms in (
        "auto",
        "complete",
    )
