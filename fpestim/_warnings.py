"""The library's warnings. They can be held back without touching the process's filters."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_held: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Attribute the warning to the nearest caller outside the package."""
    if (held := _held.get()) is not None:
        held.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_called_by_the_library() -> bool:
    """Tell whether any other module of the package than the caller's is waiting for this call."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    own = frame and frame.f_code.co_filename
    while frame and frame.f_code.co_filename == own:
        frame = frame.f_back
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame = frame.f_back
    return frame is not None


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's warnings. ``warnings.catch_warnings`` would affect all threads."""
    token = _held.set(held := list[Warning]())
    try:
        yield held
    finally:
        _held.reset(token)
