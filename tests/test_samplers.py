import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

from fpestim import Box
from fpestim.samplers import (
    ChebyshevGrid,
    ErgodicSampler,
    FixedStates,
    RandomChebyshevNodes,
    SobolSampler,
    UniformGrid,
    UniformSampler,
)

BOX = Box([1, -3], [2, 5])


@pytest.mark.parametrize(
    "sampler",
    [
        UniformSampler(30, random_state=0),
        SobolSampler(30, random_state=0),
        UniformGrid((5, 6)),
        ChebyshevGrid((5, 6)),
        RandomChebyshevNodes(30, n_points=6, random_state=0),
    ],
    ids=repr,
)
def test_distinct_repeatable_points_in_the_box(sampler):
    X = sampler.sample(BOX)
    assert np.unique(X, axis=0).shape == (30, 2)
    assert (X.min(0) >= BOX.lower).all() and (X.max(0) <= BOX.upper).all()
    assert_array_equal(X, sampler.sample(BOX))


def test_grids():
    assert_array_equal(UniformGrid(2).sample(BOX), [[1, -3], [1, 5], [2, -3], [2, 5]])
    assert_allclose(
        ChebyshevGrid(7).sample(Box(-1, 1))[:, 0], np.polynomial.chebyshev.chebpts1(7), atol=1e-15
    )


def test_sobol_is_more_even_than_uniform():
    unit = Box([0, 0], [1, 1])
    sobol, uniform = (
        qmc.discrepancy(kind(256, random_state=0).sample(unit))
        for kind in (SobolSampler, UniformSampler)
    )
    assert sobol < uniform / 10


def test_refusals():
    with pytest.raises(ValueError, match="max_samples"):
        UniformGrid(10).sample(Box([0] * 12, [1] * 12))
    with pytest.raises(ValueError, match="n_samples"):
        UniformSampler(0).sample(BOX)
    with pytest.raises(ValueError, match=r"\(3, 1\).*\(3, 2\)"):
        FixedStates(np.zeros((3, 1))).sample(BOX)
    with pytest.raises(TypeError, match="model"):
        ErgodicSampler().sample(BOX)
