"""A problem's residual at fixed points, as a function of the coefficients ``(p, m)``."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn import config_context, get_config

from .._numerics.arrays import ALL, Array, even_slices, row_blocks
from .._numerics.derivatives import difference_steps, finite_differences
from .._numerics.newton import natural_residual
from .._numerics.resources import single_threaded_blas
from .._parts.approximation import Approximation
from .._parts.slopes import coefficient_slopes
from ..integrators import Rule
from ..operators import Batch, Sensitivity
from ..operators._equilibrium import BoundTimeIteration
from .equation import BoundEquation
from .functional import Differentiated

#: The numbers in one block's basis at next period's states, unless it is a single state.
_MAX_ENTRIES = 1e7


class FunctionalResiduals:
    def __init__(self, operator: BoundEquation, function: Approximation, X: Array) -> None:
        self.X = Batch.of(operator.space, X, None).X
        self.differentiated = Differentiated(partial(operator.evaluate, X=self.X), function)

    def __call__(self, coef: Array) -> Array:
        return self.differentiated(coef)

    def slopes(self, coef: Array) -> Iterator[tuple[slice, Any]]:
        """Blocks of points, each with its derivative, whose rows are ordered by equation."""
        yield ALL, self.differentiated.jacobian(coef)


class ModelResiduals:
    """A model's equations, with f as the policy today and tomorrow."""

    def __init__(
        self,
        operator: BoundTimeIteration,
        function: Approximation,
        X: Array,
        rule: Rule | None,
        n_workers: int,
    ) -> None:
        self.operator, self.function, self.X, self.n_workers = operator, function, X, n_workers
        self.batch = Batch.of(operator.space, X, rule)

    def _at(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Return the controls, the equations' residual, and that residual capped by the bounds."""
        equations = self.operator.equations
        with np.errstate(all="ignore"):
            y = self.function(batch.X)
            raw = self.operator.residual_at(self.function, batch, y, ALL)
            return y, raw, natural_residual(raw, y, equations.bounds(batch.X), equations.scale)

    def _map(self, func: Any, blocks: list[slice]) -> list[Any]:
        if self.n_workers == 1 or len(self.X) < 2000:
            return [func(self.batch[rows]) for rows in blocks]
        config = get_config()  # It is the calling thread's own.

        def work(rows: slice) -> Any:
            with config_context(**config):
                return func(self.batch[rows])

        with single_threaded_blas():
            return Parallel(self.n_workers, prefer="threads")(map(delayed(work), blocks))

    def __call__(self, coef: Array) -> Array:
        self.function.set_coefficients(coef)
        shares = even_slices(len(self.X), self.n_workers)
        return np.vstack([found[2] for found in self._map(self._at, shares)])

    def _block_slopes(self, batch: Batch) -> Any:
        """Differentiate the residual at some states, through today's controls and tomorrow's."""
        operator, f = self.operator, self.function
        scale = operator.equations.scale
        y, raw, capped = self._at(batch)
        with np.errstate(all="ignore"):
            system = partial(operator.residual_at, f, batch)
            today = finite_differences(
                system, y, np.arange(len(y)), difference_steps(y, scale), raw
            )[1]
            points, weights = operator.future_slopes(f, batch, y)
        binding = (capped != raw)[:, :, None]
        terms = [
            Sensitivity(batch.X, np.where(binding, np.diag(1 / scale), today)[None]),
            Sensitivity(points, np.where(binding, 0.0, weights)),
        ]
        return coefficient_slopes(f, terms)

    def slopes(self, coef: Array) -> Iterator[tuple[slice, Any]]:
        """Blocks of points, each with its derivative, whose rows are ordered by equation."""
        self.function.set_coefficients(coef)
        p, m = coef.shape
        width = p * max(m * m, self.batch.n_nodes)
        blocks = row_blocks(len(self.X), width // 16, int(np.clip(_MAX_ENTRIES / width, 1, 64)))
        for start in range(0, len(blocks), 4 * self.n_workers):
            some = blocks[start : start + 4 * self.n_workers]
            yield from zip(some, self._map(self._block_slopes, some))
