"""The measurements of the map that a monitor wants before its verdict."""

import numpy as np

from .._numerics.arrays import Array
from .._numerics.krylov import Spectrum, examine
from .discretization import Discretization, Jacobian, Point, make_jacobian
from .monitors import Monitor
from .steppers import Stepper

#: The directions are mixed in unequal shares, so that opposite ones cannot cancel.
_SHARES = (1.0, 0.6, 0.5)
#: The range of a random direction. Its mean is positive, as a slow mode's usually is.
_RANDOM_RANGE = (-0.5, 1.5)


def measure(
    gamma: Discretization, stepper: Stepper, monitor: Monitor, point: Point, watched: Array | None
) -> None:
    """Each measurement may revise the monitor's estimate, and so whether it wants the next."""
    weights = monitor.weights
    if gamma.function.can.is_opaque and not gamma.noisy and monitor.wants_roughness():
        ahead, behind = (
            gamma.apply(point.values + k * point.residual, stepper.effort) for k in (1, -1)
        )
        monitor.observe_roughness(ahead - 2 * point.targets + behind)
    if monitor.wants_spectrum(stepper.solves_directly):
        spectrum = _spectrum(gamma, stepper, point, monitor.directions(), weights)
        monitor.observe_spectrum(spectrum, stepper.has_jumped)
    if monitor.wants_newton_step(stepper.solves_directly):
        monitor.observe_newton_step(stepper.jacobian(point, weights).newton_step(point.residual))
    if watched is not None and monitor.wants_other_states():
        before, after = (gamma.fit(values)(watched) for values in (point.values, point.targets))
        monitor.observe_other_states(before, after)


def _spectrum(
    gamma: Discretization, stepper: Stepper, point: Point, directions: list[Array], weights: Array
) -> Spectrum | None:
    """Arnoldi's method, which gives the gain and shows whether the fixed point attracts."""
    if not directions:
        return None
    if gamma.operator.equations is not None:
        # A model's solution is isolated, so that any direction may be tried: add them all.
        noise = np.random.default_rng(0).uniform(*_RANDOM_RANGE, point.values.shape)
        directions = [*directions, noise / np.linalg.norm(noise)]
    start = np.tensordot(_SHARES[: len(directions)], directions, 1)

    def look_at(jacobian: Jacobian) -> Spectrum:
        return examine(
            lambda z: (jacobian.apply(z.reshape(start.shape) * weights) / weights).ravel(),
            start.ravel(),
        )

    spectrum = look_at(stepper.jacobian(point, weights))
    if not (spectrum.rate >= 1 and gamma.operator.traits.linearizes):
        return spectrum
    # Where next period's states leave the box, extrapolation adds unstable modes that the model
    # does not have. A root that truly repels does so without extrapolation too.
    inside = look_at(make_jacobian(gamma, point, weights, stepper.effort, clipped=True))
    return Spectrum(inside.rate, spectrum.gain, spectrum.repelling and inside.repelling)
