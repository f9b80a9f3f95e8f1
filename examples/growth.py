"""Solve the stochastic growth model at default settings, and report its accuracy."""

import matplotlib.pyplot as plt

from fpestim import FixedPointSolver
from fpestim.diagnostics import accuracy_report
from fpestim.models import StochasticGrowth
from fpestim.plotting import PolicyDisplay, ResidualDisplay

solver = FixedPointSolver(StochasticGrowth()).fit()
print(accuracy_report(solver))
assert abs(solver.predict([[37.98925354, 0.0]])[0] - 2.7537263) < 1e-7

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for z in (-0.05, 0.0, 0.05):
    PolicyDisplay.from_estimator(solver, "k", at={"z": z}, ax=left, label=f"z = {z}")
ResidualDisplay.from_estimator(solver, "k", ax=right)
plt.savefig("growth.png")
