"""A sample of a derivative's nodes, where all are too many to hold. An error needs two digits."""

import math

import numpy as np

from .._numerics.arrays import nonzero
from ..operators import Sensitivity


def thinned(term: Sensitivity, most: int, n_options: int) -> Sensitivity:
    """Keep about ``most`` nodes for each state: a stratified sample of those of each option.

    Each state and option is sampled by its own weights, so their sum is kept, and with it the
    discount and the option's probability. All use the same draws, which keeps the noise out of
    the differences between options.
    """
    q, n = term.weights.shape[:2]
    if q <= most:
        return term
    groups = math.gcd(q, n_options)
    each, kept = q // groups, max(most // groups, 1)
    sizes = abs(term.weights).sum((2, 3)).reshape(groups, each, n)
    shares = sizes / nonzero(sizes.sum(1, keepdims=True))
    draws = (np.arange(kept) + np.random.default_rng(0).random(kept)) / kept
    # With 1 added for each sample before it, one search serves them all.
    before = np.arange(groups * n).reshape(groups, n, 1)
    totals = np.minimum(np.cumsum(shares.transpose(0, 2, 1), 2), 1) + before
    picks = np.minimum(np.searchsorted(totals.ravel(), draws + before) - each * before, each - 1)
    nodes = picks.transpose(0, 2, 1) + each * np.arange(groups)[:, None, None]
    rows = (nodes * n + np.arange(n)).ravel()
    weights = term.weights.reshape(q * n, -1)[rows] / nonzero(kept * shares.ravel()[rows, None])
    return Sensitivity(term.points[rows], weights.reshape(-1, *term.weights.shape[1:]))
