"""The multi-country model of Heer and Maußner (2018)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problems import EquilibriumModel
from ..spaces import Box, Normal

Array = NDArray[Any]

_PER_COUNTRY = ("gamma", "eta", "chi", "mu", "phi")


class MultiCountry(EquilibriumModel):
    """A planner shares one good among countries whose capital is costly to adjust.

    Productivity follows ln a′ₙ = ρ ln aₙ + σ(e + eₙ), with one common and one own shock. With
    gₙ = k′ₙ/kₙ − 1, and λ = τₙ·∂u/∂c the same in every country, the Euler equation is::

        λ(1 + φgₙ) = β E[λ′(1 + a′ₙ f_k(k′ₙ, l′ₙ) + φg′ₙ(1 + g′ₙ/2))]

    and its residual is right over left, minus 1. Output f is net of depreciation. Its scale, the
    weights on leisure and the Negishi weights τ put capital and labour at 1 in the steady state,
    where each country consumes its own output.

    The controls are each country's k′; then, unless labour is fixed and all countries have the
    same ``gamma``, each c; then, if labour is elastic, each l. The domain holds k in [0.9, 1.1]
    and ln a within six standard deviations.

    Parameters
    ----------
    n_countries : int
    alpha, beta, delta, rho, sigma : float
        Depreciation ``delta`` does not enter the equations, since output is net of it.
    phi : float or one per country
        The adjustment cost.
    gamma : float or one per country
        The intertemporal elasticity of substitution; 1 is log utility.
    mu : float or one per country
        The exponent of CES production; 0 is Cobb-Douglas.
    utility : {"fixed_labor", "separable", "cobb_douglas", "ces"}
    eta : float or one per country
        The elasticity of labour supply under separable utility.
    chi : float or one per country
        The elasticity between consumption and leisure under CES utility; not 1.
    endowment : float
        The time for labour and leisure under Cobb-Douglas and CES utility.

    Examples
    --------
    >>> MultiCountry(2, utility="separable").controls
    ('k1_next', 'k2_next', 'c1', 'c2', 'l1', 'l2')
    """

    def __init__(
        self,
        n_countries: int = 2,
        *,
        alpha: float = 0.36,
        beta: float = 0.99,
        delta: float = 0.025,
        phi: Any = 0.5,
        rho: float = 0.95,
        sigma: float = 0.001,
        gamma: Any = 1.0,
        mu: Any = 0.0,
        utility: str = "fixed_labor",
        eta: Any = 0.5,
        chi: Any = 0.8,
        endowment: float = 2.5,
    ) -> None:
        self.n_countries, self.alpha, self.beta, self.delta = n_countries, alpha, beta, delta
        self.phi, self.rho, self.sigma, self.gamma, self.mu = phi, rho, sigma, gamma, mu
        self.utility, self.eta, self.chi, self.endowment = utility, eta, chi, endowment

    @property
    def states(self) -> tuple[str, ...]:
        n = self.n_countries
        if not isinstance(n, int | np.integer) or n < 1:
            raise ValueError(f"n_countries must be a positive integer; got {n!r}.")
        if self.utility not in ("fixed_labor", "separable", "cobb_douglas", "ces"):
            raise ValueError(
                'utility must be "fixed_labor", "separable", "cobb_douglas" or "ces"; got '
                f"{self.utility!r}."
            )
        for name in _PER_COUNTRY:
            if np.shape(getattr(self, name)) not in ((), (n,)):
                raise ValueError(f"{name} must be one number, or one for each of {n} countries.")
        if self.utility == "ces" and np.any(np.equal(self.chi, 1)):
            raise ValueError('chi=1 is utility="cobb_douglas".')
        return self._names("k{}", "ln_a{}")

    @property
    def controls(self) -> tuple[str, ...]:
        groups = ("k{}_next", "c{}", "l{}")[: 1 if self._shares_equally else 3 - self._fixed_labor]
        return self._names(*groups) if self.states else ()

    def _names(self, *patterns: str) -> tuple[str, ...]:
        return tuple(p.format(n + 1) for p in patterns for n in range(self.n_countries))

    @property
    def _fixed_labor(self) -> bool:
        return self.utility == "fixed_labor"

    @property
    def _shares_equally(self) -> bool:
        return self._fixed_labor and np.ndim(self.gamma) == 0

    @property
    def domain(self) -> Box:
        a = 6 * (self.sigma or 0.001) * np.sqrt(2 / (1 - self.rho**2))
        return Box(*np.repeat([[0.9, -a], [1.1, a]], self.n_countries, axis=1))

    @property
    def shocks(self) -> Normal:
        return Normal(cov=self.sigma**2 * (np.eye(self.n_countries) + 1))

    @property
    def steady_output(self) -> float:
        """Each country's net output, and consumption, in the steady state."""
        return (1 - self.beta) / (self.alpha * self.beta)

    @property
    def negishi_weights(self) -> Array:
        """The planner's weight τ on each country."""
        ones = np.ones(self.n_countries)
        return 1 / self.marginal_utilities(self.steady_output * ones, ones)[0]

    def production(self, k: Array, labor: Any, ln_a: Array) -> tuple[Array, Any]:
        """Net output, and capital's share of it."""
        if not np.any(self.mu):
            worked = 1.0 if self._fixed_labor else labor ** (1 - self.alpha)
            return self.steady_output * worked * np.exp(ln_a + self.alpha * np.log(k)), self.alpha
        mu, intensity = np.asarray(self.mu, dtype=float), np.log(k / labor)
        excess = self.alpha * np.expm1(mu * intensity)
        per_hour = np.where(
            mu == 0, self.alpha * intensity, np.log1p(excess) / np.where(mu == 0, 1, mu)
        )
        return self.steady_output * labor * np.exp(ln_a + per_hour), (self.alpha + excess) / (
            1 + excess
        )

    def marginal_utilities(self, c: Array, labor: Any) -> tuple[Array, Any]:
        """∂u/∂c, and the marginal rate of substitution −(∂u/∂l)/(∂u/∂c)."""
        curvature, wage = 1 / np.asarray(self.gamma), (1 - self.alpha) * self.steady_output
        if self.utility in ("fixed_labor", "separable"):
            relative = (c / self.steady_output) ** curvature
            return c**-curvature, wage * labor ** (1 / np.asarray(self.eta)) * relative
        leisure, steady = self.endowment - labor, self.endowment - 1
        chi = np.asarray(self.chi if self.utility == "ces" else 1.0)
        rate = wage * (c / self.steady_output * steady / leisure) ** (1 / chi)
        if self.utility == "cobb_douglas":
            psi = 1 / (1 + (1 - self.alpha) * steady)
            return psi * (c**psi * leisure ** (1 - psi)) ** (1 - curvature) / c, rate
        bundle = c ** (1 - 1 / chi) * (1 + rate * leisure / c)
        return bundle ** ((1 - curvature) / (1 - 1 / chi) - 1) * c ** (-1 / chi), rate

    def _period(self, x: Array, y: Array) -> tuple[Any, ...]:
        """Consumption, labour, the cost of new capital, output, capital's share, resources."""
        n = self.n_countries
        k, labor = x[:, :n], 1.0 if self._fixed_labor else y[:, 2 * n :]
        output, share = self.production(k, labor, x[:, n:])
        investment = y[:, :n] - k
        cost = np.asarray(self.phi) * investment / k
        resources = (output - investment * (1 + 0.5 * cost)).mean(1, keepdims=True)
        c = resources if self._shares_equally else y[:, n : 2 * n]
        return c, labor, cost, output, share, resources

    def transition(self, x: Array, y: Array, eps: Array) -> tuple[Array, Array]:
        n = self.n_countries
        return y[:, :n], self.rho * x[:, n:] + eps

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Array:
        n = self.n_countries
        c, labor, cost, output, share, _ = self._period(x_next, y_next)
        k = x_next[:, :n]
        gross_return = 1 + (share * output + 0.5 * cost * (k + y_next[:, :n])) / k
        return self.beta * self.marginal_utilities(c, labor)[0] * gross_return

    def residual(self, x: Array, y: Array, e: Array) -> tuple[Array, ...]:
        c, labor, cost, output, share, resources = self._period(x, y)
        marginal, rate = self.marginal_utilities(c, labor)
        euler = e / (marginal * (1 + cost)) - 1
        if self._shares_equally:
            return (euler,)
        value = self.negishi_weights * marginal
        planner = (c.mean(1, keepdims=True) / resources - 1, value[:, :1] / value[:, 1:] - 1)
        if self._fixed_labor:
            return euler, *planner
        return euler, *planner, rate * labor / ((1 - share) * output) - 1

    @property
    def control(self) -> Callable[[Array, Array], Array] | None:
        """With log utility and fixed labour, the budget is a quadratic in consumption."""
        solvable = self._shares_equally and self.gamma == 1 and np.all(self.phi)
        return self._control if solvable else None

    def _control(self, x: Array, e: Array) -> Array:
        k, phi = x[:, : self.n_countries], np.asarray(self.phi)
        a = (k * e**2 / (2 * phi)).mean(1, keepdims=True)
        b = (self.production(k, 1.0, x[:, self.n_countries :])[0] + k / (2 * phi)).mean(
            1, keepdims=True
        )
        c = 2 * b / (1 + np.sqrt(1 + 4 * a * b))
        return k * (1 + (e * c - 1) / phi)

    def initial_guess(self, x: Array) -> tuple[Array, ...]:
        """Close a twentieth of the gap in capital, and work as in the steady state."""
        k_next = 0.95 * x[:, : self.n_countries] + 0.05
        ones = np.ones_like(k_next)
        resources = self._period(x, np.hstack([k_next, ones, ones]))[-1]
        return (k_next, resources * ones, ones)[
            : 1 if self._shares_equally else 3 - self._fixed_labor
        ]
