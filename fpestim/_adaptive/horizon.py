"""Solving a finite horizon by backward induction, under the driver.

All periods share their parts, which are refined for the worst of them.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._error.estimate import estimate_horizon
from .._iteration.discretization.assembly import discretize
from .._iteration.discretization.fixed import Discretization
from .._iteration.starts import Services, first_iterate
from .._numerics.arrays import nonzero
from .._parts.defaults import default_approximators
from .._records import Ending, Entry, ErrorEstimate, Failure, Fit, Horizon, Progress, Run, Scheme
from .._refusals import REFUSALS, raise_if_ours
from ..exceptions import DivergenceError
from ..operators._batch import Function
from ..spaces import Box
from .driver import Method, Strategy, drive
from .first import first_approximators, with_first_knots
from .request import Request
from .work import period_work


def solve_horizon(request: Request, n_periods: int, services: Services, verbose: int) -> Run:
    """Return the best run. The start of the request's scheme is the terminal function."""
    given = request.given
    if given.operator.traits.tabulates:
        given = replace(given, operator=given.operator.node_by_node())  # type: ignore[attr-defined]
    if request.chooses_family:
        first = first_approximators(given.operator, finite_horizon=True)
        scheme = with_first_knots(replace(given, approximator=first[0]))
    else:  # Terminal functions often have kinks, so a spline comes before a series.
        first = default_approximators(given.operator, given.approximator, given.sampler)
        scheme = replace(given, approximator=first[len(first) > 1])
    method = _BackwardInduction(request, n_periods, services)
    strategy = Strategy(method, scheme, replace(request.freedom, operator=False))
    return drive(method, strategy, request.budget, verbose)


class _BackwardInduction(Method):
    """The method of ``backward_induction``: one step for each period, from the last."""

    def __init__(self, request: Request, n_periods: int, services: Services) -> None:
        self.n_stages, self._settings, self._services = n_periods, request.settings, services
        self._terminal = request.given.start.init

    def solve(self, scheme: Scheme) -> Run:
        try:
            gamma = discretize(scheme, self._settings, self._services.workers)
            fits = self._induct(gamma, scheme.box)
        except (DivergenceError, *REFUSALS) as error:
            raise_if_ours(error)
            if not (scheme.changes or isinstance(error, DivergenceError)):
                raise
            return Run(scheme, failure=Failure(error))
        return Run(scheme, fits, integrator=gamma.parts.integrator)

    def estimate(self, run: Run) -> Sequence[ErrorEstimate]:
        return estimate_horizon(run.fits)

    def work(self, scheme: Scheme, like: Run) -> float:
        return self.n_stages * period_work(scheme, like)

    def _induct(self, gamma: Discretization, box: Box) -> list[Fit]:
        """Return each period's fit, in order of time. The history has the changes between them."""
        if gamma.simulates:
            raise ValueError("A finite horizon has no ergodic set: use a sampler of the box.")
        operator, X = gamma.operator, gamma.batch.X
        terminal = first_iterate(operator, gamma.batch, self._terminal)
        if not callable(terminal):
            terminal = copy.deepcopy(gamma.fit(terminal))
        later, values, functions, history = terminal, terminal(X), [], []
        for step in range(1, self.n_stages + 1):
            targets = gamma.step_from(later)
            if not np.isfinite(targets).all():
                raise DivergenceError(f"At iteration {step}, {gamma.explain(targets)}.")
            change = (abs(targets - values) / nonzero(abs(targets).max(0))).max()
            history.append(Entry(float(change), np.nan, False))
            functions.append(later := copy.deepcopy(gamma.fit_anew(targets)))
            values = targets
            self._services.show(0.0)
        ending, in_time = Ending("n_periods", Progress(tuple(history), 0.0)), functions[::-1]
        horizon: list[Function] = [*in_time, terminal]
        wider = None if box == operator.space.domain else box
        return [
            Fit(operator, f, gamma.parts.rule, X, ending, horizon=Horizon(horizon, t), box=wider)
            for t, f in enumerate(in_time)
        ]
