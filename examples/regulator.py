"""Fitted value iteration steers a cart to rest. The Riccati equation gives the true answer."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_discrete_are

from fpestim import Box, ChebyshevCollocation, FixedPointSolver
from fpestim.operators import ValueIteration
from fpestim.problems import BellmanModel

A, B, EFFORT = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]]), 0.1


class Cart(BellmanModel):
    states, controls = ("position", "velocity"), ("force",)
    domain, discount = Box([-1, -1], [1, 1]), 0.99

    def transition(self, x, y, eps):
        return x @ A.T + y @ B.T

    def reward(self, x, y):
        return -(x**2).sum(1) - EFFORT * y[:, 0] ** 2

    def bounds(self, x):
        return -20, 20


solver = FixedPointSolver(ValueIteration(Cart()), ChebyshevCollocation(2)).fit()

P = solve_discrete_are(np.sqrt(0.99) * A, np.sqrt(0.99) * B, np.eye(2), EFFORT)
gain = 0.99 * B.T @ P @ A / (EFFORT + 0.99 * B.T @ P @ B)
X = np.random.default_rng(0).uniform(-1, 1, (100, 2))
errors = (
    abs(solver.predict(X) + ((X @ P) * X).sum(1)).max(),
    abs(solver.policy(X) + X @ gain.T).max(),
)
print(f"{solver.n_iter_} iterations; largest errors: value {errors[0]:.1e}, force {errors[1]:.1e}")
assert max(errors) < 1e-6

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
path = solver.simulate(50, initial_state=[0.9, 0.0])
for name in ("position", "velocity", "force"):
    ax.plot(path[name][0], label=name)
ax.set(xlabel="period")
ax.legend()
plt.savefig("regulator.png")
