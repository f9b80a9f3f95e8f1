"""What a solve leaves behind, and what can be done with it."""

from ._coverage import check_coverage, outside, suggest_box, warn_about_domain
from ._fit import SOURCES, Assessment, Ending, Fit, Horizon, digits
from ._paths import run_paths
from ._scales import control_scales
from ._simulation import ImpulseResponse, Moments, Simulation
from ._solution import Solution, SolutionMethods, fit_of, start_paths
from ._stationary import Distribution
from ._tabulated import tabulated_policy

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
    "control_scales",
    "digits",
    "fit_of",
    "outside",
    "run_paths",
    "start_paths",
    "suggest_box",
    "tabulated_policy",
    "warn_about_domain",
]
