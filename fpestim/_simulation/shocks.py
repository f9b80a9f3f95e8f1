"""Shocks that the user gives: a whole series of them, or one impulse."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array
from ..problems._space import StateSpace
from ..spaces import Normal
from ..spaces._shocks import Independent


def check_shocks(space: StateSpace, shocks: ArrayLike, n_periods: int) -> Array:
    """Check given shocks, and return them as ``(n_periods - 1, k, s)`` for one path or k."""
    if not space.shocks.columns:
        raise ValueError("This model has no shocks, so there are none to follow.")
    given, s = np.array(shocks, dtype=float), space.shocks.n_dims
    table = given[..., None] if s == 1 and _lacks_last_axis(given) else given
    table = table[None] if table.ndim == 2 else table
    if table.ndim != 3 or table.shape[2] != s or n_periods - table.shape[1] not in (0, 1):
        raise ValueError(
            f"shocks has shape {given.shape}; expected ({n_periods - 1}, {s}) or (n_paths, "
            f"{n_periods - 1}, {s}). Row t is the eps that leads from period t to the next."
        )
    table = table[:, : n_periods - 1].transpose(1, 0, 2)
    if not np.isfinite(table).all():
        raise ValueError("shocks contains NaN or infinity.")
    if (columns := space.shocks.columns.get("chain")) and table.size:
        values = table[:, :, columns]
        table[:, :, columns] = space.snap(values.reshape(-1, len(columns))).reshape(values.shape)
    return table


def _lacks_last_axis(given: Array) -> bool:
    return given.ndim == 1 or (given.ndim == 2 and given.shape[1] != 1)


def add_impulse(space: StateSpace, eps: Array, shock: ArrayLike | None) -> Array:
    """Add an impulse to the continuous shocks. It replaces any other shock, unless it is NaN."""
    columns, s = space.shocks.columns, eps.shape[1]
    if not columns:
        raise ValueError("This model has no shocks: compare simulations from two initial states.")
    impulse = _default_impulse(space) if shock is None else np.array(shock, dtype=float, ndmin=1)
    if impulse.shape != (s,) or np.isinf(impulse).any() or np.isnan(impulse).all():
        raise ValueError(f"shock must be {s} finite number(s), one per shock; got {shock!r}.")
    given = ~np.isnan(impulse)
    if (chain := columns.get("chain")) and given[chain].any():
        # Several chains are one here, so those that are left alone complete the value.
        moved = np.where(given[chain], impulse[chain], eps[:, chain])
        eps, given[chain] = np.array(eps), False
        eps[:, chain] = space.snap(moved)
    adds = np.isin(np.arange(s), columns.get("law", ()))
    return np.where(given, eps * adds + impulse, eps)


def _default_impulse(space: StateSpace) -> Array:
    """Return one standard deviation of the first normal shock."""
    impulse, law = np.full(space.shocks.n_dims, np.nan), space.law
    parts: Any = law.parts if isinstance(law, Independent) else [law] * (law is not None)
    columns = space.shocks.columns.get("law", [])
    for part in parts:
        if isinstance(part, Normal):
            impulse[columns[0]] = part.std[0]
            break
        columns = columns[part.n_dims :]
    return impulse
