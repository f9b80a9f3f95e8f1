"""Putting the parts together, and refusing any that cannot work with each other."""

from dataclasses import replace

from ..._numerics.mesh import grid_axes
from ..._numerics.tensor import Interpolant
from ..._parts.binding import (
    draw_states,
    give_domain,
    integrator_for_each_shock,
    make_estimator,
    make_rule,
    make_sampler,
)
from ..._parts.capabilities import Sampling, layout_of
from ..._parts.wrappers import FrozenCorrection, approximation_type
from ..._records import Scheme
from ...integrators import RealizedShock
from ...operators import BoundOperator
from ...problems._declarations import MAX_DISCRETE
from .corrected import Corrected
from .fixed import Discretization
from .resampled import Resampled
from .retuning import Retuning
from .simulated import Simulated
from .types import BoundParts, Settings
from .workers import Workers

#: The training states may be this many times the limit on the combinations of discrete values.
_STATES_PER_CELL = 10


def discretize(scheme: Scheme, settings: Settings, workers: Workers) -> Discretization:
    """Make working copies of a scheme's parts, and put the map on its training states."""
    bound = _bind(scheme)
    sampling, space = Sampling(bound.sampler), bound.space
    simulates = sampling.simulates and space.domain.n_dims > 0
    _refuse_misfits(bound, settings, simulates, sampling.resamples)
    retuning = Retuning(settings.retune, settings.tol)
    if simulates:  # The approximator's box is then that of the simulated states.
        return Simulated(bound, workers, retuning, every_step=settings.acceleration is None)
    states = draw_states(bound.sampler, space)
    refuse_too_many_states(len(states), scheme.operator)
    give_domain(bound.estimator, space.domain, states)
    gamma: Discretization
    if sampling.resamples:
        gamma = Resampled(bound, workers, retuning, settings.damping, scheme.seed)
    else:
        kind = Corrected if isinstance(scheme.integrator, FrozenCorrection) else Discretization
        gamma = kind(bound, workers, retuning)
    if scheme.prepared is None:
        gamma.place(states)
    else:
        gamma.place_as_before(states, scheme.prepared)
    _refuse_too_few_states(gamma)
    if scheme.operator.equations is not None:
        scheme.operator.equations.check_bounds(gamma.batch.X)
    return gamma


def _bind(scheme: Scheme) -> BoundParts:
    space = replace(scheme.operator.space, domain=scheme.box)
    estimator = make_estimator(scheme.approximator, scheme.seed)
    sampler = make_sampler(scheme.sampler, estimator, space, scheme.seed)
    operator, kind = scheme.operator, approximation_type(scheme.approximator)
    if not operator.traits.tabulates:
        integrator, rule = make_rule(scheme.integrator, space, scheme.seed)
        return BoundParts(operator, space, estimator, sampler, integrator, rule, kind)
    integrator = integrator_for_each_shock(scheme.integrator, operator, scheme.seed)
    operator = operator.on_axes(_axes(scheme), integrator)  # type: ignore[attr-defined]
    rule = make_rule(None, space, scheme.seed)[1]  # Only for work that goes node by node.
    return BoundParts(operator, space, estimator, sampler, integrator, rule, kind)


def _axes(scheme: Scheme) -> list[Interpolant]:
    """Return the mesh of a scheme whose operator tabulates, which is that of its spline."""
    spline, layout = scheme.regressor, layout_of(scheme.regressor, scheme.box)
    is_spline = layout is not None and layout.knots is not None and not layout.additive
    nodes = grid_axes(spline.nodes(scheme.box)) if is_spline and scheme.sampler is None else None
    if nodes is None or layout is None:
        raise ValueError(
            "PostDecision needs a tensor spline on its own nodes. Leave the sampler at None, and "
            "the approximator too, or make that a SplineCollocation."
        )
    extrapolate = "clip" if getattr(spline, "extrapolate", None) == "clip" else "linear"
    return [Interpolant(*pair, extrapolate) for pair in zip(nodes, layout.degrees)]


def _refuse_misfits(
    parts: BoundParts, settings: Settings, simulates: bool, resamples: bool
) -> None:
    """Refuse a sampler, an integrator, an operator and settings that cannot work together."""
    operator = parts.operator
    if simulates and operator.equations is None:
        raise ValueError(
            f"ErgodicSampler simulates a model, and {operator.name} has none. "
            "Use UniformSampler or SobolSampler."
        )
    if isinstance(parts.integrator, RealizedShock) and not simulates:
        raise ValueError(
            "RealizedShock takes its shocks from a simulation: use sampler=ErgodicSampler()."
        )
    if isinstance(parts.integrator, RealizedShock) and not operator.traits.averages_noise:
        raise ValueError(
            "RealizedShock would bias this operator, whose targets are not linear in the "
            "expectation. Use ParameterizedExpectations, or another integrator."
        )
    if (resamples or settings.retune == "always") and settings.acceleration not in (None, "auto"):
        raise ValueError(
            f"acceleration={settings.acceleration!r} needs the same map at every iteration, which "
            'resample=True and retune="always" rule out. Leave acceleration="auto".'
        )


def refuse_too_many_states(n_continuous: int, operator: BoundOperator) -> None:
    """Refuse so many continuous states in each cell, if the model's limit is lower."""
    equations, n_cells = operator.equations, operator.space.n_cells
    if equations is None or not equations.space.n_discrete:
        return
    limit = _STATES_PER_CELL * getattr(equations.model, "max_discrete", MAX_DISCRETE)
    if n_continuous * n_cells > limit:
        raise ValueError(
            f"Too large: at least {n_continuous:,} continuous states in each of {n_cells:,} "
            f"combinations of discrete values, and the limit is {int(limit):,} in all. Use fewer "
            "of either, or raise max_discrete."
        )


def _refuse_too_few_states(gamma: Discretization) -> None:
    function = gamma.function
    # A spline fills its gaps smoothly; a polynomial has no safe way to.
    if not function.can.has_basis or function.knots is not None:
        return
    n_terms = gamma.design.first_row.shape[1] // function.n_values
    if n_terms > len(gamma.states):
        raise ValueError(
            f"The approximator has {n_terms} coefficients, but the sampler gives only "
            f"{len(gamma.states)} states. Use more states, fewer terms, or LassoProjection."
        )
