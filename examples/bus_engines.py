"""Maximum likelihood as in Rust (1987), on a simulated fleet: each trial solves the model again."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

from fpestim import FixedPointSolver
from fpestim.models import BusEngines

UNITS = np.array([1.0, 1e-3])
TRUE = np.array([10.075, 0.002293])

fleet = FixedPointSolver(BusEngines(*TRUE)).fit().simulate(400, n_paths=500, random_state=0)
mileage, replaced = fleet["mileage"].astype(int), fleet["replace"].astype(int)

# The increments need no model. Near the last mileage they are cut short, so those are left out.
before = (mileage * (1 - replaced))[:, :-1]
rises = (mileage[:, 1:] - before)[before < 88]
increments = np.bincount(rises) / len(rises)

counts = np.zeros((90, 2))
np.add.at(counts, (mileage, replaced), 1)
solver = FixedPointSolver(BusEngines(increments=increments), tol=1e-9, warm_start=True)


def log_probabilities(theta):
    replacement, per_mile = theta * UNITS
    solver.set_params(operator__replacement_cost=replacement, operator__cost_per_mile=per_mile)
    return np.log(solver.fit().choice_probabilities(np.arange(90)[:, None]))


def scores(theta, step=1e-4):
    moved = [log_probabilities(theta + h) - log_probabilities(theta - h) for h in step * np.eye(2)]
    return np.reshape(moved, (2, -1)) / (2 * step)


found = minimize(
    lambda theta: -(counts * log_probabilities(theta)).sum() / replaced.sum(),
    x0=[5.0, 1.0],
    method="L-BFGS-B",
    options={"eps": 1e-6},
)
at_best = scores(found.x)
errors = np.sqrt(np.linalg.inv(at_best * counts.ravel() @ at_best.T).diagonal()) * UNITS
for name, estimate, error in zip(("replacement", "per mile"), found.x * UNITS, errors):
    print(f"{name}: {estimate:.5g} ± {error:.2g}")
assert (abs(found.x * UNITS - TRUE) < 3 * errors).all() and (errors < 0.1 * TRUE).all()

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
seen = np.flatnonzero(counts.sum(1) >= 200)
ax.plot(seen, counts[seen, 1] / counts[seen].sum(1), ".", label="in the fleet")
ax.plot(np.exp(log_probabilities(found.x))[:, 1], label="estimated model")
ax.set(xlabel="mileage", ylabel="probability of replacing the engine")
ax.legend()
plt.savefig("bus_engines.png")
