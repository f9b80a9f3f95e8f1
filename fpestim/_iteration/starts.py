"""The ways to a first iterate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.mesh import grid_axes
from .._parts.defaults import coarse_approximator
from .._records import Failure, Fit, Progress, Record
from .._refusals import REFUSALS, raise_if_ours
from ..approximators import ChebyshevCollocation
from ..exceptions import DivergenceError
from ..operators import Batch, BoundOperator, TimeIteration
from ..operators._batch import CheckedCallable, Function, constant_function
from ..operators._perturbation import LinearizationError, linear_policy
from .discretization.fixed import Discretization
from .discretization.types import Effort
from .discretization.workers import Workers

#: Zero is taken to be the only fixed point if these constants shrink to less than this share.
_LEVELS, _SHRINKING = (1e-3, -1e-3, 1.0, -1.0, 1e3), 0.999


@dataclass(frozen=True, eq=False)
class Beginning:
    """The first values, and what led to them."""

    values: Array
    past: Progress = field(default_factory=Progress)
    #: How many of the past iterations count against ``max_iter``.
    spent: int = 0
    effort: Effort = Effort.EXACT
    #: Whether fast steps on this very map have led here.
    has_accelerated: bool = False
    #: Whether the values are a solution already, so that no step is needed.
    finished: bool = False
    #: How many stages of a sweep the values solve already.
    n_solved_stages: int = 0


#: Solves an operator's problem roughly with an approximator, as part of the same run.
RoughSolver = Callable[[BoundOperator, Any], Fit | Failure]


class Start(ABC):
    """A way to the first iterate."""

    #: Whether it comes from the model's stable dynamics, and so favours the stable root.
    seeks_stable_root = False

    @abstractmethod
    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure: ...


@dataclass(frozen=True)
class Services:
    """What the runs of one ``fit`` share."""

    workers: Workers
    #: Counts an iteration, and shows its error.
    show: Callable[[float], None]
    save: Callable[[Record], None] | None = None


def first_iterate(operator: BoundOperator, batch: Batch, init: Any) -> Function | Array:
    """Turn a solver's ``init`` into a function, or into its values at the batch's states."""
    if init is None:
        return operator.start(batch)
    if isinstance(init, str) and init == "linear":
        return operator.start(batch, linear_policy(operator.equations))
    if callable(init):
        return CheckedCallable(init, operator.n_outputs, "init")
    values = np.atleast_1d(np.asarray(init, dtype=float)) if _is_numeric(init) else np.zeros((0, 0))
    m = operator.n_outputs or len(values)
    if values.ndim != 1 or len(values) not in (1, m) or not np.isfinite(values).all():
        raise ValueError(
            'init must be None, "linear", a callable of X, a number, or one number per '
            f"output; got {init!r}."
        )
    return constant_function(np.broadcast_to(values, m).copy())


def is_trivial(fit: Fit) -> bool:
    """Tell whether f is zero, although the operator does not draw other constants towards that."""
    if fit.operator.equations is not None or fit.size.any():
        return False
    batch, m = fit.training_batch()[1], fit.function.n_outputs

    def shrinks(level: float) -> bool:
        try:
            with np.errstate(all="ignore"):
                image = fit.operator.step(constant_function(np.full(m, level)), batch)
        except REFUSALS as refusal:
            # It is not defined there.
            raise_if_ours(refusal)
            return True
        return not (abs(image) >= _SHRINKING * abs(level)).any()

    return not all(map(shrinks, _LEVELS))


def _is_numeric(value: Any) -> bool:
    return all(isinstance(entry, Real) for entry in np.ravel(np.asarray(value, dtype=object)))


def _begin(gamma: Discretization, start: Function | Array, solved: bool) -> Beginning | Failure:
    values = gamma.begin(start, solved)
    if np.isfinite(values).all():
        return Beginning(values)
    cause = f"At iteration 0, the start is not finite{gamma.locate(values)}."
    return Failure(DivergenceError(f"{cause} Check init, or the model's initial_guess."))


def _after(rough: Fit, beginning: Beginning | Failure, effort: Effort) -> Beginning | Failure:
    """Return the iterations of a rough solution count as the run's own."""
    if isinstance(beginning, Failure):
        return beginning
    history = rough.ending.progress.history
    return replace(beginning, past=Progress(history), spent=len(history), effort=effort)


