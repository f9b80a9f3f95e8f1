"""The examples of Judd (1998), chapter 11, each checked against its known answer."""

import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import simpson

from fpestim import Box, ChebyshevCollocation, ProjectionSolver
from fpestim.integrators import GaussLegendre, MonteCarlo
from fpestim.problems import FunctionalEquation
from fpestim.samplers import UniformGrid


def exponential():
    print(
        'Tables 11.1 and 11.2: y′ = y on [0, 3]. The book\'s "Galerkin" is the method of moments.'
    )
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 1) - f(X), Box(0, 3), conditions=lambda f: f([[0]]) - 1
    )
    x = np.linspace(0, 3, 601)
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    known = {
        "least_squares": 1.58e-8,
        "moments": 1.59e-8,
        "galerkin": 9.08e-7,
        "collocation": 4.01e-8,
        "uniform": 2.06e-6,
    }
    print(f"{'':14}{'a1, a2, a3':27}L2 errors at degrees 3 to 10")
    for name, last in known.items():
        fits = []
        for n in range(3, 11):
            options = {"sampler": UniformGrid(n)} if name == "uniform" else {"method": name}
            fits.append(
                ProjectionSolver(equation, ChebyshevCollocation(n), accuracy=None, **options)
                .fit()
                .predict(x[:, None])
            )
        errors = np.sqrt(simpson((np.array(fits) - np.exp(x)) ** 2, x=x))
        print(
            f"{name:14}" + "".join(f"{a:8.4f}" for a in np.polyfit(x, fits[0], 3)[-2::-1]),
            " ",
            *(f"{e:.1e}" for e in errors),
        )
        assert_allclose(errors[-1], last, 0.01)
        ax.semilogy(range(3, 11), errors, "o-", label=name)
    ax.set(xlabel="degree", ylabel="L² error", title="y′ = y on [0, 3]")
    ax.legend()
    figure.savefig("judd_chapter_11.png")


def life_cycle():
    def residual(f, X):
        (c, assets), (dc, d_assets), t = f(X).T, f.derivative(X, 1).T, X[:, 0]
        wage = 0.5 + t / 10 - 4 * (t / 50) ** 2
        return dc - 0.025 * c, d_assets - (0.1 * assets + wage - c)

    equation = FunctionalEquation(
        residual, Box(0, 50), n_outputs=2, conditions=lambda f: f([[0], [50]])[:, 1]
    )
    t = np.linspace(0, 50, 501)
    c = ProjectionSolver(equation, ChebyshevCollocation(10)).fit().predict(t[:, None])[:, 0]
    error = abs(c / (0.9033128757 * np.exp(0.025 * t)) - 1).max()
    print(f"\nLife cycle, degree 10: relative error in consumption {error:.1e}")
    assert_allclose(error, 4.3e-8, 0.02)


def continuous_growth():
    def residual(f, X):
        k, c = X[:, 0], f(X)
        return f.derivative(X, 1) * (0.2 * k**0.25 - c) + c / 2 * (0.05 - 0.05 * k**-0.75)

    equation = FunctionalEquation(residual, Box(0.25, 1.75), conditions=lambda f: f([[1]]) - 0.2)
    k = np.array([[0.6], [0.8], [1.0], [1.2], [1.4]])
    # An upward-sloping start picks the stable arm; the unstable one solves the equation too.
    fits = {
        n: ProjectionSolver(
            equation, ChebyshevCollocation(n), init=lambda X: 0.1 + 0.1 * X, accuracy=None
        )
        .fit()
        .predict(k)
        for n in (2, 5, 8, 12, 30)
    }
    print("\nTable 11.3, which needs rho = 0.05 and not the printed 0.04")
    print(f"{'k':>4}{'errors at degrees 2, 5, 8, 12':>36}{'C':>10}")
    for i, capital in enumerate(k[:, 0]):
        print(
            f"{capital:4}"
            + "".join(f"{fits[n][i] - fits[30][i]:9.0e}" for n in (2, 5, 8, 12))
            + f"{fits[12][i]:10.6f}"
        )
    assert_allclose(fits[12], [0.159638, 0.180922, 0.2, 0.217543, 0.233941], atol=6e-7)


def discrete_growth():
    def residual(f, X):
        saved = X**0.25 - f(X)[:, None]
        return 1 - 0.95 * 0.25 * saved[:, 0] ** -0.75 * f(X) / f(saved)

    k = np.linspace(0.1, 0.25, 101)[:, None]
    solver = ProjectionSolver(
        FunctionalEquation(residual, Box(0.1, 0.25)),
        ChebyshevCollocation(8),
        init=lambda X: 0.4 + 0.5 * X,
    ).fit()
    error = abs(solver.predict(k) / ((1 - 0.95 * 0.25) * k[:, 0] ** 0.25) - 1).max()
    print(
        f"\nDiscrete-time growth, degree 8: {solver.score(k):.1f} digits, relative error "
        f"{error:.1e}"
    )
    assert error < 1e-5


def heat():
    edge = np.linspace(0, 1, 30)

    def conditions(f):
        return (
            f(np.c_[edge, 0 * edge]) - np.sin(np.pi * edge),
            f(np.c_[0 * edge, edge]),
            f(np.c_[0 * edge + 1, edge]),
        )

    square = Box([0, 0], [1, 1])
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, (0, 1)) - f.derivative(X, (2, 0)),
        square,
        conditions=conditions,
    )
    X = UniformGrid(41).sample(square)
    found = ProjectionSolver(equation, ChebyshevCollocation(14), method="galerkin").fit().predict(X)
    error = abs(found - np.exp(-(np.pi**2) * X[:, 1]) * np.sin(np.pi * X[:, 0])).max()
    print(f"\nHeat equation, degree 14: largest error {error:.1e}")
    assert error < 1e-6


def conditional_expectation():
    print("\nE[Y | X] with X = (Y + W + 1)², as a quartic")
    x, errors = np.linspace(1, 9, 801), []
    for integrator in (MonteCarlo(1000, random_state=0), GaussLegendre(9)):
        nodes, weights = integrator.rule(Box([0, 0], [1, 1]))
        quartic = ChebyshevCollocation(4, domain=Box(1, 9)).fit(
            (nodes.sum(1, keepdims=True) + 1) ** 2, nodes[:, 0], weights
        )
        fit = quartic.predict(x[:, None])
        errors.append(np.sqrt(simpson((fit - (np.sqrt(x) - 1) / 2) ** 2, x=x)))
        print(
            f"{len(nodes):4} points of {type(integrator).__name__}: "
            f"{np.polyfit(x, fit, 4)[::-1].round(6)}, L2 error {errors[-1]:.5f}"
        )
    assert_allclose(
        np.polyfit(x, fit, 4)[::-1],
        [-0.247099, 0.287811, -0.037043, 0.003500, -0.000137],
        atol=1e-6,
    )
    assert abs(errors[1] - 0.00387) < 1e-5 < errors[0] - errors[1]


np.set_printoptions(suppress=True)
for example in (
    exponential,
    life_cycle,
    continuous_growth,
    discrete_growth,
    heat,
    conditional_expectation,
):
    example()
