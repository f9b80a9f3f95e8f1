"""Solving for a fixed point by iteration, under the driver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

from .._error.dead_ends import dead_end
from .._error.deflated import rate_along
from .._error.estimate import estimate_error
from .._error.tabulated.estimate import estimate_tabulated
from .._iteration.run import iterate
from .._iteration.starts import Services
from .._parts.wrappers import Homogeneous
from .._records import ErrorEstimate, Run, Scheme
from .._simulation.coverage import check_coverage
from .driver import Method
from .handover import best_run
from .request import Request
from .work import run_work, work_for

#: The iterations that a refinement is expected to take, from the last solution.
EXPECTED_STEPS = 4
#: A step that fails has tried other starts, at about the cost of so many further steps.
_FAILED_STEP = 5
#: Only a solution with a smaller error is examined for dead ends.
_PLAUSIBLE = 0.01
#: A density may lose this share in a step, as over the ends of its box, and still be a solution.
_LEAK = 1e-5
#: One that loses less than this was probably meant to lose nothing.
_SLOW_LEAK = 0.005


class Iteration(Method):
    """The method of ``FixedPointSolver``."""

    def __init__(self, request: Request, services: Services) -> None:
        self.settings, self.services = request.settings, services
        self.n_stages = len(request.given.operator.stages)

    def solve(self, scheme: Scheme) -> Run:
        return with_coverage(iterate(scheme, self.settings, self.services))

    def estimate(self, run: Run) -> Sequence[ErrorEstimate]:
        """A refinement that has not settled is nothing to build on, and gets no estimate."""
        if run.scheme.changes and run.fit.ending.reason == "max_iter":
            return []
        fit = run.fit
        tabulates = fit.operator.traits.tabulates
        found = estimate_tabulated(fit, run.searches) if tabulates else estimate_error(fit)
        if found.error < _PLAUSIBLE and (flaw := dead_end(fit)):
            return [replace(flaw, trials=found.trials, locate=found.locate)]
        return [found]

    def work(self, scheme: Scheme, like: Run) -> float:
        # Without Newton's method, a refinement takes about as long as the one before.
        slow = like.scheme.changes and like.n_steps > 3 * EXPECTED_STEPS
        return run_work(scheme, like, like.n_steps if slow else EXPECTED_STEPS)

    def spent(self, run: Run) -> float:
        if run.failure:
            n_steps = run.n_steps + _FAILED_STEP * run.failure.n_failed
            return work_for(run.scheme, run).of_steps(n_steps)
        return run_work(run.scheme, run, run.n_steps)


def with_coverage(run: Run) -> Run:
    """Let a run find out, once and when it is asked, whether the economy leaves the box."""
    # Simulated states follow the economy, and only a maximiser looks elsewhere.
    traits = run.scheme.operator.traits
    if not run.converged or traits.tabulates or (run.fit.simulated and not traits.maximizes):
        return run
    return replace(run, leaves_box=cache(partial(check_coverage, run.fit)))


def solve_fixed_point(request: Request, method: Method, verbose: int = 0) -> Run:
    """Return the best run for a request, which is a failure only if all are."""
    found = best_run(request, method, verbose)
    if found.failure or not isinstance(found.scheme.operator, Homogeneous):
        return found
    # What was taken for one of a line of fixed points is none if a step clearly changes its size.
    loss = 1 - rate_along(found.fit)
    if not abs(loss) > max(_LEAK, (found.estimates or method.estimate(found))[0].error):
        return found
    isolated = replace(request, may_be_homogeneous=False, resumed=None, reopens=False)
    remark = (
        f"The operator is linear, and each step loses {loss:.1e} of the start, so its fixed "
        "point is zero. If it moves a density, mass leaks: widen the box, or divide the "
        "result by its integral."
    )
    found = solve_fixed_point(isolated, method, verbose)
    return replace(found, remark=remark) if 0 < loss < _SLOW_LEAK else found
