"""A household's paths by a compiled loop, as a competent user writes it."""

from functools import partial

import numpy as np
import problems as p
from numba import njit
from problems import INCOMES, R


@njit
def walk(a, cash, thresholds, uniform):
    out = np.empty((2, *uniform.shape))
    for path in range(len(uniform)):
        assets, s = 0.0, 3
        for t in range(uniform.shape[1]):
            out[0, path, t], out[1, path, t], m = assets, INCOMES[s], R * assets + INCOMES[s]
            j = min(max(np.searchsorted(cash[s], m) - 1, 0), len(a) - 2)
            share = (m - cash[s, j]) / (cash[s, j + 1] - cash[s, j])
            assets = max(a[j] + share * (a[j + 1] - a[j]), 0)
            s = min(np.searchsorted(thresholds[s], uniform[path, t]), 6)
    return out


def paths(*shape):
    tables = (*p.cash_for_saving(200), p.MOVES.cumsum(1))
    return (
        lambda: walk(*tables, np.random.default_rng(0).random(shape)),
        lambda found: p.path_error(*found),
    )


p.report({"one path": partial(paths, 1, 100_000), "panel": partial(paths, 10_000, 200)})
