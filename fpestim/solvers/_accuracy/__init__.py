"""How far a solution is from the true one, and why.

At fresh states, and under a finer rule than its own, a solution f leaves a defect d = Γf − f. To
first order its error is e = (I − Γ′)⁻¹ d. The defect is split by its cause, each part is carried
through the linearised operator, and the results are translated into errors of the policy.
"""

from ._deflated import rate_along
from ._effects import SAFETY
from ._guide import Guide
from ._judge import Judgement, judge, judge_horizon
from ._probes import LOCATED, MAX_MESH_DIMS, SLIVER, spread_to_faces
from ._rules import finer_integrator
from ._target import MAX_WORK, Target

__all__ = [
    "LOCATED",
    "MAX_MESH_DIMS",
    "MAX_WORK",
    "SAFETY",
    "SLIVER",
    "Guide",
    "Judgement",
    "Target",
    "finer_integrator",
    "judge",
    "judge_horizon",
    "rate_along",
    "spread_to_faces",
]
