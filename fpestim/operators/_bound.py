"""An operator as a solver sees it: a checked problem, with the traits that it declares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, nonzero
from .._numerics.newton import clip
from .._validation import check_integer, check_number, check_option
from ..integrators import Rule
from ..problems._bellman import equations_for
from ..problems._models import Model
from ..problems._space import StateSpace, pick
from ..problems._stages import Stage, find_stages
from ..spaces import MarkovChain
from ..spaces._box import check_box
from ..spaces._laws import as_law
from ..spaces._shocks import Shocks
from ._batch import Batch, Function, Sensitivity, constant_function


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a solver may assume of an operator. The defaults assume nothing.

    Parameters
    ----------
    represents : {"function", "policy", "unclipped", "expectation", "value"}, default="function"
        What f is. An unclipped policy goes on past the bounds, and is never shown.
        A value is maximised over, so its fit is guarded where it is extrapolated, and
        over a finite horizon the policy looks at next period's f.
    monotone : bool, default=False
        A larger f never gives a smaller Γf. Newton's steps are then taken at full length.
    costly_step : bool, default=False
        A step costs far more than applying its linearisation, so that Newton's method pays.
    rate : float, optional
        A known modulus of contraction. The error estimate never assumes a faster one.
    linearizes : bool, default=False
        The operator implements ``linearize``. Otherwise whole steps are differenced.
    pointwise : bool, default=False
        A target does not depend on which other states are in the batch. Otherwise the solver
        tries that out before it splits the states among workers.
    looks_ahead : bool, default=False
        A target depends on f only at next period's states. A discrete value that never comes back,
        such as an age, is then solved in one step.
    averages_noise : bool, default=False
        Targets are plain expectations by ``Batch.average``, so ``RealizedShock`` does not bias a
        fit to them.
    takes_line : bool, default=False
        A step on all knots of a linear spline at once is cheap. That is then the default
        approximator, ``Batch.line`` holds its knots, and plain steps follow each of Newton's.
    hidden : bool, default=False
        f is only a means to the policy: ``predict`` gives the policy, and errors are measured in
        it alone. An unclipped policy is always hidden.
    tabulates : bool, default=False
        Only the expectation of f is interpolated, as under ``PostDecision`` and its subclasses.
    roles : tuple of str, optional
        The role of each output of f, if they differ. The first are ``represents``, and the rest
        ``"auxiliary"``: functions that are iterated beside them, and never maximised or clipped.

    Examples
    --------
    >>> Traits(represents="value", monotone=True, rate=0.95).linearizes
    False
    """

    represents: str = "function"
    monotone: bool = False
    costly_step: bool = False
    rate: float | None = None
    linearizes: bool = False
    pointwise: bool = False
    looks_ahead: bool = False
    averages_noise: bool = False
    takes_line: bool = False
    hidden: bool = False
    roles: tuple[str, ...] = ()
    tabulates: bool = False

    def __post_init__(self) -> None:
        kinds = "function", "policy", "unclipped", "expectation", "value"
        check_option(self.represents, "represents", kinds)
        if self.rate is not None:
            check_number(self.rate, "rate", 0)
        n_main = self.roles.count(self.represents)
        expected = (self.represents,) * n_main + ("auxiliary",) * (len(self.roles) - n_main)
        if self.roles and (tuple(self.roles) != expected or not n_main):
            raise ValueError(
                f'roles must list {self.represents!r}, and then "auxiliary"; got {self.roles!r}.'
            )

    @property
    def main_outputs(self) -> slice:
        """The outputs of f that are not auxiliary."""
        return slice(self.roles.count(self.represents) or None)

    @property
    def predicts_policy(self) -> bool:
        """Whether ``predict`` gives the policy although f is something else."""
        return self.hidden or self.represents == "unclipped"

    @property
    def maximizes(self) -> bool:
        """Whether f is a value, over which a choice is maximised."""
        return self.represents == "value"


