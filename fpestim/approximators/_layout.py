"""What an approximator may tell a solver about its basis."""

from dataclasses import dataclass

from .._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class BasisLayout:
    """The polynomials that an approximator is made of: what its ``basis_layout`` returns.

    A solver uses it to choose the states at which it looks for errors, and to find quick paths.

    Parameters
    ----------
    degrees : tuple of int
        The highest degree in each variable.
    knots : list of ndarray, optional
        For a spline, where its pieces meet in each variable, with both ends.
    exponents : ndarray of shape (p, d), optional
        For a series of orthogonal polynomials, the degrees of the term of each entry of ``coef_``.
    additive : bool, default=False
        Whether a spline is a sum of one function per variable, and not a tensor product.

    Examples
    --------
    >>> from fpestim import Box, SplineCollocation
    >>> layout = SplineCollocation(3, degree=1).basis_layout(Box(0, 1))
    >>> layout.knots, layout.piecewise_linear
    ([array([0. , 0.5, 1. ])], True)
    """

    degrees: tuple[int, ...]
    knots: list[Array] | None = None
    exponents: Array | None = None
    additive: bool = False

    @property
    def piecewise_linear(self) -> bool:
        """Whether it is a spline of degree 1 or less."""
        return self.knots is not None and max(self.degrees) <= 1
