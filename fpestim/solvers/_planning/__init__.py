"""Which attempts a ``fit`` makes: usually one, and more only where the defaults call for it."""

from .._attempts import Services, run
from ._assess import Assessed, assess
from ._plan import best, plan
from ._request import Request

__all__ = ["Assessed", "Request", "solve"]


def solve(request: Request, services: Services) -> Assessed:
    """The best outcome, which is a failure only if all are."""
    outcomes: list[Assessed] = []
    while attempt := plan(request, outcomes):
        outcomes.append(assess(run(attempt, services)))
    return best(request, outcomes)
