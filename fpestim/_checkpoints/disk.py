"""Writing a file so that it is always whole, and keeps its mode and any symbolic link to it."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np


def check_writable(path: Path) -> None:
    """Refuse a file or a directory that could not be written, before any work is done."""
    target = path.resolve()
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The checkpoint's directory {target.parent} is not writable.")
    # The mode is honoured also for an administrator, whom the system lets through.
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(
            f"{path} is read-only, and the run would have to change it. It was left untouched: "
            "make it writable, or give a copy as checkpoint."
        )


@contextmanager
def _draft(target: Path, arrays: dict[str, Any]) -> Iterator[Path]:
    """Write a complete file beside the target, and remove it afterwards."""
    draft = target.with_name(f".{target.stem}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as stream:
            if target.exists():
                _copy_rights(target.stat(), draft)
            np.savez(stream, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _copy_rights(old: os.stat_result, draft: Path) -> None:
    with suppress(OSError, AttributeError):  # Not every system or user may give a file away.
        os.chown(draft, -1, old.st_gid)
        os.chown(draft, old.st_uid, -1)
    with suppress(OSError):  # Some file systems have no modes.
        draft.chmod(stat.S_IMODE(old.st_mode))


def overwrite(path: Path, arrays: dict[str, Any]) -> None:
    check_writable(path)
    with _draft(target := path.resolve(), arrays) as draft:
        os.replace(draft, target)


def create(path: Path, arrays: dict[str, Any]) -> bool:
    """Write the file only if it is still free, which a hard link tests and takes in one step."""
    target = path.resolve()
    if target.exists():
        return False
    with _draft(target, arrays) as draft:
        try:
            os.link(draft, target)
        except OSError:  # It is taken, or this file system has no hard links.
            if target.exists():
                return False
        os.replace(draft, target)
    return True
