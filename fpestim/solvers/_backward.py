"""Finite horizons."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, squeeze_outputs
from .._validation import check_integer
from ..exceptions import DivergenceError
from ..integrators import Rule
from ..operators import Operator
from ..operators._base import Effort
from ..operators._batch import Batch, Function
from ._approximation import Approximation
from ._base import first_iterate
from ._defaults import default_approximators
from ._fixed_point import FixedPointSolver
from ._parts import bind_operator
from ._progress import progress_bar
from ._run import Run
from ._workers import Workers


@dataclass(repr=False, eq=False)
class Solution:
    """A fitted function, such as one period of a finite horizon. Calling it is ``predict``.

    Examples
    --------
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import TimeIteration
    >>> solver = FixedPointSolver(TimeIteration(BrockMirman()), init=lambda X: X)
    >>> backward_induction(solver, 1)[0].policy([[1.294]]).round(6)
    array([[1.]])
    """

    _operator: Operator
    _function: Approximation
    _decides_by: Function
    _rule: Rule | None

    @property
    def approximator_(self) -> Any:
        """The fitted approximator."""
        return self._function.estimator

    def predict(self, X: ArrayLike) -> Array:
        """The function f: ``(n,)`` for one output, ``(n, m)`` for more."""
        return squeeze_outputs(self._function(self._operator._space.check(X, "Solution.predict")))

    __call__ = predict

    def policy(self, X: ArrayLike) -> Array:
        """The controls, ``(n, m)``."""
        space = self._operator._space
        batch = Batch.of(space, space.check(X, "Solution.policy"), self._rule)
        with np.errstate(all="ignore"):
            return self._operator._policy(self._decides_by, batch)


def backward_induction(solver: FixedPointSolver, n_periods: int) -> list[Solution]:
    """Apply the solver's operator ``n_periods`` times, with ``init`` as the terminal function.

    Parameters
    ----------
    solver : FixedPointSolver
        It supplies the parts and is left unchanged. Its ``init`` is used as it is, without being
        fitted; the default for a value function is zero. Settings that concern convergence, and
        ``checkpoint``, play no part. In one or two dimensions the default approximator is a
        spline, since terminal functions often have kinks.
    n_periods : int

    Returns
    -------
    list of Solution
        In order of time: the first has been through the operator ``n_periods`` times, and the
        last once.

    Examples
    --------
    >>> from fpestim import Box
    >>> from fpestim.operators import FunctionOperator
    >>> annuity = FunctionOperator(lambda f, X: 1 + 0.5 * f(X), Box(0, 1))
    >>> [float(f([[0.5]])[0].round(6)) for f in backward_induction(FixedPointSolver(annuity), 3)]
    [1.75, 1.5, 1.0]
    """
    check_integer(n_periods, "n_periods")
    if not isinstance(solver, FixedPointSolver):
        raise TypeError(f"backward_induction takes a FixedPointSolver; got {solver!r}.")
    settings = solver._settings()
    operator, periods = bind_operator(solver.operator, None), []
    maximizes = operator._maximizes
    candidates = default_approximators(operator, solver.approximator, solver.sampler)
    with (
        Workers(operator, solver.n_jobs) as workers,
        progress_bar(solver.verbose, "backward_induction") as show,
        np.errstate(all="ignore"),
    ):
        run = Run(
            settings,
            operator,
            candidates[len(candidates) > 1],
            solver._draw_seed(operator),
            workers,
            0,
        )
        if run.simulates:
            raise ValueError("A finite horizon has no ergodic set: use a sampler of the box.")
        gamma, init = run.gamma, 0.0 if maximizes and solver.init is None else solver.init
        later = first_iterate(operator, gamma.batch, init)
        if not callable(later):
            gamma.function.fit(later)
            later = copy.deepcopy(gamma.function)
        for step in range(1, n_periods + 1):
            targets = workers.step(later, None, Effort.EXACT)
            if not np.isfinite(targets).all():
                raise DivergenceError(f"At iteration {step}, {gamma.explain(targets)}.")
            operator._n_outputs = targets.shape[1]
            gamma.function.fit(targets, tune=True)
            now = copy.deepcopy(gamma.function)
            periods.append(Solution(operator, now, later if maximizes else now, run.rule))
            later = now
            show(0.0)
    return periods[::-1]
