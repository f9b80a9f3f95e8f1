"""Which attempts a ``fit`` makes: solve, assess, and refine or say what is wrong."""

from collections.abc import Callable
from dataclasses import replace

from .._attempts import Result, Services
from ._assess import Assessed, assess
from ._logbook import Logbook
from ._plan import best, is_short_of_work, plan
from ._request import Request
from ._verification import StaleRecord
from ._warm import Kept, fingerprint

__all__ = ["Assessed", "Kept", "Request", "StaleRecord", "solve", "solve_again"]


def solve(request: Request, services: Services, report: Callable[[Assessed], None]) -> Assessed:
    """The best outcome, which is a failure only if all are."""
    outcomes: list[Assessed] = []
    logbook = Logbook(request, services)
    while attempt := plan(request, outcomes):
        outcomes.append(assess(logbook.run(attempt)))
        report(outcomes[-1])
    found = best(request, outcomes)
    if found.failed and logbook.recalled_a_failure:
        return solve(replace(request, saved=None), services, report)
    if found.failed:
        logbook.forget()
        return found
    if found.fades and request.may_be_neutral:
        isolated = replace(request, may_be_neutral=False, saved=None, kept=None)
        return solve(isolated, services, report).noting(remark=found.describe_leak())
    if request.target is not None and request.target.missed(found.judged_fit()):
        return found.noting(short_of_work=is_short_of_work(request, outcomes))
    return found


def solve_again(
    request: Request, services: Services, report: Callable[[Assessed], None], kept: Kept | None
) -> tuple[Assessed, Kept | None]:
    """The same with the parts that were ``kept``, if they still serve; and what to keep now."""
    parameters, target = (
        fingerprint(request.parts, request.settings, request.target),
        request.target,
    )
    kept = kept and kept.suited_to(parameters, request.parts)
    found = solve(replace(request, kept=kept), services, report)

    def is_accurate(found: Assessed) -> bool:
        return not found.failed and (target is None or not target.missed(found.judged_fit()))

    if kept and kept.was_accurate and not found.failed and not is_accurate(found):
        found, kept = solve(request, services, report), None
    if not isinstance(found.result, Result):
        return found, None
    return found, Kept.of(parameters, found.result, is_accurate(found), kept)
