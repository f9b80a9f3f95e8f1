"""Households that save against income risk and cannot borrow."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problems import EquilibriumModel
from ..spaces import Box, MarkovChain

Array = NDArray[Any]


class Household(EquilibriumModel):
    """The household of Aiyagari (1994): c + a′ = (1 + r)a + w·l, with a′ ≥ 0.

    Labour l is exp(z), scaled to a long-run mean of 1, where z is Tauchen's chain. The control is
    a′, and the residual is the Euler error in units of consumption.

    Parameters
    ----------
    r, wage : float
    beta, gamma : float
        The discount factor, and relative risk aversion.
    rho, std : float
        The persistence of z, and its long-run standard deviation.
    n_incomes : int
    max_assets : float
        The upper end of the domain.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> solver = FixedPointSolver(Household(n_incomes=3)).fit()
    >>> solver.policy([[0.0, -1.2]]).round(6)
    array([[0.]])
    """

    states, controls = ("assets", "log_income"), ("saving",)

    def __init__(
        self,
        r: float = 0.01515,
        wage: float = 1.3529,
        beta: float = 0.96,
        gamma: float = 3.0,
        rho: float = 0.9,
        std: float = 0.4,
        n_incomes: int = 7,
        max_assets: float = 100.0,
    ) -> None:
        self.r, self.wage, self.beta, self.gamma = r, wage, beta, gamma
        self.rho, self.std, self.n_incomes, self.max_assets = rho, std, n_incomes, max_assets

    @property
    def domain(self) -> Box:
        return Box(0, self.max_assets)

    @property
    def shocks(self) -> MarkovChain:
        return _income(self.n_incomes, self.rho, self.std)[0]

    def consumption(self, x: Array, y: Array | float) -> Array:
        """What is left at the states ``x`` after saving ``y``."""
        labour = np.exp(x[:, 1:]) / _income(self.n_incomes, self.rho, self.std)[1]
        return (1 + self.r) * x[:, :1] + self.wage * labour - y

    def transition(self, x: Array, y: Array, eps: Array) -> Array:
        return y

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Array:
        return self.beta * (1 + self.r) * self.consumption(x_next, y_next) ** -self.gamma

    def residual(self, x: Array, y: Array, e: Array) -> Array:
        return e ** (-1 / self.gamma) / self.consumption(x, y) - 1

    def bounds(self, x: Array) -> tuple[float, Array]:
        return 0.0, (1 - 1e-6) * self.consumption(x, 0.0)


@lru_cache(maxsize=16)
def _income(n_incomes: int, rho: float, std: float) -> tuple[MarkovChain, float]:
    """The chain of z, and the long-run mean of exp(z)."""
    chain = MarkovChain.tauchen(n_incomes, rho, std * np.sqrt(1 - rho**2))
    return chain, float(chain.stationary_distribution @ np.exp(chain.values[:, 0]))


class LifeCycle(EquilibriumModel):
    """Saving over a life: c + a′ = (1 + r)a + g(age)·exp(z), with a′ ≥ 0.

    Earnings g(t) = exp(0.04t − 0.0007t²) give way at retirement to a pension, which is a share of
    the last of them. The chance of living on is 1 − 0.0005·exp(0.09t), and 0 at the last age. In a
    life of another length than 60, t is the age scaled to that. z is Rouwenhorst's chain.

    Parameters
    ----------
    n_ages : int
        The last third of them are retired.
    r : float
    beta, gamma : float
        The discount factor, and relative risk aversion.
    pension : float
    rho, sigma : float
        The persistence of z, and the standard deviation of its shock.
    n_incomes : int
    max_assets : float
        The upper end of the domain.

    Examples
    --------
    >>> from fpestim import FixedPointSolver
    >>> solver = FixedPointSolver(LifeCycle(n_ages=3)).fit()
    >>> solver.simulate(3, initial_state=[1, 0, 0], random_state=0)["age"]
    array([[0., 1., 2.]])
    """

    states, controls = ("assets", "age", "log_income"), ("c",)

    def __init__(
        self,
        n_ages: int = 60,
        r: float = 0.03,
        beta: float = 0.96,
        gamma: float = 2.0,
        pension: float = 0.6,
        rho: float = 0.95,
        sigma: float = 0.15,
        n_incomes: int = 5,
        max_assets: float = 40.0,
    ) -> None:
        self.n_ages, self.r, self.beta, self.gamma, self.pension = n_ages, r, beta, gamma, pension
        self.rho, self.sigma, self.n_incomes, self.max_assets = rho, sigma, n_incomes, max_assets

    @property
    def domain(self) -> Box:
        return Box(0, self.max_assets)

    @property
    def discrete(self) -> dict[str, range]:
        return {"age": range(self.n_ages)}

    @property
    def shocks(self) -> MarkovChain:
        return MarkovChain.rouwenhorst(self.n_incomes, self.rho, self.sigma)

    def cash(self, x: Array) -> Array:
        """Assets with their interest, plus income."""
        assets, age, z = x.T
        t = age * 60 / self.n_ages
        last = np.minimum(t, 39)
        income = np.exp(z + last * (0.04 - 0.0007 * last)) * np.where(t < 40, 1, self.pension)
        return (1 + self.r) * assets + income

    def transition(self, x: Array, y: Array, eps: Array) -> tuple[Array, Array]:
        return self.cash(x) - y[:, 0], x[:, 1] + 1

    def integrand(self, x: Array, y: Array, x_next: Array, y_next: Array) -> Array:
        age = x[:, 1]
        survival = (1 - 0.0005 * np.exp(5.4 * age / self.n_ages)) * (age < self.n_ages - 1)
        return self.beta * survival * (1 + self.r) * y_next[:, 0] ** -self.gamma

    def residual(self, x: Array, y: Array, e: Array) -> Array:
        return y * e ** (1 / self.gamma) - 1

    def bounds(self, x: Array) -> tuple[float, Array]:
        return 1e-6, self.cash(x)
