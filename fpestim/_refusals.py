"""Telling a problem's refusal of some states from a mistake in the library.

The solver tries states that the user never asked about, and goes on if the problem refuses them.
A ``KeyError``, an ``IndexError`` or an ``AssertionError`` is a refusal only if the user's own code
was running. Otherwise it is a bug, and is raised.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from traceback import walk_tb
from types import CodeType, FrameType
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])

#: The library never raises these on purpose.
_SLIPS = (IndexError, KeyError, AssertionError)
#: What may be a refusal. Whoever catches these passes them to ``raise_if_ours``.
REFUSALS = (ValueError, ArithmeticError, *_SLIPS)

_LIBRARIES = {"fpestim", "numpy", "scipy", "functools", "contextlib", "joblib"}
_GATEWAYS: set[CodeType] = set()


def calls_the_user(method: Method) -> Method:
    """Mark a method that does little else than call a function of the user's."""
    _GATEWAYS.add(method.__code__)
    return method


def raise_if_ours(error: Exception) -> None:
    frames = (frame for frame, _ in walk_tb(error.__traceback__))
    if isinstance(error, _SLIPS) and not any(map(_is_the_users, frames)):
        raise error


@contextmanager
def unless_refused() -> Iterator[None]:
    """Leave the block quietly if the problem refuses what it is asked."""
    try:
        yield
    except REFUSALS as error:
        raise_if_ours(error)


def _is_the_users(frame: FrameType) -> bool:
    """Tell whether a frame calls the user's function, or is a method of the user's own class."""
    if frame.f_code in _GATEWAYS:
        return True
    owner = frame.f_locals.get("self")
    modules = type(owner).__module__, frame.f_globals.get("__name__", "")
    return owner is not None and all(name.partition(".")[0] not in _LIBRARIES for name in modules)
