"""scikit-learn's Gaussian process in the loop, with its kernel tuned only when the solver asks.

Left alone it tunes at every fit, which takes most of the time and never gives quite the same map.
"""

import sys
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._numerics.arrays import Array
from ..approximators._base import Tuning

#: The kernel is not tuned again until the targets have moved by this share of their spread.
_SETTLED = 0.02
#: The targets that are kept to tell that.
_N_KEPT = 64


def tuning_process(estimator: Any) -> Any:
    """The estimator, or a pipeline's last step, if that is such a process; otherwise ``None``."""
    last = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else estimator
    module = sys.modules.get("sklearn.gaussian_process")  # It is slow to import.
    is_process = module is not None and isinstance(last, module.GaussianProcessRegressor)
    return last if is_process and None not in (last.optimizer, last.kernel) else None


def fit_process(estimator: Any, X: Array, y: Array, tuning: Tuning, tune: bool) -> Tuning:
    """Fit in place. Return the kernel's parameters, with the targets that they were chosen for."""
    process, sample = tuning_process(estimator), y[:_N_KEPT]
    known = bool(tuning) and tuning["targets"].shape == sample.shape
    if not known or (tune and (abs(sample - tuning["targets"]) > _SETTLED * y.std(0)).any()):
        estimator.fit(X, y)
        return {"theta": np.array(process.kernel_.theta), "targets": np.array(sample)}
    given = {"kernel": process.kernel, "optimizer": process.optimizer}
    process.set_params(kernel=process.kernel.clone_with_theta(tuning["theta"]), optimizer=None)
    try:
        estimator.fit(X, y)
    finally:
        process.set_params(**given)
    return tuning
