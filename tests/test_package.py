"""The shape of the package: its layers, its imports and its limits."""

import ast
import importlib
import inspect
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fpestim

ROOT = Path(fpestim.__file__).parent
LAYERS = [
    {
        "exceptions",
        "_edits",
        "_refusals",
        "_estimators",
        "_indicators",
        "_numerics",
        "_rebuilding",
        "_validation",
        "_version",
        "_warnings",
    },
    {"spaces", "bases", "kernels"},
    {"problems", "samplers", "integrators", "approximators"},
    {"operators"},
    {"_parts"},
    {"_records"},
    {"_iteration", "_simulation"},
    {"_error"},
    {"_adaptive"},
    {"_checkpoints", "_projection"},
    {"solvers"},
    {"models", "diagnostics", "plotting"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
PUBLIC = sorted(name for name in LEVEL if not name.startswith("_"))


def imports(path):
    package = ["fpestim", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            yield from (
                [*base, *filter(None, (node.module or "").split(".")), alias.name]
                for alias in node.names
            )


def test_imports_point_only_down():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imports(path):
            if name[0] == "fpestim" and name[1] != own:
                beside = LEVEL[name[1]] == LEVEL[own] and own not in LAYERS[2]
                assert LEVEL[name[1]] < LEVEL[own] or beside, (path, name)
            if name[0] == "sklearn" or (own == "models" and name[:2] != ["fpestim", "models"]):
                assert not any(part.startswith("_") for part in name), (path, name)


def nodes(folder):
    for path in sorted(folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield f"{path.relative_to(ROOT)}:{getattr(node, 'lineno', 0)}", node


def is_foreign(node):
    """Whether it is an attribute of another object than ``self``, ``cls`` or ``super()``."""
    own = ("self", "cls", "super()")
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) not in own


def is_foreign_namespace(node):
    """Whether it is ``vars(other)`` or ``other.__dict__``."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "vars":
        return [ast.unparse(argument) for argument in node.args] != ["self"]
    return is_foreign(node) and node.attr == "__dict__"


def assigns_to_another(node):
    if isinstance(node, ast.Name) and node.id in ("setattr", "delattr"):
        return True
    if isinstance(node, ast.Attribute) and node.attr in ("update", "pop", "setdefault", "clear"):
        return is_foreign_namespace(node.value)
    if not isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
        return False
    while isinstance(node, ast.Subscript):
        node = node.value
    return is_foreign(node) or is_foreign_namespace(node)


@pytest.mark.parametrize(
    ("code", "assigns"),
    [
        ("other.a = 1", True),
        ("other.a[0] += 1", True),
        ("vars(other)['a'] = 1", True),
        ("vars(other).update(a=1)", True),
        ("other.__dict__.pop('a')", True),
        ("self.a = vars(other)['a']", False),
        ("vars(self).update(vars(other))", False),
    ],
)
def test_every_way_to_assign_is_seen(code, assigns):
    assert any(map(assigns_to_another, ast.walk(ast.parse(code)))) == assigns


@pytest.mark.parametrize(
    "package", [n for n in sorted(LEVEL) if 0 <= LEVEL[n] - LEVEL["_parts"] <= 6]
)
def test_no_object_of_the_solver_assigns_to_anothers_attribute(package):
    assert not [place for place, node in nodes(ROOT / package) if assigns_to_another(node)]


def is_test_of_class(node, names):
    """Whether it asks, in any way, if something is of a class with one of these names."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
        asked = node.args[1]
    elif isinstance(node, ast.Compare | ast.MatchClass):
        asked = node
    else:
        return False
    return bool(names & set(re.findall(r"\w+", ast.unparse(asked))))


def test_only_the_approximators_ask_for_an_approximators_class():
    folder = ROOT / "approximators"
    classes = {node.name for _, node in nodes(folder) if isinstance(node, ast.ClassDef)}
    assert is_test_of_class(ast.parse("type(a) is SplineCollocation").body[0].value, classes)
    # Files of versions 1 and 2 mean the default size of one of the classes of their day.
    allowed = "approximators", str(Path("_checkpoints", "released.py"))
    found = [place for place, node in nodes(ROOT) if is_test_of_class(node, classes)]
    assert not [place for place in found if not place.startswith(allowed)]


def test_private_names_are_seldom_read_from_outside():
    found = [
        place
        for place, node in nodes(ROOT)
        if is_foreign(node) and node.attr.startswith("_") and not node.attr.endswith("__")
    ]
    assert len(found) <= 5, found


def test_released_names_keep_their_arguments():
    """The file lists them; an argument that must be named has a star."""
    released = json.loads((Path(__file__).parent / "data" / "released_names.json").read_text())
    for name, arguments in released.items():
        member = pkgutil.resolve_name(name)
        if arguments:
            now = [p for p in inspect.signature(member).parameters.values() if p.name != "self"]
            positional = [argument for argument in arguments if not argument.startswith("*")]
            assert [p.name for p in now[: len(positional)]] == positional, name
            assert {argument.lstrip("*") for argument in arguments} <= {p.name for p in now}, name


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "exceptions"])
def test_every_public_name_has_an_example(name):
    module = importlib.import_module(f"fpestim.{name}")
    assert all(">>>" in getattr(module, item).__doc__ for item in module.__all__)


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_a_solve_loads_no_optional_or_heavy_module():
    loaded = run(
        "import sys, fpestim, fpestim.plotting, fpestim.models as m, fpestim.operators as o;"
        "fpestim.FixedPointSolver(o.TimeIteration(m.StochasticGrowth())).fit(); print(*sys.modules)"
    ).split()
    assert not {
        "matplotlib",
        "distributed",
        "tqdm",
        "sklearn.gaussian_process",
        "sklearn.linear_model",
    } & set(loaded)


@pytest.mark.skipif(sys.platform != "linux", reason="The memory cap needs Linux.")
@pytest.mark.slow
def test_oversized_work_is_refused_under_a_memory_cap():
    messages = run(
        """
import os, resource
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_AS, (2 * 1024**3,) * 2)
from fpestim import *
from fpestim.bases import MonomialBasis
from fpestim.integrators import *
from fpestim.models import *
from fpestim.operators import *
from fpestim.samplers import *
for n, parts in [
    (6, {"approximator": ChebyshevCollocation(10, terms="tensor")}),
    (6, {"approximator": SplineCollocation(20)}),
    (6, {"approximator": PEARegression(12)}),
    (6, {"approximator": LassoProjection(MonomialBasis(12))}),
    (15, {"integrator": GaussHermite(10)}),
    (6, {"sampler": UniformGrid(10)}),
    (1, {"sampler": ErgodicSampler(10**9)}),
    (1, {"approximator": CoregionalizedKernelRidge(), "sampler": UniformSampler(10**6)}),
    (1, {"approximator": CoregionalizedKernelRidge(), "sampler": ErgodicSampler(10**6)}),
]:
    try:
        FixedPointSolver(TimeIteration(MultiCountry(n)), **parts).fit()
    except ValueError as error:
        print(error)
"""
    ).splitlines()
    assert len(messages) == 9 and all(
        "the limit is" in line and "or raise max_" in line for line in messages
    )
