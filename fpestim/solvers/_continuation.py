"""Reaching a hard problem from an easy one, along a parameter."""

import copy
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

from sklearn.exceptions import ConvergenceWarning

from .._checkpoints.store import names_directory
from .._validation import check_integer
from .._warnings import held_warnings, warn
from ..exceptions import DivergenceError
from ._base import BaseSolver

Solver = TypeVar("Solver", bound=BaseSolver)


def continuation(
    solver: Solver, param: str, values: Iterable[Any], *, max_halvings: int = 6
) -> list[Solver]:
    """Walk a parameter along ``values``, starting each solve from the one before.

    Parameters
    ----------
    solver : FixedPointSolver or ProjectionSolver
        It is left unchanged. If it is fitted, the walk starts from its solution.
    param : str
        A name for ``set_params``, such as ``"operator__model__delta"``.
    values : iterable
    max_halvings : int, default=6
        How many times in a row a step that fails is halved.

    Returns
    -------
    list
        One fitted solver per value.

    Raises
    ------
    DivergenceError
        If even the shortest step fails. Its ``solvers`` attribute holds those found so far.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(BrockMirman()))
    >>> path = continuation(solver, "operator__model__beta", [0.9, 0.95])
    >>> [float(step.predict([[1.0]])[0].round(6)) for step in path]
    [0.73, 0.715]
    """
    if param not in solver.get_params():
        raise ValueError(f"{param!r} is not a parameter of the solver; see solver.get_params().")
    check_integer(max_halvings, "max_halvings", 0)
    checkpoint = solver.get_params().get("checkpoint")
    if checkpoint is not None and not names_directory(checkpoint):
        raise ValueError(
            "Each step of a continuation needs a file of its own: make checkpoint a directory."
        )
    found: list[Solver] = []
    last, reached = solver, solver.get_params()[param] if solver.__sklearn_is_fitted__() else None
    for value in values:
        pending = [value]
        while pending:
            try:
                last = _solve_from(last, param, pending[-1], quietly=len(pending) > 1)
                reached = pending.pop()
            except (DivergenceError, ConvergenceWarning) as error:
                middle = _midpoint(reached, pending[-1], param)
                if middle is None or len(pending) > max_halvings:
                    raise DivergenceError(
                        f"Continuation failed at {param}={pending[-1]!r}"
                        + ("" if reached is None else f", after reaching {reached!r}")
                        + f". {error}",
                        solvers=found,
                    ) from error
                pending.append(middle)
        found.append(last)
    return found


def _solve_from(last: Solver, param: str, value: Any, quietly: bool) -> Solver:
    """Solve at one value from the last solution. Running out of iterations is raised."""
    step = copy.deepcopy(last).set_params(**{param: value}, warm_start=True)
    with held_warnings() as caught:
        step.fit()
    for warning in caught:
        if step.stop_reason_ == "max_iter" and isinstance(warning, ConvergenceWarning):
            raise warning
    for warning in [] if quietly else caught:
        warn(str(warning), type(warning))
    return step.set_params(warm_start=last.warm_start)


def _midpoint(a: Any, b: Any, param: str) -> Any:
    if not (isinstance(a, Real) and isinstance(b, Real)):
        return None
    middle: Any = (float(a) + float(b)) / 2
    words = param.rsplit("__")[-1].split("_")
    counts = "degree" in words or (words[0] == "n" and len(words) > 1)
    if counts and isinstance(b, Integral):
        middle = int(middle)
    return None if middle in (a, b) else middle
