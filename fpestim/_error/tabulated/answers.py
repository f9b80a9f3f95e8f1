"""The value and the controls at states of the user's box, and how they move when W does."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.arrays import Array, nonzero
from ..._records import Fit
from ...operators import Batch
from ...operators._expectation import Expectation
from ...operators._mesh import Mesh
from ...operators._tabulated import Expecting
from ..values import relative_to_range
from .visits import probe_states

#: By the number of variables, the states at which the answers are compared.
_N_PROBES = {1: 2048, 2: 1024, 3: 1024}
_N_PROBES_BEYOND = 512
#: There are fewer if their trials would have more terms than this in all, but at least so many.
_MAX_TERMS, _FEWEST_PROBES = 2e6, 128
#: A probe costs at least so many trials, since it is looked at under each change.
_FEWEST_TRIALS = 10
#: A maximiser chooses again at this many probes for its controls, and as many for its value.
_N_SEARCHED = 64
#: The step of a difference in a control, as a share of its size.
_DIFFERENCE = 2e-3
#: A root need only be found to this share of its distance from the interpolated policy.
_SLACK = 0.01
#: A loss of value below this share of its size is rounding.
_ROUNDING = 1e-13
#: A control that stays below this share of its typical size is zero, and is measured against that.
_VANISHED = 1e-6
#: A probe that has no answer counts only if it is this share of the half-width inside the box.
_INSIDE = 1e-3
#: A jump is short if it leads to within so many nodes, and is below this share of a control's size.
_RIPPLE, _SHORT = 4, 0.1
#: A move is sudden if half of its cause makes less than this share of it, or leaves less.
_SUDDEN = 0.01

#: A change in W: ``weight`` times another expectation, less the solution's own if ``relative``.
Change = tuple[float, Expectation, bool]


class Moves(NamedTuple):
    """The largest relative move of any answer at each probe, and each change's share of it."""

    errors: Array
    shares: Array
    #: The largest move of f, without those of a maximiser's controls.
    of_f: float


def n_probes(n_dims: int, n_outcomes: int, n_trials: float) -> int:
    """Count the probes, if each takes so many trials with so many outcomes."""
    affordable = _MAX_TERMS / (n_outcomes * max(n_trials, _FEWEST_TRIALS))
    return int(np.clip(affordable, _FEWEST_PROBES, _N_PROBES.get(n_dims, _N_PROBES_BEYOND)))


