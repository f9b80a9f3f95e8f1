"""Doing what an ``AccuracyWarning`` says."""

import re
import warnings

from sklearn.base import clone

from fpestim.exceptions import AccuracyWarning

#: From the default budget, following the remedy takes a minute or two for each model.
SMALL_BUDGET = 3e7


def follow_the_remedy(solver, caught):
    """Solve again as each warning advises, and require a smaller error."""
    for message in (str(one.message) for one in caught if one.category is AccuracyWarning):
        if budget := re.search(r"Raise max_work to (\de\d+)", message):
            change = {"max_work": float(budget[1])}
        elif "Leave approximator and sampler at None" in message:
            change = {"approximator": None, "sampler": None}
        else:
            assert "No setting is known to help" in message
            continue
        with warnings.catch_warnings(record=True) as later:
            warnings.filterwarnings("always", category=AccuracyWarning)
            again = clone(solver).set_params(**change).fit()
        if not again.solution_error_ < solver.solution_error_:
            # Only a first refinement is advised without a measured gain, and then only once.
            assert "to try one" in message and "to try one" not in str(later[-1].message)
