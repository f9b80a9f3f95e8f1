"""Tables 2 to 5 and S1 to S4 of Heer and Maußner (2018): 4, 6 and 8 countries, complete degree 2.

Galerkin uses the paper's cube rule. With 8 countries that has 65,569 points, so it is used there
only with --cube. Collocation shows the worst of ten random picks of nodes, as the paper does.
Every method starts from the linear solution.
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np

from fpestim import ChebyshevCollocation, ProjectionSolver
from fpestim.diagnostics import accuracy_along_simulation, accuracy_at_radius
from fpestim.integrators import MonomialRule
from fpestim.models import MultiCountry
from fpestim.samplers import RandomChebyshevNodes

RADII, PERIODS = [0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3], np.array([1, 10, 20, 30, 40, 50, 100])
#: The paper's table, its time, and its largest residual at radius 0.1 and along the simulation.
PAPER = {
    (4, "galerkin"): ("2", "5 minutes", 2.1e-4, 1.4e-6),
    (4, "collocation"): ("4", "10 seconds", 2.2e-4, 1.6e-5),
    (4, "least_squares"): ("5", "11 minutes", 3.3e-4, 9.6e-7),
    (6, "galerkin"): ("S1", "3 hours", 1.5e-4, 2.0e-6),
    (6, "collocation"): ("S2", "3 minutes", 1.9e-4, 2.3e-5),
    (8, "galerkin"): ("S3", "14 days", 3.6e-3, 5.3e-5),
    (8, "collocation"): ("S4", "31 minutes", 4.9e-2, 1.5e-4),
}


def measure(n, method, seed):
    solver = ProjectionSolver(
        MultiCountry(n), ChebyshevCollocation(2), method=method, init="linear", random_state=seed
    )
    if method == "collocation":
        solver.set_params(sampler=RandomChebyshevNodes())
    elif method == "galerkin" and (n < 8 or "--cube" in sys.argv):
        solver.set_params(inner_product=MonomialRule(5))
    start = time.perf_counter()
    solver.fit()
    costs = time.perf_counter() - start, solver.n_iter_
    largest, mean = accuracy_along_simulation(solver)
    return [
        [accuracy_at_radius(solver, r) for r in RADII],
        largest[PERIODS - 1],
        mean[PERIODS - 1],
    ], costs


figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
times = []
for n in (4, 6, 8):
    for method in ("galerkin", "collocation", "least_squares"):
        runs = [measure(n, method, seed) for seed in range(10 if method == "collocation" else 1)]
        table, (seconds, iterations) = np.max([run[0] for run in runs], axis=0), runs[0][1]
        number, took, at_radius, simulated = PAPER.get(
            (n, method), (None, "not reported", np.inf, np.inf)
        )
        print(f"\n{f'Table {number}' if number else 'Not in the paper'}: {method}, {n} countries")
        print("radius   largest | period   largest      mean")
        for radius, period, row in zip(RADII, PERIODS, table.T):
            print(f"{radius:6} {row[0]:9.1e} | {period:6} {row[1]:9.1e} {row[2]:9.1e}")
        if number:
            print(
                f"The paper: {at_radius:.1e} at radius 0.1, and {simulated:.1e} along the "
                "simulation"
            )
        if n == 8:
            ax.loglog(RADII, table[0], "x:" if method == "least_squares" else "o-", label=method)
        assert table[0, 3] <= at_radius and table[1, -1] <= simulated
        times.append(
            f"{n} countries, {method}: {seconds:.2f} s, {iterations} iterations (the paper: {took})"
        )
print("\nTable 3: time", *times, sep="\n")

ax.set(xlabel="distance from the steady state", ylabel="largest residual", title="8 countries")
ax.legend()
plt.savefig("heer_maussner.png")
