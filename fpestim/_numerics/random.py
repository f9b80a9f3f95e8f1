"""Seeding, and scrambled Sobol points in any number."""

from typing import Any

import numpy as np
from scipy.stats import qmc

from .arrays import Array


def sobol_points(n_points: int, n_dims: int, random_state: Any) -> Array:
    """Points strictly inside the unit cube; evenest when ``n_points`` is a power of two."""
    engine = qmc.Sobol(n_dims, rng=make_generator(random_state))
    return engine.random_base2((n_points - 1).bit_length())[:n_points] + 2.0**-31


def sobol_seed(random_state: Any) -> Any:
    """Draw a seed from a generator, since SciPy would ignore how far it has been advanced."""
    stateful = isinstance(random_state, np.random.Generator | np.random.BitGenerator)
    return int(make_generator(random_state).integers(2**63)) if stateful else random_state


def make_generator(random_state: Any) -> np.random.Generator:
    """A generator from ``None``, a seed, a ``Generator`` or a ``RandomState``."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state must be None, a non-negative integer or a NumPy generator; "
            f"got {random_state!r}."
        ) from error
