"""Benchmarks that need no other solver library. ``run.py`` gives each a process of its own."""

import json
import resource
import sys
import time
import tracemalloc
import warnings
from itertools import cycle
from pathlib import Path

import by_hand
import numpy as np
import zlb_by_hand
from scipy.integrate import solve_bvp
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.kernel_ridge import KernelRidge
from sklearn.preprocessing import PolynomialFeatures
from yardstick import best_time

from fpestim import (
    Box,
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    PEARegression,
    ProjectionSolver,
    SplineCollocation,
)
from fpestim.diagnostics import accuracy_along_simulation, accuracy_at_radius
from fpestim.exceptions import AccuracyWarning
from fpestim.integrators import MonomialRule
from fpestim.kernels import ArcSine
from fpestim.models import (
    Household,
    IrreversibleInvestment,
    LifeCycle,
    MultiCountry,
    NewKeynesianZLB,
    StochasticGrowth,
)
from fpestim.operators import ParameterizedExpectations, TimeIteration
from fpestim.problems import FunctionalEquation
from fpestim.samplers import ErgodicSampler, SobolSampler, UniformSampler

RNG = np.random.default_rng(0)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def solved(solver, repeats=1):
    _, seconds = best_time(solver.fit, repeats)
    assert solver.converged_
    found = {"seconds": seconds, "peak MB": peak_megabytes()}
    found |= {f"residual at {r}": accuracy_at_radius(solver, r) for r in (0.01, 0.1)}
    return found | {"simulated residual": accuracy_along_simulation(solver).largest[-1]}


def countries(n):
    solver = FixedPointSolver(TimeIteration(MultiCountry(n)), ChebyshevCollocation(2))
    found = solved(solver, 3 if n <= 20 else 1)
    if n <= 50:
        by_hand_seconds = best_time(lambda: by_hand.solve(min(n, 20)), 3 if n < 20 else 1)[1]
        found[f"times faster than by hand at {min(2 * n, 40)}"] = by_hand_seconds / found["seconds"]
    return found


def ergodic_ten_countries():
    return solved(
        FixedPointSolver(
            ParameterizedExpectations(MultiCountry(10)),
            PEARegression(2),
            sampler=ErgodicSampler(),
            random_state=0,
        )
    )


def galerkin_cube_rule():
    return solved(
        ProjectionSolver(
            MultiCountry(8),
            ChebyshevCollocation(2),
            method="galerkin",
            inner_product=MonomialRule(5),
            init="linear",
        )
    )


def kernel_model(kernel):
    return FixedPointSolver(
        ParameterizedExpectations(NewKeynesianZLB()),
        CoregionalizedKernelRidge(kernel),
        sampler=UniformSampler(750),
        tol=1e-6,
        random_state=0,
    )


def zero_lower_bound():
    """Each method's time, that over the default's, and its error against the reference."""
    warnings.simplefilter("ignore", AccuracyWarning)  # Series and kernels miss by about 1%.
    model, data = NewKeynesianZLB(), Path(__file__).parents[2] / "tests" / "data"
    table = np.loadtxt(data / "zlb_reference.csv", delimiter=",", skiprows=1)
    series = FixedPointSolver(ParameterizedExpectations(model), ChebyshevCollocation(6))
    methods = {
        "default": lambda: FixedPointSolver(model).fit().policy,
        "by hand": lambda: zlb_by_hand.solve(model),
        "by hand on fewer knots": lambda: zlb_by_hand.solve(model, (3, 29, 12, 3, 12)),
        "degree 6": lambda: series.fit().policy,
        "ArcSine": lambda: kernel_model(ArcSine()).fit().policy,
        "RBF": lambda: kernel_model(None).fit().policy,
    }
    turns = [[best_time(method, 1) for method in methods.values()] for _ in range(2)]
    times, true, found = np.min([[t for _, t in turn] for turn in turns], 0), table[:, 5:7], {}
    for name, (policy, _), seconds in zip(methods, turns[-1], times):
        error = (abs(policy(table[:, :5])[:, :2] - true) / abs(true).max(0)).max()
        found[f"{name}, seconds"], found[f"{name}, error"] = seconds, error
        found[f"{name}, time ratio"] = seconds / times[0]
    return found


def in_turns(*works, turns):
    """The least time of each."""
    return np.min([[best_time(work, 1)[1] for work in works] for _ in range(turns)], axis=0)


def boundary_problem():
    """u″ = 1.5 u² from 4 to 1, which is 4 / (1 + x)²."""
    equation = FunctionalEquation(
        lambda f, X: f.derivative(X, 2) - 1.5 * f(X) ** 2,
        Box(0, 1),
        conditions=lambda f: (f([[0]]) - 4, f([[1]]) - 1),
    )
    ours, mesh, x = ProjectionSolver(equation), np.linspace(0, 1, 11), np.linspace(0, 1, 1001)

    def theirs():
        return solve_bvp(
            lambda x, u: [u[1], 1.5 * u[0] ** 2],
            lambda left, right: [left[0] - 4, right[0] - 1],
            mesh,
            [4 - 3 * mesh, np.full(11, -3.0)],
            tol=1e-8,
        )

    unassessed = ProjectionSolver(equation, accuracy=None)
    times = in_turns(theirs, ours.fit, unassessed.fit, turns=100)
    return {
        "solve_bvp's seconds": times[0],
        "its error": abs(theirs().sol(x)[0] - 4 / (1 + x) ** 2).max(),
        "our error": abs(ours.predict(x[:, None]) - 4 / (1 + x) ** 2).max(),
        "time ratio": times[1] / times[0],
        "time ratio, not assessed": times[2] / times[0],
    }


