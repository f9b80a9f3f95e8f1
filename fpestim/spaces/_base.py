"""What every probability law offers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._numerics.arrays import Array


class Value:
    """An immutable object that is compared and printed by its constructor's arguments."""

    _arguments: tuple[str, ...] = ()

    @property
    def arguments(self) -> dict[str, Array]:
        """The arguments from which an equal object is built."""
        return {name: getattr(self, name) for name in self._arguments}

    def _key(self) -> tuple[Any, ...]:
        return (type(self), *[(a.shape, (a + 0.0).tobytes()) for a in self.arguments.values()])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __deepcopy__(self, memo: Any) -> Any:
        return self

    def __repr__(self) -> str:
        def text(values: Array) -> str:
            words = np.array2string(
                values, separator=", ", threshold=50, formatter={"float_kind": "{:.6g}".format}
            )
            return " ".join(words.split())

        arguments = ", ".join(f"{name}={text(value)}" for name, value in self.arguments.items())
        return f"{type(self).__name__}({arguments})"


class Law(ABC):
    """A law of independent draws. ``n_dims`` is the length of a draw."""

    n_dims: int
    mean: Array

    @abstractmethod
    def from_uniform(self, U: Array) -> Array:
        """Map points of the unit cube, ``(n, n_dims)``, to points with this law."""

    def log_density(self, points: Array) -> Array:
        """The logarithm of the density at points ``(n, n_dims)``."""
        raise ValueError(f"{self!r} has no density.")

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """``n`` random points, ``(n, n_dims)``."""
        return self.from_uniform(rng.uniform(2.0**-53, 1.0, (n, self.n_dims)))
