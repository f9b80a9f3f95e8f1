"""The parts that are chosen when the user leaves them at ``None``."""

from typing import Any

import numpy as np
from sklearn.base import clone

from ..._numerics.random import sobol_points
from ...approximators import ChebyshevCollocation, LassoProjection, PEARegression, SplineCollocation
from ...approximators._table import Table
from ...bases import ChebyshevBasis
from ...integrators import (
    GaussHermite,
    GaussLegendre,
    MonomialRule,
    QuasiMonteCarlo,
    Rule,
    Trapezoid,
)
from ...operators import BoundOperator
from ...problems._space import StateSpace
from ...spaces import Box, Normal
from ...spaces._laws import SciPyLaw
from ...spaces._shocks import Independent
from ._capabilities import Sampling

#: The knots of a graded broken line that is not refined, and its last gap over its first.
_LINE_KNOTS, _LINE_GRADING = 1001, 1e4


def has_actions(operator: BoundOperator) -> bool:
    """Whether all choices are finite and certain, so that no slope of the value matters."""
    equations = operator.equations
    return equations is not None and equations.only_actions and equations.taste_shock is None


def is_finite_lived(operator: BoundOperator) -> bool:
    """Whether no discrete value ever comes back, so that one sweep solves the problem."""
    stages, traits = operator.stages, operator.traits
    return bool(stages) and traits.looks_ahead and not any(stage.cyclic for stage in stages)


def default_approximators(operator: BoundOperator, approximator: Any, sampler: Any) -> list[Any]:
    """What to try, in order: a Chebyshev series, then splines in case the function has a kink."""
    d = operator.space.domain.n_dims
    if d == 0:
        return [Table()]
    if approximator is not None:
        return [approximator]
    if Sampling.of(sampler).simulates:  # Simulated states thin out, so a high degree is unstable.
        return [
            ChebyshevCollocation(k, terms="complete")
            for k in range(4 if d <= 2 else 3 if d <= 6 else 2, 0, -1)
        ]
    if d > 2 or sampler is not None:
        return [ChebyshevCollocation()]
    linear = SplineCollocation(1001 if d == 1 else 61, degree=1)
    if has_actions(operator):
        return [linear]
    if operator.traits.takes_line:
        return [graded_line(operator.space.domain, _LINE_KNOTS), linear]
    if is_finite_lived(operator):  # The last periods have kinks, and no iteration smooths them.
        return [SplineCollocation(401 if d == 1 else 41), linear]
    return [ChebyshevCollocation(), SplineCollocation(401 if d == 1 else 41), linear]


def graded_line(box: Box, n_knots: int) -> SplineCollocation:
    """A broken line for a household's policy, which bends most where little is left to carry."""
    shares = np.geomspace(1, _LINE_GRADING, n_knots)
    knots = np.interp(shares, shares[[0, -1]], [box.lower[0], box.upper[0]])
    return SplineCollocation(knots=[knots.tolist()], degree=1)


def coarse_approximator(operator: BoundOperator, fine: Any) -> Any:
    """The approximator for a rough first solution, if one is likely to help ``fine``."""
    d = operator.space.domain.n_dims
    degree = 3 if d <= 2 else 2 if d <= 6 else 1
    if not d or has_actions(operator) or is_finite_lived(operator):
        return None
    if (
        operator.traits.maximizes
        and isinstance(fine, SplineCollocation)
        and d == 1
        and np.max(fine.degree) > 1
    ):
        # Far from the solution a maximiser can lodge in a cubic's ripples. A broken line has none.
        return clone(fine).set_params(degree=1)
    # A polynomial start would tilt PEARegression's choice between levels and logarithms.
    if isinstance(fine, PEARegression) or (isinstance(fine, SplineCollocation) and d == 1):
        return None
    if isinstance(fine, ChebyshevCollocation) and (
        fine.extrapolate == "raise" or (fine.degree is not None and np.max(fine.degree) <= degree)
    ):
        return None
    return ChebyshevCollocation(degree, terms="tensor" if d <= 2 else "complete")


def linear_outside(approximator: Any) -> Any:
    """A copy that follows its tangent beyond the box, if it was left to choose how to go on."""
    if isinstance(approximator, LassoProjection) and approximator.basis is None:
        approximator = clone(approximator).set_params(basis=ChebyshevBasis(terms="complete"))
    elif not isinstance(approximator, ChebyshevCollocation | LassoProjection):
        return None
    name = "basis__extrapolate" if isinstance(approximator, LassoProjection) else "extrapolate"
    if approximator.get_params().get(name) != "auto":
        return None
    return clone(approximator).set_params(**{name: "linear"})


def default_n_states(n_dims: int) -> int:
    """For a regressor that has no nodes of its own."""
    return min(1 << (128 * n_dims - 1).bit_length(), 2048)


#: Nodes per shock, by the number of continuous shocks of different kinds.
_MIXED_NODES = {1: 21, 2: 9, 3: 6, 4: 5}


def default_integrator(space: StateSpace, seed: int) -> Any:
    """Product rules for one or two shocks, then monomial rules, whose size grows slowly."""
    law = space.law
    if isinstance(law, Box):
        s = law.n_dims
        return (
            GaussLegendre({1: 32, 2: 12, 3: 6}[s])
            if s <= 3
            else QuasiMonteCarlo(1024, random_state=seed)
        )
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


def n_shocks(law: Any) -> int:
    """How many independent continuous variables generate a law."""
    if isinstance(law, Normal):
        return law.rank
    if isinstance(law, Independent):
        return sum(map(n_shocks, law.parts))
    return law.n_dims if isinstance(law, Box | SciPyLaw) else 0


def scoring_rule(space: StateSpace) -> Rule | None:
    """An accurate rule with positive weights, which depends on the shocks alone."""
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
