"""A Fredholm equation of the second kind: f(x) = g(x) + ½ ∫₀¹ exp(−xt) f(t) dt, with f = exp."""

import numpy as np
from scipy.special import exprel

from fpestim import Box, FixedPointSolver
from fpestim.operators import FunctionOperator


def step(f, X, rule):
    x = X[:, 0]
    forcing = np.exp(x) - exprel(1 - x) / 2
    return forcing + np.exp(-X @ rule.nodes.T) @ (rule.weights * f(rule.nodes)) / 2


solver = FixedPointSolver(FunctionOperator(step, Box(0, 1), measure=Box(0, 1))).fit()
x = np.linspace(0, 1, 101)
error = abs(solver.predict(x[:, None]) - np.exp(x)).max()
print(f"{solver.n_iter_} iterations, largest error {error:.1e}")
assert error < 1e-8
