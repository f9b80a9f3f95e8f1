"""The first-order perturbation solution, as a start.

Around the steady state the model is A·[x′, y′] = B·[x, y]. A unique stable solution exists when
the pencil has as many stable roots as there are states (Blanchard and Kahn, 1980); their
invariant subspace, from the QZ decomposition, then gives y as a linear function of x.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from .._numerics.arrays import Array, nonzero
from .._numerics.newton import Bounds, natural_residual
from .._validation import describe_state
from ..problems._equations import EquilibriumEquations

#: The relative step of a central difference.
_STEP = 1e-6
#: The starts from which a steady state is sought, and the residual at which one is found.
_N_STARTS, _SOLVED = 8, 1e-9
_TO_ROUNDING = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-15, "max_nfev": 200}
#: In half-widths from the centre: a steady state further out than this lies outside the box.
_OUTSIDE = 1.01
#: A root this near the unit circle counts as stable, and a pair this small leaves it undefined.
_UNIT_ROOT, _VANISHING = 1e-6, 1e-10
#: Beyond this condition number, the stable roots do not span the states.
_SINGULAR = 1e9


class LinearizationError(ValueError):
    """The model has no unique stable linear solution, or none was found."""


@dataclass
class LinearPolicy:
    x: Array
    y: Array
    slope: Array

    def __call__(self, X: Array) -> Array:
        return self.y + (X - self.x) @ self.slope.T


class _Listed(NamedTuple):
    """The values of a finite law that are nearest to its mean, and the columns that they fill."""

    columns: Array
    values: Array

    @classmethod
    def of(cls, law: Any, columns: Array) -> "_Listed":
        distance = np.linalg.norm((law.values - law.mean) / nonzero(law.values.std(0)), axis=1)
        ordered = law.values[np.argsort(distance, kind="stable")]
        rank, n = np.linalg.matrix_rank(ordered - ordered[0]), 2 * law.n_dims + 1
        while np.linalg.matrix_rank(ordered[:n] - ordered[0]) < rank:
            n += 1
        return cls(columns, ordered[:n])


def _between_values(func: Callable[[Array], Array], inputs: Array, listed: list[_Listed]) -> Array:
    """Call ``func`` only at listed values, and interpolate linearly between them."""
    central = np.array(inputs)
    for columns, values in listed:
        central[:, columns] = values[0]
    found = np.array(base := func(central))
    for columns, values in listed:
        weights = (inputs[:, columns] - values[0]) @ np.linalg.pinv(values[1:] - values[0])
        for value, weight in zip(values[1:], weights.T):
            moved = np.array(central)
            moved[:, columns] = value
            found += weight[:, None] * np.where(np.isinf(base), 0.0, func(moved) - base)
    return found


class _Certain:
    """The model with its shocks at their mean, in variables of order one.

    A Markov chain is replaced by the linear law of motion that fits it best. A model may look
    up a finite law's values, so it is never called between them.
    """

    def __init__(self, equations: EquilibriumEquations) -> None:
        self.equations, space = equations, equations.space
        self.d, chain = space.n_dims, space.chain
        self.unit = np.concatenate(
            [space.domain.half_width, [] if chain is None else chain.value_range, equations.scale]
        )
        self.eps = np.zeros(space.shocks.n_dims)
        for group, columns in space.shocks.columns.items():
            self.eps[columns] = getattr(space.shocks, group).mean
        if chain is not None:
            root = np.sqrt(chain.stationary_distribution + 1e-12)[:, None]
            now = chain.values - chain.mean
            self.persistence = np.linalg.lstsq(root * now, root * (chain.transition_matrix @ now))[
                0
            ]
        #: For the columns of [x, eps] that take only listed values.
        self._listed = [
            _Listed.of(getattr(space.shocks, group), self.d + np.array(columns))
            for group, columns in space.shocks.columns.items()
            if group in ("chain", "finite", "lottery")
        ]
        if chain is not None:
            self._listed.insert(0, _Listed.of(chain, np.arange(self.d - chain.n_dims, self.d)))

    def gaps(self, now: Array, following: Array) -> Array:
        """Each row's errors in the law of motion and in the equations."""
        equations, d = self.equations, self.d
        now, following = now * self.unit, following * self.unit
        x, y, x_next, y_next = now[:, :d], now[:, d:], following[:, :d], following[:, d:]
        eps = np.tile(self.eps, (len(x), 1))
        if columns := equations.space.shocks.columns.get("chain"):
            eps[:, columns] = x_next[:, -len(columns) :]

        def evaluate(inputs: Array) -> Array:
            x, eps = inputs[:, :d], inputs[:, d:]
            ahead = np.hstack([x_next[:, : d - len(columns or ())], eps[:, columns or []]])
            residual = equations.residual(x, y, equations.integrand(x, y, ahead, y_next, eps))
            return np.hstack([equations.transition(x, y, eps), residual])

        found = _between_values(evaluate, np.hstack([x, eps]), self._listed)
        if columns:
            mean, k = self.eps[columns], len(columns)
            found[:, d - k : d] = mean + (x[:, -k:] - mean) @ self.persistence
        motion = (x_next - found[:, :d]) / self.unit[:d]
        return np.hstack(
            [motion, natural_residual(found[:, d:], y, self._bounds(x), equations.scale)]
        )

    def _bounds(self, x: Array) -> Bounds:
        if not self.equations.has_bounds or self.equations.space.chain is None:
            return self.equations.bounds(x)
        bounds: Any = self.equations.bounds
        found = _between_values(lambda x: np.hstack(bounds(x)), x, self._listed[:1])
        lower, upper = np.split(found, 2, axis=1)
        return lower, upper

    def slopes(self, point: Array, now: float, following: float) -> Array:
        """Central differences of ``gaps``, moving today, tomorrow or both."""
        h = _STEP * np.maximum(abs(point), 1)
        moves = np.vstack([np.diag(h), -np.diag(h)])
        up, down = np.split(self.gaps(point + now * moves, point + following * moves), 2)
        return (up - down).T / (2 * h)

    def steady_state(self) -> Array:
        """Solve for the deterministic steady state, from several starts if need be."""

        def gaps(point: Array) -> Array:
            return self.gaps(point[None], point[None])[0]

        states, closest = self.equations.probes[:_N_STARTS], np.inf
        for start in np.hstack([states, self.equations.guess(states)]) / self.unit:
            if not np.isfinite(gaps(start)).all():
                continue
            found = optimize.least_squares(
                gaps, start, lambda p: np.nan_to_num(self.slopes(p, 1, 1)), **_TO_ROUNDING
            )
            closest = min(closest, abs(found.fun).max())
            if closest < _SOLVED:
                return found.x
        raise LinearizationError(
            f'init="linear": no steady state of {self.equations.name} was found (the smallest '
            f"residual was {closest:.1e}). Centre the domain and initial_guess on it, or use "
            "another init."
        )


