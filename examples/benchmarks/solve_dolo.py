"""dolo's improved time iteration with GMRES, on cubic splines with so many points per state."""

import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

from yardstick import ALPHA, BETA, CAPITAL, DELTA, ECONOMIES, GAMMA, RHO, SIGMA, report

warnings.simplefilter("ignore")
from dolo import yaml_import  # noqa: E402
from dolo.algos.improved_time_iteration import improved_time_iteration  # noqa: E402

PROBLEM = sys.argv[1]
ECONOMY = ECONOMIES[PROBLEM]
FLOORED = ECONOMY.floor > 0


@cache
def load(n_points):
    """The model in dolo's language. Reading it is not timed."""
    countries = range(ECONOMY.countries)

    def each(pattern, separator=", "):
        return separator.join(pattern.replace("#", str(j)) for j in countries)

    now, later = (f"(i#[{t}]/k#[{t}] - {DELTA})" for t in ("t", "t+1"))
    phi, discount = ECONOMY.adjustment, f"{BETA}*(c[t]/c[t+1])^{GAMMA}"
    payoff = (
        f"{ALPHA}*exp(z#[t+1])*k#[t+1]^({ALPHA - 1}) + {1 - DELTA}" + "*(1 - mu[t+1])" * FLOORED
    )
    price, spending = "1" + " - mu[t]" * FLOORED, "i#[t]"
    if phi:
        price, payoff = f"1 + {phi}*{now}", f"{payoff} + {phi}*{later}*(1 + {later}/2)"
        spending = f"i#[t] - {phi / 2}*k#[t]*{now}^2"
    equations = [each(f"{price} - {discount}*({payoff}) ⟂ -inf <= i#[t] <= inf", "\n    ")]
    if FLOORED:
        equations = [
            f"mu[t] ⟂ {ECONOMY.floor} <= i0[t] <= inf",
            each(f"{discount}*({payoff}) - ({price}) ⟂ -inf <= mu[t] <= inf"),
        ]
    states = f"{each('k#')}, {each('z#')}"
    box = ", ".join(f"{name}: [{a}, {b}]" for name, a, b in zip(states.split(", "), *ECONOMY.box))
    steady = each(f"k#: {CAPITAL}, z#: 0.0, e#: 0.0, i#: {DELTA * CAPITAL}") + ", mu: 0.0" * FLOORED
    lines = "\n    "
    text = f"""
name: economy
symbols:
  states: [{states}]
  controls: [{each("i#")}{", mu" * FLOORED}]
  exogenous: [{each("e#")}]
  parameters: [rho]
definitions: |
  c[t] = ({each(f"exp(z#[t])*k#[t]^{ALPHA} - {spending}", " + ")})/{len(countries)}
equations:
  arbitrage: |
    {lines.join(equations)}
  transition: |
    {each(f"k#[t] = {1 - DELTA}*k#[t-1] + i#[t-1]", lines)}
    {each("z#[t] = rho*z#[t-1] + e#[t]", lines)}
calibration: {{rho: {RHO}, c: {CAPITAL**ALPHA - DELTA * CAPITAL}, {steady}}}
domain: {{{box}}}
exogenous: !Normal
  Sigma: {[[SIGMA**2 * (i == j) for i in countries] for j in countries]}
options:
  grid: !Cartesian
    orders: {[n_points] * 2 * len(countries)}
"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"economy{n_points}.yaml")
        path.write_text(text, encoding="utf-8")
        return yaml_import(str(path))


def solve(n_points):
    model = load(n_points)
    shocks = model.exogenous.discretize(N=5 if ECONOMY.countries == 1 else 3)
    solution = improved_time_iteration(
        model,
        dprocess=shocks,
        invmethod="gmres",
        interp_method="cubic",
        ignore_constraints=not FLOORED,
        verbose=False,
        maxit=1000,
    )
    return solution.dr.eval_s


report(
    PROBLEM,
    {"growth": [10, 20, 50], "irreversible": [50, 15, 30], "two countries": [7, 4, 5]}[PROBLEM],
    solve,
)
