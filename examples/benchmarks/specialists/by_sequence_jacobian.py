"""sequence-jacobian's own households, on the smallest grids that reach the accuracy."""

import numpy as np
import problems as p
from scipy.interpolate import RectBivariateSpline
from sequence_jacobian.hetblocks import hh_sim, hh_twoasset


def solve(n, tol):
    a = p.grid(n)
    inputs = {"a_grid": a, "y": p.INCOMES, "Pi": p.MOVES, "r": p.R - 1, "beta": p.BETA, "eis": 0.5}
    inputs["Va"] = hh_sim.hh_init(a, p.INCOMES, p.R - 1, 0.5)
    return hh_sim.hh.backward_steady_state(inputs, tol=tol)


def household():
    def error(found):
        return p.consumption_error(
            [p.interpolate(p.ASSETS, found["a_grid"], c) for c in found["c"]]
        )

    return lambda: solve(700, 1e-5), error


def distribution():
    found = solve(500, 1e-8)
    return (
        lambda: hh_sim.hh.forward_steady_state(found, 1e-10)[1],
        lambda mass: p.mean_assets_error(mass.sum(0) @ found["a_grid"]),
    )


def solve_two_assets(n, tol):
    (b, a), costs = p.two_grids(n), {"ra": p.R - 1, "chi0": p.CHI0, "chi1": p.CHI1, "chi2": 2}
    inputs = {"b_grid": b, "a_grid": a, "z_grid": p.INCOMES, "e_grid": p.INCOMES, "Pi": p.MOVES}
    inputs |= {"beta": p.BETA, "eis": 0.5, "rb": p.LIQUID_R - 1, **costs}
    inputs["k_grid"] = p.grid(n, 10.0, 0.1)[::-1].copy()  # The multiplier of the liquid floor.
    inputs["Psi1"] = hh_twoasset.marginal_cost_grid(a, **costs)
    with np.errstate(invalid="ignore"):
        inputs["Va"], inputs["Vb"] = hh_twoasset.hh_init(b, a, p.INCOMES, 0.5)
        return hh_twoasset.hh.backward_steady_state(inputs, tol=tol)["c"]


def where_judged(c):
    grids = p.two_grids(c.shape[1])
    return np.array([RectBivariateSpline(*grids, z, kx=1, ky=1)(p.LIQUID, p.ILLIQUID) for z in c])


def two_assets():
    p.stored("two_assets", lambda: where_judged(solve_two_assets(200, 1e-6)))
    return lambda: solve_two_assets(30, 1e-3), lambda c: p.two_asset_error(where_judged(c))


p.report({"household": household, "distribution": distribution, "two assets": two_assets})
