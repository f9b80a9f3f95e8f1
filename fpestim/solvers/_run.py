"""One attempt at a solution: a set of parts, assembled and run through the loop."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from ..exceptions import DivergenceError
from ..integrators import RealizedShock
from ..operators import Operator
from ._acceleration import Plain, Safeguarded
from ._approximation import Approximation
from ._checkpoint import Record
from ._coverage import check_coverage
from ._defaults import scoring_rule
from ._discretization import Discretization, Resampled, Retuning
from ._ergodic import Simulated
from ._parts import (
    APPROXIMATOR,
    derive_seed,
    draw_states,
    give_domain,
    make_rule,
    make_sampler,
    working_copy,
)
from ._stopping import NoisyStopping, Stopping
from ._workers import Workers


@dataclass(frozen=True)
class Settings:
    """A solver's checked parameters, and the states at which the user wants convergence."""

    approximator: Any
    sampler: Any
    integrator: Any
    acceleration: str | None
    damping: float
    tol: float
    max_iter: int
    retune: str | tuple[int, ...]
    watched: Array | None

    def roughly(self, operator: Operator, keep_integrator: bool) -> "Settings":
        """The settings for a quick first solution."""
        integrator = self.integrator if keep_integrator else None
        # A policy depends on the slope of a value function, which is small beside its level.
        tol = 1e-4 if operator._maximizes else 1e-2
        return replace(self, sampler=None, integrator=integrator, tol=tol, retune=(), watched=None)


@dataclass
class Run:
    """The parts of one attempt. Building it refuses any that cannot work together."""

    settings: Settings
    operator: Operator
    approximator: Any
    seed: int
    workers: Workers
    attempt: int  # Which of the default approximators this is.

    def __post_init__(self) -> None:
        settings, space = self.settings, self.operator._space
        seed = derive_seed(self.seed, APPROXIMATOR)
        estimator = working_copy(self.approximator, "approximator", ("fit", "predict"), seed)
        self.sampler = make_sampler(settings.sampler, estimator, space, self.seed)
        self.integrator, self.rule = make_rule(settings.integrator, space, self.seed)
        self.simulates = hasattr(self.sampler, "sample_paths") and space.domain.n_dims > 0
        self.resamples = bool(getattr(self.sampler, "resample", False))
        self._refuse_misfits()
        self.function = Approximation(estimator, space, guarded=self.operator._maximizes)
        self.gamma = self._discretize()
        if self.gamma.noisy or settings.acceleration is None:
            self.stepper = Plain(self.gamma, 0.0 if self.resamples else settings.damping)
        else:
            self.stepper = Safeguarded(self.gamma, settings.damping, settings.acceleration)
        kind = NoisyStopping if self.gamma.noisy else Stopping
        self.stopping = kind(self.stepper, settings.tol, settings.watched)
        self.values, self.reason = np.empty((0, 0)), ""
        self.spent, self.linear_extrapolation = 0, False

    def _refuse_misfits(self) -> None:
        settings, operator = self.settings, self.operator
        if self.simulates and operator._equations is None:
            raise ValueError(
                f"ErgodicSampler simulates a model, and {type(operator).__name__} has none. "
                "Use UniformSampler or SobolSampler."
            )
        if isinstance(self.integrator, RealizedShock):
            if not self.simulates:
                raise ValueError(
                    "RealizedShock takes its shocks from a simulation: use "
                    "sampler=ErgodicSampler()."
                )
            if not operator._averages_noise:
                raise ValueError(
                    f"RealizedShock would bias {type(operator).__name__}, whose targets are not "
                    "linear in the expectation. Use ParameterizedExpectations, or another "
                    "integrator."
                )
        noisy = self.resamples or settings.retune == "always"
        if noisy and settings.acceleration not in (None, "auto"):
            raise ValueError(
                f"acceleration={settings.acceleration!r} needs the same map at every iteration, "
                "which "
                'resample=True and retune="always" rule out. Leave acceleration="auto".'
            )

    def _discretize(self) -> Discretization:
        settings, space = self.settings, self.operator._space
        shared = (self.workers, self.function, self.rule, Retuning(settings.retune, settings.tol))
        if self.simulates:  # The approximator's box is then that of the simulated states.
            simulated = Simulated(*shared)
            simulated.configure(
                self.sampler,
                isinstance(self.integrator, RealizedShock),
                settings.acceleration is None,
            )
            return simulated
        states = draw_states(self.sampler, space)
        give_domain(self.function.estimator, space.domain, states)
        gamma = Discretization(*shared)
        if self.resamples:
            gamma = Resampled(*shared)
            gamma.configure(self.sampler, settings.damping, self.seed)
        gamma.place(states)
        if self.function.has_basis:
            n_terms = self.function.estimator.basis_matrix(states[:1]).shape[1]
            # A spline fills its gaps smoothly; a polynomial has no safe way to.
            if n_terms > len(states) and not hasattr(self.function.estimator, "knots_"):
                raise ValueError(
                    f"The approximator has {n_terms} coefficients, but the sampler gives only "
                    f"{len(states)} states. Use more states, fewer terms, or LassoProjection."
                )
        if self.operator._equations is not None:
            self.operator._equations.check_bounds(gamma.batch.X)
        return gamma

    @property
    def policy_rule(self) -> Any:
        """The rule for expectations at any state, which realised shocks are not."""
        return self.rule or scoring_rule(self.operator._space)

    @cached_property
    def complaint(self) -> str:
        """What is wrong, if a finished run's economy leaves the box on which it was solved."""
        if self.simulates and not self.operator._maximizes:
            return ""
        return check_coverage(self.operator, self.function, self.policy_rule)

    def record(self, values: Array, reason: str = "") -> Record:
        stopping = self.stopping
        iterate = self.gamma.snapshot(values)
        iterate.progress["linear_extrapolation"] = self.linear_extrapolation
        return Record(
            iterate,
            stopping.history,
            self.seed,
            self.attempt,
            reason,
            stopping.error,
            stopping.rate,
        )

    def finish(self, values: Array, reason: str) -> "Run":
        obstacle = self.gamma.obstacle()
        if obstacle and reason != "max_iter":
            raise DivergenceError(f"At iteration {len(self.stopping.history)}, {obstacle}.")
        self.values, self.reason = values, reason
        self.gamma.fit(values)
        return self

    def resume(self, record: Record) -> Array:
        stopping = self.stopping
        stopping.history, stopping.error, stopping.rate = (
            list(record.history),
            record.error,
            record.rate,
        )
        self.stepper.has_jumped = any(jumped for *_, jumped in record.history)
        return self.gamma.restore(record.iterate)
