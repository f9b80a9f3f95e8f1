"""What a solve leaves behind, and what can be done with it."""

from .coverage import check_coverage, describe_outside, outside, suggest_box, warn_about_domain
from .paths import long_run_paths, next_period, run_paths, simulate
from .shocks import add_impulse, check_shocks
from .simulation import ImpulseResponse, Moments, Simulation
from .stationary import Distribution, stationary_distribution
from .tabulated import tabulated_policy
