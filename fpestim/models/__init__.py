"""A catalogue of models. They use only the public API, and are meant to be copied."""

from ._growth import BrockMirman, IrreversibleInvestment, StochasticGrowth
from ._lucas import LucasTree
from ._multi_country import MultiCountry
from ._new_keynesian import NewKeynesianZLB

__all__ = [
    "BrockMirman",
    "IrreversibleInvestment",
    "LucasTree",
    "MultiCountry",
    "NewKeynesianZLB",
    "StochasticGrowth",
]
