"""Writing a file so that it is always whole, and keeps its mode and any symbolic link to it."""

import glob
import os
import stat
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

#: How often a draft that has vanished is written again.
_RETRIES = 5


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
            _try_lock(stream)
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


def _try_lock(stream: IO[bytes]) -> bool:
    """Lock a file until it is closed or its process dies. It fails only if another holds it."""
    if sys.platform != "win32":  # There an open file cannot be removed in any case.
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Some file systems have no locks.
            return not isinstance(error, BlockingIOError)
    return True


def remove_drafts(folder: Path, stem: str) -> None:
    """Remove what killed runs have left of the file with this stem, and of those beside it."""
    for suffix in ("", f"-{'[0-9a-f]' * 12}"):
        pattern = f".{glob.escape(stem)}{suffix}.{'[0-9a-f]' * 32}.tmp"
        for draft in folder.glob(pattern):
            with suppress(OSError):  # It may be gone already, or be another user's.
                with draft.open("r+b") as stream:
                    abandoned = _try_lock(stream)
                if abandoned:
                    draft.unlink()


def _publish(target: Path, arrays: dict[str, Any], move: Callable[[Path, Path], Any]) -> Any:
    """Move a draft into place. In a moment without its lock, another run may remove it."""
    for _ in range(_RETRIES):
        with _draft(target, arrays) as draft, suppress(FileNotFoundError):
            return move(draft, target)
    with _draft(target, arrays) as draft:
        return move(draft, target)


def overwrite(path: Path, arrays: dict[str, Any]) -> None:
    check_writable(path)
    _publish(path.resolve(), arrays, os.replace)


def create(path: Path, arrays: dict[str, Any]) -> bool:
    """Write the file only if it is still free."""
    target = path.resolve()
    return not target.exists() and _publish(target, arrays, _move_if_free)


def _move_if_free(draft: Path, target: Path) -> bool:
    """A hard link tests that the name is free, and takes it, in one step."""
    try:
        os.link(draft, target)
    except OSError:  # It is taken, or this file system has no hard links.
        if target.exists():
            return False
        os.replace(draft, target)
    return True
