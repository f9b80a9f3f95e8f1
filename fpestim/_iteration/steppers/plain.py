"""The textbook iteration, which is also the interface of every stepper."""

from ..._numerics.arrays import Array
from ..discretization import Discretization, Effort, Jacobian, Point, make_jacobian


class Stepper:
    """Proposes the next iterate: here, the targets, with damping.

    ``scale`` is always the size of each output.
    """

    #: Whether the last proposal was a fast step.
    jumped = False
    #: Whether Newton's steps come from a factorised matrix.
    solves_directly = False

    def __init__(
        self, gamma: Discretization, damping: float, effort: Effort, has_jumped: bool
    ) -> None:
        self._gamma, self._mixing = gamma, 1 - damping
        #: How exactly the next targets are needed.
        self.effort = effort
        #: Whether any fast step has led to the present iterate.
        self.has_jumped = has_jumped

    def plain(self, point: Point) -> Array:
        """The plain step from ``point``. Nothing is noted."""
        return point.targets if self._mixing == 1 else point.values + self._mixing * point.residual

    def propose(self, point: Point, scale: Array) -> Array:
        return self.plain(point)

    def propose_plain(self, point: Point, scale: Array) -> Array:
        """Propose the plain step, whatever the method."""
        return self.plain(point)

    def retreat(self) -> Array | None:
        """Somewhere else to try, after the operator failed at the last proposal."""
        return None

    def forget(self, relocated: bool) -> None:
        """The map has changed; if ``relocated``, so have the states."""

    def start_over(self, point: Point) -> Array:
        """Where to go on from, now that ``point`` has turned out to repel the plain iteration."""
        return self.plain(point)

    def jacobian(self, point: Point, scale: Array) -> Jacobian:
        """The map's derivative at ``point``, for a few products, in the cheapest way."""
        if self._gamma.operator.traits.costly_step:
            return make_jacobian(self._gamma, point, scale, self.effort)
        return Jacobian(self._gamma, point, scale, self.effort)
