"""Large inputs: their results, their refusals, and the counts that bound their time and memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy.sparse.linalg import splu

from fpestim import Box, FixedPointSolver, SplineCollocation
from fpestim._error import defects
from fpestim._error.thinning import thinned
from fpestim._numerics import factors, krylov
from fpestim._numerics.factors import Factors
from fpestim._numerics.markov import long_run
from fpestim._parts.linear_system import LinearSystem
from fpestim._simulation import histogram, stationary
from fpestim.exceptions import AccuracyWarning
from fpestim.models import BusEngines, Household, MultiCountry, StochasticGrowth
from fpestim.operators import PostDecision, Sensitivity, ValueIteration
from fpestim.problems import BellmanModel, _stages
from fpestim.solvers import backward_induction
from fpestim.spaces import Discrete, MarkovChain, Normal
from tests.cases.kinks import Hopenhayn


@pytest.fixture
def fill(monkeypatch):
    """The entries of each factorisation that is made."""
    entries = []

    def counted(*args, **kwargs):
        entries.append((found := splu(*args, **kwargs)).nnz)
        return found

    monkeypatch.setattr(factors, "splu", counted)
    return entries


def moves_to(targets):
    """The chain that goes from each state to one of its row of targets."""
    n, k = targets.shape
    return sparse.csr_array(
        (np.full(n * k, 1 / k), (np.arange(n * k) // k, targets.ravel())), (n, n)
    )


def shifted(moves):
    return sparse.eye_array(moves.shape[0]) - 0.9 * moves


@pytest.mark.parametrize("slope", [0.5, 0.9, 1])
def test_the_count_bounds_the_fill(slope, fill):
    n = 900
    targets = slope * (np.arange(n)[:, None] - n / 2) + n / 2 + [-40, -7, 0, 7, 40]
    matrix, right = shifted(moves_to(targets.clip(0, n - 1).astype(int))), np.arange(n) % 7.0
    found = Factors(matrix, ordered=True)
    assert_allclose(matrix @ found.solve(right), right, atol=1e-10)
    assert found.cost.entries / 10 < fill[0] <= found.cost.entries + matrix.nnz + 2 * n


def test_an_order_is_found_for_a_shuffled_line_with_a_way_back():
    n = 20_000
    name, targets = np.random.default_rng(0).permutation(n), np.arange(n)[:, None] + [-1, 1, -n]
    matrix = shifted(moves_to(name[targets.clip(0, n - 1)][np.argsort(name)]))
    found, right = Factors(matrix, ordered=False), np.arange(n) % 7.0
    assert found.is_cheap
    assert_allclose(matrix @ found.solve(right), right, atol=1e-9)
    assert_allclose(matrix.T @ found.solve(right, transposed=True), right, atol=1e-6)


def test_factors_that_would_fill_in_are_never_made(fill):
    matrix = shifted(moves_to(np.random.default_rng(0).integers(9000, size=(9000, 8))))
    assert Factors(matrix, ordered=False).solve(np.ones(9000)) is None and not fill


def test_a_finite_problem_whose_moves_have_no_order_is_solved_exactly(fill):
    n, rng = 6000, np.random.default_rng(0)
    following, rewards = rng.integers(n, size=(n, 2, 5)), rng.random((n, 2))

    class Maze(BellmanModel):
        states, controls, actions, discount = ("room",), ("door",), [0, 1], 0.95
        discrete, shocks = {"room": range(n)}, Discrete(range(5), [0.2] * 5)

        def transition(self, x, y, eps):
            return following[tuple(np.hstack([x, y, eps]).astype(int).T)]

        def reward(self, x, y):
            return rewards[tuple(np.hstack([x, y]).astype(int).T)]

    value = FixedPointSolver(Maze()).fit().predict(np.arange(n)[:, None])
    assert_allclose(value, (rewards + 0.95 * value[following].mean(2)).max(1), 1e-11)
    assert not fill


def test_the_exit_problem_is_refined_without_fill_in(fill):
    with pytest.warns(AccuracyWarning):
        FixedPointSolver(ValueIteration(Hopenhayn()), max_work=3e7).fit()
    assert max(fill) < 1e6


def test_sweeps_match_the_factors_on_values_of_very_different_sizes():
    """The solution grows by a factor of 1e30 along the line, and each part must be right."""
    n = 900
    targets = (0.9 * np.arange(n)[:, None] + [-12, -5, 0, 5, 12]).clip(0, n - 1)
    moves, true = moves_to(targets.astype(int)), np.geomspace(1, 1e30, n)
    system = LinearSystem((0.9 * moves).dot, np.ones(n)).sparing_the_factors(5, true)
    assert_allclose(system.solve(shifted(moves) @ true, rtol=0.1), true, 1e-7)


@pytest.mark.parametrize("basis", [2e7, 1])
def test_a_krylov_solve_keeps_the_shares_of_classes_and_averages_cycles(basis, monkeypatch):
    monkeypatch.setattr(krylov, "_MAX_BASIS", basis)
    moves = moves_to(np.array([[1, 2, 3, 4, 5, 6, 0, 8, 7, 0], [1, 2, 3, 4, 5, 6, 0, 8, 7, 7]]).T)
    found = long_run(moves, np.eye(10)[9], direct=False, banded=False, tol=1e-13)
    assert_allclose(found, [1 / 14] * 7 + [1 / 4, 1 / 4, 0], atol=1e-12)


def test_a_slow_chain_gets_its_dear_factorisation(fill):
    """A walk with steps of 1, and rarely of 400, is even on a circle."""
    n = 3001
    near, far = (moves_to((np.arange(n)[:, None] + [-k, k]) % n) for k in (1, 400))
    found = long_run((1 - 1e-7) * near + 1e-7 * far, np.eye(1, n)[0], True, True, 1e-13)
    assert_allclose(found, 1 / n, 1e-6)
    assert len(fill) == 1


@pytest.mark.filterwarnings("ignore::fpestim.exceptions.AccuracyWarning")
def test_the_steps_do_not_grow_with_the_knots():
    coarse, fine = (FixedPointSolver(Household(), SplineCollocation(n)).fit() for n in (300, 3000))
    assert fine.converged_ and fine.n_iter_ <= coarse.n_iter_ + 3
    X = np.column_stack([np.linspace(1, 90, 50), np.zeros(50)])
    assert_allclose(fine.policy(X), FixedPointSolver(Household()).fit().policy(X), atol=5e-3)


def test_a_fine_grid_on_a_line(fill):
    found = FixedPointSolver(Household()).fit().stationary_distribution(n_points=10_000)
    assert found.mean("assets") == pytest.approx(7.998, abs=1e-3)
    assert found.mean("saving") == pytest.approx(found.mean("assets"), rel=1e-8)
    assert found.weights.min() >= 0 and max(fill) < 3e6


def test_a_large_grid_gets_fewer_nodes_and_a_larger_one_is_refused(monkeypatch):
    solver = FixedPointSolver(StochasticGrowth()).fit()
    full = solver.stationary_distribution(n_points=60)
    monkeypatch.setattr(histogram, "_HELD_MOVES", 150_000)
    held = histogram.stationary_histogram(solver._fitted(), 60, None, None)[0]
    assert held.moves.nnz < 170_000
    assert held.weights @ held.states[:, 0] == pytest.approx(full.mean("k"), rel=1e-5)
    assert held.weights @ held.states[:, 1] ** 2 == pytest.approx(full.mean(full["z"] ** 2), 2e-3)
    monkeypatch.setattr(histogram, "_TOO_MANY_MOVES", 500_000)
    with pytest.raises(ValueError, match=r"Too large: about .* moves .* Lower n_points"):
        solver.stationary_distribution(n_points=300)


def test_no_grid_is_advised_that_would_be_refused(monkeypatch):
    monkeypatch.setattr(stationary, "_MAX_STATES", 100)
    with pytest.warns(AccuracyWarning, match=r"of their size\. Use simulate"):
        FixedPointSolver(Household()).fit().stationary_distribution(n_points=12)


def test_many_paths_go_in_groups_and_too_many_are_refused(monkeypatch):
    solver = FixedPointSolver(MultiCountry(2), random_state=0).fit()
    with pytest.raises(ValueError, match=r"Too large: 20,000,000 states.*Lower n_points"):
        solver.stationary_distribution(n_points=10**6)
    together = solver.stationary_distribution(n_points=1100)
    monkeypatch.setattr(stationary, "_MAX_HELD", 1)
    apart = solver.stationary_distribution(n_points=1100)
    assert len(np.unique(apart["k1"])) == 22_000
    assert apart.mean("k1") == pytest.approx(together.mean("k1"), rel=0.01)
    assert apart["ln_a1"].std() == pytest.approx(together["ln_a1"].std(), rel=0.05)


def test_the_mean_of_an_array():
    fleet = FixedPointSolver(BusEngines()).fit().stationary_distribution()
    mileage = fleet.states[:, 0]
    assert fleet.mean(mileage) == fleet.mean(list(mileage)) == fleet.mean(fleet.names[0])
    assert fleet.mean(mileage[:, None] > 9) == pytest.approx(fleet.weights[mileage > 9].sum())
    for wrong in (mileage[1:], 0, None, ["replace"], np.mean):
        with pytest.raises(ValueError, match=r"one of the names .* one number for each"):
            fleet.mean(wrong)


class Machine(BellmanModel):
    states, controls, actions, discount = ("quality", "age"), ("replace",), [0, 1], 0.9
    domain, shocks, discrete = Box(0, 1), Normal(std=0.05), {"age": np.arange(900_000)}

    def transition(self, x, y, eps):
        return x[:, 0] / 2 + eps[:, 0], np.minimum(x[:, 1] + 1, 899_999) * (1 - y[:, 0])

    def reward(self, x, y):
        return x[:, 0] - 0.3 * y[:, 0]


@pytest.mark.parametrize("solve", [FixedPointSolver.fit, lambda s: backward_induction(s, 2)])
@pytest.mark.parametrize("approximator", [None, SplineCollocation(20)])
@pytest.mark.parametrize("operator", [lambda model: model, ValueIteration, PostDecision])
def test_too_many_states_are_refused_before_each_is_tried(
    operator, approximator, solve, monkeypatch
):
    monkeypatch.setattr(_stages, "_moves", lambda _: pytest.fail("Every value was tried."))
    with pytest.raises(ValueError, match=r"Too large: .* each of 900,000 .* raise max_discrete"):
        solve(FixedPointSolver(operator(Machine()), approximator))


def test_a_state_with_two_values_is_not_refused_for_knots_that_it_lacks(monkeypatch):
    class Switch(BellmanModel):
        states, controls, actions, discount = ("on", "kind"), ("turn",), [0, 1], 0.5
        domain, discrete, max_discrete = Box(0, 1), {"kind": range(100)}, 100

        def transition(self, x, y, eps):
            return y[:, 0], x[:, 1]

        def reward(self, x, y):
            return x[:, 0] * x[:, 1]

    monkeypatch.setattr("fpestim._adaptive.too_large._MANY_PAIRS", 1)
    assert_allclose(FixedPointSolver(Switch()).fit().predict([[1, 7], [0, 7]]), [14, 7])


@pytest.mark.parametrize(("n_actions", "n_incomes", "n_held"), [(101, 21, None), (12, 5, 30)])
def test_logit_choice_among_many_actions(n_actions, n_incomes, n_held, monkeypatch):
    class Saver(BellmanModel):
        states, controls, discount, taste_shock = ("a", "z"), ("a_next",), 0.9, 0.01
        actions, shocks = np.linspace(0, 1, n_actions), MarkovChain.tauchen(n_incomes, 0.9, 0.03)
        discrete = {"a": actions}

        def transition(self, x, y, eps):
            return y

        def reward(self, x, y):
            return np.log(2 * np.exp(x[:, 1]) + x[:, 0] - y[:, 0])

    if n_held:
        monkeypatch.setattr(defects, "_MAX_HELD", 0)
        monkeypatch.setattr(defects, "_FEWEST_NODES", n_held)
    a, z, V = Saver.actions, Saver.shocks.values[:, 0], np.zeros((n_actions, n_incomes))
    reward = np.log(2 * np.exp(z)[:, None] + a[:, None, None] - a)
    for _ in range(200):
        worth = reward + 0.9 * Saver.shocks.transition_matrix @ V.T
        V = 0.01 * special.logsumexp(worth / 0.01, axis=2)
    solver = FixedPointSolver(Saver()).fit()
    assert_allclose(solver.predict([[s, t] for s in a for t in z]), V.ravel(), 1e-7)
    assert solver.solution_error_ < 1e-5


def test_thinning_keeps_the_weight_of_each_state_and_action():
    rng = np.random.default_rng(0)
    weights = rng.random((3, 400, 5)) ** 4 * (rng.random((3, 1, 5)) > 0.3)
    points = np.indices(weights.shape).reshape(3, -1).T
    found = thinned(Sensitivity(points, weights.reshape(-1, 5, 1, 1)), 150, 3)
    kept, (action, node, state) = found.weights.reshape(3, 50, 5), found.points.T
    assert_allclose(kept.sum(1), weights.sum(1))
    assert (np.indices(kept.shape)[::2].reshape(2, -1) == [action, state]).all()
    assert_allclose((kept * node.reshape(kept.shape)).sum(1), np.arange(400) @ weights, 0.02)
