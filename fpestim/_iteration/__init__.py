"""Solving one scheme: the map on its states, the start, and the loop that iterates it."""
