"""The equilibrium of Aiyagari (1994): the interest rate at which households hold the capital.

An independent solver, with endogenous grids and a histogram on 3,000 points, gives r = 0.015150.
"""

from functools import cache

import matplotlib.pyplot as plt
from scipy.optimize import brentq

from fpestim import FixedPointSolver
from fpestim.models import Household
from fpestim.plotting import DistributionDisplay

ALPHA, DELTA = 0.36, 0.08


def capital(r):
    return (ALPHA / (r + DELTA)) ** (1 / (1 - ALPHA))


@cache
def households(r):
    model = Household(r=r, wage=(1 - ALPHA) * capital(r) ** ALPHA)
    return FixedPointSolver(model).fit().stationary_distribution()


r = brentq(lambda r: households(r).mean("assets") - capital(r), 0.01, 0.02, xtol=2e-6)
print(f"r = {r:.6f}, K = {capital(r):.4f}")
assert abs(r - 0.015150) < 1e-5

DistributionDisplay(households(r), ["assets", "log_income"]).plot()
plt.savefig("aiyagari.png")
