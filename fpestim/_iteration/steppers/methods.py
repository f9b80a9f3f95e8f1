"""The plain step, and the two fast steps without any safeguard."""

from typing import Protocol

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.krylov import AndersonHistory
from ..discretization.fixed import Discretization
from ..discretization.jacobian import Jacobian, make_jacobian
from ..discretization.types import Effort, Point

#: Anderson's history holds this many numbers, but between these counts of iterates.
_HISTORY_ENTRIES, _HISTORY_LENGTHS = 3e7, (5, 30)
#: If the outputs' sizes drift apart by this factor, the history weighs them wrongly.
_MAX_SCALE_DRIFT = 30
#: A linear solve may leave this share of what Newton's step will, were the last gain squared
#: (Eisenstat and Walker, 1996); but within these limits.
_FORCING, _FORCING_LIMITS = 0.3, (1e-4, 0.02)


class Stepper:
    """Proposes the next iterate: here, the targets, with damping.

    ``scale`` is always the size of each output.
    """

    #: Whether the last proposal was a fast step.
    accelerated = False
    #: Whether Newton's steps come from a factorised matrix.
    solves_directly = False

    def __init__(
        self, gamma: Discretization, damping: float, effort: Effort, has_accelerated: bool
    ) -> None:
        self._gamma, self._mixing = gamma, 1 - damping
        #: How exactly the next targets are needed.
        self.effort = effort
        #: Whether any fast step has led to the present iterate.
        self.has_accelerated = has_accelerated

    def plain(self, point: Point) -> Array:
        """Return the plain step from ``point``. Nothing is noted."""
        return point.targets if self._mixing == 1 else point.values + self._mixing * point.residual

    def propose(self, point: Point, scale: Array) -> Array:
        return self.plain(point)

    def propose_plain(self, point: Point, scale: Array) -> Array:
        """Propose the plain step, whatever the method."""
        return self.plain(point)

    def retreat(self) -> Array | None:
        """Return other values to try, after the operator has failed at the last ones."""
        return None

    def forget(self, relocated: bool) -> None:
        """Drop what is known of the map, which has changed; if ``relocated``, with its states."""

    def start_over(self, point: Point) -> Array:
        """Return the values to go on from, now that ``point`` has turned out to repel."""
        return self.plain(point)

    def jacobian(self, point: Point, scale: Array) -> Jacobian:
        """Return the map's derivative at ``point``, for a few products, in the cheapest way."""
        if self._gamma.operator.traits.costly_step:
            return make_jacobian(self._gamma, point, scale, self.effort)
        return Jacobian(self._gamma, point, scale, self.effort)


class Method(Protocol):
    effort: Effort
    patience: int  # How many steps without progress are tolerated.
    progress: float  # The factor by which the residual must fall to count as progress.

    def step(self, point: Point, scale: Array, mixing: float) -> Array | None: ...
    def reset(self, keep_slopes: bool) -> None: ...


class Anderson:
    """Anderson's (1965) mixing of the last iterates, which needs no derivative."""

    effort = Effort.ROUGH
    # It may wander for half the length of its history before that pays, and any gain counts.
    patience, progress = 15, 1.0

    def __init__(self) -> None:
        self._history: AndersonHistory | None = None
        self._last: Point | None = None
        self._scale = np.ones(0)

    def _outgrown(self, scale: Array) -> bool:
        drift = scale / self._scale
        return bool(drift.max() > _MAX_SCALE_DRIFT * drift.min())

    def step(self, point: Point, scale: Array, mixing: float) -> Array | None:
        if self._history is None or self._outgrown(scale):
            size = point.values.size
            length = int(np.clip(_HISTORY_ENTRIES / size, *_HISTORY_LENGTHS))
            self._history, self._scale = AndersonHistory(size, length), scale
        if self._last is not None:
            move, change = point.values - self._last.values, point.residual - self._last.residual
            self._history.add((move / self._scale).T.ravel(), (change / self._scale).T.ravel())
        self._last = point
        if not len(self._history):
            return None
        step = self._history.step((point.residual / self._scale).T.ravel(), mixing)
        return step.reshape(point.values.shape[::-1]).T * self._scale

    def reset(self, keep_slopes: bool) -> None:
        self._last, self._history = None, self._history if keep_slopes else None


class Newton:
    """Newton's method on the discretised map. For a Bellman equation it is policy iteration."""

    effort = Effort.BEFORE_LINEARIZING
    # Near a root it needs a handful of steps, and one that gains under a fifth is not near.
    patience, progress = 6, 0.8

    def __init__(self, gamma: Discretization) -> None:
        self._gamma = gamma
        #: That of the last step.
        self.jacobian: Jacobian | None = None
        self._norm = 0.0

    def step(self, point: Point, scale: Array, mixing: float) -> Array | None:
        self.jacobian = None  # Free the old one first.
        self.jacobian = make_jacobian(self._gamma, point, scale, self.effort)
        traits = self._gamma.operator.traits
        braked = traits.tabulates and getattr(self._gamma.operator.equations, "is_linear", True)
        doubtful = traits.monotone and traits.rate is None and not braked
        if doubtful and not self._contracts(self.jacobian, point):
            return None
        last, self._norm = self._norm, point.norm(scale)
        rtol = np.clip(_FORCING * (self._norm / last) ** 2 if last else 1.0, *_FORCING_LIMITS)
        return self.jacobian.newton_step(point.residual, float(rtol))

    @staticmethod
    def _contracts(jacobian: Jacobian, point: Point) -> bool:
        """Tell whether a monotone J contracts: if so, (I − J)⁻¹ keeps a positive vector positive.

        Where it does not, Newton's step heads for a root that repels, such as a value of zero.
        A constant shows it for bounded values, and the values themselves for those that grow.
        """
        weights = (np.ones_like(point.values), abs(point.values))
        return any((jacobian.newton_step(weight) > 0).all() for weight in weights)

    def reset(self, keep_slopes: bool) -> None:
        self.jacobian = None
