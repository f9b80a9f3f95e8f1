"""What a user writes: a model, or a functional equation."""

from ._functional import FunctionalEquation
from ._models import BellmanModel, EquilibriumModel

__all__ = ["BellmanModel", "EquilibriumModel", "FunctionalEquation"]
