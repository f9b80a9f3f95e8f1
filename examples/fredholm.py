"""A Fredholm equation of the second kind: f(x) = g(x) + ½ ∫₀¹ exp(−xt) f(t) dt, with f = exp."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import exprel

from fpestim import Box, FixedPointSolver
from fpestim.operators import FunctionOperator
from fpestim.plotting import ConvergenceDisplay, PolicyDisplay


def step(f, X, rule):
    x = X[:, 0]
    forcing = np.exp(x) - exprel(1 - x) / 2
    return forcing + np.exp(-X @ rule.nodes.T) @ (rule.weights * f(rule.nodes)) / 2


solver = FixedPointSolver(FunctionOperator(step, Box(0, 1), measure=Box(0, 1))).fit()
x = np.linspace(0, 1, 101)
error = abs(solver.predict(x[:, None]) - np.exp(x)).max()
print(f"{solver.n_iter_} iterations, largest error {error:.1e}")
assert error < 1e-8

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
PolicyDisplay.from_estimator(solver, ax=left)
left.set(xlabel="x", ylabel="f")
ConvergenceDisplay.from_estimator(solver, ax=right)
plt.savefig("fredholm.png")
