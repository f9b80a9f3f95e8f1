"""The parts of a solve: their defaults, their working copies, and what each can do."""

from ._approximation import Approximation
from ._binding import (
    SAMPLER,
    bind_operator,
    checked_rule,
    draw_states,
    give_domain,
    make_estimator,
    make_rule,
    make_sampler,
    operator_for,
)
from ._capabilities import Capabilities, Sampling
from ._defaults import (
    coarse_approximator,
    default_approximators,
    graded_line,
    has_actions,
    is_finite_lived,
    linear_outside,
    n_shocks,
    scoring_rule,
)

__all__ = [
    "SAMPLER",
    "Approximation",
    "Capabilities",
    "Sampling",
    "bind_operator",
    "checked_rule",
    "coarse_approximator",
    "default_approximators",
    "draw_states",
    "give_domain",
    "graded_line",
    "has_actions",
    "is_finite_lived",
    "linear_outside",
    "make_estimator",
    "make_rule",
    "make_sampler",
    "n_shocks",
    "operator_for",
    "scoring_rule",
]
