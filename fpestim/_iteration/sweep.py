"""Solving discrete values that lead only one way: the later ones first, and each of them once.

A stage is a problem of its own, in which the function on the stages before is given. If the stage
never comes back and the operator only looks ahead, one step solves it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from .._numerics.arrays import Array, nonzero, take_rows
from .._records import Entry, Failure, Fit, Progress
from ..operators import Batch, BoundOperator, Sensitivity
from ..operators._batch import Function, NodeAware, averaged
from ..problems._cells import Cells
from ..problems._stages import Stage
from .discretization.fixed import Discretization
from .loop import failure
from .starts import Beginning

#: Solves a stage's operator from some values.
StageSolver = Callable[[BoundOperator, Array], Fit | Failure]
#: Is handed the values so far, and the number of stages that they solve.
Saver = Callable[[Array, int], None]

#: A sweep is saved at most this often, since each save writes all of its values.
_MAX_SAVES = 8


def has_stages(gamma: Discretization) -> bool:
    """Tell whether this map is worth solving stage by stage."""
    stages = gamma.operator.stages
    one_way = len(stages) > 1 or any(not stage.cyclic for stage in stages)
    return one_way and gamma.operator.traits.pointwise and not (gamma.noisy or gamma.simulates)


@dataclass(frozen=True, eq=False)
class _Known:
    """The functions of the first stages; ``stage_of`` has an entry for each combination."""

    cells: Cells
    stage_of: Array
    pieces: tuple[Any, ...]
    start: Function


class _Joined(NodeAware):
    """Each stage's own function. For one that has none yet it is the start, and says so."""

    def __init__(self, known: _Known, memory: dict[str, bool], averages: bool = False) -> None:
        self._known, self._memory, self._averages = known, memory, averages

    def averaged(self) -> Function | None:
        pieces = self._known.pieces
        if pieces and averaged(pieces[-1]):
            return _Joined(self._known, self._memory, averages=True)
        return None

    def _piece(self, stage: int) -> Function:
        if stage >= len(self._known.pieces):
            self._memory["guessed"] = True
            return self._known.start
        piece = self._known.pieces[stage]
        return (self._averages and averaged(piece)) or piece

    def __call__(self, X: Array, n_nodes: int = 1) -> Array:
        stages = self._known.stage_of[self._known.cells.combination_of(X)]
        if (stages == stages[0]).all():
            return self._piece(stages[0])(X)
        groups = np.split(order := np.argsort(stages), np.flatnonzero(np.diff(stages[order])) + 1)
        parts = np.vstack([self._piece(stages[rows[0]])(take_rows(X, rows)) for rows in groups])
        values = np.empty_like(parts)
        values[order] = parts
        return values


class _OnStage(BoundOperator):
    """An operator on the cells of one stage. Unless ``own``, f is not looked at."""

    def __init__(self, whole: Any, stage: Stage, known: _Known, own: bool) -> None:
        self.equations, self.n_outputs, self.traits = whole.equations, whole.n_outputs, whole.traits
        self.space = replace(whole.space, cells=known.cells.only(stage.combinations))
        self.stages, self._whole, self._known, self._own = [], whole, known, own

    def _joined(self, f: Function, batch: Batch) -> Function:
        known = self._known
        return _Joined(replace(known, pieces=known.pieces + (f,) * self._own), batch.memory)

    def step(self, f: Function, batch: Batch) -> Array:
        return self._whole.step(self._joined(f, batch), batch)

    def linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        known, terms = self._known, []
        for points, weights in self._whole.linearize(self._joined(f, batch), batch, targets):
            own = known.stage_of[known.cells.combination_of(points)] == len(known.pieces)
            own = own.reshape(*weights.shape[:2], 1, 1)
            terms.append(Sensitivity(points, np.where(own, weights, 0.0)))
        return terms

    def on_axes(self, *mesh: Any) -> "_OnStage":
        """The whole operator is on its mesh already."""
        return self

    def slopes_on_mesh(self, f: Function, batch: Batch, targets: Array) -> Any:
        return self._whole.slopes_on_mesh(self._joined(f, batch), batch, targets)

    def table_slopes(self, X: Array, values: Array) -> Array:
        return self._whole.table_slopes(X, values)

    def product_on_mesh(self, *arguments: Any) -> Any:
        return self._whole.product_on_mesh(*arguments)

    def describe_failure(self) -> str:
        return self._whole.describe_failure()


