"""Behaviours that the solver adds to a part by wrapping it.

A wrapper is set once, where the need for it shows. Whatever only passes parts along, refines them
or stores them treats all wrappers alike.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.stencil import stencil_points
from ..samplers import Sampler
from ..spaces import Box
from .approximation import Approximation


@dataclass(frozen=True)
class Wrapper:
    """A part with a further behaviour."""

    inner: Any


class Capped(Wrapper):
    """An approximator whose value is nowhere higher than at the nearest point of the box.

    Beyond the box a tangent can promise a maximiser a gain without end.
    """


class FrozenCorrection(Wrapper):
    """An integrator whose full rule is used only now and then, to correct steps at the mean."""


class Homogeneous(Wrapper):
    """A linear operator with a line of fixed points through zero, as one that moves a density."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Unpickling asks before there is an inner operator.
            raise AttributeError(name)
        return getattr(self.inner, name)


class Stencil(Sampler):
    """The fewest states that determine a quadratic, which is then fitted without factorising."""

    def sample(self, domain: Box) -> Array:
        return domain.from_cube(stencil_points(domain.n_dims))


def unwrapped(part: Any) -> Any:
    """Return the part itself, without its wrapper if it has one."""
    return part.inner if isinstance(part, Wrapper) else part


def wrapped_like(old: Any, new: Any) -> Any:
    """Put a new part into the wrapper of the old one, if that has one."""
    return type(old)(new) if isinstance(old, Wrapper) else new


class CappedApproximation(Approximation):
    """The function of a ``Capped`` approximator. The value is its first output."""

    def __call__(self, X: Array, n_nodes: int = 1) -> Array:
        return super().__call__(self._within_cap(X))

    def _within_cap(self, X: Array) -> Array:
        """Move each state at which the value would rise beyond the box to the nearest within it."""
        box, value = self.space.domain, super().__call__
        nearest = np.array(X)
        nearest[:, : box.n_dims] = np.clip(X[:, : box.n_dims], box.lower, box.upper)
        rows = np.flatnonzero((nearest != X).any(1))
        if len(rows):
            falls = rows[~(value(X[rows]) > value(nearest[rows]))[:, 0]]
            nearest[falls] = X[falls]
        return nearest

    def basis_matrix(self, X: Array) -> Any:
        return super().basis_matrix(self._within_cap(X) if self.n_outputs else X)

    def averaged(self) -> None:
        """The cap is not linear in the coefficients, so they cannot be averaged first."""

    def shared_by(self, X: Array, n_nodes: int) -> int:
        """The cap differs by cell, so no two nodes share their continuous states."""
        return 1

    def uncapped(self) -> Approximation:
        """Return the same fit without its cap, for evaluation only."""
        return Approximation(self.estimator, self.space, n_outputs=self.n_outputs)


def approximation_type(approximator: Any) -> type[Approximation]:
    """Return the class that makes a function of this approximator."""
    return CappedApproximation if isinstance(approximator, Capped) else Approximation
