"""The probes beyond the user's box to which the economy keeps going."""

import numpy as np
from scipy import sparse

from .._numerics.arrays import Array, nonzero
from .._parts import is_finite_lived
from .._records import Fit
from ..operators import Batch, Sensitivity
from .defects import DefectSample
from .propagation import Propagator

#: The rarest states, with this share of the long run between them, do not count.
_RARE = 0.05
#: The periods after which a distribution is taken to be the long run's, if it has stopped moving.
_LONG_RUN = 200
#: It has, if its second half of them moves less than this share of the mass.
_SETTLED = 0.1
#: If less of an error than this comes in from beyond the box, the economy is seldom there.
_TRIFLE = 1e-5


def visited(
    fit: Fit, sample: DefectSample, propagator: Propagator, errors: dict[str, Array]
) -> Array:
    """None are if the economy leaves for good: no box could then hold it."""
    none, promised = np.zeros(len(sample.X), bool), fit.promises(sample.X)
    size = (abs(sum(errors.values())) / fit.scale).max(1)
    if fit.operator.equations is None or propagator.matrix is None or promised.all():
        return none
    if is_finite_lived(fit.operator):
        return none
    comes_in = (abs(errors["domain"][promised]) / fit.scale).max() > _TRIFLE
    if size[~promised].max() < 2 * size[promised].max() or not (comes_in or fit.box is not None):
        return none
    moves = _transitions(fit, sample, propagator).T.tocsr()
    mass = halfway = (promised & sample.valid) / max((promised & sample.valid).sum(), 1)
    for period in range(_LONG_RUN):
        halfway, mass = mass if period == _LONG_RUN // 2 else halfway, moves @ mass
    d = fit.space.domain.n_dims
    X = sample.X[:, :d]
    outermost = ((X.min(0) == X) | (X.max(0) == X)).any(1) & ~promised
    lost = 1 - mass[~outermost].sum()
    if lost > _RARE or abs(mass - halfway).sum() > 2 * _SETTLED:
        return none
    # Count outwards from the box, since the probes are not evenly spaced.
    order = np.argsort(-abs(fit.space.domain.to_cube(X)).max(1))
    common = np.empty(len(X), bool)
    common[order] = np.cumsum(mass[order]) > _RARE
    return common & (mass > _RARE / len(mass))


def _transitions(fit: Fit, sample: DefectSample, propagator: Propagator) -> sparse.csr_array:
    """The probabilities of moving between probes."""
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
