"""An operator as a solver sees it: a checked problem, with the traits that it declares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, nonzero
from .._numerics.newton import clip
from .._validation import check_integer, check_number, check_option
from ..integrators import Rule
from ..problems._equations import equations_for
from ..problems._models import Model
from ..problems._space import StateSpace
from ..spaces import MarkovChain
from ..spaces._box import check_box
from ..spaces._laws import as_law
from ._batch import Batch, Function, Sensitivity, constant_function


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a solver may assume of an operator. The defaults assume nothing.

    Parameters
    ----------
    represents : {"function", "policy", "expectation", "value"}, default="function"
        What f is. A value is maximised over, so its fit is guarded where it is extrapolated, and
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
    averages_noise : bool, default=False
        Targets are plain expectations by ``Batch.average``, so ``RealizedShock`` does not bias a
        fit to them.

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
    averages_noise: bool = False

    def __post_init__(self) -> None:
        check_option(self.represents, "represents", ("function", "policy", "expectation", "value"))
        if self.rate is not None:
            check_number(self.rate, "rate", 0)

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
        The states: their ``domain``, ``names`` and ``n_dims``, and the ``law`` or ``chain``.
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
            self.space = StateSpace(check_box(problem), law, names=names)
        self.n_outputs = None if n_outputs is None else check_integer(n_outputs, "n_outputs")

    @property
    def name(self) -> str:
        """What messages call the problem."""
        return type(self).__name__ if self.equations is None else self.equations.name

    def batch(self, X: ArrayLike, rule: Any = None) -> Batch:
        """The states ``X``, checked, with a rule for the shocks. A Markov chain needs none."""
        if rule is None and self.space.law is not None:
            law = "measure" if self.equations is None else "model.shocks"
            raise ValueError(f"This problem has shocks: pass rule=integrator.rule({law}).")
        rule = None if rule is None else Rule(*map(np.asarray, rule))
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
        return clip(f(batch.X), self.equations.bounds(batch.X))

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

    def describe_failure(self) -> str:
        """What NaN in a step means, as the start of a sentence that goes on to name the state."""
        return "the operator's result is not finite"
