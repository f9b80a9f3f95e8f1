"""The manual's code runs and gives its outputs and figures, and all of it reaches the site."""

import html
import importlib
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.test_package import PUBLIC

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RENDER = runpy.run_path(str(ROOT / "docs" / "render.py"))
WITH_OUTPUTS = RENDER["pages_with_outputs"]()
NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]\d+)?")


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
    "page",
    [page for page in PAGES if code_of(page) and page not in WITH_OUTPUTS],
    ids=lambda page: page.name,
)
def test_page(page):
    Path("page.py").write_text(code_of(page), encoding="utf-8")
    assert "fpestim" in code_of(page) and runpy.run_path("page.py", run_name="__main__")


@pytest.mark.parametrize("page", WITH_OUTPUTS, ids=lambda page: page.name)
def test_outputs_and_figures_are_those_of_the_code(page):
    stored = page.read_text(encoding="utf-8")
    fresh = RENDER["rendered"](stored)
    assert NUMBER.sub("", fresh).split() == NUMBER.sub("", stored).split()
    for new, old in zip(NUMBER.findall(fresh), NUMBER.findall(stored)):
        # Error estimates and counts of steps vary with a machine's rounding.
        slack = 5e-5 if "e" in old else 0.04 * float(old) if "." in old else 0.3 * float(old)
        assert abs(float(new) - float(old)) <= slack
    assert set(re.findall(r"figures/(\w+\.png)", stored)) == {
        path.name for path in Path().iterdir()
    }


@pytest.mark.parametrize(
    "example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
@pytest.mark.slow
def test_example(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out and "assert" in example.read_text(encoding="utf-8")
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert Path(f"{example.stem}.png").exists() and f"figures/{example.stem}.png" in gallery


@pytest.mark.slow
def test_every_chapter_and_public_name_reaches_the_site():
    pytest.importorskip("pydata_sphinx_theme")
    shutil.copytree(ROOT / "docs", "docs", ignore=shutil.ignore_patterns("generated"))
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("benchmarks"))
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", "docs", "site"], check=True)

    def words(name):
        page = Path("site", f"{name}.html").read_text(encoding="utf-8")
        return html.unescape(re.sub(r"<[^>]+>", "", page)).replace("’", "'")

    for page in PAGES[1:]:
        prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for heading in re.findall(r"^#+ (.*)", prose, re.MULTILINE):
            assert heading.replace("`", "") + "#" in words(page.stem), (page.name, heading)
    for module in PUBLIC:
        for name in importlib.import_module(f"fpestim.{module}").__all__:
            assert name in words(f"generated/fpestim.{module}.{name}")
    solver = words("generated/fpestim.solvers.FixedPointSolver")
    assert "converged_" in solver and "operator_, approximator_, sampler_, integrator_" in solver
    assert "Household(r=" in words("generated/fpestim.models.Household")


def test_benchmark_baseline_solves_the_same_model():
    from fpestim import FixedPointSolver
    from fpestim.models import MultiCountry
    from fpestim.operators import TimeIteration

    policy = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "by_hand.py"))["solve"](2)
    solver = FixedPointSolver(TimeIteration(MultiCountry(2))).fit()
    states = solver.simulate(50, random_state=0).states[0]
    assert abs(policy(states) - solver.policy(states)).max() < 1e-5


def test_the_baseline_for_the_zero_lower_bound_meets_the_reference():
    from fpestim.models import NewKeynesianZLB

    solve = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "zlb_by_hand.py"))["solve"]
    table = np.loadtxt(ROOT / "tests" / "data" / "zlb_reference.csv", delimiter=",", skiprows=1)
    found = solve(NewKeynesianZLB(), (3, 19, 8, 3, 8))(table[:, :5])
    assert abs(found[:, :2] - table[:, 5:7]).max() < 5e-5
