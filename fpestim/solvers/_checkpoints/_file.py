"""The checkpoint file. ``docs/checkpoints.md`` specifies its format."""

import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from .._attempts import Choices, Ended, Journal, Record
from .._discretization import Iterate
from .._monitors import Entry, Progress

FORMAT, VERSION = "fpestim-checkpoint", 2

Meta = dict[str, Any]
Arrays = dict[str, Any]


def _prefixed(arrays: Arrays, prefix: str) -> Arrays:
    return {prefix + key: value for key, value in arrays.items()}


def _group(arrays: Arrays, prefix: str) -> Arrays:
    return {
        key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)
    }


def _choices_of_version_1(meta: dict[str, Any]) -> Choices:
    """It named no parts, only a place in the list of ``default_approximators``."""
    return Choices(meta["attempt"], bool(meta["progress"].get("linear_extrapolation")))


@dataclass(frozen=True)
class File:
    record: Record
    problem: dict[str, Any]
    settings: dict[str, Any]
    inputs: dict[str, Array]
    signature: Array
    #: The library's version. The first did not say.
    written_by: str | None

    @classmethod
    def read(cls, path: Path) -> "File":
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
        if int(arrays["version"]) == 1:
            meta["parts"] = asdict(_choices_of_version_1(meta))
        record = _parse_record(meta, arrays)
        if "journal" in meta:
            record = replace(record, journal=_parse_journal(meta["journal"], arrays))
        return cls(
            record,
            meta["problem"],
            meta["settings"],
            _group(arrays, "inputs."),
            arrays["signature"],
            meta.get("written_by"),
        )

    def arrays(self) -> dict[str, Any]:
        meta, arrays = _format_record(self.record)
        meta |= {"problem": self.problem, "settings": self.settings, "written_by": self.written_by}
        if self.record.journal is not None:
            meta["journal"], more = _format_journal(self.record.journal)
            arrays |= more
        return arrays | {
            "format": FORMAT,
            "version": VERSION,
            "meta": json.dumps(meta),
            "signature": self.signature,
            **_prefixed(self.inputs, "inputs."),
        }


def _parse_record(meta: Meta, arrays: Arrays) -> Record:
    iterate = Iterate(
        arrays["states"],
        arrays["values"],
        _group(arrays, "tuning."),
        meta["progress"],
        arrays.get("realized"),
    )
    rows = arrays["history"].tolist()
    history = tuple(Entry(residual, error, bool(fast)) for residual, error, fast in rows)
    return Record(
        iterate,
        Progress(history, meta["error"], meta["rate"]),
        meta["stop_reason"],
        meta["seed"],
        Choices(**meta["parts"]),
        arrays.get("image"),
    )


def _format_record(record: Record) -> tuple[Meta, Arrays]:
    iterate = record.iterate
    meta = {
        "seed": record.seed,
        "parts": asdict(record.choices),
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
    ended = {}
    for label, fields in meta["ended"].items():
        record = fields["record"] and _parse_record(fields["record"], _group(arrays, f"{label}."))
        ended[label] = Ended(**fields | {"record": record})
    return Journal(meta["conditions"], meta["max_iter"], meta["current"], ended)


def _format_journal(journal: Journal) -> tuple[Meta, Arrays]:
    ended: Meta = {}
    arrays: Arrays = {}
    for label, one in journal.ended.items():
        record, own = _format_record(one.record) if one.record else (None, {})
        ended[label] = vars(one) | {"record": record}
        arrays |= _prefixed(own, f"{label}.")
    return vars(journal) | {"ended": ended}, arrays
