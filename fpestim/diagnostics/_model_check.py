"""Finding the usual mistakes in a model before solving it."""

import copy
from typing import Any

import numpy as np
from sklearn.base import clone

from .._warnings import warn
from ..problems._bellman import equations_for
from ..problems._checks import all_faults, suspicions
from ..problems._stages import find_stages


def check_model(model: Any) -> None:
    """Raise an error that names each method at fault; return quietly if none is found.

    It looks, on states spread over the domain and at the initial guess, for wrong shapes,
    non-finite values, results that mix rows, a ``control`` that contradicts ``residual``, bounds
    in the wrong order, residuals whose sign does not suit the bounds, moves to values that are not
    listed, probabilities that are none, a negative discount, transforms that are not each other's
    inverse, an aggregator that falls with the future, and optional members that have no effect.
    It warns of bounds that may be in SciPy's form, of a ``transition`` that uses ``eps`` without
    ``shocks``, and of a Markov chain that seems to be named first among the states.

    Raises
    ------
    ValueError
        For a wrong result.
    TypeError
        For a declaration that is missing or of the wrong type.

    Examples
    --------
    >>> from fpestim.models import BrockMirman
    >>> class Slip(BrockMirman):
    ...     def control(self, x, e):
    ...         return x / e
    >>> check_model(Slip())  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: Slip.control contradicts Slip.residual: ...
    """
    equations = equations_for(copy.deepcopy(model))
    if equations.doubts:
        raise TypeError("\n".join(equations.doubts))
    try:
        clone(model)
    except (AttributeError, RuntimeError) as error:
        raise TypeError(
            f"{equations.name}.__init__ must store each argument unchanged, under its own name, "
            f"or searches cannot copy the model: {error}"
        ) from error
    if faults := all_faults(equations):
        raise ValueError("\n".join(faults))
    for suspicion in suspicions(equations):
        warn(suspicion)
    with np.errstate(all="ignore"):
        find_stages(equations)
