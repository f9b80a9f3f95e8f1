"""Differential and integral equations with known answers."""

import math

import numpy as np

from fpestim import (
    Box,
    FixedPointSolver,
    ProjectionSolver,
    SplineCollocation,
)
from fpestim.operators import FunctionOperator
from fpestim.problems import FunctionalEquation
from fpestim.spaces import MarkovChain, Normal
from tests.cases import case, off


def ode(residual, box, conditions, approximator=None, n_outputs=1, init=None):
    equation = FunctionalEquation(residual, box, conditions=conditions, n_outputs=n_outputs)
    return ProjectionSolver(equation, approximator, init=init).fit()


def fixed_point(func, box, measure=None, init=None):
    return FixedPointSolver(
        FunctionOperator(func, box, measure=measure), init=init, random_state=0
    ).fit()


def on(f, points):
    return f(points.reshape(-1, 1)).reshape(points.shape)


@case
def initial_value_problem_on_a_spline():
    solver = ode(
        lambda f, X: f.derivative(X, 2) + f(X),
        Box(0, 1),
        lambda f: (f([[0]]) - 1, f.derivative([[0]], 1)),
        SplineCollocation(),
    )
    return off(solver.predict([[1]]), np.cos(1))


@case
def boundary_layer():
    solver = ode(
        lambda f, X: 1e-4 * f.derivative(X, 2) + f.derivative(X, 1),
        Box(0, 1),
        lambda f: (f([[0]]), f([[1]]) - 1),
    )
    x = np.geomspace(1e-6, 1, 50)[:, None]
    return off(solver.predict(x), -np.expm1(-1e4 * x))


@case
def delay():
    """y' = -y(t - 1), with y = 1 before 0."""
    solver = ode(
        lambda f, X: f.derivative(X, 1) + np.where(X[:, 0] < 1, 1, f(np.maximum(X - 1, 0))),
        Box(0, 5),
        lambda f: f([[0]]) - 1,
    )
    t = np.linspace(0, 5, 201)[:, None]
    return off(
        solver.predict(t),
        sum((-1) ** k * np.maximum(t - k + 1, 0) ** k / math.factorial(k) for k in range(7)),
    )


@case
def exit_time_of_a_random_walk():
    def steps(f, X, rule):
        following = X + rule.nodes.T
        return 1 + ((abs(following) < 3) * on(f, following.clip(-3, 3))) @ rule.weights

    return off(fixed_point(steps, Box(-3, 3), Normal(std=1)).predict([[0]]), 13.08565)


def love(d):
    """Love's equation for two discs at a distance d: f(0)."""

    def field(f, X, rule):
        return 1 + 2 * (d / np.pi / (d * d + (X - rule.nodes.T) ** 2)) @ (
            rule.weights * f(rule.nodes)
        )

    return fixed_point(field, Box(-1, 1), Box(-1, 1)).predict([[0]])


@case
def narrow_kernel():
    return off(love(0.1), 11.169544)


@case
def density_of_the_gauss_map():
    """Every multiple of the answer is a fixed point. The plain iteration keeps the start's mass."""

    def transfer(f, X):
        near, rest = 1 / (X + np.arange(1, 2001)), 1 / (X[:, 0] + 2000.5)
        return (on(f, near) * near**2).sum(1) + rest * f(rest[:, None] / 2)

    return off(fixed_point(transfer, Box(0, 1), init=1).predict([[0]]), 1 / np.log(2))


@case
def stagnation_flow_as_a_system():
    def residual(f, X):
        g, h, k = f(X).T
        return f.derivative(X, 1) - np.column_stack([h, k, h**2 - g * k - 1])

    solver = ode(
        residual, Box(0, 10), lambda f: (*f([[0]])[0, :2], f([[10]])[0, 1] - 1), n_outputs=3
    )
    return off(solver.predict([[0]])[0, 2], 1.232588)


@case
def carrier():
    solver = ode(
        lambda f, X: 0.01 * f.derivative(X, 2) + 2 * (1 - X[:, 0] ** 2) * f(X) + f(X) ** 2 - 1,
        Box(-1, 1),
        lambda f: (f([[-1]]), f([[1]])),
        init=lambda X: 2 * (X**2 - 1) * (1 - 2 / (1 + 20 * X**2)),
    )
    return off(solver.predict([[0]]), -1.539652)


@case
def chain_with_rare_moves():
    n = np.arange(28)
    up = (27 - n) / 27 * (0.005 + 0.99 * (3 * n > 26))
    down = n / 27 * (0.005 + 0.99 * (3 * n < 29))
    chain = MarkovChain(n, np.diag(1 - up - down) + np.diag(up[:-1], 1) + np.diag(down[1:], -1))
    exact = np.r_[1, np.cumprod(up[:-1] / down[1:])]
    return abs(chain.stationary_distribution * exact.sum() / exact - 1).max()
