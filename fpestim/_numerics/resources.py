"""Keeping BLAS and the memory allocator from slowing down work that is done in small blocks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """On small blocks BLAS's threads only spin and collide, at up to twice the time.

    The setting belongs to the process, so it is restored when the last of its holders leaves.
    """
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()


def keep_freed_memory() -> None:
    """Have glibc reuse each block's temporaries instead of returning them to the system.

    It does so for sizes below the largest that it has freed. Without this, a first large solve
    spends more time on page faults than on arithmetic. The array is never touched.
    """
    np.empty(4_000_000)
