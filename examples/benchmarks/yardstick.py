"""The problems that all solvers face, and one measure of their answers. NumPy only.

An economy has N countries with capital k and log productivity z; a policy maps states
(k_1 ... k_N, z_1 ... z_N) to investment. With a floor on investment, the policy has a second
column: the floor's multiplier over marginal utility.
"""

import json
import sys
import time
from dataclasses import dataclass

import numpy as np

GAMMA, BETA, ALPHA, DELTA, RHO, SIGMA = 2.0, 0.99, 0.36, 0.025, 0.95, 0.01
CAPITAL = (ALPHA / (1 / BETA - 1 + DELTA)) ** (1 / (1 - ALPHA))


@dataclass(frozen=True)
class Economy:
    countries: int = 1
    adjustment: float = 0.0
    floor: float = -np.inf

    @property
    def box(self):
        z = 3 * SIGMA / np.sqrt(1 - RHO**2)
        return np.repeat([[0.7 * CAPITAL, -z], [1.3 * CAPITAL, z]], self.countries, axis=1)

    def period(self, x, investment):
        """Consumption, the price of new capital, and the return on old capital."""
        k, z = np.hsplit(x, 2)
        output, growth = np.exp(z) * k**ALPHA, investment / k - DELTA
        cost = self.adjustment * growth
        c = (output - investment - cost * growth * k / 2).mean(1, keepdims=True)
        return c, 1 + cost, ALPHA * output / k + 1 - DELTA + cost * (1 + growth / 2)

    def error(self, policy):
        """log10 of the largest Euler error, in consumption, on the inner 80% of the box."""
        n, (lower, upper) = self.countries, self.box
        x = lower + (upper - lower) * np.random.default_rng(0).uniform(0.1, 0.9, (2000, 2 * n))
        investment = np.maximum(policy(x)[:, :n], self.floor)
        c, price, _ = self.period(x, investment)
        nodes, weights = np.polynomial.hermite_e.hermegauss(10)
        expected = 0.0
        for index in map(list, np.ndindex((10,) * n)):
            x1 = np.hstack(
                [(1 - DELTA) * x[:, :n] + investment, RHO * x[:, n:] + SIGMA * nodes[index]]
            )
            choice = policy(x1)
            c1, _, payoff = self.period(x1, np.maximum(choice[:, :n], self.floor))
            if choice.shape[1] > n:
                payoff = payoff - (1 - DELTA) * np.maximum(choice[:, n:], 0)
            expected = (
                expected + (weights[index] / weights.sum()).prod() * BETA * c1**-GAMMA * payoff
            )
        wanted = np.minimum((expected / price) ** (-1 / GAMMA), c + investment - self.floor)
        return float(np.log10(abs(wanted / c - 1).max()))


ECONOMIES = {
    "growth": Economy(),
    "irreversible": Economy(floor=0.975 * DELTA * CAPITAL),
    "two countries": Economy(countries=2, adjustment=0.5),
}


def best_time(work, repeats=3, clock=time.process_time):
    """The result of ``work()``, and its least time."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = work()
        times.append(clock() - start)
    return result, min(times)


def report(problem, settings, solve, repeats=3):
    """Print one line of JSON per setting. ``solve(setting)`` returns a policy."""
    for setting in settings:
        solve(setting)  # Compiles what needs compiling.
        if "--first" in sys.argv:
            return
        policy, seconds = best_time(lambda setting=setting: solve(setting), repeats)
        print(
            json.dumps(
                {
                    "setting": str(setting),
                    "seconds": seconds,
                    "error": ECONOMIES[problem].error(policy),
                }
            ),
            flush=True,
        )
