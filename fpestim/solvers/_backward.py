"""Finite horizons."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._numerics.arrays import nonzero
from .._validation import check_integer
from ..exceptions import DivergenceError
from ..operators._batch import Function
from ._attempts import first_iterate
from ._base import draw_seed
from ._discretization import Discretization, Workers, discretize
from ._fixed_point import FixedPointSolver, check_settings, given_parts
from ._monitors import Entry, Progress
from ._parts import bind_operator, default_approximators
from ._progress import progress_bar
from ._solution import Ending, Fit, Horizon, Solution


def backward_induction(solver: FixedPointSolver, n_periods: int) -> list[Solution]:
    """Apply the solver's operator ``n_periods`` times, with ``init`` as the terminal function.

    Parameters
    ----------
    solver : FixedPointSolver
        It supplies the parts and is left unchanged. Its ``init`` is used as it is, without being
        fitted; the default for a value function is zero. Settings that concern convergence, and
        ``checkpoint``, play no part. In one or two dimensions the default approximator is a
        spline, since terminal functions often have kinks.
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
    settings, operator = check_settings(solver), bind_operator(solver.operator)
    candidates = default_approximators(operator, solver.approximator, solver.sampler)
    parts = given_parts(solver, operator, draw_seed(solver.random_state))
    parts = replace(parts, approximator=candidates[len(candidates) > 1])
    init = 0.0 if operator.traits.maximizes and solver.init is None else solver.init
    with (
        Workers(solver.n_jobs) as workers,
        progress_bar(solver.verbose, "backward_induction") as show,
        np.errstate(all="ignore"),
    ):
        gamma = discretize(parts, settings, workers)
        if gamma.simulates:
            raise ValueError("A finite horizon has no ergodic set: use a sampler of the box.")
        terminal = first_iterate(operator, gamma.batch, init)
        if not callable(terminal):
            terminal = copy.deepcopy(gamma.fit(terminal))
        fits = _induct(gamma, terminal, n_periods, show)
    return [Solution(fit, solver.random_state) for fit in fits]


def _induct(
    gamma: Discretization, terminal: Function, n_periods: int, show: Callable[[float], None]
) -> list[Fit]:
    """Each period's record, in order of time. A history holds the changes between periods."""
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
    return [
        Fit(gamma.operator, function, gamma.parts.rule, X, ending, horizon=Horizon(horizon, period))
        for period, function in enumerate(in_time)
    ]
