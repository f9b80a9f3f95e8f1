"""The multi-country model in NumPy alone: the baseline where no peer library runs.

It is what a careful economist might write for this one model: quadratic policies fitted on Sobol
states in the inner 60% of the box, the 2N-point shock rule, a Newton step derived by hand at the
steady state, and Anderson acceleration.
"""

from collections import deque

import numpy as np
from scipy.stats import qmc

ALPHA, BETA, PHI, RHO, SIGMA = 0.36, 0.99, 0.5, 0.95, 0.001
OUTPUT = (1 - BETA) / (ALPHA * BETA)


def solve(n):
    """The policy, from states (k, ln a) to next period's capital."""
    middle = np.repeat([1.0, 0.0], n)
    radius = np.repeat([0.1, 6 * SIGMA * np.sqrt(2 / (1 - RHO**2))], n)
    first, second = np.triu_indices(2 * n + 1)
    root = SIGMA * np.sqrt(n) * np.linalg.cholesky(np.eye(n) + 1).T
    shocks = np.vstack([root, -root])

    def terms(x):
        z = np.ones((2 * n + 1, len(x)))
        z[1:] = ((x - middle) / radius).T
        table = z[first]
        table *= z[second]
        return table.T

    def consumption(k, a, k_next):
        investment = k_next - k
        return (OUTPUT * np.exp(a) * k**ALPHA - investment * (1 + PHI / 2 * investment / k)).mean(
            -1, keepdims=True
        )

    def euler(x, coef):
        k, a, k1 = x[:, :n], x[:, n:], terms(x) @ coef
        k1s, a1 = np.broadcast_arrays(k1[:, None], RHO * a[:, None] + shocks)
        k2 = (terms(np.concatenate([k1s, a1], 2).reshape(-1, 2 * n)) @ coef).reshape(a1.shape)
        growth = k2 / k1s - 1
        payoff = (
            1 + ALPHA * OUTPUT * np.exp(a1) * k1s ** (ALPHA - 1) + PHI * growth * (1 + growth / 2)
        )
        expected = BETA * (payoff / consumption(k1s, a1, k2)).mean(1)
        return expected * consumption(k, a, k1) / (1 + PHI * (k1 / k - 1)) - 1

    states = middle + 0.6 * radius * (
        2 * qmc.Sobol(2 * n, rng=0).random_base2((2 * len(first) - 1).bit_length()) - 1
    )
    design = terms(states)
    project = np.linalg.solve(design.T @ design, design.T)
    blocks = np.array_split(states, max(len(states) * len(shocks) * len(first) // 200_000, 1))
    coef, past = project @ (0.05 + 0.95 * states[:, :n] + 0.02 * states[:, n:]), deque(maxlen=30)
    for _ in range(500):
        errors = np.vstack([euler(block, coef) for block in blocks])
        world = errors.mean(1, keepdims=True)
        step = project @ (world / (1 / OUTPUT + PHI + 0.5) + (errors - world) / (1.1 * PHI))
        if abs(design @ step).max() < 1e-9:
            return lambda x: terms(x) @ coef
        coef = coef + step
        past.append((coef.ravel(), step.ravel()))
        if len(past) > 1:
            moves, changes = np.diff(past, axis=0).transpose(1, 2, 0)
            coef = coef - (moves @ np.linalg.lstsq(changes, step.ravel(), 1e-12)[0]).reshape(
                coef.shape
            )
    raise RuntimeError("The hand-written solver did not converge.")
