"""What the user is told: the progress, each run's line, and what to do about an error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from .._numerics.arrays import Array
from .._records import Fit, Run
from .._validation import REFUSALS, describe_state
from .._warnings import warn
from ..exceptions import AccuracyWarning
from .budget import Budget, Freedom

#: The worst state is beside a face if it is within this share of the box's half-width.
_BESIDE = 0.02
#: Bounds leave no choice if they are within this share of the control's size.
_NO_ROOM = 1e-5
#: The states from which next period's are tried.
_N_STATES = 500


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


def remedy(run: Run, freedom: Freedom, short_of_work: bool) -> str:
    """Say what would reduce the largest source of a run's error."""
    fit, source = run.fit, run.estimate.largest_source
    if source != "iteration" and (found := flaw(fit, run.estimate.state)):
        return found
    if source == "iteration":
        return "Lower tol." if fit.ending.converged else "Let the iteration converge first."
    if fit.simulated and source != "integration":
        return (
            "The states were simulated, and the error is judged on the whole box: narrow the "
            "domain to where the economy goes, raise the degree, or leave sampler=None."
        )
    if source == "integration" and not freedom.rule:
        return "Leave integrator=None so that it is refined, or use Trapezoid with more nodes."
    if source == "approximation" and not (freedom.family or (freedom.size and short_of_work)):
        return "Leave approximator and sampler at None so that they are refined, or enrich them."
    if source == "domain" and not freedom.box:
        return (
            "Next period's states leave the box. Widen the domain, or leave approximator and "
            "sampler at None so that the solver can."
        )
    hints = {
        "approximation": "narrow the domain, or choose states in which the solution is smoother",
        "integration": "write a threshold on a shock as a Discrete shock",
        "domain": "keep next period's states in the box by bounds, or by a change of variable",
    }
    if short_of_work:
        return f"Refinement has used its budget. Raise max_work, or {hints[source]}."
    return f"Refinement gains no more: {hints[source]}."


def flaw(fit: Fit, worst: Array) -> str:
    """Name a flaw in the model that no refinement can make up for, with its remedy; or nothing."""
    equations = fit.operator.equations
    if equations is None or not equations.has_bounds or equations.actions is not None:
        return ""
    try:
        with np.errstate(all="ignore"):
            return _side_without_choice(fit, worst) or _infeasible_future(fit)
    except REFUSALS:
        return ""


def _side_without_choice(fit: Fit, state: Array) -> str:
    """Name a side of the box, near the state, where the bounds leave no choice."""
    equations, box = fit.equations, fit.space.domain
    Z = box.to_cube(state[None, : box.n_dims])[0]
    for j in np.flatnonzero(abs(Z) > 1 - _BESIDE) if fit.operator.traits.maximizes else ():
        x = np.array(state[None])
        x[0, j] = box.upper[j] if Z[j] > 0 else box.lower[j]
        lower, upper = equations.bounds(x)
        if (upper - lower <= _NO_ROOM * equations.scale).all():
            return (
                f"The bounds leave no choice at {(fit.space.names or ())[j]}={x[0, j]:g}, where "
                "the value may be infinite: move that face of the domain inwards."
            )
    return ""


def _infeasible_future(fit: Fit) -> str:
    """Name a state to which some shock leads, and at which no choice is feasible."""
    X = fit.states[:: -(-len(fit.states) // _N_STATES)]
    X = X[fit.promises(X)]
    batch, equations = fit.accurate_batch(X), fit.equations
    x, y, eps = batch.expand(fit.policy(X))
    ahead = equations.move_on(x, y, eps, x)
    lower, upper = equations.bounds(ahead)
    crossed = (lower > upper).any(1) & batch.possible()
    if not crossed.any():
        return ""
    return (
        "Some shocks lead to states with no feasible choice, such as "
        f"{describe_state(ahead[crossed.argmax()], fit.space.names)}, where the bounds cross. Keep "
        "the shocks from there: make an income lognormal, or give it a floor."
    )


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
