"""Saving a run after each iteration, and finding it again."""

from .resuming import solve_with_checkpoint
from .store import Checkpoint, names_directory
