"""Paths and distributions of the states under a solution's policy."""
