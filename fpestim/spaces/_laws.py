"""Laws of independent shocks, and the adapter for SciPy's distributions."""

import copyreg
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from .._numerics.arrays import Array, nonzero, read_only
from .._warnings import warn
from ._base import Law, Value
from ._box import Box

#: The smallest probability that is sure to survive a subtraction from 1.
_LEAST_TAIL = 1e-14
#: No continuous law has whole numbers for its quantiles at all of these.
_ODD_SHARES = (1 / np.pi, 1 / np.e, np.sqrt(0.5))


def _by_name(init: Callable[..., None]) -> Any:
    """Answer positional arguments of ``Normal`` with the call that was probably meant."""

    @wraps(init)
    def checked(self: Any, *args: Any, **kwargs: Any) -> None:
        if args:
            spread = "cov" if np.ndim(args[-1]) == 2 else "std"
            names = ("mean", spread) if len(args) > 1 or {"std", "cov"} & {*kwargs} else (spread,)
            call = ", ".join(f"{k}={v!r}" for k, v in (dict(zip(names, args)) | kwargs).items())
            raise TypeError(f"Normal takes its arguments by name, as in Normal({call}).")
        init(self, **kwargs)

    return checked


class Normal(Value, Law):
    """The normal law, in one or several dimensions.

    Parameters
    ----------
    std : float or array-like of shape (s,), optional
        One standard deviation per independent shock. Zeros are allowed.
    cov : array-like of shape (s, s), optional
        The covariance matrix, which may be singular. Give ``std`` or ``cov``, not both.
    mean : float or array-like of shape (s,), default=0

    Examples
    --------
    >>> Normal(std=[0.1, 0.2]).cov.round(2).tolist()
    [[0.01, 0.0], [0.0, 0.04]]
    """

    _arguments = ("cov", "mean")

    @_by_name
    def __init__(
        self, *, std: ArrayLike | None = None, cov: ArrayLike | None = None, mean: ArrayLike = 0
    ) -> None:
        if std is not None and cov is None:
            deviations = np.atleast_1d(np.asarray(std, dtype=float))
            if deviations.ndim != 1 or not (np.isfinite(deviations) & (deviations >= 0)).all():
                raise ValueError(f"std must hold one finite number ≥ 0 per shock; got {std!r}.")
            cov = np.diag(deviations**2)
        elif std is not None or cov is None:
            raise ValueError("Normal needs exactly one of std and cov, as in Normal(std=0.01).")
        self.cov = read_only(np.atleast_2d(cov))
        self.n_dims = len(self.cov)
        self._factor = _covariance_factor(self.cov)
        self.std = read_only(np.sqrt(self.cov.diagonal()))
        if np.shape(mean) not in ((), (self.n_dims,)) or not np.isfinite(mean).all():
            raise ValueError(
                f"mean must be one finite number, or {self.n_dims} (one per shock); got {mean!r}."
            )
        self.mean = read_only(np.broadcast_to(mean, self.n_dims))

    @property
    def rank(self) -> int:
        """The number of independent standard normals that generate the law."""
        return self._factor.shape[1]

    def from_standard(self, Z: Array) -> Array:
        """Map standard normal points, ``(n, rank)``, to points with this law."""
        return self.mean + Z @ self._factor.T

    def from_uniform(self, U: Array) -> Array:
        return self.from_standard(special.ndtri(U[:, : self.rank]))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.from_standard(rng.standard_normal((n, self.rank)))

    def log_density(self, points: Array) -> Array:
        if self.rank < self.n_dims:
            return super().log_density(points)
        Z = np.linalg.solve(self._factor, (points - self.mean).T)
        return stats.norm.logpdf(Z).sum(0) - np.linalg.slogdet(self._factor)[1]


