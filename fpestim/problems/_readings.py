"""Whether a model was written for other arguments than those that its declarations give it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._refusals import unless_refused
from ._bellman import BellmanEquations
from ._members import SHOCKS_MISSPELT, declares_shocks

#: A shock that shows whether a method reads it.
_NUDGE = 0.01
#: The states at which the two orders of the columns are compared.
_N_STATES = 64
#: One order is clearly the wrong one if it works at under this share of them, and the other at all.
_FEW = 0.5


def undeclared_shocks(equations: Any) -> Iterator[str]:
    """Say so if ``transition`` depends on ``eps``, although the model says nothing of shocks."""
    named = any(SHOCKS_MISSPELT in doubt for doubt in equations.doubts)
    if named or declares_shocks(equations.model):
        return
    x = equations.probes
    y, eps = equations.guess(x), np.zeros((len(x), 1))
    calm, *moved = (equations.transition(x, y, eps + by) for by in (0, 0, _NUDGE, -_NUDGE, 1))
    same = [np.array_equal(calm, other, equal_nan=True) for other in moved]
    if same[0] and not all(same):  # A method that draws for itself is named elsewhere.
        yield (
            f"{equations.name}.transition uses eps, which is always 0, because the model has no "
            "`shocks`. Declare them, as in shocks = Normal(std=0.1); or write shocks = None."
        )


def misplaced_chain(equations: Any, has_failed: bool = False) -> str:
    """Say that a chain comes last, if the model works much better with the chain's columns first.

    After a solve ``has_failed``, it is enough that the model works no worse.
    """
    if equations is None or equations.space.chain is None or not equations.space.domain.n_dims:
        return ""
    space, x = equations.space, equations.space.spread(_N_STATES)
    n = space.chain.n_dims
    last = _working_share(equations, x)
    if last >= _FEW and not has_failed:
        return ""
    first = _working_share(equations, np.roll(x, n, axis=1))
    if not (0 < first >= last if has_failed else first == 1):
        return ""
    return (
        f"In {equations.name}.states the Markov chain comes last, so {space.names[-1]!r} takes the "
        f"chain's values, and {space.names[0]!r} those of the domain. If you meant it the other "
        "way round, reorder `states` and the columns of x."
    )


def _working_share(equations: Any, x: Array) -> float:
    """Return the share of the rows from which the guess is feasible and stays near the box."""
    box = equations.space.domain
    with np.errstate(all="ignore"), unless_refused():
        y = equations.guess(x)
        eps = equations.space.trial_eps(equations.space.spread(len(x)), y)
        works = (abs(box.to_cube(equations.transition(x, y, eps)[:, : box.n_dims])) <= 2).all(1)
        if isinstance(equations, BellmanEquations):
            works &= ~np.isnan(equations.reward(x, y)[:, 0])
        return float(works.mean())
    return 0.0
