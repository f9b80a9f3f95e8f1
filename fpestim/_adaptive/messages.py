"""What the user is told: the progress, each run's line, and the warning of an error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from .._records import Run
from .._validation import describe_state
from .._warnings import warn
from ..exceptions import AccuracyWarning
from .budget import Budget


def describe_run(run: Run) -> str:
    """Return the line that ``verbose`` shows for a run."""
    changes = run.scheme.changes
    done = f"Refined {', '.join(sorted(changes))}" if changes else "Solved"
    if not run.estimates:
        return f"{done}: failed" if changes else "An attempt failed"
    fit, layout = run.fit, run.fit.function.layout
    parts = [type(fit.function.fitted_part).__name__]
    if layout is not None and layout.knots is not None:
        sizes = " × ".join(str(len(axis)) for axis in layout.knots)
        parts = [f"spline of degree {max(layout.degrees)} on {sizes} knots"]
    elif layout is not None:
        parts = [f"series of degree {max(layout.degrees)}"]
    if fit.operator.traits.tabulates:
        parts.insert(0, "post-decision state")
    elif fit.rule is not None:
        parts.append(f"{len(fit.rule.weights)} nodes")
    if fit.box is not None:
        parts.append(repr(fit.box))
    sources = ", ".join(f"{name} {size:.0e}" for name, size in run.estimate.sources.items())
    return f"{done}: {', '.join(parts)}; error {run.error:.1e} ({sources})"


def warn_if_missed(run: Run, budget: Budget | None, subject: str = "The solution") -> None:
    """Tell the user of an error above the limit: how large it is, why, where, and what to do."""
    if budget is None or not budget.missed(run):
        return
    estimate, source = run.estimate, run.estimate.largest_source
    state = describe_state(estimate.state, run.fit.space.names)
    if np.isnan(estimate.error):
        message = (
            f"{subject} could not be assessed, because the problem fails at other states than "
            f"its own ({estimate.obstacle}). Make it work at any states of the box, or "
            "pass accuracy=None."
        )
    elif estimate.obstacle:
        message = (
            f"{subject} does not hold everywhere (solution_error_ is inf): "
            f"{estimate.obstacle} at the state {state}. {estimate.remedy}"
        )
    else:
        message = (
            f"{subject} may be off by {estimate.error:.1e} of its size, which is above "
            f"{budget.limit:.0e}. The largest source is {source} ({estimate.sources[source]:.1e}), "
            f"and the error is largest at the state {state}. {estimate.remedy}"
        )
    warn(message, AccuracyWarning)


@contextmanager
def progress_bar(verbose: int, title: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that counts one iteration and shows its estimated error."""
    if not verbose:
        yield lambda error: None
        return
    from tqdm import tqdm

    with tqdm(desc=title, unit=" iterations") as bar:

        def show(error: float) -> None:
            bar.set_postfix_str(f"error={error:.1e}", refresh=False)
            bar.update()

        yield show


def say(line: str) -> None:
    """Print a line without breaking the bar."""
    from tqdm import tqdm

    tqdm.write(line, file=sys.stderr)
