"""The checkpoint file. ``docs/checkpoints.md`` specifies its format."""

import glob
import hashlib
import json
import os
import uuid
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from ..operators import Operator
from ._discretization import Iterate
from ._fingerprint import agree, describe, describe_problem, make_inputs, same_signature, signature

FORMAT, VERSION = "fpestim-checkpoint", 1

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


@dataclass
class Record:
    iterate: Iterate
    history: list[tuple[float, float, bool]]
    seed: int
    attempt: int
    reason: str  # Empty while the run is under way.
    error: float
    rate: float


def names_directory(path: Any) -> bool:
    return os.fspath(path).endswith(("/", os.sep)) or Path(path).is_dir()


def _group(arrays: dict[str, Array], prefix: str) -> dict[str, Array]:
    return {
        key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)
    }


@dataclass
class _File:
    record: Record
    problem: dict[str, Any]
    settings: dict[str, Any]
    inputs: dict[str, Array]
    signature: Array

    @classmethod
    def read(cls, path: Path) -> "_File":
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                arrays = dict(archive)
            version = int(arrays["version"])
            if version <= VERSION:
                return cls._parse(arrays)
        except (
            zipfile.BadZipFile,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            NotImplementedError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not an fpestim checkpoint "
                f"({type(error).__name__}). "
                "It was left untouched: move it, or choose another path."
            ) from error
        raise ValueError(
            f"{path} is a checkpoint of format version {version}, newer than this release's "
            f"{VERSION}. It was left untouched: upgrade fpestim."
        )

    @classmethod
    def _parse(cls, arrays: dict[str, Array]) -> "_File":
        if str(arrays["format"]) != FORMAT:
            raise ValueError("another format")
        meta, history = json.loads(str(arrays["meta"])), arrays["history"]
        iterate = Iterate(
            arrays["states"],
            arrays["values"],
            _group(arrays, "tuning."),
            meta["progress"],
            arrays.get("realized"),
        )
        record = Record(
            iterate,
            [(residual, error, bool(jumped)) for residual, error, jumped in history.tolist()],
            *(meta[key] for key in ("seed", "attempt", "stop_reason", "error", "rate")),
        )
        return cls(
            record,
            meta["problem"],
            meta["settings"],
            _group(arrays, "inputs."),
            arrays["signature"],
        )

    def arrays(self) -> dict[str, Any]:
        record, iterate = self.record, self.record.iterate
        meta = {
            "problem": self.problem,
            "settings": self.settings,
            "seed": record.seed,
            "attempt": record.attempt,
            "stop_reason": record.reason,
            "error": float(record.error),
            "rate": float(record.rate),
            "progress": {key: float(value) for key, value in iterate.progress.items()},
        }
        return {
            "format": FORMAT,
            "version": VERSION,
            "meta": json.dumps(meta),
            "states": iterate.states,
            "values": iterate.values,
            "history": np.array(record.history, dtype=float).reshape(-1, 3),
            "signature": self.signature,
            **({} if iterate.realized is None else {"realized": iterate.realized}),
            **{f"tuning.{key}": value for key, value in iterate.tuning.items()},
            **{f"inputs.{key}": value for key, value in self.inputs.items()},
        }


class Checkpoint:
    """Finds the file that belongs to a solver, reads it, and rewrites it atomically."""

    def __init__(self, solver: Any, operator: Operator) -> None:
        if not isinstance(solver.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path; got {solver.checkpoint!r}.")
        self.operator, self.problem = operator, describe_problem(operator)
        self.settings = {name: describe(getattr(solver, name)) for name in _SETTINGS}
        self.settings["operator"] = type(operator).__name__
        given = Path(solver.checkpoint).expanduser()
        self.main = None if names_directory(solver.checkpoint) else given
        self.folder = given if self.main is None else given.parent
        self.stem = "checkpoint" if self.main is None else given.stem
        self.folder.mkdir(parents=True, exist_ok=True)
        self.path: Path | None = None
        self.file: _File | None = None

    def load(self) -> Record | None:
        if self.main is not None and self.main.exists():
            file = _File.read(self.main)
            if not self._same_problem(file):
                raise ValueError(
                    f"{self.main} is the checkpoint of a different problem: the model, its "
                    "parameters, the operator or the domain differ. It was left untouched. Choose "
                    "another path, or give a directory, which holds one file per problem."
                )
            if agree(file.settings, self.settings):
                return self._take(self.main, file)
        for path in sorted(self.folder.glob(f"{glob.escape(self.stem)}-{'[0-9a-f]' * 12}.npz")):
            file = _File.read(path)
            if agree(file.settings, self.settings) and self._same_problem(file):
                return self._take(path, file)
        if not os.access(self.folder, os.W_OK):
            raise PermissionError(f"The checkpoint's directory {self.folder} is not writable.")
        return None

    def _take(self, path: Path, file: _File) -> Record:
        self.path, self.file = path, file
        return file.record

    def _same_problem(self, file: _File) -> bool:
        if not agree(file.problem, self.problem):
            return False
        try:
            return same_signature(signature(self.operator, file.inputs), file.signature)
        except (ValueError, IndexError, AttributeError):  # It cannot even take the same inputs.
            return False

    def save(self, record: Record) -> None:
        if self.file is None:
            inputs = make_inputs(self.operator, record.iterate.states, record.iterate.values)
            self.file = _File(
                record, self.problem, self.settings, inputs, signature(self.operator, inputs)
            )
        elif record.reason and (record.reason, len(record.history)) == (
            self.file.record.reason,
            len(self.file.record.history),
        ):
            return  # A finished solution, opened again.
        self.file.record = record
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

    def _claim(self, draft: Path, file: _File) -> Path:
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
