"""A catalogue of models. They use only the public API, and are meant to be copied."""

from ._bus import BusEngines
from ._growth import BrockMirman, IrreversibleInvestment, StochasticGrowth
from ._households import Household, LifeCycle
from ._lucas import LucasTree
from ._multi_country import MultiCountry
from ._new_keynesian import NewKeynesianZLB

__all__ = [
    "BrockMirman",
    "BusEngines",
    "Household",
    "IrreversibleInvestment",
    "LifeCycle",
    "LucasTree",
    "MultiCountry",
    "NewKeynesianZLB",
    "StochasticGrowth",
]
