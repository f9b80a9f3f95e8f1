"""The specialists' problems as a user's own models. Every solve includes its assessment."""

import warnings
from functools import partial

import numpy as np
import problems as p

from fpestim import Box, FixedPointSolver, SplineCollocation
from fpestim.exceptions import AccuracyWarning
from fpestim.operators import EndogenousGrid, TimeIteration, ValueIteration
from fpestim.problems import BellmanModel, EquilibriumModel
from fpestim.spaces import MarkovChain

# Two assets are solved only as roughly as by their specialist, and the solver says so.
warnings.simplefilter("ignore", AccuracyWarning)


def cash(x):
    return p.R * x[:, 0] + x[:, 1]


def states(assets):
    return np.column_stack([np.tile(assets, 7), np.repeat(p.INCOMES, len(assets))])


class Saving:
    states, controls = ("a", "y"), ("saving",)
    domain, shocks = Box(0, p.MOST_ASSETS), MarkovChain(p.INCOMES, p.MOVES)

    def transition(self, x, y, eps):
        return y


class Household(Saving, EquilibriumModel):
    def integrand(self, x, y, x_next, y_next):
        return p.BETA * p.R / (cash(x_next) - y_next[:, 0]) ** 2

    def residual(self, x, y, e):
        return e[:, 0] ** -0.5 / (cash(x) - y[:, 0]) - 1

    def bounds(self, x):
        return 0.0, cash(x) - 1e-6


class OnAGrid(Saving, BellmanModel):
    discount, actions = p.BETA, p.finite_problem(500)[0]

    def reward(self, x, y):
        c = cash(x) - y[:, 0]
        return np.where(c > 0, -1 / c, -np.inf)


def budget(x, y):
    """Consumption, and the illiquid asset's rate of adjustment."""
    (b, a, income), (b_next, a_next) = x.T, y.T
    base = p.R * a + p.CHI0
    rate = (a_next - p.R * a) / base
    return income + p.LIQUID_R * b - b_next - (rate + p.CHI1 / 2 * rate**2) * base, rate


class TwoAssets(Saving, EquilibriumModel):
    states, controls, domain = ("b", "a", "y"), ("b_next", "a_next"), Box([0, 0], [50, 200])

    def integrand(self, x, y, x_next, y_next):
        c, rate = budget(x_next, y_next)
        illiquid = p.R * (1 + p.CHI1 * (rate + rate**2 / 2))
        return p.BETA * p.LIQUID_R / c**2, p.BETA * illiquid / c**2

    def residual(self, x, y, e):
        c, rate = budget(x, y)
        return 1 - e[:, 0] * c * abs(c), 1 + p.CHI1 * rate - e[:, 1] * c * abs(c)

    def bounds(self, x):
        return 0.0, np.inf

    def initial_guess(self, x):
        return 0.9 * x[:, 0], 0.98 * x[:, 1]


def line(knots):
    return SplineCollocation(knots=knots, degree=1)


def household(solver):
    X = states(p.ASSETS)
    return solver.fit, lambda _: p.consumption_error((cash(X) - solver.predict(X)).reshape(7, -1))


def tuned(**options):
    return FixedPointSolver(EndogenousGrid(Household()), line(p.grid(700)), tol=1e-6, **options)


def actions():
    solver = FixedPointSolver(ValueIteration(OnAGrid()), line(OnAGrid.actions))
    X = states(OnAGrid.actions)
    return solver.fit, lambda _: p.value_error(solver.predict(X).reshape(7, -1))


def distribution(n_points):
    solver = FixedPointSolver(Household()).fit()
    return (
        lambda: solver.stationary_distribution(n_points=n_points),
        lambda found: p.mean_assets_error(found.mean("a")),
    )


def two_assets():
    solver = FixedPointSolver(TimeIteration(TwoAssets()), line(p.two_grids(21)), tol=1e-4)
    mesh = np.meshgrid(p.INCOMES, p.LIQUID, p.ILLIQUID, indexing="ij")
    X = np.column_stack([mesh[j].ravel() for j in (1, 2, 0)])
    return solver.fit, lambda _: p.two_asset_error(
        budget(X, solver.policy(X))[0].reshape(mesh[0].shape)
    )


def paths(n_paths, n_periods):
    solver = FixedPointSolver(Household(), line(p.grid(300)), random_state=0).fit()
    return (
        lambda: solver.simulate(n_periods, n_paths=n_paths, initial_state=[0, p.INCOMES[3]]),
        lambda found: p.path_error(found["a"], found["y"]),
    )


p.report(
    {
        "household": lambda: household(FixedPointSolver(Household(), accuracy=1e-4)),
        "household, tuned": lambda: household(tuned()),
        "household, tuned and not assessed": lambda: household(tuned(accuracy=None)),
        "actions": actions,
        "distribution": partial(distribution, 500),
        "distribution, as accurate": partial(distribution, 200),
        "two assets": two_assets,
        "one path": partial(paths, 1, 100_000),
        "panel": partial(paths, 10_000, 200),
    }
)
