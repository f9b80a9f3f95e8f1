"""QuantEcon's ``DiscreteDP``, from the rewards to the value."""

import numpy as np
import problems as p
from quantecon.markov import DiscreteDP
from scipy import sparse


def solve(n):
    rewards = p.finite_problem(n)[1].reshape(7 * n, n)
    state, action = np.nonzero(rewards > -np.inf)
    columns, starts = (n * np.arange(7) + action[:, None]).ravel(), 7 * np.arange(len(state) + 1)
    moves = sparse.csr_matrix((p.MOVES[state // n].ravel(), columns, starts), (len(state), 7 * n))
    problem = DiscreteDP(rewards[state, action], moves, p.BETA, state, action)
    return problem.solve("modified_policy_iteration", epsilon=1e-7).v.reshape(7, n)


p.report({"actions": lambda: (lambda: solve(500), p.value_error)})
