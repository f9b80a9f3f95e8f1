import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from fpestim.integrators import (
    GaussChebyshev,
    GaussHermite,
    GaussLegendre,
    ImportanceSampling,
    KernelCubature,
    MonomialRule,
    MonteCarlo,
    QuasiMonteCarlo,
    RealizedShock,
)
from fpestim.spaces import Box, Discrete, Normal

RULES = [
    (GaussHermite(3), 1e-13),
    (GaussLegendre(9), 1e-13),
    (GaussChebyshev(9), 1e-13),
    (MonomialRule(3), 1e-13),
    (MonomialRule(5), 1e-13),
    (MonomialRule(11), 1e-13),
    (KernelCubature(40, random_state=0), 1e-8),
    (QuasiMonteCarlo(8192, random_state=0), 5e-3),
    (MonteCarlo(200_000, random_state=0), 2e-2),
]
IDS = [repr(rule) for rule, _ in RULES]


def normal_moment(k):
    return 0 if k % 2 else math.prod(range(1, k, 2))


def cube_moment(k):
    return 0 if k % 2 else 1 / (k + 1)


def worst_error(rule, degree, moment):
    nodes, weights = rule
    powers = (
        p for p in product(range(degree + 1), repeat=min(nodes.shape[1], 5)) if sum(p) <= degree
    )
    errors = []
    for p in powers:
        truth = math.prod(map(moment, p))
        errors.append(abs(weights @ (nodes[:, -len(p) :] ** p).prod(1) - truth) / max(truth, 1))
    return max(errors)


@pytest.mark.parametrize(
    "integrator, tolerance",
    [*RULES, (ImportanceSampling(Normal(std=0.2), 100_000, random_state=0), 2e-2)],
)
def test_scale_is_a_standard_deviation(integrator, tolerance):
    nodes, weights = integrator.rule(Normal(std=0.1))
    assert nodes.shape == (len(weights), 1)
    assert_allclose([weights.sum(), weights @ nodes[:, 0] ** 2], [1, 0.01], rtol=tolerance)


@pytest.mark.parametrize("integrator, tolerance", RULES, ids=IDS)
@pytest.mark.parametrize(
    "cov",
    [
        [[2, 1, 0], [1, 2, -0.5], [0, -0.5, 1]],
        np.ones((3, 3)),
        np.diag([1, 0, 4]),
        np.zeros((3, 3)),
    ],
)
def test_correlated_and_singular_shocks(integrator, tolerance, cov):
    nodes, weights = integrator.rule(Normal(cov=cov, mean=[1, 2, 3]))
    centred = nodes - [1, 2, 3]
    assert_allclose(weights @ centred, 0, atol=100 * tolerance if tolerance < 1e-6 else tolerance)
    assert_allclose(
        centred.T * weights @ centred,
        cov,
        atol=100 * tolerance if tolerance < 1e-6 else 4 * tolerance,
    )


@pytest.mark.parametrize("integrator", [rule for rule, _ in RULES], ids=IDS)
def test_discrete_laws_are_summed_exactly(integrator):
    nodes, weights = integrator.rule(Discrete([1, 5], [0.25, 0.75]))
    assert_array_equal(nodes, [[1], [5]])
    assert_array_equal(weights, [0.25, 0.75])


