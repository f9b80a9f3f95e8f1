"""What a solve leaves behind, and what can be done with it."""

from ._coverage import check_coverage, outside, suggest_box, warn_about_domain
from ._fit import SOURCES, Assessment, Ending, Fit, Horizon, digits
from ._simulation import ImpulseResponse, Moments, Simulation, run_paths
from ._solution import Solution, SolutionMethods, fit_of, start_paths
from ._stationary import Distribution

__all__ = [
    "SOURCES",
    "Assessment",
    "Distribution",
    "Ending",
    "Fit",
    "Horizon",
    "ImpulseResponse",
    "Moments",
    "Simulation",
    "Solution",
    "SolutionMethods",
    "check_coverage",
    "digits",
    "fit_of",
    "outside",
    "run_paths",
    "start_paths",
    "suggest_box",
    "warn_about_domain",
]
