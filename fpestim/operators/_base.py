"""Operators as users give them to a solver: parameters, and the way to a bound operator."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Array, squeeze_outputs
from .._rebuilding import Rebuildable, up_to_date
from .._refusals import calls_the_user
from .._validation import check_states, column_names
from ..integrators import Rule
from ..problems import BellmanModel
from ..spaces._box import Box, bounding_box
from ._applied import Applied, Overridden
from ._batch import CheckedCallable
from ._bound import BoundOperator
from ._bound_bellman import BoundBellman
from ._bound_equilibrium import BoundEquilibrium


class Operator(Rebuildable):
    """The base of all operators. A subclass implements ``apply``.

    Attributes
    ----------
    domain : Box or None
        Without one, ``fit`` needs points and takes their bounding box.
    measure : law or None
        With one, ``apply`` receives an integration rule for it.
    n_outputs : int or None
        The number of columns of f. By default it is read from ``init`` and the first result.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> class Halve(Operator):
    ...     domain = Box(0, 1)
    ...
    ...     def apply(self, f, X, rule):
    ...         return X[:, 0] + f(X / 2)  / 2
    >>> FixedPointSolver(Halve()).fit().predict([[0.75]]).round(6)
    array([1.])
    """

    domain: Any = None
    measure: Any = None
    n_outputs: Any = None

    def apply(self, f: Callable[[Array], Array], X: Array, rule: Rule | None) -> ArrayLike:
        """Γf at the points ``X``. ``f`` maps ``(n, d)`` to ``(n,)`` or ``(n, m)``."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(f, X, rule).")

    def bind(self, X: ArrayLike | None = None) -> BoundOperator:
        """Check the problem, and return it as a solver uses it.

        Later changes to this operator do not reach the result. The points ``X`` supply a missing
        domain, and as a data frame the variables' names.
        """
        return self._bind_apply(X, f"{type(self).__name__}.apply")

    def _bind_apply(self, X: ArrayLike | None, source: str) -> BoundOperator:
        # A copy, not a clone, so that attributes set after construction are kept.
        own = copy.deepcopy(up_to_date(self))
        name, domain = type(self).__name__, own.domain
        if domain is None and X is not None:
            domain = bounding_box(check_states(X, None, None, f"{name}.bind"))
        if domain is None:
            raise ValueError(
                f"{name} has no domain. Give it one, such as Box([0], [1]), or call fit(X) to use "
                "the box around X."
            )
        return Applied(own, domain, column_names(X), source)


class FunctionOperator(Operator):
    """Any operator, written as a function.

    Parameters
    ----------
    func : callable
        ``func(f, X)`` returns Γf at the points ``X``; with a measure it is ``func(f, X, rule)``.
        ``f`` maps ``(n, d)`` to ``(n,)``, or to ``(n, m)`` for several outputs.
    domain : Box, optional
        Without one, ``fit`` needs points and takes their bounding box.
    measure : law, optional
        What ``rule`` integrates against. A ``Box`` is the uniform law, so its weights sum to 1.
        A ``MarkovChain`` stands for its stationary distribution; conditional weights need a model.
    n_outputs : int, optional
        The number of columns of f. By default it is read from ``init`` and the first result.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> def fredholm(f, X, rule):  # f(x) = 1 + x ∫ f(t) dt
    ...     return 1 + X[:, 0] * (rule.weights @ f(rule.nodes))
    >>> operator = FunctionOperator(fredholm, Box(0, 1), measure=Box(0, 1))
    >>> FixedPointSolver(operator).fit().predict([[0.5]]).round(6)
    array([2.])
    """

    def __init__(
        self,
        func: Callable[..., ArrayLike],
        domain: Box | None = None,
        *,
        measure: Any = None,
        n_outputs: int | None = None,
    ) -> None:
        self.func = func
        self.domain = domain
        self.measure = measure
        self.n_outputs = n_outputs

    @calls_the_user
    def apply(self, f: Callable[[Array], Array], X: Array, rule: Rule | None = None) -> ArrayLike:
        """Γf at the points ``X``."""
        return self.func(f, X) if self.measure is None else self.func(f, X, rule)

    def bind(self, X: ArrayLike | None = None) -> BoundOperator:
        """As :meth:`Operator.bind`."""
        if not callable(self.func):
            raise TypeError(f"func must be a callable func(f, X); got {self.func!r}.")
        return self._bind_apply(X, "FunctionOperator's func")


class ModelOperator(Operator):
    """The base of operators that are defined by a model.

    A subclass implements ``build``; or only ``apply``, if f is the policy of an
    ``EquilibriumModel`` or the value of a ``BellmanModel``. Either way its solutions have a
    policy, simulations and diagnostics. An overridden ``apply`` always defines the step.

    Parameters
    ----------
    model : EquilibriumModel or BellmanModel

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> from fpestim.models import BrockMirman
    >>> from fpestim.operators import TimeIteration
    >>> class Cautious(ModelOperator):
    ...     def apply(self, f, X, rule):
    ...         return (f(X) + TimeIteration(self.model).apply(f, X, rule)) / 2
    >>> FixedPointSolver(Cautious(BrockMirman())).fit().policy([[1.0]]).round(6)
    array([[0.706]])
    """

    def __init__(self, model: Any) -> None:
        self.model = model

    def build(self) -> BoundOperator:
        """The bound operator for ``self.model``, before any overridden ``apply`` is put in."""
        kind = BoundBellman if isinstance(self.model, BellmanModel) else BoundEquilibrium
        return kind(self.model)

    def apply(self, f: Callable[[Array], Array], X: Array, rule: Rule | None = None) -> Array:
        """Γf at the states ``X``, with NaN where it does not exist.

        ``rule`` integrates over the model's shocks; a Markov chain needs none.
        """
        bound = self.build()
        batch = bound.batch(bound.space.check(X, f"{type(self).__name__}.apply"), rule)
        with np.errstate(all="ignore"):
            return squeeze_outputs(bound.step(CheckedCallable(f, bound.n_outputs, "f"), batch))

    def bind(self, X: ArrayLike | None = None) -> BoundOperator:
        """As :meth:`Operator.bind`. A model has its own domain, so ``X`` is not used."""
        own = copy.deepcopy(up_to_date(self))
        if getattr(own.apply, "__func__", None) is ModelOperator.apply:
            return own.build()
        return Overridden(own, own.build())
