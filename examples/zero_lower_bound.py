"""Table 2 and Figures 1 to 3 of Orestes (2019): its two methods, beside the default solver."""

import matplotlib.pyplot as plt
import numpy as np

from fpestim import ChebyshevCollocation, CoregionalizedKernelRidge, FixedPointSolver
from fpestim.kernels import ArcSine
from fpestim.models import NewKeynesianZLB
from fpestim.operators import ParameterizedExpectations, TimeIteration
from fpestim.plotting import BindingRegionDisplay, PolicyDisplay, ResidualDisplay
from fpestim.samplers import UniformSampler

model = NewKeynesianZLB()
# The paper judges these along simulations. At the corners of the box they are off by a tenth.
options = {"tol": 1e-6, "accuracy": None}
kernel = {
    "approximator": CoregionalizedKernelRidge(ArcSine()),
    "sampler": UniformSampler(750),
    "random_state": 0,
    **options,
}
solvers = {
    "kernel": FixedPointSolver(TimeIteration(model), **kernel).fit(),
    "Smolyak": FixedPointSolver(
        TimeIteration(model), ChebyshevCollocation(8, terms="smolyak"), **options
    ).fit(),
    "kernel, expectations": FixedPointSolver(ParameterizedExpectations(model), **kernel).fit(),
    "default": FixedPointSolver(model).fit(),
}
unbounded = FixedPointSolver(TimeIteration(NewKeynesianZLB(lower_bound=0))).fit()


def at_zero(x, y):
    return model.interest_rate(x, y) == 1


box = UniformSampler(20_000, random_state=1).sample(model.domain)
print(f"{'Table 2':22}{'at the bound':>22}{'log10 Euler error':>24}")
print(f"{'':22}{'box':>10}{'simulated':>12}{'mean':>8}{'min':>8}{'max':>8}")
for name, solver in solvers.items():
    paths = solver.simulate(300, n_paths=200, random_state=1)
    simulated = at_zero(
        paths.states[:, 50:].reshape(-1, 5), paths.controls[:, 50:].reshape(-1, 3)
    ).mean()
    share, errors = (
        at_zero(box, solver.policy(box)).mean(),
        np.log10(abs(solver.residuals(box[:500])[:, 0])),
    )
    print(
        f"{name:22}{share:10.1%}{simulated:12.1%}{errors.mean():8.2f}{errors.min():8.2f}{errors.max():8.2f}"
    )
    assert abs(share - 0.048) < 0.012 and abs(simulated - 0.008) < 0.004 and errors.max() < -2
print(f"{'thesis: kernel':22}{'7.4%':>22}{-3.92:8}{-9.21:8}{-2.0:8.2f}")
print(f"{'thesis: Smolyak':22}{'14.87%':>22}{-3.3:8.2f}{-8.74:8}{-1.91:8}")
print(
    "\nWhat does not reproduce: the thesis's frequencies at the bound, and its finding that Smolyak"
    "\ndoubles them. Here Smolyak finds the bound a little less often, not more. What is "
    "approximated"
    "\nmatters more than how: the expectations are smoother than the policies, and gain over a "
    "digit."
    "\nThe default solver interpolates only expectations, and is within 1e-3 on the whole box."
)

figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
axes[1, 2].remove()
for i, (name, solver) in enumerate(solvers.items()):
    PolicyDisplay.from_estimator(
        solver, "ln_beta", controls=["ln_c", "ln_pi"], ax=axes[0, :2], label=name
    )
    ResidualDisplay.from_estimator(solver, "ln_beta", controls="ln_c", ax=axes[0, 2], label=name)
    for ax, other in zip(axes[1], ("ln_s_g", "ln_A") if i < 2 else ()):
        BindingRegionDisplay.from_estimator(
            solver, ("ln_beta", other), binds=at_zero, label=name, at={"ln_m": -0.004}, ax=ax
        )
PolicyDisplay.from_estimator(
    unbounded,
    "ln_beta",
    controls=["ln_c", "ln_pi"],
    ax=axes[0, :2],
    label="no bound",
    color="k",
    linestyle=":",
)
titles = [
    "Figure 1: consumption",
    "Figure 1: inflation",
    "Figure 3: Euler errors",
    *["Figure 2: at the bound, ln m = −0.004"] * 2,
]
for ax, title in zip(axes.flat, titles):
    ax.set_title(title)
    ax.locator_params(axis="x", nbins=5)
figure.savefig("zero_lower_bound.png")
