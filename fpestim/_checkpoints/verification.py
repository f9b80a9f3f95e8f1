"""Whether a stored solution is still one: the operator is applied to it, at all of its states."""

from dataclasses import replace
from enum import Enum

import numpy as np

from .._numerics.arrays import Array, nonzero
from .._records import Fit, Record, Run
from .._validation import REFUSALS

#: One step is the same twice to this share of f.
_ROUNDING = 1e-10
#: Up to this, a difference may be an ill-conditioned fit's rounding on another machine.
_DOUBTFUL = 1e-5
#: Without an image to compare with, a step may be this many times the last that was recorded.
_SLACK = 10


class Finding(Enum):
    HOLDS, DOUBTFUL, STALE = range(3)


class StaleRecord(Exception):
    """The checkpoint holds the solution of a problem that only looked like this one."""


def _image(fit: Fit, record: Record) -> Array:
    shape = record.iterate.values.shape
    try:
        return fit.training_targets()[1].reshape(shape)
    except REFUSALS:
        return np.full(shape, np.nan)


def with_image(run: Run) -> Run:
    """Add Γf to a run's record, for a later verification to compare with."""
    if run.record is None:
        return run
    return replace(run, record=replace(run.record, image=_image(run.fit, run.record)))


def verify(fit: Fit, record: Record) -> Finding:
    """``fit`` is the stored function with the present problem."""
    values, image = record.iterate.values, _image(fit, record)
    expected, allowed = record.image, _ROUNDING
    if expected is None:
        last = record.progress.history[-1].residual
        expected, allowed = values, max(_SLACK * last, record.progress.error, _ROUNDING)
    size = np.maximum(abs(values).max(0), fit.scale)
    gaps = np.where(np.isnan(image) & np.isnan(expected), 0.0, abs(image - expected))
    gap = (gaps / nonzero(size)).max()
    if gap <= allowed:
        return Finding.HOLDS
    return Finding.DOUBTFUL if gap <= _DOUBTFUL else Finding.STALE
