"""Solve the stochastic growth model at default settings, and report its accuracy."""

from fpestim import FixedPointSolver
from fpestim.diagnostics import accuracy_report
from fpestim.models import StochasticGrowth
from fpestim.operators import TimeIteration

solver = FixedPointSolver(TimeIteration(StochasticGrowth())).fit()
print(accuracy_report(solver))
assert abs(solver.predict([[37.98925354, 0.0]])[0] - 2.7537263) < 1e-7
