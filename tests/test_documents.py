"""Every code block of the manual runs, and every example passes its own checks."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    yield
    plt.close("all")


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_page(page):
    Path("page.py").write_text(code_of(page), encoding="utf-8")
    assert "fpestim" in code_of(page) and runpy.run_path("page.py", run_name="__main__")


@pytest.mark.parametrize(
    "example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_example(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out and "assert" in example.read_text(encoding="utf-8")


def test_benchmark_baseline_solves_the_same_model():
    from fpestim import FixedPointSolver
    from fpestim.models import MultiCountry
    from fpestim.operators import TimeIteration

    policy = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "by_hand.py"))["solve"](2)
    solver = FixedPointSolver(TimeIteration(MultiCountry(2))).fit()
    states = solver.simulate(50, random_state=0).states[0]
    assert abs(policy(states) - solver.policy(states)).max() < 1e-5
