"""The operator as a map between arrays: values at the training states in, targets out.

    values --fit--> f --operator--> targets

The loop finds a fixed point of this map. Now and then the map itself is refreshed: the
approximator is retuned, or the states are simulated again. A ``Discretization`` alone owns the
states, the working approximator and what is cached about them.
"""

from ._assembly import discretize
from ._corrected import is_long_series
from ._fixed import Discretization
from ._jacobian import Jacobian, is_direct, make_jacobian, newton_pays
from ._types import Effort, Iterate, Parts, Point, Ready, Settings
from ._workers import Workers, count_workers

__all__ = [
    "Discretization",
    "Effort",
    "Iterate",
    "Jacobian",
    "Parts",
    "Point",
    "Ready",
    "Settings",
    "Workers",
    "count_workers",
    "discretize",
    "is_direct",
    "is_long_series",
    "make_jacobian",
    "newton_pays",
]
