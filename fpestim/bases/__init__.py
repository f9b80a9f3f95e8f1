"""Bases of functions, as scikit-learn transformers."""

from ._fourier import FourierBasis
from ._polynomial import ChebyshevBasis, LegendreBasis, MonomialBasis
from ._radial import RadialBasis

__all__ = ["ChebyshevBasis", "FourierBasis", "LegendreBasis", "MonomialBasis", "RadialBasis"]
