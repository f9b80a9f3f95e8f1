"""The parts of a solve: their defaults, their working copies, and what each can do."""

from .approximation import Approximation
from .binding import (
    SAMPLER,
    bind_operator,
    checked_rule,
    choose_operator,
    draw_states,
    give_domain,
    make_estimator,
    make_rule,
    make_sampler,
    offers_nodes,
)
from .capabilities import (
    Capabilities,
    Sampling,
    ask_to_refine,
    is_series,
    knots_of,
    layout_of,
    may_be_refined,
    offered,
    refines_itself,
)
from .defaults import (
    coarse_approximator,
    default_approximators,
    has_actions,
    is_finite_lived,
    own_line,
    scoring_rule,
)
from .linear_system import (
    LinearSystem,
    factor_by_stage,
    is_banded,
    long_run_mass,
    sweeps_first,
    worth_factoring,
)
from .slopes import by_state, coefficient_slopes, stack_by_output
from .wrappers import (
    Capped,
    CappedApproximation,
    FrozenCorrection,
    Homogeneous,
    Stencil,
    Wrapper,
    approximation_type,
    unwrapped,
    wrapped_like,
)
