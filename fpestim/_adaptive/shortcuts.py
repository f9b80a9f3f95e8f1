"""Shortcuts for a model with many states. They come first, and the usual way remains open."""

from dataclasses import replace
from typing import Any

from sklearn.base import clone

from .._iteration import Settings, is_long_series
from .._numerics.mesh import MAX_MESH_DIMS
from .._numerics.terms import count_terms
from .._parts import FrozenCorrection, Sampling, Stencil, is_series, make_rule
from .._records import Scheme
from ..problems._equations import EquilibriumEquations
from ..spaces._shocks import n_shocks

#: A rule with fewer nodes is hardly dearer than the mean.
_MANY_NODES = 8
#: From this many states on, the factorisation is a large part of a quadratic's fit.
_MANY_STATES = 24


def with_shortcuts(scheme: Scheme, settings: Settings, assessed: bool) -> Scheme | None:
    """Put the scheme on a stencil, give it a frozen correction, or both; ``None`` if neither pays.

    The stencil changes the result, so it is only for a solve that is ``assessed``.
    """
    operator, sampling, space = scheme.operator, Sampling.of(scheme.sampler), scheme.operator.space
    fixed = not (sampling.simulates or sampling.resamples or settings.retune == "always")
    large = (
        isinstance(operator.equations, EquilibriumEquations) and scheme.box.n_dims > MAX_MESH_DIMS
    )
    if not (large and fixed and settings.acceleration in ("auto", "anderson")):
        return None
    quick = scheme
    if assessed and scheme.sampler is None and (quadratic := _as_wide_quadratic(scheme)):
        quick = replace(quick, approximator=quadratic, sampler=Stencil())
    rule = make_rule(scheme.integrator, space, scheme.seed)[1]
    costly = n_shocks(space.law) > 0 and rule is not None and len(rule.weights) >= _MANY_NODES
    if costly and operator.traits.linearizes and not space.n_discrete and is_long_series(quick):
        quick = replace(quick, integrator=FrozenCorrection(scheme.integrator))
    return None if quick is scheme else quick


def _as_wide_quadratic(scheme: Scheme) -> Any:
    """Return the approximator as a complete quadratic in many variables, if it may be one."""
    series, box, d = scheme.regressor, scheme.box, scheme.box.n_dims
    if d < _MANY_STATES or not is_series(series, box) or getattr(series, "domain", None):
        return None
    if getattr(series, "degree", 2) is None:  # The default is 1 where factorising costs too much.
        series = clone(series).set_params(degree=2)
    try:
        terms = series.basis_layout(box).exponents
    except ValueError:  # More than its own limit.
        return None
    complete = len(terms) == count_terms("complete", (2,) * d) and terms.sum(1).max() == 2
    return series if complete else None
