"""The probes beyond the user's box to which the economy keeps going."""

import numpy as np
from scipy import sparse

from .._numerics.arrays import Array, nonzero
from .._parts.defaults import is_finite_lived
from .._parts.linear_system import long_run_mass
from .._records import Fit
from .._warnings import held_warnings
from ..operators import Batch, Sensitivity
from .defects import DefectSample
from .propagation import Propagator

#: The rarest states, with this share of the long run between them, do not count.
_RARE = 0.05
#: The long run is known well enough when a period moves less of its mass than this.
_SETTLED = 1e-5
#: Paths come back to the box if they spend this share of the long run there.
_RETURNS = 0.005
#: If less of an error than this comes in from beyond the box, the economy is seldom there.
_TRIFLE = 1e-5


def visited(
    fit: Fit, sample: DefectSample, propagator: Propagator, errors: dict[str, Array]
) -> Array:
    """Mark the probes at which the economy spends 95% of its time in the long run.

    None is marked if its paths leave the box and never return, since no box could then hold them.
    """
    none, promised = np.zeros(len(sample.X), bool), fit.promises(sample.X)
    size = (abs(sum(errors.values())) / fit.scale).max(1)
    if fit.operator.equations is None or propagator.matrix is None or promised.all():
        return none
    if is_finite_lived(fit.operator):
        return none
    comes_in = (abs(errors["domain"][promised]) / fit.scale).max() > _TRIFLE
    if size[~promised].max() < 2 * size[promised].max() or not (comes_in or fit.box is not None):
        return none
    moves, d = _transitions(fit, sample, propagator), fit.space.domain.n_dims
    # Mass that moves to where the problem is undefined stays where it is.
    moves, start = moves + sparse.diags_array(1 - moves.sum(1)), promised & sample.valid
    with held_warnings() as unsettled:
        mass = long_run_mass(moves, start / max(start.sum(), 1), fit.space, _SETTLED)
    X = sample.X[:, :d]
    outermost = ((X.min(0) == X) | (X.max(0) == X)).any(1) & ~promised
    if unsettled or mass[outermost].sum() > _RARE or mass[promised].sum() < _RETURNS:
        return none
    # Count outwards from the box, since the probes are not evenly spaced.
    order = np.argsort(-abs(fit.space.domain.to_cube(X)).max(1))
    common = np.empty(len(X), bool)
    common[order] = np.cumsum(mass[order]) > _RARE
    return common & (mass > _RARE / len(mass))


def _transitions(fit: Fit, sample: DefectSample, propagator: Propagator) -> sparse.csr_array:
    """Return the probabilities of moving between probes."""
    if fit.operator.traits.maximizes:
        return sparse.diags_array(1 / nonzero(propagator.matrix.sum(1))) @ propagator.matrix
    points, weights = sample.terms[-1]
    batch = Batch.of(fit.space, sample.X, fit.rule)
    if len(weights) != batch.n_nodes:
        return sparse.eye_array(len(sample.X), format="csr")
    if fit.space.chances is not None:
        batch.expand(fit.policy(sample.X))
    chances = np.nan_to_num(batch.weigh(np.ones((len(points), 1, 1)))) * sample.valid[:, None, None]
    return propagator.on_probes([Sensitivity(points, chances)])
