"""The solvers that wrote the finished checkpoints in ``tests/data``.

Each file was written by the release of its format version, and is never rewritten. Beside the files
is what their writer predicted.
"""

import numpy as np

from fpestim import (
    Box,
    ChebyshevCollocation,
    FixedPointSolver,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from fpestim.models import (
    BusEngines,
    Household,
    IrreversibleInvestment,
    LifeCycle,
    MultiCountry,
    StochasticGrowth,
)
from fpestim.operators import (
    FunctionOperator,
    ParameterizedExpectations,
    TimeIteration,
    ValueIteration,
)
from fpestim.samplers import ChebyshevGrid, SobolSampler
from fpestim.spaces import Normal
from tests.cases import lectures, textbook
from tests.helpers import UNIT
from tests.operators.test_value import McCall
from tests.problems.small import Switch
from tests.solvers.test_other_regressors import doubling
from tests.solvers.test_starts import Storage
from tests.user_models import Deaton, GrowthBellman, Savings, SavingsBellman


def call_option(f, X, rule):
    return rule.weights @ np.maximum(X.T + rule.nodes - 0.3, 0) + 0.8 * f(X)


def ripple(f, X):
    return np.cos(X.sum(1)) + f(X / 2) / 2


VERSION_1 = {
    "v1_spline_fallback": FixedPointSolver(TimeIteration(Deaton())),
    "v1_linear_extrapolation": FixedPointSolver(
        TimeIteration(Storage()), LassoProjection(), random_state=0
    ),
    "v1_bellman": FixedPointSolver(ValueIteration(GrowthBellman())),
    "v1_actions": FixedPointSolver(ValueIteration(McCall())),
    "v1_chain": FixedPointSolver(TimeIteration(Savings())),
    "v1_bellman_chain": FixedPointSolver(ValueIteration(SavingsBellman())),
}

VERSION_2 = {
    "v2_knots_and_rule": FixedPointSolver(Deaton()),
    "v2_expectations": FixedPointSolver(IrreversibleInvestment()),
    "v2_wider_box": FixedPointSolver(lectures.DividendGrowth()),
    "v2_two_values": FixedPointSolver(textbook.EntryExit()),
    "v2_capped": FixedPointSolver(textbook.Cake()),
    "v2_endogenous_grids": FixedPointSolver(Household(n_incomes=2), accuracy=1e-2),
    "v2_past_bounds": FixedPointSolver(LifeCycle(4), SplineCollocation(15), accuracy=None),
    "v2_life_cycle": FixedPointSolver(LifeCycle(4), accuracy=1e-2),
    "v2_logit": FixedPointSolver(Switch()),
    "v2_logit_without_a_box": FixedPointSolver(BusEngines()),
    "v2_wider_spline": FixedPointSolver(lectures.OptionToInvest()),
    "v2_finer_rule": FixedPointSolver(FunctionOperator(call_option, UNIT, measure=Normal(std=1))),
    "v2_expectations_by_spline": FixedPointSolver(lectures.PersistentIncome(), max_work=5e7),
    "v2_stencil": FixedPointSolver(MultiCountry(12)),
    "v2_line_of_fixed_points": FixedPointSolver(FunctionOperator(doubling, UNIT), init=np.exp),
    "v2_default_series": FixedPointSolver(StochasticGrowth()),
    "v2_default_in_four_states": FixedPointSolver(MultiCountry(2)),
    "v2_default_spline": FixedPointSolver(FunctionOperator(ripple, UNIT), SplineCollocation()),
    "v2_default_regression": FixedPointSolver(
        ParameterizedExpectations(StochasticGrowth()), PEARegression()
    ),
    "v2_series_on_given_states": FixedPointSolver(
        FunctionOperator(ripple, Box([0, 0], [1, 1])), sampler=SobolSampler(128), random_state=0
    ),
    "v2_series_on_its_own_grid": FixedPointSolver(
        FunctionOperator(ripple, UNIT), ChebyshevCollocation(), sampler=ChebyshevGrid(21)
    ),
    "v2_spline_on_given_states": FixedPointSolver(
        FunctionOperator(ripple, UNIT),
        SplineCollocation(),
        sampler=SobolSampler(64),
        random_state=0,
    ),
}
