"""Choosing and refining the parts that the user left open.

``driver`` has the one loop. A *method* solves a scheme and estimates its error: ``fixed_point``,
``horizon``, and the projection's. A *strategy* proposes the next scheme: ``strategy`` refines, by
the rules of ``refinement`` and ``family``, and ``recovery`` first finds a solution to refine.
"""

from .budget import MAX_WORK, Budget
from .driver import Method, drive
from .fixed_point import EXPECTED_STEPS, Iteration, solve_fixed_point, with_coverage
from .freedom import Freedom
from .horizon import solve_horizon
from .messages import warn_if_missed
from .progress import progress_bar
from .recovery import stalled
from .request import Request
from .strategy import MAX_RUNS, Strategy
from .warm import Kept, solve_again
from .work import run_work, step_work
