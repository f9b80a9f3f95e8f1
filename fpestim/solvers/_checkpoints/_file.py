"""The checkpoint file. ``docs/checkpoints.md`` specifies its format."""

import json
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from .._attempts import Choices, Record
from .._discretization import Iterate
from .._monitors import Entry, Progress

FORMAT, VERSION = "fpestim-checkpoint", 2


def _group(arrays: dict[str, Array], prefix: str) -> dict[str, Array]:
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
        meta, history = json.loads(str(arrays["meta"])), arrays["history"]
        iterate = Iterate(
            arrays["states"],
            arrays["values"],
            _group(arrays, "tuning."),
            meta["progress"],
            arrays.get("realized"),
        )
        entries = (Entry(residual, error, bool(fast)) for residual, error, fast in history.tolist())
        record = Record(
            iterate,
            Progress(tuple(entries), meta["error"], meta["rate"]),
            meta["stop_reason"],
            meta["seed"],
            _choices_of_version_1(meta)
            if int(arrays["version"]) == 1
            else Choices(**meta["parts"]),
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
            "parts": asdict(record.choices),
            "stop_reason": record.reason,
            "error": float(record.progress.error),
            "rate": float(record.progress.rate),
            "progress": {key: float(value) for key, value in iterate.progress.items()},
        }
        return {
            "format": FORMAT,
            "version": VERSION,
            "meta": json.dumps(meta),
            "states": iterate.states,
            "values": iterate.values,
            "history": np.array(record.progress.history, dtype=float).reshape(-1, 3),
            "signature": self.signature,
            **({} if iterate.realized is None else {"realized": iterate.realized}),
            **{f"tuning.{key}": value for key, value in iterate.tuning.items()},
            **{f"inputs.{key}": value for key, value in self.inputs.items()},
        }
