"""The parts that are chosen when the user leaves them at ``None``."""

from typing import Any

import numpy as np

from .._numerics.random import sobol_points
from ..approximators import ChebyshevCollocation, SplineCollocation
from ..approximators._tables import Table
from ..integrators import (
    GaussHermite,
    GaussLegendre,
    MonomialRule,
    QuasiMonteCarlo,
    Rule,
    Trapezoid,
)
from ..operators import BoundOperator
from ..problems._space import StateSpace
from ..spaces import Box, Normal
from ..spaces._shocks import Independent, n_shocks
from .capabilities import Sampling, knots_of, layout_of, offered

#: The knots of an operator's own linear spline, if that is not refined.
_LINE_KNOTS = 1001
#: A spline with over twice this many knots in a variable starts from one with at most this many.
_ROUGH_KNOTS = 100


def has_actions(operator: BoundOperator) -> bool:
    """Tell whether all choices are finite and certain, so that no slope of the value matters."""
    equations = operator.equations
    return equations is not None and equations.only_actions and equations.taste_shock is None


def is_finite_lived(operator: BoundOperator) -> bool:
    """Tell whether no discrete value ever comes back, so that one sweep solves the problem."""
    stages, traits = operator.stages, operator.traits
    return bool(stages) and traits.looks_ahead and not any(stage.cyclic for stage in stages)


def default_approximators(operator: BoundOperator, approximator: Any, sampler: Any) -> list[Any]:
    """List what to try, in order: a Chebyshev series, then splines in case there is a kink."""
    d = operator.space.domain.n_dims
    if d == 0:
        return [Table()]
    if approximator is not None:
        return [approximator]
    if Sampling(sampler).simulates:  # Simulated states thin out, so a high degree is unstable.
        highest = 4 if d <= 2 else 3 if d <= 6 else 2
        return [ChebyshevCollocation(k, terms="complete") for k in range(highest, 0, -1)]
    if d > 2 or sampler is not None:
        return [ChebyshevCollocation()]
    linear = SplineCollocation(1001 if d == 1 else 61, degree=1)
    if has_actions(operator):
        return [linear]
    if operator.traits.takes_line:
        return [own_line(operator, _LINE_KNOTS), linear]
    if is_finite_lived(operator):  # The last periods have kinks, and no iteration smooths them.
        return [SplineCollocation(401 if d == 1 else 41), linear]
    return [ChebyshevCollocation(), SplineCollocation(401 if d == 1 else 41), linear]


def own_line(operator: BoundOperator, n_knots: int) -> SplineCollocation:
    """Return the linear spline for an operator that steps along one, on the knots that it wants."""
    return SplineCollocation(knots=[operator.line_knots(n_knots).tolist()], degree=1)


def coarse_approximator(operator: BoundOperator, fine: Any) -> Any:
    """Choose the approximator for a rough first solution, if one is likely to help ``fine``."""
    box, d = operator.space.domain, operator.space.domain.n_dims
    if not d or has_actions(operator) or is_finite_lived(operator):
        return None
    degree, terms = (3, "tensor") if d <= 2 else (2 if d <= 6 else 1, "complete")
    series = ChebyshevCollocation(degree, terms=terms)
    coarse = offered(fine, "coarsened", series, box, otherwise=series)
    # Far from the solution a maximiser can lodge in a cubic's ripples. No other start needs knots.
    return coarse if operator.traits.maximizes or knots_of(coarse, box) is None else None


def with_fewer_knots(operator: BoundOperator, fine: Any) -> SplineCollocation | None:
    """Return a spline on some of a fine one's knots, if a policy had better start from that.

    Newton's step for a policy depends on the policy's slope, so the finer the knots, the nearer
    it has to start. From a solution on fewer knots it takes a few steps, however many there are.
    """
    layout = layout_of(fine, operator.space.domain)
    if operator.traits.maximizes or operator.traits.takes_line or layout is None:
        return None
    if layout.knots is None or layout.additive or max(map(len, layout.knots)) <= 2 * _ROUGH_KNOTS:
        return None
    axes = map(np.unique, layout.knots)
    knots = [np.union1d(axis[:: -(-len(axis) // _ROUGH_KNOTS)], axis[-1]).tolist() for axis in axes]
    return SplineCollocation(knots=knots, degree=layout.degrees)


def default_n_states(n_dims: int) -> int:
    """Return the number of training states for a regressor that has no nodes of its own."""
    return min(1 << (128 * n_dims - 1).bit_length(), 2048)


#: Nodes per shock, by the number of continuous shocks of different kinds.
_MIXED_NODES = {1: 21, 2: 9, 3: 6, 4: 5}


def default_integrator(space: StateSpace, seed: int) -> Any:
    """Choose a product rule for one or two shocks, and then a monomial rule, which grows slowly."""
    law = space.law
    if isinstance(law, Box):
        s = law.n_dims
        n_nodes = {1: 32, 2: 12, 3: 6}.get(s)
        return GaussLegendre(n_nodes) if n_nodes else QuasiMonteCarlo(1024, random_state=seed)
    if isinstance(law, Independent):
        n_nodes = _MIXED_NODES.get(n_shocks(law))
        return GaussHermite(n_nodes) if n_nodes else QuasiMonteCarlo(1024, random_state=seed)
    if not isinstance(law, Normal):
        return None if law is None else GaussHermite(21)
    if law.rank <= 2 and space.domain.n_dims <= 12:
        return GaussHermite(9 if law.rank <= 1 else 5)
    return MonomialRule(5 if law.rank <= 5 and space.domain.n_dims <= 12 else 3)


#: Nodes per shock for scoring, by the number of shocks.
_SCORING_LEGENDRE, _SCORING_TRAPEZOID = {1: 64, 2: 24, 3: 10, 4: 6}, {0: 1, 1: 60, 2: 16}
_SCORING_HERMITE = {3: 7, 4: 5, 5: 4, 6: 3}


def scoring_rule(space: StateSpace) -> Rule | None:
    """Return an accurate rule with positive weights, which depends on the shocks alone."""
    law = space.law
    if law is None:
        return None
    s = n_shocks(law)
    if isinstance(law, Box) and s in _SCORING_LEGENDRE:
        return GaussLegendre(_SCORING_LEGENDRE[s]).rule(law)
    if isinstance(law, Box) or (isinstance(law, Independent) and s > max(_SCORING_HERMITE)):
        return QuasiMonteCarlo(4096, random_state=0).rule(law)
    if s in _SCORING_TRAPEZOID:
        return Trapezoid(_SCORING_TRAPEZOID[s]).rule(law)
    if s in _SCORING_HERMITE:
        return GaussHermite(_SCORING_HERMITE[s]).rule(law)
    assert isinstance(law, Normal)
    # Mirrored and whitened, these points are exact to degree 3, and close beyond it.
    half = Normal(std=np.ones(s)).from_uniform(sobol_points(max(128, 2 * s), s, 0))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return Rule(
        law.from_standard(np.vstack([half, -half])), np.full(2 * len(half), 0.5 / len(half))
    )
