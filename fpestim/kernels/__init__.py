"""Kernels beyond those of ``sklearn.gaussian_process.kernels``."""

from ._arcsine import ArcSine

__all__ = ["ArcSine"]
