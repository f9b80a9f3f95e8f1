"""The next finer rule, which both measures the error of a rule and takes its place."""

from typing import Any

import numpy as np

from .._indicators import as_indicators
from ..spaces import Box, Normal
from ..spaces._shocks import n_shocks
from ._base import Integrator, Rule
from ._gauss import GaussLegendre, Trapezoid
from ._monomial import MonomialRule
from ._sampling import QuasiMonteCarlo

#: By the number of shocks: the factor by which the nodes per shock grow, which at least halves the
#: error at a kink; and the fewest nodes that integrate a smooth function to all useful digits.
_GROWTH, _MIN_NODES = {1: 2.3, 2: 1.6, 3: 1.4, 4: 1.3}, {1: 24, 2: 12, 3: 10, 4: 8}
#: Gauss-Legendre's nodes close up evenly, so they converge at kinks too; but they take a time that
#: is quadratic in their number to find.
_MAX_LEGENDRE = 2000
#: In more dimensions than a product allows, Sobol points: at least this many times the rule's own.
_SOBOL_GROWTH = 4
#: One step gains about this factor at a kink.
_GAIN_PER_STEP = 5


def finer_integrator(law: Any, rule: Rule | None, steps: float = 1.0) -> Any:
    """Return an integrator that is some steps finer than ``rule``; ``None`` if that is exact."""
    s = n_shocks(law)
    if not s or rule is None:
        return None
    q = len(rule.weights)
    if s not in _GROWTH:
        if q <= 2 * s and not isinstance(law, Box):
            return MonomialRule(5)
        return QuasiMonteCarlo(1 << (_SOBOL_GROWTH * q).bit_length(), random_state=0)
    own = max(len(set(rule.nodes[:, j].tolist())) for j in range(rule.nodes.shape[1]))
    own = min(own, round((2 ** (s - 1) * q) ** (1 / s)))  # A product may be pruned, or rotated.
    n = round(max(own * _GROWTH[s] + 1, _MIN_NODES[s]) * _GROWTH[s] ** (steps - 1))
    n += (n - own + 1) % 2  # With the other parity, the two do not even share the centre.
    return (GaussLegendre if isinstance(law, Box) and n <= _MAX_LEGENDRE else Trapezoid)(n)


def refined_integrator(integrator: Integrator, errors: Any) -> Integrator | None:
    """Return the integrator, one or two steps finer, that comes nearest to the reduction."""
    errors = as_indicators(errors)
    law = Normal(std=1) if errors.measure is None else errors.measure
    steps = np.clip(np.log(errors.reduction) / np.log(_GAIN_PER_STEP), 1, 2)
    return finer_integrator(law, integrator.rule(law), steps)
