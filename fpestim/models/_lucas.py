"""Asset pricing in an endowment economy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problems import EquilibriumModel
from ..spaces import Box, Normal

Array = NDArray[Any]


class LucasTree(EquilibriumModel):
    """The price of a claim to dividends: u′(c)p = β E[u′(c′)(p′ + d′)], with c = d + labor·w.

    This is Example 1.1 of Marcet and Marshall (1994). The logarithms of the dividend d and of
    labour income w are independent AR(1) processes around zero; the domain holds three standard
    deviations of each. With ``gamma=1`` and ``labor=0`` the price is βd/(1 − β).

    Parameters
    ----------
    gamma, beta : float
        Relative risk aversion and the discount factor.
    rho, sigma : float
        The persistence and the innovations' standard deviation of ln d.
    rho_w, sigma_w : float
        The same for ln w.
    labor : float
        The weight of labour income in consumption.

    Examples
    --------
    >>> LucasTree().states
    ('d', 'w')
    """

    states, controls = ("d", "w"), ("p",)

    def __init__(
        self,
        gamma: float = 2.0,
        beta: float = 0.95,
        rho: float = 0.9,
        sigma: float = 0.03,
        rho_w: float = 0.8,
        sigma_w: float = 0.02,
        labor: float = 2.0,
    ) -> None:
        self.gamma, self.beta, self.rho, self.sigma = gamma, beta, rho, sigma
        self.rho_w, self.sigma_w, self.labor = rho_w, sigma_w, labor

    @property
    def domain(self) -> Box:
        sigmas = np.array([self.sigma or 0.01, self.sigma_w or 0.01])
        rhos = np.array([self.rho, self.rho_w])
        reach = 3 * sigmas / np.sqrt(1 - rhos**2)
        return Box(np.exp(-reach), np.exp(reach))

    @property
    def shocks(self) -> Normal:
        return Normal(std=[self.sigma, self.sigma_w])

    def _marginal_utility(self, x: Array) -> Array:
        return (x[:, :1] + self.labor * x[:, 1:]) ** -self.gamma

    def transition(self, x: Array, y: Array, eps: Array) -> tuple[Array, Array]:
        d, w = x.T
        return d**self.rho * np.exp(eps[:, 0]), w**self.rho_w * np.exp(eps[:, 1])

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Array:
        return self.beta * self._marginal_utility(x_next) * (y_next + x_next[:, :1])

    def residual(self, x: Array, y: Array, e: Array) -> Array:
        return 1 - self.control(x, e) / y

    def control(self, x: Array, e: Array) -> Array:
        return e / self._marginal_utility(x)

    def initial_guess(self, x: Array) -> Array:
        return np.full(len(x), self.beta / (1 - self.beta))
