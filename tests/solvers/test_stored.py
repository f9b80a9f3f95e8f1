"""A file of any released format gives back its function, and is not solved anew."""

import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from fpestim import ChebyshevCollocation, SplineCollocation
from fpestim._numerics import terms
from fpestim._parts import defaults
from fpestim.approximators import _spline
from fpestim.integrators import GaussHermite
from tests.helpers import coarse
from tests.solvers.stored import VERSION_1, VERSION_2

DATA = Path(__file__).parents[1] / "data"
STORED = VERSION_1 | VERSION_2
WRITTEN = {
    name: written
    for path in DATA.glob("v*_predictions.json")
    for name, written in json.loads(path.read_text()).items()
}


def assert_opens(name, folder, **options):
    path, written = Path(shutil.copy(DATA / f"{name}.npz", folder)), WRITTEN[name]
    solver = clone(STORED[name]).set_params(checkpoint=path, max_iter=1, **options).fit()
    assert solver.converged_ and list(folder.iterdir()) == [path]
    assert path.read_bytes() == (DATA / path.name).read_bytes()
    tolerances = (1e-9, 1e-11) if name in VERSION_1 else (1e-8, 1e-10)
    assert_allclose(solver.predict(written["X"]), written["predict"], *tolerances)
    if "policy" in written:
        assert_allclose(solver.policy(written["X"]), written["policy"], 1e-6, 1e-6)
    if "operator" in written:
        assert type(solver.operator_).__name__ == written["operator"]


@pytest.mark.parametrize("name", STORED)
@coarse
def test_a_stored_file_gives_back_its_function(name, tmp_path):
    assert_opens(name, tmp_path, accuracy="auto")


@pytest.mark.parametrize("name", STORED)
@coarse
def test_also_when_the_defaults_have_changed(name, tmp_path, monkeypatch):
    """Another degree, other knots, another first approximator and other rules."""
    monkeypatch.setattr(terms, "default_degree", lambda n_dims: 3)
    monkeypatch.setattr(_spline, "_DEFAULT_KNOTS", {1: 17, 2: 7, 3: 4})
    monkeypatch.setattr(defaults, "ChebyshevCollocation", lambda *_, **__: ChebyshevCollocation(2))
    monkeypatch.setattr(defaults, "SplineCollocation", lambda *_, **__: SplineCollocation(9))
    for rule in ("GaussHermite", "GaussLegendre", "MonomialRule"):
        monkeypatch.setattr(defaults, rule, lambda n: GaussHermite(3))
    assert_opens(name, tmp_path)
