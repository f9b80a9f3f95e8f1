"""Which attempts a ``fit`` makes: solve, assess, and refine or say what is wrong."""

from collections.abc import Callable

from .._attempts import Services, run
from ._assess import Assessed, assess
from ._plan import best, plan
from ._request import Request

__all__ = ["Assessed", "Request", "solve"]


def solve(request: Request, services: Services, report: Callable[[Assessed], None]) -> Assessed:
    """The best outcome, which is a failure only if all are."""
    outcomes: list[Assessed] = []
    while attempt := plan(request, outcomes):
        outcomes.append(assess(run(attempt, services)))
        report(outcomes[-1])
    return best(request, outcomes)
