"""The checkpoint file. ``docs/checkpoint-format.md`` specifies its format."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._iteration.starts import FromRecord
from .._numerics.arrays import Array
from .._records import Entry, Failure, Iterate, Progress, Record, Scheme
from ..exceptions import DivergenceError
from .released import parts_of_version_1, released_schemes
from .schemes import build_scheme

FORMAT, VERSION = "fpestim-checkpoint", 3

Meta = dict[str, Any]
Arrays = dict[str, Any]


def _prefixed(arrays: Arrays, prefix: str) -> Arrays:
    return {prefix + key: value for key, value in arrays.items()}


def _group(arrays: Arrays, prefix: str) -> Arrays:
    return {
        key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)
    }


@dataclass(frozen=True, eq=False)
class Journal:
    """How the earlier runs of a ``fit`` ended, each under the label of its scheme."""

    #: A hash of the parameters that shape the strategy, but do not make it another file's.
    conditions: str
    max_iter: int
    #: The label of the run that is under way.
    current: str = ""
    ended: dict[str, Record | Failure] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Saved:
    """A moment of a ``fit``: one run's record, that run's parts, and the runs before it."""

    record: Record
    seed: int
    parts: dict[str, Any]
    journal: Journal | None = None
    version: int = VERSION

    def schemes(self, given: Scheme) -> Iterator[Scheme]:
        """Yield the scheme that the record belongs to. An old file may leave two to be tried."""
        given = replace(given, seed=self.seed, start=FromRecord(self.record))
        if self.version <= 2:
            yield from released_schemes(self.parts, self.record.iterate.states, given)
        else:
            yield build_scheme(self.parts, given)


@dataclass(frozen=True)
class File:
    """What is saved, with all that tells which problem and settings it belongs to."""

    saved: Saved
    problem: dict[str, Any]
    settings: dict[str, Any]
    inputs: dict[str, Array]
    signature: Array
    #: The library's version. The first did not say.
    written_by: str | None

    @classmethod
    def read(cls, path: Path) -> "File":
        """Read a file of any version up to this one. Anything else is refused and left alone."""
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                arrays = dict(archive)
            version = int(arrays["version"])
            if version <= VERSION:
                return cls._parse(arrays)
        except (
            zipfile.BadZipFile,
            zlib.error,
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
    def _parse(cls, arrays: dict[str, Array]) -> "File":
        if str(arrays["format"]) != FORMAT:
            raise ValueError("another format")
        meta = json.loads(str(arrays["meta"]))
        version, journal = int(arrays["version"]), None
        if "journal" in meta and version == VERSION:  # No other release could follow it.
            journal = _parse_journal(meta["journal"], arrays)
        parts = parts_of_version_1(meta) if version == 1 else meta["parts"]
        saved = Saved(_parse_record(meta, arrays), meta["seed"], parts, journal, version)
        known = meta["problem"], meta["settings"], _group(arrays, "inputs."), arrays["signature"]
        return cls(saved, *known, meta.get("written_by"))

    def arrays(self) -> dict[str, Any]:
        """Return the arrays that make up the file."""
        meta, arrays = _format_record(self.saved.record)
        meta |= {"seed": self.saved.seed, "parts": self.saved.parts}
        meta |= {"problem": self.problem, "settings": self.settings, "written_by": self.written_by}
        if self.saved.journal is not None:
            meta["journal"], more = _format_journal(self.saved.journal)
            arrays |= more
        arrays |= {"format": FORMAT, "version": VERSION, "meta": json.dumps(meta)}
        return arrays | {"signature": self.signature} | _prefixed(self.inputs, "inputs.")


def _parse_record(meta: Meta, arrays: Arrays) -> Record:
    tuning, realized = _group(arrays, "tuning."), arrays.get("realized")
    iterate = Iterate(arrays["states"], arrays["values"], tuning, meta["progress"], realized)
    rows = arrays["history"].tolist()
    history = tuple(Entry(residual, error, bool(fast)) for residual, error, fast in rows)
    progress = Progress(history, meta["error"], meta["rate"])
    noisy, start_size = meta.get("noisy", False), meta.get("start_size", 0.0)
    return Record(iterate, progress, meta["stop_reason"], noisy, start_size, arrays.get("image"))


def _format_record(record: Record) -> tuple[Meta, Arrays]:
    iterate = record.iterate
    meta = {
        "noisy": record.noisy,
        "start_size": record.start_size,
        "stop_reason": record.reason,
        "error": float(record.progress.error),
        "rate": float(record.progress.rate),
        "progress": {key: float(value) for key, value in iterate.progress.items()},
    }
    arrays = {
        "states": iterate.states,
        "values": iterate.values,
        "history": np.array(record.progress.history, dtype=float).reshape(-1, 3),
        "realized": iterate.realized,
        "image": record.image,
        **_prefixed(iterate.tuning, "tuning."),
    }
    return meta, {key: value for key, value in arrays.items() if value is not None}


def _parse_journal(meta: Meta, arrays: Arrays) -> Journal:
    ended: dict[str, Record | Failure] = {}
    for label, one in meta["ended"].items():
        if "stop_reason" in one:
            ended[label] = _parse_record(one, _group(arrays, f"{label}."))
        else:
            error = (DivergenceError if one["diverged"] else ValueError)("It failed before.")
            ended[label] = Failure(error, one["gave_up"], one["n_steps"])
    return Journal(meta["conditions"], meta["max_iter"], meta["current"], ended)


def _format_journal(journal: Journal) -> tuple[Meta, Arrays]:
    ended: Meta = {}
    arrays: Arrays = {}
    for label, one in journal.ended.items():
        if isinstance(one, Record):
            ended[label], own = _format_record(one)
            arrays |= _prefixed(own, f"{label}.")
        else:
            diverged = isinstance(one.error, DivergenceError)
            ended[label] = dict(diverged=diverged, gave_up=bool(one.gave_up), n_steps=one.n_steps)
    return vars(journal) | {"ended": ended}, arrays
