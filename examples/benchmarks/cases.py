"""Benchmarks that need no other solver library. ``run.py`` gives each a process of its own."""

import json
import resource
import sys
import time
import tracemalloc

import by_hand
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.kernel_ridge import KernelRidge
from sklearn.preprocessing import PolynomialFeatures
from yardstick import best_time

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    FixedPointSolver,
    PEARegression,
    ProjectionSolver,
    SplineCollocation,
)
from fpestim.diagnostics import accuracy_along_simulation, accuracy_at_radius
from fpestim.integrators import MonomialRule
from fpestim.kernels import ArcSine
from fpestim.models import LifeCycle, MultiCountry, NewKeynesianZLB, StochasticGrowth
from fpestim.operators import ParameterizedExpectations, TimeIteration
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
    if n <= 20:
        found["times faster than by hand"] = (
            best_time(lambda: by_hand.solve(n), 3 if n < 20 else 1)[1] / found["seconds"]
        )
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


def two_threads():
    kernel = {"sampler": UniformSampler(750), "tol": 1e-6, "random_state": 0}
    solvers = {
        "40 states": FixedPointSolver(TimeIteration(MultiCountry(20))),
        "kernel model": FixedPointSolver(
            ParameterizedExpectations(NewKeynesianZLB()),
            CoregionalizedKernelRidge(ArcSine()),
            **kernel,
        ),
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
    without, with_it = np.min(
        [[best_time(solver.fit, 1)[1] for solver in solvers] for _ in range(repeats)], axis=0
    )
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
        | assessment(MultiCountry(20), 2, 3)
    )


CASES = {
    "assessment": small_assessments,
    "ages": ages,
    "16 states": lambda: countries(8),
    "40 states": lambda: countries(20),
    "100 states": lambda: countries(50),
    "ergodic": ergodic_ten_countries,
    "galerkin": galerkin_cube_rule,
    "threads": two_threads,
    "predict": prediction,
    "tuning": tuning,
    "simulation": simulation,
    "scaling": scaling,
    "assessment, 100 states": lambda: assessment(MultiCountry(50), 2, 1),
}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]]()))
