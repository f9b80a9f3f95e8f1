"""When an approximator chooses its hyperparameters again."""

import numpy as np

#: Tune as the error passes each of these: the targets are then that close to their final shape.
_ERRORS = (3e-2, 1e-3, 1e-5)
#: Poor hyperparameters can themselves keep the error up, so tune at these iterations too,
_ITERATIONS = (10, 20, 40)
#: unless the error has come down to this.
_UNDER_WAY = 1e-3
#: Tunings at convergence. Each may move the fixed point; only a frozen map can converge.
_MAX_FINAL = 4
#: A run that is this long would need as long again to settle after each, and affords only one.
_LONG_RUN = 60


class Retuning:
    """``plan`` is the solver's ``retune``. ``level`` and ``n_final`` say how far it has come."""

    def __init__(
        self, plan: str | tuple[int, ...], tol: float, level: float = np.inf, n_final: int = 0
    ) -> None:
        self.plan, self.tol, self.level, self.n_final = plan, tol, level, n_final

    def due(self, iteration: int, error: float) -> bool:
        """Tell whether to tune after this iteration, and note the milestones that it has passed."""
        if not isinstance(self.plan, str):
            return iteration in self.plan
        passed = [level for level in _ERRORS if error <= level < self.level]
        self.level = min([self.level, *passed])
        if error <= self.tol and self.n_final < (_MAX_FINAL if iteration < _LONG_RUN else 1):
            self.n_final += 1
            return True
        return bool(passed) or (iteration in _ITERATIONS and self.level > _UNDER_WAY)
