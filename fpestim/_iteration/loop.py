"""The one loop behind every method: apply the operator, fit, measure, and test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .._numerics.krylov import Spectrum, examine
from .._records import Failure, Progress
from ..exceptions import DivergenceError
from .climbing import Climbing
from .discretization.fixed import Discretization
from .discretization.jacobian import Jacobian, make_jacobian
from .discretization.types import Point, Settings
from .holes import Holes
from .monitors.monitor import Monitor, Verdict
from .steppers.methods import Stepper

_RUNAWAY = (
    "It ran away steadily, so there may be no stable solution at these parameters; continuation "
    "from easier ones shows where that ends"
)
#: The directions are mixed in unequal shares, so that opposite ones cannot cancel.
_SHARES = (1.0, 0.6, 0.5)
#: The range of a random direction. Its mean is positive, as a slow mode's usually is.
_RANDOM_RANGE = (-0.5, 1.5)


class Stop(NamedTuple):
    """Where the loop ended, and why."""

    values: Array
    reason: str
    progress: Progress
    #: Whether the regressor's own noise ended it.
    rough: bool = False


@dataclass(frozen=True)
class Loop:
    gamma: Discretization
    stepper: Stepper
    monitor: Monitor
    settings: Settings
    may_give_up: bool
    #: Is handed each iterate that the loop goes on from.
    report: Callable[[Array, Monitor], None]
    #: As a scheme's.
    patience: int | None = None

    def iterate(self, values: Array, last_iteration: int) -> Stop | Failure:
        """Iterate from these values until the monitor has a verdict, or the iterations run out."""
        gamma, stepper, monitor = self.gamma, self.stepper, self.monitor
        for iteration in range(monitor.n_iter + 1, last_iteration + 1):
            raw, targets = gamma.starts_raw, self._targets(values)
            around = self._holes.around(values, targets, stepper.has_accelerated)
            if around is not None and iteration < last_iteration and self._may_fail_again:
                values = around
                stepper.forget(relocated=True)
                monitor.observe_failure(accelerated=False)
                continue
            if not monitor.accepts(targets):
                elsewhere = self._retreat(targets, iteration, iteration == last_iteration)
                if isinstance(elsewhere, Failure):
                    return replace(elsewhere, holes=gamma.holes(targets))
                values = elsewhere
                continue
            point = Point(values, targets)
            monitor.observe(point, stepper.accelerated, raw)
            measure(gamma, stepper, monitor, point, self.settings.watched)
            values, verdict = self._advance(point, raw)
            if refresh := gamma.refresh(iteration, values, monitor.error):
                values = refresh.values
                stepper.forget(refresh.relocated)
                monitor.forget(refresh.relocated)
            elif verdict:
                return self._stop(values, verdict.value)
            self.report(values, monitor)
            # Without a model, a start may be so small that it has to run far.
            lost = gamma.operator.equations is not None and monitor.running_away()
            if self.may_give_up and (lost or monitor.hopeless() or self._has_gained_nothing):
                return failure(iteration, "progress had ceased", gave_up=True)
        return self._stop(values, "max_iter")

    def _retreat(self, targets: Array, iteration: int, is_last: bool) -> Array | Failure:
        """Return the values to go on from after a step has failed, or else the failure."""
        stepper, monitor, cause = self.stepper, self.monitor, self.gamma.explain
        if monitor.running_away() and np.isfinite(targets).all():
            return failure(iteration, f"{cause(targets)}. {_RUNAWAY}")
        drifts = self.may_give_up and not stepper.accelerated and monitor.drifting()
        if drifts or not self._may_fail_again:
            return failure(iteration, cause(targets), gave_up=True)
        monitor.observe_failure(stepper.accelerated)
        elsewhere = stepper.retreat()
        if elsewhere is None or (is_last and not stepper.has_accelerated):
            return failure(iteration, cause(targets))
        return elsewhere

    @property
    def _has_gained_nothing(self) -> bool:
        if self.patience is None or self.monitor.n_iter <= self.patience:
            return False
        first, *later = (entry.residual for entry in self.monitor.progress.history)
        return not np.fmin.reduce(later[-self.patience :]) < first / 2

    @property
    def _may_fail_again(self) -> bool:
        return self.monitor.n_failures < (self.settings.max_failures or np.inf)

    @cached_property
    def _climbing(self) -> Climbing:
        return Climbing(self.gamma, self.settings.tol)

    @cached_property
    def _holes(self) -> Holes:
        return Holes(self.gamma)

    def _targets(self, values: Array) -> Array:
        try:
            return self._climbing.targets(values, self.stepper.effort)
        except ValueError:  # A fast step may give values that a part refuses, as a log link does.
            if not self.stepper.accelerated:
                raise
            return np.full_like(values, np.nan)

    def _advance(self, point: Point, raw: bool) -> tuple[Array, Verdict | None]:
        """Return the next values, and the verdict if it is one to stop on."""
        verdict, scale = self.monitor.verdict(), self.monitor.weights
        if verdict is Verdict.REPELLING:
            self.monitor.forget()
            return self.stepper.start_over(point), None
        if verdict or raw:
            return self.stepper.propose_plain(point, scale), verdict
        return self.stepper.propose(point, scale), None

    def _stop(self, values: Array, reason: str) -> Stop:
        """End the loop: on the best iterate if the last was accelerated and has no verdict."""
        progress, best, rough = self.monitor.progress, self.monitor.best, self.monitor.met_noise
        if reason == Verdict.TOLERANCE or best is None or not self.stepper.has_accelerated:
            return Stop(values, reason, progress, rough)
        # The last iterate may be a bad gamble.
        point, entry = best
        return Stop(self.stepper.plain(point), reason, replace(progress, error=entry.error), rough)


def failure(iteration: int, cause: str, gave_up: bool = False) -> Failure:
    return Failure(DivergenceError(f"At iteration {iteration}, {cause}."), gave_up, iteration)


def measure(
    gamma: Discretization, stepper: Stepper, monitor: Monitor, point: Point, watched: Array | None
) -> None:
    """Make the measurements of the map that the monitor wants. Each may revise its estimate."""
    weights = monitor.weights
    if gamma.function.can.is_opaque and not gamma.noisy and monitor.wants_roughness():
        ahead, behind = (
            gamma.apply(point.values + k * point.residual, stepper.effort) for k in (1, -1)
        )
        monitor.observe_roughness(ahead - 2 * point.targets + behind)
    if monitor.wants_spectrum(stepper.solves_directly):
        spectrum = _spectrum(gamma, stepper, point, monitor.directions(), weights)
        monitor.observe_spectrum(spectrum, stepper.has_accelerated)
    if monitor.wants_newton_step(stepper.solves_directly):
        monitor.observe_newton_step(stepper.jacobian(point, weights).newton_step(point.residual))
    if watched is not None and monitor.wants_other_states():
        before, after = (gamma.fit(values)(watched) for values in (point.values, point.targets))
        monitor.observe_other_states(before, after)


def _spectrum(
    gamma: Discretization, stepper: Stepper, point: Point, directions: list[Array], weights: Array
) -> Spectrum | None:
    """Find the gain by Arnoldi's method, which also shows whether the fixed point attracts."""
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
