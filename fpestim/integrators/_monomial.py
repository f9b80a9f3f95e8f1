"""Monomial rules (Stroud, 1971), whose size grows like a power of the dimension."""

import math
from collections import Counter
from functools import lru_cache
from itertools import combinations, combinations_with_replacement, permutations
from typing import Any

import numpy as np
from scipy import special

from .._numerics.arrays import Array, cartesian
from .._validation import check_option, check_size
from ..spaces import Box
from ._base import RefinableIntegrator, Rule, standard_dims
from ._gauss import GaussHermite

#: The nonzero coordinates of the degree-11 rule's orbits, by root of the sixth Hermite polynomial.
_ORBITS_11 = "u v w uu vv ww uv uw uuu vvv www uuv uuuu vvvv uuuuu"


class MonomialRule(RefinableIntegrator):
    """A rule that is exact for all polynomials of a given total degree, with few nodes.

    ======  ======================  ===========================
    Degree  Nodes, s normal shocks  Nodes, box in s dimensions
    ======  ======================  ===========================
    3       2s                      2s
    5       2s² + 1                 2^s + 2s + 1, the cube rule
    11      417 at s = 4
    ======  ======================  ===========================

    Degree 3 has equal weights. Some weights are negative at degree 5 beyond four shocks, in the
    cube rule, and heavily so at degree 11, which therefore suits smooth integrands only.

    Parameters
    ----------
    degree : {3, 5, 11}, default=3
    max_nodes : int, default=1_000_000
        A larger rule is refused.

    Examples
    --------
    >>> from fpestim.spaces import Normal
    >>> nodes, weights = MonomialRule(3).rule(Normal(cov=[[2, 1], [1, 2]]))
    >>> len(nodes), float((weights @ nodes.prod(1)).round(9))
    (4, 1.0)
    """

    def __init__(self, degree: int = 3, *, max_nodes: int = 1_000_000) -> None:
        self.degree = degree
        self.max_nodes = max_nodes

    def continuous_rule(self, law: Any) -> Rule:
        if isinstance(law, Box):
            check_option(self.degree, "On a box, degree", (3, 5))
            s = law.n_dims
            self._check_size(2 * s + (2**s + 1) * (self.degree == 5), s)
            nodes, weights = _cube_3(s) if self.degree == 3 else _cube_5(s)
            return Rule(law.from_cube(nodes), weights)
        check_option(self.degree, "degree", (3, 5, 11))
        s = standard_dims(law)
        if self.degree == 11 and s <= 2:
            return GaussHermite(6).rule(law)
        orbits = _normal_orbits(self.degree, s)
        self._check_size(sum(_orbit_size(values, s) for values, _ in orbits), s)
        nodes, weights = _expand(orbits, s)
        return Rule(law.from_standard(nodes), weights)

    def _check_size(self, size: int, s: int) -> None:
        what = f"nodes for degree {self.degree} in {s} dimensions"
        check_size(size, self.max_nodes, what, "max_nodes", "Lower the degree")


#: Each orbit's nonzero coordinates, and the weight of each of its points.
Orbits = list[tuple[tuple[float, ...], float]]


def _orbit(values: tuple[float, ...], s: int) -> Array:
    """Every placing of ``values`` among ``s`` coordinates, with every choice of signs."""
    if not values:
        return np.zeros((1, s))
    signs = cartesian([np.array([1.0, -1.0])] * len(values))
    patterns = np.vstack([signs * order for order in sorted(set(permutations(values)))])
    places = list(combinations(range(s), len(values)))
    points = np.zeros((len(places), len(patterns), s))
    for block, place in zip(points, places):
        block[:, place] = patterns
    return points.reshape(-1, s)


def _orbit_size(values: tuple[float, ...], s: int) -> int:
    repeats = math.prod(map(math.factorial, Counter(values).values()))
    return 2 ** len(values) * math.perm(s, len(values)) // repeats


def _expand(orbits: Orbits, s: int) -> Rule:
    points = [_orbit(values, s) for values, _ in orbits]
    weights = np.repeat([weight for _, weight in orbits], [len(block) for block in points])
    return Rule(np.vstack(points), weights)


@lru_cache(maxsize=16)
def _normal_orbits(degree: int, s: int) -> Orbits:
    if degree == 3:
        return [((math.sqrt(s),), 1 / (2 * s))]
    if degree == 5:
        return [
            ((), 2 / (s + 2)),
            ((math.sqrt(s + 2),), (4 - s) / (2 * (s + 2) ** 2)),
            ((math.sqrt(s / 2 + 1),) * 2, 1 / (s + 2) ** 2),
        ]
    roots = dict(zip("vwu", special.roots_hermitenorm(6)[0][3:]))
    words = ["", *_ORBITS_11.split()]
    generators = [tuple(roots[letter] for letter in word) for word in words if len(word) <= s]
    # By symmetry only sorted even powers give distinct moment equations.
    choices = combinations_with_replacement(range(10, -1, -2), min(s, 5))
    powers = [tuple(k for k in choice if k) for choice in choices if sum(choice) <= 10]
    sums = [
        [
            _orbit_moment(values, ks, s) / math.prod(math.prod(range(1, k, 2)) for k in ks)
            for values in generators
        ]
        for ks in powers
    ]
    scale = np.abs(sums).max(0)
    return list(zip(generators, np.linalg.lstsq(sums / scale, np.ones(len(powers)))[0] / scale))


def _orbit_moment(values: tuple[float, ...], powers: tuple[int, ...], s: int) -> float:
    """The sum over an orbit of a monomial with even powers, without listing the orbit."""
    placings = permutations(values, len(powers))
    total = sum(math.prod(v**k for v, k in zip(chosen, powers)) for chosen in placings)
    return total * _orbit_size(values, s) / math.perm(s, len(powers))


def _cube_3(s: int) -> Rule:
    """Points on a helix. Unlike points on the axes, they stay inside the cube in any dimension."""
    k = np.arange(1, 2 * s + 1)[:, None]
    angles = np.pi * k * np.arange(1, 2 * (s // 2), 2) / s
    columns = [np.sqrt(2) * np.cos(angles), np.sqrt(2) * np.sin(angles), *[(-1.0) ** k] * (s % 2)]
    return Rule(np.hstack(columns) / np.sqrt(3), np.full(2 * s, 1 / (2 * s)))


def _cube_5(s: int) -> Rule:
    """The centre, points on the axes, and the corners: (14) in Heer and Maußner (2018)."""
    nodes, weights = _expand([((), (8 - 5 * s) / 9), ((math.sqrt(0.4),), 5 / 18)], s)
    corners = cartesian([np.array([-1.0, 1.0])] * s)
    return Rule(np.vstack([nodes, corners]), np.append(weights, np.full(2**s, 2.0**-s / 9)))
