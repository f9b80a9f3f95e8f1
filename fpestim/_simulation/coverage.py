"""Whether the economy stays in the box on which it was solved."""

import numpy as np
from scipy import special

from .._numerics.arrays import Array
from .._parts.defaults import is_finite_lived
from .._records import Fit
from .._warnings import warn
from ..exceptions import DivergenceError, DomainWarning
from ..operators import Batch
from ..operators._batch import Function
from ..problems._equations import Equations
from ..problems._space import StateSpace
from ..spaces import Box
from .paths import long_run_paths

#: A linear law of motion that puts less than this share outside is far from putting most there.
_SUSPECT_SHARE = 0.3
#: The simulation that decides otherwise: long enough for a drift to show, and cheap.
_N_PERIODS, _BURN_IN, _N_PATHS = 80, 40, 40
#: The doublings of the horizon under that linear law, to about as many periods.
_DOUBLINGS = 7
#: In half-widths: a state this near a face is on it.
_ON_SIDE = 1e-6
#: A suggested box leaves out this share at each end, and adds this share of the rest as room; but
#: at least this share of the old half-width.
_TAIL, _ROOM, _LEAST_ROOM = 0.001, 0.1, 0.01


def outside(space: StateSpace, X: Array) -> Array:
    """Mark the continuous variables that lie outside the box, in each row."""
    return abs(space.domain.to_cube(X[:, : space.domain.n_dims])) > 1 + _ON_SIDE


def suggest_box(space: StateSpace, X: Array) -> Box:
    """Return a box with room to spare around nearly all the states."""
    low, high = np.quantile(X[:, : space.domain.n_dims], [_TAIL, 1 - _TAIL], axis=0)
    room = np.maximum(_ROOM * (high - low), _LEAST_ROOM * space.domain.half_width)
    # A variable that is positive by nature, such as capital, keeps its sign; and one that rests
    # on a face, such as a borrowing limit, is not given room beyond it.
    box, touching = space.domain, _ON_SIDE * space.domain.half_width
    lower = np.where((low > 0) & (box.lower >= 0), np.maximum(low - room, low / 2), low - room)
    lower = np.where(abs(low - box.lower) < touching, box.lower, lower)
    upper = np.where(abs(high - box.upper) < touching, box.upper, high + room)
    return Box(lower, upper)


def describe_outside(space: StateSpace, X: Array) -> str:
    """Return a message if most of the states lie outside the box, and otherwise nothing."""
    out = outside(space, X)
    if out.any(1).mean() <= 0.5:
        return ""
    shares, names = out.mean(0), space.names or ()
    largest = [j for j in np.argsort(-shares)[:3] if shares[j] > 0.2 * shares.max()]
    worst = [f"{names[j]!r} ({shares[j]:.0%})" for j in largest]
    return (
        f"{out.any(1).mean():.0%} of simulated states lie outside the domain, in "
        f"{', '.join(worst)}. "
        f"The solution is extrapolated there; solve again on {suggest_box(space, X)!r}."
    )


def warn_about_domain(message: str) -> None:
    if message:
        warn(message, DomainWarning)


def check_coverage(fit: Fit) -> str:
    """Say so if simulated states mostly leave the box. A linear test spares most simulations."""
    equations, space = fit.operator.equations, fit.space
    if equations is None or not space.domain.n_dims or is_finite_lived(fit.operator):
        return ""
    with np.errstate(all="ignore"):
        share = _linear_share_outside(
            equations, fit.policy, Batch.of(space, equations.probes, fit.rule)
        )
    if share < _SUSPECT_SHARE:
        return ""
    starts, rng = np.repeat(space.spread(1), _N_PATHS, axis=0), np.random.default_rng(0)
    try:
        paths = long_run_paths(fit, starts, _N_PERIODS, _BURN_IN, rng, restarts=starts)
    except DivergenceError as error:
        return str(error)
    return describe_outside(space, paths.states.reshape(-1, space.n_dims))


def _linear_share_outside(equations: Equations, policy: Function, batch: Batch) -> float:
    """The long-run share outside the box, summed over variables, under a linear law of motion."""
    domain, x = equations.space.domain, batch.X
    if not np.isfinite(y := policy(x)).all():
        return 1.0
    xs, ys, eps = batch.expand(y)
    listed = domain.n_dims + np.arange(equations.space.n_discrete)  # They have no such law.
    x, x_next = (np.delete(X, listed, axis=1) for X in (x, equations.move_on(xs, ys, eps, xs)))
    if not np.isfinite(x_next).all():
        return 1.0
    unit, origin = np.ptp(x, axis=0) + 1e-300, x[0]
    mean_next = batch.average(x_next)
    noise = (x_next.reshape(batch.n_nodes, *x.shape) - mean_next) / unit
    weights = batch.weigh(np.ones((len(x_next), 1, 1)))[..., 0] / len(x)
    covariance = (noise * weights).reshape(x_next.shape).T @ noise.reshape(x_next.shape)
    regressors = np.hstack([np.ones((len(x), 1)), (x - origin) / unit])
    fit = np.linalg.lstsq(regressors, (mean_next - origin) / unit)[0]
    mean, slope = fit[0], fit[1:].T
    for _ in range(_DOUBLINGS):
        mean, covariance = mean + slope @ mean, covariance + slope @ covariance @ slope.T
        slope = slope @ slope
    d = domain.n_dims
    centre = (origin + mean * unit)[:d]
    std = (np.sqrt(abs(covariance.diagonal())) * unit)[:d] + 1e-300
    share = special.ndtr((domain.lower - centre) / std) + special.ndtr(
        (centre - domain.upper) / std
    )
    return float(np.nan_to_num(share.sum(), nan=1.0))
