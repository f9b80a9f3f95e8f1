"""Growth by CompEcon's Newton method on the Bellman equation, with Chebyshev nodes per state."""

import warnings

import numpy as np
from yardstick import ALPHA, BETA, CAPITAL, DELTA, ECONOMIES, GAMMA, RHO, SIGMA, report

warnings.simplefilter("ignore")
from compecon import BasisChebyshev, DPmodel  # noqa: E402


def wealth(state):
    return np.exp(state[1]) * state[0] ** ALPHA + (1 - DELTA) * state[0]


def choices(state, *_):
    return 0.6 * CAPITAL + 0 * state[0], np.minimum(wealth(state) - 0.1, 1.4 * CAPITAL)


def utility(state, saved, *_):
    c = wealth(state) - saved
    return c ** (1 - GAMMA) / (1 - GAMMA), -(c**-GAMMA), -GAMMA * c ** (-GAMMA - 1)


def motion(state, saved, i, j, i_next, shock):
    slope = np.zeros((2, state.shape[1]))
    slope[0] = 1
    return np.vstack([saved, RHO * state[1] + shock]), slope, 0 * slope


def solve(n_nodes):
    basis = BasisChebyshev([n_nodes] * 2, *ECONOMIES["growth"].box, labels=["k", "z"])
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    model = DPmodel(
        basis,
        utility,
        motion,
        choices,
        x=["saved"],
        discount=BETA,
        e=SIGMA * nodes[None],
        w=weights / weights.sum(),
    )
    k = basis.nodes[0]
    value = utility(basis.nodes, k)[0] / (1 - BETA)  # Of keeping capital constant.
    model.solve(value[None], k.reshape(1, 1, 1, -1).copy(), nr=None, algorithm="newton", show=False)
    return lambda x: model.Policy(x.T).reshape(-1, 1) - (1 - DELTA) * x[:, :1]


report("growth", [10, 6, 8, 9], solve)
