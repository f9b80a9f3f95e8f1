"""Finding the file that belongs to a solver, and saving to it."""

import glob
import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from .._records import Record
from .._refusals import REFUSALS
from .._version import __version__
from .._warnings import warn
from ..operators import BoundOperator
from .description import DEPTH, agree, describe
from .disk import check_writable, create, overwrite, remove_drafts
from .file import File, Saved
from .fingerprint import describe_problem, fingerprint, same_signature, signature

#: The parameters that make a different run of the same problem, which gets a file of its own.
_PARTS = "approximator", "sampler", "integrator"
_SETTINGS = *_PARTS, "acceleration", "damping", "retune", "random_state"
#: Those that decide which schemes are tried. After a change, only the last iterate is of use.
_CONDITIONS = ("init", "accuracy", "max_work", "tol")
#: A part's limits on its size refuse a run or let it be, but never change it.
_LIMITS = ("max_terms", "max_entries", "max_samples", "max_nodes")
#: The bytes of one iteration's history, and the least that a file holds beside it.
_ENTRY_BYTES, _FIXED_BYTES = 24, 2400


def names_directory(path: Any) -> bool:
    return os.fspath(path).endswith(("/", os.sep)) or Path(path).is_dir()


def _ending(record: Record) -> tuple[Any, ...]:
    return record.reason, len(record.progress.history), record.iterate.values.tobytes()


def _hash(*items: Any, more: bytes = b"") -> str:
    return hashlib.sha256(json.dumps(items, sort_keys=True).encode() + more).hexdigest()[:12]


class Checkpoint:
    """The file, or the directory of files, that a solver's ``checkpoint`` names."""

    def __init__(self, solver: Any, operator: BoundOperator) -> None:
        if not isinstance(solver.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path; got {solver.checkpoint!r}.")
        self._operator, self._problem = operator, describe_problem(operator)
        self._settings = {name: describe(getattr(solver, name), DEPTH) for name in _SETTINGS}
        self._settings["operator"] = type(solver.operator).__name__
        self.conditions = _hash(
            __version__, *(describe(getattr(solver, name), DEPTH) for name in _CONDITIONS)
        )
        given = Path(solver.checkpoint).expanduser()
        self._main = None if names_directory(solver.checkpoint) else given
        self._folder = given if self._main is None else given.parent
        self._stem = "checkpoint" if self._main is None else given.stem
        self._folder.mkdir(parents=True, exist_ok=True)
        remove_drafts(self._folder, self._stem)
        if self._main is not None and self._main.is_symlink():
            remove_drafts(self._main.resolve().parent, self._main.resolve().stem)
        self._path: Path | None = None
        self._file: File | None = None
        self._unsaved: Saved | None = None
        #: The files that looked like this problem's, but hold another's solution.
        self._stale: dict[Path, File] = {}
        self._unreadable: dict[Path, Exception] = {}

    def contents(self) -> Iterator[Saved | None]:
        """Yield what each file that may be this solver's holds, and last ``None``.

        To ask for the next is to say that this one is stale.
        """
        main = File.read(self._main) if self._main and self._main.exists() else None
        foreign = main is not None and not self._same_problem(main)
        for path, file in self._candidates(None if foreign else main):
            self._path, self._file = path, file
            if file.saved.record.reason != "tolerance":
                check_writable(path)
            yield file.saved
            self._stale[path], self._path, self._file = file, None, None
        stale = self._main in self._stale
        if main is not None and (foreign or (stale and main.written_by == __version__)):
            raise ValueError(
                f"{self._main} is the checkpoint of a different problem: "
                f"{_difference(main.problem, self._problem)}. It was left untouched. Choose "
                "another path, or give a directory, which holds one file per problem."
            )
        if stale:  # Either the model was edited, or the library has corrected a step since.
            warn(
                f"{self._main} was written by another release, and does not solve this problem. "
                "It was left untouched, and the problem is solved anew in a file beside it.",
                UserWarning,
            )
        check_writable(self._main if self._main and main is None else self._sibling("new"))
        yield None

    def _candidates(self, main: File | None) -> Iterator[tuple[Path, File]]:
        """Yield the files with this problem and these settings, the named one first."""
        if self._main and main and agree(main.settings, self._settings, _LIMITS):
            yield self._main, main
        pattern = f"{glob.escape(self._stem)}-{'[0-9a-f]' * 12}.npz"
        for path in sorted(self._folder.glob(pattern)):
            try:
                file = File.read(path)
            except (ValueError, OSError) as error:  # Only its name can tell whose it is.
                self._unreadable[path] = error
                continue
            if agree(file.settings, self._settings, _LIMITS) and self._same_problem(file):
                yield path, file

    def _same_problem(self, file: File) -> bool:
        if not agree(file.problem, self._problem):
            return False
        try:
            return same_signature(signature(self._operator, file.inputs), file.signature)
        except (*REFUSALS, AttributeError):  # It cannot even take the same inputs.
            return False

    def save(self, saved: Saved) -> None:
        """Write the file, unless it holds this already or was written only just now."""
        record, old = saved.record, self._file and self._file.saved.record
        if old and record.reason and _ending(record) == _ending(old):
            return  # A finished solution, opened again.
        self._unsaved = replace(saved, journal=None) if record.reason == "tolerance" else saved
        if not old or _is_due(record, old):
            self.flush()

    def flush(self) -> None:
        """Write the last record, if that was put off."""
        saved, self._unsaved = self._unsaved, None
        if saved is None:
            return
        if self._file is None:
            iterate = saved.record.iterate
            inputs, numbers = fingerprint(self._operator, iterate.states, iterate.values)
            self._file = File(saved, self._problem, self._settings, inputs, numbers, __version__)
        self._file = replace(self._file, saved=saved, written_by=__version__)
        arrays = self._file.arrays()
        if self._path is None and self._main is not None and create(self._main, arrays):
            self._path = self._main
            return
        self._path = self._path or self._own_name(self._file)
        overwrite(self._path, arrays)

    def _sibling(self, suffix: str) -> Path:
        return self._folder / f"{self._stem}-{suffix}.npz"

    def _own_name(self, file: File) -> Path:
        identity = file.problem, file.settings
        signed = file.signature.tobytes()
        names = (self._sibling(_hash(*identity, more=signed + bytes(n))) for n in count())
        path = next(name for name in names if name not in self._stale)
        if path in self._unreadable:
            raise self._unreadable[path]
        return path


def _difference(stored: dict[str, Any], given: dict[str, Any]) -> str:
    old, new = stored.get("model", {}), given.get("model", {})
    for name in old:
        if name in new and not agree(old[name], new[name]):
            return f"{name} was {old[name]}, and is now {new[name]}"
    return "the equations, the operator or the domain differ"


def _is_due(record: Record, written: Record) -> bool:
    """Tell whether to write. Saves thin out as the history grows, so that their total is linear."""
    n = len(record.progress.history)
    since = n - len(written.progress.history)
    rest = _FIXED_BYTES + record.iterate.values.nbytes
    return bool(record.reason) or since <= 0 or since * rest >= n * _ENTRY_BYTES
