import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fpestim.spaces import Box, Discrete, MarkovChain, Normal

PRINTED = np.array(
    [
        [0.9727, 0.0273, 0, 0, 0],
        [0.0041, 0.9806, 0.0153, 0, 0],
        [0, 0.0082, 0.9837, 0.0082, 0],
        [0, 0, 0.0153, 0.9806, 0.0041],
        [0, 0, 0, 0.0273, 0.9727],
    ]
)


@pytest.mark.parametrize("lower, upper", [(1, 1), (2, 1), (np.nan, 1), (0, np.inf), (-np.inf, 0)])
def test_box_names_the_bad_variable(lower, upper):
    with pytest.raises(ValueError, match="variable 1"):
        Box([0, lower], [1, upper])


def test_box_is_a_value_that_owns_its_limits():
    lower = np.array([0.0, 1.0])
    box = Box(lower, [1, 2])
    lower[0] = -5
    assert box == Box([0, 1], [1, 2]) == pickle.loads(pickle.dumps(box))
    assert box != Box([0, 1], [1, 3])
    assert Box(0, 1).lower.shape == (1,)
    with pytest.raises(ValueError, match="shapes"):
        Box([0, 0], [1])


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "exactly one"),
        ({"std": 1, "cov": 1}, "exactly one"),
        ({"std": -1}, "std"),
        ({"cov": [[1, 2], [2, 1]]}, "semi-definite"),
        ({"cov": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"cov": [1, 2]}, "square"),
        ({"std": [1, 1], "mean": [0, 0, 0]}, "mean"),
    ],
)
def test_bad_normal(options, message):
    with pytest.raises(ValueError, match=message):
        Normal(**options)


def test_normal_is_keyword_only():
    with pytest.raises(TypeError):
        Normal(0.1)


def test_printed_probabilities_are_normalised_with_a_warning():
    with pytest.warns(UserWarning, match=r"Row 2 .* 1\.0001"):
        chain = MarkovChain(range(5), PRINTED)
    assert_allclose(chain.transition_matrix.sum(1), 1, 1e-15)
    with pytest.warns(UserWarning, match="normalised"):
        assert_allclose(Discrete([0, 1, 2], [0.333] * 3).probabilities, 1 / 3)


def test_wrong_probabilities_are_refused():
    with pytest.raises(ValueError, match=r"Row 1 .* 0\.9"):
        MarkovChain([0, 1], [[0.5, 0.5], [0.3, 0.6]])
    for matrix in (PRINTED, np.array([[0.9, 0.1], [0.4, 0.6]])):
        with pytest.raises(ValueError, match="transposed"):
            MarkovChain(range(len(matrix)), matrix.T)
    with pytest.raises(ValueError, match="not 1"):
        Discrete([0, 1], [0.5, 0.4])
    with pytest.raises(ValueError, match="negative"):
        Discrete([0, 1], [1.5, -0.5])
    with pytest.raises(ValueError, match="distinct"):
        MarkovChain([1, 1], np.eye(2))


def moments(chain):
    z, pi = chain.values[:, 0], chain.stationary_distribution
    centred = z - pi @ z
    variance = pi @ centred**2
    return pi @ z, variance, (pi * centred) @ chain.transition_matrix @ centred / variance


@given(st.integers(2, 25), st.floats(-0.9, 0.995), st.floats(0.01, 2))
def test_rouwenhorst_matches_the_process(n, rho, sigma):
    found = moments(MarkovChain.rouwenhorst(n, rho, sigma, mean=2))
    assert_allclose(found, [2, sigma**2 / (1 - rho**2), rho], rtol=1e-8, atol=1e-9)


def test_tauchen_approaches_the_process():
    found = moments(MarkovChain.tauchen(101, 0.8, 0.1, mean=1, n_std=5))
    assert_allclose(found, [1, 0.01 / 0.36, 0.8], rtol=5e-3)


@given(st.integers(0, 1000), st.sampled_from([3, 28, 130]), st.sampled_from([1.0, 1e-12]))
def test_long_run_probabilities_are_accurate_entry_by_entry(seed, n, rarity):
    """A reversible chain's are known: they are the masses that balance its flows."""
    rng = np.random.default_rng(seed)
    mass, links = 10.0 ** rng.uniform(-60, 0, n), rng.random((n, n)) * rarity / n
    moves = np.minimum(links, links.T) * np.minimum(mass / mass[:, None], 1)
    np.fill_diagonal(moves, 0)
    chain = MarkovChain(np.arange(n), moves + np.diag(1 - moves.sum(1)))
    np.testing.assert_allclose(chain.stationary_distribution, mass / mass.sum(), rtol=1e-11)


def test_states_that_are_left_for_good_have_no_long_run_probability():
    chain = MarkovChain([0, 1, 2], [[1, 0, 0], [0.2, 0.5, 0.3], [0, 0, 1]])
    assert chain.stationary_distribution.tolist() == [0.5, 0, 0.5]