class Answers:
    """``targets`` is f at the probes, and ``size`` the largest of each of its outputs."""

    def __init__(self, fit: Fit, W: Expectation, n_trials: float) -> None:
        operator: Any = fit.operator
        self._fit, self._operator, self._W = fit, operator, W
        n = n_probes(fit.space.domain.n_dims, operator.mesh.outcomes.size, n_trials)
        self.X = probe_states(fit, n)
        batch = operator.at_median(Batch.of(fit.space, self.X, None))
        self._batch = replace(batch, guess=fit.function(self.X), slack=_SLACK, linearizing=True)
        if operator.traits.maximizes:
            self._controls, value = operator.choose(W, self._batch, in_step=False)
            self.targets = value[:, None]
        else:
            self._controls = self.targets = operator.respond(W, self._batch)
        self._slopes = operator.slopes(W, self._batch, self.targets, {})
        size, typical = np.fmax.reduce(abs(self._controls), initial=0), fit.equations.scale
        self._sizes = size = np.where(size > _VANISHED * typical, size, typical)
        self.size = (
            nonzero(np.fmax.reduce(abs(self.targets))) if operator.traits.maximizes else size
        )

    @cached_property
    def _scales(self) -> Array:
        return self._operator.control_scales(self.X, self._controls, self._sizes)

    def failures(self) -> Array:
        """Return the probes inside the box that have no answer."""
        box = self._fit.space.domain
        interior = (abs(box.to_cube(self.X[:, : box.n_dims])) < 1 - _INSIDE).all(1)
        return self.X[interior & ~np.isfinite(self.targets).all(1)]

    def errors(self, changes: Sequence[Change], everywhere: bool) -> Moves:
        """A maximiser chooses again where the move seems large, or else ``everywhere``."""
        slopes = self._slopes
        moves = self._each(changes, lambda W: slopes.of(W(slopes.points, slopes.kernels)))
        if self._operator.traits.maximizes:
            known = np.isfinite(self.targets[:, 0])
            moves = relative_to_range(moves, self.targets, self.size[0], known)
        else:
            moves = moves / self.size
        errors, parts = abs(moves.sum(0)).max(1), abs(moves).max(2)
        of_f = float(errors.max())
        if self._operator.traits.maximizes:
            errors, parts, of_f = self._of_a_maximizer(changes, errors, parts, everywhere)
        return Moves(errors, parts / nonzero(parts.sum(0)), of_f)

    def moves_under(self, mesh: Mesh) -> Array:
        """Return the largest relative move of any answer at each probe, under other outcomes."""
        operator = self._operator.on_mesh(mesh)
        batch = operator.at_median(replace(self._batch, memory={}, guess=self.targets))
        if not operator.traits.maximizes:
            return np.nan_to_num(
                abs(operator.respond(self._W, batch) - self.targets) / self.size
            ).max(1)
        moves = self._choose_again(self._W, batch, np.arange(len(self.X)), climbs=True)
        return np.nan_to_num(np.fmax(*moves))

    def _each(self, changes: Sequence[Change], measure: Callable[[Any], Array]) -> Array:
        """Apply a linear measure to each change."""
        base = measure(self._W)
        return np.nan_to_num([k * (measure(W) - base * relative) for k, W, relative in changes])

    def _of_a_maximizer(
        self, changes: Sequence[Change], errors: Array, parts: Array, everywhere: bool
    ) -> tuple[Array, Array, float]:
        """Add the moves of the controls and the chances, choosing again where they seem large."""
        shifts = self._shifts(changes) / self._scales
        likely = abs(shifts.sum(0)).max(1)
        n_searched = len(errors) if everywhere else _N_SEARCHED
        rows = np.union1d(*(np.argsort(-size)[:n_searched] for size in (errors, likely)))
        own = 1 - sum(k for k, _, relative in changes if relative)

        def corrected(points: Array, kernels: Any, share: float = 1.0) -> Array:
            base = self._W(points, kernels)
            whole = own * base + sum(k * W(points, kernels) for k, W, _ in changes)
            return whole if share == 1 else base + share * (whole - base)

        halfway = partial(corrected, share=0.5)
        of_value, of_controls = self._choose_again(corrected, self._batch, rows, halfway)
        errors[rows] = np.fmax(errors[rows], of_value)
        of_f, steered = float(errors.max()), rows[of_controls > errors[rows]]
        errors[rows] = np.fmax(errors[rows], of_controls)
        parts[:, steered] = abs(shifts[:, steered]).max(2) + _ROUNDING
        return errors, parts, of_f

    def _shifts(self, changes: Sequence[Change]) -> Array:
        """Predict how each change moves each continuous control: its slope over the curvature."""
        equations, operator, y = self._fit.equations, self._operator, self._controls
        found = np.zeros((len(changes), *y.shape))
        if equations.only_actions or not len(rows := np.flatnonzero(np.isfinite(y).all(1))):
            return found
        lower, upper = equations.bounds(self.X[rows], y[rows])
        for i in range(equations.n_action_columns, y.shape[1]):
            h = _DIFFERENCE * np.minimum(self._sizes[i], upper[:, i] - lower[:, i])
            free = (y[rows, i] - h > lower[:, i]) & (y[rows, i] + h < upper[:, i])
            if not free.any():
                continue
            at, h = rows[free], h[free]
            sides = np.vstack([y[at] + np.outer(k * h, np.eye(y.shape[1])[i]) for k in (-1, 1)])

            def worth(W: Any, sides: Array = sides, at: Array = at) -> Array:
                return operator.worth(Expecting(W), self._batch, sides, np.tile(at, 2)).reshape(
                    2, -1
                )

            base = worth(self._W)
            middle = operator.worth(Expecting(self._W), self._batch, y[at], at)
            bend = np.maximum(2 * middle - base.sum(0), _ROUNDING * self.size)
            for n, (k, W, relative) in enumerate(changes):
                moved = W if relative else lambda *points, W=W: self._W(*points) + W(*points)
                found[n, at, i] = k * np.diff(worth(moved) - base, axis=0)[0] * h / (2 * bend)
        return np.nan_to_num(found, posinf=0, neginf=0)

    def _choose_again(
        self, W: Any, batch: Batch, rows: Array, halfway: Any = None, climbs: bool = False
    ) -> tuple[Array, Array]:
        """Return the moves of the value and the chances, and those of the controls.

        A choice that jumps, or that gains nothing, counts only by its value. It jumps if it goes to
        another hill, or if ``halfway`` to W it has made none or all of its move. But a short jump
        is between ripples of the spline, and counts in full.
        """
        operator, equations = self._operator, self._fit.equations
        batch, old, shifts = batch[rows], self._controls[rows], np.zeros(len(rows))
        if climbs:
            starts = self._batch.memory["starts"][:, rows]
            batch = replace(batch, hasty=True, memory={"starts": starts})
        new, value = operator.choose(W, batch, in_step=False)
        moves = abs(value - self.targets[rows, 0]) / self.size
        if equations.taste_shock is not None:
            chances = batch.memory["options"][1] - self._batch.memory["options"][1][:, rows]
            moves = np.fmax(moves, abs(chances).max(0))
        k = equations.n_action_columns
        at = np.flatnonzero((new[:, :k] == old[:, :k]).all(1) & (abs(new - old) > 0).any(1))
        if len(at):
            old, new = old[at], new[at]
            way = np.vstack([old, (old + new) / 2, new])
            here, half, there = operator.worth(Expecting(W), batch, way, np.tile(at, 3)).reshape(
                3, -1
            )
            rounding = _ROUNDING * self.size
            gradual = half - here >= (there - here) / 2 - rounding
            if halfway is not None:
                between = operator.choose(halfway, batch[at], in_step=False)[0]
                share = abs(between - old).sum(1) / abs(new - old).sum(1)
                gradual &= (share > _SUDDEN) & (share < 1 - _SUDDEN)
            short = self._are_close(rows[at], old, new) & (
                abs(new - old) < _SHORT * self._sizes
            ).all(1)
            counts = (gradual | short) & (there - here > rounding)
            shifts[at] = (abs(new - old) / self._scales[rows[at]]).max(1) * counts
        return moves, shifts

    def _are_close(self, rows: Array, *choices: Array) -> Array:
        """Mark the probes at which two choices lead to within a few nodes of each other."""
        x, fit = self.X[rows], self._fit
        one, other = (fit.equations.transition(x, y, fit.space.typical_eps(x, y)) for y in choices)
        gaps = [
            np.searchsorted(nodes, a) - np.searchsorted(nodes, b)
            for nodes, a, b in zip(self._operator.mesh.nodes, one.T, other.T)
        ]
        return np.max(np.abs(gaps), axis=0) <= _RIPPLE
