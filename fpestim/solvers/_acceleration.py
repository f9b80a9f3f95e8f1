"""How to get from one iterate to the next: the plain step, or a safeguarded faster one.

A fast step is a gamble. It is dropped when it runs against the plain step, shortened when the
operator fails there, and abandoned for a spell of plain steps when it stops paying. Spells grow
longer each time, so at worst the iteration becomes the plain one.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._numerics.arrays import Array
from .._numerics.krylov import AndersonHistory
from ..operators._base import Effort
from ._discretization import Discretization
from ._jacobian import Jacobian, is_direct, make_jacobian, newton_pays


@dataclass
class Point:
    values: Array
    targets: Array

    def __post_init__(self) -> None:
        self.residual = self.targets - self.values

    def norm(self, scale: Array) -> float:
        return float(np.linalg.norm(self.residual / scale))


class Plain:
    """The textbook iteration, with damping."""

    #: Whether the last proposal, and whether any proposal, was a fast step.
    jumped = has_jumped = False
    #: Whether Newton's steps come from a factorised matrix.
    solves_directly = False

    def __init__(self, gamma: Discretization, damping: float) -> None:
        self.gamma, self.mixing = gamma, 1 - damping
        self.last: Point | None = None

    def plain(self, point: Point) -> Array:
        return point.targets if self.mixing == 1 else point.values + self.mixing * point.residual

    def plain_from(self, point: Point, scale: Array) -> Array:
        """Propose the plain step, whatever the method."""
        self.last, self.scale, self.jumped = point, scale, False
        return self.plain(point)

    def propose(self, point: Point, scale: Array) -> Array:
        return self.plain(point)

    def retreat(self) -> Array | None:
        """Somewhere else to try, after the operator failed at the last proposal."""
        return None

    def forget(self) -> None:
        """The map has changed."""

    def start_over(self, point: Point) -> Array:
        """Where to go on from, now that ``point`` has turned out to repel the plain iteration."""
        self.has_jumped = False
        return self.plain(point)

    def jacobian(self, point: Point, scale: Array) -> Jacobian:
        if self.gamma.operator._maximizes:
            return make_jacobian(self.gamma, point.values, point.targets, scale)
        return Jacobian(self.gamma, point.values, point.targets, scale)


class Method(Protocol):
    patience: int  # How many steps without progress are tolerated.
    progress: float  # The factor by which the residual must fall to count as progress.

    def step(self, point: Point, scale: Array, mixing: float) -> Array | None: ...
    def reset(self, keep_slopes: bool) -> None: ...


class Anderson:
    patience, progress = 15, 1.0

    def __init__(self) -> None:
        self.history: AndersonHistory | None = None
        self.last: Point | None = None
        self.scale = np.ones(0)

    def step(self, point: Point, scale: Array, mixing: float) -> Array | None:
        drift = None if self.history is None else scale / self.scale
        if self.history is None or drift is None or drift.max() > 30 * drift.min():
            size = point.values.size
            self.history, self.scale = AndersonHistory(size, int(np.clip(3e7 / size, 5, 30))), scale
        if self.last is not None:
            move, change = point.values - self.last.values, point.residual - self.last.residual
            self.history.add((move / self.scale).T.ravel(), (change / self.scale).T.ravel())
        self.last = point
        if not len(self.history):
            return None
        step = self.history.step((point.residual / self.scale).T.ravel(), mixing)
        return step.reshape(point.values.shape[::-1]).T * self.scale

    def reset(self, keep_slopes: bool) -> None:
        self.last, self.history = None, self.history if keep_slopes else None


class Newton:
    patience, progress = 6, 0.8

    def __init__(self, gamma: Discretization) -> None:
        self.gamma = gamma
        self.jacobian: Jacobian | None = None

    def step(self, point: Point, scale: Array, mixing: float) -> Array | None:
        self.jacobian = None  # Free the old one first.
        self.jacobian = make_jacobian(self.gamma, point.values, point.targets, scale)
        return self.jacobian.newton_step(point.residual)

    def reset(self, keep_slopes: bool) -> None:
        self.jacobian = None


class Safeguarded(Plain):
    def __init__(self, gamma: Discretization, damping: float, name: str) -> None:
        super().__init__(gamma, damping)
        self.name, self.generation = name, gamma.generation
        self.method: Method | None = None
        self.best: Point | None = None
        #: The latest iterate that plain steps alone have led to.
        self.anchor: Point | None = None
        self.on_plain_path = True
        self.spell, self.next_spell, self.misses, self.failures = 0, 3, 0, 0
        self.norm_at_fallback, self.peak, self.caution = np.inf, 0.0, 1.0
        self.escaping = False

    def _choose(self, point: Point) -> Method:
        m = point.values.shape[1]
        if self.name == "newton" or (self.name == "auto" and newton_pays(self.gamma, m)):
            self.gamma.effort = Effort.BEFORE_LINEARIZING
            self.solves_directly = is_direct(self.gamma, m)
            return Newton(self.gamma)
        self.gamma.effort = Effort.ROUGH
        return Anderson()

    def propose(self, point: Point, scale: Array) -> Array:
        self.method = self.method or self._choose(point)
        if self._overshot(point, scale) and (shorter := self.retreat()) is not None:
            return shorter
        previous, was_plain = self.last, not self.jumped
        self.last, self.scale, self.failures, self.jumped = point, scale, 0, False
        self.anchor = point if self.on_plain_path else self.anchor
        norm = point.norm(scale)
        if was_plain and previous is not None:
            flipped = np.vdot(point.residual / scale, previous.residual / scale) < 0
            if flipped and norm > 0.9 * previous.norm(scale) and (self.spell or self.escaping):
                self.mixing = max(self.mixing / 2, 1e-3)
        if self.escaping:  # Stay plain until the iteration has left the repelling root behind.
            self.peak = max(self.peak, norm)
            self.escaping = norm > self.caution * self.peak
        if self.spell or self.escaping:
            self.spell, self.best = max(self.spell - 1, 0), None
            return self.plain(point)

        if self.best is None or norm < self.method.progress * self.best.norm(scale):
            self.best, self.misses = point, 0
        elif was_plain:
            self.best = point
        else:
            self.misses += 1
            if self.misses > self.method.patience or norm > 1e4 * self.best.norm(scale):
                return self._fall_back()
        step = self.method.step(point, scale, self.mixing)
        if step is None or not self._is_safe(step / scale, point.residual / scale):
            return self.plain(point)
        if self.gamma.operator._equations is not None and not self.gamma.operator._maximizes:
            # A model's equations have other roots, and a long step can land among them.
            step = step / max(
                abs(step / scale).max() / max(0.3, abs(point.residual / scale).max()), 1.0
            )
        self.jumped = self.has_jumped = True
        self.on_plain_path, self.step = False, step
        return point.values + step

    def _overshot(self, point: Point, scale: Array) -> bool:
        """Whether a fast step led far astray. Policy iteration may, and always comes back."""
        if not self.jumped or self.last is None or self.gamma.operator._maximizes:
            return False
        before, after = (abs(p.residual / scale).max() for p in (self.last, point))
        return bool(after > max(1.5 * before, 0.03))

    def _is_safe(self, step: Array, residual: Array) -> bool:
        """Towards a repelling root the fast step runs against the plain one.

        So does a short step that cancels a spurious mode; the final test tells the two apart.
        """
        along = np.vdot(step, residual)
        return bool(
            np.isfinite(along) and (along > 0 or (self.caution == 1 and abs(step).max() < 0.01))
        )

    def _fall_back(self) -> Array:
        origin = self.best or self.last
        assert origin is not None and self.anchor is not None and self.method is not None
        norm = origin.norm(self.scale)
        if norm > 0.5 * self.norm_at_fallback and norm > 1e-5:
            origin, norm, self.on_plain_path = self.anchor, np.inf, True
        self.norm_at_fallback, self.spell, self.next_spell = (
            norm,
            self.next_spell,
            2 * self.next_spell,
        )
        self.method.reset(keep_slopes=False)
        self.last, self.best, self.jumped = origin, None, False
        return self.plain(origin)

    def retreat(self) -> Array | None:
        self.failures += 1
        if self.last is None:
            return None
        if self.jumped:
            if self.failures > 4:
                return self._fall_back()
            plain = self.plain(self.last)
            return plain + 0.3**self.failures * (self.last.values + self.step - plain)
        if not self.on_plain_path:
            self.norm_at_fallback = 0.0
            if self.last.norm(self.scale) > 1e-5:
                return self._fall_back()
        self.mixing /= 2
        return self.plain(self.last) if self.mixing > 0.01 else None

    def forget(self) -> None:
        if self.method is not None:
            self.method.reset(keep_slopes=True)
        if self.generation != self.gamma.generation:
            self.generation, self.on_plain_path, self.jumped = self.gamma.generation, True, False
            self.method = self.anchor = self.last = None
        self.best, self.norm_at_fallback = None, np.inf

    def start_over(self, point: Point) -> Array:
        self.anchor, self.method = self.anchor or point, None
        self.escaping, self.peak, self.caution = True, 0.0, self.caution * 0.03
        self.on_plain_path, self.jumped, self.has_jumped = True, False, False
        self.last, self.best = self.anchor, None
        return self.plain(self.anchor)

    def jacobian(self, point: Point, scale: Array) -> Jacobian:
        if not isinstance(self.method, Newton):
            return super().jacobian(point, scale)
        known = self.method.jacobian
        if known is not None and (abs(known.values - point.values) / scale).max() < 1e-4:
            return known
        return make_jacobian(self.gamma, point.values, point.targets, scale)
