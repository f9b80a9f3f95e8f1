"""The put of Longstaff and Schwartz (2001): strike 40, one year, 50 exercise dates.

f is the value of holding on, as a function of the log price. It is smoother than the value itself.
"""

import matplotlib.pyplot as plt
import numpy as np

from fpestim import Box, FixedPointSolver, SplineCollocation
from fpestim.integrators import GaussLegendre
from fpestim.operators import FunctionOperator
from fpestim.solvers import backward_induction
from fpestim.spaces import Normal

STRIKE, RATE, DATES = 40.0, 0.06, 50
SPOTS = np.array([36.0, 38.0, 40.0, 42.0, 44.0])
KNOWN = {0.2: [4.478, 3.250, 2.314, 1.617, 1.110], 0.4: [7.101, 6.148, 5.312, 4.582, 3.948]}


def hold(f, X, rule):
    later = (X + rule.nodes.T).reshape(-1, 1)
    value = np.maximum(STRIKE - np.exp(later[:, 0]), f(later))
    return np.exp(-RATE / DATES) * value.reshape(len(X), -1) @ rule.weights


figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
spots = np.linspace(28, 52, 100)
for sigma, known in KNOWN.items():
    returns = Normal(mean=(RATE - sigma**2 / 2) / DATES, std=sigma / np.sqrt(DATES))
    prices = Box(np.log(STRIKE) - 5 * sigma, np.log(STRIKE) + 5 * sigma)
    solver = FixedPointSolver(
        FunctionOperator(hold, prices, measure=returns),
        SplineCollocation(400),
        integrator=GaussLegendre(300),
        init=0,
    )
    today = backward_induction(solver, DATES)[0]
    values = today(np.log(SPOTS)[:, None])
    print(f"sigma = {sigma}: {values.round(4)}")
    assert abs(values - known).max() < 1e-3
    ax.plot(spots, today(np.log(spots)[:, None]), label=f"holding on, σ = {sigma}")
    ax.plot(SPOTS, known, "k.")

ax.plot(spots, np.maximum(STRIKE - spots, 0), "k:", label="exercising now")
ax.set(xlabel="price of the stock", ylabel="value of the put")
ax.legend()
plt.savefig("bermudan_put.png")