def _covariance_factor(cov: Array) -> Array:
    """``L`` with ``L @ L.T == cov``, and as many columns as ``cov`` has rank."""
    if cov.shape != (len(cov), len(cov)) or not cov.size or not np.isfinite(cov).all():
        raise ValueError(f"cov must be a finite square matrix; got shape {cov.shape}.")
    std = np.sqrt(abs(cov.diagonal()))
    correlation = cov / np.outer(nonzero(std), nonzero(std))
    values, vectors = np.linalg.eigh(correlation)
    if abs(correlation - correlation.T).max() > 1e-8 or values[0] < -1e-8:
        raise ValueError("cov must be symmetric and positive semi-definite.")
    live, keep = std > 0, values > 1e-12
    if keep.sum() < live.sum():
        return std[:, None] * vectors[:, keep] * np.sqrt(values[keep])
    factor = np.zeros((len(cov), live.sum()))
    factor[live] = std[live, None] * np.linalg.cholesky(correlation[np.ix_(live, live)])
    return factor


class Discrete(Value, Law):
    """A law with finitely many values. Every integrator sums it exactly.

    Parameters
    ----------
    values : array-like of shape (q,) or (q, s)
    probabilities : array-like of shape (q,)
        A sum within 0.01 of 1 is normalised, with a warning; any other is refused.

    Examples
    --------
    >>> Discrete([0.5, 1.5], [0.25, 0.75]).mean
    array([1.25])
    """

    _arguments = ("values", "probabilities")

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        self.values = check_values(values)
        weights = np.asarray(probabilities, dtype=float)
        if weights.shape != (len(self.values),):
            raise ValueError(
                f"probabilities has shape {weights.shape}; expected ({len(self.values)},), "
                "one per value."
            )
        self.probabilities = normalize(weights, "probabilities")
        self.n_dims = self.values.shape[1]
        self.mean = read_only(self.probabilities @ self.values)

    def from_uniform(self, U: Array) -> Array:
        return self.values[np.searchsorted(np.cumsum(self.probabilities)[:-1], U[:, 0], "right")]


def check_values(values: ArrayLike) -> Array:
    table = np.asarray(values, dtype=float)
    if table.ndim not in (1, 2) or not table.size or not np.isfinite(table).all():
        raise ValueError(f"values must be finite, of shape (q,) or (q, s); got {table.shape}.")
    return read_only(table.reshape(len(table), -1))


def normalize(probabilities: Array, name: str) -> Array:
    """Make the last axis sum to 1, forgiving the rounding of printed figures and no more."""
    if not np.isfinite(probabilities).all() or (probabilities < 0).any():
        raise ValueError(f"{name} must be finite and not negative.")
    sums = probabilities.sum(-1, keepdims=True)
    worst = int(abs(sums - 1).argmax())
    total = sums.flat[worst]
    fact = f"{name} sum to {total:.10g}"
    if probabilities.ndim == 2:
        fact = f"Row {worst} of {name} sums to {total:.10g}"
        if abs(probabilities.sum(0) - 1).max() < 0.1 * abs(total - 1) - 1e-9:
            raise ValueError(
                f"{fact}, while the columns sum to 1: it looks transposed. Entry [i, j] is the "
                "probability of moving from value i to value j."
            )
    if abs(total - 1) > 0.0100001:
        raise ValueError(f"{fact}, not 1.")
    if abs(total - 1) > 1e-7:
        warn(f"{fact}; normalised to 1.", UserWarning)
    return read_only(probabilities / sums)


class _Frozen:
    """One of SciPy's newer distributions, under the names of the frozen ones."""

    def __init__(self, law: Any) -> None:
        self.ppf = law.icdf
        self.isf = law.iccdf
        self.logpdf = law.logpdf
        self.pmf = getattr(law, "pmf", None)
        self.mean, self.median, self.support = law.mean, law.median, law.support
        self.name = str(law)


