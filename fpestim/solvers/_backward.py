"""Finite horizons."""

from functools import partial

import numpy as np

from .._adaptive.budget import Budget
from .._adaptive.horizon import solve_horizon
from .._adaptive.messages import progress_bar
from .._adaptive.request import Request
from .._adaptive.too_large import refuse_too_large
from .._iteration.discretization.workers import Workers
from .._iteration.starts import FromInit, Services
from .._parts.binding import bind_operator, choose_operator
from .._validation import check_integer
from ._base import draw_seed
from ._diagnosis import check_signs, explained, warn_if_inaccurate
from ._fixed_point import FixedPointSolver, check_settings, given_scheme
from ._solution import Solution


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
    settings, budget = check_settings(solver), Budget.of(solver.accuracy, solver.max_work)
    chosen = choose_operator(solver.operator, solver.approximator)
    operator = bind_operator(chosen, check_size=partial(refuse_too_large, solver))
    init = 0.0 if operator.traits.maximizes and solver.init is None else solver.init
    given = given_scheme(solver, chosen, operator, draw_seed(solver.random_state), FromInit(init))
    with (
        Workers(solver.n_jobs) as workers,
        progress_bar(solver.verbose, "backward_induction") as show,
        np.errstate(all="ignore"),
    ):
        request = Request(given, settings, budget)
        run = solve_horizon(request, n_periods, Services(workers, show), solver.verbose)
        if run.failure:
            raise explained(run.failure.error, operator, stationary=False)
        fits = run.results()
        check_signs(fits[0])
    warn_if_inaccurate(run, budget, f"Period {run.worst} (from 0)")
    return [Solution(fit, solver.random_state) for fit in fits]
