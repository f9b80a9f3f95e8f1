"""The households that fpestim and the specialists solve, and the measures of their answers.

c + a′ = R a + y with a′ ≥ 0, relative risk aversion 2, and seven incomes with a mean of 1. This
file needs only NumPy, so that every library's environment can import it.
"""

import json
import sys
import time
from math import comb
from pathlib import Path

import numpy as np

BETA, R, MOST_ASSETS = 0.96, 1.03, 200.0
#: With two assets: the returns, and the illiquid one's cost χ₁/2 (a′ − R a)² / (R a + χ₀).
LIQUID_R, CHI0, CHI1 = 1.01, 0.25, 1.0
REFERENCES = Path(__file__).parent.parent / ".peers"


def _binomial(n, p):
    return np.array([comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)])


MOVES = np.array([np.convolve(_binomial(i, 0.95), _binomial(6 - i, 0.05)) for i in range(7)])
INCOMES = np.exp(0.6 * 6**0.5 * np.linspace(-1, 1, 7))
INCOMES /= _binomial(6, 0.5) @ INCOMES
#: Where answers are judged. A quarter of these assets are below 0.8.
ASSETS = MOST_ASSETS * np.linspace(0, 1, 2003) ** 4
LIQUID, ILLIQUID = 20 * np.linspace(0, 1, 41) ** 3, 100 * np.linspace(0, 1, 43) ** 3


def grid(n, top=MOST_ASSETS, pivot=0.01):
    """Even in log(a + pivot)."""
    return np.geomspace(pivot, top + pivot, n).clip(pivot) - pivot


def two_grids(n):
    return grid(n, 50.0, 0.1), grid(n, 200.0, 0.25)


def interpolate(x, points, values):
    """Linearly, also beyond the last point."""
    slope = (values[-1] - values[-2]) / (points[-1] - points[-2])
    return np.interp(x, points, values) + slope * np.maximum(x - points[-1], 0)


def stored(name, compute):
    """A reference solution, which is computed only once."""
    path = REFERENCES / f"{name}.npy"
    if not path.exists():
        REFERENCES.mkdir(exist_ok=True)
        np.save(path, compute())
    return np.load(path)


def cash_for_saving(n, top=MOST_ASSETS, pivot=0.01):
    """A grid, and for each income the cash at which its points are saved."""
    a = grid(n, top, pivot)
    c, old = R * a + INCOMES[:, None], 0
    while abs(old / c - 1).max() > 1e-11:
        cash = (BETA * R * MOVES @ c**-2) ** -0.5 + a
        old, c = c, _consumption(a, a, cash)
    return a, cash


def _consumption(at, a, cash):
    return np.array([m - interpolate(m, row, a) for m, row in zip(R * at + INCOMES[:, None], cash)])


def true_consumption():
    """``(7, len(ASSETS))``, by endogenous grids on 40,000 points."""
    return stored("household", lambda: _consumption(ASSETS, *cash_for_saving(40_000, 2000.0, 0.05)))


def consumption_error(c):
    return abs(np.asarray(c) / true_consumption() - 1).max()


def path_error(assets, incomes):
    """The same along paths, with consumption read from the budget."""
    a, y = assets[:, :-1], incomes[:, :-1]
    c = R * a + y - assets[:, 1:]
    return max(
        abs(c[y == income] / interpolate(a[y == income], ASSETS, true) - 1).max(initial=0)
        for income, true in zip(INCOMES, true_consumption())
    )


def mean_assets_error(mean):
    """Against sequence-jacobian's distribution on 20,000 points."""
    return abs(mean / 12.82997 - 1)


def finite_problem(n):
    """With a′ on a grid: that grid, and the rewards ``(7, n, n)``."""
    a = grid(n, pivot=1.0)
    c = (R * a + INCOMES[:, None])[:, :, None] - a
    return a, np.where(c > 0, -1 / np.maximum(c, 1e-300), -np.inf)


def value_error(v):
    """The bound that the Bellman residual gives, relative to the largest value."""
    step = (finite_problem(v.shape[1])[1] + BETA * (MOVES @ v)[:, None]).max(2)
    return abs(step - v).max() / (1 - BETA) / abs(v).max()


def two_asset_error(c):
    """Of consumption ``(7, 41, 43)``, against sequence-jacobian on 200 × 200 points."""
    return abs(c / np.load(REFERENCES / "two_assets.npy") - 1).max()


def report(works):
    """Time the work that the command line names. It gives ``run``, and its result's measure."""
    run, error = works[sys.argv[1]]()
    result, times = run(), []  # The first run compiles what needs compiling.
    while len(times) < 15 and sum(times) < 2:
        start = time.process_time()
        result = run()
        times.append(time.process_time() - start)
    print(json.dumps({"seconds": min(times), "error": float(error(result))}))
