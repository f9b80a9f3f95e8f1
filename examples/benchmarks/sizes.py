"""Large inputs under a cap on memory. ``run.py`` gives each size of each a process of its own.

python sizes.py NAME SIZE
"""

import json
import resource
import sys
import time
import warnings
from functools import partial

import numpy as np
from cases import peak_megabytes

from fpestim import Box, FixedPointSolver, SplineCollocation
from fpestim.exceptions import AccuracyWarning
from fpestim.models import Household, MultiCountry, StochasticGrowth
from fpestim.operators import ValueIteration
from fpestim.problems import BellmanModel
from fpestim.spaces import Normal

#: The cap on the address space, in bytes.
CAP = 2_000_000_000


class Machine(BellmanModel):
    """A machine of some quality ages until it is replaced."""

    states, controls, actions, discount = ("quality", "age"), ("replace",), [0, 1], 0.9
    domain, shocks = Box(0, 1), Normal(std=0.05)

    def __init__(self, n_ages):
        self.n_ages = n_ages

    @property
    def discrete(self):
        return {"age": np.arange(self.n_ages)}

    def transition(self, x, y, eps):
        older = np.minimum(x[:, 1] + 1, self.n_ages - 1)
        return 0.25 + 0.5 * x[:, 0] + eps[:, 0], older * (1 - y[:, 0])

    def reward(self, x, y):
        return x[:, 0] - x[:, 1] / self.n_ages - 0.3 * y[:, 0]


class MaxCall(BellmanModel):
    """A Bermudan call on the better of two stocks: strike 100, three years, nine dates."""

    states, controls, actions = ("s1", "s2", "date"), ("exercise",), [0, 1]
    domain, discrete = Box([50, 50], [200, 200]), {"date": range(10)}
    shocks = Normal(std=[0.2 / 3**0.5] * 2)

    def reward(self, x, y):
        return y[:, 0] * np.maximum(x[:, :2].max(axis=1) - 100, 0)

    def discount(self, x, y):
        return np.exp(-0.05 / 3) * (1 - y[:, 0]) * (x[:, 2] < 9)

    def transition(self, x, y, eps):
        return np.column_stack([x[:, :2] * np.exp(-0.07 / 3 + eps), x[:, 2] + 1])


class Hopenhayn(BellmanModel):
    """A firm earns its static profit less a fixed cost, or leaves for good with nothing."""

    states, controls, actions = ("z",), ("stay",), [0, 1]
    domain, shocks = Box(-1.4, 1.4), Normal(std=0.2)

    def transition(self, x, y, eps):
        return 0.9 * x + eps

    def reward(self, x, y):
        return y * (4 / 27 * np.exp(3 * x) - 0.25)

    def discount(self, x, y):
        return 0.95 * y


def distribution(model, n):
    solver = FixedPointSolver(model, random_state=0).fit()
    return partial(solver.stationary_distribution, n_points=n)


#: The full size, and what prepares the work to be timed at some size.
SIZES = {
    "household's distribution": (100_000, partial(distribution, Household())),
    "growth's distribution": (480, partial(distribution, StochasticGrowth())),
    "two countries' distribution": (10**6, partial(distribution, MultiCountry(2))),
    "household's knots": (
        10_000,
        lambda n: FixedPointSolver(Household(), SplineCollocation(n)).fit,
    ),
    "discrete values": (900_000, lambda n: FixedPointSolver(Machine(n)).fit),
    "max call": (3 * 10**9, lambda n: FixedPointSolver(MaxCall(), max_work=n).fit),
    "exit": (3 * 10**9, lambda n: FixedPointSolver(ValueIteration(Hopenhayn()), max_work=n).fit),
}


def measure(name, size):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore", AccuracyWarning)
    work, ending = SIZES[name][1](size), "done"
    start = time.process_time()
    try:
        work()
    except MemoryError:
        ending = "out of memory"
    except ValueError as error:
        if not str(error).startswith("Too large"):
            raise
        ending = "refused"
    return {"ending": ending, "seconds": time.process_time() - start, "peak MB": peak_megabytes()}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
