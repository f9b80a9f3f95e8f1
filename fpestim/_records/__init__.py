"""What a solve is made of and what it leaves behind. The other packages pass these around."""

from .estimate import SOURCES, ErrorEstimate, ErrorMap
from .fit import Ending, Fit, Horizon, Policy, digits
from .progress import Entry, Iterate, Progress, Record
from .run import Change, Failure, Run, Scheme
from .searches import Searches
