"""Saving an attempt after each iteration, and finding it again."""

from ._store import Checkpoint, names_directory

__all__ = ["Checkpoint", "names_directory"]
