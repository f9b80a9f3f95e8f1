"""Models, and integral and differential equations, whose answers need no grid."""

import numpy as np
from scipy import linalg, optimize, special, stats

from fpestim import Box, FixedPointSolver, ProjectionSolver
from fpestim.operators import FunctionOperator
from fpestim.problems import BellmanModel, EquilibriumModel, FunctionalEquation
from fpestim.spaces import Normal
from tests.cases import case, off
from tests.cases.lecture_values import REFERENCE
from tests.cases.lectures import error_of, solve


def fixed_point(func, box, init=None):
    operator = FunctionOperator(func, box, measure=box)
    return FixedPointSolver(operator, init=init, random_state=0).fit()


def ode(residual, box, conditions):
    return ProjectionSolver(FunctionalEquation(residual, box, conditions=conditions)).fit()


# Smooth problems with closed forms, on which any warning is a false alarm


class Regulator(BellmanModel):
    """A linear-quadratic regulator: two costly controls steer two stocks after two targets."""

    A = np.array([[0.8, 0.1, 0, 0], [0, 0.7, 0, 0], [0, 0, 0.6, 0.1], [0, 0, 0, 0.5]])
    B, gaps = np.eye(4, 2), np.array([[1, 0, -1, 0], [0, 1, 0, -1]])
    states, controls, discount = ("x1", "x2", "target1", "target2"), ("u1", "u2"), 0.95
    domain, shocks = Box([-1] * 4, [1] * 4), Normal(std=[0.1, 0.1])

    def transition(self, x, y, eps):
        later = x @ self.A.T + y @ self.B.T
        return later[:, :2], later[:, 2:] + eps

    def reward(self, x, y):
        return -((x @ self.gaps.T) ** 2).sum(1) - 0.5 * (y**2).sum(1)

    def bounds(self, x):
        return -3.0, 3.0


@case
def regulator_with_four_states():
    model, R = Regulator(), 0.5 * np.eye(2)
    A, B = 0.95**0.5 * model.A, 0.95**0.5 * model.B
    P = linalg.solve_discrete_are(A, B, model.gaps.T @ model.gaps, R)
    F = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    X = np.random.default_rng(0).uniform(-0.9, 0.9, (20, 4))
    V = -(X @ P * X).sum(1) - 0.95 / 0.05 * 0.01 * np.trace(P[2:, 2:])
    return error_of(solve(model), X, V, -X @ F.T)


class NewKeynesian(EquilibriumModel):
    """The linear New Keynesian model, with a Taylor rule and three AR(1) shocks."""

    rho = np.array([0.8, 0.5, 0.3])
    states, controls = ("demand", "cost", "policy"), ("gap", "inflation")
    domain, shocks = Box([-0.03] * 3, [0.03] * 3), Normal(std=[0.005] * 3)

    def transition(self, x, y, eps):
        return self.rho * x + eps

    def integrand(self, x, y, x_next, y_next):
        return y_next

    def residual(self, x, y, e):
        (demand, cost, policy), (gap, inflation) = x.T, y.T
        rate = 1.5 * inflation + 0.125 * gap + policy
        return (
            gap - e[:, 0] + rate - e[:, 1] - demand,
            inflation - 0.99 * e[:, 1] - 0.1 * gap - cost,
        )

    def initial_guess(self, x):
        return 0.0, 0.0


@case
def new_keynesian_with_three_states():
    slopes = [
        np.linalg.solve([[1.125 - rho, 1.5 - rho], [-0.1, 1 - 0.99 * rho]], impact)
        for rho, impact in zip(NewKeynesian.rho, [(1, 0), (0, 1), (-1, 0)])
    ]
    X = np.random.default_rng(0).uniform(-0.025, 0.025, (20, 3))
    return error_of(solve(NewKeynesian()), X, Y=X @ slopes)


