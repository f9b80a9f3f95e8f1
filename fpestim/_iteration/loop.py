"""The one loop behind every method: apply the operator, fit, and test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .._records import Failure, Progress
from ..exceptions import DivergenceError
from .discretization import Discretization, Point
from .measurements import measure
from .monitors import Monitor, Verdict
from .steppers import Stepper

_RUNAWAY = (
    "It ran away steadily, so there may be no stable solution at these parameters; continuation "
    "from easier ones shows where that ends"
)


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
    #: The user's states, at which convergence is confirmed too.
    watched: Array | None
    may_give_up: bool
    max_failures: int | None
    #: Is handed each iterate that the loop goes on from.
    report: Callable[[Array, Monitor], None]

    def iterate(self, values: Array, last_iteration: int) -> Stop | Failure:
        gamma, stepper, monitor = self.gamma, self.stepper, self.monitor
        for iteration in range(monitor.n_iter + 1, last_iteration + 1):
            raw, targets = gamma.starts_raw, self._targets(values)
            if not monitor.accepts(targets):
                elsewhere = self._retreat(targets, iteration, iteration == last_iteration)
                if isinstance(elsewhere, Failure):
                    return elsewhere
                values = elsewhere
                continue
            point = Point(values, targets)
            monitor.observe(point, stepper.jumped, raw)
            measure(gamma, stepper, monitor, point, self.watched)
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
            if self.may_give_up and (lost or monitor.hopeless()):
                return failure(iteration, "progress had ceased", gave_up=True)
        return self._stop(values, "max_iter")

    def _retreat(self, targets: Array, iteration: int, is_last: bool) -> Array | Failure:
        """Where to go on from after a step has failed."""
        stepper, monitor, cause = self.stepper, self.monitor, self.gamma.explain
        if monitor.running_away() and np.isfinite(targets).all():
            return failure(iteration, f"{cause(targets)}. {_RUNAWAY}")
        drifts = self.may_give_up and not stepper.jumped and monitor.drifting()
        if drifts or monitor.n_failures == self.max_failures:
            return failure(iteration, cause(targets), gave_up=True)
        monitor.observe_failure(stepper.jumped)
        elsewhere = stepper.retreat()
        if elsewhere is None or (is_last and not stepper.has_jumped):
            return failure(iteration, cause(targets))
        return elsewhere

    def _targets(self, values: Array) -> Array:
        try:
            return self.gamma.apply(values, self.stepper.effort)
        except ValueError:  # A fast step may give values that a part refuses, as a log link does.
            if not self.stepper.jumped:
                raise
            return np.full_like(values, np.nan)

    def _advance(self, point: Point, raw: bool) -> tuple[Array, Verdict | None]:
        """The next values, and the verdict if it is one to stop on."""
        verdict, scale = self.monitor.verdict(), self.monitor.weights
        if verdict is Verdict.REPELLING:
            self.monitor.forget()
            return self.stepper.start_over(point), None
        if verdict or raw:
            return self.stepper.propose_plain(point, scale), verdict
        return self.stepper.propose(point, scale), None

    def _stop(self, values: Array, reason: str) -> Stop:
        progress, best, rough = self.monitor.progress, self.monitor.best, self.monitor.met_noise
        if reason == Verdict.TOLERANCE or best is None or not self.stepper.has_jumped:
            return Stop(values, reason, progress, rough)
        # The last iterate may be a bad gamble.
        point, entry = best
        return Stop(self.stepper.plain(point), reason, replace(progress, error=entry.error), rough)


def failure(iteration: int, cause: str, gave_up: bool = False) -> Failure:
    return Failure(DivergenceError(f"At iteration {iteration}, {cause}."), gave_up, iteration)