class Sweep:
    """One pass over all stages, from a ``beginning`` that may have solved the first few.

    If it ``tunes``, each stage chooses its own hyperparameters, and in the end all choose together.
    """

    def __init__(
        self, gamma: Discretization, beginning: Beginning, tol: float, tunes: bool
    ) -> None:
        self._tunes = tunes
        cells, stages = gamma.space.cells, gamma.operator.stages
        assert cells is not None
        self._gamma, self._beginning, self._stages, self._tol = gamma, beginning, stages, tol
        stage_of = np.empty(cells.n_combinations, np.intp)
        for number, stage in enumerate(stages):
            stage_of[stage.combinations] = number
        self._known = _Known(cells, stage_of, (), gamma.take_start(beginning.values))
        self._values = np.array(beginning.values)
        self._numbers = np.arange(len(self._values)).reshape(-1, cells.size)
        self._runs: list[Fit] = []
        #: The stages whose step has looked at one that was not yet solved.
        self._guessed: list[Stage] = []

    def run(self, solve: StageSolver, save: Saver | None) -> Beginning | Failure:
        """Solve each stage. The result is finished unless the loop must confirm it on all cells."""
        n = len(self._stages)
        for number, stage in enumerate(self._stages):
            if number < self._beginning.n_solved_stages:
                self._keep(stage, self._values[self._rows(stage)])
            elif (failed := self._solve(stage, solve)) is not None:
                return failed
            elif save and number < n - 1 and (number + 1) % -(-n // _MAX_SAVES) == 0:
                save(self._values.copy(), number + 1)
        settled = all(fit.ending.converged for fit in self._runs) and self._guesses_were_harmless()
        whole = (self._gamma.fit_anew if self._tunes else self._gamma.fit)(self._values)
        separable = whole.can.has_basis and all(
            np.array_equal(value, piece.tuning.get(key, ()))
            for piece in self._known.pieces
            for key, value in whole.tuning.items()
        )
        past = self._progress()
        spent, done = min(len(past.history), self._beginning.spent + 1), settled and separable
        return replace(self._beginning, values=self._values, past=past, spent=spent, finished=done)

    def _rows(self, stage: Stage) -> Array:
        return self._numbers[:, self._known.cells.numbers(stage.combinations)].ravel()

    def _solve(self, stage: Stage, solve: StageSolver) -> Failure | None:
        """Solve one stage: by a loop if it can come back, and otherwise by a single step."""
        gamma, rows = self._gamma, self._rows(stage)
        if stage.cyclic or not gamma.operator.traits.looks_ahead:
            fit = solve(_OnStage(gamma.operator, stage, self._known, True), self._values[rows])
            if isinstance(fit, Failure):
                return fit
            self._runs.append(fit)
            self._values[rows] = fit.function(fit.states)
            self._known = replace(self._known, pieces=(*self._known.pieces, fit.function))
            self._step(stage)
            return None
        self._values[rows] = targets = self._step(stage)
        if not np.isfinite(targets).all():
            return replace(failure(1, gamma.explain(self._values)), holes=gamma.holes(self._values))
        self._keep(stage, targets)
        return None

    def _step(self, stage: Stage) -> Array:
        gamma, rows = self._gamma, self._rows(stage)
        operator = _OnStage(gamma.operator, stage, self._known, own=False)
        targets, memories = gamma.step_on(operator, rows, self._known.start, self._values[rows])
        if any("guessed" in memory for memory in memories):
            self._guessed.append(stage)
        return targets

    def _keep(self, stage: Stage, values: Array) -> None:
        space = replace(self._gamma.space, cells=self._known.cells.only(stage.combinations))
        piece = self._gamma.function_on(space, values, self._tunes)
        self._known = replace(self._known, pieces=(*self._known.pieces, piece))

    def _guesses_were_harmless(self) -> bool:
        """Check that the steps which looked at an unsolved stage did not depend on it."""
        allowed = self._tol * nonzero(abs(self._values).max(0))
        return all(
            (abs(self._step(stage) - self._values[self._rows(stage)]) <= allowed).all()
            for stage in list(self._guessed)
        )

    def _progress(self) -> Progress:
        """Lay the stages' histories side by side, so that an iteration is a step on all states."""
        runs = [fit.ending.progress for fit in self._runs]
        exact = Entry(0.0, 0.0, False)
        steps = zip_longest([exact], *(run.history for run in runs), fillvalue=exact)
        history = tuple(Entry(*map(max, zip(*same))) for same in steps)
        error, rate = sum(run.error for run in runs), max((run.rate for run in runs), default=0.0)
        return Progress(self._beginning.past.history + history, error, rate)