class BoundOperator:
    """A checked problem: what ``Operator.bind`` returns, and all that a solver uses.

    A subclass implements ``step``, and may override any other method. In all of them f maps
    ``(n, d)`` to ``(n, m)``, and NaN in a result means that it does not exist at that state.
    They may run in several threads at once, so what must last goes in ``batch.memory``.

    Parameters
    ----------
    problem : EquilibriumModel, BellmanModel or Box
        A model, or the domain of a problem that has none.
    measure : law, optional
        Without a model, what ``batch.rule`` integrates against.
    n_outputs : int, optional
        The number of columns of f. By default it is read from the first iterate and result.
    names : tuple of str, optional
        Without a model, the names of the variables.

    Attributes
    ----------
    traits : Traits
    space
        The states: their ``domain``, ``names`` and ``n_dims``; and the ``law`` and ``chain``.
    equations
        The model, or ``None``. It has the model's methods, which here return checked ``(n, k)``
        arrays, with ``guess`` for ``initial_guess``. Its ``transition`` gives full states.
    n_outputs : int or None

    Examples
    --------
    >>> from fpestim import Box
    >>> from fpestim.operators import FunctionOperator
    >>> bound = FunctionOperator(lambda f, X: 1 + f(X) / 2, Box(0, 1)).bind()
    >>> bound.step(lambda X: X, bound.batch([[0.0], [1.0]])).ravel()
    array([1. , 1.5])
    """

    traits = Traits()

    def __init__(
        self,
        problem: Any,
        *,
        measure: Any = None,
        n_outputs: int | None = None,
        names: tuple[str, ...] | None = None,
    ) -> None:
        self.equations: Any = None
        if isinstance(problem, Model):
            self.equations = equations_for(problem)
            self.space: StateSpace = self.equations.space
        else:
            as_given = measure is None or isinstance(measure, MarkovChain)
            law = measure if as_given else as_law(measure)
            self.space = StateSpace(check_box(problem), Shocks.single(law), names)
        self.n_outputs = None if n_outputs is None else check_integer(n_outputs, "n_outputs")

    @property
    def name(self) -> str:
        """What messages call the problem."""
        return type(self).__name__ if self.equations is None else self.equations.name

    @cached_property
    def stages(self) -> list[Stage]:
        """The groups of discrete values, in the order in which they can be solved."""
        return find_stages(self.equations) if self.space.n_discrete else []

    def batch(self, X: ArrayLike, rule: Any = None) -> Batch:
        """The states ``X``, checked, with a rule for the shocks. A Markov chain needs none."""
        if rule is None and self.space.law is not None:
            law = "measure" if self.equations is None else "model.shocks"
            raise ValueError(f"This problem has shocks: pass rule=integrator.rule({law}).")
        rule = None if rule is None else _for_the_law(Rule(*map(np.asarray, rule)), self.space)
        return Batch.of(self.space, self.space.check(X, self.name), rule)

    def start(self, batch: Batch, policy: Function | None = None) -> Function | Array:
        """The default first iterate: a function, or its values at the batch's states.

        ``policy``, if the solver has one, is a good guess at the model's controls.
        """
        return constant_function(np.zeros(self.n_outputs or 1))

    def step(self, f: Function, batch: Batch) -> Array:
        """Γf at the batch's states, ``(n, m)``."""
        raise NotImplementedError(f"{type(self).__name__} must define step(f, batch).")

    def policy(self, f: Function, batch: Batch) -> Array:
        """The model's controls at the batch's states. By default f itself, within the bounds."""
        if self.equations is None:
            raise TypeError(f"{self.name} has no model, and so no controls: use predict.")
        return clip(f(batch.X)[:, self.traits.main_outputs], self.equations.bounds(batch.X))

    def options(self, f: Function, batch: Batch) -> tuple[Array, Array]:
        """The controls ``(a, n, k)`` that may be chosen, and their probabilities ``(a, n)``.

        With taste shocks there is one option per action. Otherwise ``policy`` is the only one.
        """
        return self.policy(f, batch)[None], np.ones((1, len(batch.X)))

    def residuals(self, f: Function, batch: Batch, following: Function, size: Array) -> Array:
        """How far f is from solving the problem at the batch's states, unit-free.

        ``following`` is next period's function, which at a fixed point is f. By default this is
        Γ(following) − f, relative to ``size``, the largest value of each output of f.
        """
        return (self.step(following, batch) - f(batch.X)) / nonzero(size)

    def linearize(self, f: Function, batch: Batch, targets: Array) -> list[Sensitivity]:
        """The derivative of ``step``, as terms that add up; declare it in ``traits``.

        It is called after ``step`` on the same f and batch, with the ``targets`` that it gave.
        """
        raise NotImplementedError(
            f"{type(self).__name__} declares linearizes=True, so it must define "
            "linearize(f, batch, targets)."
        )

    def linearize_on_line(self, batch: Batch) -> Callable[[Array], Array] | None:
        """If ``batch.line`` gives one: the last step's derivative by f's values at the states.

        It maps a change ``(n,)`` in those to the change in the targets.
        """
        return None

    def line_knots(self, n_knots: int) -> Array:
        """With ``takes_line``: where a linear spline's first knots go. By default, evenly."""
        return np.linspace(self.space.domain.lower[0], self.space.domain.upper[0], n_knots)

    def control_scales(self, x: Array, y: Array, size: Array) -> Array:
        """The sizes against which errors in a maximiser's controls ``y`` are measured at ``x``.

        ``size`` is the largest value of each control, and is the default.
        """
        return np.broadcast_to(size, y.shape)

    def refute(
        self, X: Array, values: Array, size: float, policy: Function
    ) -> tuple[Array, str, str] | None:
        """Show that a fixed point, with these values at ``X``, is not a solution of the problem.

        The result is a state, what is wrong there, and a remedy; by default ``None``. ``size`` is
        the largest value that f has had.
        """
        return None

    def describe_failure(self) -> str:
        """What NaN in a step means, as the start of a sentence that goes on to name the state."""
        return "the operator's result is not finite"


def drawn_controls(operator: BoundOperator, f: Function, batch: Batch, draws: Array) -> Array:
    """The controls that are taken, given one period of ``space.draw``."""
    if not operator.space.draws_actions:
        return operator.policy(f, batch)
    options, chances = operator.options(f, batch)
    found = options[pick(chances.T, draws[:, -1]), np.arange(len(draws))]
    return np.where(np.isnan(chances[0])[:, None], np.nan, found)


def _for_the_law(rule: Rule, space: StateSpace) -> Rule:
    """A rule for all of a model's shocks, reduced to those that are not summed exactly."""
    if space.law is None or rule.nodes.shape[1:] == (space.law.n_dims,) or space.shocks.is_plain:
        return rule
    nodes, same = np.unique(rule.nodes[:, space.shocks.columns["law"]], axis=0, return_inverse=True)
    return Rule(nodes, np.bincount(same.ravel(), rule.weights))