def warm_start():
    """A solve after the discount factor has moved by a thousandth, over one from scratch."""
    found = {}
    for model in (StochasticGrowth(), Household(), IrreversibleInvestment(), MultiCountry(20)):
        warm, betas = FixedPointSolver(model, warm_start=True).fit(), cycle([0.999, 1])
        cold, beta = clone(warm).set_params(warm_start=False), model.beta

        def again(warm=warm, betas=betas, beta=beta):
            warm.set_params(operator__beta=next(betas) * beta).fit()

        times = in_turns(cold.fit, again, turns=12)
        found[f"{type(model).__name__}, cold seconds"] = times[0]
        found[f"{type(model).__name__}, time ratio"] = times[1] / times[0]
    return found


def two_threads():
    solvers = {
        "60 states": FixedPointSolver(TimeIteration(MultiCountry(30))),
        "kernel model": kernel_model(ArcSine()),
    }
    times = {
        name: [
            best_time(s.set_params(n_jobs=j, accuracy=None).fit, 3, time.perf_counter)[1]
            for j in (1, 2)
        ]
        for name, s in solvers.items()
    }
    return {f"{name}, times faster": one / two for name, (one, two) in times.items()}


def prediction():
    X, many = RNG.random((750, 8)), RNG.random((200_000, 8))
    series, features = (
        ChebyshevCollocation(3, terms="complete").fit(X, X[:, 0] ** 4),
        PolynomialFeatures(3).fit(X),
    )
    chunked = min(
        best_time(
            lambda n=n: [
                features.transform(chunk) @ series.coef_ for chunk in np.array_split(many, n)
            ],
            5,
        )[1]
        for n in (25, 50, 100, 200)
    )
    X, Y, some = X[:, :5], np.sin(X[:, :3]), many[:25_000, :5]
    ours, theirs = (
        CoregionalizedKernelRidge(RBF(), optimize=False).fit(X, Y),
        KernelRidge(kernel="rbf").fit(X, Y),
    )
    return {
        "polynomial, times faster": chunked / best_time(lambda: series.predict(many), 5)[1],
        "kernel, times faster": best_time(lambda: theirs.predict(some), 5)[1]
        / best_time(lambda: ours.predict(some), 5)[1],
    }


def tuning():
    X = RNG.normal(size=(750, 5))
    Y = np.sin(X[:, :3] + X[:, 3:].sum(1, keepdims=True) / 2) + 0.05 * RNG.normal(size=(750, 3))
    found = {}
    ours = {
        kernel: best_time(lambda k=kernel: CoregionalizedKernelRidge(k()).fit(X, Y), 2)[1]
        for kernel in (RBF, ArcSine)
    }
    found["peak MB"] = peak_megabytes()
    for kernel, seconds in ours.items():
        theirs = GaussianProcessRegressor(
            ConstantKernel() * kernel() + WhiteKernel(), normalize_y=True
        )
        found[f"{kernel.__name__}, times faster"] = (
            best_time(lambda theirs=theirs: theirs.fit(X, Y), 2)[1] / seconds
        )
    return found


def simulation():
    """100,000 states from the default sampler, beside one path of the same code."""
    model = StochasticGrowth()
    regression = (
        FixedPointSolver(ParameterizedExpectations(model), PEARegression(2)).fit().approximator_
    )

    def advance(x, eps):
        return np.array(model.transition(x, model.control(x, regression.evaluate(x)), eps)).T

    def seconds(sampler):
        draws = RNG.normal(0, model.sigma, (*sampler.draws_shape(), 1))
        return best_time(
            lambda: sampler.sample_paths(model.domain.center[None], draws, advance), 1
        )[1]

    return {
        "times faster": seconds(ErgodicSampler(100_000, n_paths=1))
        / seconds(ErgodicSampler(100_000))
    }


def scaling():
    def measure(n):
        solver = FixedPointSolver(
            TimeIteration(MultiCountry(3)),
            ChebyshevCollocation(3),
            sampler=SobolSampler(n),
            accuracy=None,
            random_state=0,
        )
        seconds = best_time(solver.fit, 2)[1]
        tracemalloc.start()
        solver.fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    small = measure(4000)
    return dict(zip(("time ratio", "memory ratio"), measure(40_000) / small))


def assessment(model, degree, repeats):
    """The time of a solve that is assessed, over that of one that is not. They take turns."""
    solvers = [
        FixedPointSolver(model, ChebyshevCollocation(degree), accuracy=accuracy)
        for accuracy in (None, "auto")
    ]
    without, with_it = in_turns(*(solver.fit for solver in solvers), turns=repeats)
    return {f"{len(model.states)} states, time ratio": with_it / without}


def ages():
    """The time of a life that is four times as long, over that of the shorter."""

    def ratio(**parts):
        short, long = (
            best_time(FixedPointSolver(LifeCycle(n), **parts).fit, 2)[1] for n in (30, 120)
        )
        return long / short

    return {
        "time ratio on given knots": ratio(approximator=SplineCollocation(200), accuracy=None),
        "time ratio at defaults": ratio(),
    }


def small_assessments():
    return (
        assessment(StochasticGrowth(), 8, 50)
        | assessment(MultiCountry(2), 5, 10)
        | assessment(MultiCountry(8), 2, 10)
    )


CASES = {
    "assessment": small_assessments,
    "ages": ages,
    "16 states": lambda: countries(8),
    "40 states": lambda: countries(20),
    "100 states": lambda: countries(50),
    "200 states": lambda: countries(100),
    "boundary": boundary_problem,
    "warm": warm_start,
    "zero lower bound": zero_lower_bound,
    "ergodic": ergodic_ten_countries,
    "galerkin": galerkin_cube_rule,
    "threads": two_threads,
    "predict": prediction,
    "tuning": tuning,
    "simulation": simulation,
    "scaling": scaling,
}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]]()))
