"""Checks of arguments and of what users' functions return, with messages that name the cause."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._numerics.arrays import Array


def check_integer(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def check_number(
    value: Any, name: str, low: float, high: float = np.inf, ends: str = "[)"
) -> float:
    """Check that ``value`` lies in an interval whose brackets are given by ``ends``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        if (x >= low if ends[0] == "[" else x > low) and (
            x <= high if ends[1] == "]" else x < high
        ):
            return x
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    raise ValueError(f"{name} must be a number in {interval}; got {value!r}.")


def check_option(value: Any, name: str, options: Sequence[Any]) -> None:
    if not (value is None or isinstance(value, str | Integral)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_counts(value: Any, name: str, n_dims: int, minimum: int = 1) -> tuple[int, ...]:
    """One integer per variable, from one for all or one for each."""
    if not isinstance(value, list | tuple | np.ndarray):
        return (check_integer(value, name, minimum),) * n_dims
    if len(value) != n_dims:
        raise ValueError(f"{name} has {len(value)} entries, but there are {n_dims} variables.")
    return tuple(check_integer(entry, name, minimum) for entry in value)


def check_size(size: int, limit: Any, what: str, parameter: str, alternative: str) -> None:
    """Refuse, before anything is allocated, work that is larger than its limit."""
    if size > check_number(limit, parameter, 1, ends="[]"):
        raise ValueError(
            f"Too large: {size:,} {what}, and the limit is {int(limit):,}. "
            f"{alternative}, or raise {parameter}."
        )


def check_weights(sample_weight: Any, n_samples: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = np.array(sample_weight, dtype=float)
    if weights.ndim == 0:
        weights = np.full(n_samples, weights)
    if weights.shape != (n_samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}; expected ({n_samples},).")
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise ValueError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise ValueError("sample_weight is all zero: at least one weight must be positive.")
    return weights


def check_states(
    X: Any, n_dims: int | None, names: Sequence[str] | None, caller: str, argument: str = "X"
) -> Array:
    """A finite float64 table of points. A data frame's columns are matched to ``names``."""
    columns = getattr(X, "columns", None)
    if columns is not None and names is not None and any(isinstance(c, str) for c in columns):
        if sorted(map(str, columns)) != sorted(names):
            raise ValueError(
                f"{caller}: {argument} has the columns {list(columns)}; expected {list(names)}."
            )
        X = X[list(names)]
    if hasattr(X, "toarray"):
        raise TypeError(f"{caller}: sparse input is not supported; pass {argument}.toarray().")
    table = np.asarray(X)
    if table.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {caller} takes real states.")
    if table.ndim != 2:
        raise ValueError(
            f"{caller}: {argument} has shape {table.shape}; expected a 2D array of shape "
            f"(n, {n_dims or 'd'}), one row per point. Reshape your data: [[a, b]] is one point, "
            "and x[:, None] is many points of one variable."
        )
    if 0 in table.shape:
        raise ValueError(
            f"{caller}: found {len(table)} sample(s) and {table.shape[1]} feature(s) "
            f"(shape={table.shape}) while a minimum of 1 is required."
        )
    if n_dims is not None and table.shape[1] != n_dims:
        raise ValueError(
            f"{argument} has {table.shape[1]} features, but {caller.split('.')[0]} is expecting "
            f"{n_dims} features as input: {caller} got shape {table.shape} and expected "
            f"({len(table)}, {n_dims})" + (f", with the columns {list(names)}." if names else ".")
        )
    table = table.astype(float, copy=False)
    if not np.isfinite(table).all():
        raise ValueError(f"{caller}: {argument} contains NaN or infinity.")
    return table


def column_names(X: Any) -> tuple[str, ...] | None:
    """A data frame's column labels, if they are all names."""
    columns = tuple(getattr(X, "columns", ()))
    return columns if columns and all(isinstance(c, str) for c in columns) else None


def as_columns(result: Any, n_rows: int, n_columns: int | None, source: str) -> Array:
    """What a user's function returned, as ``(n_rows, n_columns)``. Nothing is broadcast."""
    if isinstance(result, tuple):
        parts = [as_columns(part, n_rows, None, f"An item from {source}").T for part in result]
        table = np.concatenate(parts).T if parts else np.empty((n_rows, 0))
    else:
        table = np.asarray(result)
        if table.dtype.kind not in "fiub":
            kind = "None" if result is None else f"values of type {table.dtype}"
            raise TypeError(f"{source} returned {kind}; expected real numbers.")
    shape = table.shape
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or len(table) != n_rows or n_columns not in (None, table.shape[1]):
        expected = {None: f"({n_rows},) or ({n_rows}, m)", 1: f"({n_rows},) or ({n_rows}, 1)"}.get(
            n_columns, f"({n_rows}, {n_columns}) or a tuple of {n_columns} columns"
        )
        raise ValueError(
            f"{source} returned shape {shape}; expected {expected}."
            + (_BROADCAST_HINT if shape == (n_rows, n_rows) else "")
        )
    return table.astype(float, copy=False)


_BROADCAST_HINT = (
    " A square result usually comes from combining an (n,) array with an (n, 1) array: "
    "take columns with x[:, 0] or `k, z = x.T`."
)


#: What NumPy says when code that was written for numbers gets arrays, and what to do about it.
_ARRAY_REMEDIES = {
    "truth value of an array": "use np.where, np.maximum, & and | in place of if, max, and and or",
    "arrays can be converted to Python scalars": "use NumPy's functions, such as np.log, in place "
    "of math's and of float",
    "can be converted to a scalar index": "index a NumPy array by column.astype(int)",
    "unhashable type: 'numpy.ndarray'": "index a NumPy array by column.astype(int)",
    "too many values to unpack": "to unpack one, name all of its columns, as in k, z = x.T",
    "is read-only": "assign to a copy, or write a = a + b in place of a += b",
}


def add_remedy(error: Exception, source: str) -> None:
    """Extend the message of an error from a user's function, if its cause is a usual one."""
    text = str(error).removesuffix(". Use a.any() or a.all()")  # Those would mix the rows.
    for symptom, remedy in _ARRAY_REMEDIES.items():
        if symptom in text and remedy not in text:
            error.args = (f"{source} gets arrays, with a row per state: {remedy}. ({text})",)


def describe_state(x: Array, names: Sequence[str] | None) -> str:
    """A point as text, such as ``k=38, z=0.01``."""
    if names is None:
        return "x=[" + ", ".join(f"{value:.6g}" for value in x) + "]"
    return ", ".join(f"{name}={value:.6g}" for name, value in zip(names, x))
