"""Weighted residuals: Newton's method on the coefficients (Judd, 1998, chapter 11)."""

from .equation import BoundEquation
from .method import solve_by_projection
from .projector import Projector
