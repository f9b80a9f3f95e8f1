"""At default settings, each problem is right to 1e-3 or the solver says that it is not."""

import warnings

import pytest

from fpestim import FixedPointSolver
from fpestim.exceptions import AccuracyWarning
from tests.cases import (  # noqa: F401
    CASES,
    choices,
    closed_forms,
    economics,
    lectures,
    mathematics,
    research,
    risks,
    textbook,
)
from tests.solvers.remedies import SMALL_BUDGET, follow_the_remedy

#: These may miss the accuracy somewhere in their box, within the default budget.
WARNED = {
    "ConsumptionSavingsValue_degree_20": "the user's series cannot hold the singular edge",
    "rough_regressor": "the user's regressor is rough",
    "McCallMarkov": "a threshold on one of two shocks",
    "OnTheJob": "a threshold on one of two shocks",
    "irreversible_countries": "kinks in four variables",
    "pendulum": "a discontinuous policy in two variables",
    "persistent_income": "a kink that runs across both variables",
    "career": "a kink that runs across both variables",
    "deadline": "the last period's policy, which the kinked terminal value makes rough",
}


@pytest.mark.parametrize("name", sorted(set(CASES) - set(WARNED)))
def test_right_and_silent(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert CASES[name]() < 1e-3


@pytest.mark.filterwarnings("ignore::fpestim.exceptions.DomainWarning")
@pytest.mark.filterwarnings("ignore:.*SVR does not follow its targets smoothly")
@pytest.mark.parametrize("name", WARNED)
def test_says_so(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=AccuracyWarning)
        error = CASES[name]()
    assert error < 1e-3 or any("may be off by" in str(one.message) for one in caught)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fpestim.exceptions.DomainWarning")
@pytest.mark.filterwarnings("ignore:.*SVR does not follow its targets smoothly")
@pytest.mark.parametrize("name", WARNED)
def test_the_remedy_lowers_the_error(name, monkeypatch):
    fit, fitted = FixedPointSolver.fit, []

    def fit_and_listen(solver, *arguments):
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", category=AccuracyWarning)
            fitted.append((fit(solver.set_params(max_work=SMALL_BUDGET), *arguments), caught))
        return solver

    with monkeypatch.context() as patch, warnings.catch_warnings():
        patch.setattr(FixedPointSolver, "fit", fit_and_listen)
        warnings.simplefilter("ignore", AccuracyWarning)
        error = CASES[name]()
    assert fitted or error < 1e-3
    for solver, caught in fitted:
        follow_the_remedy(solver, caught)
