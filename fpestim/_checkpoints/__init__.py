"""Saving a run after each iteration, and finding it again."""
