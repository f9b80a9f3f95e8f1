"""The two base classes of dynamic models."""

from typing import Any

from .._numerics.arrays import Array
from .._rebuilding import Rebuildable

#: What a model's method returns: ``(n,)``, ``(n, m)``, or a tuple of columns.
Columns = Array | tuple[Any, ...]


class Model(Rebuildable):
    # Loosely typed, so that a subclass may give each as an attribute or as a property.
    states: Any
    controls: Any
    domain: Any
    shocks: Any = None

    def transition(self, x: Array, y: Array, eps: Array) -> Columns:
        """Next period's continuous states, and then its discrete ones."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(x, y, eps).")


class EquilibriumModel(Model):
    """A model given by its equations: 0 = residual(x, y, E[integrand(x, y, x′, y′)]).

    A subclass stores its parameters in ``__init__``, as a scikit-learn estimator does. Its methods
    receive read-only 2-d arrays with equal row counts, and return ``(n,)``, ``(n, m)`` or a tuple
    of columns. Besides ``transition``, ``integrand`` and ``residual`` it may define:

    ``bounds(x)``
        ``(lower, upper)`` for the controls. Each residual is then ≥ 0 at its control's lower
        bound, ≤ 0 at its upper bound, and 0 between.
    ``initial_guess(x)``
        Feasible controls.
    ``control(x, e)``
        The closed-form solution of ``residual = 0`` for y.
    ``probabilities(x, y)``
        ``(n, S)``, in place of the fixed probabilities of the one ``Discrete`` among the shocks.

    ``integrand`` also receives the shocks, if it has an argument named ``eps``.

    Attributes
    ----------
    states, controls : tuple of str
        The continuous states come first, then the discrete ones, then the chains' values.
    domain : Box or None
        The continuous states' box.
    discrete : dict, optional
        For each state that takes only listed values, those values.
    max_discrete : int, default=1_000_000
        More combinations of discrete values and chains' values are refused.
    shocks : law, MarkovChain, tuple of these, or None
        Several are independent, and ``eps`` holds their columns side by side.

    Examples
    --------
    >>> import numpy as np
    >>> from fpestim import Box, FixedPointSolver
    >>> from fpestim.operators import TimeIteration
    >>> from fpestim.spaces import Normal
    >>> class Growth(EquilibriumModel):
    ...     states, controls = ("wealth",), ("c",)
    ...     domain, shocks = Box([0.1], [5.0]), Normal(std=0.1)
    ...
    ...     def transition(self, x, y, eps):
    ...         return np.exp(eps) * (x - y) ** 0.3
    ...
    ...     def integrand(self, x, y, x_next, y_next):
    ...         return 0.98 * 0.3 * x_next / (x - y) / y_next
    ...
    ...     def residual(self, x, y, e):
    ...         return 1 - 1 / (e * y)
    ...
    ...     def initial_guess(self, x):
    ...         return x / 2
    >>> FixedPointSolver(TimeIteration(Growth())).fit().predict([[1.0]]).round(6)
    array([0.706])
    """

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Columns:
        """The terms inside the expectation."""
        raise NotImplementedError(
            f"{type(self).__name__} must define integrand(x, y, x_next, y_next)."
        )

    def residual(self, x: Array, y: Array, e: Array) -> Columns:
        """One unit-free residual per control, given the expectations ``e``."""
        raise NotImplementedError(f"{type(self).__name__} must define residual(x, y, e).")


class BellmanModel(Model):
    """A dynamic programme: V(x) = max over y of reward(x, y) + discount · E[V(x′)].

    The conventions are those of :class:`EquilibriumModel`. Besides ``transition`` and ``reward`` a
    subclass has ``bounds(x)``, giving ``(lower, upper)`` for continuous controls, or ``actions``,
    or both: the action then fills the first columns of y, and ``bounds(x, action)`` may ask for it.
    It may also define ``initial_guess(x)``, ``probabilities(x, y)``, and:

    ``risk_transform(v)`` with ``inverse_risk_transform(e)``
        g and g⁻¹, for the certainty equivalent g⁻¹(E g(V′)) in place of E V′.
    ``aggregate(x, y, certain)``
        What a choice is worth, in place of ``reward`` and ``discount``.

    Attributes
    ----------
    states, controls : tuple of str
    domain, discrete, max_discrete, shocks
        As in :class:`EquilibriumModel`.
    discount : float, or method ``discount(x, y)``
        A method may give 0, which ends the problem, and 1 where it surely ends. If it or ``reward``
        names a third argument ``eps``, that gets the coming shocks, and a choice is worth
        E[reward + discount · V(x′)].
    taste_shock : float, optional
        The scale s of a logit choice among the actions: V = s·ln Σ exp(vₐ/s).
    actions : array-like of shape (n_actions, m)
        A finite set of choices. A reward of ``-inf`` marks one as infeasible.

    Examples
    --------
    >>> from fpestim import Box, FixedPointSolver
    >>> from fpestim.operators import ValueIteration
    >>> class Regulator(BellmanModel):
    ...     states, controls, domain, discount = ("x",), ("u",), Box(-1, 1), 0.9
    ...
    ...     def transition(self, x, y, eps):
    ...         return x + y
    ...
    ...     def reward(self, x, y):
    ...         return -(x**2) - y**2
    ...
    ...     def bounds(self, x):
    ...         return -1, 1
    >>> FixedPointSolver(ValueIteration(Regulator())).fit().policy([[1.0]]).round(4)
    array([[-0.5884]])
    """

    discount: Any

    def reward(self, x: Array, y: Array) -> Columns:
        """This period's payoff."""
        raise NotImplementedError(f"{type(self).__name__} must define reward(x, y).")
