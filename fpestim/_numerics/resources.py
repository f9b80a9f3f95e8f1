"""Keeping BLAS and the memory allocator from slowing down work that is done in small blocks."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_holder = threading.Lock()


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """On small blocks BLAS's threads only spin and collide, at up to twice the time.

    The setting belongs to the process, and only the thread that made it may be able to undo it.
    So one caller at a time holds it, and any that overlap with that one leave it alone.
    """
    if not _holder.acquire(blocking=False):
        yield
        return
    try:
        with ExitStack() as stack:
            if any(library.num_threads != 1 for library in _controller().lib_controllers):
                stack.enter_context(_controller().limit(limits=1))
            yield
    finally:
        _holder.release()


def keep_freed_memory() -> None:
    """Have glibc reuse each block's temporaries instead of returning them to the system.

    It does so for sizes below the largest that it has freed. Without this, a first large solve
    spends more time on page faults than on arithmetic. The array is never touched.
    """
    np.empty(4_000_000)
