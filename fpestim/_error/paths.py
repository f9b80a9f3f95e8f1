"""Carrying defects along simulated paths, for a model with too many states to interpolate.

The error at a state is the sum of the defects that its path meets, each multiplied by the
operator's derivatives along the way. Both change slowly, so they are looked at ever more seldom.
"""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._records import Fit
from ..operators import Batch
from .defects import DefectSample, sample_defects
from .probes import spread_to_boundary
from .rules import with_rule_defects

#: States of the box that are examined, and how many of them start a path.
_N_STATES, _N_PATHS = 128, 8
#: The periods in which a path is examined. After the last, its defect is taken to last for ever.
_PERIODS = np.array([0, 1, 3, 7, 15, 31, 63])
#: By the last two of them the paths have forgotten their starts, so their defects are pooled.
_N_POOLED = 2
#: The largest rate that is believed of a derivative at a single state.
_MAX_RATE = 0.999


def follow_paths(fit: Fit) -> tuple[list[DefectSample], tuple[Array, Array]]:
    """Defects of the box and of the paths, and for the latter the operator's derivatives."""
    space, rng = fit.space, np.random.default_rng(0)
    X = spread_to_boundary(fit.solved_box, _N_STATES)
    if space.cells is not None:
        X = np.hstack([X, space.spread(_N_STATES)[:, space.domain.n_dims :]])
    box = sample_defects(fit, X, linearize=False)
    # The worst states, and the centre.
    worst = np.argsort(-(abs(box.defect) / fit.scale).max(1))
    x, policy = X[np.append(worst[: _N_PATHS - 1], -1)], fit.policy_given(fit.function)
    kept, origins = [], x
    for period, draws in enumerate(space.draw(_PERIODS[-1] + 1, _N_PATHS, rng)):
        kept += [x] * (period in _PERIODS)
        y = policy(x)
        following = fit.equations.move_on(x, y, space.eps(x, y, draws), origins)
        x = np.where(np.isfinite(following).all(1, keepdims=True), following, x)
    paths = sample_defects(fit, np.vstack(kept), linearize=False)
    paths = with_rule_defects(fit, paths, np.arange(len(paths.X)))
    return [box, paths], _derivatives(fit, paths)


def _derivatives(fit: Fit, paths: DefectSample) -> tuple[Array, Array]:
    """Find how a target moves with f at its own state, and with f at all of the next."""
    operator, (n, m) = fit.operator, paths.values.shape
    today, tomorrow = np.zeros((n, m, m)), np.zeros((n, m, m))
    if not operator.traits.linearizes:
        return today, tomorrow + np.nan_to_num(fit.ending.progress.rate) * np.eye(m)
    batch = Batch.of(fit.space, paths.X, fit.rule).at_mean()
    batch = replace(batch, slack=1.0, linearizing=True)
    for points, weights in operator.linearize(
        fit.function, batch, operator.step(fit.function, batch)
    ):
        total = today if points is batch.X else tomorrow
        total += np.nan_to_num(weights.sum(0), posinf=0, neginf=0)
    return today, tomorrow


def carry_along(defect: Array, derivatives: tuple[Array, Array]) -> Array:
    """Return the errors at the paths' states. Rows are ordered by period, then by path."""
    today, tomorrow = derivatives
    m = defect.shape[1]
    own = np.linalg.pinv(np.eye(m) - today)
    d = (own @ defect[:, :, None]).reshape(len(_PERIODS), _N_PATHS, m, 1)
    A = (own @ tomorrow).reshape(len(_PERIODS), _N_PATHS, m, m)
    A = A / np.maximum(abs(np.linalg.eigvals(A)).max(2) / _MAX_RATE, 1)[:, :, None, None]
    typical = d.copy()
    typical[-_N_POOLED:] = d[-_N_POOLED:].mean((0, 1))
    errors = np.empty_like(d)
    e = np.linalg.solve(np.eye(m) - A[-_N_POOLED:].mean((0, 1)), typical[-1])
    errors[-1] = d[-1] + A[-1] @ e
    for k in range(len(_PERIODS) - 2, -1, -1):
        for _ in range(_PERIODS[k + 1] - _PERIODS[k] - 1):
            e = (typical[k] + typical[k + 1]) / 2 + A[k] @ e
        errors[k], e = d[k] + A[k] @ e, typical[k] + A[k] @ e
    return errors.reshape(-1, m)
