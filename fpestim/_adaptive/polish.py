"""Making the solutions of a warm start comparable: nearly exact, and equal where the problems are.

An optimiser differences its objective over steps of about 1e-8. An iteration that stops within
``tol`` of its limit would hand it noise.
"""

from dataclasses import replace

import numpy as np

from .._iteration.discretization.types import Settings
from .._iteration.run import iterate
from .._iteration.starts import FromValues, Services
from .._records import Fit, Run
from .._refusals import unless_refused

#: The distance to the limit that is aimed at, and the most steps that this may take.
_PRECISION, _MAX_STEPS = 1e-12, 25
#: A ``tol`` above this says that the last digits are not wanted.
_LOOSE = 1e-8
#: Two solutions of one problem are within this multiple of their tolerance of each other.
_SLACK = 4


def _is_wanted(run: Run, settings: Settings) -> bool:
    """Tell whether the last digits are asked for, and take few steps."""
    smooth = not (run.fit.function.can.is_opaque or (run.record and run.record.noisy))
    return smooth and settings.tol <= _LOOSE and settings.acceleration is not None


def polished(run: Run, settings: Settings, services: Services) -> Run:
    """Take further steps from a converged run. It keeps its history and its error estimate."""
    error = run.fit.ending.progress.error
    if run.record is None or error <= _PRECISION or not _is_wanted(run, settings):
        return run
    start = FromValues(run.record.iterate.values)
    scheme = replace(run.scheme, start=start, prepared=run.prepared, max_steps=None)
    finer = replace(settings, tol=_PRECISION, max_iter=_MAX_STEPS, retune=())
    with unless_refused():
        found = iterate(scheme, finer, replace(services, save=None))
        gains = found.fits and found.fit.ending.progress.error < error
        if gains and _are_close(run.fit, found.fit, settings.tol):
            fit = replace(run.fit, function=found.fit.function)
            return replace(run, fits=[fit], prepared=found.prepared)
    return run


def unless_unchanged(run: Run, last: Fit, settings: Settings) -> Run:
    """Give a run the ``last`` fit's function, if that solves its problem as well as its own."""
    again = replace(run.fit, function=last.function)
    same = _are_close(run.fit, last, _PRECISION)
    if not same and not _is_wanted(run, settings) and last.ending.tol <= settings.tol:
        same = _are_close(run.fit, last, settings.tol) and np.array_equal(
            again.training_targets()[1], last.training_targets()[1]
        )
    return replace(run, fits=[again]) if same else run


def _are_close(fit: Fit, other: Fit, tol: float) -> bool:
    """Tell whether two fits have the same states, and nearly the same values there."""
    X, f, g = fit.states, fit.function, other.function
    alike = fit.space.domain == other.space.domain and np.array_equal(X, other.states)
    alike &= f.n_outputs == g.n_outputs
    return alike and bool((abs(f(X) - g(X)) <= _SLACK * tol * fit.size).all())
