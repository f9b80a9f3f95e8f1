"""Finding the file that belongs to a solver, and rewriting it atomically."""

import glob
import hashlib
import json
import os
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...operators import BoundOperator
from .._attempts import Record
from ._file import File
from ._fingerprint import agree, describe, describe_problem, make_inputs, same_signature, signature

#: The parameters that make a different run of the same problem, which gets a file of its own.
_SETTINGS = (
    "approximator",
    "sampler",
    "integrator",
    "acceleration",
    "damping",
    "retune",
    "random_state",
)
#: A part's limits on its size refuse a run or let it be, but never change it.
_LIMITS = ("max_terms", "max_entries", "max_samples", "max_nodes")


def names_directory(path: Any) -> bool:
    return os.fspath(path).endswith(("/", os.sep)) or Path(path).is_dir()


def _ending(record: Record) -> tuple[Any, ...]:
    return record.reason, len(record.progress.history), record.iterate.values.tobytes()


class Checkpoint:
    def __init__(self, solver: Any, operator: BoundOperator) -> None:
        if not isinstance(solver.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path; got {solver.checkpoint!r}.")
        self.operator, self.problem = operator, describe_problem(operator)
        self.settings = {name: describe(getattr(solver, name)) for name in _SETTINGS}
        self.settings["operator"] = type(solver.operator).__name__
        given = Path(solver.checkpoint).expanduser()
        self.main = None if names_directory(solver.checkpoint) else given
        self.folder = given if self.main is None else given.parent
        self.stem = "checkpoint" if self.main is None else given.stem
        self.folder.mkdir(parents=True, exist_ok=True)
        self.path: Path | None = None
        self.file: File | None = None

    def load(self) -> Record | None:
        if self.main is not None and self.main.exists():
            file = File.read(self.main)
            if not self._same_problem(file):
                raise ValueError(
                    f"{self.main} is the checkpoint of a different problem: the model, its "
                    "parameters, the operator or the domain differ. It was left untouched. Choose "
                    "another path, or give a directory, which holds one file per problem."
                )
            if agree(file.settings, self.settings, _LIMITS):
                return self._take(self.main, file)
        for path in sorted(self.folder.glob(f"{glob.escape(self.stem)}-{'[0-9a-f]' * 12}.npz")):
            file = File.read(path)
            if agree(file.settings, self.settings, _LIMITS) and self._same_problem(file):
                return self._take(path, file)
        if not os.access(self.folder, os.W_OK):
            raise PermissionError(f"The checkpoint's directory {self.folder} is not writable.")
        return None

    def _take(self, path: Path, file: File) -> Record:
        self.path, self.file = path, file
        return file.record

    def _same_problem(self, file: File) -> bool:
        if not agree(file.problem, self.problem):
            return False
        try:
            return same_signature(signature(self.operator, file.inputs), file.signature)
        except (ValueError, IndexError, AttributeError):  # It cannot even take the same inputs.
            return False

    def save(self, record: Record) -> None:
        if self.file is None:
            inputs = make_inputs(self.operator, record.iterate.states, record.iterate.values)
            self.file = File(
                record, self.problem, self.settings, inputs, signature(self.operator, inputs)
            )
        elif record.reason and _ending(record) == _ending(self.file.record):
            return  # A finished solution, opened again.
        self.file = replace(self.file, record=record)
        draft = self.folder / f".{self.stem}.{uuid.uuid4().hex}.tmp"
        try:
            with draft.open("wb") as stream:
                np.savez(stream, **self.file.arrays())
                stream.flush()
                os.fsync(stream.fileno())
            self.path = self.path or self._claim(draft, self.file)
            os.replace(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)

    def _claim(self, draft: Path, file: File) -> Path:
        """The given path if it is still free, which a hard link tests and takes in one step."""
        if self.main is not None:
            try:
                os.link(draft, self.main)
                return self.main
            except FileExistsError:
                pass
            except OSError:  # This file system has no hard links.
                if not self.main.exists():
                    return self.main
        text = json.dumps([file.problem, file.settings], sort_keys=True).encode()
        return (
            self.folder
            / f"{self.stem}-{hashlib.sha256(text + file.signature.tobytes()).hexdigest()[:12]}.npz"
        )
