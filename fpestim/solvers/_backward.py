"""Finite horizons."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.arrays import nonzero
from .._validation import REFUSALS, check_integer
from ..exceptions import DivergenceError
from ..operators._batch import Function
from ._accuracy import Target, judge_horizon
from ._attempts import first_iterate
from ._base import draw_seed
from ._diagnosis import check_signs, explained
from ._discretization import Discretization, Parts, Workers, discretize
from ._fixed_point import FixedPointSolver, check_settings, given_parts
from ._monitors import Entry, Progress
from ._parts import bind_operator, default_approximators, operator_for
from ._progress import progress_bar, say
from ._refinement import (
    Freedom,
    Refiner,
    Round,
    describe_round,
    first_approximators,
    first_parts,
    remedy,
)
from ._solution import Ending, Fit, Horizon, Solution


def backward_induction(solver: FixedPointSolver, n_periods: int) -> list[Solution]:
    """Apply the solver's operator ``n_periods`` times, with ``init`` as the terminal function.

    Parameters
    ----------
    solver : FixedPointSolver
        It supplies the parts and is left unchanged. Its ``init`` is used as it is, without being
        fitted; the default for a value function is zero. ``accuracy`` applies to every period.
        Settings that concern convergence, and ``checkpoint``, play no part. In one or two
        dimensions the default approximator is a spline, since terminal functions often have kinks.
    n_periods : int

    Returns
    -------
    list of Solution
        In order of time: the first has been through the operator ``n_periods`` times, and the
        last once.

    Examples
    --------
    >>> from fpestim import Box
    >>> from fpestim.operators import FunctionOperator
    >>> annuity = FunctionOperator(lambda f, X: 1 + 0.5 * f(X), Box(0, 1))
    >>> [float(f([[0.5]])[0].round(6)) for f in backward_induction(FixedPointSolver(annuity), 3)]
    [1.75, 1.5, 1.0]
    """
    check_integer(n_periods, "n_periods")
    if not isinstance(solver, FixedPointSolver):
        raise TypeError(f"backward_induction takes a FixedPointSolver; got {solver!r}.")
    settings, target = check_settings(solver), Target.of(solver.accuracy, solver.max_work)
    operator = bind_operator(operator_for(solver.operator, solver.approximator))
    parts = given_parts(solver, operator, draw_seed(solver.random_state))
    freedom = replace(Freedom.of(parts), operator=False)
    if target and freedom.family:
        first = first_approximators(operator, finite_horizon=True)
        parts = first_parts(replace(parts, approximator=first[0]))
    else:
        first = default_approximators(operator, solver.approximator, solver.sampler)
        parts = replace(parts, approximator=first[len(first) > 1])
    init = 0.0 if operator.traits.maximizes and solver.init is None else solver.init
    with (
        Workers(solver.n_jobs) as workers,
        progress_bar(solver.verbose, "backward_induction") as show,
        np.errstate(all="ignore"),
    ):

        def solve(parts: Parts) -> list[Fit]:
            return _induct(parts, discretize(parts, settings, workers), init, n_periods, show)

        try:
            if target is None:
                fits = solve(parts)
            else:
                refiner = Refiner(freedom, target, n_periods)
                fits, short_of_work = _refined(solve, parts, refiner, solver.verbose)
        except DivergenceError as error:
            raise explained(error, operator, stationary=False) from None
        check_signs(fits[0])
    if target is not None:
        period = _worst([fit.assessment for fit in fits])
        advice = remedy(fits[period], freedom, short_of_work)
        target.warn(fits[period], advice, f"Period {period} (from 0)")
    return [Solution(fit, solver.random_state) for fit in fits]


def _worst(assessments: list[Any]) -> int:
    return int(np.argmax([assessment.error for assessment in assessments]))


def _refined(
    solve: Callable[[Parts], list[Fit]], parts: Parts, refiner: Refiner, verbose: int
) -> tuple[list[Fit], bool]:
    """All periods share their parts, which are refined for the worst of them.

    Beside the result is whether a larger budget would have let that go on.
    """
    rounds: list[Round] = []
    best: list[Fit] = []
    changes, spent, least = frozenset[str](), 0.0, np.inf
    while True:
        try:
            fits = solve(parts)
        except (DivergenceError, *REFUSALS):
            if not rounds:
                raise
            rounds.append(Round(parts, changes))
        else:
            judgements = judge_horizon(fits)
            period = _worst([judgement.assessment for judgement in judgements])
            rounds.append(Round(parts, changes, fits[period], judgements[period]))
            if not best or rounds[-1].error < least:
                best = [replace(f, assessment=j.assessment) for f, j in zip(fits, judgements)]
                least = rounds[-1].error
        if verbose:
            say(describe_round(rounds[-1]))
        if changes:
            spent += refiner.work(parts, rounds[-1].trials or rounds[0].trials)
        if (proposal := refiner.propose(rounds, spent)) is None:
            richer = replace(refiner, target=refiner.target.with_ample_work())
            return best, least > refiner.target.limit and bool(richer.propose(rounds, spent))
        parts, changes = proposal.parts, proposal.changes


def _induct(
    parts: Parts, gamma: Discretization, init: Any, n_periods: int, show: Callable[[float], None]
) -> list[Fit]:
    """Each period's record, in order of time. A history holds the changes between periods."""
    if gamma.simulates:
        raise ValueError("A finite horizon has no ergodic set: use a sampler of the box.")
    terminal = first_iterate(parts.operator, gamma.batch, init)
    if not callable(terminal):
        terminal = copy.deepcopy(gamma.fit(terminal))
    X, later, values = gamma.batch.X, terminal, terminal(gamma.batch.X)
    functions, history = [], []
    for step in range(1, n_periods + 1):
        targets = gamma.step_from(later)
        if not np.isfinite(targets).all():
            raise DivergenceError(f"At iteration {step}, {gamma.explain(targets)}.")
        change = (abs(targets - values) / nonzero(abs(targets).max(0))).max()
        history.append(Entry(float(change), np.nan, False))
        functions.append(later := copy.deepcopy(gamma.fit_anew(targets)))
        values = targets
        show(0.0)
    ending, in_time = Ending("n_periods", Progress(tuple(history), 0.0)), functions[::-1]
    horizon: list[Function] = [*in_time, terminal]
    box = None if parts.box == parts.operator.space.domain else parts.box
    return [
        Fit(
            gamma.operator,
            function,
            gamma.parts.rule,
            X,
            ending,
            horizon=Horizon(horizon, period),
            box=box,
            two_valued=parts.two_valued,
            predicts_policy=gamma.operator.traits.represents == "unclipped",
        )
        for period, function in enumerate(in_time)
    ]
