"""Refining whatever the user left open, guided by the largest sources of the error."""

from ._first import first_approximators, first_parts
from ._freedom import Freedom
from ._refiner import Refiner
from ._round import Round
from ._words import describe_round, remedy
from ._work import round_work, step_work

__all__ = [
    "Freedom",
    "Refiner",
    "Round",
    "describe_round",
    "first_approximators",
    "first_parts",
    "remedy",
    "round_work",
    "step_work",
]
