"""The work of a solve on the post-decision state, counted before it is done.

The weights were fitted to the times of some two hundred runs, on fifty models. Of the runs that
took about a second or more, they predict three in four within a factor of 1.5.
"""

import math
from typing import Any, NamedTuple

from .._error.tabulated.answers import n_probes
from .._parts.binding import integrator_for_each_shock
from .._parts.capabilities import layout_of
from .._parts.defaults import is_finite_lived
from .._records import Run, Scheme


class _Weights(NamedTuple):
    #: For each trial: a variable of the model, an interpolated variable, and a coefficient.
    model: float
    variable: float
    coefficient: float
    #: For each of its outcomes, a discrete variable that is looked up.
    listed: float
    #: For the linear solves: a coefficient, and an entry of a pass over the table.
    product: float
    table: float
    #: The last two for a finite life, which needs only a sweep.
    swept_product: float
    swept_table: float
    #: For an entry of the shocks' matrices, for the calls of a search, and for an action at a node.
    matrix: float
    calls: float
    node: float


#: Of a step, and of each of the step-like parts of an estimate.
_STEP = _Weights(0.9, 0.45, 0.065, 0.4, 1.2, 0.023, 0.0, 0.005, 1.6, 1.5e5, 5.6)
_ESTIMATE = _Weights(0.7, 0.3, 0.01, 0.9, 0.2, 0.038, 0.17, 0.0095, 2.6, 2.4e5, 3.4)
#: An estimate also follows paths, and looks at W for its probes: by variable, and by coefficient.
_PATHS, _LOOK = 4e6, (0.1, 0.15)
#: It searches again at so many probes.
_N_SEARCHED = 128
#: It holds so many copies of the states and controls under each outcome.
_COPIES = 7
#: The passes over the table for a common shock; and a matrix's cost beside its size, in its rows.
_COMMON_PASSES, _RULE_ROWS = 55, 700


class TabulatedWork:
    """A run ``like`` the scheme tells how many trials a search takes."""

    def __init__(self, scheme: Scheme, like: Run) -> None:
        operator: Any = scheme.operator
        layout, equations = layout_of(scheme.regressor, scheme.box), operator.equations
        assert layout is not None and layout.knots is not None
        self._operator, self._structure, self._like = operator, operator.structure, like
        self._widths = [degree + 1 for degree in layout.degrees]
        self._sizes = [len(knots) + k - 1 for knots, k in zip(layout.knots, layout.degrees)]
        integrator = integrator_for_each_shock(scheme.integrator, operator, scheme.seed)
        self._n_outcomes = operator.on_axes([], integrator).mesh.outcomes.size
        k = equations.n_controls - equations.n_action_columns
        self._trials, self._n_outputs, self._n_searches = 3.0 * (k + 1), 1, k**2 + 0.2
        if operator.traits.maximizes:
            self._trials = like.trials(1) or equations.n_choices
        else:
            self._n_outputs, self._n_searches = operator.n_tabulated, 1.2

    def of_steps(self, n_steps: int) -> float:
        calls = _STEP.calls * self._n_searches * max(len(self._operator.stages) - 1, 0)
        trials = self._like.trials(n_steps) or n_steps * self._trials
        return self._weighted(_STEP, n_steps, trials) + n_steps * calls

    def of_estimate(self) -> float:
        d, q, enumerates = len(self._sizes), self._n_outcomes, bool(self._structure.enumerated)
        n, n_changes = n_probes(d, q, self._trials), 2 * d + 4
        searches = n * (1 + enumerates) + _N_SEARCHED * n_changes * self._operator.traits.maximizes
        look = _LOOK[0] * (1 + d) + _LOOK[1] * self._n_outputs * math.prod(self._widths)
        probes = q * (n * n_changes + self._trials * searches) * look
        n_steps = d + 2 + 2 * enumerates
        trials = (self._like.estimates and self._like.estimate.trials) or n_steps * self._trials
        return self._weighted(_ESTIMATE, n_steps, trials) + _PATHS + probes

    def n_numbers(self) -> float:
        """Count what the estimate holds: the outcomes of each option, and its enriched tables."""
        operator, equations = self._operator, self._operator.equations
        n_options = 1 if equations.taste_shock is None else equations.n_choices
        of_outcomes = _COPIES * self._n_outcomes * n_options * equations.width
        of_tables = 4 * (len(self._sizes) + 4) * self._n_outputs
        return math.prod(self._sizes) * operator.space.n_cells * (of_outcomes + of_tables)

    def _weighted(self, by: _Weights, n_steps: int, n_trials: float) -> float:
        structure, equations, q = self._structure, self._operator.equations, self._n_outcomes
        fixed = () if equations.only_actions else structure.predetermined
        free = [width for j, width in enumerate(self._widths) if j not in fixed]
        coefficients, kernel = q * self._n_outputs * math.prod(free), structure.kernels[0]
        trial = by.model * equations.width + by.variable * q * (1 + len(free))
        n_listed = self._operator.space.n_dims - len(self._sizes)
        trial += by.coefficient * coefficients + by.listed * q * n_listed
        passes = (1 + _COMMON_PASSES * len(kernel.common)) * sum(self._sizes) * self._n_outputs
        passes *= min(len(structure.kernels), equations.n_choices * q)
        linear = by.product * coefficients + by.table * passes
        if is_finite_lived(self._operator):
            linear = by.swept_product * coefficients + by.swept_table * passes
        entries = sum(n * (n + _RULE_ROWS) for n, own in zip(self._sizes, kernel.own) if own)
        n_states = math.prod(self._sizes) * self._operator.space.n_cells
        step = n_states * (linear + by.node * equations.n_choices) + by.calls * self._n_searches
        step += by.matrix * len(structure.kernels) * entries
        return n_states * n_trials * trial + n_steps * step