class ElasticLabour(EquilibriumModel):
    """Growth with log utility of goods and leisure, and full depreciation."""

    states, controls = ("k", "z"), ("c", "hours")
    domain, shocks = Box([0.03, -0.15], [0.12, 0.15]), Normal(std=0.02)

    def output(self, x, hours):
        return np.exp(x[:, 1]) * x[:, 0] ** 0.36 * hours**0.64

    def transition(self, x, y, eps):
        return self.output(x, y[:, 1]) - y[:, 0], 0.9 * x[:, 1] + eps[:, 0]

    def integrand(self, x, y, x_next, y_next):
        return 0.96 * 0.36 * self.output(x_next, y_next[:, 1]) / x_next[:, 0] / y_next[:, 0]

    def residual(self, x, y, e):
        c, hours = y.T
        wage = 0.64 * self.output(x, hours) / hours
        return e[:, 0] * c - 1, 2 * c / (1 - hours) / wage - 1

    def initial_guess(self, x):
        return 0.7 * self.output(x, 0.3), 0.3


@case
def growth_with_elastic_labour():
    model, eaten = ElasticLabour(), 1 - 0.36 * 0.96
    X = np.random.default_rng(0).uniform([0.035, -0.12], [0.11, 0.12], (20, 2))
    hours = np.full(20, 0.64 / (0.64 + 2 * eaten))
    return error_of(solve(model), X, Y=np.c_[eaten * model.output(X, hours), hours])


class TwoCapitals(BellmanModel):
    """Growth with physical and human capital, log utility and full depreciation."""

    states, controls, discount = ("k", "h"), ("k_next", "h_next"), 0.95
    domain, shocks = Box([0.02, 0.02], [0.12, 0.12]), None

    def output(self, x):
        return x[:, 0] ** 0.3 * x[:, 1] ** 0.25

    def transition(self, x, y, eps):
        return y

    def reward(self, x, y):
        return np.log(self.output(x) - y.sum(1))

    def bounds(self, x):
        low, high = 0.18 * self.output(x), 0.38 * self.output(x)
        return (low, low), (high, high)


@case
def growth_with_two_capitals():
    model, powers = TwoCapitals(), np.array([0.3, 0.25])
    saved = 0.95 * powers
    eaten = 1 - saved.sum()
    X = np.random.default_rng(0).uniform(0.025, 0.115, (20, 2))
    V = (np.log(eaten) + saved @ np.log(saved) / eaten) / 0.05 + np.log(X) @ powers / eaten
    return error_of(solve(model), X, V, np.outer(model.output(X), saved))


@case
def bratu():
    """The lower solution of y'' + 2 exp(y) = 0, with y = 0 at both ends."""
    solver = ode(
        lambda f, X: f.derivative(X, 2) + 2 * np.exp(f(X)),
        Box(0, 1),
        lambda f: (f([[0]]), f([[1]])),
    )
    x, a = np.linspace(0, 1, 41)[:, None], optimize.brentq(lambda a: a - np.cosh(a / 2), 0, 2)
    return off(solver.predict(x), 2 * np.log(a / np.cosh(a * (x - 0.5))))


@case
def smooth_fredholm():
    """A Fredholm equation with the kernel exp(x t) / 2, whose solution is exp(x)."""

    def apply(f, X, rule):
        x, integral = X[:, 0], np.exp(X * rule.nodes.T) @ (rule.weights * f(rule.nodes))
        return np.exp(x) - np.expm1(x + 1) / (x + 1) / 2 + integral / 2

    x = np.linspace(0, 1, 41)[:, None]
    return off(fixed_point(apply, Box(0, 1)).predict(x), np.exp(x))


# Singular faces


class CakeToTheLastCrumb(BellmanModel):
    states, controls, discount, domain = ("cake",), ("c",), 0.96, Box(0, 2.5)

    def transition(self, x, y, eps):
        return x - y

    def reward(self, x, y):
        return 2 * np.sqrt(y)

    def bounds(self, x):
        return 0, x


