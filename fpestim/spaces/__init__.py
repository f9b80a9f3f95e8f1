"""Where states live, and how shocks are distributed."""

from ._box import Box
from ._chain import MarkovChain
from ._laws import Discrete, Normal

__all__ = ["Box", "Discrete", "MarkovChain", "Normal"]
