"""Reasons to believe a solution, or not to."""

from ._accuracy import SimulatedAccuracy, accuracy_along_simulation, accuracy_at_radius
from ._error_bounds import bellman_errors, error_lower_bound
from ._iteration import ErrorSplit, contraction_rate, error_split, fixed_point_criterion
from ._model_check import check_model
from ._report import AccuracyReport, accuracy_report
from ._simulated import DenHaanMarcet, Stability, den_haan_marcet, stability_condition

__all__ = [
    "AccuracyReport",
    "DenHaanMarcet",
    "ErrorSplit",
    "SimulatedAccuracy",
    "Stability",
    "accuracy_along_simulation",
    "accuracy_at_radius",
    "accuracy_report",
    "bellman_errors",
    "check_model",
    "contraction_rate",
    "den_haan_marcet",
    "error_lower_bound",
    "error_split",
    "fixed_point_criterion",
    "stability_condition",
]
