"""Picard's iteration for y′ = y(1 − y) with y(0) = 0.1, whose solution is the logistic curve."""

import matplotlib.pyplot as plt
import numpy as np

from fpestim import Box, FixedPointSolver
from fpestim.operators import FunctionOperator
from fpestim.plotting import ConvergenceDisplay, PolicyDisplay


def step(f, T, rule):
    """y(t) = y(0) + t · (the mean of y′ over [0, t])."""
    y = f((T @ rule.nodes.T).reshape(-1, 1)).reshape(len(T), -1)
    return 0.1 + T[:, 0] * ((y * (1 - y)) @ rule.weights)


solver = FixedPointSolver(FunctionOperator(step, Box(0, 4), measure=Box(0, 1)), init=0.1).fit()
t = np.linspace(0, 4, 101)
error = abs(solver.predict(t[:, None]) - 1 / (1 + 9 * np.exp(-t))).max()
print(f"{solver.n_iter_} iterations, largest error {error:.1e}")
assert error < 1e-8

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
PolicyDisplay.from_estimator(solver, ax=left)
left.set(xlabel="t", ylabel="y")
ConvergenceDisplay.from_estimator(solver, ax=right)
plt.savefig("picard.png")
