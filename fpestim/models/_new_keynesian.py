"""The New Keynesian model with a zero lower bound."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problems import EquilibriumModel
from ..spaces import Box, Normal

Array = NDArray[Any]


class NewKeynesianZLB(EquilibriumModel):
    """Calvo pricing and a Taylor rule that stops at zero, as calibrated in Orestes (2019).

    With primes for next period and bars for steady states::

        1/c = R E[β′/(c′Π′)]                        w = χ l^φ c        ε x₁ = (ε − 1) x₂
        x₁  = (y/c)(w/A) + θ E[β′ Π′^ε x₁′]
        x₂  = Π* (y/c + θ E[β′ Π′^(ε−1) x₂′/Π*′])
        1   = θ Π^(ε−1) + (1 − θ) Π*^(1−ε)          Δ = θ Π^ε Δ₋₁ + (1 − θ) Π*^(−ε)
        R   = max(1, (Π̄/β̄)(Π/Π̄)^φπ (y/ȳ)^φy m)      y = c/(1 − s_g) = A l/Δ

    States and controls are logarithms. The first residual is the Euler error. The domain holds
    Δ₋₁ in [1, 1.005] and the other states within 2.58 standard deviations.

    Parameters
    ----------
    beta, s_g, pi : float
        The steady states of the discount factor, the government's share, and gross inflation.
    chi, phi : float
        The weight and the curvature of labour's disutility.
    epsilon, theta : float
        The elasticity of substitution, and the share of prices that stay fixed.
    phi_pi, phi_y : float
        The Taylor rule's responses to inflation and output.
    rho_b, rho_a, rho_g : float
        The persistence of the discount factor, productivity and the government's share.
    sigma_b, sigma_a, sigma_g, sigma_m : float
        The standard deviations of their shocks and of the monetary shock.
    lower_bound : float
        The least gross interest rate; 0 removes the bound.

    Examples
    --------
    >>> np.exp(NewKeynesianZLB().steady_controls).round(6)
    array([0.815837, 1.005   , 4.490114])
    """

    states = ("ln_delta_lag", "ln_beta", "ln_m", "ln_s_g", "ln_A")
    controls = ("ln_c", "ln_pi", "ln_x1")

    def __init__(
        self,
        beta: float = 0.994,
        chi: float = 1.0,
        phi: float = 1.0,
        epsilon: float = 6.0,
        theta: float = 0.75,
        s_g: float = 0.2,
        phi_pi: float = 2.5,
        phi_y: float = 0.25,
        pi: float = 1.005,
        rho_b: float = 0.78,
        rho_a: float = 0.9,
        rho_g: float = 0.8,
        sigma_b: float = 0.0025,
        sigma_a: float = 0.0025,
        sigma_g: float = 0.0025,
        sigma_m: float = 0.0025,
        lower_bound: float = 1.0,
    ) -> None:
        self.beta, self.chi, self.phi, self.epsilon, self.theta = beta, chi, phi, epsilon, theta
        self.s_g, self.phi_pi, self.phi_y, self.pi = s_g, phi_pi, phi_y, pi
        self.rho_b, self.rho_a, self.rho_g = rho_b, rho_a, rho_g
        self.sigma_b, self.sigma_a, self.sigma_g, self.sigma_m = sigma_b, sigma_a, sigma_g, sigma_m
        self.lower_bound = lower_bound

    def _processes(self) -> tuple[Array, Array]:
        """The mean and the persistence of each exogenous state."""
        return np.log([self.beta, 1, self.s_g, 1]), np.array(
            [self.rho_b, 0, self.rho_g, self.rho_a]
        )

    @property
    def shocks(self) -> Normal:
        return Normal(std=[self.sigma_b, self.sigma_m, self.sigma_g, self.sigma_a])

    @property
    def domain(self) -> Box:
        (mean, rho), std = self._processes(), self.shocks.std
        reach = 2.58 * np.where(std > 0, std, 0.0025) / np.sqrt(1 - rho**2)
        return Box([0, *(mean - reach)], [np.log(1.005), *(mean + reach)])

    def _reset_price(self, pi: Any) -> Any:
        return ((1 - self.theta * pi ** (self.epsilon - 1)) / (1 - self.theta)) ** (
            1 / (1 - self.epsilon)
        )

    def _dispersion(self, lagged: Any, pi: Any) -> Any:
        return (
            self.theta * pi**self.epsilon * lagged
            + (1 - self.theta) * self._reset_price(pi) ** -self.epsilon
        )

    @property
    def steady_controls(self) -> Array:
        """ln c, ln Π and ln x₁ in the deterministic steady state."""
        epsilon, stay = self.epsilon, self.theta * self.beta * self.pi**self.epsilon
        x1 = (
            (epsilon - 1)
            / epsilon
            * self._reset_price(self.pi)
            / (1 - self.s_g)
            / (1 - stay / self.pi)
        )
        delta = self._dispersion(0, self.pi) / (1 - stay / self.beta)
        y = (x1 * (1 - stay) / (self.chi * delta**self.phi)) ** (1 / (1 + self.phi))
        return np.log([y * (1 - self.s_g), self.pi, x1])

    def interest_rate(self, x: Array, y: Array) -> Array:
        """The gross nominal rate R, at states ``x`` and controls ``y``."""
        gap = y[:, 0] - self.steady_controls[0] - np.log((1 - np.exp(x[:, 3])) / (1 - self.s_g))
        response = self.phi_pi * (y[:, 1] - np.log(self.pi)) + self.phi_y * gap + x[:, 2]
        return np.maximum(self.pi / self.beta * np.exp(response), self.lower_bound)

    def transition(self, x: Array, y: Array, eps: Array) -> tuple[Array, Array]:
        mean, rho = self._processes()
        delta = self._dispersion(np.exp(x[:, 0]), np.exp(y[:, 1]))
        return np.log(delta), mean + rho * (x[:, 1:] - mean) + eps

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> tuple[Array, ...]:
        beta, (c, pi, x1) = np.exp(x_next[:, 1]), np.exp(y_next.T)
        costs = beta * pi**self.epsilon * x1
        revenues = costs / (pi * self._reset_price(pi)) * self.epsilon / (self.epsilon - 1)
        return beta / (c * pi), costs, revenues

    def residual(self, x: Array, y: Array, e: Array) -> tuple[Array, ...]:
        (lagged, _, _, s_g, A), (c, pi, x1) = np.exp(x.T), np.exp(y.T)
        output = c / (1 - s_g)
        wage = self.chi * (output * self._dispersion(lagged, pi) / A) ** self.phi * c
        x2 = self.epsilon / (self.epsilon - 1) * x1
        return (
            1 - 1 / (c * self.interest_rate(x, y) * e[:, 0]),
            self._reset_price(pi) * (output / c + self.theta * e[:, 2]) / x2 - 1,
            1 - (output / c * wage / A + self.theta * e[:, 1]) / x1,
        )

    def initial_guess(self, x: Array) -> Array:
        return np.tile(self.steady_controls, (len(x), 1))
