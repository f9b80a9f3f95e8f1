"""Rules for expectations: ``integrator.rule(measure)`` gives nodes and weights."""

from ._base import Integrator, Rule
from ._gauss import GaussChebyshev, GaussHermite, GaussLegendre, Trapezoid
from ._kernel import KernelCubature
from ._monomial import MonomialRule
from ._sampling import ImportanceSampling, MonteCarlo, QuasiMonteCarlo, RealizedShock

__all__ = [
    "GaussChebyshev",
    "GaussHermite",
    "GaussLegendre",
    "ImportanceSampling",
    "Integrator",
    "KernelCubature",
    "MonomialRule",
    "MonteCarlo",
    "QuasiMonteCarlo",
    "RealizedShock",
    "Rule",
    "Trapezoid",
]