class SciPyLaw(Law):
    """A continuous ``scipy.stats`` distribution of one variable."""

    n_dims = 1

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        mean = distribution.mean()
        self.mean = np.array([mean if np.isfinite(mean) else distribution.median()])

    def __repr__(self) -> str:
        law = self.distribution
        return f"scipy.stats.{law.name if isinstance(law, _Frozen) else law.dist.name + '(...)'}"

    def from_uniform(self, U: Array) -> Array:
        return self.distribution.ppf(U)

    def from_standard(self, Z: Array) -> Array:
        """The quantiles that match standard normal points; each tail from its own side."""
        tail = special.ndtr(-abs(Z))
        points = np.empty(Z.shape)
        for side, quantile in ((Z < 0, self.distribution.ppf), (Z >= 0, self.distribution.isf)):
            points[side] = _far_quantiles(quantile, tail[side])
        return points

    def log_density(self, points: Array) -> Array:
        return self.distribution.logpdf(points[:, 0])


def _far_quantiles(quantile: Callable[[Array], Array], tail: Array) -> Array:
    """Many laws compute a tail as 1 − p, and give infinity once that rounds to 1."""
    with np.errstate(all="ignore"):
        found = np.array(quantile(tail))
        if (lost := ~np.isfinite(found)).any():
            found[lost] = quantile(np.maximum(tail[lost], _LEAST_TAIL))
    return found


def _listed_values(measure: Any, name: str) -> Discrete:
    family = getattr(measure, "dist", measure)
    if hasattr(family, "xk"):
        return Discrete(family.xk + (measure.support()[0] - family.xk[0]), family.pk)
    lower, upper = measure.support()
    if not upper - lower < 1000:
        lower, upper = measure.ppf(1e-14), measure.isf(1e-14)
    if not upper - lower < 1e5:
        raise ValueError(f"{name} has over 100,000 likely values: use Discrete with fewer.")
    values = lower + np.arange(round(upper - lower) + 1)
    if isinstance(measure, _Frozen) and measure.pmf:
        return Discrete(values, measure.pmf(values))
    # With a shift that is no integer, pmf would miss the values that rounding has moved.
    shapes = (family.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc"], measure.args)) | measure.kwds
    shift = given.pop("loc", 0)
    return Discrete(values, family.pmf(np.round(values - shift), **given))


def _newer_law(measure: Any, name: str) -> Law:
    median = measure.median()
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(f"{name} must be a SciPy distribution with valid scalar parameters.")
    if isinstance(measure, stats.Normal):
        return Normal(std=measure.standard_deviation(), mean=measure.mean())
    if isinstance(measure, stats.Uniform):
        return Box(*measure.support())
    law = _Frozen(measure)
    # SciPy's discrete laws live on the integers. The pmf of a transformed law recurses without end.
    whole = not (measure.icdf(np.array(_ODD_SHARES)) % 1).any()
    return _listed_values(law, name) if whole and law.pmf else SciPyLaw(law)


def _reduce_normal(law: Any) -> tuple[Any, ...]:
    return partial(stats.Normal, mu=law.mu, sigma=law.sigma), (), vars(law)


# A copy or a pickle of SciPy's Normal calls its __new__ without arguments, and so comes back as a
# standard normal. Only this table reaches every such copy, also of a law inside another object.
copyreg.pickle(stats.Normal, _reduce_normal)


def as_law(measure: Any, name: str = "measure") -> Law:
    """One of this module's laws, for any law that a user may give."""
    if isinstance(measure, Law):
        return measure
    family = getattr(measure, "dist", measure if hasattr(measure, "xk") else None)
    if isinstance(family, stats.rv_discrete):
        return _listed_values(measure, name)
    if isinstance(family, stats.rv_continuous):
        if family.name == "norm":
            return Normal(std=measure.std(), mean=measure.mean())
        if family.name == "uniform":
            return Box(*measure.support())
        if np.ndim(measure.median()) or not np.isfinite(measure.median()):
            raise ValueError(f"{name} must be a SciPy distribution with valid scalar parameters.")
        return SciPyLaw(measure)
    if isinstance(measure, type(stats.multivariate_normal())):
        return Normal(cov=measure.cov, mean=measure.mean)
    if hasattr(measure, "iccdf") and not isinstance(measure, type):
        return _newer_law(measure, name)
    raise TypeError(
        f"{name} must be a Normal, a Discrete, a Box, or a frozen scipy.stats distribution "
        f"(of one variable, or multivariate normal); got {measure!r}."
    )
