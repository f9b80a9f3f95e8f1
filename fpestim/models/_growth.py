"""One-sector growth models."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problems import EquilibriumModel
from ..spaces import Box, Normal

Array = NDArray[Any]


class BrockMirman(EquilibriumModel):
    """Growth with log utility and full depreciation, whose policy is c = (1 − αβ)y.

    Output y is the only state: y′ = exp(ε)(y − c)^α. The Euler equation is
    (y − c)/c = αβ E[y′/c′].

    Parameters
    ----------
    alpha, beta, sigma : float
        Capital's share, the discount factor, and the standard deviation of ε.

    Examples
    --------
    >>> BrockMirman().domain
    Box(lower=[0.1], upper=[5])
    """

    states, controls = ("y",), ("c",)
    domain = Box([0.1], [5.0])

    def __init__(self, alpha: float = 0.3, beta: float = 0.98, sigma: float = 1.0) -> None:
        self.alpha, self.beta, self.sigma = alpha, beta, sigma

    @property
    def shocks(self) -> Normal:
        return Normal(std=self.sigma)

    def transition(self, x: Array, y: Array, eps: Array) -> Array:
        return np.exp(eps) * (x - y) ** self.alpha

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Array:
        return self.alpha * self.beta * x_next / y_next

    def residual(self, x: Array, y: Array, e: Array) -> Array:
        return 1 - (x - y) / (y * e)

    def control(self, x: Array, e: Array) -> Array:
        return x / (1 + e)

    def initial_guess(self, x: Array) -> Array:
        return x / 2


class StochasticGrowth(EquilibriumModel):
    """The neoclassical growth model: k′ = exp(z)k^α + (1 − δ)k − c, and z′ = ρz + ε.

    The expectation is β E[u′(c′)(1 − δ + α exp(z′)k′^(α−1))], and the residual is the Euler error
    in units of consumption. The domain holds k within 30% of its steady state, and z within three
    standard deviations.

    Parameters
    ----------
    gamma : float
        Relative risk aversion; 1 is log utility.
    beta, alpha, delta : float
        The discount factor, capital's share, and depreciation.
    rho, sigma : float
        The persistence of z, and the standard deviation of ε.

    Examples
    --------
    >>> round(StochasticGrowth().steady_capital, 6)
    37.989254
    """

    states: tuple[str, ...] = ("k", "z")
    controls: tuple[str, ...] = ("c",)

    def __init__(
        self,
        gamma: float = 2.0,
        beta: float = 0.99,
        alpha: float = 0.36,
        delta: float = 0.025,
        rho: float = 0.95,
        sigma: float = 0.01,
    ) -> None:
        self.gamma, self.beta, self.alpha, self.delta = gamma, beta, alpha, delta
        self.rho, self.sigma = rho, sigma

    @property
    def steady_capital(self) -> float:
        """Capital in the deterministic steady state."""
        return (self.alpha / (1 / self.beta - 1 + self.delta)) ** (1 / (1 - self.alpha))

    @property
    def domain(self) -> Box:
        k, z = self.steady_capital, 3 * (self.sigma or 0.01) / np.sqrt(1 - self.rho**2)
        return Box([0.7 * k, -z], [1.3 * k, z])

    @property
    def shocks(self) -> Normal:
        return Normal(std=self.sigma)

    def output(self, x: Array) -> Array:
        """Output at the states ``x``."""
        k, z = x.T
        return np.exp(z) * k**self.alpha

    def transition(self, x: Array, y: Array, eps: Array) -> tuple[Array, Array]:
        k, z = x.T
        return self.output(x) + (1 - self.delta) * k - y[:, 0], self.rho * z + eps[:, 0]

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Array:
        gross_return = 1 - self.delta + self.alpha * self.output(x_next) / x_next[:, 0]
        return self.beta * y_next[:, 0] ** -self.gamma * gross_return

    def residual(self, x: Array, y: Array, e: Array) -> Any:
        return 1 - e ** (-1 / self.gamma) / y

    def control(self, x: Array, e: Array) -> Any:
        return e ** (-1 / self.gamma)

    def initial_guess(self, x: Array) -> Any:
        """Save the steady state's share of output."""
        return (1 - self.delta * self.steady_capital ** (1 - self.alpha)) * self.output(x)


class IrreversibleInvestment(StochasticGrowth):
    """:class:`StochasticGrowth` with a floor on investment.

    The controls are consumption and μ, the floor's multiplier over u′(c). The Euler equation is
    u′(c)(1 − μ) = β E[u′(c′)((1 − δ)(1 − μ′) + α exp(z′)k′^(α−1))], and μ = 0 above the floor.

    Parameters
    ----------
    gamma, beta, alpha, delta, rho, sigma : float
        As in :class:`StochasticGrowth`.
    floor : float
        The least investment, as a share of its steady state.

    Examples
    --------
    >>> IrreversibleInvestment().controls
    ('c', 'mu')
    """

    controls = ("c", "mu")

    def __init__(
        self,
        gamma: float = 2.0,
        beta: float = 0.99,
        alpha: float = 0.36,
        delta: float = 0.025,
        rho: float = 0.95,
        sigma: float = 0.01,
        floor: float = 0.975,
    ) -> None:
        super().__init__(gamma, beta, alpha, delta, rho, sigma)
        self.floor = floor

    def _most_consumption(self, x: Array) -> Array:
        return self.output(x) - self.floor * self.delta * self.steady_capital

    def bounds(self, x: Array) -> tuple[Any, Any]:
        return (-np.inf, 0.0), (self._most_consumption(x), np.inf)

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Array:
        c, mu = y_next.T
        marginal_product = self.alpha * self.output(x_next) / x_next[:, 0]
        return self.beta * c**-self.gamma * ((1 - self.delta) * (1 - mu) + marginal_product)

    def residual(self, x: Array, y: Array, e: Array) -> tuple[Array, Array]:
        c, mu = y.T
        return 1 - e[:, 0] ** (-1 / self.gamma) / c, mu - 1 + e[:, 0] * c**self.gamma

    def control(self, x: Array, e: Array) -> tuple[Array, Array]:
        wanted, most = e[:, 0] ** (-1 / self.gamma), self._most_consumption(x)
        c = np.minimum(wanted, most)
        return c, 1 - (c / wanted) ** self.gamma

    def initial_guess(self, x: Array) -> tuple[Array, Array]:
        return super().initial_guess(x), np.zeros(len(x))
