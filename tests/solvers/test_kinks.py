"""Applied models with kinks, passed alone at default settings, against independent solvers."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from fpestim import FixedPointSolver
from fpestim.exceptions import AccuracyWarning, DivergenceError
from fpestim.models import NewKeynesianZLB
from fpestim.operators import ValueIteration
from tests.cases import (
    applied_kinks,
    awkward,
    further_kinks,
    kinks,
    more_kinks,
    off,
    off_by_column,
    standard_kinks,
    worst,
)
from tests.solvers.remedies import SMALL_BUDGET, follow_the_remedy

DATA = Path(__file__).parents[1] / "data"
REFERENCES = json.loads((DATA / "kinked_references.json").read_text())
MODELS = kinks.MODELS | more_kinks.MODELS | standard_kinks.MODELS
MODELS |= applied_kinks.MODELS | further_kinks.MODELS | awkward.MODELS
#: These take under two seconds or so.
QUICK = {
    "battery_arbitrage",
    "bermudan_max_call",
    "cautious_central_bank",
    "climate_policy",
    "credit_card",
    "debt_ceiling_economy",
    "discretion_at_the_floor",
    "durables",
    "exporter",
    "fishery",
    "forest_rotation",
    "granary",
    "hopenhayn_exit",
    "menu_cost",
    "mothballed_mine",
    "persistent_harvests",
    "rate_risk",
    "saver_with_small_persistent_shocks",
    "sudden_stops",
    "target_zone",
    "tax_smoothing",
}
#: These are right at the reference's states, but the budget may end before they are so everywhere.
FLAGGED = {
    "fuel_switching",
    "permanent_income",
    "predictable_returns",
    "saturated_regulator",
    "search_with_savings",
    "transaction_costs",
    "two_countries_that_cannot_disinvest",
    "two_locations",
    "withdrawal_guarantee",
    "work_and_saving",
}
#: These may miss the accuracy within the default budget.
WARNED = {
    "medical_expenses": "a floor on cash makes a heavy-tailed shock enumerated, and rough",
    "perishable_stock": "an enumerated shock meets kinks, and the order is nearly indifferent",
    "resale_option": "the larger of two expectations, under a shock that the integrand tilts",
    "stock_market_entry": "two actions, two controls, a chain and an enumerated shock, at 45 ages",
    "put_with_random_vol": "two enumerated shocks, in three states and thirteen dates",
}
#: No start leads to a solution of this: rare shocks take its state far beyond any mesh.
REFUSED = "campbell_cochrane"


def true_error(solver, name):
    """The worst error of the outputs that the reference has."""
    true, model = dict(REFERENCES[name]), solver.operator
    X = np.array(true.pop("states"), float)
    y = solver.policy(X)
    found = {"value": solver.predict(X), "k_next": y[:, :2], "mu": y[:, 2:4]}
    found |= dict(zip(model.controls, y.T))
    if "chance_of_work" in true:
        found["chance_of_work"] = solver.choice_probabilities(X)[:, 1]
    if "mean_wealth" in true:
        found["mean_wealth"] = solver.stationary_distribution().mean("wealth")
    return worst(*(off(found[output], values) for output, values in true.items()))


def marked(names):
    return [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in sorted(names)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", marked(set(MODELS) - FLAGGED - set(WARNED) - {REFUSED}))
def test_right_and_silent(name):
    assert true_error(FixedPointSolver(MODELS[name](), random_state=0).fit(), name) < 1e-3


@pytest.mark.parametrize("name", marked(FLAGGED | set(WARNED)))
def test_the_estimate_covers_the_error(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=AccuracyWarning)
        solver = FixedPointSolver(MODELS[name](), random_state=0).fit()
    error = true_error(solver, name)
    assert error < 2 * solver.solution_error_ + 3e-4
    assert error < 1e-3 or (name in WARNED and "may be off by" in str(caught[0].message))


@pytest.mark.parametrize("name", marked(FLAGGED | set(WARNED)))
def test_the_remedy_lowers_the_error(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=AccuracyWarning)
        solver = FixedPointSolver(MODELS[name](), max_work=SMALL_BUDGET, random_state=0).fit()
    assert caught
    follow_the_remedy(solver, caught)


@pytest.mark.slow
def test_a_refusal_names_the_state():
    with pytest.raises(DivergenceError, match=r"no root.*at the state s="):
        FixedPointSolver(MODELS[REFUSED]()).fit()


@pytest.mark.filterwarnings("error")
def test_a_cubic_that_gains_nothing_gives_way_to_a_linear_spline():
    true = REFERENCES["battery_arbitrage"]
    solver = FixedPointSolver(ValueIteration(kinks.Battery())).fit()
    assert solver.approximator_.degree == 1
    assert off(solver.policy(true["states"]), true["flow"]) < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("options", "accuracy"), [({}, 1e-3), ({"accuracy": 1e-4, "max_work": 3e9}, 1e-4)]
)
def test_the_zero_lower_bound(options, accuracy):
    rows = np.loadtxt(DATA / "zlb_reference.csv", delimiter=",", skiprows=1)
    solver = FixedPointSolver(NewKeynesianZLB(), **options).fit()
    error = off_by_column(solver.policy(rows[:, :5])[:, :2], rows[:, 5:7])
    assert error < min(accuracy, 2 * solver.solution_error_)
