"""Search every approximator on one model, and plot accuracy against time."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from fpestim.bases import ChebyshevBasis
from fpestim.models import StochasticGrowth
from fpestim.operators import TimeIteration
from fpestim.samplers import SobolSampler

grid = [
    {"approximator": [ChebyshevCollocation()], "approximator__degree": [2, 4, 6, 8, 10]},
    {"approximator": [SplineCollocation()], "approximator__n_knots": [3, 6, 12, 24]},
    {"approximator": [LassoProjection(ChebyshevBasis())], "approximator__basis__degree": [2, 4, 8]},
    {
        "approximator": [CoregionalizedKernelRidge()],
        "sampler": [SobolSampler(n) for n in (16, 64, 256)],
    },
    {"approximator": [PEARegression()], "approximator__degree": [1, 2, 4, 6]},
]
model = StochasticGrowth()
states = SobolSampler(1000, random_state=0).sample(model.domain)
# The candidates are judged by their scores, so each need not assess itself.
solver = FixedPointSolver(TimeIteration(model), tol=1e-7, accuracy=None, random_state=0)
results = (
    GridSearchCV(solver, grid, cv=ShuffleSplit(1, test_size=0.5, random_state=0), refit=False)
    .fit(states)
    .cv_results_
)

names = np.array([type(approximator).__name__ for approximator in results["param_approximator"]])
figure, ax = plt.subplots(layout="constrained")
for name in dict.fromkeys(names):
    ax.semilogx(
        results["mean_fit_time"][names == name],
        results["mean_test_score"][names == name],
        "o-",
        label=name,
    )
    print(f"{name}: up to {results['mean_test_score'][names == name].max():.1f} digits")
ax.set(xlabel="seconds", ylabel="digits of accuracy", title="Stochastic growth")
ax.legend()
figure.savefig("accuracy_against_time.png")
assert names[results["mean_test_score"].argmax()] == "ChebyshevCollocation"