@case
def cake_to_the_last_crumb():
    X, share = np.linspace(0, 2.5, 40)[:, None], 1 - 0.96**2
    return error_of(solve(CakeToTheLastCrumb()), X, 2 * np.sqrt(X / share), share * X)


class FromNothing:
    """Growth with log utility, on a box whose lower face has no feasible choice."""

    states, controls, domain = ("k",), ("c",), Box(0, 1)

    def transition(self, x, y, eps):
        return x**0.3 - y

    def error(self):
        k = np.geomspace(1e-4, 1, 30)[:, None]
        return error_of(solve(self), k, Y=(1 - 0.3 * 0.96) * k**0.3)


@case
def growth_from_nothing_by_bellman_equation():
    class Model(FromNothing, BellmanModel):
        discount = 0.96

        def reward(self, x, y):
            return np.log(y)

        def bounds(self, x):
            return 0, x**0.3

    return Model().error()


@case
def growth_from_nothing_by_euler_equation():
    class Model(FromNothing, EquilibriumModel):
        def integrand(self, x, y, x_next, y_next):
            return 0.96 * 0.3 * x_next**-0.7 / y_next

        def residual(self, x, y, e):
            return 1 - e * y

        def initial_guess(self, x):
            return x**0.3 / 2

    return Model().error()


# Integral equations with hard kernels


@case
def scattering_in_a_rod():
    """A source of 1 and the kinked kernel 1.35 exp(-3 |x - t|). It reduces to a linear ODE."""

    def scatter(f, X, rule):
        kernel = 1.35 * np.exp(-3 * abs(X - rule.nodes.T))
        return 1 + 2 * kernel @ (rule.weights * f(rule.nodes))

    x, m = np.linspace(-1, 1, 41)[:, None], 3 * 0.1**0.5
    exact = 10 - 27 * np.cosh(m * x) / (m * np.sinh(m) + 3 * np.cosh(m))
    return off(fixed_point(scatter, Box(-1, 1)).predict(x), exact)


@case
def dispersal():
    """A Beverton-Holt population on a patch, whose young settle within a short distance."""

    def spread(f, X, rule):
        adults = f(rule.nodes)
        young = 1.5 * adults / (1 + 0.5 * adults)
        return stats.norm.pdf(X, rule.nodes.T, 0.02) @ (rule.weights * young)

    return error_of(fixed_point(spread, Box(0, 1), init=1), **REFERENCE["dispersal"])


# Differential equations with layers, oscillation and kinks


@case
def interior_layer():
    """0.0001 y'' + x y' = 0, from y(-1) = -1 to y(1) = 1: an error function."""
    solver = ode(
        lambda f, X: 1e-4 * f.derivative(X, 2) + X[:, 0] * f.derivative(X, 1),
        Box(-1, 1),
        lambda f: (f([[-1]]) + 1, f([[1]]) - 1),
    )
    x = np.linspace(-1, 1, 101)[:, None] ** 3
    return off(solver.predict(x), special.erf(x / 2e-4**0.5))


@case
def airy():
    """y'' = -x y over some 27 oscillations, started so that y = Ai(-x)."""
    value, slope = special.airy(0)[:2]
    solver = ode(
        lambda f, X: f.derivative(X, 2) + X[:, 0] * f(X),
        Box(0, 40),
        lambda f: (f([[0]]) - value, f.derivative([[0]], 1) + slope),
    )
    x = np.linspace(0, 40, 401)[:, None]
    return off(solver.predict(x), special.airy(-x)[0])


@case
def rectifier():
    """y' = max(sin t, 0) - y from rest. The input is a sum of sines that start at each k pi."""
    solver = ode(
        lambda f, X: f.derivative(X, 1) + f(X) - np.maximum(np.sin(X[:, 0]), 0),
        Box(0, 20),
        lambda f: f([[0]]),
    )
    t = np.linspace(0, 20, 201)[:, None]
    since = np.maximum(t - np.pi * np.arange(7), 0)
    return off(solver.predict(t), (np.sin(since) - np.cos(since) + np.exp(-since)).sum(1) / 2)