@given(st.integers(1, 5), st.integers(1, 2))
def test_product_rules_are_exact_to_their_degree(n, s):
    normal, cube = Normal(std=np.ones(s)), Box([-1] * s, [1] * s)
    assert worst_error(GaussHermite(n).rule(normal), 2 * n - 1, normal_moment) < 1e-12
    assert worst_error(GaussHermite(n).rule(normal), 2 * n, normal_moment) > 1e-3
    assert worst_error(GaussLegendre(n).rule(cube), 2 * n - 1, cube_moment) < 1e-14
    assert worst_error(GaussChebyshev(n).rule(cube), n - 1, cube_moment) < 1e-14
    arcsine = GaussChebyshev(n, weight="chebyshev").rule(cube)
    assert (
        worst_error(arcsine, 2 * n - 1, lambda k: 0 if k % 2 else math.comb(k, k // 2) / 2**k)
        < 1e-14
    )


@given(st.sampled_from([3, 5]), st.integers(1, 9))
def test_monomial_rules_are_exact_to_their_degree(degree, s):
    rule = MonomialRule(degree).rule(Normal(std=np.ones(s)))
    assert len(rule.weights) == (2 * s if degree == 3 else 2 * s * s + 1)
    assert worst_error(rule, degree, normal_moment) < 1e-12
    rule = MonomialRule(degree).rule(Box([-1] * s, [1] * s))
    assert abs(rule.nodes).max() <= 1
    assert worst_error(rule, degree, cube_moment) < 1e-13


@pytest.mark.parametrize("s, size", [(3, 151), (4, 417), (5, 983)])
def test_strouds_degree_11_rule(s, size):
    rule = MonomialRule(11).rule(Normal(std=np.ones(s)))
    assert len(rule.weights) == size
    assert worst_error(rule, 11, normal_moment) < 1e-8


def test_cube_rule_in_sixteen_dimensions():
    assert len(MonomialRule(5).rule(Box([0] * 16, [1] * 16)).weights) == 65_569


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(0.3),
        stats.gamma(4),
        stats.beta(2, 3),
        stats.uniform(1, 2),
        stats.norm(1, 2),
        stats.poisson(3),
        stats.betabinom(50, 200, 100),
    ],
    ids=lambda law: law.dist.name,
)
@pytest.mark.parametrize(
    "integrator",
    [GaussHermite(25), GaussLegendre(60), QuasiMonteCarlo(2**15, random_state=0)],
    ids=repr,
)
def test_scipy_distributions(law, integrator):
    nodes, weights = integrator.rule(law)
    assert_allclose(
        [weights @ nodes[:, 0], weights @ nodes[:, 0] ** 2], [law.mean(), law.moment(2)], 1e-3
    )


def test_scipy_multivariate_normal():
    nodes, weights = GaussHermite(2).rule(stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]]))
    assert_allclose(weights @ nodes.prod(1), 2.5)


@pytest.mark.parametrize(
    "law, truth", [(Normal(std=[0.5, 0.5]), np.exp(0.25)), (Box([0, 0], [1, 1]), (np.e - 1) ** 2)]
)
def test_kernel_cubature_beats_its_own_nodes_with_equal_weights(law, truth):
    def error(integrator):
        nodes, weights = integrator.rule(law)
        return abs(weights @ np.exp(nodes.sum(1)) - truth)

    assert error(KernelCubature(64, random_state=0)) < 0.05 * error(
        QuasiMonteCarlo(64, random_state=0)
    )


def test_importance_sampling_finds_a_rare_event():
    nodes, weights = ImportanceSampling(
        Normal(std=1, mean=4), 20_000, normalize=False, random_state=0
    ).rule(Normal(std=1))
    assert_allclose(weights @ (nodes[:, 0] > 4), stats.norm.sf(4), 0.05)
    with pytest.raises(ValueError, match="support"):
        ImportanceSampling(Box(-1, 1), random_state=0).rule(Normal(std=1))


def test_refusals():
    with pytest.raises(
        ValueError, match=r"1,000,000,000,000,000 .* 1,000,000\. .*MonomialRule.*max_nodes"
    ):
        GaussHermite(10).rule(Normal(std=np.ones(15)))
    with pytest.raises(ValueError, match="max_nodes"):
        MonomialRule(5).rule(Box([0] * 40, [1] * 40))
    with pytest.raises(ValueError, match="degree"):
        MonomialRule(4).rule(Normal(std=1))
    with pytest.raises(ValueError, match="n_nodes"):
        GaussHermite(0).rule(Normal(std=1))
    with pytest.raises(TypeError, match="measure"):
        GaussHermite().rule(0.1)
    with pytest.raises(TypeError, match="ErgodicSampler"):
        RealizedShock().rule(Normal(std=1))
