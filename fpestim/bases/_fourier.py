"""The trigonometric basis."""

import numpy as np

from .._numerics.arrays import Array
from .._numerics.terms import Terms, choose_terms, make_terms
from .._validation import check_counts
from ._polynomial import ProductBasis


class FourierBasis(ProductBasis):
    """Products of sines and cosines, for functions whose period is the width of the box.

    In one variable the terms are 1, cos θ, sin θ, cos 2θ, sin 2θ and so on, with θ running from 0
    to 2π over the box. In several, cos kθ counts as order 2k − 1 and sin kθ as order 2k, and
    ``terms`` combines orders as it combines the degrees of polynomials.

    Parameters
    ----------
    degree : int or sequence of int, optional
        The highest frequency, or one per variable. The default falls with the dimension.
    terms : {"complete", "tensor", "smolyak", "auto"}, default="complete"
    domain : Box, optional
        One period. By default, the box around the points given to ``fit``.
    max_terms : int, default=100_000
        A larger basis is refused.

    Examples
    --------
    >>> from fpestim import Box
    >>> FourierBasis(1, domain=Box(0, 4)).fit_transform([[1.0]]).round(12)
    array([[1., 0., 1.]])
    """

    def _choose(self, n_dims: int) -> Terms:
        orders = self.degree
        if orders is not None:
            orders = [2 * k for k in check_counts(orders, "degree", n_dims, minimum=0)]
        return make_terms(*choose_terms(orders, self.terms, n_dims, self.max_terms, 1000))

    def _univariate(self, X: Array, degree: int) -> Array:
        angle = np.pi * (self.domain_.to_cube(X).T + 1)
        angles = np.arange(1, (degree + 1) // 2 + 1)[:, None, None] * angle
        table = np.ones((degree + 1, *angle.shape))
        table[1::2], table[2::2] = np.cos(angles), np.sin(angles[: degree // 2])
        return table

    def _factor_name(self, variable: str, k: int) -> str:
        return f"{'cos' if k % 2 else 'sin'}{(k + 1) // 2}({variable})"