def misplaced_domain(equations: Any) -> str:
    """Return a sentence for a message, if the steady state lies outside the domain."""
    if not isinstance(equations, EquilibriumEquations) or equations.space.n_discrete:
        return ""
    model, space = _Certain(equations), equations.space
    try:
        x = (model.steady_state() * model.unit)[: space.domain.n_dims]
    except ValueError:
        return ""
    beyond = np.flatnonzero(abs(space.domain.to_cube(x[None]).T) > _OUTSIDE)
    names = [(space.names or ())[j] for j in beyond]
    return (
        f" The steady state lies outside the domain, at {describe_state(x[beyond], names)}: move "
        "the box there." * bool(names)
    )


def linear_policy(equations: Any) -> LinearPolicy:
    """Return the stable linear policy, or raise with the Blanchard-Kahn condition that fails."""
    if not isinstance(equations, EquilibriumEquations):
        raise LinearizationError(
            'init="linear" needs an EquilibriumModel, whose equations it linearises.'
        )
    if equations.space.n_discrete:
        raise LinearizationError('init="linear" cannot linearise a model with discrete states.')
    model = _Certain(equations)
    d, unit = model.d, model.unit
    with np.errstate(all="ignore"):
        point = model.steady_state()
        A, B = model.slopes(point, 0, 1), -model.slopes(point, 1, 0)
    x, y = np.split(point * unit, [d])
    where = f'init="linear": at the steady state {describe_state(x, equations.space.names)},'
    if not np.isfinite([A, B]).all():
        raise LinearizationError(f"{where} the equations cannot be differentiated.")

    def stable(alpha: Array, beta: Array) -> Array:
        return abs(alpha) < (1 + _UNIT_ROOT) * abs(beta)

    size = np.maximum(abs(np.hstack([A, B])).max(1, keepdims=True), 1e-300)
    _, _, alpha, beta, _, Z = linalg.ordqz(B / size, A / size, sort=stable, output="real")
    count = int(stable(alpha, beta).sum())
    failure = None
    if (abs(alpha) + abs(beta) < _VANISHING).any():
        failure = "the equations are not independent, and do not determine the controls"
    elif count > d:
        failure = (
            f"there are {count} stable roots for {d} states: too many, so the equilibrium is "
            "indeterminate"
        )
    elif count < d:
        failure = (
            f"there are {count} stable roots for {d} states: too few, so there is no stable "
            "solution and paths are explosive"
        )
    elif np.linalg.cond(Z[:d, :d]) > _SINGULAR:
        failure = "the rank condition does not hold: the stable roots do not span the states"
    if failure:
        raise LinearizationError(f"{where} the Blanchard-Kahn conditions fail: {failure}.")
    slope = np.linalg.solve(Z[:d, :d].T, Z[d:, :d].T).T
    return LinearPolicy(x, y, slope * unit[d:, None] / unit[:d])
