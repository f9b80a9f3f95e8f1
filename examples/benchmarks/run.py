"""Time fpestim beside other libraries and hand-written solvers.

    python examples/benchmarks/run.py [--plot FILE] [NAME ...]

With no names, everything runs. "peers" installs CompEcon and dolo from PyPI, and "specialists"
sequence-jacobian and QuantEcon, each in an environment of its own under .peers. Every measurement
has its own process and one BLAS thread. "sizes" runs all the large inputs under a cap on memory.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from cases import CASES
from sizes import SIZES

HERE = Path(__file__).parent
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL", "NUMBA")}
#: Our problem, and the peer that it is compared with.
CONTESTS = [
    ("growth", "compecon"),
    ("growth", "dolo"),
    ("growth by value", "compecon"),
    ("irreversible", "dolo"),
    ("two countries", "dolo"),
]
#: Our work, whose name up to a comma is the specialist's; and that specialist.
SPECIALISTS = {
    "household": "sequence_jacobian",
    "household, tuned": "sequence_jacobian",
    "household, tuned and not assessed": "sequence_jacobian",
    "actions": "quantecon",
    "distribution": "sequence_jacobian",
    "distribution, as accurate": "sequence_jacobian",
    "two assets": "sequence_jacobian",
    "one path": "numba",
    "panel": "numba",
}
#: The two sides take this many turns, since a machine's speed drifts.
TURNS = 3


def interpreter(library):
    if library == "fpestim":
        return sys.executable
    if library == "numba":  # It comes with this one.
        library = "sequence_jacobian"
    folder = HERE / ".peers" / library
    python, ready = folder / ("Scripts" if os.name == "nt" else "bin") / "python", folder / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "-r", HERE / "peers" / f"{library}.txt"],
            check=True,
        )
        ready.touch()
    return python


def measure(python, script, *arguments):
    environment = os.environ | ONE_THREAD | {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        [python, HERE / script, *arguments],
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]


def solve(library, *arguments):
    return measure(interpreter(library), f"solve_{library}.py", *arguments)


def peers():
    curves = {}
    for problem, peer in CONTESTS:
        for key in (("fpestim", problem), (peer, problem.removesuffix(" by value"))):
            curves[key] = curves.get(key) or solve(*key)
        for theirs in sorted(curves[key], key=lambda row: -row["error"]):
            able = [row for row in curves["fpestim", problem] if row["error"] <= theirs["error"]]
            ours = min(able, key=lambda row: row["seconds"], default=None)
            verdict = "fpestim did not reach it"
            if ours:
                verdict = (
                    f"degree {ours['setting']}: 10^{ours['error']:.1f} in {ours['seconds']:.3f} "
                    f"s, {theirs['seconds'] / ours['seconds']:.1f} times faster"
                )
            print(
                f"{problem}, {peer} at {theirs['setting']}: 10^{theirs['error']:.1f} in "
                f"{theirs['seconds']:.3f} s; {verdict}",
                flush=True,
            )
    for library in ("fpestim", "compecon", "dolo"):
        start = time.perf_counter()
        solve(library, "growth", "--first")
        print(
            f"from process start to the first solution, {library}: "
            f"{time.perf_counter() - start:.1f} s"
        )
    return curves


def specialists():
    for work, library in SPECIALISTS.items():
        sides = (library, work.split(",")[0]), ("fpestim", work)
        turns = [
            [measure(interpreter(by), f"specialists/by_{by}.py", name)[0] for by, name in sides]
            for _ in range(TURNS)
        ]
        theirs, ours = (min(side, key=lambda row: row["seconds"]) for side in zip(*turns))
        print(
            f"{work}: {library} {theirs['error']:.1e} in {theirs['seconds']:.4f} s; fpestim "
            f"{ours['error']:.1e} in {ours['seconds']:.4f} s; time ratio "
            f"{ours['seconds'] / theirs['seconds']:.2f}",
            flush=True,
        )


def sizes(names):
    for name in names:
        size = SIZES[name][0]
        runs = {n: measure(sys.executable, "sizes.py", name, str(n))[0] for n in (size // 10, size)}
        parts = [
            f"{n:,} {run['ending']} in {run['seconds']:.2f} s and {run['peak MB']:.0f} MB"
            for n, run in runs.items()
        ]
        tenth, full = runs.values()
        parts += [f"ratio of {key} {full[key] / tenth[key]:.2g}" for key in ("seconds", "peak MB")]
        print(f"{name}: " + "; ".join(parts), flush=True)


def draw(curves, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    panels = dict(zip(("growth", "irreversible", "two countries"), axes))
    for (library, problem), rows in curves.items():
        name, rows = problem.removesuffix(" by value"), sorted(rows, key=lambda row: -row["error"])
        style = {"fpestim": "C0", "compecon": "C1", "dolo": "C2"}[library] + (
            "o-" if name == problem else "o--"
        )
        panels[name].loglog(
            [row["seconds"] for row in rows],
            [10 ** row["error"] for row in rows],
            style,
            label=library + problem[len(name) :],
        )
        panels[name].set(title=name, xlabel="CPU seconds", ylabel="largest Euler error")
        panels[name].legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    names = ["peers", "specialists", *CASES, "sizes"]
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join([*names, *SIZES]))
    parser.add_argument("--plot", help="where to save the plot of error against time")
    options = parser.parse_args()
    if unknown := set(options.names) - {*names, *SIZES}:
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    for name in options.names or names:
        if name == "specialists":
            specialists()
        elif name == "sizes" or name in SIZES:
            sizes(SIZES if name == "sizes" else [name])
        elif name != "peers":
            (found,) = measure(sys.executable, "cases.py", name)
            print(
                f"{name}: " + "; ".join(f"{key} {value:.3g}" for key, value in found.items()),
                flush=True,
            )
        elif (curves := peers()) and options.plot:
            draw(curves, options.plot)