@dataclass(frozen=True, eq=False)
class FromInit(Start):
    """The user's ``init``; ``None`` is the operator's own start."""

    init: Any

    @property
    def seeks_stable_root(self) -> bool:  # type: ignore[override]
        return isinstance(self.init, str)

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        try:
            start = first_iterate(gamma.operator, gamma.batch, self.init)
        except LinearizationError as error:
            return Failure(error)
        return _begin(gamma, start, solved=False)


@dataclass(frozen=True, eq=False)
class FromSolution(Start):
    """An earlier solution of this problem, or of one like it."""

    function: Function

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        return _begin(gamma, self.function, solved=True)


@dataclass(frozen=True, eq=False)
class FromCoarserMesh(Start):
    """The answers of a tabulated solution, which have their kinks in the right places."""

    fit: Fit

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        f, box, nodes = self.fit.function, self.fit.solved_box, grid_axes(gamma.states)
        assert nodes is not None
        guess = f.on_grid(list(map(np.clip, nodes, box.lower, box.upper)))
        batch = replace(gamma.batch, memory={}, guess=guess, slack=Effort.ROUGH.value[0])
        values = self.fit.operator.step(f, batch)
        return _begin(gamma, np.where(np.isfinite(values), values, guess), solved=True)


@dataclass(frozen=True, eq=False)
class FromValues(Start):
    """Values at the training states."""

    values: Array

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        return _begin(gamma, self.values, solved=True)


@dataclass(frozen=True, eq=False)
class FromOtherOperator(Start):
    """The policy of an earlier solution whose f was something else."""

    policy: Function

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        return _begin(gamma, gamma.operator.start(gamma.batch, self.policy), solved=True)


class FromOperator(Start):
    """The operator's own start, fitted at once, which is all that a rough solution needs."""

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        return _begin(gamma, gamma.operator.start(gamma.batch), solved=True)


@dataclass(frozen=True, eq=False)
class FromRoughSolution(Start):
    """A rough solution with a simpler approximator, which is cheap and rarely unstable."""

    approximator: Any

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        rough = solve_roughly(gamma.operator, self.approximator)
        if isinstance(rough, Failure):
            return rough
        # A series holds a polynomial's values exactly. Any other approximator had better choose
        # its hyperparameters on true targets, which one raw step gives it.
        exact = gamma.function.exponents is not None and not gamma.resamples
        start = rough.function(gamma.batch.X) if exact else rough.function
        effort = Effort.EXACT if gamma.noisy else Effort.BEFORE_LINEARIZING
        return _after(rough, _begin(gamma, start, solved=False), effort)


class AfterTimeIteration(Start):
    """The policy of a rough time iteration, which is the most robust operator."""

    seeks_stable_root = True

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        robust = TimeIteration(gamma.operator.equations.model).bind()
        series = ChebyshevCollocation()
        # A short series is the less likely to stray, but may be too rough to be feasible.
        for approximator in filter(None, (coarse_approximator(robust, series), series)):
            rough = solve_roughly(robust, approximator)
            found = rough if isinstance(rough, Failure) else self._from(rough, gamma)
            if isinstance(found, Beginning):
                break
        return found

    def _from(self, rough: Fit, gamma: Discretization) -> Beginning | Failure:
        start = gamma.operator.start(gamma.batch, rough.function)
        return _after(rough, _begin(gamma, start, solved=False), Effort.EXACT)


@dataclass(frozen=True, eq=False)
class FromRecord(Start):
    """A checkpoint's iterate, with its history."""

    record: Record

    def begin(self, gamma: Discretization, solve_roughly: RoughSolver) -> Beginning | Failure:
        record, progress = self.record, self.record.progress
        accelerated = any(entry.accelerated for entry in progress.history)
        values, n = gamma.restore(record.iterate), int(record.iterate.progress.get("stages", 0))
        return Beginning(values, progress, has_accelerated=accelerated, n_solved_stages=n)
