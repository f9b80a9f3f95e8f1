"""The method of Marcet and Marshall (1994) on the growth model, step by step."""

import matplotlib.pyplot as plt

from fpestim import FixedPointSolver, PEARegression
from fpestim.diagnostics import den_haan_marcet, fixed_point_criterion, stability_condition
from fpestim.integrators import RealizedShock
from fpestim.models import StochasticGrowth
from fpestim.operators import ParameterizedExpectations
from fpestim.plotting import ResidualDisplay
from fpestim.samplers import ErgodicSampler
from fpestim.solvers import continuation, least_squares_learning, raise_degree

solver = FixedPointSolver(
    ParameterizedExpectations(StochasticGrowth(gamma=1)),
    PEARegression(1),
    sampler=ErgodicSampler(20_000),
    integrator=RealizedShock(),
    accuracy=None,  # The paper's fits are meant for the simulated states, not for the whole box.
    random_state=0,
)
known, *_, paper = continuation(solver, "operator__model__delta", [1, 0.5, 0.1, 0.025])
print(
    "With full depreciation the coefficients on ln k and z are", known.approximator_.coef_.round(6)
)
assert abs(known.approximator_.coef_ - [-0.36, -1]).max() < 1e-6

states = paper.simulate(2000, random_state=1).states[0]
print(f"Realised shocks, degree 1: {paper.score(states):.1f} digits")
print(
    f"  criterion (32) {fixed_point_criterion(paper):.0e}, condition (31) "
    f"{stability_condition(paper).value:.3f}"
)
print(f"  den Haan-Marcet rejects on {den_haan_marcet(paper).rejection_rate():.0%} of paths")

learned = least_squares_learning(paper, random_state=0)
print(
    f"Learning ends within {abs(learned.policy(states) / paper.policy(states) - 1).max():.0e} of it"
)

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ResidualDisplay.from_estimator(paper, "k", ax=ax, label="realised shocks, degree 1")
better = paper.set_params(integrator=None).fit()
for _ in range(3):
    print(f"Quadrature, degree {better.approximator_.degree_}: {better.score(states):.1f} digits")
    label = f"quadrature, degree {better.approximator_.degree_}"
    ResidualDisplay.from_estimator(better, "k", ax=ax, label=label)
    better = raise_degree(better)
assert better.score(states) > 8


plt.savefig("parameterized_expectations.png")
